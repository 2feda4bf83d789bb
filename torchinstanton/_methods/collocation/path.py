"""A path on a mesh, and what a solver for one mesh looks like."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

from torch import Tensor

from ..._old.problem import Problem
from ..base import Record
from .mesh import Mesh

# The accuracy at which a path is good enough to tell where its mesh is too coarse.
ROUGH = 1e-3


@dataclass
class OldPath(Record):
    """State and momentum at the Gauss points, `(intervals, points, n)`."""

    edges: Tensor
    x: Tensor
    p: Tensor
    multiplier: float = 0.0

    @cached_property
    def mesh(self) -> Mesh:
        return Mesh(self.edges, self.x.shape[1])

    def on(self, edges: Tensor) -> "Path":
        """The same path on other intervals. Beyond its own it waits where it is, unforced."""
        t = Mesh(edges, self.mesh.points).times
        inside = (t > self.edges[0]) & (t < self.edges[-1])
        x, p = self.mesh.evaluate(self.x, t), self.mesh.evaluate(self.p, t)
        return replace(self, edges=edges - edges[-1], x=x, p=p * inside[..., None])

    def with_points(self, points: int) -> "Path":
        t = Mesh(self.edges, points).times
        return replace(self, x=self.mesh.evaluate(self.x, t), p=self.mesh.evaluate(self.p, t))

    def bisected(self) -> "Path":
        return self.subdivided(self.mesh.bisected())

    def subdivided(self, edges: Tensor) -> "Path":
        """A faster `on`, for `edges` that include the present ones."""
        parents, matrices = self.mesh.subdivision(Mesh(edges, self.mesh.points))
        x, p = matrices @ self.x[parents], matrices @ self.p[parents]
        return replace(self, edges=edges, x=x, p=p)


Path = OldPath


@dataclass
class Goal(Record):
    """What is asked of a solver on one mesh.

    Attributes:
        accuracy: The relative error that the iteration may leave.
        counts: Whether the action enters the error estimate, rather than just guiding the mesh.
        final: Whether this mesh may give the answer.
    """

    accuracy: float
    counts: bool = False
    final: bool = False


@dataclass(frozen=True)
class Iteration:
    """What one iteration on a fixed mesh achieved.

    Attributes:
        scale: What errors are relative to: the action, unless that is lost in rounding.
        error: The relative error that stopping now leaves in the action.
        settled: Whether there is no more to gain at the accuracy asked for.
        gave_up: Whether a sturdier solver should take over: from `lead`, or from the beginning.
        failure: A status from `REMEDIES`, if the solver has given up.
    """

    action: float
    scale: float
    residual: float
    error: float
    settled: bool = False
    gave_up: bool = False
    lead: Path | None = None
    failure: str = ""
    detail: str = ""


@dataclass
class Solver(Record, ABC):
    """Solves the discrete equations on one mesh.

    Attributes:
        calibration: The share of the local error estimates that the action usually shows. It only
            guides the mesh; the finer mesh has the last word.
    """

    calibration: ClassVar[float] = 1.0

    @property
    @abstractmethod
    def mesh(self) -> Mesh:
        """The current mesh."""

    @abstractmethod
    def iterate(self, problem: Problem, goal: Goal) -> Iteration:
        """One iteration."""

    @abstractmethod
    def path(self, problem: Problem) -> Path:
        """The current iterate."""

    @abstractmethod
    def ends(self, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
        """p at the start, and x and p at the end."""

    @abstractmethod
    def moved(self, problem: Problem, path: Path, off_pace: bool) -> Self:
        """A solver that goes on from this one's path on another mesh.

        Args:
            off_pace: Whether H is far from zero along the way, rather than at the ends.
        """

    @abstractmethod
    def memory(self, size: int, intervals: int) -> float:
        """The bytes that such a solver needs on a mesh."""

    def speed_metric(self) -> Tensor | None:
        """Weights `(n,)` that stand in for a⁻¹, if this solver can wait at saddles."""
        return None
