"""Error control: solve, adapt the mesh, and confirm the action on a mesh twice as fine."""

import math
from dataclasses import dataclass

import torch

from ..._old.problem import Problem
from ..._problem.memory import free_memory
from ..base import Record
from .adapt import interval_errors, lost_oscillations, refined
from .path import ROUGH, Goal, Iteration, Path, Solver
from .waiting import waiting

_MOST_INTERVALS = 20_000
_MOST_CONFIRMATIONS = 12
_MOST_GROWTHS = 5


@dataclass
class CollocationState(Record):
    """The solver on the current mesh, and what is known about the error.

    Attributes:
        coarse_action, coarse_error: The action before the last bisection, while that is being
            confirmed, and the error that the local estimates gave it.
        mistrust: The factor by which the local estimates have proved too low.
        off_pace: Whether the last mesh was to cure an H that does not vanish.
        reach, growths: The distance of a free end, and on how many meshes in a row it has grown.
        warm_action: The largest action so far, if the solve began from a guess.
        rival: A converged solution that this one is an attempt to beat.
    """

    solver: Solver
    goal: Goal
    action: float = 0.0
    error: float = math.inf
    coarse_action: float | None = None
    coarse_error: float = 0.0
    confirmations: int = 0
    mistrust: float = 1.0
    off_pace: bool = False
    reach: float = math.inf
    growths: int = 0
    warm_action: float | None = None
    rival: "CollocationState | None" = None

    @property
    def nodes(self) -> int:
        return self.solver.mesh.node_count

    def merit(self, problem: Problem) -> float:
        """What is minimised: the action, and the cost of a free end."""
        if not problem.end.is_free:
            return self.action
        observed = problem.observe(self.solver.ends(problem)[1])[0]
        return self.action - problem.end.gain * float(observed)

    def become(self, other: "CollocationState") -> None:
        vars(self).update(vars(other))

    @classmethod
    def first(cls, solver: Solver, tol: float) -> "CollocationState":
        goal = Goal(max(ROUGH, tol / 20))
        return cls(solver, goal, mistrust=solver.calibration)


def review(
    problem: Problem, tol: float, state: CollocationState, iteration: Iteration
) -> tuple[str, str]:
    """Decides what follows once the solver has settled. Returns the status and its detail."""
    path, scale, metric = state.solver.path(problem), iteration.scale, state.solver.speed_metric()
    losses, cure = lost_oscillations(problem, path)
    errors = (interval_errors(problem, path, metric) + losses) / scale
    wait = waiting(problem, path, metric)
    local, pace = torch.stack([errors.sum(), wait.pace.sum() / scale]).tolist()
    cut_off = (wait.before + wait.after) / scale
    if not math.isfinite(local + pace + cut_off):
        return "diverged", "The drift is not finite near the current path."
    if _runs_off(problem, state, path):
        return (
            "diverged",
            f"Its end runs off as the mesh is refined, and is {state.reach:.1e} away.",
        )
    if verdict := _confirm(problem, tol, state, iteration, local + pace + cut_off):
        return verdict
    local, errors = local * state.mistrust, errors * state.mistrust
    off_pace = pace > max(tol / 4, 10 * cut_off, 3 * iteration.error, 3 * local)
    tight, new = tol / 20, path
    if local > tol / 2 or cut_off + pace > tol / 4:
        if state.off_pace and pace > max(tol / 8, cut_off):
            # Free durations have not helped, so the mesh is to blame.
            errors, local = errors + wait.pace / scale, local + pace
        # Refining far beyond the other errors would be wasted on a path that will still move.
        budget = max(tol / 3, (cut_off + pace) / 100, local / 1e4)
        if local > min(1.5 * budget, max(cut_off, pace)):
            new = refined(new, errors, budget, torch.where(losses > scale * budget / 10, cure, 1))
        if cut_off > tight:
            new = wait.extended(new, scale * min(tol / 4, 2 * cut_off))
        state.goal = Goal(max(tight, min(ROUGH, budget / 6)))
    elif not state.goal.counts and iteration.error > tight:
        state.goal = Goal(tight, counts=True)
        return "running", ""
    else:
        state.coarse_action, state.coarse_error = iteration.action, local / state.mistrust
        state.goal, new = Goal(tight, counts=True, final=True), path.bisected()
    if obstacle := _obstacle(problem, state.solver, new):
        return "unresolved", obstacle
    state.off_pace = off_pace or new is path
    state.solver = state.solver.moved(problem, new, off_pace)
    return "running", ""


def _runs_off(problem: Problem, state: CollocationState, path: Path) -> bool:
    """Whether a cost has no minimum, and only the mesh holds the path back."""
    if problem.end.is_free:
        reach = float((path.mesh.element.right @ path.x[-1] - problem.start).norm())
        state.growths = state.growths + 1 if reach > 1.05 * state.reach else 0
        state.reach = reach
    return state.growths > _MOST_GROWTHS


def _confirm(
    problem: Problem, tol: float, state: CollocationState, iteration: Iteration, estimated: float
) -> tuple[str, str] | None:
    """Compares the action with that on the coarse mesh, if there is one. None means: go on."""
    if state.coarse_action is None:
        return None
    change = abs(iteration.action - state.coarse_action) / iteration.scale
    state.error = change + estimated + iteration.error + 8 * problem.eps
    if state.error <= tol and not state.growths:
        return "converged", ""
    state.coarse_action = None
    state.confirmations += 1
    if state.confirmations > _MOST_CONFIRMATIONS:
        status = "stalled" if iteration.error > tol / 2 else "unresolved"
        return status, f"The error is still about {state.error:.1e}."
    if change > max(tol / 4, 4 * iteration.error):
        shortfall = 2 * change / max(state.coarse_error, 1e-300)
        state.mistrust = max(state.mistrust, min(shortfall, 30 * state.mistrust))
    return None


def _obstacle(problem: Problem, solver: Solver, path: Path) -> str:
    """Why this mesh is out of reach, if it is."""
    count, span = len(path.mesh), -float(path.edges[0])
    if count > _MOST_INTERVALS or not span < 1e15 * path.mesh.widths.min():
        return f"It would take {count} intervals over a time of {span:.1e}."
    need = solver.memory(problem.space.size, count)
    if need > 2**30 and need > free_memory(problem.space.device):
        return f"It would take {count} intervals and {need / 1e9:.1f} GB, more than is free."
    return ""
