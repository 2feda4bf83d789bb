"""Continuous symmetries, their zero modes, and the volume of the family of paths that they sweep.

Two kinds are looked for: shifts along the axes of a grid, and linear maps exp(θG) that mix the
components of a small state or the channels of a field. By Noether's theorem G is a symmetry of
the dynamics if ⟨Hₓ, G(x − origin)⟩ = ⟨Hₚ, Gᵀp⟩ everywhere. With the like conditions for the two
ends, these are linear equations for G.

Each of the k directions θ that move the path is a zero mode of the second variation. The Gaussian
integral along them is replaced by one over the collective coordinates θ. That multiplies a
prefactor by (2πε)^(−k/2) times the volume of the family in θ, which is known here for tori and
spheres. See Schorlepp, Grafke and Grauer, arXiv:2208.08413.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._arguments import DOMAIN_ERRORS
from .._discretisation.path import Path
from .._problem.problem import Problem
from .._problem.space import Space
from .symmetry import IDENTITY, Symmetry

_MOST_CHANNELS, _SNAPSHOTS = 32, 8
# Aliasing breaks the symmetry under shifts by a fraction of a cell by about this much.
_ALIASING = 1e-4
_SCANNED, _ALIGNMENT_STEPS = 128, 6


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
        size = math.prod(self.space.real_shape)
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


@dataclass(frozen=True)
class Family:
    """The paths that a continuous group makes of one. The default is that one path alone.

    Attributes:
        group: It has one generator for each zero mode.
        volume: That of the family in the generators' coordinates, or NaN if it is not known.
        periods: For a torus, the rows of θ that lead back to the path.
        whole: For a sphere, also the generators that fix this path, since they move the others.
    """

    group: Group | None = None
    volume: float = 1.0
    periods: Tensor | None = None
    whole: Group | None = None

    @property
    def dimension(self) -> int:
        return len(self.group.matrices) if self.group else 0

    @property
    def log_factor(self) -> float:
        """The logarithm of what the collective coordinates contribute, but for the power of ε."""
        return math.log(self.volume) - self.dimension * math.log(math.tau) / 2

    def tangents(self, rows: Tensor, dual: bool = False) -> Tensor:
        """Returns the zero modes at states x − origin, or at momenta, along a new first axis."""
        return self.group.tangents(rows, dual) if self.group else rows.new_zeros(0, *rows.shape)

    def members(self, count: int) -> list[Symmetry]:
        """Returns about evenly spread members, the path itself first."""
        group = self.whole or self.group
        if group is None:
            return [IDENTITY]
        k = len(group.matrices)
        if self.periods is None:
            # A product of a few large rotations is distributed almost uniformly.
            turns = [[group.element(2 * v) for v in row] for row in group.space.random(count, 4, k)]
            return [IDENTITY, *(a.after(b).after(c).after(d) for a, b, c, d in turns[1:])]
        # Kronecker's sequence, with the generalised golden ratio, is regular on a circle.
        steps = [1 / count, *((0.6180339887 if k == 2 else 0.7548776662) ** i for i in range(1, k))]
        places = self.periods.new_tensor([[i * step % 1 for step in steps] for i in range(count)])
        return [group.element(theta) for theta in places @ self.periods]

    def aligning(self, p: Tensor, target: Tensor) -> Symmetry:
        """Returns the member that takes the momentum p closest to `target`, by Gauss-Newton."""
        if (group := self.whole or self.group) is None:
            return IDENTITY
        if self._scan.get("p") is not p:
            self._scan.update(p=p, rows=torch.stack([m.momentum(p) for m in self._scanned]))
        best = self._scanned[int((self._scan["rows"] - target).norm(dim=1).argmin())]
        for _ in range(_ALIGNMENT_STEPS):
            moved = best.momentum(p)
            if (target - moved).norm() <= 1e-2 * target.norm():
                break
            theta = (target - moved) @ torch.linalg.pinv(
                group.tangents(moved, dual=True), rtol=1e-3
            )
            best = group.element(theta).after(best)
        return best

    @cached_property
    def _scanned(self) -> list[Symmetry]:
        return self.members(_SCANNED)

    @cached_property
    def _scan(self) -> dict[str, Tensor]:
        return {}


def find_family(problem: Problem, path: Path, accuracy: float) -> Family:
    """Returns the family of a path that is known to the relative error `accuracy`."""
    with suppress(*DOMAIN_ERRORS):
        if (group := _symmetries(problem, path)) is not None:
            spent = path.mesh.integrate(path.p.square().sum(-1)).cumsum(0)
            shares = torch.linspace(0.1, 1, _SNAPSHOTS, dtype=spent.dtype, device=spent.device)
            rows = torch.searchsorted(spent, shares * spent[-1]).clamp(max=len(spent) - 1)
            return _orbit(group, path.x[rows, -1] - problem.origin, max(0.02, 5 * accuracy))
    return Family()


def _symmetries(problem: Problem, path: Path) -> Group | None:
    """Returns the generators that pass Noether's test near the path."""
    space, size = problem.space, math.prod(problem.space.real_shape)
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


def _orbit(group: Group, x: Tensor, resolution: float) -> Family:
    """Returns the family of the states x, in which smaller shares than `resolution` are errors."""
    # Only the directions among the channels that the family visits matter.
    span = _range(group.split(x).transpose(0, 1).flatten(1).T, resolution)
    for _ in range(group.matrices.shape[-1]):
        span = _range(torch.cat([span, *(span @ group.matrices.mT)]), resolution / 4)
    tangents = group.tangents(x).flatten(1)
    speeds = group.speeds.norm(dim=1) * min(group.space.grid.length if group.space.grid else [0])
    scales = 1 / torch.where(speeds > 0, math.tau / speeds.clamp(min=1e-300), 1.0) / x.norm()
    left, values, _ = torch.linalg.svd(scales[:, None] * tangents, full_matrices=False)
    moving = (left.T * scales * x.norm())[values > resolution]
    if not len(moving):
        return Family()
    inside = span @ group.matrices @ span.T
    products = inside[:, None] @ inside
    whole, group = group, group.combined(moving)
    if (products - products.transpose(0, 1)).abs().max() > resolution * products.abs().max():
        volume = math.nan if group.speeds.any() else _sphere(group, x, resolution)
        return Family(group, volume, whole=whole)
    periods = _periods(replace(group, matrices=span.T @ span @ group.matrices), x, span, resolution)
    return Family(group, math.nan if periods is None else abs(float(periods.det())), periods)


def _range(rows: Tensor, resolution: float) -> Tensor:
    """Returns an orthonormal basis of the rows' span."""
    _, values, vectors = torch.linalg.svd(rows, full_matrices=False)
    basis: Tensor = vectors[values > resolution * values[0]]
    return basis


def _periods(group: Group, x: Tensor, span: Tensor, resolution: float) -> Tensor | None:
    """Returns the periods of commuting generators, if they have any.

    Each joint eigenvector turns by the angle ⟨ω, θ⟩. The periods are dual to the lattice that the
    frequencies ω in x generate, whose basis Euclid's algorithm finds.
    """
    space, k = group.space, len(group.matrices)
    inside = span @ group.matrices @ span.T + 0j
    vectors = torch.linalg.eig(torch.tensordot(space.random(k) + 0j, inside, 1))[1]
    inverse = torch.linalg.inv(vectors)
    rates = (inverse @ inside @ vectors).diagonal(dim1=1, dim2=2).T
    modes, shifts = inverse @ (span @ group.split(x) + 0j), x.new_zeros(1, k)
    if space.grid is not None:
        points, lengths = space.grid.points, space.grid.length
        modes = modes.unflatten(-1, (-1, *points))
        modes = torch.fft.fftn(modes, dim=tuple(range(-len(points), 0))).flatten(3)
        axes = [
            torch.fft.fftfreq(n, side / n / math.tau, dtype=x.dtype, device=x.device)
            for n, side in zip(points, lengths, strict=True)
        ]
        shifts = (
            torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).flatten(0, -2) @ group.speeds.T
        )
    sizes = modes.reshape(len(x), len(span), -1, len(shifts)).abs().square().sum((0, 2)).flatten()
    frequencies = (rates.imag[:, None] + shifts).flatten(0, 1)
    scale = frequencies[sizes >= resolution**2 * sizes.max()].norm(dim=1).max()
    if rates.real.abs().max() > resolution * scale:
        return None
    sizes = sizes * (frequencies.norm(dim=1) > 1e-3 * scale)
    order = sizes.argsort(descending=True)[
        : min(64, int((sizes > resolution**2 * sizes.max()).sum()))
    ]
    waiting, basis = list(frequencies[order]), frequencies[:0]
    for frequency in waiting:
        trial = torch.cat([basis, frequency[None]])
        if len(basis) < k and torch.linalg.svdvals(trial)[-1] > 1e-3 * scale:
            basis = trial
    for _ in range(8 * len(waiting) + 16):
        if len(basis) < k or not waiting:
            return math.tau * torch.linalg.inv(basis).T if len(basis) == k else None
        coordinates = torch.linalg.solve(basis.T, waiting.pop(0))
        rest = coordinates - coordinates.round()
        if rest.abs().max() > 1e-3:
            row = rest.abs().argmax()
            waiting.insert(0, basis[row].clone())
            basis[row] = rest @ basis
    return None


def _sphere(group: Group, x: Tensor, resolution: float) -> float:
    """Returns the volume of a family that is a sphere in some metric, or else NaN.

    On the unit sphere, the radial part of the second derivatives GᵢGⱼx is minus the metric.
    """
    k, first = len(group.matrices), group.tangents(x)
    second, first = group.tangents(first).flatten(2), first.flatten(1)
    span = _range(torch.cat([first, second.flatten(0, 1)]), resolution)
    if len(span) != k + 1:
        return math.nan
    # The radius is the part of x in that span: the generators act on the two alike.
    images = group.tangents(span.view(k + 1, *x.shape)).transpose(0, 1).flatten(1)
    radius = first.flatten() @ torch.linalg.pinv(images) @ span
    metric = second @ torch.linalg.pinv(torch.cat([radius[None], first]))[:, 0]
    area = 2 * math.pi ** ((k + 1) / 2) / math.gamma((k + 1) / 2)
    return float(area / (-metric).det().sqrt())
