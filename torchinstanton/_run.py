"""One solve in progress. `solve` and the Lightning module both drive this.

The caller repeats `Run.step` until `Run.done`. In a step, the search (`multistart`) picks the
candidates that are due, and has the solver do one iteration on each. The run keeps the history and
the budgets. It is done when a budget is spent, or when no candidate is due any more. In that case
its status is the one that the solver gave to the lowest candidate.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from typing import Any

import torch
from torch import Tensor

from ._deadline import OutOfTime, time_limit
from ._errors import ConvergenceError, failure_message
from ._inputs import TensorLike, state_tensor
from ._problem.build import CheckedProblem
from ._problem.integral import SpaceWithIntegral
from ._problem.space import Space
from ._record import pack, unpack
from ._result import Instanton
from ._search import multistart
from ._search.multistart import Search
from ._solvers.method import Guess, Method, Progress, Solution
from ._threads import threads, work_of

# An iteration may overrun the time limit by this share of it before it is cut short. The solver's
# state can be resumed only between iterations.
_OVERRUN = 0.05


@contextmanager
def solver_mode(work: int = 0) -> Iterator[None]:
    """Switches gradients off but lets them be switched on, and sets the `threads` for this work."""
    with torch.inference_mode(False), torch.no_grad(), threads(work):
        yield


class Run:
    """A method iterating on a checked problem.

    Args:
        cold: Whether to search from starts of its own, beside any guess.

    Attributes:
        family: The problem, whose end may be a family of conditions such as many levels.
        problem: The member of that family which this run solves.
        method, solver: What the user has asked for, and what that has chosen for this problem.
        seconds: The time in the history. It includes that of earlier runs which this one continues,
            while `max_seconds` limits only the run's own.
        whole: Whether the last iteration ran to its end, so that the solver's state can be resumed.
    """

    def __init__(
        self,
        family: CheckedProblem,
        method: Method[Any],
        guess: Guess | None,
        tol: float,
        max_iterations: int,
        max_seconds: float = math.inf,
        cold: bool = False,
    ) -> None:
        began = time.perf_counter()
        if family.special and not method.general:
            raise ValueError(f"{method!r} cannot take {family.special}. Leave method=None.")
        if refusal := method.refusal(family):
            raise ValueError(refusal)
        self.family, self.method, self.solver = family, method, method.solver_for(family)
        self.tol, self.max_iterations, self.max_seconds = tol, max_iterations, max_seconds
        self.work = work_of(family)
        self._begin(0, guess, cold)
        with solver_mode(self.work):
            multistart.prepare(self.solver, family, tol, [self.search])
        self.seconds = self._spent = time.perf_counter() - began

    def sibling(self, member: int, guess: Guess | None, cold: bool) -> "Run":
        """Returns a new run with the same settings, for one member of the family."""
        other = copy(self)
        other._begin(member, guess, cold)
        return other

    def _begin(self, member: int, guess: Guess | None, cold: bool) -> None:
        self.problem = self.family.member(member)
        self.status, self.detail, self.whole = "running", "", True
        self.history: dict[str, list[float]] = {
            name: [] for name in ("action", "residual", "nodes", "seconds")
        }
        self.phases: list[str] = []
        self.seconds = self._spent = 0.0
        with solver_mode(self.work):
            self.search: Search = Search.begin(self.solver, self.family, member, guess, cold)

    @property
    def state(self) -> Any:
        """The solver's state for the lowest path so far."""
        return self.search.leader.state

    @property
    def iterations(self) -> int:
        return len(self.history["action"])

    @property
    def done(self) -> bool:
        return self.status != "running"

    def step(self) -> None:
        """Does one iteration."""
        step_together([self])

    def solution(self) -> Solution:
        """Returns the current iterate in flat coordinates."""
        with solver_mode(self.work):
            return self.solver.finish(self.search.problem(self.family), self.state)

    def _record(self, progress: Progress | None, seconds: float) -> None:
        """Notes an iteration, or None for one that the time limit has cut short."""
        self.seconds, self._spent = self.seconds + seconds, self._spent + seconds
        if progress is not None:
            values = (progress.action, progress.residual, progress.nodes, self.seconds)
            for series, value in zip(self.history.values(), values, strict=True):
                series.append(value)
            self.phases.append(progress.phase)
            self.status, self.detail, self.whole = progress.status, progress.detail, True
        if self.done:
            return
        residual = f"the residual is {progress.residual:.1e}" if progress else "one is under way"
        if self.iterations >= self.max_iterations:
            self.status = "max_iterations"
            self.detail = f"After max_iterations={self.iterations} {residual}."
        elif self._spent >= self.max_seconds or progress is None:
            self.status = "max_seconds"
            self.detail = f"After {self._spent:.3g} s and {self.iterations} iterations {residual}."

    def snapshot(self) -> Instanton:
        """The current iterate as users see it, with no graph."""
        with solver_mode(self.work):
            return self.describe(self.solution())

    def raise_if_failed(self, result: Instanton) -> None:
        if self.done and not result.converged:
            raise ConvergenceError(failure_message(self.status, self.detail), result)

    def state_dict(self) -> dict[str, Any]:
        """All that is needed to go on, in types that `weights_only=True` loads."""
        resumable = self.status in ("max_iterations", "max_seconds")
        return {
            "state": pack(self.search),
            "state_version": self.method.state_version if self.whole else None,
            "history": self.history,
            "phases": self.phases,
            "status": "running" if resumable else self.status,
            "detail": "" if resumable else self.detail,
        }

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        """Continues from `state_dict`, whose state version must be the method's."""
        with solver_mode(self.work):
            search = unpack(stored["state"], self.problem.space.device)
        if not isinstance(search, Search):
            raise TypeError("The stored state is not that of a search.")
        self.search = search
        self.history = {name: list(series) for name, series in stored["history"].items()}
        self.phases = list(stored["phases"])
        self.status, self.detail = stored["status"], stored["detail"]
        self.seconds = max(self.history["seconds"], default=self.seconds)

    def inherit_history(self, earlier: Instanton) -> None:
        """Goes on with the history of a result whose solve this run continues."""
        self.history = {name: earlier.history[name].tolist() for name in self.history}
        self.phases = ["unrecorded"] * self.iterations
        if earlier.phases:
            self.phases = [earlier.phases[index] for index in earlier.history["phase"].tolist()]
        self.seconds += max(self.history["seconds"], default=0.0)

    def describe(self, solution: Solution) -> Instanton:
        """Returns a solution of this run's problem in the user's coordinates."""
        problem, dynamics, space = self.problem, self.problem.dynamics, self.problem.space

        def measure(t: Tensor, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            velocity, density = dynamics.motion(t, x, p)
            speed = (velocity * dynamics.covariance(t, x.nan_to_num()).solve(velocity)).sum(-1)
            return density, (p * velocity).sum(-1) - density, speed.clamp(min=0).sqrt()

        density, hamiltonian, speed = space.chunked(measure, solution.t, solution.x, solution.p)
        phases = tuple(dict.fromkeys(self.phases))
        history = {
            name: torch.tensor(series, dtype=torch.float64, device="cpu")
            for name, series in self.history.items()
        }
        indices = [phases.index(phase) for phase in self.phases]
        history["phase"] = torch.tensor(indices, dtype=torch.int64, device="cpu")
        arclength = solution.arclength
        if arclength is None:
            pieces = speed * solution.weights
            arclength = pieces.cumsum(0) - pieces / 2
        length = float(arclength[-1])
        uniform = torch.linspace(0, 1, len(arclength), device=space.device)
        return Instanton(
            x=space.unflatten(solution.x),
            p=space.unflatten(solution.p / space.cell_volume),
            t=(solution.t + problem.end_time).to(space.dtype),
            s=(arclength / length if 0 < length < math.inf else uniform).to(space.dtype),
            action=density.new_tensor(solution.action).to(space.dtype),
            action_density=density.to(space.dtype),
            hamiltonian=hamiltonian.to(space.dtype),
            length=length,
            multiplier=solution.multiplier if problem.end.constrained else None,
            error_estimate=max(solution.error_estimate, torch.finfo(space.dtype).eps),
            converged=self.status == "converged",
            status=self.status,
            iterations=self.iterations,
            history=history,
            phases=phases,
            _weights=solution.weights,
            _edges=solution.edges,
            _lengths=space.grid.length if space.grid else (),
            _stationary=problem.duration.stationary,
        )


def step_together(runs: list[Run]) -> None:
    """Does one iteration of several runs that differ only in their member and their guess."""
    first, began = runs[0], time.perf_counter()
    left = max(run.max_seconds * (1 + _OVERRUN) - run._spent for run in runs)
    reports: list[Progress | None] = [None] * len(runs)
    for run in runs:
        run.whole = False
    # Each run is charged an equal share of the time, so together they have that many times as long.
    with suppress(OutOfTime), solver_mode(first.work), time_limit(left * len(runs)):
        searches = [run.search for run in runs]
        reports[:] = multistart.step(first.solver, first.family, first.tol, searches)
    seconds = (time.perf_counter() - began) / len(runs)
    for run, progress in zip(runs, reports, strict=True):
        run._record(progress, seconds)


def flat_guess(guess: Instanton | TensorLike, space: Space) -> Guess:
    """The user's guess, checked and in flat coordinates."""
    points = guess.x if isinstance(guess, Instanton) else guess
    x = state_tensor(points, "The guess").detach()
    fits = tuple(x.shape[1:]) == space.shape or (math.prod(space.shape) == 1 and x.ndim == 1)
    if x.ndim == 0 or len(x) < 2 or not fits:
        raise ValueError(
            f"The guess has shape {tuple(x.shape)}, but it must hold two or more states of shape "
            f"{space.shape}, with the nodes along the first axis."
        )
    if not isinstance(guess, Instanton):
        return Guess(space.flatten(x, "The guess").clone())
    flat = Guess(
        space.flatten(x).clone(),
        space.flatten(guess.p) * space.cell_volume,
        (guess.t - guess.t[-1]).to(space.device, torch.float64),
        guess.multiplier,
        None if guess._edges is None else guess._edges.to(space.device, copy=True),
    )
    if isinstance(space, SpaceWithIntegral):
        space.complete(flat)
    return flat
