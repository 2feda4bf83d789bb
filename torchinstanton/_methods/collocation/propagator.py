"""Exact solution of the discrete linear equation ẏ = λy + f on a whole mesh, mode by mode."""

from dataclasses import dataclass
from functools import cache
from typing import Self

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


@dataclass(frozen=True)
class _Pass:
    """The solve in one direction of time.

    Attributes:
        into, out_of: From the forcing to each interval's eigenbasis, and from there to the values.
        transfers: What spans of 1, 2, 4, … intervals do to the value that flows in.
    """

    into: Tensor
    resolvent: Tensor
    out_of: Tensor
    outflow: Tensor
    transfers: list[Tensor]
    backward: bool

    @classmethod
    def of(cls, mesh: Mesh, rates: Tensor, backward: bool) -> Self:
        values, vectors, inverse, outflow = _diagonal_form(mesh.points, rates.device)
        widths = mesh.widths[:, None, None]
        resolvent = 1 / (values[:, None] - widths * rates)
        transfer = outflow @ resolvent
        if backward:
            vectors, inverse, transfer = vectors.flip(0), inverse.flip(1), transfer.flip(0)
        transfers: list[Tensor] = []
        transfer = transfer[:-1]
        while len(transfer):
            span = 2 ** len(transfers)
            transfers.append(transfer)
            transfer = transfer[span:] * transfer[:-span]
        out_of = vectors.repeat(len(mesh), 1, 1)
        return cls(widths * inverse, resolvent, out_of, outflow, transfers, backward)

    def solve(self, forcing: Tensor, boundary: Tensor, out: Tensor | None) -> Tensor:
        parts = torch.bmm(self.into, forcing.to(self.into.dtype)).mul_(self.resolvent)
        outflow = torch.bmm(self.outflow.expand(len(parts), 1, -1), parts)[:, 0]
        inflow = torch.cat([boundary[None], (outflow.flip(0) if self.backward else outflow)[:-1]])
        for level, transfer in enumerate(self.transfers):
            inflow[2**level :].add_(transfer * inflow[: -(2**level)])
        parts.addcmul_(self.resolvent, (inflow.flip(0) if self.backward else inflow)[:, None])
        if forcing.is_complex():
            return torch.bmm(self.out_of, parts, out=out)
        return (torch.empty_like(forcing) if out is None else out).copy_((self.out_of @ parts).real)


class Propagator:
    """Upwind Galerkin in time, which is L-stable and of order 2·points − 1.

    The backward equation −ẏ = conj(λ)y + f is its exact adjoint. Values have the shape
    `(intervals, points, modes)`.
    """

    def __init__(self, mesh: Mesh, rates: Tensor) -> None:
        self._complex = rates.is_complex()
        self._forward = _Pass.of(mesh, rates, backward=False)
        self._backward = _Pass.of(mesh, rates.conj(), backward=True)

    def interval(self, index: int) -> tuple[Tensor, Tensor]:
        """One interval's response, as `(source, target, modes)`, and that to a unit inflow."""
        one = self._forward
        response = (one.out_of[index] * one.into[index].T[:, None]) @ one.resolvent[index]
        carried = one.out_of[index] @ one.resolvent[index]
        return (response, carried) if self._complex else (response.real, carried.real)

    def forward(self, forcing: Tensor, out: Tensor | None = None) -> Tensor:
        """The solution that starts from zero."""
        return self._forward.solve(forcing, torch.zeros_like(forcing[0, 0]), out)

    def backward(self, forcing: Tensor, end: Tensor, out: Tensor | None = None) -> Tensor:
        """The solution of the adjoint equation that has the value `end` at t = 0."""
        return self._backward.solve(forcing, end, out)
