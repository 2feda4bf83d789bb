"""The discrete action as a function of the path alone, with its constraints as penalties.

The path is continuous, and on each interval a polynomial through its Lobatto nodes. The integral is
a Gauss rule with one point more than ẋ has coefficients, so that a minimiser cannot gain by jumping
between the points. What is minimised is the augmented Lagrangian

    Φ = ∫ max over p of [⟨p, ẋ⟩ − H − ½δ⟨p − p̄, V(p − p̄)⟩ − ½s⟨Πp, VΠp⟩] dt
        + costs of the two ends + λ̄c + c²/2μ + ½δ Σ ⟨p̄, Vp̄⟩ (h − h̄)²/h.

- Where the noise is singular, the maximum over p alone would be infinite. The term in δ is a weak
  artificial noise of the diagonal covariance V. It acts on the difference from an estimate p̄, and
  so vanishes as the estimates converge.
- Π projects on an interval's highest Legendre polynomial. ẋ lacks that polynomial, so an unforced
  component cannot obey its equation there. The slack s leaves it out, which makes the constraint
  the continuous Galerkin method, of order 2·(points − 1).
- c is the miss of the end's level, and λ = λ̄ + c/μ is its multiplier.
- The last sum is over the widths h, which were h̄ when p̄ was estimated. Without it, an outdated
  estimate would let an interval gain without limit by growing.

All tensors have a leading axis for the batch of paths.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ..._discretisation.mesh import Element, Mesh, element
from ..._discretisation.path import Path
from ..._problem.problem import Problem
from .penalty import Penalty
from .regulariser import ArtificialNoise, Regulariser

POINTS = 6


def choose(mask: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """Returns `new` for the paths in `mask`, and `old` for the others."""
    return new.where(mask.view(-1, *[1] * (new.ndim - 1)), old)


@dataclass(frozen=True)
class Value:
    """The functional at a batch of paths.

    Attributes:
        nodes: The `(batch, intervals · (points − 1) + 1, n)` values of x − origin.
        x, velocity, p: Their values at the Gauss points.
        parts: Each interval's part of Φ.
        merit: Φ, or infinity where the path has left the model's domain.
        action: Φ without the cost of the end.
        violation: The quadratic penalties in Φ, which vanish if the constraints are met.
        miss: c.
    """

    edges: Tensor
    nodes: Tensor
    x: Tensor
    velocity: Tensor
    p: Tensor
    multiplier: Tensor
    parts: Tensor
    merit: Tensor
    action: Tensor
    violation: Tensor
    miss: Tensor

    @cached_property
    def mesh(self) -> Mesh:
        return Mesh(self.edges, POINTS)

    def replaced(self, mask: Tensor, other: Self) -> Self:
        """Returns this value, with `other` for the paths in `mask`."""
        if len(mask) == 1:
            return other if mask else self
        pairs = ((getattr(other, f.name), getattr(self, f.name)) for f in fields(self))
        return type(self)(*(choose(mask, *pair) for pair in pairs))


class Functional:
    """Φ for paths with these penalties, which have equally many intervals.

    Args:
        direct: Whether the state is small enough for matrices.
    """

    def __init__(self, problem: Problem, penalties: list[Penalty], direct: bool) -> None:
        self.problem, self.direct = problem, direct
        self.unit: Element = element(POINTS, problem.space.device)
        self.variances = torch.stack([penalty.variances for penalty in penalties])
        self.anchors = torch.stack([penalty.widths for penalty in penalties])
        numbers = [[p.strength, p.slack, 1 / p.compliance, p.multiplier] for p in penalties]
        strength, slack, self.stiffness, self.estimate = self.anchors.new_tensor(numbers).T
        p = torch.stack([penalty.p for penalty in penalties])
        uniform = problem.dynamics.additive and not direct
        self.regulariser = Regulariser(self.unit, p, uniform)
        self.tether: Tensor | float = 0.0
        if any(penalty.strength for penalty in penalties):
            shift, slack = (self.variances * part[:, None] for part in (strength, slack + 1e-300))
            self.regulariser = ArtificialNoise(self.unit, p, uniform, shift, slack)
            self.tether = (p.square() * shift[:, None, None]).sum(3) @ self.unit.weights / 2
        self.to_slopes = self.unit.derivative @ self.unit.from_lobatto

    def evaluate(self, edges: Tensor, nodes: Tensor) -> Value:
        problem, mesh, end = self.problem, Mesh(edges, POINTS), self.problem.end
        x, velocity = self.sample(mesh, nodes)
        x += problem.origin
        p, lagrangian = problem.dynamics.legendre_transform(
            mesh.times, x, velocity, self.regulariser
        )
        parts, violation = lagrangian @ self.unit.weights, 0.0
        if energies := self.regulariser.energies(p):
            stretch = (1 - self.anchors / mesh.widths).square()
            parts = parts - energies[0] - energies[1] + self.tether * stretch
            violation = (mesh.widths * energies[0]).sum(1)
        parts = parts * mesh.widths
        first, last = self.ends(nodes)
        observed = end.observable(last)
        miss = end.miss(observed)
        multiplier = self.estimate + self.stiffness * miss
        action = parts.sum(1) + problem.start.cost(problem.start.observable(first))
        action = action + miss * (self.estimate + multiplier) / 2
        merit = (action + end.cost(observed)).nan_to_num(torch.inf, torch.inf, -torch.inf)
        violation = violation + miss * (multiplier - self.estimate) / 2
        return Value(
            edges, nodes, x, velocity, p, multiplier, parts, merit, action, violation, miss
        )

    def ends(self, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the first and the last states."""
        first, last = (nodes[:, :: nodes.shape[1] - 1] + self.problem.origin).unbind(1)
        return first, last

    def sample(self, mesh: Mesh, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the values and the rates of change at the Gauss points."""
        local = by_interval(nodes)
        # Subtracting first keeps short intervals far from the origin free of cancellation.
        slopes = self.to_slopes @ (local - local[:, :, :1])
        return self.unit.from_lobatto @ local, slopes.div_(mesh.widths[..., None, None])

    def sample_transpose(self, mesh: Mesh, on_values: Tensor, on_slopes: Tensor) -> Tensor:
        """Returns the gradient of ∫⟨on_values, x⟩ + ⟨on_slopes, ẋ⟩ dt in each interval's nodes."""
        local = (self.to_slopes.T * self.unit.weights) @ on_slopes
        weighted = (self.unit.from_lobatto.T * self.unit.weights) @ on_values
        return local.addcmul_(mesh.widths[..., None, None], weighted)


def by_interval(nodes: Tensor) -> Tensor:
    """Returns each interval's nodes, as a view."""
    return nodes.unfold(-2, POINTS, POINTS - 1).mT


def joined(local: Tensor) -> Tensor:
    """Transposes `by_interval`: values at the nodes where intervals meet are added."""
    nodes = torch.nn.functional.pad(local[:, :, :-1].flatten(1, 2), (0, 0, 0, 1))
    nodes[:, POINTS - 1 :: POINTS - 1] += local[:, :, -1]
    return nodes


def nodes_of(problem: Problem, path: Path) -> Tensor:
    """Returns the nodes of one path, with admissible ends."""
    local = path.mesh.element.to_lobatto @ (path.x - problem.origin)
    return admissible(problem, torch.cat([local[:, :-1].flatten(0, 1), local[-1:, -1]]))


def admissible(problem: Problem, nodes: Tensor) -> Tensor:
    """Moves the two ends to the nearest admissible states, in place."""
    for index, boundary in (0, problem.start), (-1, problem.end):
        x = problem.origin + nodes[..., index, :]
        if (nearest := boundary.nearest(x)) is not x:
            nodes[..., index, :] = nearest - problem.origin
    return nodes
