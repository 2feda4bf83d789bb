"""The action as a function of the end: rate functions and quasipotentials."""

import dataclasses
import math
import warnings
from collections import Counter
from typing import Any

import torch
from torch import Tensor

from .._ends import End, Event, Point, StartLike
from .._errors import REMEDIES, ConvergenceError, failure_message
from .._gradient import Action
from .._inputs import TensorLike, real_tensor, state_tensor
from .._model import Model, StateFunction
from .._problem.boundary import FixedState, LevelSet
from .._problem.build import start_state
from .._problem.examine import state_device
from .._result import Instanton
from .._run import Run, flat_guess
from .._solve import begin, conclude
from .continuation import Attempt, Continuation

# The user's functions are checked along so many of the paths of a quasipotential.
_CHECKED = 8


def rate_function(
    model: Model,
    start: StartLike,
    observable: StateFunction,
    values: TensorLike,
    *,
    progress: bool = True,
    **options: Any,
) -> list[Instanton]:
    """Returns the instanton of `Event(observable, value)` for each of `values`, in their order.

    The values share the search of `solve`, and start from each other's solutions. S need not be
    convex.

    Args:
        progress: Whether to show a progress bar.
        options: Passed to `solve`. A value that fails gives a warning and a result with
            `converged == False`, unless `throw=True` is passed.
    """
    levels = real_tensor(values, "values").double()
    if levels.ndim > 1:
        raise ValueError(f"values must be a list of numbers, not of shape {tuple(levels.shape)}.")
    if not levels.numel():
        return []
    template = _template(model, start, Event(observable, levels.flatten()[0]), options)
    problem = template.family
    levels = levels.flatten().to(problem.space.device)
    typical = problem.end.observe(problem.origin)[0]
    # A value that the start had before it was polished is met there still.
    given = problem.end.observe(problem.start.given.detach())[0]
    end = LevelSet(problem.end.observable, typical.where(levels == given, levels.detach()), levels)
    attempts = _solve_all(template, end, (end.level - typical)[:, None], options, progress, "value")
    results = [attempt.run and conclude(attempt.run, throw=False) for attempt in attempts]
    blank = _blank(next(result for result in results if result))
    _report_failures(attempts, blank, options.get("throw"), "value")
    return [result or blank for result in results]


def quasipotential(
    model: Model,
    attractor: StartLike,
    points: TensorLike,
    *,
    progress: bool = True,
    **options: Any,
) -> Tensor:
    """Returns the least action from `attractor` to each of `points`, `(*batch, *state_shape)`.

    The result has the shape `batch`. Solutions are reused as in `rate_function`.

    Args:
        progress: Whether to show a progress bar.
        options: Passed to `solve`. A point that fails gives a warning and NaN, unless
            `throw=True` is passed.
    """
    state = start_state(attractor)
    origin = state_tensor(state, "The attractor", state_device(model, state))
    targets = state_tensor(points, "points", origin.device)
    batch = targets.shape[: max(0, targets.ndim - origin.ndim)]
    if targets.shape[len(batch) :] != origin.shape:
        if origin.numel() != 1:
            raise ValueError(
                f"points has shape {tuple(targets.shape)}, but its last axes must be the "
                f"attractor's shape, {tuple(origin.shape)}."
            )
        batch = targets.shape
    values = origin.real.new_full((batch.numel(),), math.nan)
    if not batch.numel():
        return values.view(batch)
    template = _template(model, attractor, Point(origin.detach()), options)
    problem = template.family
    given = problem.space.flatten(targets.reshape((batch.numel(), *origin.shape)))
    at_start = (given == problem.start.given).all(1, keepdim=True)
    end = FixedState(problem.origin.where(at_start, given.detach()), given)
    attempts = _solve_all(template, end, end.point - problem.origin, options, progress, "point")
    solved = [(index, o.run) for index, o in enumerate(attempts) if o.run and o.converged]
    checked = [conclude(run, throw=False) for _, run in solved[:: 1 + len(solved) // _CHECKED]]
    differentiable = any(result.action.requires_grad for result in checked)
    for index, run in solved:
        values[index] = (
            conclude(run, throw=False).action if differentiable else attempts[index].action
        )
    if len(solved) < len(attempts):
        some = next(attempt.run for attempt in attempts if attempt.run)
        _report_failures(attempts, _blank(some.snapshot()), options.get("throw"), "point")
    return values.view(batch).as_subclass(Action) if values.requires_grad else values.view(batch)


def _template(model: Model, start: StartLike, end: End, options: dict[str, Any]) -> Run:
    settings = {name: value for name, value in options.items() if name not in ("throw", "guess")}
    return begin(model, start, end, cold=False, **settings)


def _solve_all(
    template: Run,
    end: FixedState | LevelSet,
    places: Tensor,
    options: dict[str, Any],
    progress: bool,
    unit: str,
) -> list[Attempt]:
    template.family = dataclasses.replace(template.family, end=end)
    guess = options.get("guess")
    flat = None if guess is None else flat_guess(guess, template.family.space)
    attempts = Continuation(template, places.cpu(), flat).solve(progress, unit)
    if all(attempt.error for attempt in attempts):
        # Then the fault is in the arguments, and nothing is lost.
        raise next(attempt.error for attempt in attempts if attempt.error)
    return attempts


def _blank(like: Instanton) -> Instanton:
    """Returns what stands for a solve that raised: a failed result that holds only NaN."""
    changes: dict[str, Any] = {
        name: torch.full_like(value, math.nan) if isinstance(value, Tensor) else math.nan
        for name, value in vars(like).items()
        if isinstance(value, Tensor | float)
    }
    changes |= {"converged": False, "status": "diverged", "iterations": 0, "_edges": None}
    history = {name: series[:0] for name, series in like.history.items()}
    return dataclasses.replace(like, history=history, **changes)


def _report_failures(
    attempts: list[Attempt], blank: Instanton, throw: bool | None, unit: str
) -> None:
    failed = {index: attempt for index, attempt in enumerate(attempts) if not attempt.converged}
    if not failed:
        return
    first = min(failed)
    where = f"{len(failed)} of {len(attempts)} {unit}s failed, the first at position {first}."
    if raised := [index for index, attempt in failed.items() if attempt.error]:
        where += f" Position {raised[0]} raised {failed[raised[0]].error!r}."
    if throw:
        run = failed[first].run
        result = run.snapshot() if run else blank
        raise ConvergenceError(failure_message(result.status, where), result)
    causes = Counter(o.run.status if o.run else blank.status for o in failed.values())
    advice = [f"{number} × {' '.join(REMEDIES[status])}" for status, number in causes.items()]
    warnings.warn(" ".join([where, *advice]), RuntimeWarning, stacklevel=3)
