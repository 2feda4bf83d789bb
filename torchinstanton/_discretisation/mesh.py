"""Time intervals, and polynomials given by their values at each interval's Gauss points."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from .interpolation import lagrange_weights, weighted_rows


@dataclass(frozen=True)
class Element:
    """The unit interval, with matrices that act on values at its Gauss points.

    Attributes:
        nodes, weights: The Gauss-Legendre rule.
        derivative: Gives the derivative at the Gauss points.
        legendre: Gives the coefficients of the orthonormal Legendre polynomials.
        left, right: Give the values at 0 and at 1.
        to_lobatto: Gives the values at as many Lobatto points, which include 0 and 1.
    """

    nodes: Tensor
    weights: Tensor
    derivative: Tensor
    legendre: Tensor
    left: Tensor
    right: Tensor
    to_lobatto: Tensor
    from_lobatto: Tensor
    lobatto_weights: Tensor


@cache
def element(points: int, device: torch.device) -> Element:
    """Returns the element with two or more Gauss points."""
    gauss, weights = legendre.leggauss(points)
    inner = legendre.Legendre.basis(points - 1).deriv().roots()
    lobatto = np.concatenate([[-1.0], inner, [1.0]])
    normalisation = np.sqrt(2 * np.arange(points) + 1)
    coefficients = np.linalg.inv(legendre.legvander(gauss, points - 1))
    slopes = legendre.legvander(gauss, points - 2) @ legendre.legder(coefficients)
    to_lobatto = legendre.legvander(lobatto, points - 1) @ coefficients
    arrays = (
        (gauss + 1) / 2,
        weights / 2,
        2 * slopes,
        coefficients / normalisation[:, None],
        to_lobatto[0],
        to_lobatto[-1],
        to_lobatto,
        np.linalg.inv(to_lobatto),
        weights @ np.linalg.inv(to_lobatto) / 2,
    )
    with torch.inference_mode(False):
        return Element(*(torch.tensor(array, device=device) for array in arrays))


@dataclass(frozen=True)
class Mesh:
    """The intervals between `edges`, with `points` Gauss points each.

    Values on a mesh have the shape `(intervals, points, n)`.
    """

    edges: Tensor
    points: int

    def __len__(self) -> int:
        return self.edges.shape[-1] - 1

    @property
    def node_count(self) -> int:
        """The number of Gauss points, and the two ends."""
        return len(self) * self.points + 2

    @property
    def element(self) -> Element:
        return element(self.points, self.edges.device)

    @cached_property
    def widths(self) -> Tensor:
        return self.edges.diff()

    @cached_property
    def times(self) -> Tensor:
        return self.edges[..., :-1, None] + self.widths[..., None] * self.element.nodes

    @cached_property
    def weights(self) -> Tensor:
        return self.widths[..., None] * self.element.weights

    def evaluate(self, values: Tensor, t: Tensor) -> Tensor:
        """Returns the values at the times `t`, as `(*t.shape, n)`. They are constant outside."""
        return weighted_rows(values.flatten(0, -2), *self.stencils(t))

    def stencils(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the flat indices and the weights of the Gauss points that interpolate at `t`.

        For a batch of meshes, `t` is `(batch, times)`.
        """
        interval = torch.searchsorted(self.edges[..., 1:-1].contiguous(), t.contiguous())
        if self.edges.ndim > 1:
            interval += len(self) * torch.arange(len(t), device=t.device)[:, None]
        starts, widths = self.edges[..., :-1].take(interval), self.widths.take(interval)
        rows = self.points * interval[..., None] + torch.arange(self.points, device=t.device)
        return rows, lagrange_weights(self.element.nodes, ((t - starts) / widths).clamp(0, 1))

    def integrate(self, values: Tensor) -> Tensor:
        """Returns each interval's integral of scalar `values` at the Gauss points."""
        return (self.weights * values).sum(-1)


def split(edges: Tensor, pieces: Tensor | int) -> Tensor:
    """Returns the edges after cutting each interval into its number of equal `pieces`."""
    if isinstance(pieces, int):
        shares = torch.arange(pieces, dtype=edges.dtype, device=edges.device) / pieces
        starts = torch.lerp(edges[..., :-1, None], edges[..., 1:, None], shares).flatten(-2)
    else:
        parent = torch.repeat_interleave(pieces)
        index = torch.arange(len(parent), device=edges.device) - (pieces.cumsum(0) - pieces)[parent]
        starts = edges[parent] + edges.diff()[parent] * index / pieces[parent]
    return torch.cat([starts, edges[..., -1:]], -1)


def padded(edges: Tensor) -> Tensor:
    """Halves the widest intervals until there are 2ᵏ or 3·2ᵏ, so that meshes can share a batch."""
    count = len(edges) - 1
    step = 2 ** max(0, count.bit_length() - 2)
    if not count % step:
        return edges
    widest = edges.diff().topk(-count % step).indices
    return split(edges, torch.ones_like(edges[1:], dtype=torch.long).index_fill_(0, widest, 2))


def graded(first: float, total: float, ratio: float, device: torch.device) -> Tensor:
    """Returns distances from 0 to `total`, in steps that start near `first` and grow by `ratio`."""
    count = max(1, math.ceil(math.log1p((ratio - 1) * total / first) / math.log(ratio)))
    growth = ratio ** torch.arange(count + 1, dtype=torch.float64, device=device) - 1
    return total * (growth / growth[-1])


def lengthened(edges: Tensor, time: float, ratio: float = 2.0) -> Tensor:
    """Returns the edges with intervals before the first that grow by `ratio` and add `time`."""
    added = graded(2 * float(edges[1] - edges[0]), time, ratio, edges.device)
    return torch.cat([edges[0] - added[1:].flip(0), edges])
