"""The likeliest ends under a cheap model of the action: the design points of reliability analysis.

An end is centre + ξ·root, with the action ½|ξ|² or an estimate of it. From many random directions,
the action plus the cost is minimised by gradient steps of Barzilai and Borwein, IMA J. Numer. Anal.
8 (1988) 141. A level is kept by moving along the ray through ξ.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._problem.autodiff import gradient, variable
from .._problem.boundary import Boundary
from .._problem.space import Space

# Rays are scanned over so many octaves to either side of their given length.
_OCTAVES, _PER_OCTAVE = 30, 3
# The longest step, and one that is short enough to stop at, both relative to |ξ|.
_LONGEST_STEP, _SHORTEST_STEP = 0.3, 3e-4
# The rise, as a share of |ξ|², that a step may make.
_RISE = 0.01
# Points are the same if they are closer than this share of |ξ|.
_SAME = 0.15


def best_multiples(
    space: Space, end: Boundary, centre: Tensor, rays: Tensor, actions: Tensor, far: bool = False
) -> Tensor:
    """Returns the multiple of each ray that is best if the action grows with its square.

    That is the first to cross a level, or the one with the least sum of action and cost. It is NaN
    if the level is not crossed. If the sum falls without end it is NaN too, or if `far` the
    multiple from which on the cost gains twice the action.
    """
    multiples = torch.logspace(
        -_OCTAVES, _OCTAVES, 2 * _OCTAVES * _PER_OCTAVE + 1, 2, dtype=rays.dtype, device=rays.device
    )

    def scan(multiples: Tensor) -> Tensor:
        def observe(multiples: Tensor, rays: Tensor) -> tuple[Tensor]:
            return (end.observable(centre + multiples[..., None] * rays),)

        columns = multiples.T.contiguous()
        return space.chunked(observe, columns, rays.expand(len(columns), -1, -1))[0].T

    multiples = multiples.expand(len(rays), -1)
    if not end.constrained:
        sums = (multiples**2 * actions[:, None] + end.cost(scan(multiples))).nan_to_num(math.inf)
        short = sums + multiples**2 * actions[:, None] > sums[:, :1]
        beyond = (multiples * short).amax(1) if far else math.nan
        return multiples[0, sums.argmin(1)].where(sums[:, -1] > sums.amin(1), beyond)
    side = end.miss(end.observable(centre)).sign()
    for _ in range(2):
        crossed = side * end.miss(scan(multiples)) <= 0
        first = multiples.gather(1, crossed.int().argmax(1, keepdim=True))
        multiples = first * torch.logspace(
            -1 / _PER_OCTAVE, 0, 16, 2, dtype=rays.dtype, device=rays.device
        )
    return first[:, 0].where(crossed.any(1), math.nan)


def design_points(
    end: Boundary, centre: Tensor, root: Tensor, xi: Tensor, action: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """Minimises from each row of ξ. Returns the rows, and their sums of `action` and cost."""
    rate, best = torch.ones_like(xi[:, :1]), None
    for _ in range(20 + 2 * xi.shape[1]):
        new = _evaluate(end, centre, root, xi, action)
        if best is not None:
            move, change = new[0] - best[0], new[1] - best[1]
            # These steps do not descend every time, but one that rises far has left its valley.
            kept = new[2] <= best[2] + _RISE * _dot(best[0], best[0])
            spectral = (_dot(move, move) / _dot(move, change)).abs().nan_to_num(1, 1)
            rate = spectral.where(kept, (_dot(move, move) / _dot(best[1], best[1])).sqrt() / 4)
            new = tuple(part.where(kept, old) for part, old in zip(new, best, strict=True))
        best, step = new, rate * new[1]
        share = (_dot(step, step) / _dot(best[0], best[0])).sqrt().nan_to_num(0, 0)
        if not (share > _SHORTEST_STEP).any():
            break
        xi = best[0] - step * (_LONGEST_STEP / share).clamp(max=1)
    assert best is not None
    return best[0], best[2][:, 0]


def _evaluate(
    end: Boundary, centre: Tensor, root: Tensor, xi: Tensor, action: Callable[[Tensor], Tensor]
) -> tuple[Tensor, ...]:
    """Moves ξ along its ray to any level. Returns it, the gradient along that, and the sum."""
    if end.constrained:
        value, slope = end.observe(centre + xi @ root)
        normal = slope @ root.T
        growth = end.miss(value)[:, None] / _dot(normal, xi)
        xi = xi * (1 + growth)
    with torch.enable_grad():
        leaf = variable(xi)
        sums = action(leaf) + (end.cost(end.observable(centre + leaf @ root)) if end.tilt else 0)
        slope, sums = gradient(sums, leaf), sums.detach()[:, None]
    if end.constrained:
        slope = slope - normal * (_dot(slope, xi) / _dot(normal, xi))
        sums = sums.where(growth.abs() < _LONGEST_STEP, math.inf)
    return xi, slope, sums.nan_to_num(math.inf, math.inf, math.inf)


def distinct(xi: Tensor, sums: Tensor, most: int) -> list[int]:
    """Returns the indices of the lowest points that differ from each other."""
    chosen: list[int] = []
    while len(chosen) < most and sums.min() < math.inf:
        chosen.append(best := int(sums.argmin()))
        sums = sums.masked_fill((xi - xi[best]).norm(dim=1) <= _SAME * xi[best].norm(), math.inf)
    return chosen


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(1, keepdim=True)
