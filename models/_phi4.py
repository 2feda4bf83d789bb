"""The φ⁴ equation with space-time white noise."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchinstanton import Grid

from ._checks import require_finite, require_points, require_positive
from ._spectral import SpectralModel, Waves, irfft, rfft


class Phi4(SpectralModel):
    """φₜ = φₓₓ − φ³ + √(2ε) η on (−L, L), so a = 2 and the quasipotential is `energy`.

    Entry j of the state is φ at `positions[j]` = −L + 2Lj/points, which puts x = 0 at index
    `points // 2`. With `boundary="dirichlet"` entry 0 is the wall: it has no noise and stays 0.
    See Grafke, Grauer, Schäfer and Vanden-Eijnden, arXiv:1309.5175.
    """

    diffusion: Tensor
    positions: Tensor

    def __init__(
        self, points: int = 512, half_length: float = 4.0, boundary: str = "periodic"
    ) -> None:
        require_points(points, 4)
        require_positive(half_length=half_length)
        if points % 2:
            raise ValueError(f"points must be even, so that x = 0 is on the grid, not {points}.")
        if boundary not in ("periodic", "dirichlet"):
            raise ValueError(f'boundary must be "periodic" or "dirichlet", not {boundary!r}.')
        walls = boundary == "dirichlet"
        covariance = [0.0] + [2.0] * (points - 1) if walls else 2.0
        super().__init__(covariance, Grid(points, 2 * half_length))
        self.half_length = half_length
        self.boundary = boundary
        positions = (torch.arange(points, dtype=torch.float64) * 2 / points - 1) * half_length
        self.register_buffer("positions", positions, persistent=False)
        self._register_symbols()

    def _symbols(self, waves: Waves) -> dict[str, Tensor]:
        if self.boundary == "dirichlet":
            # Between walls, derivatives are those of the odd extension to twice the length.
            waves = Waves(Grid(2 * waves.grid.points[0], 4 * self.half_length), waves.device)
        return {"diffusion": -waves.square}

    def forward(self, x: Tensor) -> Tensor:
        return self._laplacian(x) - x**3

    def center(self) -> Callable[[Tensor], Tensor]:
        """The observable φ(0)."""
        return lambda phi: phi[..., phi.shape[-1] // 2]

    def energy(self, x: Tensor) -> Tensor:
        """∫ ½φₓ² + ¼φ⁴, which is the action of reaching each state from 0."""
        return (x**4 / 4 - x * self._laplacian(x) / 2).sum(-1) * self.grid.cell_volume

    def stationary(self, strength: float, continuum: bool = False) -> Tensor:
        """The solution of φₓₓ − φ³ = −λδ(x): the end point for the cost −λφ(0), λ = `strength`.

        It solves the equation on this grid, unless `continuum` asks for the closed form at
        `positions`. The two differ by O(1/points), because of the kink at 0.
        """
        require_finite(strength=strength)
        phi: Tensor = self._closed_form(abs(strength)) * math.copysign(1, strength)
        if continuum or strength == 0:
            return phi.to(self.positions)
        identity = torch.eye(len(phi), dtype=phi.dtype, device=phi.device)
        laplacian = self._laplacian(identity)
        source = identity[len(phi) // 2] * strength / self.grid.cell_volume
        # The energy is strictly convex, and the closed form is close.
        for _ in range(100):
            residual = laplacian @ phi - phi**3 + source
            step = torch.linalg.solve(laplacian - torch.diag(3 * phi**2), residual)
            phi = phi - step
            if step.norm() <= 1e-8 * phi.norm():
                return phi.to(self.positions)
        raise RuntimeError(f"No stationary solution was found for {strength=}. Use more points.")

    def _closed_form(self, strength: float) -> Tensor:
        """Jacobi elliptic functions of the distance from −L, scaled to have the slope λ/2 at 0."""
        from scipy.optimize import brentq
        from scipy.special import ellipj, ellipk

        walls = self.boundary == "dirichlet"

        def shape(argument: Tensor) -> Tensor:
            sn, cn, dn, _ = (torch.from_numpy(np.array(f)) for f in ellipj(argument.numpy(), 0.5))
            return math.sqrt(2) * sn * dn / cn if walls else 1 / cn

        def excess(reach: float) -> float:
            height = float(shape(torch.tensor(reach, dtype=torch.float64, device="cpu")))
            slope = (reach / self.half_length) ** 2 * math.sqrt(
                max(height**4 + (4 if walls else -1), 0) / 2
            )
            return slope - strength / 2

        reach: float = brentq(excess, 0, ellipk(0.5) * (1 - 1e-12), xtol=1e-15)
        fraction = 1 - self.positions.cpu().double().abs() / self.half_length
        return (reach / self.half_length * shape(reach * fraction)).to(self.positions.device)

    def _laplacian(self, x: Tensor) -> Tensor:
        (diffusion,) = self._symbols_for(x)
        if self.boundary == "periodic":
            return irfft(diffusion * rfft(x), x.shape[-1:])
        wall, inner = x[..., :1], x[..., 1:]
        odd = torch.cat([0 * wall, inner, 0 * wall, -inner.flip(-1)], -1)
        curvature = irfft(diffusion * rfft(odd), odd.shape[-1:])[..., 1 : x.shape[-1]]
        # The wall relaxes to 0 on its own, at a rate that no sine mode shares.
        return torch.cat([2 * diffusion[1].real * wall, curvature], -1)
