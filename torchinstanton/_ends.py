"""The conditions a path can meet at t = 0."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ._inputs import TensorLike, real_tensor
from ._model import StateFunction
from ._problem.space import Space


@dataclass(frozen=True)
class Terminal:
    """An end condition as the methods see it, on flat states.

    Either x(end) = `point`, or p(end) = multiplier · ∇`observable`. The multiplier is `gain`
    unless a `level` is set; then it is whatever makes observable(x(end)) = `level`.
    """

    observable: StateFunction | None = None
    level: Tensor | None = None
    point: Tensor | None = None
    gain: float = 1.0

    @property
    def is_free(self) -> bool:
        """Whether the end is only pulled, and not held."""
        return self.level is None and self.point is None


Adapter = Callable[[StateFunction, str], StateFunction]


class End(ABC):
    """An end condition."""

    @abstractmethod
    def _bind(self, space: Space, adapt: Adapter) -> Terminal:
        """`adapt(function, name)` checks a user's scalar function and makes it take flat states."""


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
        self.p = real_tensor(p, "The end momentum")

    def _bind(self, space: Space, adapt: Adapter) -> Terminal:
        p = space.flat_state(self.p, "The end momentum") * space.cell_volume
        return Terminal(observable=lambda x: x @ p)

    def __repr__(self) -> str:
        return f"Momentum({self.p})"


class Cost(End):
    """Sets p(end) = −∇`f`(x(end)): the path that dominates E exp(−f/ε)."""

    def __init__(self, f: StateFunction) -> None:
        self.f = _require_function(f, "The cost")

    def _bind(self, space: Space, adapt: Adapter) -> Terminal:
        cost = adapt(self.f, "cost")
        return Terminal(observable=lambda x: -cost(x))

    def __repr__(self) -> str:
        return f"Cost({self.f})"


class Event(End):
    """Requires `observable`(x(end)) = `value`. The result's multiplier is dS/d`value`."""

    def __init__(self, observable: StateFunction, value: float | Tensor) -> None:
        self.observable = _require_function(observable, "The observable")
        if real_tensor(value, "The event's value").numel() != 1:
            raise ValueError(
                "An Event takes one number as its value. Use rate_function for several values, "
                "or Point to fix the whole state."
            )
        self.value = value

    def _bind(self, space: Space, adapt: Adapter) -> Terminal:
        level = real_tensor(self.value, "The event's value", space.device).double().reshape(())
        return Terminal(observable=adapt(self.observable, "observable"), level=level)

    def __repr__(self) -> str:
        return f"Event({self.observable}, {self.value})"


class Point(End):
    """Fixes the state at the end: x(end) = `x`."""

    def __init__(self, x: TensorLike) -> None:
        self.x = real_tensor(x, "The end point")

    def _bind(self, space: Space, adapt: Adapter) -> Terminal:
        return Terminal(point=space.flat_state(self.x, "The end point"))

    def __repr__(self) -> str:
        return f"Point({self.x})"
