"""The two-dimensional Navier-Stokes equations with large-scale forcing."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchinstanton import Grid, Model, Spectrum

from ._checks import require_finite, require_points, require_positive


def _forcing(abs_k: Tensor, cutoff: float) -> Tensor:
    return abs_k**4 * torch.exp(-(abs_k**2) / 2) * (abs_k <= cutoff)


class NavierStokes2D(Model):
    """ωₜ = −u·∇ω + νΔω + noise, for the vorticity ω = ∂ₓv − ∂ᵧu on a torus of side 2π.

    The state is ω with the axes (x, y) and the origin at index (0, 0). The advection is dealiased
    by the two-thirds rule. The noise has the spectrum k⁴ exp(−k²/2) for |k| ≤ `cutoff`.
    """

    grid: Grid
    diffusion: Tensor
    velocity: Tensor
    stress: Tensor

    def __init__(self, points: int = 64, viscosity: float = 0.5, cutoff: float = 4.1) -> None:
        require_points(points, 4)
        require_positive(viscosity=viscosity, cutoff=cutoff)
        if not 1 <= cutoff < points / 3:
            raise ValueError(
                f"cutoff must be at least 1 and below points/3 = {points / 3:.3g}, so that the "
                f"noise forces resolved modes, not {cutoff}."
            )
        spectrum = Spectrum(partial(_forcing, cutoff=cutoff))
        super().__init__(None, spectrum, grid=Grid((points, points), 2 * math.pi))
        self.viscosity = viscosity
        self.cutoff = cutoff
        kx, ky = torch.broadcast_tensors(*self.grid.wavenumbers())
        square = kx**2 + ky**2
        kept = torch.maximum(kx.abs(), ky.abs()).round() < points / 3
        # Complex numbers are kept as pairs, because Module.to(dtype) would drop imaginary parts.
        symbols = {
            "diffusion": -viscosity * square + 0j,
            "velocity": 1j * torch.stack([ky, -kx]) * kept / square.clamp(min=0.5),
            "stress": torch.stack([kx * ky, kx**2 - ky**2]) * kept + 0j,
        }
        for name, symbol in symbols.items():
            self.register_buffer(name, torch.view_as_real(symbol), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        diffusion, velocity, stress = map(
            torch.view_as_complex, (self.diffusion, self.velocity, self.stress)
        )
        modes = torch.fft.rfft2(x)
        u, v = (torch.fft.irfft2(symbol * modes, x.shape[-2:]) for symbol in velocity)
        # u·∇ω = ∂ₓᵧ(v² − u²) + (∂ₓₓ − ∂ᵧᵧ)(uv) takes one transform fewer than the plain form.
        advection = stress[0] * torch.fft.rfft2(v * v - u * u) + stress[1] * torch.fft.rfft2(u * v)
        drift: Tensor = torch.fft.irfft2(diffusion * modes + advection, x.shape[-2:])
        return drift

    def vorticity(self, width: float = 0.2) -> Callable[[Tensor], Tensor]:
        """The observable ω(0), smoothed with a Gaussian of standard deviation `width`."""
        return self._smoothed(1.0, width)

    def strain(self, width: float = 0.2) -> Callable[[Tensor], Tensor]:
        """The observable ∂ₓu(0), smoothed with a Gaussian of standard deviation `width`."""
        kx, ky = self.grid.wavenumbers(self.diffusion.device)
        return self._smoothed(-kx * ky / (kx**2 + ky**2).clamp(min=0.5), width)

    def linear_action(self, observable: Callable[[Tensor], Tensor], value: float) -> float:
        """The exact action of an `Event` without advection: the limit of small `value`."""
        rest = self.diffusion.new_zeros(1, *self.grid.points)
        kernel = torch.func.grad(lambda x: observable(x).sum())(rest)[0].double()
        kx, ky = self.grid.wavenumbers(kernel.device)
        square = kx**2 + ky**2
        variances = _forcing(square.sqrt(), self.cutoff) / (2 * self.viscosity * square.clamp(0.5))
        response = torch.fft.irfft2(variances * torch.fft.rfft2(kernel), kernel.shape)
        return value**2 * self.grid.cell_volume / (2 * float((kernel * response).sum()))

    def _smoothed(self, symbol: Tensor | float, width: float) -> Callable[[Tensor], Tensor]:
        require_finite(width=width)
        kx, ky = self.grid.wavenumbers(self.diffusion.device)
        filtered = symbol * torch.exp(-(width**2) * (kx**2 + ky**2) / 2)
        kernel = torch.fft.irfft2(filtered, self.grid.points).flatten()
        return lambda omega: omega.flatten(-2) @ kernel.to(omega)
