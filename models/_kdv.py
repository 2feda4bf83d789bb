"""The damped Korteweg-de Vries equation, forced on its longest wave."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchinstanton import Grid, Model, Spectrum

from ._checks import require_finite, require_points, require_positive


def _longest_wave(abs_k: Tensor) -> Tensor:
    return ((abs_k - 1).abs() < 0.5).to(abs_k.dtype)


class KdV(Model):
    """uₜ = −u uₓ + ν uₓₓ − κ uₓₓₓ + noise, with period 2π and x = 0 at index 0.

    The noise has the spectrum 1 at |k| = 1, and none elsewhere. The defaults resolve waves of
    height 10.
    """

    grid: Grid
    symbol: Tensor
    advection: Tensor

    def __init__(
        self, points: int = 256, viscosity: float = 0.04, dispersion: float = 0.04
    ) -> None:
        require_points(points, 4)
        require_positive(viscosity=viscosity)
        require_finite(dispersion=dispersion)
        super().__init__(None, Spectrum(_longest_wave), grid=Grid(points, 2 * math.pi))
        (k,) = self.grid.wavenumbers()
        # Complex numbers are kept as pairs, because Module.to(dtype) would drop imaginary parts.
        symbol = -viscosity * k**2 + 1j * dispersion * k**3
        self.register_buffer("symbol", torch.view_as_real(symbol), persistent=False)
        self.register_buffer("advection", torch.view_as_real(-0.5j * k), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        symbol, advection = map(torch.view_as_complex, (self.symbol, self.advection))
        modes = symbol * torch.fft.rfft(x) + advection * torch.fft.rfft(x * x)
        drift: Tensor = torch.fft.irfft(modes, x.shape[-1])
        return drift

    def height(self) -> Callable[[Tensor], Tensor]:
        """The observable u(0)."""
        return lambda u: u[..., 0]
