"""Exact solution of the discrete linear equation ẏ = λy + f on a whole mesh, mode by mode."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from .mesh import Mesh, element


@cache
def _diagonal_form(points: int, device: torch.device) -> tuple[Tensor, ...]:
    """Eigenvalues, eigenvectors and their inverse for the derivative with its upwind term."""
    unit = element(points, torch.device("cpu"))
    left, weights = unit.left.numpy(), unit.weights.numpy()
    values, vectors = np.linalg.eig(unit.derivative.numpy() + np.outer(left / weights, left))
    # In this basis the value that flows in adds alike to every component.
    vectors = vectors * np.linalg.solve(vectors, left / weights)
    arrays = values, vectors, np.linalg.inv(vectors), unit.right.numpy() @ vectors
    with torch.inference_mode(False):
        return tuple(torch.tensor(array, device=device) for array in arrays)


class _Scan:
    """The values that flow into the intervals, by doubling spans: one operator for each doubling.

    The views are made once, since on short paths they cost as much as the arithmetic.

    Attributes:
        boundary, outflow: Where to write the first inflow, and what each interval adds by itself.
    """

    def __init__(self, transfer: Tensor, backward: bool) -> None:
        count, sign = len(transfer), -1 if backward else 1
        # Upstream of the rows lies a margin of zeros, which the shifted views reach into.
        buffers = transfer.new_zeros(2, 2 * count + 1, 1, transfer.shape[2]).unbind()
        first, levels = 1 if backward else count, (count - 1).bit_length()
        rows = [buffer.narrow(0, first, count) for buffer in buffers]
        self.boundary = rows[0][-1 if backward else 0, 0]
        self.outflow = buffers[0].narrow(0, first + sign, count)
        self._steps, self._inflow = [], rows[levels % 2]
        # What a roll wraps around only ever meets the margin.
        factors = transfer.roll(sign, 0)
        for level in range(levels):
            if level:
                factors = factors * factors.roll(sign * 2 ** (level - 1), 0)
            earlier = buffers[level % 2].narrow(0, first - sign * 2**level, count)
            self._steps.append((rows[level % 2], factors, earlier, rows[1 - level % 2]))

    def inflow(self) -> Tensor:
        for own, factors, earlier, total in self._steps:
            torch.addcmul(own, factors, earlier, out=total)
        return self._inflow


class _Pass:
    """The solve in one direction of time.

    Attributes:
        into, out_of: From the forcing to each interval's eigenbasis, and from there to the values.
    """

    def __init__(self, mesh: Mesh, resolvent: Tensor, backward: bool) -> None:
        _, vectors, inverse, outflow = _diagonal_form(mesh.points, resolvent.device)
        if backward:
            vectors, inverse = vectors.flip(0), inverse.flip(1)
        self.resolvent = resolvent
        self.into = mesh.widths[:, None, None] * inverse
        self.out_of = vectors.expand(len(mesh), -1, -1).contiguous()
        self._outflow = outflow.expand(len(mesh), 1, -1).contiguous()
        self._scan = _Scan(torch.bmm(self._outflow, resolvent), backward)

    def solve(self, forcing: Tensor, boundary: Tensor | float, out: Tensor | None) -> Tensor:
        is_complex = forcing.is_complex()
        parts = torch.bmm(self.into, forcing if is_complex else forcing.to(self.into.dtype))
        torch.bmm(self._outflow, parts.mul_(self.resolvent), out=self._scan.outflow)
        if isinstance(boundary, Tensor):
            self._scan.boundary.copy_(boundary)
        else:
            self._scan.boundary.fill_(boundary)
        parts.addcmul_(self.resolvent, self._scan.inflow())
        if is_complex:
            return torch.bmm(self.out_of, parts, out=out)
        return (torch.empty_like(forcing) if out is None else out).copy_((self.out_of @ parts).real)


class Propagator:
    """Upwind Galerkin in time, which is L-stable and of order 2·points − 1.

    The backward equation −ẏ = conj(λ)y + f is its exact adjoint. Values have the shape
    `(intervals, points, modes)`.
    """

    def __init__(self, mesh: Mesh, rates: Tensor) -> None:
        self._complex = rates.is_complex()
        values = _diagonal_form(mesh.points, rates.device)[0][:, None]
        z = mesh.widths[:, None, None] * rates
        resolvent = (values - z).reciprocal_()
        self._forward = _Pass(mesh, resolvent, backward=False)
        adjoint = (values - z.conj()).reciprocal_() if self._complex else resolvent
        self._backward = _Pass(mesh, adjoint, backward=True)

    def interval(self, index: int) -> tuple[Tensor, Tensor]:
        """One interval's response, as `(source, target, modes)`, and that to a unit inflow."""
        one = self._forward
        response = (one.out_of[index] * one.into[index].T[:, None]) @ one.resolvent[index]
        carried = one.out_of[index] @ one.resolvent[index]
        return (response, carried) if self._complex else (response.real, carried.real)

    def forward(self, forcing: Tensor, out: Tensor | None = None) -> Tensor:
        """The solution that starts from zero."""
        return self._forward.solve(forcing, 0.0, out)

    def backward(self, forcing: Tensor, end: Tensor, out: Tensor | None = None) -> Tensor:
        """The solution of the adjoint equation that has the value `end` at t = 0."""
        return self._backward.solve(forcing, end, out)
