"""Cholesky factors of block-tridiagonal matrices, by block cyclic reduction.

The matrix is a sum of symmetric element matrices along a chain. Each has `(points · n)²` entries,
and its last n unknowns are the first n of the next. Static condensation eliminates the inner
unknowns of all elements at once. Joining neighbours in pairs then gives a chain of the same kind
and half the length, so the number of batched steps is logarithmic.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

# A matrix this small is factored whole, since further halving would cost more in launches.
_DENSE_SIZE = 96


class ChainFactor:
    """The factors of a batch of chains, from their `(batch, count, size, size)` elements.

    Attributes:
        failed: Marks the matrices that are not positive definite.
    """

    def __init__(self, elements: Tensor, n: int, dense_size: float | None = None) -> None:
        self.n, self.dense_size = n, dense_size or _DENSE_SIZE / len(elements) ** 0.4
        self.failed = elements.new_zeros(len(elements), dtype=torch.bool)
        # For each level, L⁻¹ of the inner unknowns, and L⁻¹ times their coupling to the outer ones.
        self.levels: list[tuple[Tensor, Tensor]] = []
        while True:
            columns = torch.cat([elements[..., :n], elements[..., -n:]], -1)
            whitening = self._whitening(elements[..., n:-n, n:-n])
            coupling = whitening @ columns[..., n:-n, :]
            outer = torch.cat([columns[..., :n, :], columns[..., -n:, :]], -2)
            outer -= coupling.mT @ coupling
            self.levels.append((whitening, coupling))
            if (outer.shape[1] - 1) * n <= self.dense_size - 2 * n or outer.shape[1] == 1:
                break
            elements = _paired(outer, n)
        self.top, info = torch.linalg.cholesky_ex(assemble(outer, n))
        self.failed |= info.bool()

    def replace(self, rows: Tensor, elements: Tensor) -> None:
        """Factors other elements in place of the chains with the indices `rows`."""
        other = ChainFactor(elements, self.n, self.dense_size)
        for own, new in zip(self._tensors(), other._tensors(), strict=True):
            own[rows] = new

    def solve(self, load: Tensor) -> Tensor:
        """Returns the solutions for right-hand sides `(batch, nodes, n)`."""
        batch, n, inner_loads = len(load), self.n, []
        for whitening, coupling in self.levels:
            count = whitening.shape[1]
            # A chain of odd length was joined with a spare element, which has no load.
            load = pad(load, (0, 0, 0, count * (whitening.shape[2] // n + 1) + 1 - load.shape[1]))
            blocks = load[:, :-1].reshape(batch, count, 1, -1)
            inner_loads.append(blocks[..., n:] @ whitening.mT)
            passed_on = (inner_loads[-1] @ coupling)[:, :, 0]
            load = torch.cat([blocks[:, :, 0, :n] - passed_on[..., :n], load[:, -1:]], 1)
            load[:, 1:] -= passed_on[..., n:]
        nodes = torch.cholesky_solve(load.view(batch, -1, 1), self.top).reshape(batch, -1, n)
        for (whitening, coupling), inner in zip(self.levels[::-1], inner_loads[::-1], strict=True):
            nodes = nodes[:, : whitening.shape[1] + 1]
            sides = torch.cat([nodes[:, :-1], nodes[:, 1:]], -1)[:, :, None]
            inner = (inner - sides @ coupling.mT) @ whitening
            blocks = torch.cat([sides[..., :n], inner], -1)
            nodes = torch.cat([blocks.view(batch, -1, n), nodes[:, -1:]], 1)
        return nodes

    def _whitening(self, matrices: Tensor) -> Tensor:
        whitening, failed = inverse_cholesky(matrices)
        self.failed |= failed.any(1)
        return whitening

    def _tensors(self) -> list[Tensor]:
        return [self.failed, self.top, *(part for level in self.levels for part in level)]


def inverse_cholesky(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Returns L⁻¹ for matrices LLᵀ, and marks those that are not positive definite."""
    factor, info = torch.linalg.cholesky_ex(matrices)
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False), info.bool()


def assemble(elements: Tensor, n: int) -> Tensor:
    """Returns the whole matrices of a batch of chains."""
    batch, count, size, _ = elements.shape
    stride = size - n
    total = count * stride + n
    matrix = elements.new_zeros(batch, total, total)
    # Elements with indices of one parity do not overlap.
    for parity in 0, 1:
        part, step = elements[:, parity::2], stride * (total + 1)
        if part.shape[1]:
            matrix.as_strided(part.shape, (total**2, 2 * step, total, 1), parity * step).add_(part)
    return matrix


def _paired(outer: Tensor, n: int) -> Tensor:
    batch, count = outer.shape[:2]
    pairs = outer.new_zeros(batch, (count + 1) // 2, 3 * n, 3 * n)
    pairs[..., : 2 * n, : 2 * n] = outer[:, 0::2]
    pairs[:, : count // 2, n:, n:] += outer[:, 1::2]
    if count % 2:
        # The spare element adds unknowns that are coupled to nothing.
        pairs[:, -1].diagonal(dim1=1, dim2=2)[:, 2 * n :] = 1
    return pairs
