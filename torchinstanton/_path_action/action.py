"""The Freidlin-Wentzell action of a given path, and the geometric action of a given curve.

    S = ∫ ⟨p, ẋ⟩ − H dt,   with ẋ = b + ap.

The geometric action is the least S over all speeds along the curve. See Heymann and
Vanden-Eijnden, Comm. Pure Appl. Math. 61 (2008) 1052.
"""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from .._discretisation.mesh import Mesh
from .._gradient import Action
from .._hamiltonian import Hamiltonian
from .._inputs import TensorLike, state_tensor
from .._model import Model
from .._problem.examine import build_dynamics, state_device
from .._problem.hamiltonian import Dynamics
from .curve import Curve

_GAUSS_POINTS, _FEWEST_PIECES = 4, 256
# How far the unforced components may depart from their drift, relative to how much they move.
# Beyond the first there is a warning, and beyond the second the action is infinite.
_DOUBTFUL, _IMPOSSIBLE = 1e-3, 0.1


def action(model: Model, x: TensorLike, t: TensorLike) -> Tensor:
    """Returns S = ½∫⟨ẋ − b, a⁻¹(ẋ − b)⟩dt of the path through the points `x` at the times `t`.

    Smooth stretches are interpolated to high order; corners and coarse points are joined by
    straight lines. The result is differentiable in `x` and the model's parameters. It is
    infinite, with a warning, if the path needs a force where there is no noise.

    Args:
        model: The stochastic equation.
        x: Two or more points, `(nodes, *state_shape)`.
        t: Their increasing times. The first may be −∞ if the path starts at a fixed point.
    """
    path = _read_path(model, x)
    times = _read_times(t, path)
    first, last = float(times[times.isfinite()][0].detach()), float(times[-1].detach())
    dynamics = build_dynamics(model, path[0], (first, last))[0]
    rows, times = dynamics.space.flatten(path), times - last
    sums = rows.new_zeros(4)
    if times[0] == -math.inf:
        speeds = dynamics.flow(0.0, rows).norm(dim=1)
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
    """Returns the least action of the curve through the points `x`, over all speeds along it.

    For an invertible covariance this is ∫(|x′||b| − ⟨x′,b⟩)ds in the inner product of a⁻¹. For
    a singular one, the unforced components set the speed. All else is as in `action`.
    """
    path = _read_path(model, x)
    dynamics = build_dynamics(model, path[0])[0]
    return _conclude(dynamics, _untimed_sums(dynamics, dynamics.space.flatten(path)))


def _read_path(model: Model, x: TensorLike) -> Tensor:
    if isinstance(model, Hamiltonian):
        raise TypeError(
            "action and geometric_action take a diffusion, not Reactions or a Hamiltonian. Use "
            "solve, with the path as its guess."
        )
    path = state_tensor(x, "The path", state_device(model, x))
    if path.ndim == 0 or len(path) < 2:
        raise ValueError(
            f"The path has shape {tuple(path.shape)}, but it must hold two or more states, with "
            "the nodes along the first axis."
        )
    return path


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
    """Returns the scale of each component. They may differ, and no result must show it."""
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
    """Calls `_integrate` at the cheapest speed, over the first `intervals` or all of them."""
    if not dynamics.autonomous:
        raise ValueError(
            "The speed along a path is not free if the model depends on time. Pass the times, all "
            "finite, to ti.action."
        )
    points = rows.detach()
    covariance, units = dynamics.covariance(0.0, points[0]), _units(dynamics, points)
    invertible = bool((covariance.variances > 0).all())

    def length(v: Tensor) -> Tensor:
        dual = covariance.solve(v) if invertible else v / units**2
        return (v * dual).sum(-1).clamp(min=0).sqrt()

    chords = length(points.diff(dim=0))
    moved = chords > 1e-12 * chords.sum()
    if not moved[:intervals].any():
        return rows.new_zeros(4)
    rows, chords = torch.cat([rows[:1], rows[1:][moved]]), chords[moved]
    curve = Curve(torch.nn.functional.pad(chords.cumsum(0), (1, 0)), rows, units)

    def arcs(index: Tensor, fractions: Tensor, weights: Tensor) -> Tensor:
        return weights * length(curve.evaluate(index, fractions)[1])

    # Chords are a rough parameter on uneven points. Each pass gains two orders of accuracy.
    for _ in range(2):
        with torch.no_grad():
            lengths = _quadrature(dynamics, arcs, curve.widths, 1)
        lengths = lengths.reshape(len(chords), -1).sum(1)
        curve = Curve(torch.nn.functional.pad(lengths.cumsum(0), (1, 0)), rows, units)
    return _integrate(dynamics, curve, timed=False, intervals=intervals)


def _quadrature(
    dynamics: Dynamics, terms: Callable[..., Tensor], widths: Tensor, pieces: int
) -> Tensor:
    """Returns `terms(interval, fraction, weight)` at the Gauss points of equal `pieces` of each."""
    unit = Mesh(
        torch.linspace(0, 1, pieces + 1, dtype=widths.dtype, device=widths.device), _GAUSS_POINTS
    )
    fractions, weights = unit.times.flatten(), widths[:, None] * unit.weights.flatten()
    index = torch.arange(len(widths), device=widths.device).repeat_interleave(len(fractions))
    columns = index, fractions.repeat(len(widths)), weights.flatten()
    chunks = zip(*(column.split(dynamics.space.chunk) for column in columns), strict=True)
    return torch.cat([terms(*chunk) for chunk in chunks])


def _integrate(
    dynamics: Dynamics, curve: Curve, timed: bool, intervals: int | None = None
) -> Tensor:
    """Returns the action, the unforced components' defect and motion, and the whole motion."""

    def integrand(index: Tensor, fractions: Tensor, weights: Tensor) -> Tensor:
        x, tangent, error = curve.evaluate(index, fractions)
        t = curve.u[index] + fractions * curve.widths[index] if timed else 0.0
        drift, noise = dynamics.drift(t, x), dynamics.covariance(t, x)
        with torch.no_grad():
            duals = [noise.solve(v) for v in (tangent, drift)]
            forced = [noise.apply(dual) for dual in duals]
            free_tangent, free_drift = tangent - forced[0], drift - forced[1]
            slowness = torch.ones_like(weights)
            if not timed:
                squares = (duals[0] * forced[0]).sum(-1), (duals[1] * forced[1]).sum(-1)
                free_error = error - noise.apply(noise.solve(error))
                vectors = (tangent, free_tangent, free_drift, free_error)
                slowness = _cheapest_slowness(*squares, torch.stack(vectors) / curve.units)
            slowness = slowness[:, None]
            p = duals[0] / slowness - duals[1]
            checks = [
                (free_tangent - slowness * free_drift).norm(dim=1),
                free_tangent.norm(dim=1) + (slowness * free_drift).norm(dim=1),
                tangent.norm(dim=1) + (slowness * drift).norm(dim=1),
            ]
        # This form is stationary in p, so it has the right derivative with p held fixed.
        density = (p * (tangent - slowness * (drift + noise.apply(p) / 2))).sum(-1)
        return weights[:, None] * torch.stack([density, *checks], 1)

    pieces = math.ceil(_FEWEST_PIECES / len(curve.widths))
    return _quadrature(dynamics, integrand, curve.widths[:intervals], pieces).sum(0)


def _cheapest_slowness(tangent_square: Tensor, drift_square: Tensor, vectors: Tensor) -> Tensor:
    """Returns dt/du, which the unforced components dictate where they move beyond their errors.

    Without them it is |x′|/|b| in the norm of the noise, which makes H vanish. Its inverse square
    is a mean of the two answers, weighted by the squares of the unforced motion and of its error.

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
    rounding = max(dynamics.rounding, torch.finfo(dynamics.space.dtype).eps)
    mismatch = defect / (free_motion + max(1e-5, 1e4 * rounding) * motion) if defect else 0.0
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
