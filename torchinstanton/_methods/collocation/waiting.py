"""How long a path must wait, so that a finite duration can stand in for an infinite one."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._old.problem import Problem
from .mesh import graded
from .path import Path


@dataclass(frozen=True)
class Waiting:
    """What the action loses because an infinite duration is cut off at a finite one.

    The loss is H times the time scale on which more waiting helps. More time is needed before
    the start, after an end that is a fixed point, and at every saddle on the way.

    Attributes:
        pace: What each interval would gain if it had the duration that makes H vanish.
        before, after: The losses at the two ends.
        active_time: How long the path is on the move.
        decays: Whether every linear mode at the start decays.
    """

    pace: Tensor
    before: float = 0.0
    after: float = 0.0
    active_time: float = 0.0
    decays: bool = True

    def extended(self, path: Path, budget: float) -> Path:
        """With more intervals at each end whose loss is a sizeable part of `budget`."""
        edges, widths = path.edges, path.mesh.widths
        if self.before > budget / 3:
            # This suffices even where no linear force holds the start, and the loss goes as 1/T².
            factor = min(max(4, math.sqrt(3 * self.before / budget)), 4 if self.decays else 1000)
            first, ratio = 2 * float(widths[0]), 2 if factor == 4 else 3
            added = graded(first, (1 - factor) * float(edges[0]), ratio, edges.device)
            edges = torch.cat([edges[0] - added[1:].flip(0), edges])
        if self.after > budget / 3:
            added = graded(float(widths[-1]), self.active_time / 2, 2, edges.device)
            edges = torch.cat([edges, added[1:]])
        return path if edges is path.edges else path.on(edges)


def waiting(problem: Problem, path: Path, metric: Tensor | None) -> Waiting:
    """Measures the loss. Without a `metric` for the drift, only that at the start."""
    mesh, linear = path.mesh, problem.linear
    if math.isfinite(problem.duration):
        return Waiting(torch.zeros_like(mesh.widths))
    decays = bool((-linear.rates.real > linear.resolution).all())
    relaxation = 1 / (linear.slowest_decay or math.inf)
    span = 8 * relaxation if decays else max(-float(path.edges[0]), relaxation)
    at_start, at_end = _forcing_at_the_ends(problem, path)
    if metric is None:
        return Waiting(torch.zeros_like(mesh.widths), span * at_start)
    x, p, weights = path.x.flatten(0, 1), path.p.flatten(0, 1), mesh.element.weights
    drift = problem.velocity(x)
    energy = ((drift + problem.noise.apply(x, p) / 2) * p).sum(-1).view(len(mesh), -1) @ weights
    slowness = (drift.square() @ metric).view(len(mesh), -1) @ weights
    # With invertible noise the path moves at the speed √(|b|² + 2H), and ought to at |b|.
    speed = (slowness + 2 * energy).clamp(min=0).sqrt()
    pace = mesh.widths * (speed - slowness.sqrt()).square()
    travelled = (mesh.widths * speed).cumsum(0)
    active_time = -float(path.edges[(travelled < 1e-2 * travelled[-1]).sum()])
    after = 0.0
    if problem.end.point is not None:
        resting = float(problem.velocity(problem.end.point[None])[0].square() @ metric)
        power = at_end if resting < 1e-6 * slowness.max() else float(energy[-1])
        after = power * active_time if power > 100 * resting else 0.0
    return Waiting(pace, span * at_start, after, active_time, decays)


def _forcing_at_the_ends(problem: Problem, path: Path) -> list[float]:
    """The action density at each end, and a little inside: it can vanish by its phase alone."""
    inside = 1 / (problem.linear.slowest_rate or math.inf)
    first = float(path.edges[0])
    t = path.edges.new_tensor([first, first + inside, -inside, 0.0])
    x, p = path.mesh.evaluate(path.x, t), path.mesh.evaluate(path.p, t)
    densities: list[float] = (p * problem.noise.apply(x, p) / 2).sum(1).view(2, 2).amax(1).tolist()
    return densities
