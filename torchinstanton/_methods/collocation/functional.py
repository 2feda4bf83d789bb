"""The discrete action as a function of the path alone, with its constraints as penalties.

The path is continuous, and a polynomial through Lobatto nodes on each interval. Its action is
summed at one Gauss point more than its slope has coefficients. So it is close to the action of a
real path, and a minimiser cannot cheat by jumping between the points.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..._old.problem import Problem
from .mesh import Mesh
from .penalty import Penalty
from .weighting import IntervalWeighting, PointWeighting, Weighting


@dataclass(frozen=True)
class Value:
    """The functional at one path.

    Attributes:
        merit: What is minimised: action, end cost and penalties.
        violation: The part of `merit` that comes from unmet constraints.
    """

    functional: "Functional"
    nodes: Tensor
    x: Tensor
    velocity: Tensor
    p: Tensor
    multiplier: Tensor
    merit: Tensor
    action: Tensor
    interval_actions: Tensor
    violation: Tensor
    weighting: Weighting

    @cached_property
    def height(self) -> float:
        """The merit, or infinity where it is not a number."""
        return float(self.merit.nan_to_num(torch.inf, torch.inf, -torch.inf))


@dataclass(frozen=True)
class Functional:
    """Acts on `nodes`: `(intervals · (points − 1) + 1, n)` values of x − start."""

    problem: Problem
    mesh: Mesh
    penalty: Penalty
    dense: bool
    # The weighting, unless it depends on the path. It does not depend on the mesh.
    shared: Weighting | None = None

    @classmethod
    def of(cls, problem: Problem, mesh: Mesh, penalty: Penalty, dense: bool) -> "Functional":
        functional = cls(problem, mesh, penalty, dense)
        if problem.noise.depends_on_state:
            return functional
        x = problem.start.expand(1, mesh.points, -1)
        return replace(functional, shared=functional._weighting(x))

    @cached_property
    def to_slopes(self) -> Tensor:
        """From an interval's nodes to the rates of change at its Gauss points."""
        unit = self.mesh.element
        return unit.derivative @ unit.from_lobatto / self.mesh.widths[:, None, None]

    @cached_property
    def tether(self) -> Tensor:
        """What an outdated estimate of p could gain per unit time, and so what a stretch costs."""
        penalty = self.penalty
        power = penalty.p.square() @ (penalty.softness * penalty.variances)
        return power @ self.mesh.element.weights / 2

    def local(self, nodes: Tensor) -> Tensor:
        """Each interval's nodes, as a view."""
        return nodes.unfold(0, self.mesh.points, self.mesh.points - 1).mT

    def sample(self, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """Values and rates of change at the Gauss points."""
        local = self.local(nodes)
        # Subtracting first keeps short intervals far from the start free of cancellation.
        return self.mesh.element.from_lobatto @ local, self.to_slopes @ (local - local[:, :1])

    def sample_transpose(self, on_values: Tensor, on_slopes: Tensor) -> Tensor:
        """The gradient in the nodes of ∫⟨on_values, x⟩ + ⟨on_slopes, ẋ⟩ dt."""
        return self.join(self.local_transpose(on_values, on_slopes))

    def local_transpose(self, on_values: Tensor, on_slopes: Tensor) -> Tensor:
        """Each interval's part of `sample_transpose`."""
        weights = self.mesh.weights[..., None]
        local = (self.mesh.element.from_lobatto.T * weights.mT) @ on_values
        return local.baddbmm_((weights * self.to_slopes).mT, on_slopes)

    def join(self, local: Tensor) -> Tensor:
        """Values at each interval's nodes as one chain, summed where neighbours meet."""
        nodes = torch.cat([local[:, :-1].flatten(0, 1), torch.zeros_like(local[0, :1])])
        nodes[self.mesh.points - 1 :: self.mesh.points - 1] += local[:, -1]
        return nodes

    def free(self, nodes: Tensor) -> Tensor:
        """Zeroes the rows of the nodes that are fixed, in place."""
        nodes[0] = 0
        if self.problem.end.point is not None:
            nodes[-1] = 0
        return nodes

    def binding(self, p: Tensor) -> Tensor:
        """`p` without its highest polynomial, unless the weighting itself gives that slack."""
        if self.dense or not self.penalty.softness:
            return p
        unit = self.mesh.element
        highest = unit.legendre[-1]
        return p - (highest / unit.weights)[:, None] * (highest @ p)[:, None]

    def evaluate(self, nodes: Tensor) -> Value:
        problem, penalty, end = self.problem, self.penalty, self.problem.end
        x, velocity = self.sample(nodes)
        x = x + problem.start
        forcing = velocity - problem.velocity(x.flatten(0, 1)).view_as(x)
        weighting = self.shared or self._weighting(x)
        weights = self.mesh.weights[..., None] / 2
        if penalty.softness:
            softness = penalty.softness * penalty.variances
            p = weighting(forcing + softness * penalty.p)
            change = p - penalty.p
            parts = (weights * (p * forcing + penalty.p * softness * change)).sum((1, 2))
            parts = (
                parts + self.tether * (self.mesh.widths - penalty.widths) ** 2 / self.mesh.widths
            )
            violation = (weights * softness * self.binding(change).square()).sum()
        else:
            p = weighting(forcing)
            parts = (weights * p * forcing).sum((1, 2))
            violation = parts.new_zeros(())
        merit = action = parts.sum()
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
        return Value(
            self, nodes, x, velocity, p, multiplier, merit, action, parts, violation, weighting
        )

    def _weighting(self, x: Tensor) -> Weighting:
        kind = IntervalWeighting if self.dense else PointWeighting
        return kind(self.problem, self.penalty, self.mesh.element, x)
