"""Whether a solution of Hamilton's equations is a minimum of the action.

Let M be the derivative of the forward-backward map. The linearised equations are causal, so 1 − M
is singular exactly where the second variation of the action is, and it gets an eigenvalue to the
left of zero when the path turns into a saddle. Arnoldi's process on M costs one pass a step, and
rules that out for most paths. The others are left to the second variation itself.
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

# Beyond this many steps, the second variation is the cheaper test.
_MOST_STEPS = 24
# The path is only roughly converged, so eigenvalues this close to 1 decide nothing.
_MARGIN = 0.1
# On a rough path, an eigenvalue of the second variation between these two leaves a doubt.
_SURELY_STABLE, _SURELY_UNSTABLE = 0.95, 1.05
# A symmetry gives the eigenvalue 1. An accurate path shows it to within this.
_NEUTRAL = 1.003
# The share of the path's noise with which it is pushed off a saddle.
_PUSH = 0.2


@dataclass
class Stability(Record):
    """The largest `eigenvalue` of the second variation, or 0 once that is known to do no harm."""

    eigenvalue: float | None = None

    def test(
        self, equations: Equations, modes: Tensor, multiplier: float, rough: bool
    ) -> Path | None:
        """Returns a path that has been pushed downhill, if the iterate is a saddle.

        The first iterate is tested, and if that leaves a doubt, the first that is not `rough`.
        """
        first = self.eigenvalue is None
        if self.eigenvalue is not None and (rough or self.eigenvalue < _SURELY_STABLE):
            return None
        if first and is_clearly_a_minimum(equations, modes, multiplier):
            self.eigenvalue = 0.0
            return None
        path = equations.path(modes, multiplier)
        try:
            mode = leading_mode(equations.problem, path, *((2.5e-2, 3) if first else (1e-3, 5)))
        except IntervalTooLongError:
            return path
        self.eigenvalue = mode.eigenvalue if first else 0.0
        if mode.change is None or mode.eigenvalue < (_SURELY_UNSTABLE if first else _NEUTRAL):
            return None
        return replace(path, x=path.x + _PUSH * mode.change.x, p=path.p + _PUSH * mode.change.p)


def is_clearly_a_minimum(equations: Equations, modes: Tensor, multiplier: float) -> bool:
    """Returns whether M, at this approximate fixed point, surely has no eigenvalue beyond 1."""
    problem, scales = equations.problem, unit_scales(modes, equations.mesh.weights)
    if not problem.dynamics.additive:
        # The map then depends on the previous multiplier too, which M leaves out.
        return False
    nudge = math.sqrt(problem.rounding)
    here, image = as_real(modes), equations.image(modes, multiplier, 1.0)[0]
    outward, inward = nudge / scales, scales / nudge

    def derivative(row: Tensor) -> Tensor:
        nudged = as_dtype_of(here.addcmul(row.view_as(here), outward), modes)
        change = equations.image(nudged, multiplier, 1.0)[0].sub_(image)
        return as_real(change).mul_(inward).view(1, -1)

    start = torch.stack([equations.response(_random_momentum(equations, modes)), 0 * modes[1]])
    return is_below_one(derivative, (as_real(start) * scales).view(1, -1), least_share(problem))


def is_below_one(operator: Operator, start: Tensor, share: float) -> bool:
    """Rules out eigenvalues beyond 1, if `start` has at least this `share` of their vectors."""
    arnoldi = Arnoldi(operator, start, _MOST_STEPS)
    while arnoldi.extend():
        if (bound := float(arnoldi.component_bound(1.0))) < share:
            return bool(torch.linalg.eigvals(arnoldi.projection).real.max() < 1 - _MARGIN)
        if 2 * len(arnoldi) >= _MOST_STEPS and not bound < 1:
            break
    return False


def _random_momentum(equations: Equations, modes: Tensor) -> Tensor:
    """Returns modes that have no symmetry, are smooth in time, and are large where q is forced."""
    problem, q = equations.problem, modes[1]
    power = (q.conj() * equations.forcing(q, problem.origin)).real.sum(2, keepdim=True).abs()
    power = power if power.any() else torch.ones_like(power)
    spent = (power.flatten() * equations.mesh.weights.flatten()).cumsum(0).view_as(power)
    early, late = problem.basis.to_modes(problem.space.random(2, problem.space.size), dual=True)
    momentum: Tensor = power.sqrt() * (early + (late - early) * (spent / spent[-1, -1]))
    return momentum
