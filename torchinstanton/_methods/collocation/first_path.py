"""The first mesh and the first path on it."""

import math

import torch
from torch import Tensor

from ..._old.problem import Problem
from ..base import Guess
from ..interpolation import interpolate
from ..reach import aim_at_level
from .expansion import Expansion
from .mesh import Mesh, graded
from .path import Path

# The linearised action decays like exp(−2·rate·t), so this leaves out a share of 1e-10.
_RELAXATION_TIMES = 12
_CROSSING_INTERVALS = 12
# Intervals times components on the first mesh, beyond which the error estimates must ask.
_MOST_NUMBERS = 2**14


def first_path(problem: Problem, guess: Guess | None, points: int, ratio: float) -> Path:
    """A path that begins at the start and, for a `Point`, ends there.

    Args:
        ratio: The growth of the intervals with their distance from the end.
    """
    if guess is not None and guess.edges is not None:
        path = _from_collocation(problem, guess, points)
    elif guess is not None and guess.t is not None and guess.p is not None:
        finite = guess.t.isfinite()
        mesh = Mesh(_response_edges(problem, ratio), points)
        t = guess.t[finite]
        x, p = (interpolate(t, values[finite], mesh.times) for values in (guess.x, guess.p))
        path = Path(mesh.edges, x, p * (mesh.times > t[0])[..., None], guess.multiplier or 0.0)
    elif guess is not None:
        path = _along(problem, guess.x, points, ratio)
    elif problem.end.point is not None:
        path = _along(problem, torch.stack([problem.start, problem.end.point]), points, ratio)
    else:
        edges = _response_edges(problem, ratio)
        x = problem.start.repeat(len(edges) - 1, points, 1)
        return Path(edges, x, torch.zeros_like(x))
    return _pinned(problem, path)


def _horizon(problem: Problem, fallback: float) -> float:
    if math.isfinite(problem.duration):
        return problem.duration
    return _RELAXATION_TIMES / (problem.linear.slowest_decay or 1 / fallback)


def _response_edges(problem: Problem, ratio: float) -> Tensor:
    """Intervals that resolve the linear response to the end condition."""
    linear, device = problem.linear, problem.space.device
    rate = float(linear.rates.abs().max())
    if problem.end.observable is not None:
        slope = problem.observe(problem.start)[1]
        energy = linear.to_modes(slope, dual=True).abs().square()
        if energy.any():
            rate = float((energy * linear.rates.abs()).sum() / energy.sum())
    total = _horizon(problem, 1.0)
    first = min(total / 16, 1 / rate if rate > 0 else math.inf)
    edges = _with_oscillations(problem, -graded(first, total, ratio, device).flip(0))
    if math.isinf(problem.duration):
        return edges
    # With a deadline the path is on its way from the beginning.
    mesh = Mesh(edges, 1)
    return mesh.split((mesh.widths / (total / 6)).ceil().long())


def _with_oscillations(problem: Problem, edges: Tensor) -> Tensor:
    """Splits intervals that are longer than half a turn of the slowest decaying modes."""
    rates, slowest = problem.linear.rates, problem.linear.slowest_decay
    if not rates.is_complex() or slowest is None:
        return edges
    frequency = (rates.imag.abs() * (-rates.real < 1.5 * slowest)).max()
    mesh = Mesh(edges, 1)
    pieces = (mesh.widths * frequency / 3 * (-edges[1:] * slowest < 7)).ceil()
    most = max(1, _MOST_NUMBERS // problem.space.size // len(mesh))
    return mesh.split(pieces.clamp(1, most).long())


def _along(problem: Problem, corners: Tensor, points: int, ratio: float) -> Path:
    """Waits at the start, then follows the polygon at about the speed of the drift."""
    device = problem.space.device
    distance = torch.cat([corners.new_zeros(1), corners.diff(dim=0).norm(dim=1).cumsum(0)])
    length = float(distance[-1])
    fraction = distance / max(length, 1e-300)
    samples = torch.linspace(0, 1, 33, dtype=torch.float64, device=device)
    speeds = problem.velocity(interpolate(fraction, corners, samples)).norm(dim=1)
    speed = float(speeds.nan_to_num(0, 0, 0).square().mean().sqrt())
    crossing = 2 * length / speed if length > 0 < speed else 1.0
    if rate := problem.linear.slowest_rate:
        # Lengths and speeds depend on the units of the components, but rates do not.
        crossing = min(max(crossing, 4 / rate), 30 / rate)
    crossing = min(crossing, problem.duration)
    total = _horizon(problem, crossing)
    if math.isinf(problem.duration):
        total = max(total, 2 * crossing)
    elif total < 2 * crossing:
        crossing = total
    edges = torch.linspace(
        -crossing, 0, _CROSSING_INTERVALS + 1, dtype=samples.dtype, device=device
    )
    if total > crossing:
        waiting = graded(crossing / _CROSSING_INTERVALS, total - crossing, ratio, device)
        edges = torch.cat([-crossing - waiting[1:].flip(0), edges])
    edges = _with_oscillations(problem, edges)
    x = interpolate(fraction, corners, 1 + Mesh(edges, points).times / crossing)
    return Path(edges, x, torch.zeros_like(x))


def _from_collocation(problem: Problem, guess: Guess, points: int) -> Path:
    """An earlier result, on the coarser of the two meshes that gave it."""
    assert guess.edges is not None
    assert guess.p is not None
    old = guess.edges
    if math.isfinite(problem.duration):
        old = old * (problem.duration / -old[0])
    x, p = (values[1:-1].unflatten(0, (len(old) - 1, -1)) for values in (guess.x, guess.p))
    source = Mesh(old, x.shape[1])
    mesh = Mesh(old[::2].contiguous() if len(source) % 2 == 0 and len(source) > 4 else old, points)
    x, p = source.evaluate(x, mesh.times), source.evaluate(p, mesh.times)
    return Path(mesh.edges, x, p, guess.multiplier or 0.0)


def _pinned(problem: Problem, path: Path) -> Path:
    """Bends the path to the required ends, each in proportion to the distance travelled."""
    unit = path.mesh.element
    rows = path.x.flatten(0, 1)
    travelled = torch.cat([rows.new_zeros(1), rows.diff(dim=0).norm(dim=1).cumsum(0)])
    travelled = travelled + torch.linspace(
        0, 1e-200, len(rows), dtype=rows.dtype, device=rows.device
    )
    share = (travelled / travelled[-1]).view(*path.x.shape[:2], 1)
    x = path.x + (1 - share) * (problem.start - unit.left @ path.x[0])
    if problem.end.point is not None:
        x = x + share * (problem.end.point - unit.right @ path.x[-1])
    return Path(path.edges, x, path.p, path.multiplier)


def reach_level(expansion: Expansion, move: bool) -> tuple[Tensor, float]:
    """Nodes that meet the event if they may `move`, and the observable's change per multiplier."""
    problem, nodes, level = expansion.problem, expansion.value.nodes, expansion.problem.end.level
    assert level is not None

    def response(momentum: Tensor) -> Tensor:
        load = torch.zeros_like(nodes)
        load[-1] = momentum
        return expansion.precondition(load)

    if move:
        momentum = aim_at_level(problem, problem.start + nodes[-1], lambda p: response(p)[-1])
        nodes = nodes + response(momentum)
    slope = problem.observe(problem.start + nodes[-1])[1]
    compliance = float(slope @ response(slope)[-1])
    action = float(expansion.functional.evaluate(nodes).action)
    distance = float(level - problem.observe(problem.start)[0])
    if action > 0 and distance:
        # A steep drift makes the event far harder to meet than the linear response says.
        compliance = min(compliance if compliance > 0 else math.inf, 30 * distance**2 / action)
    return nodes, compliance if compliance > 0 else 1.0
