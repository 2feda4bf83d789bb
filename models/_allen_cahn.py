"""The Allen-Cahn equation with space-time white noise."""

import math

from torch import Tensor

from torchinstanton import Grid

from ._checks import require_points
from ._spectral import SpectralModel, Waves, irfft, rfft


class AllenCahn(SpectralModel):
    """uₜ = uₓₓ + u − u³ + √ε η, periodic, with the stable states u = ±1.

    Up to `length` = 2π the saddle between them is u = 0. On longer domains it is not uniform.
    The noise is white in space and time. See Faris and Jona-Lasinio, J. Phys. A 15, 3025 (1982).
    """

    growth: Tensor

    def __init__(self, points: int = 64, length: float = math.pi) -> None:
        require_points(points, 2)
        super().__init__(1.0, Grid(points, length))
        self._register_symbols()

    def _symbols(self, waves: Waves) -> dict[str, Tensor]:
        return {"growth": 1 - waves.square}

    def forward(self, x: Tensor) -> Tensor:
        return self._linear_term(x) - x**3

    def energy(self, x: Tensor) -> Tensor:
        """∫ ½uₓ² + ¼(1 − u²)². Climbing from a stable state costs twice the gain in energy."""
        return ((1 + x**4) / 4 - x * self._linear_term(x) / 2).sum(-1) * self.grid.cell_volume

    def _linear_term(self, x: Tensor) -> Tensor:
        (growth,) = self._symbols_for(x)
        return irfft(growth * rfft(x), x.shape[-1:])
