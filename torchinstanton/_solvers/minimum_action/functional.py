"""The discrete action as a function of the path alone, with its constraints as penalties.

The path is continuous, and on each interval a polynomial through its Lobatto nodes. The integral is
a Gauss rule with one point more than ẋ has coefficients, so that a minimiser cannot gain by jumping
between the points. What is minimised is

    Φ = ∫ max over p of [⟨p, ẋ⟩ − H − ½δ⟨p, Vp⟩ − ½s⟨Πp, VΠp⟩] dt + costs of the ends + λ̄c + c²/2μ.

- Where the noise is singular, the maximum over p alone would be infinite. The term in δ is a weak
  artificial noise of the diagonal covariance V, which `penalty` takes to zero.
- Π projects on an interval's highest Legendre polynomial. ẋ lacks that polynomial, so an unforced
  component cannot obey its equation there. The slack s leaves it out, which makes the constraint
  the continuous Galerkin method, of order 2·(points − 1).
- c is the miss of the end's level, in an augmented Lagrangian with the multiplier λ = λ̄ + c/μ.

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
        p: Momenta near those of the paths, from which the maximisation starts.
        direct: Whether the state is small enough for matrices.
    """

    def __init__(self, problem: Problem, penalties: list[Penalty], p: Tensor, direct: bool) -> None:
        self.problem, self.p, self.direct = problem, p, direct
        self.unit: Element = element(POINTS, problem.space.device)
        self.to_slopes = self.unit.derivative @ self.unit.from_lobatto
        self.variances = torch.stack([penalty.variances for penalty in penalties])
        numbers = [
            [own.intensity, own.slack, 1 / own.compliance, own.multiplier] for own in penalties
        ]
        intensity, slack, self.stiffness, self.estimate = p.new_tensor(numbers).T
        self.has_level = any(own.compliance < torch.inf for own in penalties)
        uniform, shift = (
            problem.dynamics.additive and not direct,
            intensity[:, None] * self.variances,
        )
        self.regulariser = Regulariser(self.unit, uniform, shift)
        if any(penalty.intensity for penalty in penalties):
            slack = slack.clamp(min=1e-100)[:, None] * self.variances
            self.regulariser = ArtificialNoise(self.unit, uniform, shift, slack)

    def evaluate(self, edges: Tensor, nodes: Tensor) -> Value:
        problem, mesh, end = self.problem, Mesh(edges, POINTS), self.problem.end
        x, velocity = self.sample(mesh, nodes)
        x += problem.origin
        p, lagrangian = problem.dynamics.legendre_transform(
            mesh.times, x, velocity, self.regulariser, self.p
        )
        parts = mesh.integrate(lagrangian)
        first, last = self.ends(nodes)
        observed = end.observable(last)
        miss = end.miss(observed)
        multiplier = torch.addcmul(self.estimate, self.stiffness, miss)
        action = parts.sum(1) + problem.start.cost(problem.start.observable(first))
        action.addcmul_(miss, self.estimate + multiplier, value=0.5)
        merit = (action + end.cost(observed)).nan_to_num(torch.inf, torch.inf, -torch.inf)
        return Value(edges, nodes, x, velocity, p, multiplier, parts, merit, action, miss)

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
        if (nearest := boundary.retract(x)) is not x:
            nodes[..., index, :] = nearest - problem.origin
    return nodes
