"""The artificial noise R of `functional`, and the inverse of a + R, for a batch of paths.

R(p − p̄) = δV(p − p̄) + sV·Πp, where Π projects on an interval's highest Legendre polynomial. The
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
    """A symmetric operator on `(batch, intervals, points, n)`, and a way to get its matrices."""

    apply: Callable[[Tensor], Tensor]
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
    """

    def __init__(self, unit: Element, estimate: Tensor, uniform: bool) -> None:
        self.unit, self.estimate, self.uniform = unit, estimate, uniform
        self.shift: Tensor = estimate.new_zeros(1, 1, 1, estimate.shape[-1])
        self.slack: Tensor | None = None
        self._latest: tuple[Covariance, Inverse] | None = None

    def force(self, p: Tensor | None) -> Tensor | float:
        return 0.0

    def energies(self, p: Tensor) -> tuple[Tensor, Tensor] | None:
        """Returns the means of ½δ|p − p̄|² and of ½s|Πp|² on each interval, unless they vanish."""
        return None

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
        first, *second = (_Operator(part.mul, part.diag_embed) for part in parts)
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
            return _Operator(apply, lambda: apply(torch.ones_like(self.shift).diag_embed()))

        shift, slack = self.shift.max(), None if self.slack is None else self.slack.max()
        pointwise = operator(lambda a: 1 / (a + shift))
        return pointwise, None if slack is None else operator(
            lambda a: 1 / (1 / slack + 1 / (a + shift))
        )


class ArtificialNoise(Regulariser):
    """The term with the `(batch, n)` variances δV as `shift` and sV as `slack`."""

    slack: Tensor

    def __init__(
        self, unit: Element, estimate: Tensor, uniform: bool, shift: Tensor, slack: Tensor
    ) -> None:
        super().__init__(unit, estimate, uniform)
        self.shift, self.slack = shift[:, None, None], slack[:, None, None]
        self._at_zero, self._highest = -self.shift * estimate, unit.legendre[-1:]
        self._polynomial = (self._highest / unit.weights).T * self.slack

    def force(self, p: Tensor | None) -> Tensor:
        if p is None:
            return self._at_zero
        return torch.addcmul(self._at_zero, self.shift, p).addcmul_(
            self._polynomial, self._highest @ p
        )

    def energies(self, p: Tensor) -> tuple[Tensor, Tensor]:
        proximal = ((p - self.estimate).square() * self.shift).sum(3) @ self.unit.weights
        return proximal / 2, ((self._highest @ p).square() * self.slack).sum((2, 3)) / 2


def _factored_inverse(matrices: Tensor) -> _Operator:
    """Keeps the inverse as two factors. Their product would round away the strong noise."""
    whitening, failed = inverse_cholesky(matrices)
    whitening = whitening.masked_fill(failed[..., None, None], torch.nan)

    def apply(v: Tensor) -> Tensor:
        # Vectors that share a matrix are its rows in one product.
        rows = (
            v.reshape(*whitening.shape[:3], -1, v.shape[-1])
            if len(whitening) == len(v)
            else v.reshape(1, 1, 1, -1, v.shape[-1])
        )
        return (rows @ whitening.mT @ whitening).view_as(v)

    return _Operator(apply, lambda: whitening.mT @ whitening)
