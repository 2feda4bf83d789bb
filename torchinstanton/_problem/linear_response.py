"""A first end momentum, from the linear response x(end) = x + Wp of the dynamics.

W is the controllability Gramian. The momentum p costs the action ½⟨p, Wp⟩. The observable is not
linearised, so its level is met even where it is curved or has no slope at x.
"""

from collections.abc import Callable

import torch
from torch import Tensor

Response = Callable[[Tensor], Tensor]
Observe = Callable[[Tensor], tuple[Tensor, Tensor]]

# The result is only a first iterate, so a few steps and a loose tolerance are enough.
_POWER_ITERATIONS = 8
_NEWTON_STEPS, _NEWTON_TOLERANCE = 12, 1e-4
# The displacements that are scanned for a crossing of the level, in decades around 1.
_DECADES = 12


def momentum_for_level(
    observe: Observe, level: Tensor, x: Tensor, respond: Response, random: Tensor
) -> Tensor:
    """Returns a cheap p with O(x + Wp) = `level`, or zero if none is found."""
    value, slope = observe(x)
    if value == level:
        return torch.zeros_like(x)
    if slope.isfinite().all() and slope @ (direction := respond(slope)) > 0:
        multiple = _newton(observe, level, x, direction) or _scan(observe, level, x, direction)
        if multiple:
            return multiple * slope
    # At a critical point of the observable, power iteration finds its most responsive direction.
    found, p = torch.zeros_like(x), random
    for _ in range(_POWER_ITERATIONS):
        direction = respond(p)
        if not (multiple := _scan(observe, level, x, direction)):
            break
        found, p = multiple * p, (level - value).sign() * observe(x + multiple * direction)[1]
    return found


def momentum_for_tilt(
    observe: Observe, tilt: float, x: Tensor, respond: Response, random: Tensor
) -> Tensor:
    """Returns tilt·∇O. Where that vanishes, returns a small p along which the cost outweighs S."""
    if (slope := tilt * observe(x)[1].nan_to_num(0, 0, 0)).any():
        return slope

    def with_unit_action(p: Tensor) -> Tensor:
        return (p * (2 / (p @ respond(p))).sqrt()).nan_to_num(0, 0, 0)

    # The shift makes power iteration find the largest eigenvalue of tilt·∇²O·W, not its modulus.
    p, step = with_unit_action(random), 1e-3
    for _ in range(3 * _POWER_ITERATIONS):
        image = observe(x + step * respond(p))[1] * (tilt / step)
        shift, eigenvalue = (image @ respond(image) / 2).sqrt(), image @ respond(p) / 2
        p = with_unit_action(image + shift * p)
    # Rest is a saddle if the eigenvalue exceeds 1. Power iteration may not have come that far yet.
    return p * 0.1 * (eigenvalue > 0.5)


def _newton(observe: Observe, level: Tensor, x: Tensor, direction: Tensor) -> float:
    """Returns the multiple of `direction` that meets the level, or 0 if a step overshoots.

    A scan could step over the narrow crest of a periodic or peaked observable.
    """
    value, slope = observe(x)
    multiple, miss = 0.0, float(level - value)
    enough = _NEWTON_TOLERANCE * abs(miss)
    for _ in range(_NEWTON_STEPS):
        if not (rise := float(slope @ direction)) > 0:
            break
        multiple += miss / rise
        value, slope = observe(x + multiple * direction)
        before, miss = miss, float(level - value)
        if abs(miss) <= enough:
            return multiple
        if not -0.1 < miss / before < 0.9:
            break
    return 0.0


def _scan(observe: Observe, level: Tensor, x: Tensor, direction: Tensor) -> float:
    """Returns the least multiple of `direction`, of either sign, that crosses the level, or 0."""
    side, size = (level - observe(x)[0]).sign(), float(direction.abs().max())

    def first_crossing(multiples: Tensor) -> float:
        for part in multiples.split(max(1, 2**17 // len(x))):
            crossed = side * (observe(x + part[:, None] * direction)[0] - level) >= 0
            if crossed.any():
                return float(part[crossed][0])
        return 0.0

    def scales(low: float, high: float, count: int) -> Tensor:
        return torch.logspace(low, high, count, dtype=x.dtype, device=x.device)

    if not size > 0:
        return 0.0
    lengths = scales(-_DECADES, _DECADES, 4 * _DECADES + 1) / size
    multiple = first_crossing(torch.stack([lengths, -lengths], 1).flatten())
    # Two finer scans narrow the bracket, each by a factor of 16 in the logarithm.
    for decades in 1 / 2, 1 / 32:
        multiple = multiple and first_crossing(multiple * scales(-decades, 0, 17))
    return multiple
