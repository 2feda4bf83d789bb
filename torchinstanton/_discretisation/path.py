"""A path in phase space, as polynomials on a mesh."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from .._record import Record
from .interpolation import weighted_rows
from .mesh import Mesh


@dataclass
class Guess(Record):
    """A path to start from, with the attributes of a `Solution`. Bare points have `x` alone.

    Attributes:
        confirmed: Whether the `edges` are those of a result, which were bisected to confirm it.
    """

    x: Tensor
    p: Tensor | None = None
    t: Tensor | None = None
    multiplier: float | None = None
    edges: Tensor | None = None
    confirmed: bool = True


@dataclass
class Path(Record):
    """State and momentum at the Gauss points, each `(intervals, points, n)`.

    A batch of paths with equally many intervals has one more leading axis on every tensor.

    Attributes:
        multiplier: p at the end, over the gradient of the end's observable.
    """

    edges: Tensor
    x: Tensor
    p: Tensor
    multiplier: float = 0.0

    @classmethod
    def from_nodes(cls, edges: Tensor, x: Tensor, p: Tensor, multiplier: float) -> Self:
        """Makes a path from rows that hold the start, all Gauss points and the end."""
        x, p = (rows[1:-1].unflatten(0, (len(edges) - 1, -1)) for rows in (x, p))
        return cls(edges, x, p, multiplier)

    @cached_property
    def mesh(self) -> Mesh:
        return Mesh(self.edges, self.x.shape[-2])

    @property
    def t(self) -> Tensor:
        return self.mesh.times

    @property
    def first(self) -> Tensor:
        """The state at the start."""
        return self.mesh.element.left @ self.x[..., 0, :, :]

    @property
    def last(self) -> Tensor:
        """The state at the end."""
        return self.mesh.element.right @ self.x[..., -1, :, :]

    def at(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Returns x and p at the times `t`. Outside its mesh the path waits, with p = 0."""
        inside = (t >= self.edges[..., :1]) & (t <= self.edges[..., -1:])
        rows, weights = self.mesh.stencils(t)
        x, p = (values.flatten(0, -2) for values in (self.x, self.p))
        inside = inside.view(t.shape)[..., None]
        return weighted_rows(x, rows, weights), weighted_rows(p, rows, weights * inside)

    def on(self, edges: Tensor, points: int | None = None) -> Self:
        """Returns the same path on another mesh, with its clock shifted to end at 0."""
        x, p = self.at(Mesh(edges, points or self.mesh.points).times)
        return replace(self, edges=edges - edges[-1], x=x, p=p)

    def as_guess(self) -> Guess:
        """Returns the path as a guess that keeps its mesh."""
        unit, ends = self.mesh.element, self.edges[[0, -1]]
        x, p = (
            torch.cat([(unit.left @ v[0])[None], v.flatten(0, 1), (unit.right @ v[-1])[None]])
            for v in (self.x, self.p)
        )
        t = torch.cat([ends[:1], self.t.flatten(), ends[1:]])
        return Guess(x, p, t, self.multiplier, self.edges, confirmed=False)

    def then(self, later: Self) -> Self:
        """Returns this path, followed by a `later` one. Both end at 0."""
        edges = torch.cat([self.edges[:-1] + later.edges[0], later.edges])
        return replace(
            later, edges=edges, x=torch.cat([self.x, later.x]), p=torch.cat([self.p, later.p])
        )


def outline(weights: Tensor, x: Tensor, p: Tensor, last: Tensor) -> Tensor:
    """Returns `(batch, 2, n)` states that tell paths apart, whatever their meshes and their clocks.

    They are the end, and the mean of x `(batch, nodes, n)` weighted by |p|² and the quadrature.
    """
    weights = (weights * p.square().sum(2) + 1e-300)[:, None]
    return torch.cat([last[:, None], weights @ x / weights.sum(2, keepdim=True)], 1)
