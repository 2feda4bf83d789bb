"""All the local minima that the search of `solve` finds."""

import math
from copy import copy
from dataclasses import replace
from typing import Any

from .._ends import End, StartLike
from .._model import Model
from .._result import Instanton
from .._run import Run
from .._solve import begin, complete, conclude


def instantons(model: Model, start: StartLike, end: End, **options: Any) -> list[Instanton]:
    """Returns the distinct local minima of the action that the search finds, the cheapest first.

    The first is the result of `solve`. Under a `Cost` or a `Momentum` the order is that of the
    action plus the cost. `plot_instantons` in `torchinstanton.experiments` overlays them.

    Args:
        options: Passed to `solve`. A `guess` is one more start.

    Raises:
        ConvergenceError: If the least does not converge, unless `throw=False` is passed.
    """
    return minima(model, start, end, options, math.inf)[1]


def minima(
    model: Model, start: StartLike, end: End, options: dict[str, Any], margin: float
) -> tuple[Run, list[Instanton]]:
    """Returns the run, and the minima that exceed the least by up to `margin` of its action."""
    options = dict(options)
    throw, progress = options.pop("throw", True), options.pop("progress", None)
    run = begin(model, start, end, cold=True, **options)
    run.search.margin = margin
    results = [conclude(complete(run, progress), throw)]
    for candidate in run.search.converged()[1:] if results[0].converged else []:
        other = copy(run)
        other.search = replace(run.search, candidates=[candidate])
        results.append(conclude(other, throw))
    return run, results
