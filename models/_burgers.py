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
    diffusion: Tensor
    advection: Tensor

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
        self.register_buffer("diffusion", -viscosity * k**2, persistent=False)
        self.register_buffer("advection", -k / 2, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        modes = self.diffusion * torch.fft.rfft(x) + 1j * self.advection * torch.fft.rfft(x * x)
        drift: Tensor = torch.fft.irfft(modes, x.shape[-1])
        return drift

    def gradient(self, width: float = 0.1) -> Callable[[Tensor], Tensor]:
        """The observable uₓ(0), smoothed with a Gaussian of standard deviation `width`."""
        require_finite(width=width)
        (k,) = self.grid.wavenumbers(self.diffusion.device)
        kernel = torch.fft.irfft(-1j * k * torch.exp(-((width * k) ** 2) / 2), self.grid.points[0])
        return lambda u: u @ kernel.to(u)
