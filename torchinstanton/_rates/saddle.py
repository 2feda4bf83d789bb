"""The saddle by which a transition path leaves its first basin of attraction."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._problem.equilibrium import newton
from .._problem.jacobian import Jacobian
from .._problem.problem import Problem

# The drift and the action density at a saddle are below this share of their largest values so far.
_AT_REST = 0.1
# A fixed point lies on the path if it is within this share of the path's extent.
_ON_THE_PATH = 0.1
# Within this share of the extent, a state is one of the two ends.
_SAME_POINT = 1e-3
# An eigenvalue at the saddle counts as zero below this share of the slowest rate in the well.
DEGENERATE = 1e-3
_CHORD_STEPS = 20


@dataclass(frozen=True)
class Saddle:
    """A fixed point, with the Jacobian J of the drift there.

    Attributes:
        eigenvalues: Those of J, with the largest real part first.
        left, right: The eigenvectors of the first, with ⟨left, right⟩ = 1.
    """

    x: Tensor
    eigenvalues: Tensor
    left: Tensor
    right: Tensor

    @classmethod
    def at(cls, problem: Problem, x: Tensor) -> "Saddle":
        matrix = jacobian_matrix(problem, x)
        values = eigenvalues(matrix)
        # Inverse iteration gives both eigenvectors from one factorisation.
        shifted = matrix - (1 + 1e-7) * values[0].real * problem.space.identity()
        factors = torch.linalg.lu_factor_ex(shifted)[:2]
        left = right = problem.space.random(len(x), 1)
        for _ in range(3):
            left = torch.linalg.lu_solve(*factors, left / left.norm(), adjoint=True)
            right = torch.linalg.lu_solve(*factors, right / right.norm())
        left, right = left[:, 0], right[:, 0] / right.norm()
        return cls(x, values, left / (left @ right), right)

    @property
    def growth(self) -> float:
        """λ₊, the rate at which trajectories leave."""
        return float(self.eigenvalues[0].real)


def jacobian_matrix(problem: Problem, x: Tensor) -> Tensor:
    return Jacobian(problem.dynamics, x).transpose(problem.space.identity())


def eigenvalues(matrix: Tensor) -> Tensor:
    """Returns complex eigenvalues, with the largest real part first."""
    symmetric = (matrix - matrix.T).abs().max() <= 1e-13 * matrix.abs().max()
    values: Tensor = (torch.linalg.eigvalsh if symmetric else torch.linalg.eigvals)(matrix) + 0j
    return values[values.real.argsort(descending=True)]


def first_saddle(problem: Problem, x: Tensor, density: Tensor) -> tuple[int, Tensor] | None:
    """Returns the node at which the path `x` first rests at another fixed point, and that point.

    Args:
        density: The action per unit time at each node.
    """
    # Without a grid, the components may differ in their units.
    units = (x - x[0]).abs().amax(0)
    units = units.clamp(min=(1 if problem.space.grid else 1e-8) * units.max())

    def length(rows: Tensor) -> Tensor:
        return (rows / units).square().sum(-1).sqrt()

    speed, distance = length(problem.dynamics.flow(0.0, x)), length(x - x[0])
    padded = torch.nn.functional.pad(speed, (1, 1), value=math.inf)
    resting = (speed <= padded[:-2]) & (speed <= padded[2:])
    for values in speed, density:
        resting &= values < _AT_REST * values.cummax(0).values
    for node in (resting & (distance > _SAME_POINT)).nonzero()[:, 0].tolist():
        if (found := _fixed_point_near(problem, x[node])) is None:
            continue
        if length(found - x[-1]) < _SAME_POINT:
            break
        near = length(found - x[node]) < _ON_THE_PATH * distance[: node + 1].max()
        if near and length(found - x[0]) > _SAME_POINT:
            return node, found
    return None


def _fixed_point_near(problem: Problem, x: Tensor) -> Tensor | None:
    """Returns the zero of the drift near x that has the conserved quantities of the start.

    Newton's method would drift along the fixed points that have other values of them. Nor can it
    find the place of a pattern that a grid pins only faintly. The chord method with a
    pseudo-inverse leaves both as they are.
    """
    flow, basis, rate = problem.dynamics.flow, problem.basis, problem.basis.slowest_decay
    if rate is None or not basis.neutral.any():
        found = newton(problem.dynamics, x)
        if found is not None or rate is None or not problem.space.grid:
            return found
    free = basis.from_modes(~basis.neutral * basis.to_modes(problem.space.identity())).T
    x = problem.origin + free @ (x - problem.origin)
    matrix = jacobian_matrix(problem, x) @ free
    inverse = free @ torch.linalg.pinv(matrix, atol=DEGENERATE * rate, rtol=0.0)
    for _ in range(_CHORD_STEPS):
        x = x - inverse @ flow(0.0, x)
    return x if flow(0.0, x).norm() <= DEGENERATE**2 * rate * (x - problem.origin).norm() else None
