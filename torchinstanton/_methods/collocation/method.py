"""Error control: solve, adapt the mesh, and confirm the action on a mesh twice as fine."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._problem.problem import Problem
from ..base import Guess, Method, Progress, Record, Solution
from .adapt import interval_errors, refined, waiting
from .descent import Descent
from .first_path import first_path
from .path import Iteration, Path, Solver
from .relaxation import Relaxation

# States up to these sizes get their Jacobians as matrices: by choice, and if nothing else can.
_SMALL_STATE, _LARGEST_DENSE = 32, 128
_MOST_INTERVALS = 20_000
_ROUGH = 1e-3


@dataclass
class CollocationState(Record):
    """The solver on the current mesh, and what is known about the error.

    Attributes:
        accuracy: What the solver is asked for on this mesh.
        coarse_action: The action before the last bisection, while that is being confirmed.
        mistrust: The factor by which the local error estimates have proved too low.
    """

    solver: Solver
    nodes: int
    accuracy: float = _ROUGH
    action: float = 0.0
    error: float = math.inf
    coarse_action: float | None = None
    coarse_error: float = 0.0
    mistrust: float = 1.0
    stalls: int = 0


class Collocation(Method[CollocationState]):
    """The default method: high order, on the whole path at once.

    It picks its own mesh so that the action is within the tolerance, and has no settings.
    """

    default_iterations = 5000

    def __repr__(self) -> str:
        return "Collocation()"

    def memory(self, size: int) -> float:
        return Relaxation.memory(size)

    def init(self, problem: Problem, tol: float, guess: Guess | None) -> CollocationState:
        size = problem.space.size
        variances = problem.noise.variances(problem.start)
        invertible = not problem.noise.depends_on_state and bool(
            variances.min() > 1e-4 * variances.max()
        )
        pinned = problem.end.point is not None
        solver: Solver
        if size <= _SMALL_STATE or (pinned and not invertible and size <= _LARGEST_DENSE):
            path = first_path(problem, guess, Descent.points, 2.0)
            solver = Descent.begin(problem, path, dense=True, cold=guess is None)
        elif invertible and (pinned or problem.linear.condition < 30):
            path = first_path(problem, guess, Descent.points, 3.0)
            solver = Descent.begin(problem, path, dense=False, cold=guess is None)
        elif pinned:
            raise ValueError(
                f"A Point for a state of more than {_LARGEST_DENSE} components needs a constant "
                "covariance that forces every mode, within a factor of 1e4. Use an Event, or "
                "Cost(lambda x: weight * distance_to_the_point(x) ** 2), or fewer points."
            )
        else:
            path = first_path(problem, guess, Relaxation.points, 2.0)
            solver = Relaxation.begin(problem, path, cold=guess is None)
        return CollocationState(solver, _nodes(path), accuracy=max(_ROUGH, tol / 20))

    def step(self, problem: Problem, tol: float, state: CollocationState) -> Progress:
        confirming = state.coarse_action is not None
        iteration = state.solver.iterate(problem, state.accuracy, final=confirming)
        state.action, nodes = iteration.action, state.nodes
        status, detail = iteration.failure or "running", iteration.detail
        if iteration.settled:
            status, detail = _review(problem, tol, state, iteration)
        return Progress(iteration.action, iteration.residual, nodes, status, detail)

    def finish(self, problem: Problem, state: CollocationState) -> Solution:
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
            multiplier=None if problem.end.level is None else path.multiplier,
            error_estimate=state.error,
            edges=path.edges,
        )


def _nodes(path: Path) -> int:
    return path.mesh.weights.numel() + 2


def _review(
    problem: Problem, tol: float, state: CollocationState, iteration: Iteration
) -> tuple[str, str]:
    """Decides what follows once the solver has settled. Returns the status and its detail."""
    path, scale = state.solver.path(problem), iteration.scale
    errors = interval_errors(problem, path) / scale
    wait = waiting(problem, path, state.solver.speed_metric())
    local, cut_off = float(errors.sum()), wait.error / scale
    tight = tol / 20
    confirming, state.stalls = state.coarse_action is not None, state.stalls
    if state.coarse_action is not None:
        change = abs(iteration.action - state.coarse_action) / scale
        state.error = change + local + cut_off + iteration.error + 8 * problem.eps
        if state.error <= tol:
            return "converged", ""
        state.coarse_action = None
        state.stalls += 1
        if state.stalls > 12:
            status = "stalled" if iteration.error > tol / 2 else "unresolved"
            return status, f"The error is still about {state.error:.1e}."
        if change > tol / 4:
            state.mistrust = max(state.mistrust, 2 * change / max(state.coarse_error, 1e-300))
        if cut_off < tol / 4 and local * state.mistrust < tol / 2:
            # The fine mesh looks good enough, and now needs a confirmation of its own.
            confirming = False
    local *= state.mistrust
    if local > tol / 2 or cut_off > tol / 4 or confirming:
        # Refining far beyond the other errors would be wasted on a path that will still move.
        budget = max(tol / 5, cut_off / 100, local / 1e4)
        if local > 2 * budget:
            before = path
            path = refined(path, errors * state.mistrust, budget)
            if cut_off > tol / 4 and path is not before:
                wait = waiting(problem, path, state.solver.speed_metric())
        path = wait.apply(path, scale * tol / 4)
        state.accuracy = min(_ROUGH, max(tight, budget / 10))
    elif state.accuracy > tight:
        state.accuracy = tight
        if iteration.error > tight:
            return "running", ""
        return _review(problem, tol, state, iteration)
    else:
        state.coarse_action, state.coarse_error = iteration.action, local / state.mistrust
        path = path.bisected()
    if len(path.mesh) > _MOST_INTERVALS or not -path.edges[0] < 1e15 * path.mesh.widths.min():
        return "unresolved", (
            f"It would take {len(path.mesh)} intervals over a time of {-path.edges[0]:.1e}."
        )
    state.solver, state.nodes = state.solver.moved(problem, path), _nodes(path)
    return "running", ""
