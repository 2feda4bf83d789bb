"""Many related solves, each started from a neighbour's solution.

Some of the ends, far from each other, get the whole search of `solve`. The others start from the
nearest solved neighbour. Where two neighbours then differ by more than their
slopes explain, they lie on different branches, and the higher one is solved again from the lower.
A solver that takes batches does each of these steps for many ends at once.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._arguments import DOMAIN_ERRORS
from .._discretisation.path import Guess
from .._run import Run, solver_mode, step_together
from .._solvers.method import Solution

# With batches, up to this many ends all get the whole search. Each later wave is this much larger.
_ALL_COLD, _WAVE_GROWTH = 32, 4
# An end has two neighbours for each dimension, up to this many.
_NEIGHBOURS = 4


@dataclass
class Attempt:
    """The best solve for one end, or the error that the model raised there."""

    run: Run | None
    solution: Solution | None = None
    error: Exception | None = None

    @property
    def converged(self) -> bool:
        return self.run is not None and self.run.status == "converged"

    @property
    def action(self) -> float:
        return self.solution.action if self.solution and self.converged else math.inf

    def is_below(self, other: "Attempt", by: float = 0.0) -> bool:
        """Whether the action is lower than that of `other` by more than `by` and their errors."""
        errors = sum(o.solution.error_estimate for o in (self, other) if o.solution and o.converged)
        return self.action * (1 + max(3 * errors, 1e-6)) + by < other.action


@dataclass
class Continuation:
    """The solves for a family of end conditions.

    Attributes:
        template: A run whose settings and family all others share. Its search is not used.
        places: `(ends, dimension)` where the ends lie, seen from the start. They are on the CPU.
        guess: The user's, which is one more start of each whole search.
        slopes: The gradient of each action in its place.
    """

    template: Run
    places: Tensor
    guess: Guess | None
    best: dict[int, Attempt] = field(default_factory=dict)
    slopes: dict[int, Tensor] = field(default_factory=dict)

    def solve(self, progress: bool, unit: str) -> list[Attempt]:
        count = len(self.places)
        with solver_mode(), tqdm(total=count, unit=unit, disable=not progress, leave=False) as bar:
            for wave, cold in self._waves():
                nearest = (
                    next(iter(near), None) for near in self._neighbours(wave, list(self.slopes))
                )
                starts = [(i, source, i in cold) for i, source in zip(wave, nearest, strict=True)]
                self._attempt(starts)
                self._attempt(
                    [(i, None, True) for i, _, was in starts if not (was or self.best[i].converged)]
                )
                self._reconcile(wave)
                bar.update(len(wave))
        return [self.best[index] for index in range(count)]

    def _waves(self) -> list[tuple[list[int], set[int]]]:
        """Returns the ends in the groups that are solved together, and those that begin cold."""
        count = len(self.places)
        scattered = self._order(farthest=True)
        if not self.template.solver.takes_batches:
            cold = set(scattered[: math.isqrt(count) + 1])
            return [([index], cold) for index in self._order(farthest=False)]
        bounds = [0, min(count, max(_ALL_COLD, math.isqrt(count)))]
        while bounds[-1] < count:
            bounds.append(min(count, _WAVE_GROWTH * bounds[-1]))
        return [(scattered[a:b], set(scattered[: bounds[1]])) for a, b in pairwise(bounds)]

    def _order(self, farthest: bool) -> list[int]:
        """Lists the ends, each the farthest from or the nearest to the start and those before."""
        gaps, order = self.places.norm(dim=1), []
        for _ in self.places:
            order.append(
                int(gaps.argmax() if farthest else gaps.masked_fill(gaps < 0, math.inf).argmin())
            )
            gaps = torch.minimum(gaps, (self.places - self.places[order[-1]]).norm(dim=1))
            gaps[order[-1]] = -1
        return order

    def _neighbours(self, indices: list[int], among: list[int]) -> list[list[int]]:
        """Returns the nearest ends for each, without those that the start lies between."""
        own, others = self.places[indices], self.places[among]
        same = torch.tensor(indices, device="cpu")[:, None] == torch.tensor(
            among, dtype=torch.long, device="cpu"
        )
        distances = torch.cdist(own, others).masked_fill(same | (own @ others.T <= 0), math.inf)
        gaps, nearest = distances.topk(
            min(_NEIGHBOURS, 2 * own.shape[1], len(among)), largest=False
        )
        rows = zip(gaps.tolist(), nearest.tolist(), strict=True)
        return [[among[j] for gap, j in zip(*row, strict=True) if gap < math.inf] for row in rows]

    def _reconcile(self, changed: list[int]) -> None:
        """Carries lower branches to the neighbours, for as long as they are lower."""
        tried: set[tuple[int, float]] = set()
        while changed:
            retries: dict[int, int] = {}
            for index, near in zip(
                changed, self._neighbours(changed, list(self.best)), strict=True
            ):
                for source, target in [(index, j) for j in near] + [(j, index) for j in near]:
                    key = target, self.best[source].action
                    if (
                        target not in retries
                        and key not in tried
                        and self._may_lower(source, target)
                    ):
                        retries[target] = source
                        tried.add(key)
            changed = self._attempt([(target, source, False) for target, source in retries.items()])

    def _may_lower(self, source: int, target: int) -> bool:
        """Whether the action rises from source to target by more than either slope explains."""
        low, high = self.best[source], self.best[target]
        if source not in self.slopes or high.run is None or high.run.status == "unreachable":
            return False
        if target not in self.slopes:
            return not high.converged
        step = self.places[target] - self.places[source]
        return low.is_below(
            high, max(float(self.slopes[index] @ step) for index in (source, target))
        )

    def _attempt(self, starts: list[tuple[int, int | None, bool]]) -> list[int]:
        """Solves each end from a source, or cold, or both. Returns those that have improved."""
        runs = []
        for index, source, cold in starts:
            known = None if source is None else self.best[source].solution
            guess = self.guess if known is None else known.as_guess()
            runs.append(self.template.sibling(index, guess, cold or known is None))
        improved = []
        for (index, *_), new in zip(starts, self._complete(runs), strict=True):
            old = self.best.setdefault(index, new)
            if new is old or new.is_below(old):
                self.best[index] = new
                improved.append(index)
                if new.solution and 0 < new.action < math.inf:
                    last_p = new.solution.p[-1].cpu()
                    by_level = self.template.family.end.constrained
                    self.slopes[index] = (
                        last_p.new_tensor([new.solution.multiplier]) if by_level else last_p
                    )
        return improved

    def _complete(self, runs: list[Run]) -> list[Attempt]:
        """Iterates the runs together. An end at which the model raises does not cost the others."""
        try:
            while running := [run for run in runs if not run.done]:
                step_together(running)
        except DOMAIN_ERRORS as error:
            if len(runs) == 1:
                return [Attempt(None, error=error)]
            middle = len(runs) // 2
            return self._complete(runs[:middle]) + self._complete(runs[middle:])
        return [Attempt(run, run.solution()) for run in runs]
