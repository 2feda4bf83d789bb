"""The error of the action in time, and the mesh that meets a tolerance.

There are three errors.

- Steps. Halving a step changes the action by its own change of cost, less ⟨p, δx⟩ for the change δx
  of the state. This is the dual-weighted residual of Becker and Rannacher, Acta Numerica 10 (2001)
  1. For a scheme of fourth order, 16/15 of the sum of these changes is the error, and an event's
  action is corrected by it.
- Forcing. The action is stationary, so it misses only the square of what the polynomials leave out
  of p. The gap between p and its polynomial at the ends of an interval measures that.
- Horizon. An infinite duration is cut off. What is missed is less than the action of the earlier
  half of the time, whether the path leaves exponentially or like a power of the time.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._discretisation.exponential import KROGSTAD
from ..._discretisation.mesh import graded, lengthened, split
from ..._discretisation.modes import Modes
from ..._linalg.real import as_real
from ..._record import Record
from .descent import Descent
from .runge_kutta import Marched, RungeKutta
from .steps import FEWEST_STEPS, POINTS, Steps

# Of the sum of the moduli of the changes, the corrected action of an event keeps less than this
# share, as long as the order is above 2.7. Stiff modes can lower it to 3.
_LEFT_OF_EVENT = 1 / 8
# A cost's action is not stationary. Its error is that of the minimum times about one less than the
# power with which this grows in the tilt, and times the path's own response to the tilt.
_LEFT_OF_COST = 6.0
# The shares of the allowed error that a new mesh aims at for steps, forcing and horizon.
_SHARES = 0.45, 0.35, 0.05
# No interval gets more than so many times its steps at once, since they may be far too long for
# their order to show.
_MOST_GROWTH = 4
# Steps of this many times their length must not amplify any perturbation by more than this.
_MARGIN, _UNSTABLE, _POWER_ITERATIONS = 1.15, 1.8, 4
# After a blow-up, steps are shortened by this factor.
_SHORTER = 1.5
# Intervals grow by this ratio with their distance from the end.
_RATIO = 3.0
# The linearised action decays like exp(−2·rate·t), so the earlier half of so many relaxation times
# holds a share of 2e-9.
_RELAXATION_TIMES = 20


@dataclass
class Review(Record):
    """The errors of an iterate, relative to its action.

    Attributes:
        steps, forcing: Those of each interval.
        left: The share of the former that stays in the action.
        factor: That of all errors in the action.
        correction: What to add to the action. It is not relative.
    """

    steps: Tensor
    forcing: Tensor
    horizon: float
    left: float
    factor: float
    correction: float

    @property
    def error(self) -> float:
        return self.factor * float(self.left * self.steps.sum() + self.forcing.sum() + self.horizon)

    @property
    def uncorrected(self) -> float:
        return float(self.steps.sum() + self.forcing.sum() + self.horizon)


def first_mesh(modes: Modes, span: float) -> tuple[Tensor, list[int]]:
    """Returns intervals that grow from the time scale of the linear response to `span` or more."""
    problem, basis = modes.problem, modes.basis
    slope = modes.forced(basis.to_modes(problem.end.observe(problem.origin)[1], True))
    energy = (slope.conj() * modes.apply(slope)).abs()
    rate = float(((energy * modes.rates.abs()).sum() / energy.sum()).nan_to_num(0, 0, 0))
    total = problem.duration.horizon(max(span, _RELAXATION_TIMES / (basis.slowest_decay or 1)))
    edges = -graded(min(total / 8, 1 / rate if rate else math.inf), total, _RATIO, slope.device)
    return edges.flip(0), [FEWEST_STEPS] * (len(edges) - 1)


def review(equations: RungeKutta, descent: Descent) -> Review:
    """Returns the errors of the accepted iterate, which was evaluated with its local errors."""
    iterate = descent.iterate
    assert iterate is not None
    at, modes, mesh, problem = iterate.at, equations.modes, equations.mesh, equations.problem
    assert isinstance(at, Marched)
    assert at.errors is not None
    scale = max(abs(iterate.action), iterate.energy) or math.inf
    changes = at.errors.costs - iterate.momentum(at.errors.moves)
    # Errors of the state that the adjoint does not see still count in second order.
    size = (
        modes.basis.from_modes(at.y[[0, len(at.y) // 2, -1]].to(modes.zero)).square().sum(-1).max()
    )
    unseen = at.errors.sizes / size.clamp(min=problem.rounding * problem.origin.square().sum())
    steps = torch.zeros_like(mesh.widths)
    steps.index_add_(0, equations.steps.interval, changes.abs() / scale + unseen.nan_to_num(0))

    (p,), _ = equations.split(iterate.momentum(at.responses)[None])
    ends, element = iterate.momentum(at.errors.edges), mesh.element
    gaps = p.unflatten(0, (-1, POINTS)).clone()
    left, right = (row.to(p.dtype) @ gaps for row in (element.left, element.right))
    gaps.zero_()
    gaps[:, 0], gaps[:, -1] = left - ends[:-1], right - ends[1:]
    rows = torch.stack([gaps.flatten(0, 1), p])
    squares = modes.dot(rows, modes.apply_along(equations.times, at.y[1:-1], rows)).abs() / scale
    # The first Legendre polynomial left out has the mean square 1/(2·points + 1). The factor ½ of
    # the action is spent on stiff modes, whose steps add errors of their own to the forcing.
    forcing = squares[0].view(-1, POINTS).sum(1) * mesh.widths / (2 * POINTS + 1)
    early = (equations.times < mesh.edges[0] / 2) * problem.duration.stationary
    horizon = float((squares[1] * mesh.weights.flatten() * early).sum())
    if problem.end.order > 1:
        return Review(steps, forcing, horizon, _LEFT_OF_EVENT, 1.0, 16 / 15 * float(changes.sum()))
    factor = _LEFT_OF_COST * max(descent.response(equations), 1)
    return Review(steps, forcing, horizon, 1.0, factor, 0.0)


def refined(
    edges: Tensor, counts: list[int], found: Review, allowed: float, fewest: list[int]
) -> tuple[Tensor, list[int]]:
    """Returns a mesh of at least the `fewest` steps, whose errors should be within `allowed`."""
    for_steps, for_forcing, for_horizon = (share * allowed / found.factor for share in _SHARES)
    number = edges.new_tensor(counts)
    # An interval's error falls like its steps to the fourth. This spends the fewest in all.
    need = (found.left * found.steps.nan_to_num(1e9, 1e9) * number**4) ** (1 / 5)
    wanted = (
        (need * (need.sum() / for_steps) ** (1 / 4))
        .round()
        .clamp(edges.new_tensor(fewest), _MOST_GROWTH * number)
    )
    # The smoothest intervals stay whole, as long as their errors add up to no more than is allowed.
    errors, order = found.forcing.sort()
    halve = (errors.cumsum(0) > for_forcing)[order.argsort()]
    if wanted.equal(number) and not halve.any() and found.horizon <= for_horizon:
        wanted[found.steps.argmax()] += 1
    edges, counts = divided(edges, wanted, halve)
    if found.horizon > for_horizon:
        # Along a neutral mode the missing action falls like a power of the time, about its square.
        factor = min(max(math.sqrt(found.horizon / for_horizon), 2), 16)
        longer = lengthened(edges, float(-edges[0]) * (factor - 1), _RATIO)
        return longer, [counts[0]] * (len(longer) - len(edges)) + counts
    return edges, counts


def stable_counts(equations: RungeKutta, x: Tensor, unknown: Tensor) -> list[int]:
    """Returns the steps that each interval needs so that no perturbation of the path grows fast.

    A symmetric path does not excite all modes, so its errors do not show that they are unstable.
    Rounding errors and the test for a minimum do excite them. The growth is found by power
    iteration with a somewhat longer step, and with the Jacobian frozen late in the interval.

    Args:
        x: The states at `equations.late_times`, less the origin.
    """
    steps, modes = equations.steps, equations.modes
    counts, space = x.new_tensor(steps.counts), equations.problem.space

    def growth(h: Tensor, t: Tensor, p: Tensor, x: Tensor) -> tuple[Tensor]:
        term = steps.term.taped(len(x))
        graph = term.remember(modes.basis.to_modes(x), t, p)
        weights = [weight.conj_physical() for weight in steps.tabulate(h)]
        q = modes.basis.to_modes(space.random(len(x), space.size), True)
        for _ in range(_POWER_ITERATIONS):
            q = q / as_real(q).norm(dim=1, keepdim=True).clamp(min=1e-300)
            q = KROGSTAD.adjoint_step(weights, q, lambda _, q: term.transpose(graph, 0 * t, q))
        return (as_real(q).norm(dim=1),)

    h, p = _MARGIN * steps.mesh.widths / counts, equations.split(unknown[None])[0][0]
    (factors,) = space.chunked(growth, h, equations.late_times, p[POINTS - 1 :: POINTS], x)
    # Beyond its limit, a step of fourth order amplifies like the fourth power of its length.
    more = (_MARGIN * factors.nan_to_num(math.inf) ** (1 / 4)).clamp(max=_MOST_GROWTH)
    return torch.where(factors > _UNSTABLE, (counts * more).ceil(), counts).long().tolist()


def stabilised(steps: Steps, unstable: int) -> tuple[Tensor, list[int]]:
    """Returns a mesh whose steps are shorter than the `unstable` one, from just before it on."""
    edges, first = steps.mesh.edges, steps.interval[max(unstable - FEWEST_STEPS, 0)]
    later = torch.arange(len(steps.counts), device=edges.device) >= first
    wanted = (steps.mesh.widths * _SHORTER / steps.h[unstable] - 1e-9).ceil() * later
    counts = edges.new_tensor(steps.counts)
    return divided(edges, wanted.clamp(counts, _MOST_GROWTH * counts))


def divided(
    edges: Tensor, counts: Tensor, halve: Tensor | bool = False
) -> tuple[Tensor, list[int]]:
    """Cuts intervals so that none has more than about the root of all steps, nor are there more."""
    most = counts.sum().sqrt().clamp(min=3 * FEWEST_STEPS)
    pieces = (counts / most).ceil().clamp(min=counts.new_ones(()) + halve).long()
    each = (counts / pieces).ceil().clamp(min=FEWEST_STEPS).long()
    # The pieces grow with their distance from the end, like the intervals of the first mesh.
    offset = -edges[-2]
    cuts = offset - split((offset - edges).log(), pieces).exp()
    cuts[pieces.cumsum(0)], cuts[0] = edges[1:], edges[0]
    return cuts, each.repeat_interleave(pieces).tolist()
