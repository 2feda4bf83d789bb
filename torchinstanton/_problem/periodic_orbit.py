"""Periodic orbits of the drift: how they are found, and the start that lies anywhere on one.

An integration gives a first loop. Newton's method then solves ẋ = b(x), x(T) = x(0) for the loop
and its period, by the discontinuous Galerkin method. Condensing each interval leaves the product of
their flow matrices, the monodromy matrix, whose eigenvalues are the Floquet multipliers. See
Kuznetsov, Elements of Applied Bifurcation Theory, section 10.1.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import torch
from numpy.typing import NDArray
from torch import Tensor

from .._discretisation.interpolation import interpolate
from .._discretisation.mesh import Mesh, split
from .._discretisation.path import Path
from .basis import Basis, DenseBasis
from .boundary import Start
from .covariance import Covariance, DiagonalCovariance
from .hamiltonian import Dynamics

POINTS = 8
_NEWTON_STEPS, _REFINEMENTS = 25, 8
# The integration's tolerance, its most steps, and the steps in one interval of the first mesh.
_TOLERANCE, _MOST_STEPS, _STEPS_PER_INTERVAL = 1e-7, 40_000, 8
# A loop closes if it returns to within this share of its extent.
_CLOSED = 0.2
# The steps in the first stretch that is searched for a loop. Each later one is twice as long.
_FIRST_STRETCH = 400
# An interval of a path on the orbit may be this many intervals of the orbit's own, finer mesh.
_COARSENING = 2


def find_orbit(dynamics: Dynamics, guess: Tensor) -> tuple[Path, Tensor] | None:
    """Returns one period of the orbit near `guess` with p = 0, and its monodromy matrix.

    The flow is followed forward, and if that closes no loop, backward. The first loop is tried
    before the flow has settled, so that an unstable orbit near the guess is found.
    """
    from scipy.integrate import LSODA

    for sign in 1, -1:

        def rates(_: float, x: NDArray[Any], sign: int = sign) -> NDArray[Any]:
            return dynamics.flow(0.0, guess.new_tensor(x)).mul(sign).cpu().numpy()

        floor = _TOLERANCE * float(guess.abs().max() + 1e-100) / 100
        integrator = LSODA(rates, 0.0, guess.cpu().numpy(), 1e300, rtol=_TOLERANCE, atol=floor)
        steps = _FIRST_STRETCH
        while steps < _MOST_STEPS and integrator.status == "running":
            rows = [[integrator.t, *integrator.y]]
            while len(rows) < steps and integrator.status == "running":
                integrator.step()
                if not abs(integrator.y).max() < 1e100:
                    integrator.status = "failed"
                rows.append([integrator.t, *integrator.y])
            loop = _first_loop(dynamics, guess.new_tensor(rows), sign)
            if loop and (found := converge(dynamics, loop)):
                return found
            steps *= 2
    return None


def _first_loop(dynamics: Dynamics, rows: Tensor, sign: int) -> Path | None:
    """Returns the path up to its first close return to the plane across its first velocity."""
    t, x = rows[:, 0].contiguous(), rows[:, 1:].nan_to_num(0, 0, 0)
    units = x.amax(0) - x.amin(0) + 1e-300
    offsets = (x - x[0]) / units
    heights, distances = offsets @ (sign * dynamics.flow(0.0, x[0]) / units), offsets.norm(dim=1)
    close = distances[1:].minimum(distances[:-1]) < _CLOSED * distances.cummax(0).values[1:]
    returns = ((heights[:-1] < 0) & (heights[1:] >= 0) & close).nonzero()
    if not len(returns):
        return None
    last = int(returns[0])
    end = torch.lerp(t[last], t[last + 1], heights[last] / (heights[last] - heights[last + 1]))
    inner = t[_STEPS_PER_INTERVAL : last - 1 : _STEPS_PER_INTERVAL]
    # An integrator begins with tiny steps.
    edges = torch.cat([t[:1], inner[inner - t[0] > 1e-3 * (end - t[0])], end[None]])
    values = interpolate(t, x, Mesh(edges, POINTS).times, degree=3)
    if sign < 0:
        edges, values = -edges.flip(0), values.flip(0, 1)
    return Path(edges - edges[-1], values, torch.zeros_like(values))


def converge(dynamics: Dynamics, loop: Path) -> tuple[Path, Tensor] | None:
    """Alternates Newton's method with halving the intervals whose polynomials have not decayed.

    Returns None if Newton's method fails. Intervals that are still rough after the last refinement,
    as at a kink of the drift, are accepted.
    """
    accuracy, extent = dynamics.rounding**0.6, _extent(loop.x)
    for _ in range(_REFINEMENTS):
        for _ in range(_NEWTON_STEPS):
            change, stretch, monodromy = _newton_step(dynamics, loop)
            size = float((change / extent).abs().max() + stretch.abs())
            share = min(1.0, 0.3 / size) if size else 1.0
            loop = Path(loop.edges * (share * stretch).exp(), loop.x + share * change, loop.p)
            if not size > accuracy:
                break
        # Newton's method may also shrink the loop to a fixed point.
        if not (size <= accuracy and (_extent(loop.x) > 1e-3 * extent).any()):
            return None
        rough = (loop.mesh.element.legendre[-1] @ loop.x / extent).abs().amax(1) > 10 * accuracy
        if not rough.any():
            break
        loop = loop.on(split(loop.edges, 1 + rough))
    return loop, monodromy


def _extent(x: Tensor) -> Tensor:
    extent = x.amax((0, 1)) - x.amin((0, 1))
    return extent + 1e-6 * extent.max() + 1e-300


def _newton_step(dynamics: Dynamics, loop: Path) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the changes of x and of the period's logarithm, and the monodromy matrix."""
    unit, widths, x = loop.mesh.element, loop.mesh.widths[:, None, None], loop.x
    identity, n = dynamics.space.identity(), x.shape[-1]
    inflow = unit.left / unit.weights
    upwind = unit.derivative + torch.outer(inflow, unit.left)
    drift, jacobian = widths * dynamics.flow(0.0, x), dynamics.hessians(0.0, x, loop.p)[0]
    blocks = torch.einsum(
        "kgij,gh->kgihj", widths[..., None] * jacobian, torch.ones_like(inflow).diag()
    )
    matrices = torch.kron(upwind, identity) - blocks.flatten(3).flatten(1, 2)
    residual = upwind @ x - drift - inflow[:, None] * (unit.right @ x).roll(1, 0)[:, None]
    entry = torch.kron(inflow[:, None], identity).expand(len(x), -1, -1)
    loads = torch.cat([entry, drift.flatten(1)[..., None], -residual.flatten(1)[..., None]], 2)
    # Each interval's change is linear in the change that flows in, in the stretch, and in 1.
    local = torch.linalg.solve_ex(matrices, loads).result.unflatten(1, (POINTS, n))
    maps = [torch.eye(n + 2, dtype=x.dtype, device=x.device)]
    for outflow in torch.einsum("g,kgij->kij", unit.right, local):
        maps.append(torch.cat([outflow @ maps[-1], maps[0][n:]]))
    system = maps[-1][: n + 1] - maps[0][: n + 1]
    # The phase is fixed by keeping the first point on the plane across the velocity.
    system[n, :n] = drift[0, 0]
    unknowns = torch.cat(
        [torch.linalg.solve_ex(system[:, :-1], -system[:, -1]).result, x.new_ones(1)]
    )
    change = local @ (torch.stack(maps[:-1]) @ unknowns)[:, None, :, None]
    return change[..., 0], unknowns[n], maps[-1][:n, :n]


@dataclass(frozen=True)
class PeriodicOrbit(Start):
    """x lies anywhere on the `orbit`, which a path follows into the infinite past.

    Attributes:
        decay: The rate of the slowest Floquet mode across the orbit.
    """

    moves: ClassVar[bool] = True

    dynamics: Dynamics
    orbit: Path
    decay: float

    @cached_property
    def covariance(self) -> Covariance:
        return DiagonalCovariance(torch.zeros_like(self.point))

    @property
    def basis(self) -> Basis:
        """It has no modes to offer, only the time scale on which the orbit attracts."""
        identity = self.dynamics.space.identity()
        return DenseBasis(torch.full_like(self.point, -self.decay), 0.0, False, identity, identity)

    def at(self, t: Tensor) -> Tensor:
        """Returns the states at any times."""
        return self.orbit.mesh.evaluate(self.orbit.x, -(-t).remainder(-self.orbit.edges[0]))

    def phase(self, x: Tensor) -> Tensor:
        """Returns the time at which the orbit is nearest to x, by the Gauss-Newton method."""
        distances = (x[..., None, :] - self.orbit.x.flatten(0, 1)).norm(dim=-1)
        t = self.orbit.t.flatten()[distances.nan_to_num().argmin(-1)][..., None]
        for _ in range(3):
            velocity = self.dynamics.flow(0.0, point := self.at(t))
            t = t + ((x[..., None, :] - point) * velocity).sum(-1) / velocity.square().sum(-1)
        return t[..., 0].nan_to_num(0, 0, 0)

    def nearest(self, x: Tensor) -> Tensor:
        return self.at(self.phase(x)[..., None])[..., 0, :]

    def tangent(self, x: Tensor, v: Tensor) -> Tensor:
        heading = torch.nn.functional.normalize(self.dynamics.flow(0.0, x), dim=-1, eps=1e-300)
        return heading * (heading * v).sum(-1, keepdim=True)

    def past(self, x: Tensor, edges: Tensor, points: int) -> Path:
        phase, own = self.phase(x), self.orbit.edges
        turns = torch.arange(int(edges[0] / own[0]) + 3, device=x.device).flip(0) - 1
        marks = (own[:-1:_COARSENING] + own[0] * turns[:, None]).flatten() - phase
        margin = own.diff().min() / 2
        edges = torch.cat(
            [edges[:1], marks[(marks > edges[0] + margin) & (marks < -margin)], edges[-1:]]
        )
        states = self.at(phase + Mesh(edges, points).times)
        return Path(edges, states, torch.zeros_like(states))

    def envelope(self, x: Tensor, q: Tensor, multiplier: float) -> Tensor:
        # The path begins so early that q has died out.
        return 0 * q @ self.given
