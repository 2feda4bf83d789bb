"""The same problem on a grid with fewer points, where early iterations cost less.

Restriction R truncates a field's Fourier series, and prolongation P pads it with zeros. The coarse
problem has the covariance RaRᵀ and the observable O(Px). Its drift is the user's own function,
called with fewer points. That qualifies if it accepts them, and agrees with R b(Px) on smooth
fields. Coarse results only ever serve as guesses, so a poor agreement costs time and not accuracy.
"""

import functools
import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from .._grid import Grid
from .basis import AVERAGED_PLACES, FourierBasis, fourier_basis
from .boundary import Affine, Boundary, Equilibrium, LevelSet, NormalState, Start, TerminalCost
from .build import CheckedProblem
from .covariance import Covariance, DiagonalCovariance, SpectralCovariance
from .hamiltonian import AdditiveDiffusion
from .jacobian import Jacobian
from .problem import Problem
from .space import Space
from .user.function import UserFunction

# An axis needs this many points to hold the products of its longest waves.
_FEWEST_POINTS = 8
# Finite differences and neural operators depend a little on the grid. A drift that has the fine
# spacing built in is off by a factor.
_AGREEMENT = 0.02
# Beyond a grid that is too coarse, spectra typically decay faster by this factor.
_STEEPENING = 1.25


@dataclass(frozen=True)
class Transfer:
    """Moves flat rows `(..., n)` between two grids. Momenta go with `dual=True`."""

    fine: tuple[int, ...]
    coarse: tuple[int, ...]

    @classmethod
    def between(cls, fine: Problem, coarse: Problem) -> Self:
        """Returns the transfer between two versions of a problem, which may be one and the same."""
        grids = fine.space.grid, coarse.space.grid
        return cls(*(grid.points if grid else () for grid in grids))

    @property
    def ratio(self) -> float:
        """The share of the points that the coarse grid has."""
        return math.prod(self.coarse) / math.prod(self.fine)

    def restrict(self, rows: Tensor, dual: bool = False) -> Tensor:
        return _resample(rows, self.fine, self.coarse, dual)

    def prolong(self, rows: Tensor, dual: bool = False) -> Tensor:
        return _resample(rows, self.coarse, self.fine, dual)


def coarsen(problem: Problem, factor: float = 2.0) -> tuple[Problem, Transfer] | None:
    """Returns the problem with about 1/`factor` of the points on each axis, if there is one.

    It needs a drift that qualifies, additive homogeneous noise, and an end with an observable.
    """
    space, grid, end = problem.space, problem.space.grid, problem.end
    if grid is None or not isinstance(end, LevelSet | TerminalCost):
        return None
    if not (isinstance(problem, CheckedProblem) and type(problem.dynamics) is AdditiveDiffusion):
        return None
    points = tuple(min(n, max(_FEWEST_POINTS, 2 * round(n / factor / 2))) for n in grid.points)
    transfer = Transfer(grid.points, points)
    covariance = _coarse_covariance(problem.covariance, transfer)
    if points == grid.points or covariance is None:
        return None
    shape = (*space.shape[: -len(points)], *points)
    coarse = replace(space, shape=shape, grid=Grid(points, grid.length))
    drift = _resized(problem.functions[0], coarse)
    dynamics = replace(problem.dynamics, space=coarse, b=drift.at, a=lambda *_: covariance)
    if not _agrees(problem, dynamics, transfer):
        return None
    origin, t = transfer.restrict(problem.origin), -problem.duration.horizon(0.0)
    jacobian = Jacobian(dynamics, origin, t=t)
    basis = problem.basis
    if isinstance(basis, FourierBasis) and basis.points == grid.points:
        samples = 1 if basis.exact else AVERAGED_PLACES
        found = fourier_basis(jacobian.transpose, coarse, points, dynamics.rounding, samples)
        basis = replace(found, exact=basis.exact)
    else:
        basis = jacobian.diagonalised()
    start: Start = replace(problem.start, point=origin, given=origin)
    if isinstance(start, Equilibrium):
        start = replace(start, jacobian=Jacobian(dynamics, origin, basis, known=basis.exact))
    if isinstance(start, NormalState):
        if (spread := _coarse_covariance(start.spread, transfer)) is None:
            return None
        start = replace(start, spread=spread)
    observed = replace(end, function=_coarse_observable(end, origin, transfer, coarse))
    return replace(
        problem, dynamics=dynamics, start=start, end=observed, basis=basis, functions=(drift,)
    ), transfer


def share_needed(space: Space, x: Tensor, p: Tensor, error: float) -> float:
    """Returns the share of a grid's points on each axis that leaves this error in the action.

    The action is of the size of Σₖ|x̂||p̂| for the displacements `x` and the momenta `p`. If the grid
    is too coarse, the share exceeds 1, and assumes that this spectrum decays exponentially.
    """
    assert space.grid is not None
    points, shells = space.grid.points, max(space.grid.points) // 2
    if max(points) < _FEWEST_POINTS:
        return 1.0
    modes = torch.fft.rfftn(torch.stack([x, p]).view(2, len(x), -1, *points), points)
    states, momenta = torch.view_as_real(modes).abs().amax(1).sum(-1)
    # On these periods the highest wavenumber of every axis is `shells`.
    waves = Grid(points, [math.pi * n / shells for n in points]).wavenumbers(x.device)
    shell = functools.reduce(torch.maximum, [k.abs() for k in waves]).round().long().flatten()
    products = torch.stack([states * states, states * momenta]).sum(1).flatten(1)
    spectra = x.new_zeros(2, shells + 1).index_add_(1, shell, products)
    tails = spectra.flip(1).cumsum(1).flip(1)
    tails = (tails / tails[:, :1].clamp(min=1e-300)).amax(0)
    # A dealiased drift leaves the last third empty. The last quarter of the rest is unreliable.
    dealiased = bool(tails[2 * shells // 3 + 1] < 1e-8 * tails[shells // 2])
    edge = 2 * shells / 3 if dealiased else shells
    near, far = round(edge / 4), round(3 * edge / 4)
    at_near, at_far, count = torch.stack([tails[near], tails[far], (tails > error).sum()]).tolist()
    if not at_far > error:
        return float(count / edge)
    decay = _STEEPENING * math.log(max(at_near / at_far, 2.0)) / (far - near)
    return (far + math.log(at_far / error) / decay) / edge


def _coarse_observable(
    end: Boundary, origin: Tensor, transfer: Transfer, space: Space
) -> Callable[[Tensor], Tensor]:
    """Returns O(Px). If O looks affine, as most observables are, that needs no fine grid."""
    probes = origin + space.random(2, space.size, seed=6)
    with suppress(Exception):  # The user may guard a domain that the path never leaves.
        values, slopes = end.observe(transfer.prolong(torch.cat([origin[None], probes, -probes])))
        if (slopes == slopes[0]).all():
            kernel = transfer.restrict(slopes[0], dual=True)
            return Affine(kernel, values[0] - origin @ kernel)
    return lambda x: end.observable(transfer.prolong(x))


def _resized(function: UserFunction, space: Space) -> UserFunction:
    """Returns a drift that is called in the same way, with states of another shape."""
    resized, call = copy(function), function._call
    shape = (*call.shape[: len(call.shape) - len(space.shape)], *space.shape)
    resized.out, resized._call = (space.size,), replace(call, shape=shape, out=(space.size,))
    return resized


def _agrees(problem: Problem, coarse: AdditiveDiffusion, transfer: Transfer) -> bool:
    """Returns whether the drifts agree on the longest waves, both weak and of unit size."""
    longest = Transfer(transfer.coarse, tuple(min(n, 3) for n in transfer.coarse))
    waves = longest.prolong(longest.restrict(coarse.space.random(1, coarse.space.size, seed=5)))
    sizes = waves.new_tensor([[0.0], [1e-2], [1.0]]) / waves.abs().max()
    x = transfer.restrict(problem.origin) + sizes * waves
    try:
        with warnings.catch_warnings(action="ignore"):
            drift = coarse.flow(0.0, x)
            expected = transfer.restrict(problem.dynamics.flow(0.0, transfer.prolong(x)))
    except Exception:  # The user's code may refuse another shape in any way.
        return False
    misfit, change = (drift - expected).norm(dim=1), (expected - expected[0]).norm(dim=1)
    return bool((misfit[1:] <= _AGREEMENT * change[1:]).all())


def _coarse_covariance(covariance: Covariance, transfer: Transfer) -> Covariance | None:
    """Returns RaRᵀ if the noise is homogeneous."""
    if isinstance(covariance, SpectralCovariance):
        symbol = covariance.symbol.detach().unflatten(-1, (*transfer.fine[:-1], -1))
        symbol = _resize_modes(symbol, transfer.fine, transfer.coarse) * transfer.ratio
        return SpectralCovariance(symbol.flatten(-len(transfer.fine)), transfer.coarse)
    if isinstance(covariance, DiagonalCovariance):
        channels = covariance.variances.reshape(-1, math.prod(transfer.fine))
        if (channels == channels[:, :1]).all():
            variances = channels[:, : math.prod(transfer.coarse)] * transfer.ratio
            return DiagonalCovariance(variances.flatten())
    return None


def _resample(rows: Tensor, old: tuple[int, ...], new: tuple[int, ...], dual: bool) -> Tensor:
    if old == new:
        return rows
    # States keep their values. Flat momenta include the cell volume, so they keep their sum.
    axes, norm = tuple(range(-len(old), 0)), "backward" if dual else "forward"
    modes = torch.fft.rfftn(rows.unflatten(-1, (-1, *old)), dim=axes, norm=norm)
    fields: Tensor = torch.fft.irfftn(_resize_modes(modes, old, new), new, dim=axes, norm=norm)
    return fields.flatten(axes[0] - 1)


def _resize_modes(modes: Tensor, old: tuple[int, ...], new: tuple[int, ...]) -> Tensor:
    """Cuts or pads the modes of `rfftn`. The Nyquist mode of the smaller grid is left out."""
    for axis in range(-len(old), 0):
        if old[axis] == new[axis]:
            continue
        highest = (min(old[axis], new[axis]) - 1) // 2
        negative = 0 if axis == -1 else highest
        gap = list(modes.shape)
        gap[axis] = (new[axis] // 2 + 1 if axis == -1 else new[axis]) - (highest + 1) - negative
        last = modes.narrow(axis, modes.shape[axis] - negative, negative)
        modes = torch.cat([modes.narrow(axis, 0, highest + 1), modes.new_zeros(gap), last], axis)
    return modes
