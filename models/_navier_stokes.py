"""The two-dimensional Navier-Stokes equations with large-scale forcing."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchinstanton import Grid, Spectrum

from ._checks import require_points, require_positive, require_resolved_cutoff
from ._spectral import SpectralModel, Waves, irfft, rfft


def vorticity_forcing(abs_k: Tensor, cutoff: float) -> Tensor:
    return abs_k**4 * torch.exp(-(abs_k**2) / 2) * (abs_k <= cutoff)


def advection_symbols(waves: Waves) -> dict[str, Tensor]:
    """Returns the dealiased symbols that give (u, v) from ω, and −u·∇ω from (v² − u², uv).

    Basdevant's form u·∇ω = ∂ₓᵧ(v² − u²) + (∂ₓₓ − ∂ᵧᵧ)(uv) saves one transform.
    """
    kx, ky = torch.broadcast_tensors(*waves.k)
    return {
        "velocity": 1j * torch.stack([ky, -kx]) * waves.inverse_square * waves.kept,
        "stress": torch.stack([kx * ky, kx**2 - ky**2]) * waves.kept + 0j,
    }


class NavierStokes2D(SpectralModel):
    """ωₜ = −u·∇ω + νΔω + noise, for the vorticity ω = ∂ₓv − ∂ᵧu on a torus of side 2π.

    The state is ω with the axes (x, y) and the origin at index (0, 0). The advection is dealiased
    by the two-thirds rule. The noise has the spectrum k⁴ exp(−k²/2) for |k| ≤ `cutoff`. A strain
    of 15 needs 32 points. See Grafke, Grauer and Schäfer, J. Phys. A 48, 333001 (2015).
    """

    diffusion: Tensor
    velocity: Tensor
    stress: Tensor

    def __init__(self, points: int = 64, viscosity: float = 0.5, cutoff: float = 4.1) -> None:
        require_points(points, 4)
        require_positive(viscosity=viscosity, cutoff=cutoff)
        require_resolved_cutoff(cutoff, points)
        spectrum = Spectrum(partial(vorticity_forcing, cutoff=cutoff))
        super().__init__(spectrum, Grid((points, points), 2 * math.pi))
        self.viscosity, self.cutoff = viscosity, cutoff
        self._register_symbols()

    def _symbols(self, waves: Waves) -> dict[str, Tensor]:
        return {"diffusion": -self.viscosity * waves.square + 0j, **advection_symbols(waves)}

    def forward(self, x: Tensor) -> Tensor:
        diffusion, velocity, stress = self._symbols_for(x)
        omega, points = rfft(x, 2), x.shape[-2:]
        u, v = (irfft(symbol * omega, points) for symbol in velocity)
        advection = stress[0] * rfft(v * v - u * u, 2) + stress[1] * rfft(u * v, 2)
        return irfft(diffusion * omega + advection, points)

    def vorticity(self, width: float = 0.2) -> Callable[[Tensor], Tensor]:
        """The observable ω(0), smoothed with a Gaussian of standard deviation `width`."""
        return self._waves().at_origin(1.0, width)

    def strain(self, width: float = 0.2) -> Callable[[Tensor], Tensor]:
        """The observable ∂ₓu(0), smoothed with a Gaussian of standard deviation `width`."""
        waves = self._waves()
        return waves.at_origin(-waves.k[0] * waves.k[1] * waves.inverse_square, width)

    def linear_action(self, observable: Callable[[Tensor], Tensor], value: float) -> float:
        """The exact action of an `Event` without advection: the limit of small `value`."""
        waves = self._waves()
        noise = vorticity_forcing(waves.square.sqrt(), self.cutoff)
        variances = noise * waves.inverse_square / (2 * self.viscosity)
        return self._linear_action(observable, value, variances)
