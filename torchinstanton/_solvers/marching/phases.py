"""One iteration of `Marching` in each of its phases. A string that is returned is the status."""

import math
from dataclasses import replace
from functools import partial

from torch import Tensor

from ..._discretisation.interpolation import interpolate
from ..._linalg.lbfgs import InverseHessian
from . import adaptivity
from .descent import Iterate, Watch
from .equations import Evaluation
from .saddle import unstable_direction
from .state import APPROACH, COARSE, REFINEMENT, TEST, MarchingState

# The residuals at which the approach and the coarse phase end. The latter leaves the Hessian right
# to about a percent.
_NEAR, _COARSE_RESIDUAL = 3e-2, 3e-3
# The errors of the steps that these two phases allow. Larger ones would be exploited.
_APPROACH_ERROR, _COARSE_ERROR = 9e-3, 3e-3
# The local errors are measured again once the unknown has moved by this share. In the refinement
# they correct the action, so they must be more recent, and wait for a step that is this short.
_COARSE_REVIEW, _FINE_REVIEW, _SETTLING = 0.25, 2e-3, 1e-2
# The shares of the tolerance for the mesh and for the iteration.
_FOR_MESH, _FOR_ITERATION = 0.8, 0.2
# An event's level may be missed by so many tolerances, in terms of the action that this is worth.
_MISS = 10
# The push off a saddle, as a share of the unknown.
_PUSH = 0.2
# A coarse grid is left at once if this error would take so many times its points on each axis.
_GRID_ERROR, _FINER = 1e-2, 1.5
# A larger residual on a finer grid shows its steps to be unstable, or the coarser one misleading.
_MISLEADING = 0.1
# A solve fails after so many iterations without progress.
_PATIENCE = 80

_RUNNING = "running"


def iterate(state: MarchingState, tol: float) -> str:
    """Marches once, and lets the phase decide what follows an accepted step."""
    descent, equations, stride = state.descent, state.equations, state.stride
    before, review = replace(descent), _is_review_due(state)
    translate = None
    if state.phase == APPROACH and before.iterate:
        shifts = state.grids.translations(state.halvings)
        translate = partial(shifts.best, before.iterate.multiplier) if shifts else None
    outcome = descent.advance(equations, equations.evaluate(descent.trial, None, review, translate))
    new = descent.iterate if outcome == "accepted" else None
    if before.iterate and state.iterate_halvings != state.halvings:
        # This forcing was sound on a coarser grid. Shorter waves may need shorter steps.
        failed = new is None or new.residual > max(_MISLEADING, 2 * before.iterate.residual)
        if failed and (counts := _stable_counts(state, before.iterate.at)) != state.counts:
            state.descent = before
            return _remesh(state, *adaptivity.divided(state.edges, state.edges.new_tensor(counts)))
    failure = outcome if outcome in ("unreachable", "diverged") else descent.failure(_PATIENCE)
    if failure and state.halvings:
        state.to_grid(state.grids.finer(state.halvings))
        return _RUNNING
    if failure or new is None:
        return failure or (_after_blow_up(state) if outcome == "blown up" else _RUNNING)
    state.iterate_halvings, state.travelled = state.halvings, state.travelled + stride
    if review:
        state.review, state.travelled = adaptivity.review(equations, descent), 0.0
        if state.halvings and state.grids.needed(state.halvings, new, _GRID_ERROR) > _FINER:
            state.to_grid(state.grids.finer(state.halvings))
            return _RUNNING
    return _refine(state, new, tol) if state.phase == REFINEMENT else _roughly(state, new)


def test_for_minimum(state: MarchingState, tol: float) -> str:
    """Pushes the iterate off a saddle, or else begins the refinement."""
    descent, iterate, equations = state.descent, state.descent.iterate, state.equations
    assert iterate is not None
    objective = iterate.action + float(equations.problem.end.cost(iterate.at.value))
    # A push that led no lower was along a symmetry, or too weak an instability to show here.
    lower = objective < state.saddle - _COARSE_RESIDUAL**2 * iterate.energy
    direction = unstable_direction(equations, iterate) if lower and iterate.norm else None
    if direction is None:
        state.phase, state.travelled, state.tested_halvings = REFINEMENT, math.inf, state.halvings
        return _refine_mesh(state, tol) or _RUNNING
    pushed = iterate.at.unknown + _PUSH * iterate.norm * direction
    state.descent = replace(descent, trial=pushed, step=None, watch=Watch(), radius=math.inf)
    state.phase, state.saddle, state.travelled = APPROACH, objective, math.inf
    return _RUNNING


def _is_review_due(state: MarchingState) -> bool:
    """Measuring the local errors takes each step again in halves, so it is done sparingly."""
    travelled, iterate = state.travelled + state.stride, state.descent.iterate
    if state.phase != REFINEMENT:
        return travelled > _COARSE_REVIEW
    settling = state.stride < _SETTLING or not (iterate and iterate.norm)
    return travelled > _FINE_REVIEW and settling and not _is_last_coarse_grid(state)


def _after_blow_up(state: MarchingState) -> str:
    """The forcing has been cut back. If that has failed before, the steps are shortened too."""
    descent, equations, state.travelled = state.descent, state.equations, math.inf
    from_rest = not (descent.iterate and descent.iterate.norm)
    if descent.step is not None and (descent.rejections % 2 or from_rest):
        return _RUNNING
    # If no mesh is fine enough to stop the blow-up, it is that of the equation itself.
    shorter = adaptivity.stabilised(equations.steps, equations.unstable)
    return _RUNNING if state.to_mesh(*shorter) else "diverged"


def _roughly(state: MarchingState, iterate: Iterate) -> str:
    """Keeps the steps of the first two phases stable and roughly accurate, and ends each."""
    assert state.review is not None
    counts = state.counts
    if not state.travelled and iterate.norm:
        counts = _stable_counts(state, iterate.at)
    # The test needs a march that was not translated, so it cannot follow the approach directly.
    near, testable = iterate.residual < _NEAR, state.phase == COARSE
    state.phase = COARSE if near else state.phase
    # Far from the solution the horizon says little, and only the steps themselves are judged.
    review = replace(state.review, left=1.0, factor=1.0, horizon=state.review.horizon * near)
    allowed = _COARSE_ERROR if near else _APPROACH_ERROR
    if not review.error <= allowed:
        return _remesh(
            state, *adaptivity.refined(state.edges, state.counts, review, allowed, counts)
        )
    if counts != state.counts:
        return _remesh(state, *adaptivity.divided(state.edges, state.edges.new_tensor(counts)))
    if testable and iterate.residual <= _COARSE_RESIDUAL:
        state.phase = TEST
    return _RUNNING


def _refine(state: MarchingState, iterate: Iterate, tol: float) -> str:
    """Refines the mesh, then the grid, and then declares convergence."""
    if iterate.residual > _MISLEADING and state.halvings < state.tested_halvings:
        state.phase, state.travelled, state.saddle = APPROACH, math.inf, math.inf
        state.descent.inverse = InverseHessian.identity(iterate.at.unknown)
        return _RUNNING
    if _is_last_coarse_grid(state) and iterate.residual < _FINE_REVIEW:
        return _refine_grid(state, iterate, tol)
    if state.review is None or state.travelled > _FINE_REVIEW:
        return _RUNNING
    # The mesh is refined once its error outweighs that of the iteration.
    if iterate.residual**2 > max(state.review.error, tol) / 10:
        return _RUNNING
    if status := _refine_mesh(state, tol):
        return status
    if state.halvings:
        return _refine_grid(state, iterate, tol)
    settled = state.iteration_error(iterate) <= _FOR_ITERATION * tol
    met = abs(iterate.multiplier * iterate.miss) <= _MISS * tol * iterate.energy
    return "converged" if settled and met else _RUNNING


def _is_last_coarse_grid(state: MarchingState) -> bool:
    """Whether the grid is so near the user's that its mesh needs no review of its own."""
    return 0 < state.halvings < 1


def _refine_grid(state: MarchingState, iterate: Iterate, tol: float) -> str:
    if state.grids.needed(state.halvings, iterate, tol) < 1:
        state.to_grid(0, tol)
    else:
        state.to_grid(state.grids.finer(state.halvings))
    return _RUNNING


def _refine_mesh(state: MarchingState, tol: float) -> str:
    """Returns nothing if the mesh is fine enough."""
    assert state.review is not None
    edges, counts, allowed = state.edges, state.counts, _FOR_MESH * tol
    if state.review.error <= allowed:
        return ""
    return _remesh(state, *adaptivity.refined(edges, counts, state.review, allowed, counts))


def _remesh(state: MarchingState, edges: Tensor, counts: list[int]) -> str:
    return _RUNNING if state.to_mesh(edges, counts) else "unresolved"


def _stable_counts(state: MarchingState, at: Evaluation) -> list[int]:
    """Returns the steps that are stable along the accepted path, on the present grid."""
    grids, equations = state.grids, state.equations
    own, t = grids.term(state.iterate_halvings).modes, equations.late_times
    y = interpolate(at.t, at.y, t).to(own.zero)
    x = grids.moved(own.basis.from_modes(y), state.iterate_halvings, state.halvings)
    return adaptivity.stable_counts(equations, x, state.descent.trial)
