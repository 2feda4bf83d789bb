"""A first end point for an event: the cheapest way to its level under the linearised dynamics."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._old.problem import Problem


def aim_at_level(problem: Problem, origin: Tensor, respond: Callable[[Tensor], Tensor]) -> Tensor:
    """The end momentum whose response takes the observable from `origin` to the event's level.

    Args:
        respond: The linear map from an end momentum to the displacement of the end point.
    """
    level = problem.end.level
    assert level is not None
    value, slope = problem.observe(origin)
    miss = level - value
    if miss == 0:
        return torch.zeros_like(origin)
    if slope.isfinite().all() and slope @ (direction := respond(slope)) > 0:
        if multiple := _approach(problem, origin, direction, miss, slope):
            return multiple * slope
        momentum = _scaled_to_level(problem, origin, slope, direction)
        if momentum is not None:
            return momentum
    # At a critical point of the observable, power iteration finds its softest direction.
    momentum = problem.space.random(len(origin))
    for _ in range(8):
        scaled = _scaled_to_level(problem, origin, momentum, respond(momentum))
        if scaled is None:
            break
        momentum = miss.sign() * problem.observe(origin + respond(scaled))[1]
    scaled = _scaled_to_level(problem, origin, momentum, respond(momentum))
    return torch.zeros_like(origin) if scaled is None else scaled


def _approach(
    problem: Problem, origin: Tensor, direction: Tensor, miss: Tensor, slope: Tensor
) -> float | None:
    """The multiple of `direction` that meets the level, if Newton's method never overshoots.

    A scan could step over the narrow crest of a periodic or peaked observable.
    """
    assert problem.end.level is not None
    multiple, left = 0.0, miss
    for _ in range(12):
        if not (rise := slope @ direction) > 0:
            break
        multiple += float(left / rise)
        value, slope = problem.observe(origin + multiple * direction)
        share = float((problem.end.level - value) / left)
        left = problem.end.level - value
        if left.abs() <= 1e-4 * miss.abs():
            return multiple
        if not -0.1 < share < 0.9:
            break
    return None


def _scaled_to_level(
    problem: Problem, origin: Tensor, momentum: Tensor, direction: Tensor
) -> Tensor | None:
    """The least multiple of `momentum`, of either sign, whose response crosses the level."""
    observable, level = problem.end.observable, problem.end.level
    assert observable is not None
    assert level is not None
    side = (level - observable(origin[None])[0]).sign()
    size = direction.abs().max()
    if not size > 0:
        return None

    def first_crossing(multiples: Tensor) -> Tensor | None:
        (values,) = problem.chunked(
            lambda part: (observable(origin + part[:, None] * direction),), multiples
        )
        crossed = side * (values - level) >= 0
        return multiples[crossed][0] if crossed.any() else None

    def scales(low: float, high: float, count: int) -> Tensor:
        return torch.logspace(low, high, count, dtype=origin.dtype, device=origin.device)

    lengths = scales(-12, 12, 49) / size
    multiple = first_crossing(torch.stack([lengths, -lengths], 1).flatten())
    for decades in (1 / 2, 1 / 32):
        if multiple is not None:
            multiple = first_crossing(multiple * scales(-decades, 0, 17))
    return None if multiple is None else multiple * momentum
