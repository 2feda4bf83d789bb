"""What a method is: `init`, `step` and `finish` over a plain state of tensors."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from .._problem.problem import Problem


@dataclass
class Record:
    """A dataclass of tensors, numbers, strings, lists and records, which a checkpoint can hold.

    Anything derived belongs in a `functools.cached_property` or a field with `init=False`;
    neither is stored.
    """

    _kinds: ClassVar[dict[str, type["Record"]]] = {}

    def __init_subclass__(cls) -> None:
        Record._kinds[cls.__name__] = cls

    def stored(self) -> dict[str, Any]:
        """The arguments that make this record again."""
        return {f.name: getattr(self, f.name) for f in fields(self) if f.init}


def pack(value: Any) -> Any:
    """Records as plain dictionaries, which `torch.load(weights_only=True)` accepts."""
    if isinstance(value, Record):
        stored = {name: pack(item) for name, item in value.stored().items()}
        return {"record": type(value).__name__, "fields": stored}
    return [pack(item) for item in value] if isinstance(value, list) else value


def unpack(value: Any, device: torch.device) -> Any:
    """The inverse of `pack`."""
    if isinstance(value, dict):
        stored = {name: unpack(item, device) for name, item in value["fields"].items()}
        return Record._kinds[value["record"]](**stored)
    if isinstance(value, list):
        return [unpack(item, device) for item in value]
    return value.to(device, copy=True) if isinstance(value, Tensor) else value


@dataclass(frozen=True)
class Guess:
    """A path to start from, in flat coordinates. Bare points come with `x` alone."""

    x: Tensor
    p: Tensor | None = None
    t: Tensor | None = None
    multiplier: float | None = None
    edges: Tensor | None = None


@dataclass(frozen=True)
class Progress:
    """What one iteration reports.

    Attributes:
        status: "running", "converged", or a failure named in `_errors.REMEDIES`.
        detail: What exactly went wrong, as a sentence.
    """

    action: float
    residual: float
    nodes: int
    status: str = "running"
    detail: str = ""


@dataclass(frozen=True)
class Solution:
    """A method's current path, in flat coordinates, with the start first and the end last.

    Attributes:
        t: `(nodes,)` increasing times that end at 0. The first may be −∞.
        weights: `(nodes,)` finite quadrature weights in time.
        error_estimate: Relative error of the action.
        arclength: `(nodes,)` length travelled in the noise norm, if the method tracks it.
        edges: Ends of the time intervals, if the inner nodes are their Gauss points.
    """

    x: Tensor
    p: Tensor
    t: Tensor
    weights: Tensor
    action: float
    multiplier: float | None
    error_estimate: float
    arclength: Tensor | None = None
    edges: Tensor | None = None


StateT = TypeVar("StateT", bound=Record)


class Method(ABC, Generic[StateT]):
    """A way to compute instantons. Its members are internal; they run with gradients off."""

    default_iterations: ClassVar[int]
    # Raised when the state's fields change, so that older checkpoints restart from their path.
    state_version: ClassVar[int] = 1

    @abstractmethod
    def memory(self, size: int) -> float:
        """The bytes needed for states of `size` numbers, known before anything is allocated."""

    @abstractmethod
    def init(self, problem: Problem, tol: float, guess: Guess | None) -> StateT:
        """The first iterate. Raises ValueError if the method cannot do this problem."""

    @abstractmethod
    def step(self, problem: Problem, tol: float, state: StateT) -> Progress:
        """One iteration, which updates `state` in place."""

    @abstractmethod
    def finish(self, problem: Problem, state: StateT) -> Solution:
        """The current iterate. It may be called at any time, and leaves `state` as it is."""
