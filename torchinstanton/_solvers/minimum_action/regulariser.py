"""The artificial noise R of `functional`, and the inverse of a + R, for a batch of paths.

R = δV + sVΠ, where Π projects on an interval's highest Legendre polynomial. The
first term acts on each Gauss point alone, and gives A = (a + δV)⁻¹. The second has rank n on each
interval, so by the formula of Woodbury

    (a + R)⁻¹ = A − A Π* G Π A,   G = ((sV)⁻¹ + Π A Π*)⁻¹.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._discretisation.mesh import Element
from ..._linalg.block_tridiagonal import inverse_cholesky
from ..._problem.covariance import Covariance, DiagonalCovariance


class _Operator(NamedTuple):
    """A symmetric operator on `(batch, intervals, points, n)`. It is R·Rᵀ for the map `root`."""

    apply: Callable[[Tensor], Tensor]
    root: Callable[[Tensor], Tensor]
    matrices: Callable[[], Tensor]


@dataclass(frozen=True)
class Inverse:
    """Applies (a + R)⁻¹, from A and, if there is a slack, G."""

    unit: Element
    pointwise: _Operator
    coupled: _Operator | None

    def __call__(self, forcing: Tensor) -> Tensor:
        p = self.pointwise.apply(forcing)
        if self.coupled is None:
            return p
        highest = self.unit.legendre[-1:]
        slack = self.coupled.apply(highest @ p)
        return self.pointwise.apply(forcing - (highest / self.unit.weights).T * slack)


class Regulariser:
    """The term that vanishes, for a constant covariance that is well conditioned.

    Args:
        uniform: Whether the covariance is constant and V is a multiple of the identity. Then A and
            G are functions of a, and need no matrices.
        shift: δV, `(batch, n)`.
    """

    def __init__(self, unit: Element, uniform: bool, shift: Tensor) -> None:
        self.unit, self.uniform, self.shift = unit, uniform, shift[:, None, None]
        self.slack: Tensor | None = None
        self._latest: tuple[Covariance, Inverse] | None = None

    def apply(self, p: Tensor) -> Tensor | float:
        return 0.0

    def totals(self, values: Tensor) -> Tensor:
        return values @ self.unit.weights[:, None]

    def inverse(self, covariance: Covariance) -> Inverse:
        # A constant covariance is the same object every time.
        if self._latest is None or self._latest[0] is not covariance:
            if isinstance(covariance, DiagonalCovariance):
                operators = self._diagonal(covariance.diagonal)
            else:
                operators = self._spectral(covariance) if self.uniform else self._dense(covariance)
            self._latest = covariance, Inverse(self.unit, *operators)
        return self._latest[1]

    def _mean(self, values: Tensor) -> Tensor:
        """Returns Π·values·Π* for values at the Gauss points, which are along the third axis."""
        if values.shape[2] == 1:
            return values
        weights = self.unit.legendre[-1] ** 2 / self.unit.weights
        return (weights @ values.flatten(3)).view(*values.shape[:2], 1, *values.shape[3:])

    def _diagonal(self, diagonal: Tensor) -> tuple[_Operator, _Operator | None]:
        total = diagonal + self.shift
        # No path can go where the covariance is not one.
        parts = [1 / total.where(total > 0, torch.nan)]
        if self.slack is not None:
            parts.append(1 / (1 / self.slack + self._mean(parts[0])))
        first, *second = (_Operator(part.mul, part.sqrt().mul, part.diag_embed) for part in parts)
        return first, next(iter(second), None)

    def _dense(self, covariance: Covariance) -> tuple[_Operator, _Operator | None]:
        pointwise = _factored_inverse(covariance.matrix() + self.shift.diag_embed())
        if self.slack is None:
            return pointwise, None
        coupled = self._mean(pointwise.matrices()) + (1 / self.slack).diag_embed()
        return pointwise, _factored_inverse(coupled)

    def _spectral(self, covariance: Covariance) -> tuple[_Operator, _Operator | None]:
        def operator(function: Callable[[Tensor], Tensor]) -> _Operator:
            apply = partial(covariance.apply_function, function)
            return _Operator(
                apply,
                partial(covariance.apply_function, lambda a: function(a).sqrt()),
                lambda: apply(torch.ones_like(self.shift).diag_embed()),
            )

        shift, slack = self.shift.max(), None if self.slack is None else self.slack.max()
        pointwise = operator(lambda a: 1 / (a + shift))
        return pointwise, None if slack is None else operator(
            lambda a: 1 / (1 / slack + 1 / (a + shift))
        )


class ArtificialNoise(Regulariser):
    """The term that does not vanish. Its `slack` is sV, `(batch, n)`."""

    def __init__(self, unit: Element, uniform: bool, shift: Tensor, slack: Tensor) -> None:
        super().__init__(unit, uniform, shift)
        self.slack, self._highest = slack[:, None, None], unit.legendre[-1:]
        self._polynomial = (self._highest / unit.weights).T * self.slack

    def apply(self, p: Tensor) -> Tensor:
        return torch.addcmul(self.shift * p, self._polynomial, self._highest @ p)


def _factored_inverse(matrices: Tensor) -> _Operator:
    """Keeps the inverse as two factors. Their product would round away the strong noise."""
    whitening, failed = inverse_cholesky(matrices)
    whitening = whitening.masked_fill(failed[..., None, None], torch.nan)

    def times(matrices: Tensor, v: Tensor) -> Tensor:
        # Vectors that share a matrix are rows in one product.
        return (v.reshape(*matrices.shape[:3], -1, v.shape[-1]) @ matrices).view_as(v)

    root = partial(times, whitening.mT)
    return _Operator(lambda v: times(whitening, root(v)), root, lambda: whitening.mT @ whitening)
