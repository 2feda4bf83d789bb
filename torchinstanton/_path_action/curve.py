"""A curve through given points: of high order where they are smooth, and straight elsewhere."""

import math

import torch
from torch import Tensor

_DEGREE = 7
# A polynomial is trusted if the terms it leaves out are this small, relative to the chord.
_TRUSTED = 0.02


class Curve:
    """Essentially non-oscillatory interpolation of rows `x` at increasing parameters `u`.

    Each interval grows its own stencil, which avoids corners, and stops at the degree whose
    next terms are smallest, with the components measured in `units`.
    """

    def __init__(self, u: Tensor, x: Tensor, units: Tensor) -> None:
        self.u, self.x, self.units = u, x, units
        self.widths = u.diff()
        self.stencils, terms = _grow_stencils(u.detach(), x.detach() / units)
        padded = torch.nn.functional.pad(terms, (0, 1))
        # Two terms, because one alone can vanish by symmetry.
        omitted = torch.maximum(padded[:, 1:-1], padded[:, 2:])
        self.degrees = torch.ones_like(self.stencils[:, 0])
        if omitted.shape[1]:
            least, best = omitted[:, :_DEGREE].min(1)
            self.degrees += best * (least <= _TRUSTED * terms[:, :2].amax(1))

    def evaluate(self, intervals: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """x, dx/du and an estimate of the latter's error, at a fraction of each interval."""
        stencils, widths = self.stencils[intervals], self.widths[intervals, None]
        nodes = (self.u[stencils] - self.u[intervals, None]) / widths
        size = nodes.shape[1]
        identity = torch.eye(size, dtype=nodes.dtype, device=nodes.device)
        # Row k holds the weights of the points in the k-th divided difference.
        differences = (1 / (nodes[:, None] - nodes[:, :, None] + identity).cumprod(1)).tril()
        basis, slopes = [torch.ones_like(fractions)], [torch.zeros_like(fractions)]
        for node in nodes.mT[:-1]:
            slopes.append(slopes[-1] * (fractions - node) + basis[-1])
            basis.append(basis[-1] * (fractions - node))
        value, slope = torch.stack(basis, 1), torch.stack(slopes, 1) / widths
        excess = torch.arange(size, device=nodes.device) - self.degrees[intervals, None]
        terms = [value * (excess <= 0), slope * (excess <= 0), slope * (excess == 1)]
        left = self.x[intervals]
        sums = torch.stack(terms, 1) @ differences @ (self.x[stencils] - left[:, None])
        return left + sums[:, 0], sums[:, 1], sums[:, 2]


def _grow_stencils(u: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Each interval's nodes in the order they join, and the sizes of Newton's terms from 1 up."""
    low = torch.arange(len(u) - 1, device=u.device)
    middle, widths = (u[1:] + u[:-1]) / 2, u.diff()
    table = x.diff(dim=0) / widths[:, None]
    stencil, terms = [low, low + 1], [table.norm(dim=1) * widths]
    product = widths**2 / 4
    for order in range(2, min(_DEGREE + 3, len(u))):
        table = table.diff(dim=0) / (u[order:] - u[:-order])[:, None]
        sizes = torch.nn.functional.pad(table.norm(dim=1), (1, 1), value=math.inf)
        before, after = (low - 1).clamp(min=0), (low + order).clamp(max=len(u) - 1)
        # The distance keeps the stencil centred unless one side is much rougher.
        left = sizes[low] * (middle - u[before]) ** 2 < sizes[low + 1] * (u[after] - middle) ** 2
        stencil.append(torch.where(left, before, after))
        low = low - left.long()
        terms.append(sizes[low + 1] * product)
        product = product * (middle - u[stencil[-1]]).abs()
    return torch.stack(stencil, 1), torch.stack(terms, 1)
