"""The action of a path that the user brings."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from .._gradient import Action
from .._inputs import TensorLike, real_tensor
from .._model import Model
from .._old.build import build_dynamics
from .._old.problem import Dynamics
from .curve import Curve

_GAUSS_POINTS, _FEWEST_PIECES = 4, 256
# How far the unforced components may depart from their drift, relative to how much they move.
_DOUBTFUL, _IMPOSSIBLE = 1e-3, 0.1


def action(model: Model, x: TensorLike, t: TensorLike) -> Tensor:
    """S = ½∫⟨ẋ − b, a⁻¹(ẋ − b)⟩dt of the path through the points `x` at the times `t`.

    Smooth stretches are interpolated to high order; corners and coarse points are joined by
    straight lines. The result is differentiable in `x` and the model's parameters. It is
    infinite, with a warning, if the path needs a force where there is no noise.

    Args:
        model: The stochastic equation.
        x: Two or more points, `(nodes, *state_shape)`.
        t: Their increasing times. The first may be −∞ if the path starts at a fixed point.
    """
    dynamics, rows = _read_path(model, x)
    times = _read_times(t, rows)
    sums = rows.new_zeros(4)
    if times[0] == -math.inf:
        speeds = dynamics.velocity(rows).norm(dim=1)
        if speeds[0] > 1e-3 * speeds.max():
            raise ValueError("t starts at −∞, but x does not start at a fixed point of the drift.")
        # With unlimited time the first piece is travelled at its cheapest speed.
        sums = _untimed_sums(dynamics, rows[:16], intervals=1)
        rows, times = rows[1:], times[1:]
    # Rounding can merge the times of a strongly graded mesh.
    distinct = torch.cat([times.diff() > 0, times.new_ones(1, dtype=torch.bool)])
    jumps = rows.diff(dim=0).norm(dim=1)
    if (times.diff() < 0).any() or jumps[~distinct[:-1]].sum() > 1e-3 * jumps.sum():
        raise ValueError("t must increase from each point of the path to the next.")
    if distinct.sum() > 1:
        curve = Curve(times[distinct], rows[distinct], _units(dynamics, rows))
        sums = sums + _integrate(dynamics, curve, timed=True)
    return _conclude(dynamics, sums)


def geometric_action(model: Model, x: TensorLike) -> Tensor:
    """The least action of the curve through the points `x`, over all ways to travel it in time.

    For an invertible covariance this is ∫(|x′||b| − ⟨x′,b⟩)ds in the inner product of a⁻¹. For
    a singular one, the unforced components set the speed. All else is as in `action`.
    """
    dynamics, rows = _read_path(model, x)
    return _conclude(dynamics, _untimed_sums(dynamics, rows))


def _read_path(model: Model, x: TensorLike) -> tuple[Dynamics, Tensor]:
    path = real_tensor(x, "The path")
    if path.ndim == 0 or len(path) < 2:
        raise ValueError(
            f"The path has shape {tuple(path.shape)}, but it must hold two or more states, with "
            "the nodes along the first axis."
        )
    with torch.inference_mode(False):
        dynamics, _ = build_dynamics(model, path[0])
    return dynamics, dynamics.space.flatten(path)


def _read_times(t: TensorLike, rows: Tensor) -> Tensor:
    times = torch.as_tensor(t, dtype=torch.float64, device=rows.device)
    if times.shape != (len(rows),):
        raise ValueError(
            f"t has shape {tuple(times.shape)}, but the path has {len(rows)} points. Give one "
            "time for each."
        )
    if not (times[1:].isfinite().all() and times[0] < math.inf):
        raise ValueError("t contains NaN or infinity. Only its first entry may be −∞.")
    return times


def _units(dynamics: Dynamics, rows: Tensor) -> Tensor:
    """The scale of each component. Without a grid they may differ, and no result must show it."""
    steps = rows.detach().diff(dim=0).abs()
    travel = steps.sum(0) + 1e-100
    # A component that moves less than this holds only the errors of the others.
    own = (travel > 1e-8 * travel.max()) & (dynamics.space.grid is None)
    units = travel
    # Weighing all steps alike makes spirals round, and so easy to interpolate.
    for _ in range(3):
        directions = torch.nn.functional.normalize(own * steps / units, eps=1e-100)
        units = units * (directions.square().mean(0).sqrt() + 1e-6)
    return units.where(own, units.max())


def _untimed_sums(dynamics: Dynamics, rows: Tensor, intervals: int | None = None) -> Tensor:
    """`_integrate` at the cheapest speed, over the first `intervals` or all of them."""
    points = rows.detach()
    invertible = bool((dynamics.noise.variances(points[0]) > 0).all())

    units = _units(dynamics, points)

    def length(x: Tensor, v: Tensor) -> Tensor:
        dual = dynamics.noise.solve(points[:1].expand_as(x), v) if invertible else v / units**2
        return (v * dual).sum(-1).clamp(min=0).sqrt()

    (chords,) = dynamics.chunked(lambda x, v: (length(x, v),), points[1:], points.diff(dim=0))
    moved = chords > 1e-12 * chords.sum()
    if not moved[:intervals].any():
        return rows.new_zeros(4)
    rows, chords = torch.cat([rows[:1], rows[1:][moved]]), chords[moved]
    curve = Curve(torch.nn.functional.pad(chords.cumsum(0), (1, 0)), rows, units)

    def arcs(index: Tensor, fractions: Tensor, weights: Tensor) -> tuple[Tensor]:
        return (weights * length(*curve.evaluate(index, fractions)[:2]),)

    # Chords are a rough parameter on uneven points. Each pass gains two orders of accuracy.
    for _ in range(2):
        with torch.no_grad():
            lengths = dynamics.chunked(arcs, *_quadrature(curve.widths, 1))[0]
        lengths = lengths.reshape(len(chords), -1).sum(1)
        curve = Curve(torch.nn.functional.pad(lengths.cumsum(0), (1, 0)), rows, units)
    return _integrate(dynamics, curve, timed=False, intervals=intervals)


def _quadrature(widths: Tensor, pieces: int) -> tuple[Tensor, Tensor, Tensor]:
    """Interval, fraction and weight of Gauss points on `pieces` equal parts of each interval."""
    nodes, weights = map(widths.new_tensor, np.polynomial.legendre.leggauss(_GAUSS_POINTS))
    offsets = torch.arange(pieces, device=widths.device)[:, None]
    fractions = ((offsets + (nodes + 1) / 2) / pieces).flatten()
    index = torch.arange(len(widths), device=widths.device).repeat_interleave(len(fractions))
    weights = widths[:, None] * weights.repeat(pieces) / (2 * pieces)
    return index, fractions.repeat(len(widths)), weights.flatten()


def _integrate(
    dynamics: Dynamics, curve: Curve, timed: bool, intervals: int | None = None
) -> Tensor:
    """The action, the unforced components' defect and motion, and the whole motion."""
    noise = dynamics.noise

    def integrand(index: Tensor, fractions: Tensor, weights: Tensor) -> tuple[Tensor]:
        x, tangent, error = curve.evaluate(index, fractions)
        drift = dynamics.drift(x)
        with torch.no_grad():
            duals = [noise.solve(x, v) for v in (tangent, drift)]
            forced = [noise.apply(x, dual) for dual in duals]
            free_tangent, free_drift = tangent - forced[0], drift - forced[1]
            pace = torch.ones_like(weights)
            if not timed:
                squares = (duals[0] * forced[0]).sum(-1), (duals[1] * forced[1]).sum(-1)
                free_error = error - noise.apply(x, noise.solve(x, error))
                vectors = (tangent, free_tangent, free_drift, free_error)
                pace = _cheapest_pace(*squares, torch.stack(vectors) / curve.units)
            pace = pace[:, None]
            p = duals[0] / pace - duals[1]
            checks = [
                (free_tangent - pace * free_drift).norm(dim=1),
                free_tangent.norm(dim=1) + (pace * free_drift).norm(dim=1),
                tangent.norm(dim=1) + (pace * drift).norm(dim=1),
            ]
        # This form is stationary in p, so it has the right derivative with p held fixed.
        density = (p * (tangent - pace * (drift + noise.apply(x, p) / 2))).sum(-1)
        return (weights[:, None] * torch.stack([density, *checks], 1),)

    pieces = math.ceil(_FEWEST_PIECES / len(curve.widths))
    return dynamics.chunked(integrand, *_quadrature(curve.widths[:intervals], pieces))[0].sum(0)


def _cheapest_pace(tangent_square: Tensor, drift_square: Tensor, vectors: Tensor) -> Tensor:
    """dt/du: what the unforced components dictate, where they move by more than their errors.

    Args:
        tangent_square, drift_square: In the norm of the noise.
        vectors: The tangent, and the unforced parts of it, of the drift and of its error.
    """
    _, free_tangent, free_drift, _ = vectors
    whole, free, _, error = vectors.norm(dim=2)
    # On a true path the two are parallel. Faint components that are 2° off say nothing.
    cosine = torch.cosine_similarity(free_tangent, free_drift, dim=1, eps=1e-150)
    doubt = error + 1e-8 * whole + (2e3 * (1 - cosine) * free).minimum(1e-4 * whole)
    floor = 1e-100
    forced_rate = drift_square.clamp(min=floor) / tangent_square.clamp(min=floor)
    numerator = free**2 + doubt**2
    denominator = free_drift.square().sum(-1) + doubt**2 * forced_rate
    return torch.sqrt(numerator.clamp(min=1e-200) / denominator.clamp(min=1e-200))


def _conclude(dynamics: Dynamics, sums: Tensor) -> Tensor:
    value, defect, free_motion, motion = sums.tolist()
    if math.isnan(value):
        raise ValueError("The drift or the covariance is NaN or infinite somewhere on the path.")
    # Rounding alone moves the unforced components this much.
    eps = max(dynamics.eps, torch.finfo(dynamics.space.dtype).eps)
    mismatch = defect / (free_motion + max(1e-5, 1e4 * eps) * motion) if defect else 0.0
    if mismatch > _DOUBTFUL:
        outcome = "is infinite" if mismatch > _IMPOSSIBLE else "returned leaves this out"
        warnings.warn(
            f"The noise cannot produce this path: components that have no noise depart from "
            f"their drift by {mismatch:.1%} of their motion. The action {outcome}. If the path "
            "is a true one, give more points of it.",
            RuntimeWarning,
            stacklevel=3,
        )
    total = sums[0] + math.inf if mismatch > _IMPOSSIBLE else sums[0]
    total = total.to(dynamics.space.dtype)
    return total.as_subclass(Action) if total.requires_grad else total
