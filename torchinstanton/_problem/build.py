"""From the arguments of `solve` to a checked problem."""

import math
from dataclasses import dataclass, replace
from itertools import chain

import torch
from torch import Tensor

from .._ends import End, Terminal
from .._inputs import TensorLike, real_tensor
from .._model import Model, Spectrum, StateFunction
from .equilibrium import require_stable, restarted, resting_end, resting_start
from .jacobian import Jacobian
from .linear import LinearPart
from .noise import Noise, StateNoise, constant_noise
from .problem import Dynamics, Problem
from .space import Space
from .user_code import UserFunction


@dataclass(frozen=True)
class CheckedProblem(Problem):
    """A problem, with what the methods need not know about where it came from.

    Attributes:
        functions: The user's functions that it calls.
        given_start, given_end: The ends before polishing, with their graphs.
        ends_at_rest: Whether the end is a fixed point that takes infinitely long to reach.
    """

    functions: tuple[UserFunction, ...]
    given_start: Tensor
    given_end: Terminal
    ends_at_rest: bool = False


def state_device(model: Model, state: TensorLike) -> torch.device:
    """The device of a tensor. Lists and arrays go to where the model is."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a ti.Model, not {type(model).__name__}. Wrap a network or a function "
            "as ti.Model(drift, covariance)."
        )
    if isinstance(state, Tensor):
        return state.device
    # The covariance is left out: given as a number, it is always on the CPU.
    buffers = (tensor for name, tensor in model.named_buffers() if name != "covariance")
    devices = chain((t.device for t in chain(model.parameters(), buffers)), [torch.empty(0).device])
    return next((device for device in devices if device.type != "meta"), torch.device("cpu"))


def build_dynamics(model: Model, state: TensorLike) -> tuple[Dynamics, Tensor]:
    """The model's dynamics, checked at `state`, and that state as a flat vector."""
    with torch.inference_mode(False):
        dynamics, flat, _ = _examine(model, state, "The start")
        return dynamics, flat.detach()


def _examine(
    model: Model, state: TensorLike, name: str
) -> tuple[Dynamics, Tensor, list[UserFunction]]:
    state = real_tensor(state, name, state_device(model, state))
    space = Space(tuple(state.shape), state.device, state.dtype, model.grid)
    flat, n = space.flat_state(state, name).clone(), space.size
    functions = [UserFunction(model, "drift", space, flat.detach(), space.shape, (n,))]
    noise: Noise
    if isinstance(model.covariance, Tensor | Spectrum):
        noise = constant_noise(model, space)
    else:
        matrices = UserFunction(
            model.covariance, "covariance", space, flat.detach(), (n, n), (n, n)
        )
        noise = StateNoise(lambda x: matrices(x) / space.cell_volume, flat.detach(), matrices.eps)
        functions.append(matrices)
    return Dynamics(space, functions[0], noise, max(f.eps for f in functions)), flat, functions


def build_problem(
    model: Model, start: TensorLike, end: End, duration: float, tol: float | None = None
) -> CheckedProblem:
    """Checks everything that can be checked before iterating, and polishes rounded ends."""
    if not isinstance(end, End):
        raise TypeError(
            "end must be ti.Point(x), ti.Event(observable, value), ti.Cost(f) or ti.Momentum(p), "
            f"not {type(end).__name__}."
        )
    with torch.inference_mode(False):
        dynamics, given_start, functions = _examine(model, start, "The start")
        space, flat = dynamics.space, given_start.detach()

        def adapt(function: StateFunction, name: str) -> StateFunction:
            functions.append(UserFunction(function, name, space, flat))
            return functions[-1]

        given_end = end._bind(space, adapt)
        level, point = (_own_copy(part) for part in (given_end.level, given_end.point))
        with torch.no_grad():
            problem = CheckedProblem(
                space=space,
                drift=dynamics.drift,
                noise=dynamics.noise,
                eps=max(function.eps for function in functions),
                start=flat,
                end=replace(given_end, level=level, point=point),
                duration=duration,
                linear=_linear_part(model, dynamics, flat),
                functions=tuple(functions),
                given_start=given_start,
                given_end=given_end,
            )
            if math.isfinite(duration):
                return problem
            return _at_rest(problem, model, dynamics, tol or default_tolerance(problem.eps))


def default_tolerance(eps: float) -> float:
    return 1e-6 if eps < 1e-10 else 1e-4


def _own_copy(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.detach().clone()


def _linear_part(model: Model, dynamics: Dynamics, x: Tensor) -> LinearPart:
    jacobian, space = Jacobian(dynamics, x), dynamics.space
    if model.linear is None:
        return jacobian.diagonalised()
    declared = UserFunction(model.linear, "linear part", space, x, space.shape, (space.size,))
    alone = replace(dynamics, drift=declared, eps=declared.eps)
    return jacobian.matched(Jacobian(alone, x).diagonalised())


def _at_rest(
    problem: CheckedProblem, model: Model, dynamics: Dynamics, tol: float
) -> CheckedProblem:
    """The problem with its ends on the fixed points that they stand for."""
    # The precision of an observable has no bearing on the drift's fixed points.
    start = resting_start(replace(problem, eps=dynamics.eps))
    if start is not problem.start:
        end, linear = restarted(problem, start), _linear_part(model, dynamics, start)
        problem = replace(problem, start=start, end=end, linear=linear)
    require_stable(Jacobian(dynamics, start, problem.linear, known=problem.linear.exact))
    point = resting_end(problem, tol)
    if point is None:
        return problem
    return replace(problem, end=Terminal(point=point), ends_at_rest=True)
