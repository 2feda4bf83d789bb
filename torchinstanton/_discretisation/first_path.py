"""The first mesh, and the first path on it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._problem.problem import Problem
from .interpolation import interpolate
from .mesh import Mesh, graded, split
from .path import Guess, Path

# The linearised action decays like exp(−2·rate·t), so this leaves out a share of 1e-10.
_RELAXATION_TIMES = 12
# Turns are resolved over so many relaxation times, beyond which they hold a share of 1e-6.
_RESOLVED_TIMES = 7
# The equal intervals in which a first path follows a polygon.
_CROSSING_INTERVALS = 12
# A first path is shortened by this factor until its noise keeps this share of its strength.
_SHORTENING, _LEAST_NOISE = 0.7, 0.1
# Oscillations are resolved on the first mesh up to so many intervals times components. Further
# intervals are added only where the error estimates call for them.
_MOST_NUMBERS = 2**14


def first_path(problem: Problem, guess: Guess | None, points: int, ratio: float) -> Path:
    """Returns a path whose ends are admissible. Without a guess it is straight, or at rest.

    Args:
        ratio: The growth of the intervals with their distance from the end.
    """
    if guess is None and not problem.end.fixed:
        path = problem.start.past(problem.origin, response_edges(problem, ratio), points)
        return replace(path, multiplier=problem.end.tilt)
    if guess is None:
        guess = Guess(torch.stack([problem.origin, problem.end.nearest(problem.origin)]))
    if guess.t is None or guess.p is None:
        path = _along(problem, guess.x, points, ratio)
    elif guess.edges is None:
        finite = guess.t.isfinite()
        mesh, t = Mesh(response_edges(problem, ratio), points), guess.t[finite]
        x, p = (interpolate(t, values[finite], mesh.times) for values in (guess.x, guess.p))
        path = Path(mesh.edges, x, p * (mesh.times > t[0])[..., None])
    else:
        span = -float(guess.edges[0])
        edges = guess.edges * (problem.duration.horizon(span) / span)
        path = Path.from_nodes(edges, guess.x, guess.p, 0.0)
        # A result lies on a mesh that was bisected only to confirm it.
        bisected = len(edges) % 2 and len(edges) > 5 and guess.confirmed
        if bisected or path.mesh.points != points:
            path = path.on(edges[::2].contiguous() if bisected else edges, points)
    multiplier = (guess.multiplier or 0.0) if problem.end.constrained else problem.end.tilt
    return replace(_pinned(problem, path), multiplier=multiplier)


def response_edges(problem: Problem, ratio: float) -> Tensor:
    """Returns intervals that resolve the linear response to the end condition."""
    basis = problem.basis
    energy = basis.to_modes(problem.end.observe(problem.origin)[1], dual=True).abs().square()
    mean = (energy * basis.rates.abs()).sum() / energy.sum()
    rate = float(mean.where(mean.isfinite(), basis.rates.abs().max()))
    total = _horizon(problem, 1.0)
    first = min(total / 16, 1 / rate if rate > 0 else math.inf)
    edges = _with_turns(problem, -graded(first, total, ratio, problem.space.device).flip(0))
    # In a finite duration the path may move from the very beginning, so no interval is longer than
    # a sixth of it.
    return split(edges, (edges.diff() * (6 / problem.duration.length)).ceil().clamp(min=1).long())


def trusted_share(problem: Problem, t: Tensor, x: Tensor, change: Tensor, p: Tensor) -> float:
    """Returns the share of a `change` of the path x that stays well within the model's domain.

    There the drift is finite, and the noise along p has not nearly vanished. Beyond a place where
    it does, a solver could not find its way back.
    """
    dynamics, share = problem.dynamics, 1.0

    def strength(x: Tensor) -> Tensor:
        return (p * dynamics.covariance(t, x).apply(p)).sum(-1)

    least = 0.0 if dynamics.additive else _LEAST_NOISE * strength(x)
    while share > problem.rounding:
        moved = x + share * change
        if dynamics.flow(t, moved).isfinite().all() and (
            dynamics.additive or (strength(moved) >= least).all()
        ):
            return share
        share *= _SHORTENING
    return 0.0


def _horizon(problem: Problem, time_scale: float) -> float:
    """Returns the time that the first mesh spans. `time_scale` serves if no mode decays."""
    relaxation = 1 / (problem.basis.slowest_decay or 1 / time_scale)
    return problem.duration.horizon(
        relaxation * (1 if problem.duration.free else _RELAXATION_TIMES)
    )


def _with_turns(problem: Problem, edges: Tensor) -> Tensor:
    """Splits intervals that are longer than half a turn of the most slowly decaying modes."""
    rates, slowest = problem.basis.rates, problem.basis.slowest_decay
    if not rates.is_complex() or slowest is None:
        return edges
    frequency = (rates.imag.abs() * (-rates.real < 1.5 * slowest)).max()
    pieces = (edges.diff() * frequency / 3 * (-edges[1:] * slowest < _RESOLVED_TIMES)).ceil()
    most = max(1, _MOST_NUMBERS // problem.space.size // (len(edges) - 1))
    return split(edges, pieces.clamp(1, most).long())


def _along(problem: Problem, corners: Tensor, points: int, ratio: float) -> Path:
    """Waits at the start, then follows the polygon at about the speed of the drift."""
    device = problem.space.device
    distance = _travelled(corners)
    length = float(distance[-1])
    fraction = distance / max(length, 1e-300)
    samples = torch.linspace(0, 1, 33, dtype=torch.float64, device=device)
    t = (samples - 1) * problem.duration.horizon(0.0)
    speeds = problem.dynamics.flow(t, interpolate(fraction, corners, samples)).norm(dim=1)
    speed = float(speeds.nan_to_num(0, 0, 0).square().mean().sqrt())
    crossing = 2 * length / speed if length > 0 < speed else 1.0
    if rate := problem.basis.slowest_rate:
        # Lengths and speeds depend on the units of the components, but rates do not.
        crossing = min(max(crossing, 4 / rate), 30 / rate)
    total = problem.duration.horizon(max(_horizon(problem, crossing), 2 * crossing))
    crossing = total if total < 2 * crossing else crossing
    total = crossing if problem.duration.free else total
    edges = torch.linspace(
        -crossing, 0, _CROSSING_INTERVALS + 1, dtype=samples.dtype, device=samples.device
    )
    if total > crossing:
        earlier = graded(crossing / _CROSSING_INTERVALS, total - crossing, ratio, device)
        edges = torch.cat([-crossing - earlier[1:].flip(0), edges])
    edges = _with_turns(problem, edges)
    x = interpolate(fraction, corners, 1 + Mesh(edges, points).times / crossing)
    return Path(edges, x, torch.zeros_like(x))


def _pinned(problem: Problem, path: Path) -> Path:
    """Bends the path to admissible ends, each in proportion to the distance travelled."""
    travelled = _travelled(path.x.flatten(0, 1))
    # The tiny ramp gives a path that rests shares that are linear in the node's index.
    travelled = travelled + torch.linspace(
        0, 1e-200, len(travelled), dtype=travelled.dtype, device=travelled.device
    )
    share = (travelled / travelled[-1]).view(*path.x.shape[:2], 1)
    first, last = path.first, path.last
    shifts = problem.start.nearest(first) - first, problem.end.nearest(last) - last
    return replace(path, x=path.x + torch.lerp(*shifts, share))


def _travelled(points: Tensor) -> Tensor:
    distances: Tensor = points.diff(dim=0, prepend=points[:1]).norm(dim=1)
    return distances.cumsum(0)
