"""Newton steps for small states, with the Hessian as a block-tridiagonal matrix."""

from functools import cached_property

import torch
from torch import Tensor

from ..._old.problem import Problem, gradient
from .expansion import Expansion
from .path import Path
from .tridiagonal import ChainFactor
from .weighting import IntervalWeighting, covariance_matrices

_LEAST_DAMPING = 1e-6


class DenseExpansion(Expansion):
    """Factors the Hessian, which also tells whether it is positive definite."""

    _factor: ChainFactor | None = None

    @cached_property
    def _elements(self) -> tuple[Tensor, Tensor]:
        """Each interval's Hessian, and the positive definite matrix that damps it."""
        assert isinstance(self.value.weighting, IntervalWeighting)
        mesh, factor = self.functional.mesh, self.value.weighting.factor
        unit = mesh.element
        count, points, n = self.shape
        identity = torch.eye(n, dtype=factor.dtype, device=factor.device)
        columns = [self.second_derivatives(axis.expand_as(self.x)) for axis in identity]
        curvature, jacobian = (
            torch.stack(part, -1).view(count, points, n, 1, n)
            for part in zip(*columns, strict=True)
        )
        values = unit.from_lobatto[:, None, :, None]
        slopes = self.functional.to_slopes[:, :, None, :, None] * identity[:, None]
        forcing = (slopes - values * jacobian) * unit.weights[:, None, None, None]
        whitened = torch.linalg.solve_triangular(
            factor, forcing.reshape(count, points * n, -1), upper=False
        )
        widths = mesh.widths[:, None, None]
        positive = widths * (whitened.mT @ whitened)
        weighted = unit.from_lobatto.T * unit.weights
        bending = (weighted @ (values * curvature).flatten(2)).view_as(positive)
        hessian = positive - widths * bending
        variances = self.functional.penalty.variances
        mass = torch.kron(weighted @ unit.from_lobatto, identity / variances)
        # A change of the path is weighed by the drift's rates, as far as the mesh follows them.
        squared_rates = (jacobian[..., 0, :].square() @ variances / variances).mean((1, 2))
        squared_rates = squared_rates[:, None, None].minimum(widths**-2) + mesh.edges[0] ** -2
        damper = mass * (widths * squared_rates)
        if self.problem.end.observable is not None:
            end = torch.stack([self.end_curvature(axis) for axis in identity])
            hessian[-1, -n:, -n:] += self.stiffness * torch.outer(self.slope, self.slope) - end
        else:
            for matrix in (hessian, damper):
                matrix[-1, -n:] = matrix[-1, :, -n:] = 0
                matrix[-1, -n:, -n:] = identity
        return hessian, damper

    def settle_damping(self) -> None:
        if self._factor is not None:
            return
        hessian, damper = self._elements
        for _ in range(24):
            elements = hessian + self.damping * damper
            if self.clock is not None:
                coupling = self.clock.coupling.flatten(1)
                yielding = coupling / self.clock.stiffness(self.damping)[:, None]
                elements -= coupling[:, :, None] * yielding[:, None]
            self._factor = ChainFactor(elements, self.shape[-1])
            if not self._factor.failed:
                break
            self.damping = max(8 * self.damping, _LEAST_DAMPING)
        self.positive = self.damping == 0

    def solve(self, load: Tensor, tolerance: float) -> Tensor:
        return self.precondition(load)

    def precondition(self, load: Tensor) -> Tensor:
        self.settle_damping()
        assert self._factor is not None
        return self._factor.solve(load)


def felt_variances(problem: Problem, path: Path) -> tuple[Tensor, float]:
    """The noise that each component feels, directly or through the drift, near this path.

    These are the natural units of the state. Also returns the least eigenvalue of a in them.
    """
    x = path.x.flatten(0, 1)
    n = x.shape[1]
    covariances = covariance_matrices(problem, x[:: path.mesh.points]).nan_to_num(0, 0, 0)
    variances = covariances.diagonal(dim1=1, dim2=2).abs().mean(0)
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        drift = problem.drift(x)
    identity = torch.eye(n, dtype=x.dtype, device=x.device)
    jacobian = torch.stack([gradient(drift, x, axis.expand_as(x)) for axis in identity], 1)
    squares = jacobian.nan_to_num(0, 0, 0).square().mean(0)
    squared_rates = (squares * squares.T).sqrt().sum(1) + 1 / path.edges[0] ** 2
    # The faster of two components filters the noise that passes between them.
    coupling = squares * (1 - identity) / squared_rates.maximum(squared_rates[:, None])
    unset = torch.ones_like(variances, dtype=torch.bool)
    for _ in range(n):
        indirect = coupling @ variances
        raised = unset & (indirect > 100 * variances)
        variances, unset = torch.where(raised, indirect, variances), unset & ~raised
    variances = torch.where(variances > 0, variances, variances.max().clamp(min=1e-100))
    scaled = covariances / torch.outer(variances, variances).sqrt()
    return variances, float(torch.linalg.eigvalsh(scaled).min())
