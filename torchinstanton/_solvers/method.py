"""The interface of a solver: `init`, `step` and `finish` over a state that can be stored."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Self, TypeVar

import torch
from torch import Tensor

from .._discretisation.path import Guess, Path
from .._problem.problem import Problem
from .._record import Record

__all__ = ["Guess", "Method", "Progress", "Solution"]


@dataclass(frozen=True)
class Progress:
    """What one iteration reports.

    Attributes:
        phase: A few words on what the solver was doing, which users read in the history.
        status: "running", "converged", or a failure named in `_errors.REMEDIES`.
        detail: What exactly went wrong, as a sentence.
        error: The relative error of the action, once the mesh has been reviewed.
        merit, outline: The action plus the cost of the end, and the path's `outline` less the
            origin. A solver that takes batches gives them.
    """

    action: float
    residual: float
    nodes: int
    phase: str
    status: str = "running"
    detail: str = ""
    error: float = math.inf
    merit: float | None = None
    outline: Tensor | None = None


@dataclass
class Solution(Record):
    """A solver's current path, in flat coordinates, with the start first and the end last.

    Attributes:
        t: `(nodes,)` increasing times that end at 0. The first may be −∞.
        weights: `(nodes,)` finite quadrature weights in time.
        action: It includes the cost of the start, but not that of the end.
        multiplier: p at the end, over the gradient of the end's observable.
        error_estimate: The relative error of the action.
        arclength: `(nodes,)` the length travelled in the noise norm, if the solver tracks it.
        edges: The ends of the time intervals whose Gauss points are the inner nodes. Solvers with
            error control give them, and the sweeps do not.
    """

    x: Tensor
    p: Tensor
    t: Tensor
    weights: Tensor
    action: float
    multiplier: float
    error_estimate: float
    arclength: Tensor | None = None
    edges: Tensor | None = None

    @classmethod
    def of(
        cls,
        path: Path,
        x: tuple[Tensor, Tensor],
        p: tuple[Tensor, Tensor],
        action: float,
        error: float,
    ) -> Self:
        """Makes a solution from a path, and from x and p at its two ends."""

        def nodes(inner: Tensor, first: Tensor, last: Tensor) -> Tensor:
            return torch.cat([first[None], inner.flatten(0, 1), last[None]])

        t, zero = nodes(path.t, path.edges[0], path.edges[-1]), path.edges[-1]
        columns = nodes(path.x, *x), nodes(path.p, *p), t, nodes(path.mesh.weights, zero, zero)
        return cls(*columns, action, path.multiplier, error, edges=path.edges)

    def as_guess(self) -> Guess:
        return Guess(self.x, self.p, self.t, self.multiplier, self.edges)

    def as_path(self) -> Path:
        """Returns the inner nodes as piecewise polynomials. The solution must have `edges`."""
        assert self.edges is not None
        return Path.from_nodes(self.edges, self.x, self.p, self.multiplier)


StateT = TypeVar("StateT", bound=Record)


class Method(ABC, Generic[StateT]):
    """A way to compute instantons. Its members are internal, and run with gradients off."""

    default_iterations: ClassVar[int]
    # Raise this when the state's fields change. Older checkpoints then go on from their path.
    state_version: ClassVar[int] = 1
    # Whether it takes the problems that are `Problem.special`.
    general: ClassVar[bool] = False
    # Whether many paths cost little more than one, through `init_together` and `step_together`.
    takes_batches = False

    @abstractmethod
    def memory(self, size: int) -> float:
        """Returns the bytes needed for states of `size` numbers, before anything is allocated."""

    def refusal(self, problem: Problem) -> str:
        """Returns why the method cannot solve this problem and what can, or else nothing."""
        return ""

    def solver_for(self, problem: Problem) -> "Method[Any]":
        """Returns the method that does the work on this problem."""
        return self

    def lead(self, state: StateT) -> Guess | None:
        """Returns the path from which another solver should go on, after this one has failed."""
        return None

    def init_together(
        self, problem: Problem, tol: float, starts: list[tuple[int, Guess | None]]
    ) -> list[StateT]:
        """Does `init` for several guesses, each with its `Problem.member`."""
        raise NotImplementedError

    def step_together(self, problem: Problem, tol: float, states: list[StateT]) -> list[Progress]:
        """Does `step` for states from `init_together`."""
        raise NotImplementedError

    @abstractmethod
    def init(self, problem: Problem, tol: float, guess: Guess | None) -> StateT:
        """Returns the first iterate."""

    @abstractmethod
    def step(self, problem: Problem, tol: float, state: StateT) -> Progress:
        """Does one iteration, and updates `state` in place.

        A deadline or Ctrl-C can interrupt it at any call of the dynamics. `finish` must still
        work after that.
        """

    @abstractmethod
    def finish(self, problem: Problem, state: StateT) -> Solution:
        """Returns the current iterate. It may be called at any time, and changes no state."""
