"""The forward-backward iteration of Chernykh and Stepanov, Phys. Rev. E 64 (2001) 026306.

Every iteration evaluates the drift and its adjoint on the whole path in one batch, and solves the
linear part of Hamilton's equations exactly (`equations`). Anderson's method accelerates it. It
needs no inverse of the covariance, and suits large states while the nonlinearity is moderate.

A solve goes through these phases:

1. "linear response": the nonlinear terms are off. A guess skips this phase and the next.
2. "continuation": they are switched on in steps, at low order in time and on a coarse grid. The
   path that this leads to is tested for a minimum (`stability`).
3. "adapting", "converging", "confirming": `ErrorControl` refines the mesh. The grid is as coarse as
   the accuracy of each mesh allows, but a confirmation is always on the user's grid.

If the iteration does not converge, the continuation takes a shorter step, or begins if there was
none. If that fails too, or the path is a saddle, the solver stalls and leaves the rest to another.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from ..._discretisation.adaptivity import CONFIRMING, ROUGH, ErrorControl, Iterate
from ..._discretisation.error_estimate import estimate_errors
from ..._discretisation.first_path import first_path
from ..._discretisation.path import Guess, Path
from ..._problem.coarse import Transfer
from ..._problem.problem import Problem
from ..._record import Record
from ..method import Method, Progress, Solution
from .acceleration import Acceleration, history_length
from .continuation import Continuation
from .level import GalerkinLevel
from .stability import Stability

# The Gauss points of an interval, and those of the continuation with the error that they allow.
POINTS, _FIRST_POINTS, _FIRST_ERROR = 6, 4, 3e-3
# The nonlinearity widens the spectrum of the noise by about this factor.
_WIDENING = 4.0
# The residuals at which the continuation is done with a strength below 1, and with 1.
_PASSING, _ARRIVED = 0.15, 0.03
# The action errs by up to this factor times the residual, or times its square. The first residual
# of a confirmation is mostly the defect of the coarser level, which one pass removes.
_ERROR_PER_RESIDUAL, _ERROR_PER_DEFECT = 3.0, 0.04
# The grid and the iteration may each err by this many times the `ErrorControl.accuracy`, which
# leaves more than half the tolerance to the mesh. A confirmation adds its own share.
_ROOM = 3.0
# The true error is typically this share of the local estimates.
_EFFECTIVITY = 0.2
# Copies of the path that are alive during an iteration, beside the history.
_WORKING_PATHS = 24


@dataclass
class ForwardBackwardState(Record):
    """The iterate `modes` with its multiplier and action, and how it is being improved.

    Attributes:
        continuation: It is None once the continuation has ended, or if a guess has replaced it.
        guessed: Whether the iterate descends from a guess.
        error: What the iteration left in the action at the last review.
        lead: Where another solver should go on, after this one has stalled.
    """

    level: GalerkinLevel
    modes: Tensor
    multiplier: float
    control: ErrorControl
    continuation: Continuation | None
    guessed: bool
    action: float = 0.0
    error: float = math.inf
    acceleration: Acceleration = field(default_factory=Acceleration)
    stability: Stability = field(default_factory=Stability)
    lead: Guess | None = None

    @property
    def strength(self) -> float:
        return self.continuation.strength if self.continuation else 1.0

    @property
    def phase(self) -> str:
        if self.continuation is None:
            return self.control.phase
        return "continuation" if self.strength else "linear response"

    def jump(self, modes: Tensor) -> None:
        self.modes, self.acceleration = modes, Acceleration()

    def path(self, problem: Problem) -> Path:
        return self.level.equations(problem).path(self.modes, self.multiplier)


State = ForwardBackwardState


class ForwardBackward(Method[State]):
    """The solver."""

    default_iterations = 5000

    def memory(self, size: int, intervals: int = 12) -> float:
        path_bytes = 8 * size * intervals * POINTS
        return float(path_bytes * (_WORKING_PATHS + 2 * history_length(2 * path_bytes)))

    def refusal(self, problem: Problem) -> str:
        if problem.end.fixed or not problem.dynamics.quadratic:
            return "The forward-backward iteration needs Gaussian noise and an observable."
        return ""

    def init(self, problem: Problem, tol: float, guess: Guess | None) -> State:
        control = ErrorControl.begin(tol, _EFFECTIVITY)
        path = first_path(problem, guess, POINTS, 3.0)
        level = GalerkinLevel(path.edges, POINTS)
        if guess is None or guess.p is None:
            level, modes = _linear_solution(problem, path.edges)
            return State(level, modes, path.multiplier, control, Continuation(), guessed=False)
        rows = path.x[:, -1] - problem.origin, path.p[:, -1]
        level = level.changed(path.edges, POINTS, level.factor_for(problem, *rows, ROUGH))
        transfer = Transfer.between(problem, level.problem(problem))
        path = replace(path, x=transfer.restrict(path.x), p=transfer.restrict(path.p, dual=True))
        modes = level.equations(problem).modes_of(path)
        return State(level, modes, path.multiplier, control, None, guessed=True)

    def step(self, problem: Problem, tol: float, state: State) -> Progress:
        equations, acceleration, phase = (
            state.level.equations(problem),
            state.acceleration,
            state.phase,
        )
        image, *scalars = equations.image(state.modes, state.multiplier, state.strength)
        difference = acceleration.difference(state.modes, image, equations.mesh.weights)
        square, multiplier, response = torch.stack([difference @ difference, *scalars]).tolist()
        action, residual = multiplier * multiplier * response / 2, math.sqrt(square)
        acceleration.residuals.append(residual)
        if math.isfinite(action + residual):
            state.multiplier, state.action = multiplier, action
        status, detail, predicted = "running", "", acceleration.residuals[0]
        if not action > 0 or (state.continuation and state.continuation.overshoots(predicted)):
            status, detail = _retreat(problem, state)
        elif _has_converged(problem, state):
            state.modes = (
                acceleration.step(state.modes, image, difference) if state.strength else image
            )
            status, detail = self._advance(problem, tol, state)
        elif acceleration.is_lost:
            status, detail = _retreat(problem, state)
        else:
            state.modes = acceleration.step(state.modes, image, difference)
        nodes, phase = equations.mesh.node_count, f"forward-backward: {phase}"
        return Progress(action, residual, nodes, phase, status, detail)

    def finish(self, problem: Problem, state: State) -> Solution:
        return _solution(problem, state, state.path(problem))

    def _advance(self, problem: Problem, tol: float, state: State) -> tuple[str, str]:
        """Goes on from an iterate that has converged on its level, and returns the status."""
        control, level = state.control, state.level
        if state.continuation and state.strength < 1:
            predicted = state.acceleration.residuals[0]
            _move(problem, state, level.edges, level.points, _FIRST_ERROR)
            state.jump(state.continuation.advance(state.modes, predicted))
            return "running", ""
        equations, rough = level.equations(problem), control.accuracy >= ROUGH
        if pushed := state.stability.test(equations, state.modes, state.multiplier, rough):
            state.lead = replace(_solution(problem, state, pushed).as_guess(), confirmed=False)
            return "stalled", "The path that it leads to is a saddle of the action."
        if state.continuation:
            state.continuation = None
            _move(problem, state, level.edges, POINTS, control.accuracy)
            return "running", ""
        path = state.path(problem)
        paths = Path(path.edges[None], path.x[None], path.p[None])
        (errors,) = estimate_errors(equations.problem, paths, None)
        ratio = Transfer.between(problem, equations.problem).ratio
        errors = replace(errors, distance=errors.distance / math.sqrt(ratio))
        state.error = _iteration_error(problem, state)
        iterate = Iterate(path.mesh, state.action, state.action, state.error)
        memory = partial(self.memory, problem.space.size)
        status, detail, edges, _ = control.review(problem, tol, iterate, errors, memory)
        if status == "running":
            allowed = 0.0 if control.phase == CONFIRMING else _ROOM * control.accuracy
            _move(problem, state, path.edges if edges is None else edges, POINTS, allowed)
        elif status == "converged":
            # The observable still misses its level by about the residual.
            value, slope = problem.end.observe(path.last)
            stretch = problem.end.miss(value) / (slope @ (path.last - problem.origin))
            state.modes[0] *= 1 + stretch.where(stretch.square() < 1e3 * state.error, 0.0)
        return status, detail


def _iteration_error(problem: Problem, state: State) -> float:
    """Returns the relative error that stopping now would leave in the action."""
    *earlier, residual = state.acceleration.residuals
    if not problem.end.constrained and state.control.accuracy < ROUGH:
        return _ERROR_PER_RESIDUAL * residual
    # Under a constraint the action is stationary.
    error = _ERROR_PER_RESIDUAL * residual**2
    if state.phase == CONFIRMING and not earlier:
        return min(error, state.error + _ERROR_PER_DEFECT * residual**2)
    return error


def _has_converged(problem: Problem, state: State) -> bool:
    residual = state.acceleration.residuals[-1]
    if state.continuation:
        return residual < {0.0: math.inf, 1.0: _ARRIVED}.get(state.strength, _PASSING)
    # Rounding errors in the drift set a floor, which may lie higher if the iteration has stalled.
    floor = problem.rounding * (1e4 if state.acceleration.is_lost else 8)
    allowed = state.control.accuracy * _ROOM * (2 if state.phase == CONFIRMING else 1)
    return residual < floor or _iteration_error(problem, state) < allowed


def _retreat(problem: Problem, state: State) -> tuple[str, str]:
    """Goes back to an easier problem if there is one, and returns the status."""
    modes = None
    if state.continuation:
        modes = state.continuation.retreat(state.acceleration.residuals[0])
    elif state.guessed:
        state.level, modes = _linear_solution(problem, state.level.edges)
        state.continuation, state.stability, state.guessed = Continuation(), Stability(), False
    if modes is None:
        return "stalled", "The nonlinearity is too strong for the forward-backward iteration."
    state.jump(modes)
    return "running", ""


def _linear_solution(problem: Problem, edges: Tensor) -> tuple[GalerkinLevel, Tensor]:
    """Returns the level on which the continuation begins, and its first iterate."""
    level, random = GalerkinLevel(edges, _FIRST_POINTS), problem.space.random(problem.space.size)
    sources = problem.covariance.apply(random), problem.start.covariance.apply(random)
    rows = torch.nn.functional.normalize(torch.stack([problem.origin, *sources]), eps=1e-300)
    factor = level.factor_for(problem, rows, rows, _FIRST_ERROR, _WIDENING)
    level = level.changed(edges, _FIRST_POINTS, factor)
    return level, level.equations(problem).linear_solution()


def _move(problem: Problem, state: State, edges: Tensor, points: int, error: float) -> None:
    """Goes to a mesh, and to a grid that allows this `error` and is no coarser than before."""
    old, factor = state.level, 1.0
    if error and old.factor > 1:
        basis, (y, q) = old.equations(problem).basis, state.modes[:, :, -1]
        rows = basis.from_modes(y), basis.from_modes(q, dual=True)
        factor = min(old.factor, old.factor_for(problem, *rows, error))
    if edges is old.edges and (points, factor) == (old.points, old.factor):
        state.acceleration.residuals.clear()
        return
    level = old.changed(edges, points, factor)
    solutions = state.continuation.solutions if state.continuation else []
    modes, *solutions[:] = (level.carry(problem, v, old) for v in (state.modes, *solutions))
    state.level = level
    state.jump(modes)


def _solution(problem: Problem, state: State, path: Path) -> Solution:
    """Returns a path of the present level with its two ends, on the user's grid."""
    transfer = Transfer.between(problem, state.level.problem(problem))
    path = replace(path, x=transfer.prolong(path.x), p=transfer.prolong(path.p, dual=True))
    first_p = path.mesh.element.left @ path.p[0]
    first_x = problem.origin + problem.start.covariance.apply(first_p)
    last_p = state.multiplier * problem.end.observe(path.last)[1]
    ends = (first_x, path.last), (first_p, last_p)
    return Solution.of(path, *ends, state.action, state.control.error)
