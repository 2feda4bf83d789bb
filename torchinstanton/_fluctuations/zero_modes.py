"""The family of paths that a continuous symmetry makes of one, and its volume.

Each of the k directions θ that move the path is a zero mode of the second variation. The Gaussian
integral along them is replaced by one over the collective coordinates θ. That multiplies a
prefactor by (2πε)^(−k/2) times the volume of the family in θ, which is known here for tori and
spheres. See Schorlepp, Grafke and Grauer, arXiv:2208.08413.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._arguments import DOMAIN_ERRORS
from .._discretisation.path import Path
from .._problem.problem import Problem
from .noether import Group, find_group
from .symmetry import IDENTITY, Symmetry

# The states along a path by which a symmetry is judged to move it.
_SNAPSHOTS = 8
# To align two members, so many are scanned, and the best gets so many Gauss-Newton steps.
_SCANNED, _ALIGNMENT_STEPS = 128, 6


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

    def aligner(self, p: Tensor) -> Callable[[Tensor], Symmetry]:
        """Returns a function for the member that takes the momentum p closest to a target."""
        group, members = self.whole or self.group, self.members(_SCANNED)
        scanned = torch.stack([member.momentum(p) for member in members])

        def gauss_newton(target: Tensor) -> Symmetry:
            best = members[int((scanned - target).norm(dim=1).argmin())]
            for _ in range(_ALIGNMENT_STEPS):
                moved = best.momentum(p)
                if group is None or (target - moved).norm() <= 1e-2 * target.norm():
                    break
                inverse = torch.linalg.pinv(group.tangents(moved, dual=True), rtol=1e-3)
                best = group.element((target - moved) @ inverse).after(best)
            return best

        return gauss_newton


def find_family(problem: Problem, path: Path, accuracy: float) -> Family:
    """Returns the family of a path that is known to the relative error `accuracy`."""
    with suppress(*DOMAIN_ERRORS):
        if (group := find_group(problem, path)) is not None:
            spent = path.mesh.integrate(path.p.square().sum(-1)).cumsum(0)
            shares = torch.linspace(0.1, 1, _SNAPSHOTS, dtype=spent.dtype, device=spent.device)
            rows = torch.searchsorted(spent, shares * spent[-1]).clamp(max=len(spent) - 1)
            return _orbit(group, path.x[rows, -1] - problem.origin, max(0.02, 5 * accuracy))
    return Family()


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
