"""The measurements. Each runs in a process of its own, which imports only what it times."""

import math
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

from .baseline import BurgersSweeps
from .cases import ACCURACY, Case

T = TypeVar("T")
_MOST_CALLS, _ENOUGH_SECONDS, _MOST_STEPS = 20, 3.0, 2**15


class Outcome(NamedTuple):
    """What one call found. The error is the solver's own estimate, if it has one."""

    value: float
    iterations: int
    nodes: int
    error: float = math.nan


@dataclass(frozen=True)
class Timing:
    """A measured call.

    Attributes:
        error: Relative to the case's reference, or else as estimated.
        seconds: The fastest call.
        first: What the first call took on top of that, if there were several.
        peak: The most bytes that the process held, or its tensors on a GPU.
        idle: The same before the first call.
    """

    outcome: Outcome
    error: float
    seconds: float
    first: float | None
    peak: int
    idle: int


def isolated(function: Callable[..., T], *arguments: Any) -> T:
    """Calls `function` in a new process, so that no memory or cache is inherited."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def time_library(case: Case, device: str, tols: tuple[float | None, ...]) -> list[Timing]:
    """One timing for each of `tols`. A call includes building the model and checking the input."""
    import torch

    import torchinstanton as ti

    from . import problems

    arguments = dict(case.arguments)
    is_tail = arguments.pop("tail", False)
    is_rate = arguments.pop("rate", False)

    def call(tol: float | None) -> Outcome:
        with torch.device(device):
            posed = getattr(problems, case.problem)(**arguments) | {"tol": tol}
        if is_tail:
            tail = ti.tail(event=posed.pop("end"), **posed)
            path, value, error = tail.instanton, tail.prefactor, tail.error_estimate
        elif is_rate:
            rate = ti.transition_rate(**posed | {"end": -posed["start"]})
            path, value, error = rate.instanton, rate.prefactor, rate.error_estimate
        else:
            path = ti.solve(**posed)
            value, error = path.action.item(), path.error_estimate
        return Outcome(value, path.iterations, len(path.x), error)

    peak = _host_peak
    if torch.device(device).type == "cuda":
        peak = partial(torch.cuda.max_memory_allocated, device)
    return [_time(case, partial(call, tol), peak) for tol in tols]


def time_baseline(
    case: Case, device: str, backend: str, order: int, steps: tuple[int, ...]
) -> list[Timing]:
    """One timing for each number of `steps`. All but the last are left out if they are too few."""
    solve, timings = _baseline(case, device, backend, order), []
    for count in steps[:-1]:
        with suppress(ArithmeticError):
            timings.append(_time(case, partial(solve, count), _host_peak))
    return [*timings, _time(case, partial(solve, steps[-1]), _host_peak)]


def fewest_steps(case: Case, device: str, backend: str, order: int) -> int:
    """The steps with which a baseline reaches the accuracy, and keeps it with 1.4 times as many.

    The search is free of charge: the library has to find its mesh while the clock runs.
    """
    solve = _baseline(case, device, backend, order)
    count, reached = {2: 768, 4: 64}[order], list[int]()
    while count <= _MOST_STEPS:
        try:
            excess = _error(case, solve(count)) / ACCURACY
        except ArithmeticError:
            excess = 2
        reached = [*reached, count] if excess <= 1 else []
        # An error that changes sign is small by chance, so one success proves nothing.
        if len(reached) == 3:
            return reached[0]
        count = round(count * max(1.19 if reached else 1.1, 0.8 * excess ** (1 / order)))
    raise ArithmeticError(f"The baseline of order {order} does not reach {ACCURACY:g}.")


def _baseline(case: Case, device: str, backend: str, order: int) -> Callable[[int], Outcome]:
    os.environ["JAX_PLATFORMS"] = device.partition(":")[0]
    sweeps = BurgersSweeps(backend, order, case.arguments["points"])
    return lambda steps: Outcome(*sweeps.solve(case.arguments["value"], steps), steps + 1)


def _error(case: Case, outcome: Outcome) -> float:
    return outcome.error if case.reference is None else abs(outcome.value / case.reference - 1)


def _time(case: Case, call: Callable[[], Outcome], peak: Callable[[], int]) -> Timing:
    idle, seconds = peak(), list[float]()
    # Compiling takes seconds at most, so only a long call may go without a second one.
    while len(seconds) < _MOST_CALLS and sum(seconds[1:]) < _ENOUGH_SECONDS:
        began = time.perf_counter()
        outcome = call()
        seconds.append(time.perf_counter() - began)
        if len(seconds) == 1:
            most = peak()
        if seconds[0] > 15 and "jax" not in sys.modules:
            break
    first = seconds[0] - min(seconds) if len(seconds) > 1 else None
    return Timing(outcome, _error(case, outcome), min(seconds), first, most, idle)


def _host_peak() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
