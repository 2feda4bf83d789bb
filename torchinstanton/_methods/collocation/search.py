"""How far to go along a Newton step."""

import math
from dataclasses import dataclass, replace
from itertools import count

from torch import Tensor

from .expansion import Expansion, Step
from .functional import Value

_HALVINGS, _MOST_HALVINGS = 13, 200


@dataclass(frozen=True)
class Curve:
    """A parabola of paths, with the Newton step as its tangent.

    Attributes:
        p, multiplier: Their changes to first order.
    """

    expansion: Expansion
    step: Step
    p: Tensor
    multiplier: Tensor
    bend: Step | None = None

    def at(self, length: float) -> Value:
        step = self.step * length
        return self.expansion.reach(step + self.bend * length**2 if self.bend else step)

    def bent(self, reached: Value, length: float) -> "Curve":
        """Corrected for what the linear prediction missed on the way to `reached`."""
        origin = self.expansion.value
        bend = self.expansion.correction(
            reached.p - origin.p - length * self.p,
            reached.multiplier - origin.multiplier - length * self.multiplier,
        )
        bend = bend * length**-2
        return replace(self, bend=bend + self.bend if self.bend else bend)


def search(
    straight: Curve, slope: float, rounding: float, negligible: float
) -> tuple[Value, float]:
    """A lower point and the length of the step to it, which is 0 if there is none.

    Args:
        slope: The rate at which the merit falls at the origin.
        negligible: A gain that is not worth a step beyond Newton's.
    """
    origin = straight.expansion.value

    def share(trial: Value, length: float) -> float:
        """The gain, over that of a quadratic with its minimum at length 1."""
        expected = max(slope * length * (1 - length / 2), 1e-300)
        return (origin.height + rounding - trial.height) / expected

    curve, expansion = straight, straight.expansion
    # Without a factorisation a bend costs as much as a step, and pays only in a valley.
    bends = 3 if expansion.functional.dense or expansion.damping else 0
    rise = math.inf
    for halvings in count():
        length = 0.5**halvings
        curve = curve if halvings < 4 else straight
        best = curve.at(length)
        # Bending the step follows a curved valley that a straight one would climb out of.
        for _ in range(bends if halvings < 4 else 0):
            if share(best, length) > 0.7 or math.isinf(best.height):
                break
            bent = curve.bent(best, length)
            if not (trial := bent.at(length)).height < best.height:
                break
            curve, best = bent, trial
        if share(best, length) > 0.1:
            break
        # A rise that falls faster than the step is an overshoot, however short the step is by now.
        earlier, rise = rise, best.height - origin.height
        overshoots = rise > 100 * rounding and earlier >= 3 * rise
        if halvings >= (_MOST_HALVINGS if overshoots else _HALVINGS):
            return origin, 0.0
    if length == 1 and share(best, 1.0) > 1.2 and slope > max(negligible, 100 * rounding):
        # On an exponential tail, such as the wait at a saddle, Newton's step is too short.
        while length < 8 and (trial := curve.at(2 * length)).height < best.height - slope / 20:
            best, length = trial, 2 * length
    return best, length
