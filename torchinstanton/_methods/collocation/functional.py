"""The discrete action as a function of the path alone, with its constraints as penalties.

The path is continuous, and a polynomial through Lobatto nodes on each interval. Its action is
summed at one Gauss point more than its slope has coefficients. So it is close to the action of a
real path, and a minimiser cannot cheat by jumping between the points.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._problem.problem import Problem
from ..base import Record
from .mesh import Mesh


@dataclass
class Penalty(Record):
    """An augmented Lagrangian for unforced directions and for an event.

    A little artificial noise, `softness · variances`, acts on the difference between p and its
    last estimate. It vanishes as the estimates converge, so the answer is not regularised.

    Attributes:
        variances: `(n,)` the noise that each component feels, directly or through the drift.
        slack: Artificial noise for the highest polynomial in p, which has no equation to obey.
        compliance: The change of the observable per unit of multiplier, in the penalty.
    """

    variances: Tensor
    softness: float
    slack: float
    compliance: float
    p: Tensor
    multiplier: float


@dataclass(frozen=True)
class Value:
    """The functional at one path.

    Attributes:
        merit: What is minimised: action, end cost and penalties.
        violation: The part of `merit` that comes from unmet constraints.
        factor: Cholesky factors of each interval's covariance, if it is kept as a matrix.
    """

    nodes: Tensor
    x: Tensor
    p: Tensor
    multiplier: Tensor
    merit: Tensor
    action: Tensor
    violation: Tensor
    factor: Tensor | None


@dataclass(frozen=True)
class Functional:
    """Acts on `nodes`: `(intervals · (points − 1) + 1, n)` values of x − start."""

    problem: Problem
    mesh: Mesh
    penalty: Penalty
    dense: bool

    @cached_property
    def to_slopes(self) -> Tensor:
        """From an interval's nodes to the rates of change at its Gauss points."""
        unit = self.mesh.element
        return unit.derivative @ unit.from_lobatto / self.mesh.widths[:, None, None]

    def sample(self, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """Values and rates of change at the Gauss points."""
        local = nodes.unfold(0, self.mesh.points, self.mesh.points - 1).mT
        # Subtracting first keeps short intervals far from the start free of cancellation.
        return self.mesh.element.from_lobatto @ local, self.to_slopes @ (local - local[:, :1])

    def sample_transpose(self, on_values: Tensor, on_slopes: Tensor) -> Tensor:
        """The gradient in the nodes of ∫⟨on_values, x⟩ + ⟨on_slopes, ẋ⟩ dt."""
        weights = self.mesh.weights[..., None]
        local = self.mesh.element.from_lobatto.T @ (weights * on_values)
        local = local + self.to_slopes.mT @ (weights * on_slopes)
        nodes = torch.cat([local[:, :-1].flatten(0, 1), torch.zeros_like(local[0, :1])])
        nodes[self.mesh.points - 1 :: self.mesh.points - 1] += local[:, -1]
        return nodes

    def free(self, nodes: Tensor) -> Tensor:
        """Zeroes the rows of the nodes that are fixed, in place."""
        nodes[0] = 0
        if self.problem.end.point is not None:
            nodes[-1] = 0
        return nodes

    def momenta(self, factor: Tensor | None, x: Tensor, forcing: Tensor) -> Tensor:
        """The p that produces this forcing."""
        if factor is None:
            rows = self.problem.noise.solve(x.flatten(0, 1), forcing.flatten(0, 1))
            return rows.view_as(forcing)
        load = (self.mesh.element.weights[:, None] * forcing).reshape(len(forcing), -1, 1)
        if len(factor) == 1:
            return torch.cholesky_solve(load[..., 0].T, factor[0]).T.reshape(forcing.shape)
        return torch.cholesky_solve(load, factor).view_as(forcing)

    def evaluate(self, nodes: Tensor) -> Value:
        problem, penalty, end = self.problem, self.penalty, self.problem.end
        x, velocity = self.sample(nodes)
        x = x + problem.start
        forcing = velocity - problem.velocity(x.flatten(0, 1)).view_as(x)
        factor = None
        if self.dense:
            varying = problem.noise.depends_on_state
            factor = self._covariance_factor(x) if varying else self._constant_factor
        softness = penalty.softness * penalty.variances
        p = self.momenta(factor, x, forcing + softness * penalty.p)
        excess = softness * (p - penalty.p)
        weights = self.mesh.weights[..., None] / 2
        action = merit = (weights * (p * forcing + penalty.p * excess)).sum()
        violation = (weights * (p - penalty.p) * excess).sum()
        multiplier = action.new_tensor(end.gain)
        if end.observable is not None:
            observed = end.observable((problem.start + nodes[-1])[None])[0]
            if end.level is None:
                merit = action - end.gain * observed
            else:
                miss = end.level - observed
                multiplier = penalty.multiplier + miss / penalty.compliance
                action = merit = action + miss * (multiplier + penalty.multiplier) / 2
                violation = violation + miss**2 / (2 * penalty.compliance)
        return Value(nodes, x, p, multiplier, merit, action, violation, factor)

    @cached_property
    def _constant_factor(self) -> Tensor:
        return self._covariance_factor(self.problem.start.expand(1, self.mesh.points, -1))

    def _covariance_factor(self, x: Tensor) -> Tensor:
        unit, penalty = self.mesh.element, self.penalty
        count, points, n = x.shape
        matrices = covariance_matrices(self.problem, x.flatten(0, 1)).view(count, points, n, n)
        matrices = matrices + torch.diag(penalty.softness * penalty.variances)
        blocks = torch.einsum("kgij,gh->kgihj", matrices, torch.diag(unit.weights))
        highest = torch.outer(unit.legendre[-1], unit.legendre[-1])
        slack = torch.kron(highest, torch.diag(penalty.slack * penalty.variances))
        factor, failed = torch.linalg.cholesky_ex(blocks.reshape(count, points * n, -1) + slack)
        # No path can go where the covariance is not one.
        return factor.masked_fill(failed.bool()[:, None, None], torch.nan)


def covariance_matrices(problem: Problem, x: Tensor) -> Tensor:
    """a at each row of `x`, as `(batch, n, n)`."""
    count, n = x.shape
    identity = torch.eye(n, dtype=x.dtype, device=x.device)
    columns = problem.noise.apply(x.repeat_interleave(n, 0), identity.repeat(count, 1))
    return columns.view(count, n, n)
