"""How long a path may take."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar


class Duration(ABC):
    """The time between the two ends.

    Attributes:
        length: That time. It is infinite unless it is prescribed.
        stationary: Whether the path starts in the infinite past, from the stationary state.
        free: Whether the time is an unknown, and may turn out finite.
    """

    length: float
    stationary: ClassVar[bool] = False
    free: ClassVar[bool] = False

    @abstractmethod
    def horizon(self, enough: float) -> float:
        """Returns the time that a mesh must span, if `enough` can stand in for an infinite one."""


@dataclass(frozen=True)
class FiniteDuration(Duration):
    """The path takes exactly this long."""

    length: float

    def horizon(self, enough: float) -> float:
        return self.length


class InfiniteDuration(Duration):
    """The path leaves an attractor in the infinite past, so that H = 0 along it."""

    length = math.inf
    stationary = True

    def horizon(self, enough: float) -> float:
        return enough


class FreeDuration(Duration):
    """The path takes as long as is cheapest, so that H = 0 along it. It may start anywhere."""

    length = math.inf
    free = True

    def horizon(self, enough: float) -> float:
        return enough
