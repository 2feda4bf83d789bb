"""Newton steps for small states, with the Hessian as a block-tridiagonal matrix."""

from functools import cached_property

import torch
from torch import Tensor

from ..._problem.problem import Problem, gradient
from .expansion import Expansion
from .functional import covariance_matrices
from .path import Path
from .tridiagonal import ChainFactor

_LEAST_DAMPING = 1e-9


class DenseExpansion(Expansion):
    """Factors the Hessian, which also tells whether it is positive definite."""

    _factor: ChainFactor | None = None
    _damping = 0.0

    @cached_property
    def _elements(self) -> tuple[Tensor, Tensor]:
        """Each interval's Hessian, and the positive definite matrix that damps it."""
        mesh, factor = self.functional.mesh, self.value.factor
        assert factor is not None
        unit = mesh.element
        count, points, n = self.shape
        identity = torch.eye(n, dtype=factor.dtype, device=factor.device)
        columns = [self.second_derivatives(axis.expand_as(self.x)) for axis in identity]
        curvature, jacobian = (
            torch.stack(part, -1).view(count, points, n, 1, n) for part in zip(*columns, strict=True)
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
        mass = torch.kron(weighted @ unit.from_lobatto, identity / self.functional.penalty.variances)
        damper = positive + mass / widths
        if self.problem.end.observable is not None:
            end = torch.stack([self.end_curvature(axis) for axis in identity])
            hessian[-1, -n:, -n:] += self.stiffness * torch.outer(self.slope, self.slope) - end
        else:
            for matrix in (hessian, damper):
                matrix[-1, -n:] = matrix[-1, :, -n:] = 0
                matrix[-1, -n:, -n:] = identity
        return hessian, damper

    def solve(self, load: Tensor, damping: float, tolerance: float) -> tuple[Tensor, float, bool]:
        if self._factor is None or damping != self._damping:
            hessian, damper = self._elements
            for _ in range(24):
                self._factor = ChainFactor(hessian + damping * damper, self.shape[-1])
                if not self._factor.failed:
                    break
                damping = max(8 * damping, 1e3 * _LEAST_DAMPING)
            self._damping = damping
        assert self._factor is not None
        return self._factor.solve(load), self._damping, self._damping == 0

    def precondition(self, load: Tensor) -> Tensor:
        return self.solve(load, self._damping, 0.0)[0]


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
    coupling = squares * (1 - identity) / squared_rates[:, None]
    unset = torch.ones_like(variances, dtype=torch.bool)
    for _ in range(n):
        indirect = coupling @ variances
        raised = unset & (indirect > 100 * variances)
        variances, unset = torch.where(raised, indirect, variances), unset & ~raised
    variances = torch.where(variances > 0, variances, variances.max().clamp(min=1e-100))
    scaled = covariances / torch.outer(variances, variances).sqrt()
    return variances, float(torch.linalg.eigvalsh(scaled).min())
