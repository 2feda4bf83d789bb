"""The Allen-Cahn equation with space-time white noise."""

import math

import torch
from torch import Tensor

from torchinstanton import Grid, Model

from ._checks import require_points


class AllenCahn(Model):
    """uₜ = uₓₓ + u − u³ + √ε η, periodic, with the stable states u = ±1.

    Up to `length` = 2π the saddle between them is u = 0. On longer domains it is not uniform.
    """

    grid: Grid
    growth: Tensor

    def __init__(self, points: int = 64, length: float = math.pi) -> None:
        require_points(points, 2)
        super().__init__(None, grid=Grid(points, length))
        (k,) = self.grid.wavenumbers()
        self.register_buffer("growth", 1 - k**2, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return self._linear_term(x) - x**3

    def energy(self, x: Tensor) -> Tensor:
        """∫ ½uₓ² + ¼(1 − u²)². Climbing from a stable state costs twice the gain in energy."""
        return ((1 + x**4) / 4 - x * self._linear_term(x) / 2).sum(-1) * self.grid.cell_volume

    def _linear_term(self, x: Tensor) -> Tensor:
        term: Tensor = torch.fft.irfft(self.growth * torch.fft.rfft(x), x.shape[-1])
        return term
