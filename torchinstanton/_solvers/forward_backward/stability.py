"""Whether a solution of Hamilton's equations is a minimum of the action.

Let M be the derivative of the forward-backward map. Then 1 − θM is singular where the second
variation is, with the derivatives of the nonlinear terms scaled by θ. That is positive for θ = 0,
so it still is for θ = 1 unless M has a real eigenvalue beyond 1. Arnoldi's process on M costs one
pass a step, and rules that out for most paths. The others are left to the second variation itself.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._discretisation.path import Path
from ..._fluctuations.linearised import IntervalTooLongError
from ..._fluctuations.second_variation import leading_mode, least_share
from ..._linalg.krylov import Arnoldi, Operator
from ..._linalg.real import as_dtype_of, as_real
from ..._record import Record
from .acceleration import unit_scales
from .equations import Equations

# Beyond this many steps or bytes, the second variation is the cheaper test.
_MOST_STEPS, _MOST_BYTES = 150, 2**29
# A rough path leaves this doubt in an eigenvalue of M, and that in one of the second variation.
_MAP_DOUBT, _ROUGH_DOUBT = 0.1, 0.03
# The doubt on an accurate path. A symmetry gives the eigenvalue 1, and does no harm.
_DOUBT = 0.003
# The share of the path's noise with which it is pushed off a saddle.
_PUSH = 0.2


@dataclass
class Stability(Record):
    """Whether a path has been `tested`, and whether it is `surely` a minimum."""

    tested: bool = False
    surely: bool = False

    def test(
        self, equations: Equations, modes: Tensor, multiplier: float, rough: bool
    ) -> Path | None:
        """Returns a path that has been pushed downhill, if the iterate is a saddle.

        The first iterate is tested, and if that leaves a doubt, the first that is not `rough`.
        """
        if self.surely or (self.tested and rough):
            return None
        eigenvalue = eigenvalue_of_the_map(equations, modes, multiplier)
        self.tested, self.surely = True, eigenvalue < 1 - (_MAP_DOUBT if rough else _DOUBT)
        if self.surely or (rough and eigenvalue < 1 + _MAP_DOUBT):
            return None
        path = equations.path(modes, multiplier)
        try:
            mode = leading_mode(equations.problem, path, *((2.5e-2, 3) if rough else (1e-3, 5)))
        except IntervalTooLongError:
            # A path that cannot be tested is treated as a saddle, so that another solver takes it.
            return path
        self.surely = not rough or mode.eigenvalue < 1 - _ROUGH_DOUBT
        if mode.change is None or mode.eigenvalue < 1 + (_ROUGH_DOUBT if rough else _DOUBT):
            return None
        return replace(path, x=path.x + _PUSH * mode.change.x, p=path.p + _PUSH * mode.change.p)


def eigenvalue_of_the_map(equations: Equations, modes: Tensor, multiplier: float) -> float:
    """Returns the largest real eigenvalue of M at an approximate fixed point, or ∞ if unknown."""
    problem, scales = equations.problem, unit_scales(modes, equations.mesh.weights)
    if not problem.dynamics.additive:
        # The map then depends on the previous multiplier too, which M leaves out.
        return math.inf
    nudge = math.sqrt(problem.rounding)
    here, image = as_real(modes), equations.image(modes, multiplier, 1.0)[0]
    outward, inward = nudge / scales, scales / nudge

    def derivative(row: Tensor) -> Tensor:
        nudged = as_dtype_of(here.addcmul(row.view_as(here), outward), modes)
        change = equations.image(nudged, multiplier, 1.0)[0].sub_(image)
        return as_real(change).mul_(inward).view(1, -1)

    y = equations.response(_random_momentum(equations, modes))
    start = as_real(torch.stack([y, equations.blank])) * scales
    return largest_real_eigenvalue(derivative, start.view(1, -1), least_share(problem))


def largest_real_eigenvalue(operator: Operator, start: Tensor, share: float) -> float:
    """Returns it once no other eigenvector beyond 1 can have this `share` of `start`, or else ∞."""
    arnoldi = Arnoldi(operator, start, max(1, min(_MOST_STEPS, _MOST_BYTES // start.nbytes)))
    while arnoldi.extend():
        if not (bound := float(arnoldi.component_bound(1.0))) < share:
            continue
        values = torch.linalg.eigvals(arnoldi.projection)
        largest = values.real.where(values.imag.abs() < _MAP_DOUBT, 0.0).max()
        # The bound is weakest where the real axis passes closest to a complex Ritz value.
        ratios = (1 - values) / (values.real.clamp(min=1)[:, None] - values)
        eigenvalue, weakening = torch.stack([largest, ratios.abs().prod(1).max()]).tolist()
        if eigenvalue > 1 or bound * weakening < share:
            return float(eigenvalue)
    return math.inf


def _random_momentum(equations: Equations, modes: Tensor) -> Tensor:
    """Returns modes that have no symmetry, are smooth in time, and are large where q is forced."""
    problem, q = equations.problem, modes[1]
    power = equations.modes.dot(equations.modes.forced(q), equations.forcing(q, modes[0])).abs()[
        ..., None
    ]
    power = power if power.any() else torch.ones_like(power)
    spent = (power.flatten() * equations.mesh.weights.flatten()).cumsum(0).view_as(power)
    early, late = problem.basis.to_modes(problem.space.random(2, problem.space.size), dual=True)
    momentum: Tensor = power.sqrt() * (early + (late - early) * (spent / spent[-1, -1]))
    return momentum
