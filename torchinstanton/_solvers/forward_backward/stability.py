"""Whether a solution of Hamilton's equations is a minimum of the action.

Let M be the derivative of the forward-backward map. Then 1 − θM is singular where the second
variation is, with the derivatives of the nonlinear terms scaled by θ. That is positive for θ = 0,
so it still is for θ = 1 unless M has a real eigenvalue beyond 1. Arnoldi's process on M costs one
pass a step, and rules that out for most paths. The others are left to the next solver.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._linalg.krylov import Arnoldi, Operator
from ..._linalg.real import as_dtype_of, as_real
from ..._problem.problem import Problem
from ..._record import Record
from .acceleration import unit_scales
from .equations import Equations

# Beyond this many steps or bytes, the test of the next solver is the cheaper one.
_MOST_STEPS, _MOST_BYTES = 60, 2**29
# An eigenvalue is uncertain by 0.1 on a rough path, and by 0.003 on an accurate one. One that is so
# close to 1 then comes from a symmetry, and does no harm.
_ROUGH_DOUBT, _DOUBT = 0.1, 0.003
# The share of its own size by which a path is pushed off a saddle.
_PUSH = 0.3


@dataclass
class Stability(Record):
    """Whether a path has been `tested`, and whether it is `surely` a minimum."""

    tested: bool = False
    surely: bool = False

    def test(
        self, equations: Equations, iterate: Tensor, multiplier: float, rough: bool
    ) -> Tensor | None:
        """Returns the iterate to hand over, unless this one passes. A saddle is pushed downhill.

        The first iterate is tested, and if that leaves a doubt, the first that is not `rough`.
        """
        if self.surely or (self.tested and rough):
            return None
        limit = 1.0 if rough else 1 + _DOUBT
        eigenvalue, direction = leading_mode(equations, iterate, multiplier, limit)
        self.tested, self.surely = True, eigenvalue < limit - rough * _ROUGH_DOUBT
        return None if eigenvalue < limit + rough * _ROUGH_DOUBT else iterate + _PUSH * direction


def leading_mode(
    equations: Equations, iterate: Tensor, multiplier: float, limit: float
) -> tuple[float, Tensor]:
    """Returns `largest_real_eigenpair` of M at an approximate fixed point, shaped as an iterate.

    M also acts on the logarithm of the multiplier, which is the last entry of its vectors.
    """
    problem, scales = equations.problem, unit_scales(iterate, equations.mesh.weights)
    nudge, here = math.sqrt(problem.rounding), as_real(iterate)
    image, own, _ = equations.image(iterate, multiplier, 1.0)
    outward, inward = nudge / scales, scales / nudge

    def derivative(row: Tensor) -> Tensor:
        nudged = as_dtype_of(here.addcmul(row[0, :-1].view_as(here), outward), iterate)
        moved, other, _ = equations.image(nudged, multiplier * (1 + nudge * row[0, -1]), 1.0)
        change = as_real(moved.sub_(image)).mul_(inward)
        return torch.cat([change.view(-1), ((other / own - 1) / nudge).view(1)])[None]

    y = equations.response(_random_momentum(equations, iterate))
    start = (as_real(torch.stack([y, equations.blank])) * scales).view(1, -1)
    start = torch.nn.functional.pad(start, (0, 1))
    eigenvalue, vector = largest_real_eigenpair(derivative, start, _least_share(problem), limit)
    return eigenvalue, as_dtype_of(vector[:-1].view_as(here) / scales, iterate)


def largest_real_eigenpair(
    operator: Operator, start: Tensor, share: float, limit: float
) -> tuple[float, Tensor]:
    """Returns it once no other eigenvector beyond `limit` can have this `share` of `start`.

    If that is not shown, the eigenvalue is ∞ and the vector is zero.
    """
    arnoldi = Arnoldi(operator, start, max(1, min(_MOST_STEPS, _MOST_BYTES // start.nbytes)))
    while arnoldi.extend():
        if not (bound := float(arnoldi.component_bound(limit))) < share:
            continue
        values, vectors = torch.linalg.eig(arnoldi.projection)
        largest, place = values.real.where(values.imag.abs() < _ROUGH_DOUBT, 0.0).max(0)
        # The bound is weakest where the real axis passes closest to a complex Ritz value.
        ratios = (limit - values) / (values.real.clamp(min=limit)[:, None] - values)
        eigenvalue, weakening = torch.stack([largest, ratios.abs().prod(1).max()]).tolist()
        if eigenvalue > limit or bound * weakening < share:
            return float(eigenvalue), vectors[:, place].real @ arnoldi.basis
    return math.inf, torch.zeros_like(start[0])


def _least_share(problem: Problem) -> float:
    """Returns an eighth of the share that a random start typically has of any one direction."""
    directions = 0.0
    for variances in problem.covariance.variances, problem.start.covariance.variances:
        directions += float((variances.sum() ** 2 / variances.square().sum()).nan_to_num(0))
    return 1 / (8 * math.sqrt(2 * max(directions, 1.0)))


def _random_momentum(equations: Equations, iterate: Tensor) -> Tensor:
    """Returns modes that have no symmetry, are smooth in time, and are large where q is forced."""
    problem, q = equations.problem, iterate[1]
    power = equations.modes.dot(equations.modes.forced(q), equations.forcing(q, iterate[0]))
    power = power.abs()[..., None]
    power = power if power.any() else torch.ones_like(power)
    spent = (power.flatten() * equations.mesh.weights.flatten()).cumsum(0).view_as(power)
    early, late = problem.basis.to_modes(problem.space.random(2, problem.space.size), dual=True)
    momentum: Tensor = power.sqrt() * (early + (late - early) * (spent / spent[-1, -1]))
    return momentum
