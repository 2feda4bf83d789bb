"""The one entry point."""

import math
import numbers
import warnings
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ._ends import End, StartLike
from ._gradient import Sensitivity
from ._inputs import TensorLike, state_tensor
from ._model import Amplitude, Model, Spectrum
from ._problem.build import CheckedProblem, build_problem, default_tolerance, start_state
from ._problem.examine import state_device
from ._problem.memory import require_memory
from ._problem.resolution import unresolved_share
from ._progress import ProgressBar
from ._result import Instanton
from ._run import Run, flat_guess, solver_mode
from ._solvers.method import Method, Solution
from ._solvers.policy import Automatic
from ._threads import threads

# The nodes of a path at which the user's functions are checked after a solve.
_SAMPLED_NODES = 10


def begin(
    model: Model,
    start: StartLike,
    end: End,
    *,
    duration: float | Literal["free"] = math.inf,
    end_time: float = 0.0,
    method: Method[Any] | None = None,
    guess: Instanton | TensorLike | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    max_seconds: float | None = None,
    cold: bool | None = None,
) -> Run:
    """Checks the arguments of `solve`, and returns a run that is ready for its first step.

    It is `cold`, and searches from starts of its own, by default if there is no guess.
    """
    method = Automatic() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(
            "method must be ti.Collocation(), ti.Marching(), ti.ArclengthSweep(steps) or "
            f"ti.TimeSweep(steps, t_min), with the parentheses, not {method!r}."
        )
    free = isinstance(duration, str) and duration == "free"
    if not (free or (duration := _number(duration, "duration")) > 0):
        raise ValueError(f'duration must be positive, or math.inf or "free", not {duration}.')
    if not math.isfinite(end_time := _number(end_time, "end_time")):
        raise ValueError(f"end_time must be finite, not {end_time}.")
    if tol is not None and not 0 < (tol := _number(tol, "tol")) < 1:
        raise ValueError(f"tol is a relative error between 0 and 1, such as 1e-6, not {tol}.")
    budget = method.default_iterations if max_iterations is None else max_iterations
    if not (_number(budget, "max_iterations") >= 1 and budget % 1 == 0):
        raise ValueError(f"max_iterations must be a whole number of at least 1, not {budget}.")
    seconds = math.inf if max_seconds is None else _number(max_seconds, "max_seconds")
    if not seconds > 0:
        raise ValueError(f"max_seconds must be positive, or None for no limit, not {max_seconds}.")
    _require_room(model, start_state(start), method)
    with threads(0):
        problem = build_problem(model, start, end, duration, tol, end_time)
    tol = _reachable(tol, problem)
    with solver_mode():
        flat = None if guess is None else flat_guess(guess, problem.space)
    return Run(
        problem, method, flat, tol, int(budget), seconds, flat is None if cold is None else cold
    )


def _number(value: Any, name: str) -> float:
    if isinstance(value, Tensor) and value.requires_grad:
        raise TypeError(f"The action is not differentiable in {name}. Pass a plain number.")
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1:
        value = value.item()
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be one number, not {value!r}.")
    return float(value)


def _require_room(model: Model, start: TensorLike, method: Method[Any]) -> None:
    device = state_device(model, start)
    # Even converting a start that is too large could exhaust the memory.
    state = start if isinstance(start, Tensor | np.ndarray) else state_tensor(start, "The start")
    size = max(1, math.prod(state.shape))
    need = method.memory(size)
    if not isinstance(model.covariance, Tensor | Spectrum | Amplitude):
        # A matrix for each of a few hundred nodes, with its graph or its eigenvectors.
        need += 8.0 * size**2 * 4 * min(256, max(_SAMPLED_NODES, 2**17 // size))
    require_memory(need, size, device)


def _reachable(tol: float | None, problem: CheckedProblem) -> float:
    """The tolerance to use. Raises if rounding errors would exceed it."""
    chosen = default_tolerance(problem.rounding) if tol is None else tol
    if chosen < (least := 32 * problem.rounding):
        culprit = max(problem.functions, key=lambda function: function.rounding)
        finer = "" if problem.rounding < 1e-10 else ", or convert it and its tensors with .double()"
        raise ValueError(
            f"tol={chosen:g} cannot be reached: the {culprit.name} computes in "
            f"{_precision(problem.rounding)}. Pass a tol of {1.1 * least:.1e} or more{finer}."
        )
    if tol is not None and tol < torch.finfo(problem.space.dtype).eps:
        raise ValueError(
            f"tol={tol:g} cannot be reached: the result has the start's dtype, "
            f"{problem.space.dtype}. Pass a float64 start, or a larger tol."
        )
    return chosen


def _precision(rounding: float) -> str:
    return "float64" if rounding < 1e-10 else "float32" if rounding < 1e-5 else "half precision"


def complete(run: Run, progress: bool | None) -> Run:
    """Iterates until the run is done."""
    bar = ProgressBar(progress)
    try:
        while not run.done:
            run.step()
            if run.iterations:
                action, residual = (run.history[name][-1] for name in ("action", "residual"))
                text = f"action={action:.7g}, residual={residual:.1e}, {run.phases[-1]}"
                bar.show(run.iterations, run.seconds, text)
    except KeyboardInterrupt as interrupt:
        run.status = "interrupted"
        vars(interrupt)["result"] = run.snapshot()
        interrupt.add_note("Its `result` is the last iterate. At a prompt: sys.last_value.result")
        raise
    finally:
        bar.close()
    return run


def conclude(run: Run, throw: bool) -> Instanton:
    """The result of a run that is done, checked, and differentiable if gradients are on."""
    problem = run.problem
    with solver_mode(run.work):
        solution = run.solution()
        nodes = _spread_nodes(solution)
        _check_along(problem, solution.t[nodes], solution.x[nodes], solution.p[nodes], run.status)
        result = run.describe(solution)
    if throw:
        run.raise_if_failed(result)
    if not torch.is_grad_enabled() or torch.is_inference_mode_enabled():
        return result
    sensitivity = Sensitivity(problem, run.method, run.tol, run.status, solution, nodes)
    return replace(result, action=sensitivity.attach(result.action))


def _spread_nodes(solution: Solution) -> Tensor:
    """Returns a few nodes at equal distances along the path, up to the last."""
    # Checks of large fields hold hundreds of states for each node, so they get fewer.
    length, size = solution.x.shape
    count, stride = (
        min(_SAMPLED_NODES, max(2, 2**20 // size)),
        max(1, length // (12 * _SAMPLED_NODES)),
    )
    x = solution.x[::stride, :: size // 4096 | 1]
    travelled = x.diff(dim=0).norm(dim=1).nan_to_num(0, 0, 0).cumsum(0)
    shares = torch.arange(1, count + 1, device=x.device) / count
    nodes = stride * (torch.searchsorted(travelled, shares * travelled[-1]) + 1)
    nodes[-1] = length - 1
    return nodes.clamp(max=length - 1)


def _check_along(problem: CheckedProblem, t: Tensor, x: Tensor, p: Tensor, status: str) -> None:
    """Does the checks that need to know where the path goes."""
    if problem.unextended is not None:
        problem, x, p = problem.unextended, x[:, :-1], p[:, :-1]
    if x.isfinite().all():
        problem.dynamics.check(t, x, p, status == "converged")
    for function in problem.functions:
        if function.out:
            function.check_rows(t, x)
    # A path that has blown up lies where differences no longer mean anything.
    if status in ("diverged", "unreachable"):
        return
    if status != "converged":
        # Such a momentum may vanish just where the fault is.
        p = problem.space.random(*p.shape, seed=1)
    moves = x - problem.origin
    # Rough directions try every component. Smooth ones keep a field's stiff terms from dominating.
    directions = moves.abs().amax(0) * problem.space.random(*x.shape)
    directions[::2] = moves[::2]
    for function in problem.functions:
        if function.out:
            weights = p if len(function.out) == 1 else p[:, None] * p[..., None]
            function.check_graph(t, x, directions, weights)
        else:
            function.check_graph(0.0, x[[-1, -1]], directions[-2:], x.new_ones(2))
    if status != "converged":
        return
    if (share := unresolved_share(problem, t, x, p)) is not None:
        assert problem.space.grid is not None
        warnings.warn(
            f"The grid of {' × '.join(map(str, problem.space.grid.points))} points does not "
            f"resolve this path: about {100 * share:.3g}% of its spectrum is in the shortest "
            "waves. The error estimate covers time only. Solve again with more points, and "
            "compare the actions.",
            RuntimeWarning,
            stacklevel=4,
        )


def solve(
    model: Model,
    start: StartLike,
    end: End,
    *,
    duration: float | Literal["free"] = math.inf,
    end_time: float = 0.0,
    method: Method[Any] | None = None,
    guess: Instanton | TensorLike | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
    throw: bool = True,
) -> Instanton:
    """Finds the most likely path from `start` to the end condition.

    Args:
        model: The stochastic equation.
        start: The state at the beginning. For an infinite duration it is a stable fixed point;
            one that is rounded to a few digits is polished. The result has its device and dtype.
            It may also be a `Gaussian` or a `Cycle`.
        end: A `Momentum`, `Cost`, `Event` or `Point`.
        duration: The time the path takes, or "free" for the cheapest time from any start. An
            infinite one describes an event in the stationary state.
        end_time: When the path ends. It begins at `end_time − duration`.
        method: A `Collocation`, `Marching`, `ArclengthSweep` or `TimeSweep`. By default `solve`
            picks the solver, and may change it on the way.
        guess: An earlier `Instanton`, or path points `(nodes, *state_shape)`. The solve then stays
            with that path. Without one, it searches from several for the least action.
        tol: The relative tolerance of the action: 1e-6 by default, or 1e-4 if the model computes
            in float32. For the sweeps it stops the iteration, at the resolution asked for.
        max_iterations: The budget of iterations. Each method has its own default.
        max_seconds: The budget of time for iterating. By default there is none.
        progress: Whether to show a bar. By default one appears after a few seconds, on a terminal
            or in a notebook.
        throw: Whether a failure raises, rather than giving a result with `converged == False`.

    Raises:
        ConvergenceError: If the solve fails and `throw` is true.
        KeyboardInterrupt: On Ctrl-C, with the last iterate as its attribute `result`.
    """
    run = begin(
        model,
        start,
        end,
        duration=duration,
        end_time=end_time,
        method=method,
        guess=guess,
        tol=tol,
        max_iterations=max_iterations,
        max_seconds=max_seconds,
    )
    result = conclude(complete(run, progress), throw)
    if result.converged and run.search.doubtful:
        warnings.warn(
            "This is a local minimum, but another start came lower without converging. Try "
            "other routes with guess=, or list the minima with ti.instantons.",
            RuntimeWarning,
            stacklevel=2,
        )
    return result
