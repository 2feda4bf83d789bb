"""The state of a solve by `Marching`, and what each of its phases does after a march."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from ..._discretisation.mesh import Mesh
from ..._linalg.lbfgs import InverseHessian
from ..._problem.memory import require_memory
from ..._problem.problem import Problem
from ..._record import Record
from . import adaptivity
from .descent import Descent, Iterate, Watch
from .grids import Grids
from .march import KEPT_BYTES
from .runge_kutta import RungeKutta
from .saddle import unstable_direction
from .steps import POINTS

APPROACH, COARSE = "approach", "coarse mesh"
TEST, REFINEMENT = "test for a minimum", "refinement"

# The coarse phase allows this error of the steps, and stops at this residual. Both leave the
# Hessian right to about a percent, and the former keeps the iteration from exploiting the errors.
_COARSE_ERROR, _COARSE_RESIDUAL = 3e-3, 3e-3
# The approach ends at this residual, and allows so many times that error.
_NEAR, _FAR = 3e-2, 3
# The local errors are measured again once the unknown has moved by this share. In the refinement
# they correct the action, so they must be more recent, and wait for a step that is this short.
_COARSE_REVIEW, _FINE_REVIEW, _SETTLING = 0.25, 2e-3, 1e-2
# The shares of the tolerance for the mesh and for the iteration.
_FOR_MESH, _FOR_ITERATION = 0.8, 0.2
# An event's level may be missed by so many tolerances, in terms of the action that this is worth.
_MISS = 10
# The push off a saddle, as a share of the unknown.
_PUSH = 0.2
# A step up to this share of the unknown is taken on a new mesh without a test.
_SAFE_STEP = 0.02
# A coarse grid is left at once if this error would take so many times its points on each axis.
_GRID_ERROR, _FINER = 1e-2, 1.5
# A larger residual shows a coarser grid to be misleading, and phase 1 begins again.
_MISLEADING = 0.1
# A solve fails after so many iterations without progress, at so many steps, or once its horizon is
# so many powers of ten longer than its last interval.
_PATIENCE, _MOST_STEPS, _MOST_DECADES = 80, 2**14, 15
# The peak of memory in states: so many for each node of the result, and so many for all else.
_STATES_PER_NODE, _OTHER_STATES = 7, 90


@dataclass
class MarchingState(Record):
    """The state of a solve.

    Attributes:
        level, iterate_level: How often the grid is halved, now and for the accepted iterate.
        review: The errors of this mesh on this grid, if they have been measured.
        travelled: The relative change of the unknown since then. Infinity asks for a new review.
        jump: The relative change that the last move to another mesh or grid is expected to bring.
        saddle: The action plus the cost at the last saddle that was left.
        tested: The level of the last test for a minimum.
    """

    edges: Tensor
    counts: list[int]
    level: int
    descent: Descent
    iterate_level: int
    phase: str = APPROACH
    review: adaptivity.Review | None = None
    travelled: float = math.inf
    jump: float = math.inf
    saddle: float = math.inf
    tested: int = 0
    grids: Grids | None = field(default=None, init=False)


def peak_bytes(size: int, nodes: int) -> float:
    """Returns the memory for states of `size` numbers. Small states keep their whole march."""
    return 8.0 * size * (_STATES_PER_NODE * nodes + _OTHER_STATES) + min(2 * KEPT_BYTES, 8e4 * size)


def corrected_action(state: MarchingState, iterate: Iterate) -> float:
    return iterate.action + (state.review.correction if state.review else 0.0)


def relative_error(problem: Problem, state: MarchingState, iterate: Iterate) -> float:
    """Returns the relative error of the action. It is unknown on a coarse grid or a new mesh."""
    if state.review is None or state.level or state.iterate_level:
        return math.inf
    return state.review.error + _unconverged(problem, state.descent, iterate)


def _distance(descent: Descent, iterate: Iterate) -> float:
    """Returns the relative length of the step to the solution, as far as it is known."""
    return descent.step.distance / iterate.norm if descent.step and iterate.norm else 0.0


def _unconverged(problem: Problem, descent: Descent, iterate: Iterate) -> float:
    """Returns the relative error of the action that the iteration has left."""
    distance = max(iterate.residual, _distance(descent, iterate))
    # To first order these are residual·distance and 2·distance. The pairs may not know the softest
    # directions yet, which the factors allow for.
    return 5 * iterate.residual * distance if problem.end.constrained else 4 * distance


def iterate_once(state: MarchingState, grids: Grids, equations: RungeKutta, tol: float) -> str:
    """Marches once, adapts the mesh or the grid if need be, and returns the status."""
    descent, old = state.descent, state.descent.iterate
    # Measuring the local errors takes each step again in halves, so it is done only when it is due.
    stride = descent.step.length / old.norm if descent.step and old and old.norm else state.jump
    estimate = state.travelled + stride > _COARSE_REVIEW
    if state.phase == REFINEMENT:
        estimate = state.travelled + stride > _FINE_REVIEW and (
            stride < _SETTLING or not (old and old.norm)
        )
    trial, translate = descent.trial, None
    if state.phase == APPROACH and old and (shifts := grids.translations(state.level)):
        translate = partial(shifts.best, old.multiplier)
    outcome = descent.advance(equations, equations.evaluate(trial, None, estimate, translate))
    failure = outcome if outcome in ("unreachable", "diverged") else descent.failure(_PATIENCE)
    if failure and state.level:
        _refine_grid(state, equations, grids, state.level - 1)
        return "running"
    if failure or outcome == "rejected":
        return failure or "running"
    if outcome == "blown up":
        state.travelled = math.inf
        # The forcing has been cut back once. If that was not enough, the steps are too long.
        if descent.step is not None and (descent.rejections % 2 or not (old and old.norm)):
            return "running"
        if state.iterate_level != state.level and old is not None:
            # This forcing was sound on the coarser grid, so only the steps are at fault.
            descent.trial = trial
        mesh = adaptivity.stabilised(equations.steps, equations.unstable)
        # If no mesh is fine enough to stop the blow-up, it is that of the equation itself.
        return _remesh(state, equations, *mesh).replace("unresolved", "diverged")
    iterate = descent.iterate
    assert iterate is not None
    state.iterate_level, state.travelled = state.level, state.travelled + stride
    if estimate:
        response = 1.0 if equations.problem.end.constrained else descent.response(equations)
        state.review, state.travelled = adaptivity.review(equations, iterate, response), 0.0
        if state.level and grids.needed(state.level, iterate, _GRID_ERROR) > _FINER:
            _refine_grid(state, equations, grids, state.level - 1)
            return "running"
    if state.phase == REFINEMENT:
        return _refine(state, grids, equations, iterate, tol)
    return _coarse(state, equations, iterate, estimate)


def _coarse(state: MarchingState, equations: RungeKutta, iterate: Iterate, estimate: bool) -> str:
    """Keeps the steps stable and roughly accurate, and ends the first two phases."""
    assert state.review is not None
    counts = state.counts
    if estimate and iterate.norm:
        counts = adaptivity.stable_counts(equations, iterate.at).long().tolist()
    # Far from the solution the horizon says little, and only the steps themselves are judged.
    if iterate.residual < _NEAR:
        state.phase = COARSE
    near = state.phase == COARSE
    review = replace(state.review, left=1.0, factor=1.0, horizon=state.review.horizon * near)
    allowed = _COARSE_ERROR * (1 if near else _FAR)
    if not review.error <= allowed:
        mesh = adaptivity.refined(state.edges, state.counts, review, allowed, counts)
        return _remesh(state, equations, *mesh)
    if counts != state.counts:
        mesh = adaptivity.divided(state.edges, state.edges.new_tensor(counts))
        return _remesh(state, equations, *mesh)
    if iterate.residual <= _COARSE_RESIDUAL:
        state.phase = TEST
    return "running"


def leave_saddle(state: MarchingState, equations: RungeKutta, tol: float) -> str:
    """Pushes the iterate off a saddle, or else begins the refinement."""
    descent, iterate = state.descent, state.descent.iterate
    assert iterate is not None
    objective = iterate.action + float(equations.problem.end.cost(iterate.at.value))
    # A push that led no lower was along a symmetry, or too weak an instability to show here.
    lower = objective < state.saddle - _COARSE_RESIDUAL**2 * iterate.energy
    direction = unstable_direction(equations, iterate) if lower and iterate.norm else None
    if direction is None:
        state.phase, state.travelled, state.tested = REFINEMENT, math.inf, state.level
        return _refine_mesh(state, equations, tol) or "running"
    pushed = iterate.at.unknown + _PUSH * iterate.norm * direction
    state.descent = replace(descent, trial=pushed, step=None, watch=Watch(), radius=math.inf)
    state.phase, state.saddle = APPROACH, objective
    return "running"


def _refine_mesh(state: MarchingState, equations: RungeKutta, tol: float) -> str:
    """Returns the status after refining the mesh, or nothing if it is fine enough."""
    assert state.review is not None
    if state.review.error <= _FOR_MESH * tol:
        return ""
    mesh = adaptivity.refined(
        state.edges, state.counts, state.review, _FOR_MESH * tol, state.counts
    )
    return _remesh(state, equations, *mesh)


def _refine(
    state: MarchingState, grids: Grids, equations: RungeKutta, iterate: Iterate, tol: float
) -> str:
    """Does phase 3: it refines the mesh, then the grid, and then declares convergence."""
    if iterate.residual > _MISLEADING and state.iterate_level < state.tested:
        state.phase, state.travelled, state.saddle = APPROACH, math.inf, math.inf
        state.descent.inverse = InverseHessian.identity(iterate.at.unknown)
        return "running"
    if state.review is None or state.travelled > _FINE_REVIEW:
        return "running"
    # The mesh is refined once its error outweighs that of the iteration.
    if iterate.residual**2 > max(state.review.error, tol) / 10:
        return "running"
    if status := _refine_mesh(state, equations, tol):
        return status
    settled = _unconverged(equations.problem, state.descent, iterate) <= _FOR_ITERATION * tol
    met = abs(iterate.multiplier * iterate.miss) <= _MISS * tol * iterate.energy
    if state.level:
        resolved = grids.needed(state.level, iterate, tol) < 1
        _refine_grid(state, equations, grids, 0 if resolved else state.level - 1)
        state.jump = math.sqrt(tol) if resolved else math.inf
        return "running"
    return "converged" if settled and met else "running"


def _next_start(descent: Descent) -> Tensor:
    """Returns the unknown that another mesh or grid should start from."""
    iterate, step = descent.iterate, descent.step
    if iterate is None or step is None or step.length <= _SAFE_STEP * iterate.norm:
        return descent.trial
    return iterate.at.unknown


def _remesh(state: MarchingState, old: RungeKutta, edges: Tensor, counts: list[int]) -> str:
    """Moves the iteration to a mesh, unless that is too large. Returns the status."""
    if sum(counts) > _MOST_STEPS or edges[0] / edges[-2] > 10.0**_MOST_DECADES:
        return "unresolved"
    times = Mesh(edges, POINTS).times.flatten()

    def transfer(rows: Tensor) -> Tensor:
        p, noise = old.split(rows)
        moved = (
            old.mesh.evaluate(p.transpose(0, 1).flatten(1), times)
            * (times > old.mesh.edges[0])[:, None]
        )
        return old.join(moved.unflatten(1, (len(p), -1)).transpose(0, 1), noise)

    # If only the steps change, the unknown stays the same, and the early phases simply go on.
    if state.phase == REFINEMENT or state.descent.rejections or not edges.equal(state.edges):
        watch = Watch() if state.phase == REFINEMENT else state.descent.watch
        start = transfer(_next_start(state.descent)[None])[0]
        state.descent = replace(state.descent.moved(start, transfer), watch=watch)
    # The action is stationary, so the unknown errs by about the root of the action's error.
    state.jump = math.sqrt(state.review.error) if state.review else math.inf
    state.edges, state.counts, state.review, state.travelled = edges, counts, None, math.inf
    return "running"


def _refine_grid(state: MarchingState, old: RungeKutta, grids: Grids, level: int) -> None:
    space = grids.term(level).modes.problem.space
    require_memory(peak_bytes(space.size, old.mesh.node_count), space.size, space.device)
    state.descent = state.descent.moved(_next_start(state.descent), torch.clone)
    state.level, state.review, state.travelled, state.jump = level, None, math.inf, math.inf
