"""Two-dimensional incompressible magnetohydrodynamics with large-scale forcing."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchinstanton import Grid, Spectrum

from ._checks import require_finite, require_points, require_positive, require_resolved_cutoff
from ._navier_stokes import advection_symbols, vorticity_forcing
from ._spectral import SpectralModel, Waves, irfft, rfft


def _forcing(abs_k: Tensor, cutoff: float, magnetic: float) -> Tensor:
    spectrum = vorticity_forcing(abs_k, cutoff)
    return torch.stack([spectrum, magnetic * spectrum])


class MHD2D(SpectralModel):
    """The vorticity ω = ∂ₓv − ∂ᵧu and the current density j = ∂ₓBᵧ − ∂ᵧBₓ on a torus of side 2π:

        ωₜ = −u·∇ω + B·∇j + νΔω + noise,
        jₜ = −Δ(u Bᵧ − v Bₓ) + ηΔj + noise.

    The state is `(2, points, points)`: ω and j, with the axes (x, y) and the origin at index
    (0, 0). Products are dealiased by the two-thirds rule. The two noises are independent. That of
    ω has the spectrum k⁴ exp(−k²/2) for |k| ≤ `cutoff`, as in `NavierStokes2D`, and that of j is
    `magnetic_forcing` times this. See Biskamp, Magnetohydrodynamic Turbulence (2003), chapter 8.
    """

    _channels = (2,)

    def __init__(
        self,
        points: int = 64,
        viscosity: float = 0.5,
        resistivity: float = 0.5,
        cutoff: float = 4.1,
        magnetic_forcing: float = 1.0,
    ) -> None:
        require_points(points, 4)
        require_positive(viscosity=viscosity, resistivity=resistivity, cutoff=cutoff)
        require_resolved_cutoff(cutoff, points)
        require_finite(magnetic_forcing=magnetic_forcing)
        if magnetic_forcing < 0:
            raise ValueError(f"magnetic_forcing must be at least 0, not {magnetic_forcing}.")
        spectrum = Spectrum(partial(_forcing, cutoff=cutoff, magnetic=magnetic_forcing))
        super().__init__(spectrum, Grid((points, points), 2 * math.pi))
        self.viscosity, self.resistivity = viscosity, resistivity
        self.cutoff, self.magnetic_forcing = cutoff, magnetic_forcing
        self._register_symbols()

    def _symbols(self, waves: Waves) -> dict[str, Tensor]:
        damping = torch.stack([-self.viscosity * waves.square, -self.resistivity * waves.square])
        induction = waves.square * waves.kept
        return {"_damping": damping, **advection_symbols(waves), "_induction": induction}

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim < 3 or x.shape[-3] != 2:
            raise ValueError(f"MHD2D states have the shape (2, n, n), not {tuple(x.shape[1:])}.")
        damping, inverse_curl, stress, induction = self._symbols_for(x)
        modes, points = rfft(x, 2), x.shape[-2:]
        (u, bx), (v, by) = (irfft(symbol * modes, points).unbind(-3) for symbol in inverse_curl)
        # The Lorentz force is the divergence of Maxwell's stress, as advection is of Reynolds'.
        normal, shear = v * v - u * u - (by * by - bx * bx), u * v - bx * by
        force = stress[0] * rfft(normal, 2) + stress[1] * rfft(shear, 2)
        nonlinear = torch.stack([force, induction * rfft(u * by - v * bx, 2)], -3)
        return irfft(damping * modes + nonlinear, points)

    def vorticity(self, width: float = 0.2) -> Callable[[Tensor], Tensor]:
        """The observable ω(0), smoothed with a Gaussian of standard deviation `width`."""
        smoothed = self._waves().at_origin(1.0, width)
        return lambda x: smoothed(x[..., 0, :, :])

    def current(self, width: float = 0.2) -> Callable[[Tensor], Tensor]:
        """The observable j(0), smoothed with a Gaussian of standard deviation `width`."""
        smoothed = self._waves().at_origin(1.0, width)
        return lambda x: smoothed(x[..., 1, :, :])

    def linear_action(self, observable: Callable[[Tensor], Tensor], value: float) -> float:
        """The exact action of an `Event` without the products: the limit of small `value`."""
        waves = self._waves()
        flow, field = _forcing(waves.square.sqrt(), self.cutoff, self.magnetic_forcing)
        variances = torch.stack([flow / self.viscosity, field / self.resistivity])
        return self._linear_action(observable, value, variances * waves.inverse_square / 2)
