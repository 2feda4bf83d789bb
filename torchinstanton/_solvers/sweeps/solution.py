"""A sweep's iterate as a solution, with an error estimate from the other meshes."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._discretisation.modes import Modes
from ..._record import Record
from ..marching.descent import Iterate
from ..method import Solution
from . import mesh
from .equations import FromStart


@dataclass
class MeshResult(Record):
    """A mesh that has converged."""

    steps: int
    action: float
    t: Tensor
    unknown: Tensor


def in_arclength(equations: FromStart, iterate: Iterate, results: list[MeshResult]) -> Solution:
    """Returns the solution of an `ArclengthSweep`, whose first node is the fixed point."""
    modes, at = equations.modes, iterate.at
    meshes = [*((result.steps, result.action) for result in results), (len(at.t), iterate.action)]
    finite = _finite_nodes(
        modes, iterate, results, _richardson_error(meshes, equations.scheme.tableau.order)
    )
    action, density = _earlier_action(equations, iterate)
    finite.weights[0] += action / density if density > 0 else 0.0
    return replace(
        finite,
        x=torch.cat([modes.problem.origin[None], finite.x]),
        p=pad(finite.p, (0, 0, 1, 0)),
        t=pad(finite.t, (1, 0), value=-math.inf),
        weights=pad(finite.weights, (1, 0)),
        arclength=pad(mesh.arclength(modes, at.t, at.y), (1, 0)),
    )


def in_time(equations: FromStart, iterate: Iterate, results: list[MeshResult]) -> Solution:
    """Returns the solution of a `TimeSweep`."""
    modes, at, order = equations.modes, iterate.at, equations.scheme.tableau.order
    meshes = [(result.steps, result.action) for result in results]
    error = _richardson_error([*meshes, (len(at.t) - 1, iterate.action)], order)
    if modes.problem.duration.stationary:
        # The other meshes are graded and far more accurate, so the gap to them is the error.
        gap = abs(iterate.action - meshes[-1][1]) if meshes else math.inf
        # Starting late misses about as much action as the linearised path spends before.
        late = 2 * abs(_earlier_action(equations, iterate)[0])
        error = 1.25 * gap + _richardson_error(meshes, order) + late
    arclength = pad(mesh.step_lengths(modes, at.t, at.y).cumsum(0), (1, 0))
    return replace(_finite_nodes(modes, iterate, results, error), arclength=arclength)


def _richardson_error(meshes: list[tuple[int, float]], order: int) -> float:
    """Returns the error of the last action in a list of steps and actions."""

    def errors(order: float) -> list[float]:
        scaled = [((meshes[-1][0] / steps) ** order, action) for steps, action in meshes[-3:]]
        return [(b - a) / (h - k) for (h, a), (k, b) in pairwise(scaled) if h != k]

    nominal = errors(order)
    if len(nominal) == 2 and abs(nominal[0] - nominal[1]) <= 0.6 * max(map(abs, nominal)):
        return 2 * abs(nominal[1])
    # The order is not confirmed, and the latest difference may be small by chance.
    cautious = errors(order / 2)
    return max(2 * abs(cautious[-1]), abs(cautious[0]) / 2) if cautious else math.inf


def _finite_nodes(
    modes: Modes, iterate: Iterate, results: list[MeshResult], error: float
) -> Solution:
    """Returns the iterate as a solution, given the absolute `error` that its mesh leaves."""
    problem, at, residual = modes.problem, iterate.at, iterate.residual

    def physical(y: Tensor, adjoints: Tensor) -> tuple[Tensor, Tensor]:
        p = iterate.momentum(adjoints.transpose(0, 1))
        return modes.states(y), modes.basis.from_modes(p, True)

    x, p = problem.space.chunked(physical, at.y, at.adjoints.transpose(0, 1))
    # The windows leave errors of a hundredth of the residual, which count to first order.
    unconverged = 10 * (residual**problem.end.order + residual / 100)
    rounding = 4 * math.sqrt(len(x)) * problem.rounding
    # A poor mesh can overstate the action, which would understate the relative error.
    actions = iterate.action, *(result.action for result in results[-2:])
    least = min(filter(None, map(abs, actions)), default=0.0)
    estimate = (error / least if least else 0.0) + unconverged + rounding
    weights = pad(at.t.diff() / 2, (1, 0)) + pad(at.t.diff() / 2, (0, 1))
    return Solution(x, p, at.t.clone(), weights, iterate.action, iterate.multiplier, estimate)


def _earlier_action(equations: FromStart, iterate: Iterate) -> tuple[float, float]:
    """Returns the action of the linearised path before the first node, and its density there."""
    modes = equations.modes
    p = modes.forced(iterate.momentum(iterate.at.adjoints[:, :1]))
    forcings = equations.stationary_response(p), modes.apply(p)
    action, density = (float(modes.dot(p, forcing)) / 2 for forcing in forcings)
    return action, density
