"""The viscous Burgers equation with large-scale forcing."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchinstanton import Grid, Model, Spectrum

from ._checks import require_finite, require_points, require_positive


def _forcing(abs_k: Tensor, cutoff: float) -> Tensor:
    return abs_k**2 * torch.exp(-(abs_k**2) / 2) * (abs_k <= cutoff)


class Burgers(Model):
    """uₜ = −u uₓ + ν uₓₓ + noise, periodic, with x = 0 at index 0.

    The noise has the spectrum k² exp(−k²/2) for |k| ≤ `cutoff`, and none above. The defaults
    resolve fronts with gradients down to about −20.
    """

    grid: Grid
    symbol: Tensor

    def __init__(
        self,
        points: int = 512,
        length: float = 8 * math.pi,
        viscosity: float = 0.5,
        cutoff: float = 3.1,
    ) -> None:
        require_points(points, 4)
        require_positive(length=length, viscosity=viscosity)
        if not cutoff >= math.tau / length:
            raise ValueError(
                f"cutoff must be at least 2π/length = {math.tau / length:.3g}, or the noise "
                f"forces no mode, not {cutoff}."
            )
        spectrum = Spectrum(partial(_forcing, cutoff=cutoff))
        super().__init__(None, spectrum, grid=Grid(points, length))
        (k,) = self.grid.wavenumbers()
        # The shortest wave of an even grid has no derivative.
        slopes = k * (2 * torch.arange(len(k)) < points)
        mirrored = (-viscosity * k**2 + slopes / 2)[1 : (points + 1) // 2].flip(0)
        symbol = torch.cat([-viscosity * k**2 - slopes / 2, mirrored]) / points
        self.register_buffer("symbol", symbol, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        # One transform of u + iu² serves both terms: the even part of the symbol diffuses u, and
        # the odd part differentiates u². Autograd reverses it faster than two real ones.
        modes = self.symbol * torch.fft.fft(torch.complex(x, x * x))
        drift: Tensor = torch.fft.ifft(modes, norm="forward").real
        return drift

    def gradient(self, width: float = 0.1) -> Callable[[Tensor], Tensor]:
        """The observable uₓ(0), smoothed with a Gaussian of standard deviation `width`."""
        require_finite(width=width)
        (k,) = self.grid.wavenumbers(self.symbol.device)
        kernel = torch.fft.irfft(-1j * k * torch.exp(-((width * k) ** 2) / 2), self.grid.points[0])
        return lambda u: u @ kernel.to(u)
