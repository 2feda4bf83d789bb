"""The instantons of the dynamics linearised at the origin, in closed form.

With the Jacobian J, the covariance a, and C for the start at t = −T, they are

    p(t) = exp(−Jᵀt) p(0),   x(t) = Q p(t) + exp(J(t + T)) (C − Q) p(−T),   JQ + QJᵀ + a = 0.

So the end moves by W p(0), with the Gramian W = LLᵀ. In the whitened coordinates ξ = Lᵀp(0) it
moves by Lξ, for the action ½|ξ|². Modes that do not decay are given a slow decay, since these paths
only serve as starts.
"""

from functools import cached_property

import torch
from torch import Tensor

from .._discretisation.mesh import Mesh, element
from .._problem.problem import Problem

# Directions in which W is smaller than this, in the units of its diagonal, count as unreachable.
_WEAKEST = 1e-11
# Enough Gauss points for the work of a quintic force along a line.
_POINTS = 3


class LinearTheory:
    """Holds matrices, so it is for small states. Its paths lie on `mesh`.

    Attributes:
        root, dual_root: Lᵀ and L⁺, each `(rank, n)`. They take ξ to the end's shift, and to p(0).
    """

    def __init__(self, problem: Problem, mesh: Mesh) -> None:
        self.problem, self.mesh, self.span = problem, mesh, -mesh.edges[0]
        identity = problem.space.identity()
        rates, self._vectors = torch.linalg.eig(problem.basis.apply(identity).T)
        self._rates = torch.complex(rates.real.minimum(-0.5 / self.span), rates.imag)
        self._inverse = torch.linalg.inv_ex(self._vectors).inverse
        noise, start = (
            self._inverse @ (covariance.matrix().detach() + 0j) @ self._inverse.mH
            for covariance in (problem.covariance, problem.start.covariance)
        )
        self._stationary = -noise / (self._rates[:, None] + self._rates.conj())
        self._transient = start - self._stationary
        gramian = self._respond(identity, mesh.edges[-1:])[0][:, 0].nan_to_num(0, 0, 0)
        units = gramian.diagonal().clamp(min=0).sqrt()
        inverse_units = (1 / units).where(units > _WEAKEST * units.max(), 0.0)
        values, vectors = torch.linalg.eigh(inverse_units[:, None] * gramian * inverse_units)
        kept = values > _WEAKEST * values[-1]
        sizes, axes = values[kept, None].sqrt(), vectors.T[kept]
        self.root, self.dual_root = sizes * axes * units, axes / sizes * inverse_units

    def paths(self, xi: Tensor) -> tuple[Tensor, Tensor]:
        """Returns x − origin and p for each row of ξ, as `(rows, intervals, points, n)`."""
        x, p = self._respond(xi @ self.dual_root, self.mesh.times.flatten())
        return x.unflatten(1, self.mesh.times.shape), p.unflatten(1, self.mesh.times.shape)

    def work(self, xi: Tensor) -> Tensor:
        """Returns a differentiable estimate of the action that includes the nonlinear drift.

        In the linear theory, p = W⁻¹J⁻¹b(x). The estimate is the uphill work of that momentum along
        the straight line to the end. It is exact for a drift −(a + Q)∇U with constant matrices.
        """
        problem, unit = self.problem, element(_POINTS, xi.device)
        x = problem.origin + unit.nodes[:, None] * (xi @ self.root)[:, None]
        drift = problem.dynamics.drift(0.0, x) - self._drift_at_origin
        return (drift @ self._to_momentum * xi[:, None]).sum(2).clamp(min=0) @ unit.weights

    @cached_property
    def _drift_at_origin(self) -> Tensor:
        return self.problem.dynamics.flow(0.0, self.problem.origin)

    @cached_property
    def _to_momentum(self) -> Tensor:
        inverse = (self._vectors / self._rates @ self._inverse).real
        return torch.matmul(self.dual_root, inverse).T

    def _respond(self, last_p: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        rates, modes = self._rates, (last_p + 0j) @ self._vectors.conj()
        p = modes[:, None] * (-rates.conj() * t[:, None]).exp()
        first = (modes * (rates.conj() * self.span).exp()) @ self._transient.T
        x = p @ self._stationary.T + first[:, None] * (rates * (t[:, None] + self.span)).exp()
        return (x @ self._vectors.T).real, (p @ self._inverse.conj()).real
