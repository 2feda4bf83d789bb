"""Fixed points of the drift, and their stability."""

from typing import NamedTuple

from torch import Tensor

from ._inputs import TensorLike
from ._model import Model
from ._problem.equilibrium import newton
from ._problem.examine import build_dynamics
from ._problem.jacobian import Jacobian
from ._run import solver_mode


class FixedPoint(NamedTuple):
    """A state where the drift vanishes.

    Attributes:
        x: The state, with the shape, device and dtype of the guess. It has no graph.
        stable: Whether no mode of the linearised drift grows. Marginal modes do not count.
        eigenvalues: Those of the drift's Jacobian, complex, with the largest real part first.
            For a state of more than 128 numbers they may be only the leading four.
    """

    x: Tensor
    stable: bool
    eigenvalues: Tensor


def fixed_point(model: Model, guess: TensorLike) -> FixedPoint:
    """Finds the fixed point near `guess` by Newton's method. It may be an attractor or a saddle.

    Raises:
        RuntimeError: If Newton's method finds none.
    """
    with solver_mode():
        dynamics, flat = build_dynamics(model, guess)
        x = newton(dynamics, flat)
        if x is None:
            raise RuntimeError(
                "Newton's method found no fixed point from this guess. Try a closer one: the end "
                "of ti.simulate(model, guess, 0.0, duration) is near an attractor, if there is one."
            )
        return FixedPoint(dynamics.space.unflatten(x), *Jacobian(dynamics, x).stability())
