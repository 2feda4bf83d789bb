"""Many related solves, each started from a neighbour's solution."""

import dataclasses
import math
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._arguments import DOMAIN_ERRORS
from .._ends import End, Event, Point
from .._errors import REMEDIES, ConvergenceError, failure_message
from .._fluctuations.minimiser import tolerance
from .._gradient import Action
from .._inputs import TensorLike, real_tensor, state_tensor
from .._model import Model, StateFunction
from .._problem.build import build_problem
from .._problem.examine import state_device
from .._problem.space import Space
from .._result import Instanton
from .._run import solver_mode
from .._solve import solve
from .minimisers import Search

_NEIGHBOURS = 4


def rate_function(
    model: Model,
    start: TensorLike,
    observable: StateFunction,
    values: TensorLike,
    *,
    progress: bool = True,
    **options: Any,
) -> list[Instanton]:
    """The instanton of `Event(observable, value)` for each of `values`, in the order given.

    Each solve starts from a neighbour's solution, and some are repeated from other starts in
    case that branch is not the lowest. S need not be convex.

    Args:
        progress: Whether to show a progress bar.
        options: Passed to `solve`. A value that fails gives a warning and a result with
            `converged == False`, unless `throw=True` is passed.
    """
    levels = real_tensor(values, "values").double()
    if levels.ndim > 1:
        raise ValueError(f"values must be a list of numbers, not of shape {tuple(levels.shape)}.")
    ends = [Event(observable, level) for level in levels.reshape(-1)]
    if not ends:
        return []
    with solver_mode():
        problem = build_problem(
            model,
            start,
            ends[0],
            options.get("duration", math.inf),
            None,
            options.get("end_time", 0.0),
        )
        origin = problem.end.observable(problem.origin).cpu()

    def slope(result: Instanton) -> Tensor:
        return origin.new_tensor([result.multiplier])

    places = levels.detach().cpu().reshape(-1, 1) - origin
    return _Family(model, start, ends, places, slope, options).solve(progress, "value")


def quasipotential(
    model: Model,
    attractor: TensorLike,
    points: TensorLike,
    *,
    progress: bool = True,
    **options: Any,
) -> Tensor:
    """The least action from `attractor` to each of `points`, `(*batch, *state_shape)`.

    The result has the shape `batch`. Solutions are reused as in `rate_function`.

    Args:
        progress: Whether to show a progress bar.
        options: Passed to `solve`. A point that fails gives a warning and NaN, unless
            `throw=True` is passed.
    """
    origin = state_tensor(attractor, "The attractor", state_device(model, attractor))
    targets = state_tensor(points, "points", origin.device)
    batch = targets.shape[: max(0, targets.ndim - origin.ndim)]
    if targets.shape[len(batch) :] != origin.shape:
        if origin.numel() != 1:
            raise ValueError(
                f"points has shape {tuple(targets.shape)}, but its last axes must be the "
                f"attractor's shape, {tuple(origin.shape)}."
            )
        batch = targets.shape
    if not batch.numel():
        return origin.real.new_empty(batch)
    targets = targets.reshape((batch.numel(), *origin.shape))

    space = Space(
        tuple(origin.shape), origin.device, origin.real.dtype, model.grid, origin.is_complex()
    )

    def slope(result: Instanton) -> Tensor:
        return space.cell_volume * space.flatten(result.p[-1:].detach())[0].cpu()

    places = space.flatten((targets - origin).detach()).cpu()
    family = _Family(model, origin, [Point(x) for x in targets], places, slope, options)
    results = family.solve(progress, "point")
    failed = origin.real.new_tensor(math.nan)
    values = torch.stack([r.action if r.converged else failed for r in results]).reshape(batch)
    return values.as_subclass(Action) if values.requires_grad else values


@dataclasses.dataclass
class _Family:
    """Solves that differ in their end condition.

    Attributes:
        places: `(ends, dimension)` where the ends lie, seen from the start.
        slope: The gradient of a result's action with respect to its place.
    """

    model: Model
    start: TensorLike
    ends: list[Any]
    places: Tensor
    slope: Callable[[Instanton], Tensor]
    options: dict[str, Any]
    best: dict[int, Instanton] = dataclasses.field(default_factory=dict)
    errors: dict[int, Exception] = dataclasses.field(default_factory=dict)

    def solve(self, progress: bool, unit: str) -> list[Instanton]:
        throw, guess = self.options.pop("throw", None), self.options.pop("guess", None)
        cold = self._scattered()
        # Each end's distance to the nearest solved one; the start counts as solved.
        gaps = self._distances(None)
        parents = torch.full_like(gaps, -1, dtype=torch.long)
        waiting = torch.ones_like(gaps, dtype=torch.bool)
        for _ in tqdm(self.ends, unit=unit, disable=not progress, leave=False):
            index = int(gaps.masked_fill(~waiting, math.inf).argmin())
            waiting[index] = False
            source = self.best.get(int(parents[index]), guess)
            self._attempt(index, source)
            if source is not None and (index in cold or not self.best[index].converged):
                warm_converged = self.best[index].converged
                if self._attempt(index, None) and warm_converged:
                    self._spread(index)
            if (index in cold or parents[index] < 0) and self._explore(index):
                self._spread(index)
            self._reconcile(index)
            if self._can_guide(index):
                distances = self._distances(index)
                parents[distances < gaps] = index
                gaps = torch.minimum(gaps, distances)
        results = [self.best[index] for index in range(len(self.ends))]
        _report_failures(results, self.errors, throw, unit)
        return results

    def _attempt(self, index: int, guess: Instanton | TensorLike | None) -> bool:
        """Solves once. Keeps the result, and says so, if it is the best so far."""
        end: End = self.ends[index]
        try:
            new = solve(self.model, self.start, end, guess=guess, throw=False, **self.options)
        except DOMAIN_ERRORS as error:
            # At the first and mildest end, the fault is in the arguments, and nothing is lost.
            if not self.best:
                raise
            self.errors[index], new = error, _blank(next(iter(self.best.values())))
        old = self.best.setdefault(index, new)
        better = new.converged and (not old.converged or _gain(old, new) > 0)
        if better:
            self.best[index] = new
        return better

    def _explore(self, index: int) -> bool:
        """Looks for other ways to an event, such as x = −√z for x² = z. Says if one is lower."""
        end, known = self.ends[index], self.best[index]
        if not (isinstance(end, Event) and known.converged and known._edges is not None):
            return False
        search = Search(self.model, self.start, end, known, self.options, counting=False)
        self.best[index] = search.minimisers[0].result
        return self.best[index] is not known

    def _spread(self, index: int) -> None:
        """Carries a lower branch to the solved neighbours, for as long as it is lower."""
        improved = [index]
        while improved:
            source = improved.pop()
            for other in self._neighbours(source):
                if self._may_lower(source, other, 0.0) and self._attempt(other, self.best[source]):
                    improved.append(other)

    def _reconcile(self, index: int) -> None:
        """Retries either of two neighbours whose action is too high for the other's branch."""
        for other in self._neighbours(index):
            for source, target in (other, index), (index, other):
                if self._may_lower(source, target, 1.0) and self._attempt(
                    target, self.best[source]
                ):
                    self._spread(target)

    def _may_lower(self, source: int, target: int, certainty: float) -> bool:
        """Whether the action rises faster than the slopes at both ends can explain.

        With a `certainty` of 0 it is enough that it rises faster than the smaller of them.
        """
        low, high = self.best[source], self.best[target]
        if not self._can_guide(source):
            return False
        if not high.converged:
            return high.status != "unreachable"
        step = self.places[target] - self.places[source]
        least, most = sorted(float(self.slope(result) @ step) for result in (low, high))
        return _gain(high, low) > least + certainty * (most - least)

    def _can_guide(self, index: int) -> bool:
        return self.best[index].converged and self.best[index].action.item() > 0

    def _distances(self, index: int | None) -> Tensor:
        offsets = self.places if index is None else self.places - self.places[index]
        return offsets.square().sum(1).sqrt()

    def _neighbours(self, index: int) -> list[int]:
        """The solved ends nearest to this one, but for those that the start lies between."""
        places, distances = self.places, self._distances(index).tolist()
        others = sorted(set(self.best) - {index}, key=distances.__getitem__)
        nearest = others[: min(_NEIGHBOURS, 2 * places.shape[1])]
        return [other for other in nearest if places[other] @ places[index] > 0]

    def _scattered(self) -> set[int]:
        """About √ends of them, far from the start and from each other."""
        gaps, chosen = self._distances(None), set()
        for _ in range(math.isqrt(len(gaps)) + 1):
            index = int(gaps.argmax())
            chosen.add(index)
            gaps = torch.minimum(gaps, self._distances(index))
        return chosen


def _gain(old: Instanton, new: Instanton) -> float:
    """How much lower the new action is, beyond the errors of the two."""
    high, low = old.action.item(), new.action.item()
    return high - low - tolerance(old, new) * high


def _blank(like: Instanton) -> Instanton:
    """What stands for a solve that raised: a failed result that holds only NaN."""
    changes: dict[str, Any] = {
        name: torch.full_like(value, math.nan) if isinstance(value, Tensor) else math.nan
        for name, value in vars(like).items()
        if isinstance(value, Tensor | float)
    }
    changes |= {"converged": False, "status": "diverged", "iterations": 0, "_edges": None}
    history = {name: series[:0] for name, series in like.history.items()}
    return dataclasses.replace(like, history=history, **changes)


def _report_failures(
    results: list[Instanton], errors: dict[int, Exception], throw: bool | None, unit: str
) -> None:
    failed = [index for index, result in enumerate(results) if not result.converged]
    if not failed:
        return
    where = f"{len(failed)} of {len(results)} {unit}s failed, the first at position {failed[0]}."
    raised = next((index for index in failed if index in errors), None)
    if raised is not None:
        where += f" Position {raised} raised {errors[raised]!r}."
    if throw:
        first = results[failed[0]]
        raise ConvergenceError(failure_message(first.status, where), first)
    causes = Counter(results[index].status for index in failed)
    advice = [f"{number} × {' '.join(REMEDIES[status])}" for status, number in causes.items()]
    warnings.warn(" ".join([where, *advice]), RuntimeWarning, stacklevel=4)
