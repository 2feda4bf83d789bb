"""The default method, and the choice between its two solvers."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._old.build import old
from ..._old.problem import Problem
from ..base import Guess, Method, Progress, Solution
from .control import CollocationState, review
from .descent import Descent
from .first_path import first_path
from .hilltop import detour
from .path import Iteration, Path
from .relaxation import Relaxation, relaxation_memory

# States up to this size get their Jacobians as matrices.
_SMALL_STATE = 32
# What the simplest fields end up with.
_FEWEST_INTERVALS = 12


class OldRelaxation(Method[CollocationState]):
    """The default method: high order, on the whole path at once.

    It picks its own mesh so that the action is within the tolerance, and has no settings.
    """

    default_iterations = 5000
    state_version = 2

    def __repr__(self) -> str:
        return "Collocation()"

    def memory(self, size: int) -> float:
        return relaxation_memory(size, _FEWEST_INTERVALS)

    def init(self, problem: Problem, tol: float, guess: Guess | None) -> CollocationState:
        problem = problem if isinstance(problem, Problem) else old(problem)
        if False:
            state = _descent(problem, tol, guess, None)
        else:
            path = first_path(problem, guess, Relaxation.points, 3.0)
            solver = Relaxation.begin(problem, path, cold=guess is None or guess.p is None)
            state = CollocationState.first(solver, tol)
        return replace(state, warm_action=None if guess is None else 0.0)

    def step(self, problem: Problem, tol: float, state: CollocationState) -> Progress:
        problem = problem if isinstance(problem, Problem) else old(problem)
        nodes = state.nodes
        iteration = state.solver.iterate(problem, state.goal)
        state.action = iteration.action
        status, detail = iteration.failure or "running", iteration.detail
        if state.warm_action is not None:
            state.warm_action = max(state.warm_action, abs(iteration.action))
        if abs(iteration.action) < 1e-12 * (state.warm_action or 0.0):
            # What is left of the guess is rounding noise, which no relative tolerance can judge.
            state.become(self.init(problem, tol, None))
            status, detail = "running", ""
        elif iteration.gave_up:
            status = "stalled"
        elif iteration.settled:
            status, detail = review(problem, tol, state, iteration)
        if status != "running":
            return _conclude(problem, tol, state, iteration, status, detail)
        return Progress(iteration.action, iteration.residual, nodes)

    def finish(self, problem: Problem, state: CollocationState) -> Solution:
        problem = problem if isinstance(problem, Problem) else old(problem)
        path = state.solver.path(problem)
        first_p, last_x, last_p = state.solver.ends(problem)
        zero = path.edges.new_zeros(1)

        def between(first: Tensor, inner: Tensor, last: Tensor) -> Tensor:
            return torch.cat([first, inner.flatten(0, 1), last])

        return Solution(
            x=between(problem.start[None], path.x, last_x[None]),
            p=between(first_p[None], path.p, last_p[None]),
            t=between(path.edges[:1], path.mesh.times, zero),
            weights=between(zero, path.mesh.weights, zero),
            action=state.action,
            multiplier=path.multiplier,
            error_estimate=state.error,
            edges=path.edges,
        )


def _conclude(
    problem: Problem,
    tol: float,
    state: CollocationState,
    iteration: Iteration,
    status: str,
    detail: str,
) -> Progress:
    """Ends the solve, unless there is a hilltop on the path to go around."""
    rival, metric, nodes = state.rival, state.solver.speed_metric(), state.nodes
    if rival and not (status == "converged" and state.merit(problem) < rival.merit(problem)):
        state.become(rival)
        return Progress(state.action, iteration.residual, state.nodes, "converged")
    gained = not rival or abs(state.action - rival.action) > 2 * tol * rival.action
    if status == "converged" and metric is not None and gained:
        points = detour(problem, state.solver.path(problem), metric)
        if points is not None:
            best = replace(state, rival=None)
            state.become(replace(_descent(problem, tol, Guess(points), None), rival=best))
            status = "running"
    return Progress(iteration.action, iteration.residual, nodes, status, detail)


def _suits_descent(problem: Problem) -> bool:
    """Descent can do every problem, but is slow on large states unless most modes are forced."""
    if problem.space.size <= _SMALL_STATE or problem.end.point is not None:
        return True
    if problem.noise.depends_on_state or problem.linear.condition > 3:
        return False
    variances = problem.noise.variances(problem.start)
    return bool((variances > 1e-2 * variances.max()).double().mean() > 0.9)


def _descent(
    problem: Problem, tol: float, guess: Guess | None, lead: Path | None
) -> CollocationState:
    dense = problem.space.size <= _SMALL_STATE
    if lead is None:
        path = first_path(problem, guess, Descent.points, 2.0 if dense else 3.0)
    else:
        path = lead.with_points(Descent.points)
    solver = Descent.begin(problem, path, dense, cold=guess is None and lead is None)
    return CollocationState.first(solver, tol)
