"""The conditions that users put on the two ends of a path."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

from torch import Tensor

from ._cycle import Cycle
from ._inputs import TensorLike, real_tensor, state_tensor
from ._model import Spectrum, StateFunction
from ._problem.boundary import Boundary, FixedState, LevelSet, TerminalCost
from ._problem.space import Space


class Integral:
    """The integral ∫`f`(x)dt along a path of finite duration, as an observable or a cost.

    `f` maps a batch of states to `(batch,)`. For a time average, let it divide by the duration.
    """

    def __init__(self, f: StateFunction) -> None:
        if isinstance(f, Integral) or not callable(f):
            raise TypeError(
                f"Integral takes a function of a batch of states, not {type(f).__name__}."
            )
        self.f = f

    def __call__(self, x: Tensor) -> Tensor:
        raise TypeError(
            "An Integral belongs to a whole path, and cannot be part of another function. Pass it "
            "as the observable or the cost itself, with any factor inside: Integral(lambda x: ...)."
        )

    def __repr__(self) -> str:
        return f"Integral({self.f})"


# Checks a user's scalar function under a name, and makes a multiple of it take flat states.
Adapter = Callable[[StateFunction, str, float], StateFunction]


class End(ABC):
    """An end condition."""

    @abstractmethod
    def _bind(self, space: Space, adapt: Adapter) -> Boundary:
        """Returns the condition in flat coordinates."""


def _require_function(function: StateFunction, name: str) -> StateFunction:
    if not callable(function):
        raise TypeError(
            f"{name} must be a function from (batch, *state_shape) to (batch,), such as "
            f"lambda x: x[:, 0], not {type(function).__name__}."
        )
    return function


class Momentum(End):
    """Fixes the momentum at the end: p(end) = `p`."""

    def __init__(self, p: TensorLike) -> None:
        self.p = state_tensor(p, "The end momentum")

    def _bind(self, space: Space, adapt: Adapter) -> Boundary:
        p = space.flat_state(self.p, "The end momentum") * space.cell_volume
        return TerminalCost(lambda x: x @ p)

    def __repr__(self) -> str:
        return f"Momentum({self.p})"


class Cost(End):
    """Sets p(end) = −∇`f`(x(end)): the path that dominates E exp(−f/ε).

    `f` maps a batch of states to `(batch,)`, or is an `Integral`. The action leaves it out.
    """

    def __init__(self, f: StateFunction) -> None:
        self.f = _require_function(f, "The cost")

    def _bind(self, space: Space, adapt: Adapter) -> Boundary:
        return TerminalCost(adapt(self.f, "cost", -1.0))

    def __repr__(self) -> str:
        return f"Cost({self.f})"


class Event(End):
    """Requires `observable`(x(end)) = `value`. The result's multiplier is dS/d`value`.

    `observable` maps a batch of states to `(batch,)`, or is an `Integral`.
    """

    def __init__(self, observable: StateFunction, value: float | Tensor) -> None:
        self.observable = _require_function(observable, "The observable")
        if real_tensor(value, "The event's value").numel() != 1:
            raise ValueError(
                "An Event takes one number as its value. Use rate_function for several values, "
                "or Point to fix the whole state."
            )
        self.value = value

    def _bind(self, space: Space, adapt: Adapter) -> Boundary:
        level = real_tensor(self.value, "The event's value", space.device).double().reshape(())
        return LevelSet(adapt(self.observable, "observable", 1.0), level.detach().clone(), level)

    def __repr__(self) -> str:
        return f"Event({self.observable}, {self.value})"


class Point(End):
    """Fixes the state at the end: x(end) = `x`."""

    def __init__(self, x: TensorLike) -> None:
        self.x = state_tensor(x, "The end point")

    def _bind(self, space: Space, adapt: Adapter) -> Boundary:
        point = space.flat_state(self.x, "The end point")
        return FixedState(point.detach().clone(), point)

    def __repr__(self) -> str:
        return f"Point({self.x})"


class Gaussian:
    """A random start, X₀ ~ N(`mean`, ε·`covariance`). The action includes its cost.

    Args:
        mean: A state. The result has its device and dtype.
        covariance: A number, a diagonal, a matrix or a `Spectrum`, as for a `Model`. It may be
            singular.
    """

    def __init__(self, mean: TensorLike, covariance: TensorLike | Spectrum) -> None:
        state_tensor(mean, "The mean")
        if callable(covariance) and not isinstance(covariance, Spectrum):
            raise TypeError(
                "The covariance of a Gaussian start is constant. Pass a number, a diagonal, a "
                "matrix or a Spectrum, not a function."
            )
        self.mean = mean
        self.covariance = (
            covariance
            if isinstance(covariance, Spectrum)
            else real_tensor(covariance, "The start's covariance")
        )

    def __repr__(self) -> str:
        return f"Gaussian({self.mean}, {self.covariance})"


StartLike: TypeAlias = TensorLike | Gaussian | Cycle
