"""The limited-memory BFGS approximation H of an inverse Hessian, in an inner product ⟨u, Mv⟩.

From steps S and the changes Y of the gradient along them, with the identity to start from,

    H v = v − Y c + S R⁻ᵀ((D + YᵀMY) c − YᵀMv),   c = R⁻¹SᵀMv,

where R is the upper triangle of SᵀMY and D its diagonal. This is the compact form of Byrd, Nocedal
and Schnabel, Math. Program. 63 (1994) 129. Vectors are rows here.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._record import Record
from .krylov import Operator

# S and Y each take no more than these bytes, unless that would leave too few pairs.
PAIRS_BYTES = 2**24
_FEWEST_PAIRS, _MOST_PAIRS = 4, 30


def most_pairs(row_bytes: int) -> int:
    return min(max(PAIRS_BYTES // max(row_bytes, 1), _FEWEST_PAIRS), _MOST_PAIRS)


@dataclass
class InverseHessian(Record):
    """The pairs, oldest first.

    Attributes:
        products: SᵀMY and YᵀMY. They are computed when first needed, so that pairs can be moved to
            a space whose metric is not known yet.
    """

    steps: Tensor
    changes: Tensor
    products: Tensor | None = None

    @classmethod
    def identity(cls, like: Tensor) -> "InverseHessian":
        return cls(like.new_zeros(0, len(like)), like.new_zeros(0, len(like)))

    def moved(self, transfer: Operator, like: Tensor) -> "InverseHessian":
        """Returns the latest pairs after a linear map to vectors such as `like`."""
        if not len(self.steps):
            return self.identity(like)
        kept = slice(-most_pairs(like.nbytes), None)
        return InverseHessian(transfer(self.steps[kept]), transfer(self.changes[kept]))

    def updated(self, step: Tensor, change: Tensor, metric: Operator) -> "InverseHessian":
        """Returns the approximation that also takes `change` to `step`."""
        kept = slice(1 - most_pairs(step.nbytes), None)
        products = torch.nn.functional.pad(self._products(metric)[:, kept, kept], (0, 1, 0, 1))
        steps = torch.cat([self.steps[kept], step[None]])
        changes = torch.cat([self.changes[kept], change[None]])
        dual = metric(change[None])[0]
        products[0, :, -1] = steps @ dual
        products[1, :, -1] = products[1, -1] = changes @ dual
        return InverseHessian(steps, changes, products)

    def apply(self, rows: Tensor, duals: Tensor, metric: Operator) -> Tensor:
        """Returns H times `rows`, whose products with M are `duals`."""
        if not len(self.steps):
            return rows
        mixed, squares = self._products(metric)
        c = torch.linalg.solve_triangular(mixed, self.steps @ duals.T, upper=True)
        load = squares @ c + mixed.diagonal()[:, None] * c - self.changes @ duals.T
        d = torch.linalg.solve_triangular(mixed.T, load, upper=False)
        return torch.addmm(rows, c.T, self.changes, alpha=-1).addmm_(d.T, self.steps)

    def _products(self, metric: Operator) -> Tensor:
        if self.products is None:
            duals = metric(self.changes) if len(self.changes) else self.changes
            self.products = torch.stack([self.steps @ duals.T, self.changes @ duals.T])
        return self.products
