"""Where a path's error lies, and the mesh that removes it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._problem.problem import Problem
from .mesh import graded
from .path import Path


def interval_errors(problem: Problem, path: Path) -> Tensor:
    """An estimate of each interval's contribution to the error of the action.

    The action is stationary, so its error is a product of the errors of x and p. These are
    extrapolated from the decay of their Legendre coefficients.
    """
    mesh = path.mesh
    x, p = (mesh.element.legendre[-3:] @ values for values in (path.x, path.p))
    products = (x[:, 1:] * p[:, :-1]).abs().sum(-1)
    decay = (products[:, 1] / products[:, 0].clamp(min=1e-300)).clamp(1e-2, 1)
    # Forcing that changes sign between all neighbouring points only covers for a coarse mesh.
    wiggle = p[:, -1]
    spurious = (wiggle * problem.noise.apply(path.x[:, mesh.points // 2], wiggle)).sum(-1)
    return mesh.points * products[:, 1] * decay + mesh.widths * spurious.abs() / 2


def refined(path: Path, errors: Tensor, budget: float) -> Path:
    """Splits intervals so that their `errors` should add up to at most `budget`."""
    order = 2 * path.mesh.points - 3
    # Equal errors per piece need the fewest pieces.
    roots = (errors / budget) ** (1 / (order + 1))
    pieces = (roots * roots.sum() ** (1 / order) - 0.05).ceil().clamp(1, 4).long()
    pieces[errors.argmax()] = pieces[errors.argmax()].clamp(min=2)
    return path.on(path.mesh.split(pieces))


@dataclass(frozen=True)
class Waiting:
    """What the action loses because an infinite duration is cut off at a finite one.

    The loss is H times the time scale on which more waiting helps. More time is needed before
    the start, after an end that is a fixed point, and at every saddle on the way.

    Attributes:
        before, after: The losses at the two ends.
        stretch: The factor by which each interval's duration should change.
        gains: What each of these changes would gain.
    """

    before: float = 0.0
    after: float = 0.0
    active_time: float = 0.0
    stretch: Tensor | None = None
    gains: Tensor | None = None

    @property
    def error(self) -> float:
        return self.before + self.after + (0 if self.gains is None else float(self.gains.sum()))

    def apply(self, path: Path, budget: float) -> Path:
        """The path with more time wherever the loss is a sizeable part of `budget`."""
        edges = path.edges
        if self.stretch is not None and self.gains is not None and self.gains.sum() > budget / 3:
            worthwhile = self.gains > budget / (30 * len(self.gains))
            widths = path.mesh.widths * torch.where(worthwhile, self.stretch, 1.0)
            edges = torch.cat([-widths.flip(0).cumsum(0).flip(0), edges[-1:]])
            path = replace(path, edges=edges)
        widths = path.mesh.widths
        if self.before > budget / 3:
            added = graded(2 * float(widths[0]), -3 * float(edges[0]), 2, edges.device)
            edges = torch.cat([edges[0] - added[1:].flip(0), edges])
        if self.after > budget / 3:
            added = graded(float(widths[-1]), self.active_time / 2, 2, edges.device)
            edges = torch.cat([edges, added[1:]])
        return path if edges is path.edges else path.on(edges)


def waiting(problem: Problem, path: Path, metric: Tensor | None) -> Waiting:
    """Measures the loss. Without a `metric` for the drift, only that at the start."""
    if math.isfinite(problem.duration):
        return Waiting()
    mesh, weights = path.mesh, path.mesh.element.weights
    span = max(-float(path.edges[0]), 1 / (problem.linear.slowest_decay or math.inf))
    first = mesh.element.left @ path.p[0]
    before = span * float(first @ problem.noise.apply(problem.start[None], first[None])[0]) / 2
    if metric is None:
        return Waiting(before)
    x, p = path.x.flatten(0, 1), path.p.flatten(0, 1)
    drift = problem.velocity(x)
    energy = ((drift + problem.noise.apply(x, p) / 2) * p).sum(-1).view(len(mesh), -1) @ weights
    slowness = (drift.square() @ metric).view(len(mesh), -1) @ weights
    # With invertible noise the path moves at the speed √(|b|² + 2H), and ought to at |b|.
    speed = (slowness + 2 * energy).clamp(min=0).sqrt()
    stretch = (speed / slowness.sqrt().clamp(min=1e-300)).clamp(1 / 2, 3)
    gains = mesh.widths * (speed - slowness.sqrt()).square()
    travelled = (mesh.widths * speed).cumsum(0)
    active_time = -float(path.edges[(travelled < 1e-2 * travelled[-1]).sum()])
    after = 0.0
    if problem.end.point is not None:
        resting = float(problem.velocity(problem.end.point[None])[0].square() @ metric)
        after = float(energy[-1]) * active_time if energy[-1] > 100 * resting else 0.0
    return Waiting(before, after, active_time, stretch, gains)
