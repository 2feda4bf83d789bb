"""The damped Korteweg-de Vries equation, forced on its longest wave."""

import math
from collections.abc import Callable

from torch import Tensor

from torchinstanton import Grid, Spectrum

from ._checks import require_finite, require_points, require_positive
from ._spectral import SpectralModel, Waves, irfft, rfft


def _longest_wave(abs_k: Tensor) -> Tensor:
    return ((abs_k - 1).abs() < 0.5).to(abs_k.dtype)


class KdV(SpectralModel):
    """uₜ = −u uₓ + ν uₓₓ − κ uₓₓₓ + noise, with period 2π and x = 0 at index 0.

    The noise has the spectrum 1 at |k| = 1, and none elsewhere. The defaults resolve waves of
    height 10. See Schorlepp, Tong, Grafke and Stadler, arXiv:2303.11919.
    """

    symbol: Tensor
    advection: Tensor

    def __init__(
        self, points: int = 256, viscosity: float = 0.04, dispersion: float = 0.04
    ) -> None:
        require_points(points, 4)
        require_positive(viscosity=viscosity)
        require_finite(dispersion=dispersion)
        super().__init__(Spectrum(_longest_wave), Grid(points, 2 * math.pi))
        self.viscosity, self.dispersion = viscosity, dispersion
        self._register_symbols()

    def _symbols(self, waves: Waves) -> dict[str, Tensor]:
        (k,) = waves.k
        linear = -self.viscosity * waves.square + 1j * self.dispersion * k**3
        return {"symbol": linear, "advection": -0.5j * k}

    def forward(self, x: Tensor) -> Tensor:
        linear, advection = self._symbols_for(x)
        # u uₓ = ½(u²)ₓ.
        return irfft(linear * rfft(x) + advection * rfft(x * x), x.shape[-1:])

    def height(self) -> Callable[[Tensor], Tensor]:
        """The observable u(0)."""
        return lambda u: u[..., 0]
