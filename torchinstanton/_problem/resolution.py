"""Whether a field's grid resolves the path that was found."""

import functools

import torch
from torch import Tensor

from .problem import Problem

# The shares that are worth a warning. That of a path with a kink is larger, since its spectrum
# falls only like a power.
_SMOOTH_LIMIT, _KINKED_LIMIT = 3e-5, 5e-2


def unresolved_share(problem: Problem, t: Tensor, x: Tensor, p: Tensor) -> float | None:
    """Returns the share of the shortest waves in the states and momenta, if it is too large.

    The action is of the size of Σₖ |p̂||x̂|, so this share is a guide to the error of the grid.
    """
    space, grid = problem.space, problem.space.grid
    if grid is None:
        return None
    axes = tuple(range(-len(grid.points), 0))

    def amplitudes(rows: Tensor) -> Tensor:
        fields = rows.reshape(len(rows), -1, *grid.points)
        sizes: Tensor = torch.fft.rfftn(fields, dim=axes).abs()
        return sizes

    spacings = (side / count for side, count in zip(grid.length, grid.points, strict=True))
    fractions = (k.abs() * h for k, h in zip(grid.wavenumbers(space.device), spacings, strict=True))
    fraction = functools.reduce(torch.maximum, fractions) / torch.pi
    states, momenta = amplitudes(x - problem.origin), amplitudes(p)

    def share(density: Tensor, band: Tensor) -> float:
        peak = density.sum(1).amax(0)
        return float((peak * band).sum() / peak.sum().clamp(min=1e-300))

    # A model that is dealiased by the two-thirds rule leaves the last third empty.
    edge = 1.0 if share(states**2, fraction > 0.67) > (1e3 * problem.rounding) ** 2 else 2 / 3
    shortest = fraction > 0.8 * edge
    tail = max(share(states * momenta, shortest), share(states**2, shortest))
    # White noise answers a pointwise observable with a kink, which no grid resolves quickly.
    forced = amplitudes(problem.dynamics.forcing(t, x, p))
    kinked = share(forced**2, shortest) > 1e-2
    if kinked:
        # Its spectrum falls like 1/k², which leaves about this much beyond the grid.
        tail = min(8 * tail, 1.0)
    return tail if tail > (_KINKED_LIMIT if kinked else _SMOOTH_LIMIT) else None
