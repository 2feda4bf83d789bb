"""The viscous Burgers equation with large-scale forcing."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchinstanton import Grid, Spectrum

from ._checks import require_points, require_positive
from ._spectral import SpectralModel, Waves, irfft, rfft


def _forcing(abs_k: Tensor, cutoff: float) -> Tensor:
    return abs_k**2 * torch.exp(-(abs_k**2) / 2) * (abs_k <= cutoff)


class Burgers(SpectralModel):
    """uₜ = −u uₓ + ν uₓₓ + noise, periodic, with x = 0 at index 0.

    The noise has the spectrum k² exp(−k²/2) for |k| ≤ `cutoff`, and none above. The defaults
    resolve fronts with gradients down to about −20. See Grafke, Grauer, Schäfer and
    Vanden-Eijnden, arXiv:1309.5175.
    """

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
        super().__init__(Spectrum(partial(_forcing, cutoff=cutoff)), Grid(points, length))
        self.viscosity = viscosity
        self._register_symbols()

    def _symbols(self, waves: Waves) -> dict[str, Tensor]:
        (k,) = waves.k
        return {"symbol": -self.viscosity * waves.square, "advection": -0.5j * k}

    def forward(self, x: Tensor) -> Tensor:
        diffusion, advection = self._symbols_for(x)
        # u uₓ = ½(u²)ₓ.
        return irfft(diffusion * rfft(x) + advection * rfft(x * x), x.shape[-1:])

    def gradient(self, width: float = 0.1) -> Callable[[Tensor], Tensor]:
        """The observable uₓ(0), smoothed with a Gaussian of standard deviation `width`."""
        waves = self._waves()
        return waves.at_origin(1j * waves.k[0], width)
