"""From the arguments of `solve` to a checked problem."""

import torch
from torch import Tensor

from .._ends import End
from .._inputs import TensorLike, real_tensor
from .._model import Model, Spectrum, StateFunction
from .linear import find_linear_part
from .noise import Noise, StateNoise, constant_noise
from .problem import Dynamics, Problem, gradient
from .space import Space
from .user_code import UserFunction


def build_dynamics(model: Model, state: TensorLike) -> tuple[Dynamics, Tensor]:
    """The model's dynamics, checked at `state`, and that state as a flat vector."""
    state = real_tensor(state, "The start")
    space = Space(tuple(state.shape), state.device, state.dtype, model.grid)
    flat = space.flat_state(state, "The start").detach()
    drift = UserFunction(model, "drift", space, flat, (space.size,))
    noise: Noise
    if isinstance(model.covariance, Tensor | Spectrum):
        noise = constant_noise(model, space)
    else:
        matrices = UserFunction(model.covariance, "covariance", space, flat, (space.size,) * 2)
        noise = StateNoise(lambda x: matrices(x) / space.cell_volume, flat, matrices.eps)
    return Dynamics(space, drift, noise, drift.eps), flat


def build_problem(model: Model, start: TensorLike, end: End, duration: float) -> Problem:
    """Checks everything that can be checked before iterating."""
    dynamics, flat = build_dynamics(model, start)
    space = dynamics.space

    def adapt(function: StateFunction, name: str) -> StateFunction:
        return UserFunction(function, name, space, flat, ())

    def transpose(rows: Tensor) -> Tensor:
        with torch.enable_grad():
            x = flat.repeat(len(rows), 1).requires_grad_()
            return gradient(dynamics.drift(x), x, rows)

    linear = find_linear_part(transpose, space, dynamics.eps)
    terminal = end._bind(space, adapt)
    return Problem(
        space, dynamics.drift, dynamics.noise, dynamics.eps, flat, terminal, duration, linear
    )
