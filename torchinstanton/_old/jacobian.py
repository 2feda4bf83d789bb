"""The drift's Jacobian at one state: products, inverse and stability, without its matrix."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from .linear import LinearPart, find_linear_part, periodic_part
from .problem import Dynamics, gradient

# Up to the first size a state is diagonalised whenever needed, and up to the second, once.
_SMALL, _MODERATE = 128, 1024
_LEADING_EIGENVALUES = 4


@dataclass(frozen=True)
class Jacobian:
    """J = ∇b(`x`).

    Attributes:
        nearby: A similar operator, which spares a large state a diagonalisation of its own.
        known: Whether `nearby` is known to be J.
    """

    dynamics: Dynamics
    x: Tensor
    nearby: LinearPart | None = None
    known: bool = False

    def transpose(self, rows: Tensor) -> Tensor:
        """Jᵀ applied to rows."""

        def pull_back(rows: Tensor) -> tuple[Tensor]:
            with torch.enable_grad():
                x = self.x.repeat(len(rows), 1).requires_grad_()
                return (gradient(self.dynamics.drift(x), x, rows),)

        (products,) = self.dynamics.chunked(pull_back, rows)
        if not products.isfinite().all():
            raise ValueError(
                "The drift's gradient is NaN or infinite at or near the start. Smooth its roots "
                "and divisions, and keep both branches of a torch.where finite."
            )
        return products

    def diagonalised(self) -> LinearPart:
        """J in diagonal form, or its average over space if that would take too long."""
        return find_linear_part(self.transpose, self.dynamics.space, self.dynamics.eps)

    def matched(self, linear: LinearPart) -> LinearPart:
        """`linear`, marked as exact only if it is J."""
        probe = self.dynamics.space.random(1, len(self.x), seed=4)
        image = self.transpose(probe)
        difference = (linear.apply(probe, dual=True) - image).norm()
        return replace(linear, exact=bool(difference <= 64 * self.dynamics.eps * image.norm()))

    @cached_property
    def linear(self) -> LinearPart:
        """J itself where that is cheap, and else something close to it."""
        space = self.dynamics.space
        if self.known and self.nearby is not None:
            return self.nearby
        if space.size <= _SMALL or (self.nearby is None and space.size <= _MODERATE):
            return self.diagonalised()
        points = space.grid.points if space.grid else space.shape
        return self.matched(
            self.nearby or periodic_part(self.transpose, space, points, self.dynamics.eps, 8)
        )

    def precondition(self, vector: Tensor, dual: bool = False) -> Tensor:
        """An approximation of `solve`, which is exact if `linear` is."""
        factors = self._inverse_rates.conj() if dual else self._inverse_rates
        return self.linear.from_modes(factors * self.linear.to_modes(vector, dual), dual)

    def solve(self, vector: Tensor, dual: bool = False) -> Tensor:
        """J⁻¹, or its transpose if `dual`, applied to a vector. Marginal modes are left out."""
        if self.linear.exact:
            return self.precondition(vector, dual)
        from scipy.sparse.linalg import LinearOperator, gmres

        def product(array: NDArray[Any]) -> NDArray[Any]:
            row = vector.new_tensor(array).view(1, -1)
            image = self.transpose(row) if dual else gradient(*self._pulled_back, row)
            return self.precondition(image[0], dual).cpu().numpy()

        operator = LinearOperator((len(vector),) * 2, product, dtype=float)
        load = self.precondition(vector, dual).cpu().numpy()
        return vector.new_tensor(gmres(operator, load, rtol=1e-4, restart=100, maxiter=3)[0])

    @cached_property
    def _pulled_back(self) -> tuple[Tensor, Tensor]:
        """Jᵀp and p. The gradient of the one in the other is a product with J."""
        with torch.enable_grad():
            x, p = (self.x[None].clone().requires_grad_() for _ in range(2))
            return gradient(self.dynamics.drift(x), x, p, create_graph=True), p

    @cached_property
    def _inverse_rates(self) -> Tensor:
        rates = self.linear.rates
        moving = rates.abs() > self.linear.resolution
        if self.linear.exact:
            return moving / torch.where(moving, rates, 1.0)
        # J need not be marginal or unstable where its approximation is.
        floor = rates.abs()[moving].min() if moving.any() else 1.0
        return 1 / (rates - 2 * rates.real.clamp(min=0) - floor)

    def stability(self) -> tuple[bool, Tensor]:
        """Whether no mode grows, and the eigenvalues that are known, largest real part first."""
        linear, on_grid = self.linear, self.dynamics.space.grid is not None
        values, errors = (linear.rates, 0.0) if linear.exact else self._rightmost()[:2]
        slack = linear.resolution * min(linear.condition, self.dynamics.eps**-0.15)
        if on_grid:
            # The grid turns a pattern's free translation into a very slow growth or decay.
            slack += 1e-6 * (linear.slowest_decay or 0.0)
        stable = not (values.real > slack + errors).any()
        return stable, values[values.real.argsort(descending=True)].to(torch.complex128)

    def leading_modes(self) -> tuple[Tensor, Tensor]:
        """A few growth rates, largest first, and real rows that measure their modes."""
        linear = self.linear
        if linear.exact:
            values, order = linear.rates.real.sort(descending=True)
            values, order = values[:_LEADING_EIGENVALUES], order[:_LEADING_EIGENVALUES, None]
            picks = self.x.new_zeros(len(order), len(linear.rates)).scatter_(1, order, 1.0)
            parts = [linear.from_modes(picks, dual=True)]
            if linear.points or linear.rates.is_complex():
                parts.append(linear.from_modes(1j * picks, dual=True))
        else:
            values, _, vectors = self._rightmost()
            parts = [vectors.real, vectors.imag]
        return values.real.repeat_interleave(len(parts)), torch.stack(parts, 1).flatten(0, 1)

    def _rightmost(self) -> tuple[Tensor, Tensor, Tensor]:
        """The leading eigenvalues, residuals and eigenvectors of Jᵀ, by Davidson's method."""
        count = _LEADING_EIGENVALUES
        basis = images = self.x.new_zeros(0, len(self.x))
        new = self.precondition(self.dynamics.space.random(2 * count, len(self.x)), dual=True)
        for _ in range(100):
            new = new[new.norm(dim=1) > 0]
            new = torch.linalg.qr(torch.cat([basis, new]).T).Q.T[len(basis) :]
            basis, images = torch.cat([basis, new]), torch.cat([images, self.transpose(new)])
            values, mixtures = torch.linalg.eig(basis @ images.T)
            order = values.real.argsort(descending=True)
            values, mixtures = values[order[:count]], mixtures[:, order].T
            leading = mixtures[:count]
            vectors = leading @ (basis + 0j)
            residuals = leading @ (images + 0j) - values[:, None] * vectors
            errors = residuals.norm(dim=1)
            if errors.max() <= max(1e-6 * float(values.abs().max()), self.linear.resolution):
                break
            new = self.precondition(torch.cat([residuals.real, residuals.imag]), dual=True)
            if len(basis) > min(16 * count, len(self.x) // 2):
                kept = mixtures[: 3 * count]
                rotation = torch.linalg.svd(torch.cat([kept.real, kept.imag])).Vh[: 4 * count]
                basis, images = rotation @ basis, rotation @ images
        return values, errors.nan_to_num(math.inf), vectors
