"""One solve in progress. `solve` and the Lightning module both drive this."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ._errors import ConvergenceError, failure_message
from ._inputs import TensorLike, state_tensor
from ._problem.build import CheckedProblem
from ._problem.space import Space
from ._record import pack, unpack
from ._result import Instanton
from ._solvers.method import Guess, Method, Progress, Solution


@contextmanager
def solver_mode() -> Iterator[None]:
    """Gradients off, but able to be switched on, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.no_grad():
        yield


class Run:
    """A method iterating on a checked problem."""

    def __init__(
        self,
        problem: CheckedProblem,
        method: Method[Any],
        guess: Guess | None,
        tol: float,
        max_iterations: int,
    ) -> None:
        self.problem = problem
        self.method = method
        self.tol = tol
        self.max_iterations = max_iterations
        self.status = "running"
        self.detail = ""
        self.history: dict[str, list[float]] = {
            name: [] for name in ("action", "residual", "nodes", "seconds")
        }
        self.phases: list[str] = []
        if refusal := method.refusal(problem):
            raise ValueError(refusal)
        began = time.perf_counter()
        with solver_mode():
            self.state = method.init(problem, tol, guess)
        self.seconds = time.perf_counter() - began

    @property
    def iterations(self) -> int:
        return len(self.history["action"])

    @property
    def done(self) -> bool:
        return self.status != "running"

    def step(self) -> Progress:
        """One iteration."""
        began = time.perf_counter()
        with solver_mode():
            progress = self.method.step(self.problem, self.tol, self.state)
        self.seconds += time.perf_counter() - began
        values = (progress.action, progress.residual, progress.nodes, self.seconds)
        for series, value in zip(self.history.values(), values, strict=True):
            series.append(value)
        self.phases.append(progress.phase)
        self.status, self.detail = progress.status, progress.detail
        if not self.done and self.iterations >= self.max_iterations:
            self.status = "max_iterations"
            self.detail = (
                f"After max_iterations={self.iterations} the residual is {progress.residual:.1e}."
            )
        return progress

    def solution(self) -> Solution:
        """The current iterate in flat coordinates."""
        with solver_mode():
            return self.method.finish(self.problem, self.state)

    def snapshot(self) -> Instanton:
        """The current iterate as users see it, with no graph."""
        with solver_mode():
            return self.describe(self.solution())

    def raise_if_failed(self, result: Instanton) -> None:
        if self.done and not result.converged:
            raise ConvergenceError(failure_message(self.status, self.detail), result)

    def state_dict(self) -> dict[str, Any]:
        """All that is needed to go on, in types that `weights_only=True` loads."""
        resumable = self.status == "max_iterations"
        return {
            "state": pack(self.state),
            "state_version": self.method.state_version,
            "history": self.history,
            "phases": self.phases,
            "status": "running" if resumable else self.status,
            "detail": "" if resumable else self.detail,
        }

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        """Continues from `state_dict`, whose state version must be the method's."""
        with solver_mode():
            self.state = unpack(stored["state"], self.problem.space.device)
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
            velocity = dynamics.drift(t, x) + dynamics.forcing(t, x, p)
            density = dynamics.action_density(t, x, p)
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
    return Guess(
        space.flatten(x).clone(),
        space.flatten(guess.p) * space.cell_volume,
        (guess.t - guess.t[-1]).to(space.device, torch.float64),
        guess.multiplier,
        None if guess._edges is None else guess._edges.to(space.device, copy=True),
    )
