"""Error control in time: adapt the mesh, then confirm the action on a mesh twice as fine.

A solver iterates on its mesh until the action is within `ErrorControl.accuracy`, and then calls
`review`. That moves through three phases:

- "adapting": the local estimates of `error_estimate` are too large. The intervals that carry the
  error are split, the truncated ends are lengthened, and the path need only be rough.
- "converging": the estimates are small, and the action is converged on this mesh.
- "confirming": every interval has been halved. The error is taken to be

      |S(fine) − S(coarse)| + local estimates + error of the iteration + rounding.

  If that is within the tolerance, and the end has stopped moving outward, the solve has converged.
  Otherwise it adapts or bisects again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._problem.memory import free_memory
from .._problem.problem import Problem
from .._record import Record
from .error_estimate import Errors
from .mesh import Mesh, graded, lengthened, split

ADAPTING, CONVERGING, CONFIRMING = "adapting", "converging", "confirming"

# The accuracy at which a path is good enough to tell where its mesh is too coarse.
ROUGH = 1e-3
# Shares of the tolerance: for the discretisation, for truncation and timing, and for the iteration.
_DISCRETISATION, _DURATION, _ITERATION = 1 / 2, 1 / 4, 1 / 20
# One refinement aims no lower than this share of the present error, since the path will move.
_GREATEST_GAIN = 1e-4
# A solve fails as "unresolved" at so many intervals, or after so many failed confirmations.
_MOST_INTERVALS, _MOST_CONFIRMATIONS = 20_000, 12
# One refinement cuts an interval into at most so many pieces, unless it has oscillations to follow.
_MOST_PIECES = 4
# One failed confirmation raises the effectivity by at most this factor.
_MOST_CORRECTION = 30
# Times in float64 cannot hold an interval that is this many times shorter than the whole mesh.
_WIDEST_RANGE = 1e15
# If the end moves outward by this factor on so many meshes in a row, only the discretisation keeps
# it finite, and the problem itself has no minimum.
_RUNAWAY_FACTOR, _RUNAWAY_MESHES = 1.05, 5


class Reached(NamedTuple):
    """What a solver has reached on its mesh.

    Attributes:
        scale: What errors are relative to: the action, unless that is lost in rounding.
        error: The relative error that stopping the iteration leaves in the action.
    """

    mesh: Mesh
    action: float
    scale: float
    error: float


class Verdict(NamedTuple):
    """What follows a review.

    Attributes:
        status, detail: As in `Progress`.
        edges: The next mesh, on the present clock, unless the solver stays on this one.
        retime: Whether the error is mostly one of timing. Refinement does not remove that, and the
            solver should make the widths of the intervals unknowns.
    """

    status: str = "running"
    detail: str = ""
    edges: Tensor | None = None
    retime: bool = False


_NOT_FINITE = Verdict("diverged", "The drift is not finite near the current path.")


@dataclass
class ErrorControl(Record):
    """What is known about the error of one path.

    Attributes:
        accuracy: The relative error that the iteration may leave on the present mesh.
        effectivity: The true error over the local estimates, as far as confirmations have shown
            it. This is the reciprocal of the usual effectivity index.
        estimate: The relative error of the action by the local estimates of the last review.
        error: The same from the last confirmation, which is the one that users get.
        coarse: The action and its local estimate before the bisection that is being confirmed.
        distances: Those of the end from the origin, for as long as they have been growing.
        retimed: Whether the present mesh was meant to cure an error of timing.
    """

    accuracy: float
    effectivity: float
    distances: list[float]
    phase: str = ADAPTING
    estimate: float = math.inf
    error: float = math.inf
    coarse: list[float] | None = None
    confirmations: int = 0
    retimed: bool = False

    @classmethod
    def begin(cls, tol: float, effectivity: float = 1.0) -> Self:
        return cls(max(ROUGH, _ITERATION * tol), effectivity, [])

    def review(
        self,
        problem: Problem,
        tol: float,
        iterate: Reached,
        errors: Errors,
        memory: Callable[[int], float],
    ) -> Verdict:
        """Decides how to go on. `memory` gives the bytes for a number of intervals."""
        local = errors.discretisation / iterate.scale
        duration = (errors.timing + errors.before + errors.after) / iterate.scale
        self.estimate = local + duration + iterate.error
        if not math.isfinite(local + duration):
            return _NOT_FINITE
        growing = self.distances and errors.distance > _RUNAWAY_FACTOR * self.distances[-1]
        self.distances = [*self.distances, errors.distance] if growing else [errors.distance]
        if len(self.distances) > _RUNAWAY_MESHES + 1:
            detail = f"Its end runs off as the mesh is refined, and is {errors.distance:.1e} away."
            return Verdict("diverged", detail)
        if self.phase == CONFIRMING and (verdict := self._confirm(problem, tol, iterate)):
            return verdict
        tight = _ITERATION * tol
        if self.effectivity * local > _DISCRETISATION * tol or duration > _DURATION * tol:
            verdict = self._adapt(problem, tol, iterate, errors)
        elif self.phase == ADAPTING and iterate.error > tight:
            self.phase, self.accuracy = CONVERGING, tight
            return Verdict()
        else:
            self.phase, self.accuracy, self.coarse = CONFIRMING, tight, [iterate.action, local]
            verdict = Verdict(edges=split(iterate.mesh.edges, 2))
        self.retimed = verdict.retime
        return _within_limits(problem, verdict, memory)

    def refine(
        self,
        problem: Problem,
        tol: float,
        iterate: Reached,
        errors: Errors,
        memory: Callable[[int], float],
    ) -> Verdict:
        """Only adapts the mesh, for a path that is no minimum on it."""
        if not math.isfinite(errors.discretisation + errors.timing + errors.before + errors.after):
            return _NOT_FINITE
        return _within_limits(problem, self._adapt(problem, tol, iterate, errors), memory)

    def _confirm(self, problem: Problem, tol: float, iterate: Reached) -> Verdict | None:
        """Compares the two meshes. Returns None if the solve must go on."""
        assert self.coarse is not None
        change = abs(iterate.action - self.coarse[0]) / iterate.scale
        self.error = change + self.estimate + 8 * problem.rounding
        if self.error <= tol and len(self.distances) == 1:
            return Verdict("converged")
        self.confirmations += 1
        if self.confirmations > _MOST_CONFIRMATIONS:
            status = "stalled" if iterate.error > tol / 2 else "unresolved"
            return Verdict(status, f"The error is still about {self.error:.1e}.")
        if change > max(tol / 4, 4 * iterate.error):
            # Only the mesh explains such a change, so its local estimates were too low.
            shown = 2 * change / max(self.coarse[1], 1e-300)
            self.effectivity = min(
                max(self.effectivity, shown), _MOST_CORRECTION * self.effectivity
            )
        return None

    def _adapt(self, problem: Problem, tol: float, iterate: Reached, errors: Errors) -> Verdict:
        """Treats the largest errors. The others may change when those are gone."""
        mesh, scale = iterate.mesh, iterate.scale
        intervals = errors.intervals * (self.effectivity / scale)
        local = errors.discretisation * self.effectivity / scale
        timing, truncation = errors.timing / scale, (errors.before + errors.after) / scale
        retime = timing > max(_DURATION * tol, 10 * truncation, 3 * iterate.error, 3 * local)
        if self.retimed and timing > max(_DURATION * tol / 2, truncation):
            # Free widths have not helped, so the mesh is to blame.
            intervals, local = intervals + errors.timings / scale, local + timing
        # The error that the new mesh aims at. Going far below the other errors would be wasted.
        budget = max(tol / 3, (truncation + timing) / 100, _GREATEST_GAIN * local)
        edges = mesh.edges
        if local > min(1.5 * budget, max(truncation, timing)):
            least = errors.pieces.where(errors.oscillations > scale * budget / 10, 1)
            edges = split(edges, _pieces(intervals / budget, mesh.points).maximum(least))
            if problem.start.moves and errors.before < errors.discretisation:
                # The forcing there may only make up for the mesh. More turns would add to it.
                errors = replace(errors, before=0.0)
        if truncation > _ITERATION * tol:
            allowed = scale * min(_DURATION * tol, 2 * truncation) / 3
            edges = _lengthened(problem, edges, errors, allowed)
        self.phase, self.accuracy = ADAPTING, max(_ITERATION * tol, min(ROUGH, budget / 6))
        return Verdict(edges=edges, retime=retime or edges is mesh.edges)


def _pieces(errors: Tensor, points: int) -> Tensor:
    """Returns how to split intervals so that their errors should add up to 1.

    With k pieces an interval's error e becomes e/k^order. The fewest pieces in all are needed when
    their errors are equal, which gives k in proportion to e^(1/(order + 1)). The worst interval is
    always split.
    """
    order = 2 * points - 3
    roots = errors ** (1 / (order + 1))
    pieces = (roots * roots.sum() ** (1 / order) - 0.05).ceil().clamp(1, _MOST_PIECES).long()
    return pieces.maximum(1 + (errors == errors.max()))


def _lengthened(problem: Problem, edges: Tensor, errors: Errors, allowed: float) -> Tensor:
    """Adds intervals at each end whose error of truncation is above `allowed`."""
    if errors.before > allowed:
        span, excess, rate = -float(edges[0]), errors.before / allowed, problem.basis.slowest_decay
        if problem.forces_neutral_mode or rate is None:
            # Without a linear restoring force the error falls only like 1/T².
            edges = lengthened(edges, span * min(max(math.sqrt(excess), 3), 1000), 3)
        else:
            # The error falls like exp(−2·rate·T), and three more relaxation times are to spare.
            edges = lengthened(edges, max((math.log(excess) / 2 + 3) / rate, span / 2))
    if errors.after > allowed:
        # The forcing falls by some decades within the time that the path is active.
        time = errors.active_time * max(1 / 2, math.log10(errors.after / allowed) / 4)
        added = graded(float(edges[-1] - edges[-2]), time, 2, edges.device)
        edges = torch.cat([edges, added[1:]])
    return edges


def _within_limits(problem: Problem, verdict: Verdict, memory: Callable[[int], float]) -> Verdict:
    """Returns the verdict, or a failure if its mesh is too large."""
    assert verdict.edges is not None
    widths = verdict.edges.diff()
    span, narrowest = torch.stack([widths.sum(), widths.min()]).tolist()
    needed = f"It would take {len(widths)} intervals"
    if len(widths) > _MOST_INTERVALS or not span < _WIDEST_RANGE * narrowest:
        return Verdict("unresolved", f"{needed} over a time of {span:.1e}.")
    if (need := memory(len(widths))) > 2**30 and need > free_memory(problem.space.device):
        return Verdict("unresolved", f"{needed} and {need / 1e9:.1f} GB, more than is free.")
    return verdict
