"""The one entry point."""

import math
from typing import Any

import torch

from ._ends import End
from ._inputs import TensorLike
from ._methods.base import Method
from ._model import Model
from ._problem.build import build_problem
from ._result import Instanton
from ._run import Run, flat_guess


def begin(
    model: Model,
    start: TensorLike,
    end: End,
    *,
    duration: float = math.inf,
    method: Method[Any] | None = None,
    guess: Instanton | TensorLike | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
) -> Run:
    """Checks the arguments of `solve`, and returns a run that is ready for its first step."""
    from ._methods.collocation import Collocation

    method = Collocation() if method is None else method
    with torch.inference_mode(False):
        problem = build_problem(model, start, end, duration)
        flat = None if guess is None else flat_guess(guess, problem.space)
    return Run(problem, method, flat, tol or 1e-6, max_iterations or method.default_iterations)


def conclude(run: Run, throw: bool) -> Instanton:
    """The result of a run that is done."""
    result = run.snapshot()
    if throw:
        run.raise_if_failed(result)
    return result


def solve(
    model: Model,
    start: TensorLike,
    end: End,
    *,
    duration: float = math.inf,
    method: Method[Any] | None = None,
    guess: Instanton | TensorLike | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    throw: bool = True,
) -> Instanton:
    """Finds the most likely path from `start` to the end condition.

    Args:
        model: The stochastic equation.
        start: The state at the beginning. For an infinite duration it is a stable fixed point;
            one that is rounded to a few digits is polished. The result has its device and dtype.
        end: A `Momentum`, `Cost`, `Event` or `Point`.
        duration: The time the path may take.
        method: `Collocation()` by default.
        guess: An earlier `Instanton`, or path points `(nodes, *state_shape)`.
        tol: The relative tolerance of the action: 1e-6 by default, or 1e-4 if the model computes
            in float32. For the sweeps it stops the iteration, at the resolution asked for.
        max_iterations: The budget of iterations. Each method has its own default.
        throw: Whether a failure raises, rather than giving a result with `converged == False`.

    Raises:
        ConvergenceError: If the solve fails and `throw` is true.
    """
    run = begin(
        model,
        start,
        end,
        duration=duration,
        method=method,
        guess=guess,
        tol=tol,
        max_iterations=max_iterations,
    )
    while not run.done:
        run.step()
    return conclude(run, throw)
