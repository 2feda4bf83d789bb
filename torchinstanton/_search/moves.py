"""Further starts, which a local minimum itself suggests. They also serve fields.

- A multiple of the path, of either sign, may meet a curved observable for less.
- A path across a fixed point with two unstable directions is no minimum. But the longer it waits
  there, the flatter the action becomes, so that its curvature does not show the way around.
"""

from typing import Any

import torch
from torch import Tensor

from .._discretisation.path import Guess, Path
from .._problem.jacobian import Jacobian
from .._problem.problem import Problem
from .._record import Record
from .._solvers.method import Method
from .design_points import best_multiples
from .flows import noise_free_path
from .starts import is_curved

# A multiple is another path if it is this far from 1 in the logarithm.
_DISTINCT = 0.25
# It is tried if its estimate exceeds the minimum by less than this many times the action.
_MARGIN = 1.0
_MOST_STOPS = 8
# Beyond this size the copies of a path would cost more memory than the solver itself.
LARGEST_STATE = 2**15
# A path waits where it is this much slower than its fastest. Growth below the second share of the
# fastest growth is neutral.
_SLOW, _NEUTRAL = 0.05, 1e-3


def moves(problem: Problem, solver: Method[Any], state: Record, ends: list[Tensor]) -> list[Guess]:
    """Returns the starts that a solver's path suggests. Known paths end at origin + `ends`."""
    curved = is_curved(problem) and not (problem.start.moves or problem.duration.free)
    obstacles = problem.dynamics.autonomous and problem.space.size > 1
    if not (curved or obstacles):
        return []
    solution = solver.finish(problem, state)
    if solution.edges is None or not solution.action > 0:
        return []
    path, known = solution.as_path(), problem.origin + torch.stack(ends)
    multiples = _multiples(problem, solver, path, solution.action) if curved else []
    extent = (path.last - problem.origin).norm()
    new = [g for g in multiples if (known - g.x[-1]).norm(dim=1).min() > _DISTINCT * extent]
    return new + (_detours(problem, path) if obstacles else [])


def _multiples(problem: Problem, method: Method[Any], path: Path, action: float) -> list[Guess]:
    end, base = problem.end, noise_free_path(problem, method).on(path.edges, path.mesh.points)
    signs = path.edges.new_tensor([1, -1])
    offset = path.last - base.last
    multiples = signs * best_multiples(
        problem.space, end, base.last, signs[:, None] * offset, action * signs.abs()
    )
    costs = end.cost(end.observable(base.last + multiples.nan_to_num()[:, None] * offset))
    excess = action * (multiples**2 - 1) + costs - end.cost(end.observable(path.last))
    promising = ~(multiples.log().abs() < _DISTINCT) & (excess < _MARGIN * action * (multiples < 0))
    return [
        Path(
            path.edges, torch.lerp(base.x, path.x, s), s * path.p, abs(s) * path.multiplier
        ).as_guess()
        for s in multiples[promising].tolist()
    ]


def _detours(problem: Problem, path: Path) -> list[Guess]:
    x = path.x.flatten(0, 1)
    steps = x.diff(dim=0, prepend=x[:1])
    travelled = steps.norm(dim=1).cumsum(0)
    length = travelled[-1]
    for stop in _stops(problem.dynamics.flow(0.0, x).norm(dim=1)):
        distance = travelled - travelled[stop]
        chord = (distance.abs() < length / 20).double() @ steps
        if (offset := _way_around(problem, x[stop], chord, length)) is not None:
            share = distance / torch.where(distance < 0, -distance[0], distance[-1])
            return [Guess(torch.addr(x, 1 - share.square(), offset))]
    return []


def _stops(speeds: Tensor) -> list[int]:
    """Returns the slowest node of each slow stretch that lies between two fast ones."""
    fast = speeds > _SLOW * speeds.max()
    stretch = fast.cumsum(0)
    speeds = speeds.masked_fill(fast | (stretch == 0) | (stretch == stretch[-1]), torch.inf)
    stops: list[int] = []
    while len(stops) < _MOST_STOPS and speeds.min().isfinite():
        stops.append(int(speeds.argmin()))
        speeds = speeds.masked_fill(stretch == stretch[stops[-1]], torch.inf)
    return stops


def _way_around(problem: Problem, point: Tensor, chord: Tensor, length: Tensor) -> Tensor | None:
    """Returns an unstable direction across the path, as long as the drift pushes outward."""
    rates, rows = Jacobian(problem.dynamics, point).leading_modes()
    sizes = rows.norm(dim=1)
    growing = (rates > _NEUTRAL * rates[0].abs()) & (sizes > 1e-6 * sizes.max())
    if growing.sum() < 2:
        return None
    rows = (rows * (rates / rates[0] / sizes)[:, None])[growing]
    along = rows @ chord
    across = rows - along[:, None] * (along @ rows) / (along @ along).clamp(min=1e-300)
    _, strengths, directions = torch.linalg.svd(across, full_matrices=False)
    if not strengths[0] > _NEUTRAL / 2:
        return None
    offsets = (
        length
        * torch.logspace(-2.5, 0, 40, dtype=point.dtype, device=point.device)[:, None]
        * directions[0]
    )
    drifts = problem.dynamics.flow(0.0, torch.cat([point[None], point + offsets]))
    outward = int(((drifts[1:] - drifts[0]) @ directions[0] > 0).cumprod(0).sum())
    return offsets[outward - 1] if outward else None
