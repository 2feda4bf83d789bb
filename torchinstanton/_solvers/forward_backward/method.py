"""The forward-backward iteration of Chernykh and Stepanov, Phys. Rev. E 64 (2001) 026306.

Every iteration evaluates the drift and its adjoint on the whole path in one batch, and solves the
linear part of Hamilton's equations exactly (`equations`). Anderson's method accelerates it. It
needs no inverse of the covariance, and suits large states while the nonlinearity is moderate.

A solve goes through these phases:

1. "linear response": the nonlinear terms are off. A guess with momenta skips 1 and 2.
2. "continuation": their factor, the strength, rises in steps from 0 to 1, on a coarse mesh and a
   coarse grid. The path that this or a guess leads to is tested for a minimum (`stability`), and
   if that leaves a doubt, so is the first accurate path.
3. "adapting", "converging", "confirming": `ErrorControl` refines the mesh. The grid is as coarse as
   the accuracy of each mesh allows, but a confirmation is always on the user's grid.

If the iteration does not converge, the continuation takes a shorter step, or replaces a guess. If
that fails too, or the budget is spent, or the path is not shown to be a minimum, the solver
stalls. Its last path, if that is of use, becomes the guess of the next solver in the `policy`.
"""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..._discretisation.adaptivity import CONFIRMING, ROUGH, ErrorControl, Reached
from ..._discretisation.error_estimate import estimate_errors
from ..._discretisation.first_path import first_path
from ..._discretisation.path import Guess, Path
from ..._problem.coarse import Transfer
from ..._problem.problem import Problem
from ..method import Method, Progress, Solution
from .acceleration import history_length
from .continuation import StrengthContinuation
from .discretisation import POINTS, Discretisation
from .stability import Stability
from .state import ForwardBackwardState as State

# The error that the grid of the continuation may cause.
_FIRST_ERROR = 3e-3
# The nonlinearity widens the spectrum of the noise by about this factor.
_WIDENING = 4.0
# The residuals at which the continuation is done with a strength below 1, and with 1.
_INTERMEDIATE_RESIDUAL, _FINAL_RESIDUAL = 0.15, 0.03
# The action errs by up to this factor times the residual, or times its square. More iterations than
# the second number show an ill-conditioned problem, and raise the factor in proportion.
_ERROR_PER_RESIDUAL, _FEW_ITERATIONS = 3.0, 20
# The grid may err by this many times `ErrorControl.accuracy`. The confirmation measures it.
_GRID_ROOM = 3.0
# The iteration converges only linearly, so it gets this many times that accuracy. That is a quarter
# of the tolerance.
_ITERATION_ROOM = 5.0
# The true error is typically this share of the local estimates.
_EFFECTIVITY = 0.2
# The share of its budget after which the continuation is first judged.
_FIRST_SHARE = 0.2
# An iterate with a larger residual is no use to another solver.
_USEFUL = 0.5
# Copies of the path that are alive during an iteration, beside the history.
_WORKING_PATHS = 24

_RUNNING, _TOO_STRONG = ("running", ""), ("stalled", "The nonlinearity is too strong for it.")


class ForwardBackward(Method[State]):
    """The solver.

    Args:
        budget: It stalls once the continuation is set to take more iterations than this.
    """

    default_iterations = 5000

    def __init__(self, budget: float = math.inf) -> None:
        self.budget = budget

    def memory(self, size: int, intervals: int = 12) -> float:
        path_bytes = 8 * size * intervals * POINTS
        return float(path_bytes * (_WORKING_PATHS + 2 * history_length(2 * path_bytes)))

    def refusal(self, problem: Problem) -> str:
        if obstacle := "a Point as the end" if problem.end.fixed else problem.special:
            return f"The forward-backward iteration cannot take {obstacle}. Use Collocation()."
        return ""

    def init(self, problem: Problem, tol: float, guess: Guess | None) -> State:
        control = ErrorControl.begin(tol, _EFFECTIVITY)
        path = first_path(problem, guess, POINTS, 3.0)
        if guess is None or guess.p is None:
            discretisation, iterate = _linear_solution(problem, path.edges)
            steps = StrengthContinuation()
            return State(discretisation, iterate, path.multiplier, control, steps, guessed=False)
        discretisation = Discretisation(path.edges)
        rows = path.x[:, -1] - problem.origin, path.p[:, -1]
        discretisation = discretisation.changed(
            path.edges, discretisation.factor_for(problem, *rows, ROUGH)
        )
        transfer = Transfer.between(problem, discretisation.problem(problem))
        path = replace(path, x=transfer.restrict(path.x), p=transfer.restrict(path.p, dual=True))
        iterate = discretisation.equations(problem).modes_of(path)
        return State(discretisation, iterate, path.multiplier, control, None, guessed=True)

    def step(self, problem: Problem, tol: float, state: State) -> Progress:
        equations, phase = (
            state.discretisation.equations(problem),
            f"forward-backward: {state.phase}",
        )
        image, *scalars = equations.image(
            state.iterate, state.multiplier or 1.0, state.strength, True
        )
        difference = state.acceleration.difference(state.iterate, image, equations.mesh.weights)
        square, multiplier, response = torch.stack([difference @ difference, *scalars]).tolist()
        action, residual = multiplier * multiplier * response / 2, math.sqrt(square)
        state.acceleration.residuals.append(residual)
        state.iterations += 1
        converged, verdict = _has_converged(problem, state), _RUNNING
        if (
            not action > 0
            or _overshoots(state)
            or (state.acceleration.has_failed and not converged)
        ):
            verdict = _retreat(problem, state)
        else:
            state.multiplier, state.action = multiplier, action
            mixed = state.acceleration.step(state.iterate, image, difference)
            state.iterate = mixed if state.strength else image
            if converged and _is_over_budget(state, self.budget):
                state.hand_over(problem, state.path(problem))
                verdict = _TOO_STRONG
            elif converged:
                verdict = self._advance(problem, tol, state)
        nodes = equations.mesh.node_count
        return Progress(action, residual, nodes, phase, *verdict, state.control.estimate)

    def finish(self, problem: Problem, state: State) -> Solution:
        return state.solution(problem, state.path(problem))

    def lead(self, state: State) -> Guess | None:
        return state.lead

    def _advance(self, problem: Problem, tol: float, state: State) -> tuple[str, str]:
        """Goes on from an iterate that has converged, and returns the status and its detail."""
        control, discretisation = state.control, state.discretisation
        if state.continuation and state.strength < 1:
            predicted = state.acceleration.residuals[0]
            if state.strength:
                state.move(problem, discretisation.edges, _FIRST_ERROR)
            state.restart(state.continuation.advance(state.iterate, predicted))
            return _RUNNING
        equations, rough = discretisation.equations(problem), control.accuracy >= ROUGH
        pushed = state.stability.test(equations, state.iterate, state.multiplier, rough)
        if pushed is not None:
            state.hand_over(problem, equations.path(pushed, state.multiplier))
            return "stalled", "The path that it leads to may be a saddle of the action."
        state.continuation = None
        return self._review(problem, tol, state)

    def _review(self, problem: Problem, tol: float, state: State) -> tuple[str, str]:
        control, path, own = (
            state.control,
            state.path(problem),
            state.discretisation.problem(problem),
        )
        (errors,) = estimate_errors(own, Path(path.edges[None], path.x[None], path.p[None]), None)
        distance = errors.distance / math.sqrt(Transfer.between(problem, own).ratio)
        errors, error = replace(errors, distance=distance), _iteration_error(problem, state)
        reached = Reached(path.mesh, state.action, state.action, error)
        memory = partial(self.memory, problem.space.size)
        verdict = control.review(problem, tol, reached, errors, memory)
        if verdict.status == "running":
            edges = path.edges if verdict.edges is None else verdict.edges
            allowed = 0.0 if control.phase == CONFIRMING else _GRID_ROOM * control.accuracy
            state.move(problem, edges, allowed)
        elif verdict.status == "converged":
            # The observable still misses its level by about the residual. Scaling y removes that.
            value, slope = problem.end.observe(path.last)
            stretch = problem.end.miss(value) / (slope @ (path.last - problem.origin))
            state.iterate[0] *= 1 + stretch.where(stretch.square() < 1e3 * error, 0.0)
        return verdict.status, verdict.detail


def _iteration_error(problem: Problem, state: State) -> float:
    """Returns the relative error that stopping now would leave in the action."""
    residuals = state.acceleration.residuals
    error = _ERROR_PER_RESIDUAL * max(1.0, len(residuals) / _FEW_ITERATIONS) * residuals[-1]
    return error * residuals[-1] ** (_order(problem, state) - 1)


def _order(problem: Problem, state: State) -> int:
    """Returns the power of the residual that matters. A rough path need only guide the mesh."""
    guiding = state.control.accuracy >= ROUGH and state.control.phase != CONFIRMING
    return 2 if guiding else problem.end.order


def _has_converged(problem: Problem, state: State) -> bool:
    residual = state.acceleration.residuals[-1]
    if state.continuation:
        if not state.strength:
            # One pass solves the linear equations.
            return residual < math.inf
        return residual < (_FINAL_RESIDUAL if state.strength == 1 else _INTERMEDIATE_RESIDUAL)
    # Rounding errors in the drift set a floor, which may lie higher if the iteration has stalled.
    floor = problem.rounding * (1e4 if state.acceleration.has_failed else 8)
    # The path that users get must itself be accurate, which the square of its residual hides.
    last = state.control.phase == CONFIRMING and problem.end.order > 1
    allowed = state.control.accuracy * (1 if last else _ITERATION_ROOM)
    return residual < floor or _iteration_error(problem, state) < allowed


def _is_over_budget(state: State, budget: float) -> bool:
    """Whether the iterations so far, extrapolated to the strength 1, exceed the budget."""
    return state.iterations > budget * max(_FIRST_SHARE, state.strength) and state.strength < 1


def _overshoots(state: State) -> bool:
    predicted = state.acceleration.residuals[0]
    return state.continuation is not None and state.continuation.overshoots(predicted)


def _retreat(problem: Problem, state: State) -> tuple[str, str]:
    """Goes back to an easier problem if there is one, and returns the status and its detail."""
    iterate = None
    if state.continuation:
        iterate = state.continuation.retreat(state.acceleration.residuals[0])
    elif state.acceleration.residuals[-1] < _USEFUL and state.action:
        state.hand_over(problem, state.path(problem))
    elif state.guessed:
        state.discretisation, iterate = _linear_solution(problem, state.discretisation.edges)
        state.continuation, state.stability = StrengthContinuation(), Stability()
        state.guessed, state.iterations = False, 0
    if iterate is None:
        return _TOO_STRONG
    state.restart(iterate)
    return _RUNNING


def _linear_solution(problem: Problem, edges: Tensor) -> tuple[Discretisation, Tensor]:
    """Returns the discretisation on which the continuation begins, and its first iterate."""
    discretisation, random = Discretisation(edges), problem.space.random(problem.space.size)
    sources = problem.covariance.apply(random), problem.start.covariance.apply(random)
    rows = torch.nn.functional.normalize(torch.stack([problem.origin, *sources]), eps=1e-300)
    factor = discretisation.factor_for(problem, rows, rows, _FIRST_ERROR, _WIDENING)
    discretisation = discretisation.changed(edges, factor)
    return discretisation, discretisation.equations(problem).linear_solution()
