"""Starts that first follow the drift, which costs nothing, and leave it at different places."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch

from .._discretisation.first_path import first_path
from .._discretisation.mesh import Mesh
from .._discretisation.path import Guess, Path
from .._problem.boundary import FixedState, TerminalCost
from .._problem.periodic_orbit import PeriodicOrbit
from .._problem.problem import Problem
from .._solvers.method import Method
from .design_points import best_multiples

POINTS, RATIO = 6, 2.0
_TOL, _MOST_ITERATIONS = 1e-3, 200
# The number of places at which a path leaves the flow or the cycle.
_PLACES = 4
# The flow is followed for so many of its time scales, and a cycle for so many relaxation times.
_FLOW_TIMES, _RELAXATION_TIMES = 16.0, 7.0
# It is given up at this many times the size of the ends.
_FAR, _STEPS_PER_INTERVAL = 10.0, 6


def noise_free_path(problem: Problem, method: Method[Any]) -> Path:
    """Returns roughly the path of the drift alone, over the problem's duration."""
    idle = replace(problem, end=TerminalCost(lambda x: 0 * x[..., 0]))
    moving = not problem.duration.stationary and problem.dynamics.flow(0.0, problem.origin).any()
    if problem.dynamics.autonomous and not moving:
        return first_path(idle, None, POINTS, RATIO)
    state = method.init(idle, _TOL, None)
    for _ in range(_MOST_ITERATIONS):
        if method.step(idle, _TOL, state).status != "running":
            break
    guess = replace(method.finish(idle, state).as_guess(), confirmed=False)
    return first_path(idle, guess, POINTS, RATIO)


def along_flow(problem: Problem) -> list[Guess]:
    """Returns starts for a free duration.

    They leave the flow where it is nearest to the end condition, and at equal distances along it.
    """
    flow = _flow(problem)
    x = flow.mesh.element.right @ flow.x
    value = problem.end.observable(x)
    gaps = (
        (problem.end.nearest(x) - x).norm(dim=1)
        + problem.end.miss(value).abs()
        + problem.end.cost(value)
    )
    travelled = x.diff(dim=0, prepend=problem.origin[None]).norm(dim=1).cumsum(0)
    shares = torch.arange(1, _PLACES + 1, device=x.device) / _PLACES - 1e-3
    places = torch.searchsorted(travelled, shares * travelled[-1]).clamp(max=len(x) - 1).tolist()
    guesses = []
    for count in sorted(
        {1 + int(gaps.nan_to_num(math.inf).argmin()), *(1 + place for place in places)}
    ):
        path = Path(flow.edges[: count + 1] - flow.edges[count], flow.x[:count], flow.p[:count])
        if problem.end.fixed:
            rest = replace(problem, start=FixedState(x[count - 1], x[count - 1]))
            path = path.then(first_path(rest, None, POINTS, RATIO))
        guesses.append(path.as_guess())
    return guesses


def _flow(problem: Problem) -> Path:
    """Integrates the drift from the origin, for some of the time scales that it has there."""
    from scipy.integrate import solve_ivp

    origin, basis = problem.origin, problem.basis
    rate = basis.slowest_decay or float(basis.rates.abs().max()) or 1.0
    size = float(torch.stack([origin, problem.end.nearest(origin)]).abs().max()) or 1.0
    result = solve_ivp(
        lambda _, x: problem.dynamics.flow(0.0, origin.new_tensor(x)).nan_to_num().cpu().numpy(),
        (0.0, _FLOW_TIMES / rate),
        origin.cpu().numpy(),
        method="LSODA",
        dense_output=True,
        events=_Escape(_FAR * size),
        rtol=_TOL / 10,
        atol=_TOL**2 * size,
    )
    # An integrator begins with tiny steps.
    t = origin.new_tensor(result.t[result.t > _TOL * result.t[-1] / _FLOW_TIMES])
    edges = torch.cat([0 * t[:1], t.flip(0)[::_STEPS_PER_INTERVAL].flip(0)])
    times = Mesh(edges, POINTS).times
    x = origin.new_tensor(result.sol(times.flatten().cpu().numpy()).T).view(*times.shape, -1)
    return Path(edges - edges[-1], x, torch.zeros_like(x))


@dataclass
class _Escape:
    """Ends an integration that has run off."""

    radius: float
    terminal: bool = True

    def __call__(self, _: float, x: Any) -> float:
        return self.radius - float(abs(x).max())


def from_orbit(problem: Problem, start: PeriodicOrbit) -> list[Guess]:
    """Returns starts that leave a cycle at the phase nearest to the end, and at others."""
    x, end, period = start.orbit.x.flatten(0, 1), problem.end, -start.orbit.edges[0]
    value = end.observable(x)
    gaps = (end.nearest(x) - x).norm(dim=1) + end.miss(value).abs() + end.cost(value)
    phases = (
        start.orbit.t.flatten()[gaps.argmin()]
        + period * torch.arange(_PLACES, device=x.device) / _PLACES
    )
    edges = torch.stack([-(_RELAXATION_TIMES / start.decay + period), 0 * period])
    centre = x.mean(0)
    guesses: list[Guess] = []
    for last in start.at(phases):
        path = start.past(last, edges, POINTS)
        # The departure turns with the orbit, and grows as fast as the orbit attracts.
        shift, arm = end.nearest(last) - last, last - centre
        if end.constrained:
            arms = torch.stack([arm, -arm])
            multiples = best_multiples(problem.space, end, last, arms, arm.new_ones(2))
            if multiples.isnan().all():
                continue
            nearer = multiples.nan_to_num(math.inf).argmin()
            shift = multiples[nearer] * arms[nearer]
            if guesses and shift.norm() > 2 * (guesses[0].x[-1] - x).norm(dim=1).min():
                continue
        scale = shift @ arm / (arm @ arm)
        growth = (start.decay * path.t).exp()[..., None]
        late = ((start.decay + 8 / period) * path.t).exp()[..., None]
        departure = growth * scale * (path.x - centre) + late * (shift - scale * arm)
        guesses.append(replace(path, x=path.x + departure).as_guess())
    return guesses
