"""The measurements. Each solver has a process of its own, which imports only what it times.

The solvers of a case take turns, so that a change in the machine's speed affects them alike.
"""

import math
import multiprocessing
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

from .cases import CASES, LIBRARY, Case, Solver

_MOST_ROUNDS, _ENOUGH_SECONDS, _MOST_STEPS = 20, 1.5, 2**15
# A call that takes longer is made once, unless it includes compilation.
_LONG_CALL = 4.0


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
    """

    outcome: Outcome
    error: float
    seconds: float
    first: float | None
    peak: int


def process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def time_in_turns(case: Case, solvers: list[Solver], device: str) -> list[Timing | str]:
    """Returns each solver's timing, or the reason that it has none."""
    calls: dict[Solver, list[Timing]] = {solver: [] for solver in solvers}
    failures: dict[Solver, str] = {}
    with ExitStack() as stack:
        pools = {solver: stack.enter_context(process()) for solver in solvers}
        for _ in range(_MOST_ROUNDS):
            waiting = [s for s in solvers if s not in failures and _wants_more(s, calls[s])]
            for solver in waiting:
                try:
                    with _busy_core(solver.busy):
                        call = pools[solver].submit(_time, case.name, solver, device)
                        calls[solver].append(call.result())
                # Whatever goes wrong in one solver must not cost the measurements of the others.
                except Exception as error:
                    failures[solver] = f"{type(error).__name__}: {error}".splitlines()[0]
    return [failures.get(solver) or _fastest(calls[solver]) for solver in solvers]


def _wants_more(solver: Solver, calls: list[Timing]) -> bool:
    if len(calls) == 1:
        return solver.backend == "JAX" or calls[0].seconds < _LONG_CALL
    return sum(call.seconds for call in calls[1:]) < _ENOUGH_SECONDS


def _fastest(calls: list[Timing]) -> Timing:
    seconds = min(call.seconds for call in calls)
    return replace(
        calls[0], seconds=seconds, first=calls[0].seconds - seconds if calls[1:] else None
    )


@contextmanager
def _busy_core(busy: bool) -> Iterator[None]:
    if not busy:
        yield
        return
    code = "print(flush=True)\nwhile True: pass"
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as other:
        try:
            assert other.stdout is not None
            other.stdout.readline()
            yield
        finally:
            other.kill()


def _time(name: str, solver: Solver, device: str) -> Timing:
    case = _case(name)
    call = (
        _library(case, solver, device)
        if solver.backend == LIBRARY
        else _baseline(name, solver.backend, solver.order, device)
    )
    began = time.perf_counter()
    outcome = call(solver.steps)
    seconds = time.perf_counter() - began
    return Timing(outcome, _error(case, outcome), seconds, None, _peak(device))


def _library(case: Case, solver: Solver, device: str) -> Callable[[int], Outcome]:
    """A call includes building the model and checking the input."""
    import torch

    from torchinstanton import solve, tail, transition_rate

    from . import problems

    if solver.threads:
        torch.set_num_threads(solver.threads)
    # The references belong to the grids that are given, whether or not those resolve the path.
    warnings.filterwarnings("ignore", "The grid of")
    arguments = dict(case.arguments)
    is_tail, is_rate = arguments.pop("tail", False), arguments.pop("rate", False)

    def call(_: int) -> Outcome:
        with torch.device(device):
            posed: dict[str, Any] = getattr(problems, case.problem)(**arguments)
        if is_tail:
            result = tail(event=posed.pop("end"), **posed, tol=solver.tol)
            path, value, error = result.instanton, result.prefactor, result.error_estimate
        elif is_rate:
            rate = transition_rate(**posed | {"end": -posed["start"]}, tol=solver.tol)
            path, value, error = rate.instanton, rate.prefactor, rate.error_estimate
        else:
            path = solve(**posed, tol=solver.tol)
            value, error = path.action.item(), path.error_estimate
        return Outcome(value, path.iterations, len(path.x), error)

    return call


@cache
def _baseline(name: str, backend: str, order: int, device: str) -> Callable[[int], Outcome]:
    given = _case(name).arguments
    if backend == "PyTorch":
        from .baseline_3d import NavierStokesMarch

        solve = NavierStokesMarch(given["points"], given["observable"], device).solve
    else:
        from .baseline import BurgersSweeps

        os.environ["JAX_PLATFORMS"] = device.partition(":")[0]
        viscosity = given.get("viscosity", 0.5)
        solve = BurgersSweeps(backend.lower(), order, given["points"], viscosity).solve
    return lambda steps: Outcome(*solve(given["value"], steps), steps + 1)


def fewest_steps(name: str, solver: Solver, device: str) -> int:
    """Returns the steps with which a baseline reaches the accuracy, and keeps it with more.

    The search is free of charge: the library has to find its mesh while the clock runs.
    """
    case, solve = _case(name), _baseline(name, solver.backend, solver.order, device)
    count, reached = solver.steps // 2, list[int]()
    while count <= _MOST_STEPS:
        try:
            excess = _error(case, solve(count)) / case.accuracy
        except ArithmeticError:
            excess = 2
        reached = [*reached, count] if excess <= 1 else []
        # An error that changes sign is small by chance, so one success proves nothing.
        if len(reached) == 3:
            return reached[0]
        count = round(count * max(1.19 if reached else 1.1, 0.8 * excess ** (1 / solver.order)))
    raise ArithmeticError(f"{solver.name} does not reach {case.accuracy:g} on {name}.")


def _case(name: str) -> Case:
    return next(case for case in CASES if case.name == name)


def _error(case: Case, outcome: Outcome) -> float:
    return outcome.error if case.reference is None else abs(outcome.value / case.reference - 1)


def _peak(device: str) -> int:
    if device.startswith("cuda") and "torch" in sys.modules:
        return int(sys.modules["torch"].cuda.max_memory_allocated(device))
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def time_curve(name: str, variants: list[Solver], device: str) -> list[Timing]:
    """Times several settings of one solver in this process, without those of too few steps."""
    timings = []
    for variant in variants:
        try:
            timings.append(_fastest([_time(name, variant, device) for _ in range(3)]))
        except ArithmeticError:
            continue
    return timings
