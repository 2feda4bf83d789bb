"""From the arguments of `solve` to a checked problem."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._cycle import Cycle, attracts, floquet_multipliers, transverse_growth
from .._discretisation.path import Path
from .._ends import End, Gaussian, Integral, StartLike
from .._inputs import TensorLike
from .._model import Model, StateFunction
from .basis import Basis, DenseBasis
from .boundary import Equilibrium, FixedState, NormalState, Start
from .duration import Duration, FiniteDuration, FreeDuration, InfiniteDuration
from .equilibrium import require_stable, resting_end, resting_start
from .examine import constant_covariance, examine
from .hamiltonian import AdditiveDiffusion, Dynamics
from .integral import with_integral
from .jacobian import Jacobian
from .manifold import with_manifold
from .periodic_orbit import PeriodicOrbit, converge
from .problem import Problem
from .user.function import UserFunction

# A cycle that attracts faster than by this factor in a turn is still followed for about a turn.
_FASTEST_DECAY = 1e-5
# Up to this size the basis includes the coupling of an integral to the state.
_LARGEST_COUPLED = 128


@dataclass(frozen=True)
class CheckedProblem(Problem):
    """A problem, with what the solvers need not know about where it came from.

    Attributes:
        functions: The user's functions that it calls.
        end_time: What the user's clock shows when that of the solvers ends at 0.
        unextended: The problem on the user's own state, if an integral has been added to that.
    """

    functions: tuple[UserFunction, ...]
    end_time: float
    unextended: "CheckedProblem | None" = None


def default_tolerance(rounding: float) -> float:
    return 1e-6 if rounding < 1e-10 else 1e-4


def start_state(start: StartLike) -> TensorLike:
    """Returns the state that gives a start its shape, device and dtype."""
    if isinstance(start, Cycle):
        return start.x[0]
    return start.mean if isinstance(start, Gaussian) else start


def build_problem(
    model: Model,
    start: StartLike,
    end: End,
    duration: float | str,
    tol: float | None = None,
    end_time: float = 0.0,
) -> CheckedProblem:
    """Checks everything that can be checked before iterating, and polishes rounded ends."""
    if not isinstance(end, End):
        raise TypeError(
            "end must be ti.Point(x), ti.Event(observable, value), ti.Cost(f) or ti.Momentum(p), "
            f"not {type(end).__name__}."
        )
    span = _duration(duration, start)
    with torch.inference_mode(False):
        times = end_time - span.horizon(0.0), end_time
        dynamics, given, functions = examine(model, start_state(start), times)
        space, origin, integrands = dynamics.space, given.detach(), []
        if not dynamics.autonomous:
            _require_finite(span, "A time-dependent model")

        def adapt(function: StateFunction, name: str, factor: float) -> StateFunction:
            """Returns `factor` times the checked function. An integral is the last component."""
            integrated = isinstance(function, Integral)
            checked = UserFunction(
                function.f if isinstance(function, Integral) else function, name, space, origin
            )
            functions.append(checked)
            multiple = checked if factor == 1 else lambda x: factor * checked(x)
            if not integrated:
                return multiple
            _require_finite(span, "An Integral")
            integrands.append(multiple)
            return lambda x: x[..., -1]

        last = end._bind(space, adapt)
        first: Start = FixedState(origin, given)
        if isinstance(start, Gaussian):
            first = NormalState(origin, given, constant_covariance(start.covariance, space))
        with torch.no_grad():
            if isinstance(start, Cycle):
                first = _orbit(dynamics, start)
            problem = CheckedProblem(
                dynamics=dynamics,
                start=first,
                end=last,
                duration=span,
                basis=first.basis
                if isinstance(first, PeriodicOrbit)
                else _basis(model, dynamics, origin, -span.horizon(0.0)),
                rounding=max(function.rounding for function in functions),
                functions=tuple(functions),
                end_time=end_time,
            )
            if last.fixed and not dynamics.quadratic:
                dynamics.check(0.0, last.nearest(origin), 0 * origin)
            if integrands:
                return _with_integral(problem, integrands[0])
            if math.isfinite(span.length) or not first.fixed:
                return problem
            return _at_rest(problem, model, tol or default_tolerance(problem.rounding))


def _duration(duration: float | str, start: StartLike) -> Duration:
    if isinstance(start, Cycle):
        if duration not in (math.inf, "free"):
            raise ValueError(
                "A path leaves a Cycle in the infinite past. Leave out duration, or start from one "
                "state on it, such as cycle.x[0]."
            )
        return InfiniteDuration()
    if isinstance(duration, str):
        return FreeDuration()
    span = FiniteDuration(duration) if math.isfinite(duration) else InfiniteDuration()
    if isinstance(start, Gaussian):
        _require_finite(span, "A Gaussian start")
    return span


def _require_finite(duration: Duration, what: str) -> None:
    if math.isinf(duration.length):
        raise ValueError(f"{what} needs a finite duration. Pass a number as duration.")


def _orbit(dynamics: Dynamics, cycle: Cycle) -> PeriodicOrbit:
    """Returns the cycle as this drift has it, which may have changed since it was found."""
    given, device = cycle._orbit, dynamics.space.device
    edges, x, p = (part.to(device) for part in (given.edges, given.x, given.p))
    found = converge(dynamics, Path(edges, x, p))
    if found is None:
        raise ValueError(
            "The Cycle is not one of this drift. Find it with ti.limit_cycle(model, guess)."
        )
    orbit, growth = found[0], transverse_growth(floquet_multipliers(found[1]))
    if not attracts(growth, dynamics.rounding):
        raise ValueError(
            f"The start must be a stable cycle, but it is unstable: it has a Floquet multiplier of "
            f'modulus {growth:.3g}. Start from an attractor, or from a state with duration="free".'
        )
    decay = math.log(max(growth, _FASTEST_DECAY)) / float(orbit.edges[0])
    return PeriodicOrbit(orbit.last, orbit.last, dynamics, orbit, decay)


def _with_integral(problem: CheckedProblem, integrand: StateFunction) -> CheckedProblem:
    dynamics, start, basis = with_integral(
        problem.dynamics, problem.start, problem.basis, integrand, problem.rounding
    )
    if isinstance(problem.basis, DenseBasis) and problem.space.size < _LARGEST_COUPLED:
        basis = Jacobian(dynamics, start.point, t=-problem.duration.length).diagonalised()
    return replace(problem, dynamics=dynamics, start=start, basis=basis, unextended=problem)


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
    if problem.duration.free:
        # From an attractor, the cheapest duration is infinite.
        if (
            dynamics.flow(0.0, problem.origin).any()
            or not Jacobian(dynamics, problem.origin, basis).stability()[0]
        ):
            return problem
        problem = replace(problem, duration=InfiniteDuration())
    origin = resting_start(problem)
    if origin is not problem.origin:
        end, basis = end.restarted(problem.origin, origin), _basis(model, dynamics, origin)
    jacobian = Jacobian(dynamics, origin, basis, known=basis.exact)
    require_stable(jacobian)
    start = Equilibrium(origin, problem.start.given, jacobian)
    problem = replace(problem, start=start, end=end, basis=basis)
    if isinstance(end, FixedState) and (point := resting_end(problem, end.point, tol)) is not None:
        resting = Equilibrium(point, end.given, Jacobian(dynamics, point, basis))
        return replace(problem, end=with_manifold(resting, origin))
    return problem
