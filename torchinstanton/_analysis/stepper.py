"""One exponential Heun step of the stochastic equation, or of its linearisation."""

import math

import torch
from torch import Tensor

from .._model import StateFunction
from .._problem.linear import LinearPart
from .._problem.problem import Problem

# Above this rank, applying σ as a matrix costs more than drawing noise for every component.
_LOW_RANK = 128


class Step:
    """The weights of a step of length `h`, which may be a tensor that broadcasts over rows.

    The noise enters through its first two Legendre coefficients on the step. The first gives
    the right impulse to slow modes, and the second restores the variance of stiff ones. The
    weak order is 2 for additive noise, and 1 otherwise.
    """

    def __init__(self, linear: LinearPart, h: Tensor) -> None:
        self.linear = linear
        z = linear.rates * h
        first, second = _phi(z)
        self.slope_weight, self.bend_weight = h * first, h * second
        tilt = math.sqrt(3) * (first - 2 * second)
        missing = (_phi(2 * z.real)[0] - first.abs() ** 2).clamp(min=0).sqrt()
        # Resolved modes keep the analytic weight, which is safe in a nearly defective basis.
        tilt = torch.where(z.abs() > 1, tilt.sgn() * missing, tilt)
        self.mean_weight, self.tilt_weight = h.sqrt() * first, h.sqrt() * tilt

    def kick(self, mean: Tensor, tilt: Tensor) -> Tensor:
        """The modes of the displacement caused by the two coefficients of the noise."""
        to_modes = self.linear.to_modes
        return self.mean_weight * to_modes(mean) + self.tilt_weight * to_modes(tilt)

    def advance(
        self, x: Tensor, slope: Tensor, field: StateFunction, kick: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The next state, and its difference from the first-order step.

        Args:
            slope: The vector field at `x` at the beginning of the step.
            field: The vector field at the end of the step.
        """
        linear = self.linear
        move = self.slope_weight * linear.to_modes(slope) + kick
        predicted = x + linear.from_modes(move)
        bend = linear.to_modes(field(predicted) - slope) - linear.rates * move
        correction = linear.from_modes(self.bend_weight * bend)
        return predicted + correction, correction


class Stepper:
    """Advances a batch of Itô trajectories."""

    def __init__(self, problem: Problem, eps: float) -> None:
        self.problem = problem
        self.amplitude = math.sqrt(eps)
        constant = not problem.noise.depends_on_state
        self.factor = noise_factor(problem, _LOW_RANK) if constant else None

    def draw(self, samples: int, generator: torch.Generator) -> Tensor:
        """The standard normal coefficients of one step, `(2, samples, noise dimension)`."""
        space = self.problem.space
        shape = 2, samples, space.size if self.factor is None else len(self.factor)
        return torch.randn(shape, generator=generator, dtype=torch.float64, device=space.device)

    def control(self, x: Tensor, p: Tensor) -> Tensor:
        """σᵀp/√ε: the mean of the white noise that gives the forcing a·p."""
        shift = self.problem.noise.root(x, p) if self.factor is None else p @ self.factor.mT
        return shift / self.amplitude

    def kick(self, step: Step, x: Tensor, normals: Tensor) -> Tensor:
        """The modes of the displacement that `normals` cause from the states `x`."""
        scaled = self.amplitude * normals
        if self.factor is not None:
            return step.kick(*(scaled @ self.factor))
        return step.kick(*(self.problem.noise.root(x, part) for part in scaled))

    def advance(self, step: Step, x: Tensor, normals: Tensor) -> tuple[Tensor, Tensor]:
        """The next states, and their difference from a step of first order in the drift."""
        velocity = self.problem.velocity
        return step.advance(x, velocity(x), velocity, self.kick(step, x, normals))


def join_normals(first: Tensor, second: Tensor) -> Tensor:
    """The coefficients of the same noise on two equal steps, taken as one."""
    mean = (first[0] + second[0]) / math.sqrt(2)
    tilt = (math.sqrt(3) * (first[0] - second[0]) + first[1] + second[1]) / math.sqrt(8)
    return torch.stack([mean, tilt])


def noise_factor(problem: Problem, largest_rank: int) -> Tensor | None:
    """Rows F with a = FᵀF at the start, or None if more than `largest_rank` are needed."""
    space = problem.space

    def root(rows: Tensor) -> Tensor:
        return problem.noise.root(problem.start.expand_as(rows), rows)

    # A spectrum lists only half of its modes, so this is a lower bound of the rank.
    forced = int((problem.noise.variances(problem.start) > 0).sum())
    if forced > largest_rank:
        return None
    if 2 * forced >= space.size:
        basis = torch.eye(space.size, dtype=torch.float64, device=space.device)
    else:
        sketch = root(space.random(2 * forced + 2, space.size))
        _, sizes, basis = torch.linalg.svd(sketch, full_matrices=False)
        basis = basis[sizes >= 1e-13 * sizes[0]]
    return root(basis) if len(basis) <= largest_rank else None


def _phi(z: Tensor) -> tuple[Tensor, Tensor]:
    """(eᶻ − 1)/z and (eᶻ − 1 − z)/z²."""
    small = z.abs() < 1e-2
    series = 1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z / 720)))
    first = torch.where(small, 1 + z * series, z.expm1() / z)
    return first, torch.where(small, series, (first - 1) / z)
