"""The drift's Jacobian at one state: products, inverse and stability, without its matrix."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from .._linalg.davidson import rightmost_eigenpairs
from .basis import Basis, find_basis, fourier_basis
from .hamiltonian import Dynamics, Linearisation

# Up to the first size a state is diagonalised whenever needed, and up to the second, once.
_SMALL, _MODERATE = 128, 1024
_LEADING_EIGENVALUES = 4
# A grid turns the free translation of a pattern into growth or decay at this share of the slowest
# other rate.
_PINNING = 1e-6


@dataclass(frozen=True)
class Jacobian:
    """J = ∇b(`t`, `x`).

    Attributes:
        nearby: The basis of a similar operator, which spares a large state one of its own.
        known: Whether `nearby` is known to be that of J.
    """

    dynamics: Dynamics
    x: Tensor
    nearby: Basis | None = None
    known: bool = False
    t: float = 0.0

    def transpose(self, rows: Tensor) -> Tensor:
        """Applies Jᵀ to rows."""
        (products,) = self.dynamics.space.chunked(lambda q: (self._at(len(q)).adjoint(q),), rows)
        if not products.isfinite().all():
            raise ValueError(
                "The drift's gradient is NaN or infinite at or near the start. Smooth its roots "
                "and divisions, and keep both branches of a torch.where finite."
            )
        return products

    def diagonalised(self) -> Basis:
        """Returns the eigenbasis of J, or that of its average over space if J is too large."""
        return find_basis(self.transpose, self.dynamics.space, self.dynamics.rounding)

    def matched(self, basis: Basis) -> Basis:
        """Returns `basis`, marked as exact only if it is that of J."""
        probe = self.dynamics.space.random(1, len(self.x), seed=4)
        image = self.transpose(probe)
        difference = (basis.apply(probe, dual=True) - image).norm()
        return replace(basis, exact=bool(difference <= 64 * self.dynamics.rounding * image.norm()))

    @cached_property
    def basis(self) -> Basis:
        """That of J itself where that is cheap, and else that of something close to it."""
        space, rounding = self.dynamics.space, self.dynamics.rounding
        if self.known and self.nearby is not None:
            return self.nearby
        if space.size <= _SMALL or (self.nearby is None and space.size <= _MODERATE):
            return self.diagonalised()
        points = space.grid.points if space.grid else space.shape
        return self.matched(
            self.nearby or fourier_basis(self.transpose, space, points, rounding, 8)
        )

    def precondition(self, vector: Tensor, dual: bool = False) -> Tensor:
        """Approximates `solve`. It is exact if `basis` is."""
        factors = self._inverse_rates.conj() if dual else self._inverse_rates
        return self.basis.from_modes(factors * self.basis.to_modes(vector, dual), dual)

    def solve(self, vector: Tensor, dual: bool = False, warning: str = "") -> Tensor:
        """Applies J⁻¹, or its transpose if `dual`, to a vector. Neutral modes are left out.

        Without an exact basis this is the best that 300 steps of GMRES give, aiming at four digits.
        If they fall short, any `warning` is issued.
        """
        if self.basis.exact:
            return self.precondition(vector, dual)
        from scipy.sparse.linalg import LinearOperator, gmres

        linearisation = self._at(1)
        apply = linearisation.adjoint if dual else linearisation.tangent

        def product(array: NDArray[Any]) -> NDArray[Any]:
            image = apply(vector.new_tensor(array).view(1, -1))
            return self.precondition(image[0], dual).cpu().numpy()

        operator = LinearOperator((len(vector),) * 2, product, dtype=float)
        load = self.precondition(vector, dual).cpu().numpy()
        solution, failed = gmres(operator, load, rtol=1e-4, restart=100, maxiter=3)
        if failed and warning:
            warnings.warn(warning, RuntimeWarning, stacklevel=2)
        return vector.new_tensor(solution)

    def stability(self) -> tuple[bool, Tensor]:
        """Returns whether no mode grows, and the known eigenvalues, largest real part first.

        Growth counts only beyond the error of its eigenvalue, so a doubtful state is called stable.
        """
        basis = self.basis
        values, errors = (basis.rates, 0.0) if basis.exact else self._rightmost()[:2]
        slack = basis.resolution * min(basis.condition, self.dynamics.rounding**-0.15)
        # Under a rotational symmetry A, J·Ax = A·b. So where b is not quite zero, the eigenvalue of
        # the rotation is not zero either, but of the size |b|/|x|.
        slack += float(
            (4 * self.dynamics.flow(self.t, self.x).norm() / self.x.norm()).nan_to_num(0, 0)
        )
        if self.dynamics.space.grid is not None:
            slack += _PINNING * (basis.slowest_decay or 0.0)
        stable = not (values.real > slack + errors).any()
        return stable, values[values.real.argsort(descending=True)].to(torch.complex128)

    def leading_modes(self) -> tuple[Tensor, Tensor]:
        """Returns a few growth rates, largest first, and real rows that measure their modes."""
        basis = self.basis
        if basis.exact:
            values, order = basis.rates.real.topk(min(_LEADING_EIGENVALUES, len(basis.rates)))
            picks = self.x.new_zeros(len(order), len(basis.rates)).scatter_(1, order[:, None], 1.0)
            parts = [basis.from_modes(phase * picks, dual=True) for phase in (1, 1j)]
        else:
            values, _, vectors = self._rightmost()
            parts = [vectors.real, vectors.imag]
        return values.real.repeat_interleave(2), torch.stack(parts, 1).flatten(0, 1)

    def _at(self, copies: int) -> Linearisation:
        x = self.x.repeat(copies, 1)
        return self.dynamics.linearise(self.t, x, torch.zeros_like(x))

    @cached_property
    def _inverse_rates(self) -> Tensor:
        rates = self.basis.rates
        moving = rates.abs() > self.basis.resolution
        if self.basis.exact:
            return moving / torch.where(moving, rates, 1.0)
        # J need not be neutral or unstable where its approximation is.
        floor = rates.abs()[moving].min() if moving.any() else 1.0
        return 1 / (rates - 2 * rates.real.clamp(min=0) - floor)

    def _rightmost(self) -> tuple[Tensor, Tensor, Tensor]:
        start = self.dynamics.space.random(2 * _LEADING_EIGENVALUES, len(self.x))
        precondition = partial(self.precondition, dual=True)
        return rightmost_eigenpairs(self.transpose, precondition, start, self.basis.resolution)
