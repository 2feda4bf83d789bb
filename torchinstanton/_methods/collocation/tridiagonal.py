"""Cholesky factors of block-tridiagonal matrices, in a logarithmic number of batched steps."""

import torch
from torch import Tensor

# A matrix this small is factored whole: further halving would cost more in launches.
_DENSE_SIZE = 128


class ChainFactor:
    """The factor of a sum of symmetric element matrices in which neighbours share an end.

    Element i has `(points · n)²` entries, and its last n unknowns are the first of element i + 1.
    The very first n unknowns are held at zero. Eliminating the inner unknowns and joining
    neighbours in pairs leaves a chain of half the length, and so on.

    Attributes:
        failed: A boolean scalar; true if the matrix is not positive definite.
    """

    def __init__(self, elements: Tensor, n: int) -> None:
        self.n = n
        self.count = len(elements)
        inner = elements[:, n:-n, n:-n]
        rows = torch.cat([elements[:, :n], elements[:, -n:]], 1)
        self.inner_factor, failures = torch.linalg.cholesky_ex(inner)
        self.coupling = torch.cholesky_solve(rows[:, :, n:-n].mT, self.inner_factor)
        outer = torch.cat([rows[:, :, :n], rows[:, :, -n:]], 2) - rows[:, :, n:-n] @ self.coupling
        self.rest: ChainFactor | Tensor
        if self.count * n <= _DENSE_SIZE or self.count == 1:
            self.rest, failure = torch.linalg.cholesky_ex(assemble(outer, n)[n:, n:])
        else:
            self.rest = ChainFactor(self._paired(outer), n)
            failure = self.rest.failed
        self.failed: Tensor = failures.any() | failure.bool()

    def _paired(self, outer: Tensor) -> Tensor:
        n = self.n
        if self.count % 2:
            # A spare element, with one more unknown that is coupled to nothing.
            spare = outer.new_zeros(1, 2 * n, 2 * n)
            spare[0].diagonal()[n:] = 1
            outer = torch.cat([outer, spare])
        pairs = outer.new_zeros(len(outer) // 2, 3 * n, 3 * n)
        pairs[:, : 2 * n, : 2 * n] = outer[0::2]
        pairs[:, n:, n:] += outer[1::2]
        return pairs

    def solve(self, load: Tensor) -> Tensor:
        """The solution for a right-hand side with one row of n for each node, the first too."""
        n, count = self.n, self.count
        blocks = load[:-1].reshape(count, -1, n)
        inner_load = blocks[:, 1:].reshape(count, -1, 1)
        passed_on = (self.coupling.mT @ inner_load).reshape(count, 2, n)
        edge_load = torch.cat([blocks[:, 0] - passed_on[:, 0], load[-1:]])
        edge_load[1:] -= passed_on[:, 1]
        if isinstance(self.rest, Tensor):
            edges = torch.cholesky_solve(edge_load[1:].reshape(-1, 1), self.rest).reshape(-1, n)
            edges = torch.cat([torch.zeros_like(edges[:1]), edges])
        else:
            padded = torch.cat([edge_load, edge_load.new_zeros(count % 2, n)])
            edges = self.rest.solve(padded)[: count + 1]
        sides = torch.cat([edges[:-1], edges[1:]], 1)[..., None]
        inner = torch.cholesky_solve(inner_load, self.inner_factor) - self.coupling @ sides
        nodes = torch.cat([edges[:-1, None], inner.reshape(count, -1, n)], 1)
        return torch.cat([nodes.reshape(-1, n), edges[-1:]])


def assemble(elements: Tensor, n: int) -> Tensor:
    """The whole matrix of a chain whose neighbouring elements share n unknowns."""
    count, size, _ = elements.shape
    total = count * (size - n) + n
    local = torch.arange(size, device=elements.device)
    index = local + (size - n) * torch.arange(count, device=elements.device)[:, None]
    flat = (index[:, :, None] * total + index[:, None, :]).flatten()
    return elements.new_zeros(total * total).index_add_(0, flat, elements.flatten()).view(total, -1)
