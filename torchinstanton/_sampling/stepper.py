"""One exponential Heun step of the Itô equation dX = b dt + √ε σ dW.

With the stiff linear part L of the drift, and the noise's displacement ξ = ∫exp(L(h − s))√ε σ dW,

    X* = X + hφ₁(hL) b(t, X) + ξ,   X⁺ = X* + hφ₂(hL) [b(t + h, X*) − b(t, X) − L(X* − X)].

Without noise this is ETD2RK of Cox and Matthews, J. Comput. Phys. 176 (2002) 430. The weak order
is 2 for additive noise, and 1 otherwise.
"""

import math

import torch
from torch import Tensor

from .._discretisation.exponential import phi_functions
from .._linalg.real import as_dtype_of, as_real
from .._problem.basis import Basis
from .._problem.hamiltonian import Time
from .._problem.problem import Problem

# Up to this rank, a constant σ is applied as a matrix that leads straight to the modes.
_LOW_RANK = 128


class Step:
    """The weights of a step of length `h`.

    The noise enters through its first two Legendre coefficients on the step. The first gives the
    right impulse to slow modes, and the second restores the variance of stiff ones.
    """

    def __init__(self, basis: Basis, h: Tensor) -> None:
        self.h, z = h, basis.rates * h
        first, second = phi_functions(z)
        self.slope_weight, self.bend_weight = h * first, h * second
        tilt = math.sqrt(3) * (first - 2 * second)
        missing = (phi_functions(2 * z.real)[0] - first.abs() ** 2).clamp(min=0).sqrt()
        # Resolved modes keep the analytic weight, which is safe in a nearly defective basis.
        tilt = torch.where(z.abs() > 1, tilt.sgn() * missing, tilt)
        self.mean_weight, self.tilt_weight = h.sqrt() * first, h.sqrt() * tilt


class Stepper:
    """Advances a batch of trajectories `(samples, n)`."""

    def __init__(self, problem: Problem, eps: float, generator: torch.Generator) -> None:
        self.problem, self.eps, self.generator = problem, eps, generator
        self.rank, self._columns = problem.covariance.rank, None
        if problem.dynamics.additive and 0 < self.rank <= _LOW_RANK:
            columns = problem.covariance.amplitude(problem.origin.new_ones(self.rank).diag())
            self._columns = problem.basis.to_modes(math.sqrt(eps) * columns).contiguous()

    def normals(self, *shape: int) -> Tensor:
        return self.problem.origin.new_empty(shape).normal_(generator=self.generator)

    def start(self, normals: Tensor) -> Tensor:
        """Returns the first states for standard noise `(samples, rank of the start)`."""
        start = self.problem.start
        return start.point + math.sqrt(self.eps) * start.covariance.amplitude(normals)

    def drift(self, t: Time, x: Tensor) -> Tensor:
        return self.problem.dynamics.ito_drift(t, x, self.eps)

    def kick(self, step: Step, t: Time, x: Tensor, normals: Tensor) -> Tensor:
        """Returns the modes of ξ, with σ(t, x), for the coefficients `(2, samples, rank)`."""
        if self._columns is None:
            forcing = self.problem.dynamics.covariance(t, x).amplitude(normals)
            mean, tilt = self.problem.basis.to_modes(math.sqrt(self.eps) * forcing)
        else:
            mean, tilt = as_dtype_of(normals @ as_real(self._columns), self._columns)
        return torch.addcmul(step.mean_weight * mean, step.tilt_weight, tilt)

    def advance(
        self, step: Step, t: Time, x: Tensor, normals: Tensor, push: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Returns X⁺ and X⁺ − X*.

        Args:
            push: The forcing by the mean of `normals`, if that is large. Then σ is taken half a
                step on, but without the random part. That is still Itô's rule, and is of second
                order in the mean.
        """
        basis, middle = self.problem.basis, x
        slope = self.drift(t, x)
        move = step.slope_weight * basis.to_modes(slope)
        if push is not None:
            middle = x + basis.from_modes(move + step.slope_weight * basis.to_modes(push)) / 2
        move = move + self.kick(step, t + step.h / 2, middle, normals)
        predicted = x + basis.from_modes(move)
        bend = basis.to_modes(self.drift(t + step.h, predicted) - slope) - basis.rates * move
        correction = basis.from_modes(step.bend_weight * bend)
        return predicted + correction, correction

    def roughness(self, errors: Tensor, moves: Tensor) -> Tensor:
        """Returns the steps' error over their size, from the sums of squares of each component."""
        problem = self.problem
        # Components may differ in units. Those that hardly move hold only rounding errors.
        rounding = (1e3 * problem.rounding * problem.origin.abs().max()) ** 2
        floor = problem.rounding * moves.max() + rounding + 1e-300
        if problem.space.grid:
            errors, moves = errors.mean(), moves.mean()
        return (errors / (moves + floor)).max().sqrt()


def join_normals(first: Tensor, second: Tensor) -> Tensor:
    """Returns the coefficients of the same noise on two equal steps, taken as one."""
    mean = (first[0] + second[0]) / math.sqrt(2)
    tilt = (math.sqrt(3) * (first[0] - second[0]) + first[1] + second[1]) / math.sqrt(8)
    return torch.stack([mean, tilt])
