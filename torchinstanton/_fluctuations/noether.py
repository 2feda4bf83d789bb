"""Continuous symmetries of a problem.

Two kinds are looked for: shifts along the axes of a grid, and linear maps exp(θG) that mix the
components of a small state or the channels of a field. By Noether's theorem G is a symmetry of
the dynamics if ⟨Hₓ, G(x − origin)⟩ = ⟨Hₚ, Gᵀp⟩ everywhere. With the like conditions for the two
ends, these are linear equations for G.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._discretisation.path import Path
from .._problem.integral import SpaceWithIntegral
from .._problem.problem import Problem
from .._problem.space import Space
from .symmetry import Symmetry

# The equations for G have the square of this many unknowns.
_MOST_CHANNELS = 32
# Aliasing breaks the symmetry under shifts by a fraction of a cell by about this much.
_ALIASING = 1e-4


@dataclass(frozen=True)
class Group:
    """Acts on the user's part of flat rows, seen as `(channels, *points)`.

    Attributes:
        matrices: `(generators, channels, channels)` how each generator mixes the channels.
        speeds: `(generators, axes)` how fast it shifts along each axis of the grid.
    """

    space: Space
    matrices: Tensor
    speeds: Tensor

    def tangents(self, rows: Tensor, dual: bool = False) -> Tensor:
        """Applies every generator, along a new first axis, to states or if `dual` to momenta."""
        pairs = zip(-self.matrices.mT if dual else self.matrices, self.speeds, strict=True)
        return torch.stack(
            [self._mix(G, rows, 0) + self._filter(1j * self._phase(v), rows, 0) for G, v in pairs]
        )

    def element(self, theta: Tensor) -> Symmetry:
        """Returns the exponential of Σ θᵢ·generatorᵢ."""
        generator = torch.tensordot(theta, self.matrices, 1)
        matrix, inverse = torch.linalg.matrix_exp(torch.stack([generator, -generator]))
        shift = torch.exp(1j * self._phase(theta @ self.speeds))
        return Symmetry(
            lambda x: self._filter(shift, self._mix(matrix, x, 1), 1),
            lambda p: self._filter(shift, self._mix(inverse.T, p, 1), 1),
            lambda p: self._filter(shift.conj(), self._mix(matrix.T, p, 1), 1),
        )

    def combined(self, weights: Tensor) -> "Group":
        """Returns the group whose generators are the rows of `weights` times these."""
        return Group(self.space, torch.tensordot(weights, self.matrices, 1), weights @ self.speeds)

    def split(self, rows: Tensor) -> Tensor:
        """Returns rows as `(..., channels, numbers in a channel)`."""
        size = self.space.size
        channels = self.matrices.shape[-1]
        return rows[..., :size].reshape(*rows.shape[:-1], channels, size // channels)

    def _join(self, values: Tensor, rows: Tensor, others: int) -> Tensor:
        """Appends the components beyond the user's state, times `others`."""
        return torch.cat([values, others * rows[..., values.shape[-1] :]], -1)

    def _mix(self, matrix: Tensor, rows: Tensor, others: int) -> Tensor:
        return self._join((matrix @ self.split(rows)).flatten(-2), rows, others)

    def _phase(self, shift: Tensor) -> Tensor:
        axes = self.space.grid.wavenumbers(shift.device) if self.space.grid else ()
        phase: Tensor = shift.new_zeros(())
        for k, length in zip(axes, shift, strict=True):
            phase = phase + k * length
        return phase

    def _filter(self, symbol: Tensor, rows: Tensor, others: int) -> Tensor:
        if self.space.grid is None or not self.speeds.any():
            return others * rows
        points = self.space.grid.points
        axes, fields = range(-len(points), 0), self.split(rows).flatten(-2)
        modes = torch.fft.rfftn(fields.unflatten(-1, (-1, *points)), dim=tuple(axes))
        fields = torch.fft.irfftn(symbol * modes, points, dim=tuple(axes))
        return self._join(fields.flatten(axes[0] - 1), rows, others)


def find_group(problem: Problem, path: Path) -> Group | None:
    """Returns the generators that pass Noether's test near the path."""
    space = problem.space.inner if isinstance(problem.space, SpaceWithIntegral) else problem.space
    size = space.size
    axes = len(space.grid.points) if space.grid else 0
    channels = size // math.prod(space.grid.points) if space.grid else size
    if channels > _MOST_CHANNELS:
        channels = space.real_shape[0] if space.real_shape[0] <= _MOST_CHANNELS else 1
    units = torch.eye(channels**2 + axes, dtype=torch.float64, device=space.device)
    matrices, speeds = units.split_with_sizes([channels**2, axes], 1)
    every = Group(space, matrices.unflatten(1, (channels, channels)), speeds)
    slack, found = max(1e-7, 1e3 * problem.rounding), []

    def rough(rows: Tensor, seed: int) -> Tensor:
        return rows.square().mean().sqrt() * space.random(*rows.shape, seed=seed)

    def smooth(rows: Tensor, seed: int) -> Tensor:
        """Shifted copies break the path's mirror symmetries, and do not cause aliasing."""
        lengths = rows.new_tensor([0] * channels**2 + list(space.grid.length if space.grid else ()))
        shifts = (every.element(lengths / (seed + 3**i)) for i in range(len(rows)))
        return torch.stack([shift.state(row) for shift, row in zip(shifts, rows, strict=True)])

    pairs = _conditions(problem, path, channels**2 + 8, rough)
    rows = [(every.split(left) @ every.split(right).mT).flatten(1) for left, right in pairs]
    # Each condition is measured against the terms that cancel in it.
    sizes = [row.norm(dim=1, keepdim=True) + 1e-300 for row in rows]
    system = torch.cat(
        [(rows[0] - rows[1]) / (sizes[0] + sizes[1]), *map(torch.div, rows[2:], sizes[2:])]
    ).nan_to_num(0, 0, 0)
    scales = system.norm(dim=0).clamp(min=1e-150)
    _, values, vectors = torch.linalg.svd(system / scales, full_matrices=False)
    found.append((vectors / scales)[values <= slack] @ units[: channels**2])
    for axis in units[channels**2 :]:
        shift = every.combined(axis[None])
        terms = [v * shift.tangents(u)[0] for v, u in _conditions(problem, path, 5, smooth)]
        terms[:2] = [torch.cat([terms[0], -terms[1]], 1)]
        if all(t.sum(1).norm() <= max(_ALIASING, slack) * t.abs().sum(1).norm() for t in terms):
            found.append(axis[None])
    weights = torch.nn.functional.normalize(torch.cat(found), dim=1)
    return every.combined(weights) if len(weights) else None


def _conditions(
    problem: Problem, path: Path, count: int, other: Callable[[Tensor, int], Tensor]
) -> list[tuple[Tensor, Tensor]]:
    """Returns pairs (v, u) such that ⟨v, Gu⟩ vanishes, or for the first two, is the same.

    They are taken at mixtures of the path's states, to which `other` adds a little.
    """
    space, origin = problem.space, problem.origin
    t, x, p = (values.flatten(0, 1) for values in (path.t, path.x - origin, path.p))
    weights = space.random(3, count, len(t), seed=1).abs() ** 4 * p.norm(dim=1)
    weights = (weights / weights.sum(-1, keepdim=True)).nan_to_num(1 / len(t))
    normals = space.random(count, space.size, seed=4)
    t, last = weights[0] @ t, 0.9 * x[-1] + 0.1 * weights[0] @ x
    x, p = weights[1] @ x, weights[2] @ p
    x, last, p = x + other(x, 2) / 10, last + other(last, 2) / 10, p + other(p, 3) / 2
    velocity, force = problem.dynamics.gradient(t, origin + x, p)
    last = problem.end.nearest(origin + last)
    return [
        (force, x),
        (p, velocity),
        (p, problem.start.covariance.apply(p)),
        (problem.end.observe(last)[1], last - origin),
        (normals - problem.end.tangent(last, normals), last - origin),
    ]
