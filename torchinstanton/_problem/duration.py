"""How long a path may take."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor


class Duration:
    """The time between the two ends.

    Attributes:
        length: That time. It is infinite unless it is prescribed.
        stationary: Whether the path starts in the infinite past, from the stationary state.
        free: Whether the time is an unknown, and may turn out finite.
    """

    length: float
    stationary: ClassVar[bool] = False
    free: ClassVar[bool] = False

    def horizon(self, enough: float) -> float:
        """Returns the time that a mesh must span, if `enough` can stand in for an infinite one."""
        return enough

    def divided(self, steps: Tensor) -> Tensor:
        """Returns as many steps that fill the duration. They are the given ones if any would."""
        return steps


@dataclass(frozen=True)
class FiniteDuration(Duration):
    """The path takes exactly this long."""

    length: float

    def horizon(self, enough: float) -> float:
        return self.length

    def divided(self, steps: Tensor) -> Tensor:
        return torch.full_like(steps, self.length / len(steps))


class InfiniteDuration(Duration):
    """The path leaves an attractor in the infinite past, so that H = 0 along it."""

    length = math.inf
    stationary = True


class FreeDuration(Duration):
    """The path takes as long as is cheapest, so that H = 0 along it. It may start anywhere."""

    length = math.inf
    free = True
