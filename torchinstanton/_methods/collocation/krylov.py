"""Newton steps for fields with invertible noise, by preconditioned conjugate gradients."""

from functools import cached_property

import torch
from torch import Tensor

from ..._old.problem import gradient
from ..modal_noise import modal_variances
from .expansion import Expansion
from .tridiagonal import assemble

_MOST_STEPS = 200


class KrylovExpansion(Expansion):
    """Uses only products with the Hessian.

    The preconditioner is the Hessian of the linearised problem, which separates into modes in
    space and modes in time. So the number of steps does not grow with the grid.
    """

    def _extra_decay(self) -> Tensor:
        """How much faster than its linear part the drift pulls back, on each interval."""
        offset = self.x.detach() - self.problem.start
        pull = self.problem.linear.apply(offset, dual=True) - gradient(self.flow, self.x, offset)
        rates = (pull * offset).sum(1) / offset.square().sum(1).clamp(min=1e-300)
        return rates.view(self.shape[:2]).clamp(min=0)

    @cached_property
    def _separated(self) -> tuple[Tensor, Tensor, Tensor]:
        """The modes in time, the inverse eigenvalues, and the correction for a free end."""
        mesh, rates = self.functional.mesh, self.problem.linear.rates
        values, slopes = mesh.element.from_lobatto, self.functional.to_slopes
        weights, extra = mesh.weights[..., None], self._extra_decay()[..., None]
        mass = assemble(values.T @ (weights * values), 1)
        stiffness = slopes.mT @ (weights * slopes) + values.T @ (weights * extra**2 * values)
        free = slice(1, None if self.problem.end.point is None else -1)
        # The shift centres a spectrum that is too wide for float64 to hold from one side.
        shift = 1 / (mesh.widths.min() * mesh.widths.sum())
        factor = torch.linalg.cholesky_ex((assemble(stiffness, 1) + shift * mass)[free, free]).L
        identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
        whitening = torch.linalg.solve_triangular(factor, identity, upper=False)
        masses, vectors = torch.linalg.eigh(whitening @ mass[free, free] @ whitening.T)
        basis = mass.new_zeros(len(mass), len(masses))
        basis[free] = whitening.T @ vectors
        masses = masses[:, None].clamp(min=0)
        inverse = 1 / ((1 - shift * masses).clamp(min=1e-15) + masses * rates.abs().square())
        at_end = basis[-1, :, None] * inverse
        decay = (-rates.real).clamp(min=0) + extra[-1, -1]
        correction = at_end * (decay / (1 + decay * (basis[-1] @ at_end))).sqrt()
        penalty = self.functional.penalty
        variances = modal_variances(self.problem)[0] + penalty.softness * penalty.variances[0]
        return basis, inverse * variances, correction * variances.sqrt()

    def _linearised_inverse(self, load: Tensor) -> Tensor:
        basis, inverse, correction = self._separated
        linear = self.problem.linear
        modes = linear.to_modes(basis.T @ load, dual=True)
        return basis @ linear.from_modes(inverse * modes - correction * (correction * modes).sum(0))

    @cached_property
    def _event_correction(self) -> Tensor:
        load = torch.zeros_like(self.gradient)
        load[-1] = self.slope
        response = self._linearised_inverse(load)
        return response / (1 / self.stiffness + self.slope @ response[-1]).sqrt()

    def precondition(self, load: Tensor) -> Tensor:
        solution = self._linearised_inverse(load)
        if self.stiffness:
            solution -= self._event_correction * (self._event_correction * load).sum()
        return solution

    def solve(self, load: Tensor, tolerance: float) -> Tensor:
        solution, residual = torch.zeros_like(load), load
        direction, metric_direction = self.precondition(load), load
        size = first = (residual * direction).sum()
        for step in range(_MOST_STEPS):
            image = self.apply(direction) + self.damping * metric_direction
            curvature = (direction * image).sum()
            length = size / curvature
            residual = residual - length * image
            preconditioned = self.precondition(residual)
            new_size = (residual * preconditioned).sum()
            positive, done = torch.stack([curvature > 0, new_size <= tolerance**2 * first]).tolist()
            if not positive:
                # Downhill with negative curvature: the line search finds how far to go.
                self.positive = False
                return solution + length.abs() * direction if step else direction
            solution = solution + length * direction
            if done:
                break
            direction = preconditioned + new_size / size * direction
            metric_direction = residual + new_size / size * metric_direction
            size = new_size
        return solution
