"""Placing the nodes at equal arclength, and carrying a path to new nodes."""

import math

import torch
from torch import Tensor

from ..._problem.linear import LinearPart
from ..collocation.first_path import _interpolate as interpolate

# The most that one step may add to the time before the end, as a share of it.
_GROWTH = 0.5


def fractions(steps: int, device: torch.device) -> Tensor:
    return torch.linspace(0, 1, steps + 1, dtype=torch.float64, device=device)


def graded_times(linear: LinearPart, steps: int) -> Tensor:
    """Times for a first sweep, while there is no path yet to measure."""
    slowest = linear.slowest_decay or 1.0
    fastest = max(float(linear.rates.abs().max()), slowest)
    stretch = math.asinh(min(fastest / slowest, 1e4) * math.log(steps))
    shape = torch.sinh(stretch * (1 - fractions(steps - 1, linear.rates.device)))
    return _from_fixed_point(-math.log(steps) / slowest * shape / shape[0])


def equal_arclength(
    t: Tensor, travelled: Tensor, steps: int, linear: LinearPart
) -> tuple[Tensor, Tensor]:
    """The times that cut a path into equal lengths, and their fractional indices among `t`.

    Args:
        travelled: The length up to each node, which must be positive at the last.
    """
    index = torch.arange(len(t), dtype=t.dtype, device=t.device)
    # The ramp keeps the knots distinct where the path rests.
    s = travelled / travelled[-1] * (1 - 1e-9) + 1e-9 * index / index[-1]
    # A path leaves a fixed point exponentially, so its time is about linear in log s.
    knots, wanted = s[1:].log(), fractions(steps, t.device)[1:].log()
    slope = (t[2] - t[1]) / (knots[1] - knots[0])
    times = interpolate(knots, t[1:, None], wanted)[:, 0] + slope * (wanted - knots[0]).clamp(max=0)
    # Along a neutral mode the steps would outgrow what an explicit scheme can follow.
    offset = 2 / linear.slowest_decay if linear.slowest_decay else -times[(steps - 1) // 2]
    ramp = math.log1p(_GROWTH) * torch.arange(steps, dtype=t.dtype, device=t.device)
    wanted_age = (offset - times).log().flip(0) - ramp
    age = wanted_age.cummin(0).values
    times = torch.where((age < wanted_age).flip(0), offset - (age + ramp).exp().flip(0), times)
    times[-1] = 0
    logs = interpolate(t[1:], knots[:, None], times)[:, 0] + (times - t[1]).clamp(max=0) / slope
    positions = interpolate(s, index[:, None], logs.exp())[:, 0]
    return _from_fixed_point(times), torch.nn.functional.pad(positions, (1, 0))


def resample(rows: Tensor, positions: Tensor, chunk: int) -> Tensor:
    """The rows at fractional indices, by linear interpolation."""
    below = positions.long().clamp(max=len(rows) - 2)
    share = (positions - below)[:, None].to(rows.dtype)
    result = rows.new_empty(len(positions), rows.shape[1])
    for part, low, weight in zip(*(v.split(chunk) for v in (result, below, share)), strict=True):
        torch.lerp(rows[low], rows[low + 1], weight, out=part)
    return result


def _from_fixed_point(times: Tensor) -> Tensor:
    return torch.nn.functional.pad(times, (1, 0), value=-math.inf)
