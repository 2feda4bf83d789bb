"""The block Arnoldi process, which for a self-adjoint operator is that of Lanczos.

It builds a basis V of the Krylov space of an operator A that is orthonormal in ⟨u, Mv⟩, with

    A M V = V H + R,

where the remainder R is orthogonal to V and lies in the last block of columns. The eigenpairs of
the small matrix H are the Ritz pairs. Every new block is orthogonalised twice against the whole
basis. See Saad, Numerical Methods for Large Eigenvalue Problems, chapter 6. Vectors are rows here.
"""

from collections.abc import Callable

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]

# A direction that orthogonalisation shrinks by more than this factor is rounding error.
_BREAKDOWN = 1e-7


class Arnoldi:
    """A Krylov space that grows by one block with each call of `extend`.

    Args:
        operator: Applies A to rows `(block, size)` to which M has been applied.
        start: The first block.
        most: The largest dimension of the space.
        metric: Applies the positive semi-definite M to rows. The default is the identity.

    Attributes:
        basis, duals: The rows of V and of MV.
        projection: H.
        remainder: The rows of R for the last block.
    """

    def __init__(
        self, operator: Operator, start: Tensor, most: int, metric: Operator | None = None
    ) -> None:
        self._operator, self._metric = operator, metric
        self._basis = start.new_empty(most, start.shape[1])
        self._duals = self._basis if metric is None else torch.empty_like(self._basis)
        self._matrix = start.new_zeros(most, most)
        self._last = slice(0, 0)
        self._norms = start.new_ones(())
        self._set_remainder(start)

    def __len__(self) -> int:
        return self._last.stop

    @property
    def basis(self) -> Tensor:
        return self._basis[: len(self)]

    @property
    def duals(self) -> Tensor:
        return self._duals[: len(self)]

    @property
    def projection(self) -> Tensor:
        return self._matrix[: len(self), : len(self)]

    def extend(self) -> bool:
        """Adds a block. Returns False if the space is full, invariant or no longer finite."""
        previous, room = self._last, len(self._basis) - len(self)
        if len(self._gram) == 1:
            squares, rotation = self._gram[0], torch.ones_like(self._gram)
        else:
            squares, rotation = torch.linalg.eigh(self._gram.nan_to_num(0, 0, 0))
        floor = _BREAKDOWN**2 * (squares[-1] + self._matrix[:, previous].square().sum())
        count = min(room, int((squares > floor).sum()))
        if not count:
            return False
        norms, rotation = squares[-count:, None].sqrt(), rotation.T[-count:]
        new = slice(len(self), len(self) + count)
        torch.mm(rotation / norms, self.remainder, out=self._basis[new])
        if self._metric is not None:
            torch.mm(rotation / norms, self._remainder_duals, out=self._duals[new])
        if len(self):
            self._matrix[new, previous] = norms * rotation
            self._norms = self._norms * norms.prod()
        self._last = new
        images = self._operator(self._duals[new])
        for _ in range(2):
            overlaps = self.duals @ images.T
            self._matrix[: len(self), new] += overlaps
            images = torch.addmm(images, overlaps.T, self.basis, alpha=-1)
        self._set_remainder(images)
        return True

    def ritz_pairs(self) -> tuple[Tensor, Tensor]:
        """Returns the Ritz values of a self-adjoint operator, ascending, and their coefficients.

        Row i of the coefficients, times `basis`, is the Ritz vector of value i.
        """
        values, vectors = torch.linalg.eigh((self.projection + self.projection.T) / 2)
        return values, vectors.T

    def residuals(self, coefficients: Tensor) -> Tensor:
        """Returns the part of A M v that lies outside the space, for v = coefficients · basis."""
        return coefficients[..., self._last] @ self.remainder

    def component_bound(self, point: float) -> Tensor:
        """Bounds the share of a single start vector along eigenvectors beyond `point`.

        The characteristic polynomial χ of H takes the start to a vector whose norm is the product
        of the subdiagonal. If `point` lies outside the Ritz values, then |χ| only grows beyond it,
        so a larger share would have made that vector longer.
        """
        shifted = self.projection.clone()
        shifted.diagonal().sub_(point)
        return self._norms * self._gram[0, 0].clamp(min=0).sqrt() / shifted.det().abs()

    def _set_remainder(self, rows: Tensor) -> None:
        self.remainder = rows
        self._remainder_duals = rows if self._metric is None else self._metric(rows)
        self._gram = rows @ self._remainder_duals.T
