"""Time intervals, and polynomials given by their values at each interval's Gauss points."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor


@dataclass(frozen=True)
class Element:
    """Matrices on the unit interval that act on values at its Gauss points.

    Attributes:
        legendre: Gives the coefficients of the orthonormal Legendre polynomials.
        left, right: Give the values at 0 and at 1.
        from_lobatto: Gives the values from those at as many Lobatto points, which include 0 and 1.
    """

    nodes: Tensor
    weights: Tensor
    derivative: Tensor
    legendre: Tensor
    left: Tensor
    right: Tensor
    from_lobatto: Tensor
    to_lobatto: Tensor
    lobatto_weights: Tensor

    def interpolation(self, positions: Tensor) -> Tensor:
        """Rows that give the values at `positions`."""
        count = len(self.nodes)
        others = ~torch.eye(count, dtype=torch.bool, device=positions.device)
        gaps = torch.where(others, self.nodes[:, None] - self.nodes, 1.0)
        factors = (positions[..., None, None] - self.nodes) / gaps
        return torch.where(others, factors, 1.0).prod(-1)


@cache
def element(points: int, device: torch.device) -> Element:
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
        np.linalg.inv(to_lobatto),
        to_lobatto,
        weights @ np.linalg.inv(to_lobatto) / 2,
    )
    with torch.inference_mode(False):
        return Element(*(torch.tensor(array, device=device) for array in arrays))


@dataclass(frozen=True)
class Mesh:
    """Intervals between `edges`, with `points` Gauss points each.

    Values on a mesh have the shape `(intervals, points, n)`.
    """

    edges: Tensor
    points: int

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def node_count(self) -> int:
        """The Gauss points, and the two ends."""
        return len(self) * self.points + 2

    @property
    def element(self) -> Element:
        return element(self.points, self.edges.device)

    @cached_property
    def widths(self) -> Tensor:
        return self.edges.diff()

    @cached_property
    def times(self) -> Tensor:
        return self.edges[:-1, None] + self.widths[:, None] * self.element.nodes

    @cached_property
    def weights(self) -> Tensor:
        return self.widths[:, None] * self.element.weights

    def evaluate(self, values: Tensor, t: Tensor) -> Tensor:
        """The values at times `t`, shaped `(*t.shape, n)`; constant outside the mesh."""
        interval = torch.searchsorted(self.edges[1:-1].contiguous(), t.contiguous())
        position = ((t - self.edges[interval]) / self.widths[interval]).clamp(0, 1)
        rows = self.element.interpolation(position)
        result = rows[..., 0, None] * values[interval, 0]
        for point in range(1, self.points):
            result.addcmul_(rows[..., point, None], values[interval, point])
        return result

    def subdivision(self, finer: "Mesh") -> tuple[Tensor, Tensor]:
        """For each interval of `finer`, the one that holds it, and the matrix that interpolates.

        The matrix is zero for an interval that lies outside this mesh.
        """
        middles = finer.edges[:-1] + finer.widths / 2
        parents = torch.searchsorted(self.edges[1:-1].contiguous(), middles)
        position = (finer.times - self.edges[parents, None]) / self.widths[parents, None]
        inside = (middles > self.edges[0]) & (middles < self.edges[-1])
        return parents, self.element.interpolation(position.clamp(0, 1)) * inside[:, None, None]

    def stretched(self, factors: Tensor) -> "Mesh":
        """With each interval's duration multiplied by its factor. It still ends at 0."""
        before_end = (self.widths * factors).flip(0).cumsum(0).flip(0)
        return Mesh(torch.cat([-before_end, self.edges[-1:]]), self.points)

    def bisected(self) -> Tensor:
        return self.split(torch.full_like(self.widths, 2, dtype=torch.long))

    def split(self, pieces: Tensor) -> Tensor:
        """The edges after cutting each interval into its number of equal `pieces`."""
        parent = torch.repeat_interleave(pieces)
        index = (
            torch.arange(len(parent), device=parent.device) - (pieces.cumsum(0) - pieces)[parent]
        )
        starts = self.edges[parent] + self.widths[parent] * index / pieces[parent]
        return torch.cat([starts, self.edges[-1:]])


def graded(first: float, total: float, ratio: float, device: torch.device) -> Tensor:
    """Distances from 0 to `total`, in steps that start near `first` and grow by `ratio`."""
    count = max(1, math.ceil(math.log1p((ratio - 1) * total / first) / math.log(ratio)))
    growth = ratio ** torch.arange(count + 1, dtype=torch.float64, device=device) - 1
    return total * (growth / growth[-1])
