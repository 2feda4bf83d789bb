"""A minimiser as a function of time, in flat coordinates."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .._methods.collocation.mesh import Mesh, graded
from .._old.problem import Problem
from .._result import Instanton


@dataclass(frozen=True)
class Branch:
    """One locally most likely path.

    Attributes:
        x, p: `(intervals, points, n)` on `mesh`.
        end: The state at t = 0.
        multiplier: p(end) over the gradient of the problem's observable.
        accuracy: The relative error of the path, which is the root of that of the action.
    """

    mesh: Mesh
    x: Tensor
    p: Tensor
    end: Tensor
    multiplier: float
    action: float
    accuracy: float

    @classmethod
    def of(cls, problem: Problem, result: Instanton) -> Self:
        """From a result of `Collocation`."""
        assert result._edges is not None
        space, intervals = problem.space, len(result._edges) - 1
        x, p = space.flatten(result.x.detach()), space.flatten(result.p.detach())
        inner_x, inner_p = (rows[1:-1].unflatten(0, (intervals, -1)) for rows in (x, p))
        return cls(
            Mesh(result._edges, inner_x.shape[1]),
            inner_x,
            inner_p * space.cell_volume,
            x[-1],
            problem.end.gain if result.multiplier is None else result.multiplier,
            result.action.item(),
            math.sqrt(result.error_estimate),
        )

    def at(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """x and p at the times `t`. Before its mesh the path waits, unforced."""
        x, p = (self.mesh.evaluate(values, t) for values in (self.x, self.p))
        return x, p * (t >= self.mesh.edges[0])[..., None]

    def coarse_edges(self, problem: Problem, relaxation_times: float) -> Tensor:
        """Every other edge. An infinite duration gets at least this many relaxation times."""
        edges = self.mesh.edges
        edges = torch.cat([edges[:1], edges[2:-1:2], edges[-1:]])
        rate = problem.linear.slowest_decay
        if math.isfinite(problem.duration) or rate is None:
            return edges
        missing = relaxation_times / rate + float(edges[0])
        if missing <= 0:
            return edges
        added = graded(float(edges[1] - edges[0]), missing, 2, edges.device)
        return torch.cat([edges[0] - added[1:].flip(0), edges])


def subdivide(edges: Tensor, pieces: int) -> Tensor:
    """The edges after cutting every interval into equal `pieces`."""
    return Mesh(edges, 1).split(torch.full_like(edges[1:], pieces, dtype=torch.long))
