"""The way around a fixed point that has more than one unstable direction.

A path across such a hilltop is no minimum. But the longer it waits there, the flatter the action
becomes, so that neither its curvature nor a small push shows the way down.
"""

import torch
from torch import Tensor

from ..._old.jacobian import Jacobian
from ..._old.problem import Problem
from .path import Path

_MOST_STOPS = 8
# Relative to the path's greatest speed, and to the fastest growth.
_SLOW, _NEUTRAL = 0.05, 1e-3


def detour(problem: Problem, path: Path, metric: Tensor) -> Tensor | None:
    """Points of a path that avoids a hilltop on this one, if there is any."""
    x, units = path.x.flatten(0, 1), metric.rsqrt()
    steps = x.diff(dim=0, prepend=x[:1])
    travelled = (steps / units).norm(dim=1).cumsum(0)
    length = travelled[-1]
    for stop in _stops((problem.velocity(x) / units).norm(dim=1)):
        distance = travelled - travelled[stop]
        chord = (distance.abs() < length / 20).double() @ steps
        offset = _way_down(problem, x[stop], chord, units, length)
        if offset is not None:
            share = distance / torch.where(distance < 0, -distance[0], distance[-1])
            return torch.addr(x, 1 - share.square(), offset)
    return None


def _stops(speeds: Tensor) -> list[int]:
    """The slowest node of each slow stretch that lies between two fast ones."""
    fast = speeds > _SLOW * speeds.max()
    stretch = fast.cumsum(0)
    speeds = speeds.masked_fill(fast | (stretch == 0) | (stretch == stretch[-1]), torch.inf)
    stops: list[int] = []
    while len(stops) < _MOST_STOPS and speeds.min().isfinite():
        stops.append(int(speeds.argmin()))
        speeds = speeds.masked_fill(stretch == stretch[stops[-1]], torch.inf)
    return stops


def _way_down(
    problem: Problem, top: Tensor, chord: Tensor, units: Tensor, length: Tensor
) -> Tensor | None:
    """An offset across the path, as far as the drift itself pushes outward."""
    rates, rows = Jacobian(problem, top).leading_modes()
    rows = rows * units
    sizes = rows.norm(dim=1)
    growing = (rates > _NEUTRAL * rates[0].abs()) & (sizes > 1e-6 * sizes.max())
    if growing.sum() < 2:
        return None
    rows = (rows * (rates / rates[0] / sizes)[:, None])[growing]
    along = rows @ (chord / units)
    across = rows - along[:, None] * (along @ rows) / (along @ along).clamp(min=1e-300)
    _, strengths, directions = torch.linalg.svd(across, full_matrices=False)
    if not strengths[0] > _NEUTRAL / 2:
        return None
    reaches = length * torch.logspace(-2.5, 0, 40, dtype=top.dtype, device=top.device)
    offsets = reaches[:, None] * directions[0] * units
    drifts = problem.velocity(torch.cat([top[None], top + offsets]))
    outward = int(((drifts[1:] - drifts[0]) @ (directions[0] / units) > 0).cumprod(0).sum())
    return offsets[outward - 1] if outward else None
