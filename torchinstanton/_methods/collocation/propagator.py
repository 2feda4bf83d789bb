"""Exact solution of the discrete linear equation ẏ = λy + f on a whole mesh, mode by mode."""

import torch
from torch import Tensor

from .mesh import Mesh


class Propagator:
    """Upwind Galerkin in time, which is L-stable and of order 2·points − 1.

    The backward equation −ẏ = conj(λ)y + f is its exact adjoint. Values have the shape
    `(intervals, points, modes)`.
    """

    def __init__(self, mesh: Mesh, rates: Tensor) -> None:
        unit = mesh.element
        inflow = unit.left / unit.weights
        values, vectors = torch.linalg.eig(unit.derivative + inflow[:, None] * unit.left)
        projectors = (vectors[:, None] * torch.linalg.inv(vectors).T).flatten(0, 1)
        widths = mesh.widths[:, None, None]
        resolvent = projectors @ (1 / (values[:, None] - widths * rates))
        resolvent = resolvent.unflatten(1, (mesh.points, mesh.points))
        self.real_rates = not rates.is_complex()
        if self.real_rates:
            resolvent = resolvent.real
        self.right = unit.right
        # Indexed by (source point, interval, target point, mode).
        self.response = (resolvent * widths[..., None]).permute(2, 0, 1, 3).contiguous()
        self.carried = (resolvent * inflow[:, None]).sum(2)
        self._layouts: dict[tuple[bool, bool], tuple[Tensor, Tensor, list[Tensor]]] = {}

    def forward(self, forcing: Tensor) -> Tensor:
        """The solution that starts from zero."""
        return self._solve(forcing, torch.zeros_like(forcing[0, 0]), backward=False)

    def backward(self, forcing: Tensor, end: Tensor) -> Tensor:
        """The solution of the adjoint equation that has the value `end` at t = 0."""
        return self._solve(forcing, end, backward=True)

    def _solve(self, forcing: Tensor, boundary: Tensor, backward: bool) -> Tensor:
        # Real arithmetic on interleaved parts is twice as fast as real times complex.
        interleaved = self.real_rates and forcing.is_complex()
        if interleaved:
            forcing, boundary = (torch.view_as_real(v).flatten(-2) for v in (forcing, boundary))
        response, carried, transfers = self._layout(interleaved, backward)
        values = response[0] * forcing[:, :1]
        for point in range(1, len(response)):
            values.addcmul_(response[point], forcing[:, point : point + 1])
        if backward:
            outflow = (self.right.flip(0).to(values.dtype) @ values).flip(0)
        else:
            outflow = self.right.to(values.dtype) @ values
        inflow = torch.cat([boundary[None], outflow[:-1]])
        for level, transfer in enumerate(transfers):
            inflow[2**level :] += transfer * inflow[: -(2**level)]
        values.addcmul_(carried, (inflow.flip(0) if backward else inflow)[:, None])
        return torch.view_as_complex(values.unflatten(-1, (-1, 2))) if interleaved else values

    def _layout(self, interleaved: bool, backward: bool) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The coefficients for one direction, with the factors of a scan by doubling."""
        if (interleaved, backward) not in self._layouts:
            response, carried = self.response, self.carried
            transfer = self.right.to(carried.dtype) @ carried
            if backward:
                response, carried = response.flip(0, 2).conj_physical(), carried.flip(1)
                carried, transfer = carried.conj_physical(), transfer.flip(0).conj_physical()
            if interleaved:
                response, carried, transfer = (
                    torch.stack([v, v], -1).flatten(-2) for v in (response, carried, transfer)
                )
            transfers, transfer = [], transfer[:-1]
            while len(transfer):
                transfers.append(transfer)
                span = 2 ** (len(transfers) - 1)
                transfer = transfer[span:] * transfer[:-span]
            self._layouts[interleaved, backward] = response, carried, transfers
        return self._layouts[interleaved, backward]
