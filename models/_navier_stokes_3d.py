"""The three-dimensional Navier-Stokes equations with large-scale forcing."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchinstanton import Grid, Spectrum

from ._checks import require_points, require_positive, require_resolved_cutoff
from ._spectral import SpectralModel, Waves, irfft, rfft


def _forcing(abs_k: Tensor, cutoff: float) -> Tensor:
    """Returns k² exp(−k²/2) times the projector δᵢⱼ − kᵢkⱼ/k² on solenoidal fields."""
    waves = Waves(Grid((len(abs_k),) * 3, 2 * math.pi), abs_k.device)
    k = torch.stack(torch.broadcast_tensors(*waves.k))
    matrices = -k[:, None] * k
    matrices.diagonal().add_(waves.square[..., None])
    return matrices.mul_(torch.exp(-waves.square / 2) * (abs_k <= cutoff))


class NavierStokes3D(SpectralModel):
    """uₜ = −u·∇u − ∇P + νΔu + noise, with ∇·u = 0, in a periodic box of side 2π.

    The state is the velocity `(3, points, points, points)`, with the axes (x, y, z) and the origin
    at index (0, 0, 0). The advection is dealiased to |kᵢ| < points/3, and a start should be
    solenoidal and lie within those modes. The noise is solenoidal, with the spectrum k² exp(−k²/2)
    for |k| ≤ `cutoff`. The defaults give the action of a strain of −15 after one unit of time to
    2e-4. See Schorlepp, Grafke, May and Grauer, arXiv:2107.06153.
    """

    _channels = (3,)

    def __init__(self, points: int = 32, viscosity: float = 1.0, cutoff: float = 4.1) -> None:
        require_points(points, 4)
        require_positive(viscosity=viscosity, cutoff=cutoff)
        require_resolved_cutoff(cutoff, points)
        spectrum = Spectrum(partial(_forcing, cutoff=cutoff))
        super().__init__(spectrum, Grid((points,) * 3, 2 * math.pi))
        self.viscosity, self.cutoff = viscosity, cutoff
        self._register_symbols()

    def _symbols(self, waves: Waves) -> dict[str, Tensor]:
        kx, ky, kz = waves.k
        return {
            "_diffusion": -self.viscosity * waves.square,
            "_kx": kx,
            "_ky": ky,
            "_kz": kz,
            "_inverse_square": waves.inverse_square,
            "_dealiased": -1j * waves.kept,
        }

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim < 4 or x.shape[-4] != 3:
            raise ValueError(
                f"NavierStokes3D states have the shape (3, n, n, n), not {tuple(x.shape[1:])}."
            )
        diffusion, kx, ky, kz, inverse_square, dealiased = self._symbols_for(x)
        u, v, w = x.unbind(-4)
        # u·∇u is the divergence of the stress uᵢuⱼ. The pressure absorbs w²δᵢⱼ, which leaves five
        # products to transform (Basdevant's form).
        ww = w * w
        xx, yy, xy, xz, yz = (rfft(s, 3) for s in (u * u - ww, v * v - ww, u * v, u * w, v * w))
        fx, fy, fz = kx * xx + ky * xy + kz * xz, kx * xy + ky * yy + kz * yz, kx * xz + ky * yz
        pressure = (kx * fx + ky * fy + kz * fz) * inverse_square
        advection = torch.stack([fx - kx * pressure, fy - ky * pressure, fz - kz * pressure], -4)
        return irfft(diffusion * rfft(x, 3) + dealiased * advection, x.shape[-3:])

    def strain(self) -> Callable[[Tensor], Tensor]:
        """The observable ∂w/∂z at the origin, for the velocity (u, v, w)."""
        return lambda x: _slope(x[..., 2, 0, 0, :])

    def vorticity(self) -> Callable[[Tensor], Tensor]:
        """The observable ∂v/∂x − ∂u/∂y at the origin."""
        return lambda x: _slope(x[..., 1, :, 0, 0]) - _slope(x[..., 0, 0, :, 0])


def _slope(line: Tensor) -> Tensor:
    """Returns the derivative at index 0 of the values along one axis of the box."""
    return Grid(line.shape[-1], 2 * math.pi).derivative(line)[..., 0]
