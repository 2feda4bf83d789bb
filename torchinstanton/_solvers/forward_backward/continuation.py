"""Continuation in the strength of the nonlinear terms, from 0 to 1.

It keeps the iteration stable, and on the branch that grows out of the linear response. The
predictor is the secant through the last two solutions. Its residual sets the length of a step.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..._record import Record

# The iteration recovers from about this residual of the predictor, and a step aims at it.
_AIM, _TOO_FAR, _MOST_GROWTH = 0.5, 0.75, 3.0
# Steps that are shorter than this, or than a hundredth of the strength, would never arrive.
_SHORTEST = 1e-4


@dataclass
class StrengthContinuation(Record):
    """The present strength, and the last two that were `reached` with their `solutions`."""

    strength: float = 0.0
    reached: list[float] = field(default_factory=list)
    solutions: list[Tensor] = field(default_factory=list)

    def overshoots(self, predicted: float) -> bool:
        """Returns whether this residual of the predictor calls for a shorter step."""
        return bool(self.reached) and not predicted <= _TOO_FAR

    def advance(self, solution: Tensor, predicted: float) -> Tensor:
        """Accepts a solution whose predictor had this residual, and returns the next predictor."""
        self.reached = [*self.reached[-1:], self.strength]
        self.solutions = [*self.solutions[-1:], solution]
        if len(self.reached) == 1:
            return self._predict(1.0)
        growth = min(_MOST_GROWTH, _AIM / max(predicted, 1e-9))
        strength = self.strength + growth * (self.reached[1] - self.reached[0])
        return self._predict(1.0 if strength > 0.97 else strength)

    def retreat(self, predicted: float) -> Tensor | None:
        """Returns the predictor after a shorter step, unless that would be too short."""
        if not self.reached:
            return None
        share = max(1e-2, _AIM / predicted) if self.overshoots(predicted) else 0.5
        stride = (self.strength - self.reached[-1]) * share
        if stride < max(_SHORTEST, 0.01 * self.reached[-1]):
            return None
        return self._predict(self.reached[-1] + stride)

    def _predict(self, strength: float) -> Tensor:
        self.strength = strength
        if len(self.solutions) == 1:
            return self.solutions[0]
        share = (strength - self.reached[0]) / (self.reached[1] - self.reached[0])
        return torch.lerp(self.solutions[0], self.solutions[1], share)
