"""The discontinuous Galerkin method in time for ẏ = ℓy + f, solved exactly mode by mode.

On an interval of width h, the values y at the Gauss points satisfy

    (D + W⁻¹ l lᵀ − hℓ) y = h f + W⁻¹ l y₋,

where D differentiates, W holds the Gauss weights, l evaluates at the left end, and y₋ is the value
that the previous interval ends with. The scheme is L-stable, and of order 2·points − 1 at the ends
of the intervals (Lesaint and Raviart, 1974). The matrix on the left is diagonalised once for all
modes and intervals, which leaves a scalar recurrence for y₋.
"""

from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from .._linalg.recurrence import Recurrence
from .mesh import Mesh, element


@cache
def _diagonal_form(points: int, device: torch.device) -> tuple[Tensor, ...]:
    """Returns the eigenvalues, eigenvectors V, V⁻¹, and V at the right end, of D + W⁻¹ l lᵀ."""
    unit = element(points, torch.device("cpu"))
    left, weights, right, derivative = (
        np.array([row.tolist() for row in part])
        for part in (unit.left, unit.weights, unit.right, unit.derivative)
    )
    values, vectors = np.linalg.eig(derivative + np.outer(left / weights, left))
    # In this scaling, y₋ adds alike to every component.
    vectors = vectors * np.linalg.solve(vectors, left / weights)
    arrays = values[:, None], vectors, np.linalg.inv(vectors), right @ vectors
    with torch.inference_mode(False):
        return tuple(torch.tensor(array + 0j, device=device) for array in arrays)


class _Direction:
    """The solve in one direction of time."""

    def __init__(self, mesh: Mesh, rates: Tensor, reverse: bool) -> None:
        values, vectors, inverse, outflow = _diagonal_form(mesh.points, rates.device)
        if reverse:
            vectors, inverse = vectors.flip(0), inverse.flip(1)
        widths = mesh.widths[:, None, None]
        self.reverse = reverse
        self.resolvent = (values - widths * rates).reciprocal_()
        self.into = widths * inverse
        self.out_of = vectors.expand(len(mesh), -1, -1).contiguous()
        self.outflow = outflow.expand(len(mesh), 1, -1).contiguous()
        transfer = torch.bmm(self.outflow, self.resolvent)
        self.recurrence = Recurrence(transfer.roll(-1 if reverse else 1, 0), reverse)

    def solve(self, forcing: Tensor, boundary: Tensor | float) -> Tensor:
        parts = torch.bmm(self.into, forcing.to(self.into.dtype)).mul_(self.resolvent)
        inflow = torch.bmm(self.outflow, parts).roll(-1 if self.reverse else 1, 0)
        inflow[-1 if self.reverse else 0] = boundary
        parts.addcmul_(self.resolvent, self.recurrence.solve_(inflow))
        values = torch.bmm(self.out_of, parts)
        return values if forcing.is_complex() else values.real.contiguous()


class Propagator:
    """Solves for all `rates` ℓ at once. Values have the shape `(intervals, points, modes)`."""

    def __init__(self, mesh: Mesh, rates: Tensor) -> None:
        self.mesh, self.rates = mesh, rates

    def forward(self, forcing: Tensor, first: Tensor | float = 0.0) -> Tensor:
        """Returns the solution that starts from `first`."""
        return self._forward.solve(forcing, first)

    def backward(self, forcing: Tensor, last: Tensor) -> Tensor:
        """Returns the solution of −ẏ = conj(ℓ)y + f that ends at `last`. It is the adjoint."""
        return self._backward.solve(forcing, last)

    def interval(self, index: int) -> tuple[Tensor, Tensor]:
        """Returns one interval's response to f, as `(source, target, modes)`, and to y₋ = 1."""
        one = self._forward
        response = (one.out_of[index] * one.into[index].T[:, None]) @ one.resolvent[index]
        carried = one.out_of[index] @ one.resolvent[index]
        return (response, carried) if self.rates.is_complex() else (response.real, carried.real)

    @cached_property
    def _forward(self) -> _Direction:
        return _Direction(self.mesh, self.rates, reverse=False)

    @cached_property
    def _backward(self) -> _Direction:
        return _Direction(self.mesh, self.rates.conj(), reverse=True)
