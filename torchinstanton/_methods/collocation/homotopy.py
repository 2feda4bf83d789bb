"""Switching the nonlinearity on in steps."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..base import Record

# The first residual at which a step is as long as the iteration can take.
_AIM = 0.5
_SHORTEST = 1e-4


@dataclass
class Homotopy(Record):
    """The strength of the nonlinear terms, and the last two solutions at lower strengths.

    Attributes:
        steps: The iterations at this strength.
        first, best: Their first and their least residual.
    """

    strength: float
    reached: list[float] = field(default_factory=list)
    anchors: list[Tensor] = field(default_factory=list)
    steps: int = 0
    first: float = math.inf
    best: float = math.inf
    best_step: int = 0

    def is_lost(self, residual: float, patience: int) -> bool:
        """Notes a residual, and tells whether this strength should be given up."""
        self.steps += 1
        if self.steps == 1:
            self.first = residual
        if residual < 0.9 * self.best:
            self.best, self.best_step = residual, self.steps
        too_far = bool(self.anchors) and self.steps == 1 and residual > 1.5 * _AIM
        return too_far or not residual < 1e3 or self.steps > self.best_step + patience

    def advance(self, solution: Tensor) -> Tensor:
        """The first iterate at the next strength."""
        self.reached = [*self.reached[-1:], self.strength]
        self.anchors = [*self.anchors[-1:], solution]
        if len(self.reached) == 1:
            return self._aim(1.0)
        growth = min(3, _AIM / max(self.first, 1e-9))
        return self._aim(self.strength + growth * (self.reached[1] - self.reached[0]))

    def retreat(self) -> Tensor | None:
        """The first iterate after a shorter step, unless the steps have become too short."""
        if not self.anchors:
            return None
        share = max(_AIM / self.first, 1e-2) if self.steps == 1 and self.first < math.inf else 0.5
        stride = (self.strength - self.reached[-1]) * share
        if stride < max(_SHORTEST, 0.01 * self.reached[-1]):
            return None
        return self._aim(self.reached[-1] + stride)

    def _aim(self, strength: float) -> Tensor:
        self.strength = 1.0 if strength > 0.97 and self.strength < 1 else strength
        self.steps, self.best, self.best_step = 0, math.inf, 0
        if len(self.anchors) == 1:
            return self.anchors[0]
        share = (self.strength - self.reached[0]) / (self.reached[1] - self.reached[0])
        return torch.lerp(self.anchors[0], self.anchors[1], share)
