"""Placing the nodes at equal arclength."""

import math

import torch
from torch import Tensor

from ..._old.linear import LinearPart
from ..interpolation import interpolate


def fractions(steps: int, device: torch.device) -> Tensor:
    return torch.linspace(0, 1, steps + 1, dtype=torch.float64, device=device)


def graded_times(linear: LinearPart, steps: int, horizon: float) -> Tensor:
    """Times from −`horizon` to 0 that need no path: even on the fastest scale, then geometric."""
    slowest = linear.slowest_decay or 1.0
    fastest = min(max(float(linear.rates.abs().max()), slowest), 1e4 * slowest)
    shape = torch.sinh(math.asinh(fastest * horizon) * (1 - fractions(steps, linear.rates.device)))
    return -horizon * (shape / shape[0])


def equal_arclength(
    t: Tensor, travelled: Tensor, steps: int, linear: LinearPart, growth: float
) -> Tensor:
    """The times that cut a path into equal lengths.

    Args:
        travelled: The length up to each node, which must be positive at the last.
        growth: The most that one step may add to the time before the end, as a share of it.
    """
    index = torch.arange(len(t), dtype=t.dtype, device=t.device)
    # The ramp keeps the knots distinct where the path rests.
    s = travelled / travelled[-1] * (1 - 1e-9) + 1e-9 * index / index[-1]
    # A path leaves a fixed point exponentially, so its time is about linear in log s.
    knots, wanted = s[1:].log(), fractions(steps, t.device)[1:].log()
    slope = (t[4] - t[1]) / (knots[3] - knots[0])
    times = interpolate(knots, t[1:, None], wanted)[:, 0] + slope * (wanted - knots[0]).clamp(max=0)
    # Along a neutral mode the steps would outgrow what an explicit scheme can follow.
    offset = 2 / linear.slowest_decay if linear.slowest_decay else -times[(steps - 1) // 2]
    ramp = math.log1p(growth) * torch.arange(steps, dtype=t.dtype, device=t.device)
    wanted_age = (offset - times).log().flip(0) - ramp
    age = wanted_age.cummin(0).values
    times = torch.where((age < wanted_age).flip(0), offset - (age + ramp).exp().flip(0), times)
    times[-1] = 0
    return from_fixed_point(times)


def from_fixed_point(times: Tensor) -> Tensor:
    return torch.nn.functional.pad(times, (1, 0), value=-math.inf)
