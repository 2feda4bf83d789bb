"""One exponential Heun step of the stochastic equation."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._discretisation.exponential import phi_functions
from .._model import StateFunction
from .._old.linear import LinearPart
from .._old.noise import StateNoise
from .._old.problem import Problem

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
        first, second = phi_functions(z)
        self.slope_weight, self.bend_weight = h * first, h * second
        tilt = math.sqrt(3) * (first - 2 * second)
        missing = (phi_functions(2 * z.real)[0] - first.abs() ** 2).clamp(min=0).sqrt()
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


class Amplitude(NamedTuple):
    """The noise's amplitude at a batch of states, which is the last axis but one of arguments.

    Attributes:
        force: √ε σ, from standard noise to the state's space.
        control: σᵀ/√ε, from p to the mean of the standard noise that gives the forcing a·p.
    """

    force: StateFunction
    control: StateFunction


class Stepper:
    """Advances a batch of Itô trajectories."""

    def __init__(self, problem: Problem, eps: float) -> None:
        self.problem = problem
        self.strength = math.sqrt(eps)
        constant = not problem.noise.depends_on_state
        self.factor = _noise_factor(problem) if constant else None

    def draw(self, samples: int, generator: torch.Generator) -> Tensor:
        """The standard normal coefficients of one step, `(2, samples, noise dimension)`."""
        space = self.problem.space
        shape = 2, samples, space.size if self.factor is None else len(self.factor)
        return torch.randn(shape, generator=generator, dtype=torch.float64, device=space.device)

    def amplitude_at(self, x: Tensor) -> Amplitude:
        noise, strength, factor = self.problem.noise, self.strength, self.factor
        if isinstance(noise, StateNoise):
            roots = _roots(noise.matrices(x), noise.eps)
            return Amplitude(
                lambda normals: strength * (roots * normals[..., None, :]).sum(-1),
                lambda p: (roots * p[..., None]).sum(-2) / strength,
            )
        if factor is not None:
            return Amplitude(lambda z: z @ (strength * factor), lambda p: p @ factor.mT / strength)
        return Amplitude(
            lambda normals: strength * noise.root(x, normals), lambda p: noise.root(x, p) / strength
        )

    def kick(self, step: Step, x: Tensor, normals: Tensor) -> Tensor:
        """The modes of the displacement that `normals` cause from the states `x`."""
        return step.kick(*self.amplitude_at(x).force(normals))

    def advance(self, step: Step, x: Tensor, normals: Tensor) -> tuple[Tensor, Tensor]:
        """The next states, and their difference from a step of first order in the drift."""
        velocity = self.problem.velocity
        return step.advance(x, velocity(x), velocity, self.kick(step, x, normals))


def relative_error(problem: Problem, errors: Tensor, moves: Tensor) -> Tensor:
    """The steps' error over their size, from the sums of squares of each component."""
    # Components may differ in units; those that hardly move hold only rounding errors.
    rounding = (1e3 * problem.eps * problem.start.abs().max()) ** 2
    floor = problem.eps * moves.max() + rounding + 1e-300
    if problem.space.grid:
        errors, moves = errors.mean(), moves.mean()
    return (errors / (moves + floor)).max().sqrt()


def join_normals(first: Tensor, second: Tensor) -> Tensor:
    """The coefficients of the same noise on two equal steps, taken as one."""
    mean = (first[0] + second[0]) / math.sqrt(2)
    tilt = (math.sqrt(3) * (first[0] - second[0]) + first[1] + second[1]) / math.sqrt(8)
    return torch.stack([mean, tilt])


def _roots(matrices: Tensor, eps: float) -> Tensor:
    """Factors σ with a = σσᵀ. Negative parts, which a step can overshoot into, count as zero."""
    diagonal = matrices.diagonal(dim1=1, dim2=2)
    # Cholesky is far cheaper than eigenvectors; the rounding-sized shift lets a singular a pass.
    shift = 8 * matrices.shape[-1] * eps * diagonal + 1e-300
    roots: Tensor
    roots, failed = torch.linalg.cholesky_ex(matrices + shift.diag_embed())
    (rows,) = torch.where(failed.bool() & diagonal.isfinite().all(1))
    if len(rows):
        values, vectors = torch.linalg.eigh(matrices[rows])
        roots[rows] = vectors * values.clamp(min=0).sqrt()[:, None]
    return roots


def _noise_factor(problem: Problem) -> Tensor | None:
    """Rows F with a = FᵀF, or None if too many are needed."""
    space = problem.space

    def root(rows: Tensor) -> Tensor:
        return problem.noise.root(problem.start.expand_as(rows), rows)

    # A spectrum lists only half of its modes, so this is a lower bound of the rank.
    forced = int((problem.noise.variances(problem.start) > 0).sum())
    if forced > _LOW_RANK:
        return None
    if 2 * forced >= space.size:
        basis = torch.eye(space.size, dtype=torch.float64, device=space.device)
    else:
        sketch = root(space.random(2 * forced + 2, space.size))
        _, sizes, basis = torch.linalg.svd(sketch, full_matrices=False)
        basis = basis[sizes >= 1e-13 * sizes[0]]
    return root(basis) if len(basis) <= _LOW_RANK else None
