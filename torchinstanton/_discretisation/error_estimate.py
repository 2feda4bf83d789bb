"""A posteriori estimates of the error of the action, interval by interval.

The action ∫⟨p, ẋ⟩ − H dt is stationary at an instanton, so its error is of second order: a product
of the errors of x and of p. This is the dual-weighted residual estimate of Becker and Rannacher,
Acta Numerica 10 (2001) 1, in which p is the dual solution. The parts are:

- Approximation: the product of the first Legendre coefficients that x and p leave out.
- Quadrature: the work ∫⟨p, b − Πb⟩dt of the part of the drift that the Gauss points do not see.
- Oscillations: the action that a linear mode would save, if an interval could follow its turns.
- Truncation: a duration that is not prescribed has H = 0 at the minimum. Since dS/dT = −H, cutting
  it off at an end loses H times the time over which H decays there.
- Timing: an interval that is crossed at the speed √(|b|² + 2H) in place of |b| loses
  ½·width·(√(|b|² + 2H) − |b|)². This is the gap to the geometric action of Heymann and
  Vanden-Eijnden, Comm. Pure Appl. Math. 61 (2008) 1052.

All functions take a batch of paths, whose tensors have one more leading axis.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._problem.hamiltonian import Time
from .._problem.problem import Problem
from .path import Path

# Legendre coefficients are not trusted to fall faster than this from one to the next.
_FASTEST_DECAY = 1e-2
# H decays within half a relaxation time. This many allow for modes that beat or are non-normal.
_RELAXATION_TIMES = 8
# An end is at rest if the square of the drift there is below this share of the action density.
_AT_REST = 1e-2
# One refinement cuts an interval into at most so many pieces to follow an oscillation.
_MOST_PIECES = 64


@dataclass(frozen=True)
class Errors:
    """The absolute errors of one path's action.

    Attributes:
        intervals, timings: Each interval's error of discretisation, and that of timing.
        oscillations, pieces: The part of `intervals` from lost turns, and the pieces that cure it.
        discretisation, timing: The sums of the first two.
        before, after: The errors of truncation at the start and at the end.
        active_time: For how long the path is on the move.
        distance: How far the end is from the origin.
    """

    intervals: Tensor
    timings: Tensor
    oscillations: Tensor
    pieces: Tensor
    discretisation: float
    timing: float
    before: float
    after: float
    active_time: float
    distance: float


def estimate_errors(problem: Problem, paths: Path, metric: Tensor | None) -> list[Errors]:
    """Returns all errors of each path.

    Args:
        metric: `(batch, n)` weights that stand in for a⁻¹. Without them, only approximation,
            oscillations and the truncation at the start are measured.
    """
    oscillations, pieces = _lost_oscillations(problem, paths)
    intervals = interval_errors(problem, paths, metric) + oscillations
    timings, ends = torch.zeros_like(intervals), intervals.new_zeros(3, len(intervals))
    if math.isinf(problem.duration.length):
        timings, ends = _duration_errors(problem, paths, metric)
    distance = (paths.last - problem.origin).norm(dim=1)
    numbers = torch.stack([intervals.sum(1), timings.sum(1), *ends, distance], 1).tolist()
    parts = zip(intervals, timings, oscillations, pieces, numbers, strict=True)
    return [Errors(a, b, c, d, *row) for a, b, c, d, row in parts]


def interval_errors(problem: Problem, paths: Path, metric: Tensor | None) -> Tensor:
    """Returns each interval's errors of approximation and, with a metric, of quadrature."""
    mesh, middle = paths.mesh, paths.mesh.points // 2
    x, p = mesh.element.legendre[-2:] @ paths.x, mesh.element.legendre[-3:] @ paths.p
    earlier, last = (x * p[..., :2, :]).abs().sum(-1).unbind(-1)
    # The first product that is left out is extrapolated from the last two that are kept.
    approximation = mesh.points * last * (last / (earlier + 1e-300)).clamp(_FASTEST_DECAY, 1)
    # The highest Legendre polynomial of p changes sign between all neighbouring points. A resolved
    # path has next to none of it, so its whole action counts as error.
    covariance = problem.dynamics.covariance(paths.t[..., middle], paths.x[..., middle, :])
    spurious = (p[..., 2, :] * covariance.apply(p[..., 2, :])).sum(-1).abs()
    errors = approximation.addcmul_(mesh.widths, spurious, value=0.5)
    return errors if metric is None else errors + _quadrature_errors(problem, paths, metric)


def _quadrature_errors(problem: Problem, paths: Path, metric: Tensor) -> Tensor:
    """Compares the drift at the Lobatto points with its interpolant from the Gauss points."""
    mesh, unit, metric = paths.mesh, paths.mesh.element, metric[:, None, None]
    # Lobatto points that have moved inside a little are in the domain even at a singular end.
    x = torch.stack([paths.x, torch.lerp(unit.to_lobatto @ paths.x, paths.x, 1e-12)], 1)
    t = torch.stack([paths.t, paths.t @ unit.to_lobatto.T], 1)
    at_gauss, at_lobatto = problem.dynamics.flow(t, x).unbind(1)
    unseen = (at_lobatto - unit.to_lobatto @ at_gauss).nan_to_num(0, 0, 0)
    terms = at_gauss.abs() + problem.basis.rates.abs().max() * paths.x.abs()
    rounding = 4 * problem.rounding * terms.amax((1, 2), keepdim=True)
    unseen = unseen - unseen.clamp(-rounding, rounding)
    works = ((unit.to_lobatto @ paths.p) * unseen).sum(-1)
    squares = (unseen.square() * metric).sum(-1) @ unit.lobatto_weights
    seen = ((unit.legendre[-3:] @ at_gauss).square() * metric).sum((2, 3))
    # For a smooth drift the works cancel to high order. At a kink they do so only by luck.
    roughness = (10 * squares / (seen + 1e-300)).clamp(max=1)
    work = (works @ unit.lobatto_weights).abs()
    work = work.maximum(roughness * (works.abs() @ unit.lobatto_weights) / 3)
    if problem.end.order == 1:
        # Under a cost only the sum with it is stationary. The action alone also feels how this
        # error changes while the path shifts in time.
        power = (paths.p.square() / metric).sum(-1) + 1e-300
        forced_time = mesh.integrate(power).sum(1) / power.amax((1, 2))
        work = work * (forced_time[:, None] / mesh.widths).clamp(1, 0.1 / problem.rounding**0.5)
    errors: Tensor = mesh.widths * (work + squares) / 2
    return errors


def _lost_oscillations(problem: Problem, paths: Path) -> tuple[Tensor, Tensor]:
    """Returns each interval's loss, and the number of half turns of the mode that loses most.

    A polynomial that cannot follow a mode's turns leaves that mode at rest, and so shows no error
    of its own. But p then jumps at the interval's later edge, and the mode is not forced for the
    earlier part of its lifetime.
    """
    basis, mesh = problem.basis, paths.mesh
    losses, pieces = torch.zeros_like(mesh.widths), torch.ones_like(mesh.widths)
    if basis.rates.is_complex() and len(mesh) > 1:
        jumps = mesh.element.left @ paths.p[:, 1:] - mesh.element.right @ paths.p[:, :-1]
        forcing = problem.dynamics.covariance(paths.t[:, 1:, 0], paths.x[:, 1:, 0]).apply(jumps)
        power = basis.weights * (basis.to_modes(jumps, dual=True) * basis.to_modes(forcing)).abs()
        lifetimes = (-0.5 / basis.rates.real.clamp(max=-1e-300)).minimum(-mesh.edges[:, :1, None])
        frequencies = basis.rates.imag.abs()
        half_turns = frequencies * mesh.widths[:, :-1, None] / math.pi
        modal = power * lifetimes / 2 * ((half_turns > 1) & (frequencies * lifetimes > 1))
        losses[:, :-1] = modal.sum(2)
        pieces[:, :-1] = half_turns.gather(2, modal.argmax(2, keepdim=True))[..., 0]
    return losses, pieces.nan_to_num(1).clamp(1, _MOST_PIECES).ceil().long()


def _duration_errors(problem: Problem, paths: Path, metric: Tensor | None) -> tuple[Tensor, Tensor]:
    """Returns the errors of timing, and as three rows `before`, `after` and `active_time`.

    At an end that is at rest, H is about the action density. The decay time of H is known from the
    linear part at a start in the stationary state. Elsewhere `active_time` stands in for it.
    """
    mesh, basis, dynamics = paths.mesh, problem.basis, problem.dynamics
    span = -mesh.edges[:, 0]
    # The forcing can vanish at an end by its phase alone, so it is measured a little inside too.
    inside = torch.full_like(span, 1 / (basis.slowest_rate or math.inf)).minimum(span / 4)
    t = torch.stack([-span, inside - span, -inside, 0 * span], 1)
    x, p = paths.at(t)
    at_start, at_end = dynamics.action_density(t, x, p).view(-1, 2, 2).amax(2).unbind(1)
    # Along a neutral mode H decays like a power of the time.
    relaxation = 1 / (basis.slowest_decay or math.inf)
    decay_time = (
        span.clamp(min=relaxation)
        if problem.forces_neutral_mode
        else _RELAXATION_TIMES * relaxation
    )
    before = at_start * decay_time * problem.duration.stationary
    if metric is None:
        return torch.zeros_like(mesh.widths), torch.stack([before, 0 * span, span])
    energy = dynamics.hamiltonian(paths.t, paths.x, paths.p) @ mesh.element.weights
    squares = (
        _drift_squares(problem, paths.t, paths.x, metric[:, None, None]) @ mesh.element.weights
    )
    speed = (squares + 2 * energy).clamp(min=0).sqrt()
    travelled = (mesh.widths * speed).cumsum(1)
    active_time = (mesh.widths * (travelled >= 1e-2 * travelled[:, -1:])).sum(1)
    first, last = problem.start.nearest(paths.first), problem.end.retract(paths.last)
    ends = _drift_squares(problem, 0.0, torch.stack([first, last]), metric)
    # A longer duration lowers the action only at an end where the drift about vanishes. The rate is
    # the action density if the end is a fixed point, and the mean of H if it is merely near one.
    power = torch.stack([at_start, at_end]).where(ends < 1e-6 * squares.amax(1), energy.T[[0, -1]])
    losses = power * active_time * (ends < _AT_REST * power)
    timings = mesh.widths * (speed - squares.sqrt()).square()
    first_loss = before if problem.duration.stationary else losses[0]
    return timings, torch.stack([first_loss, losses[1], active_time])


def _drift_squares(problem: Problem, t: Time, x: Tensor, metric: Tensor) -> Tensor:
    """Returns |b|² in the metric, which grows where the noise along b is weaker than at first."""
    drift = problem.dynamics.flow(t, x)
    squares = (drift.square() * metric).sum(-1)
    if problem.dynamics.additive:
        return squares
    own, first = (
        (drift * metric * covariance.apply(drift * metric)).sum(-1)
        for covariance in (problem.dynamics.covariance(t, x), problem.covariance)
    )
    return squares * (first / own).nan_to_num(1, 1).clamp(min=1)
