"""From the arguments of `solve` to a checked problem."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._ends import End, Gaussian
from .._inputs import TensorLike
from .._model import Model, StateFunction
from .basis import Basis
from .boundary import Equilibrium, FixedState, NormalState, Start
from .duration import FiniteDuration, InfiniteDuration
from .equilibrium import require_stable, resting_end, resting_start
from .examine import constant_covariance, examine
from .hamiltonian import AdditiveDiffusion, Dynamics
from .jacobian import Jacobian
from .problem import Problem
from .user.function import UserFunction


@dataclass(frozen=True)
class CheckedProblem(Problem):
    """A problem, with what the solvers need not know about where it came from.

    Attributes:
        functions: The user's functions that it calls.
        end_time: What the user's clock shows when that of the solvers ends at 0.
    """

    functions: tuple[UserFunction, ...]
    end_time: float


def default_tolerance(rounding: float) -> float:
    return 1e-6 if rounding < 1e-10 else 1e-4


def start_state(start: TensorLike | Gaussian) -> TensorLike:
    """Returns the state that gives a start its shape, device and dtype."""
    return start.mean if isinstance(start, Gaussian) else start


def build_problem(
    model: Model,
    start: TensorLike | Gaussian,
    end: End,
    duration: float,
    tol: float | None = None,
    end_time: float = 0.0,
) -> CheckedProblem:
    """Checks everything that can be checked before iterating, and polishes rounded ends."""
    if not isinstance(end, End):
        raise TypeError(
            "end must be ti.Point(x), ti.Event(observable, value), ti.Cost(f) or ti.Momentum(p), "
            f"not {type(end).__name__}."
        )
    span = FiniteDuration(duration) if math.isfinite(duration) else InfiniteDuration()
    with torch.inference_mode(False):
        times = end_time - span.horizon(0.0), end_time
        dynamics, given, functions = examine(model, start_state(start), times)
        space, origin = dynamics.space, given.detach()
        if span.stationary and (isinstance(start, Gaussian) or not dynamics.autonomous):
            cause = "A time-dependent model" if not dynamics.autonomous else "A Gaussian start"
            raise ValueError(f"{cause} needs a finite duration. Pass duration=T.")

        def adapt(function: StateFunction, name: str) -> StateFunction:
            functions.append(UserFunction(function, name, space, origin))
            return functions[-1]

        first: Start = FixedState(origin, given)
        if isinstance(start, Gaussian):
            first = NormalState(origin, given, constant_covariance(start.covariance, space))
        last = end._bind(space, adapt)
        with torch.no_grad():
            problem = CheckedProblem(
                dynamics=dynamics,
                start=first,
                end=last,
                duration=span,
                basis=_basis(model, dynamics, origin, -span.horizon(0.0)),
                rounding=max(function.rounding for function in functions),
                functions=tuple(functions),
                end_time=end_time,
            )
            if not span.stationary:
                return problem
            return _at_rest(problem, model, tol or default_tolerance(problem.rounding))


def _basis(model: Model, dynamics: Dynamics, x: Tensor, t: float = 0.0) -> Basis:
    jacobian, space = Jacobian(dynamics, x, t=t), dynamics.space
    if model.linear is None:
        return jacobian.diagonalised()
    declared = UserFunction(model.linear, "linear part", space, x, space.shape, (space.size,))
    alone = AdditiveDiffusion(space, declared.rounding, True, declared.at, dynamics.covariance)
    return jacobian.matched(Jacobian(alone, x).diagonalised())


def _at_rest(problem: CheckedProblem, model: Model, tol: float) -> CheckedProblem:
    """Returns the problem with its ends on the fixed points that they stand for."""
    dynamics, end, basis = problem.dynamics, problem.end, problem.basis
    origin = resting_start(problem)
    if origin is not problem.origin:
        end, basis = end.restarted(problem.origin, origin), _basis(model, dynamics, origin)
    jacobian = Jacobian(dynamics, origin, basis, known=basis.exact)
    require_stable(jacobian)
    start = Equilibrium(origin, problem.start.given, jacobian)
    problem = replace(problem, start=start, end=end, basis=basis)
    if isinstance(end, FixedState) and (point := resting_end(problem, end.point, tol)) is not None:
        return replace(problem, end=Equilibrium(point, end.given, Jacobian(dynamics, point, basis)))
    return problem
