"""A time integral as one more component of the state: ẏ = f(x), with y = 0 at the start.

The Hamiltonian becomes H(t, x, p) + q·f(x), in which the momentum q of y is constant. An event or a
cost on ∫f(x)dt is then one on y at the end, so solvers and analyses need to know nothing of it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._discretisation.galerkin import Propagator
from .._discretisation.mesh import Mesh
from .._discretisation.path import Guess
from .basis import Basis
from .boundary import FixedState, NormalState, Start
from .covariance import Covariance, DiagonalCovariance, Function
from .hamiltonian import Dynamics, Time
from .space import Space


def _extended(values: Tensor) -> Tensor:
    return pad(values, (0, 1))


@dataclass(frozen=True, kw_only=True)
class SpaceWithIntegral(Space):
    """The user's states lack y. It has no grid, since y is not a field."""

    inner: Space
    integrand: Callable[[Tensor], Tensor]

    @cached_property
    def size(self) -> int:
        return self.inner.size + 1

    @property
    def cell_volume(self) -> float:
        return self.inner.cell_volume

    def flatten(self, states: Tensor, name: str = "A state") -> Tensor:
        return _extended(self.inner.flatten(states, name))

    def unflatten(self, rows: Tensor) -> Tensor:
        return self.inner.unflatten(rows[..., :-1])

    def complete(self, guess: Guess) -> None:
        """Fills in y and q, which a result does not hold."""
        assert guess.t is not None
        assert guess.p is not None
        values = self.integrand(guess.x[:, :-1])
        guess.x[1:, -1] = torch.cumulative_trapezoid(values, guess.t)
        guess.p[:, -1] = 1.0 if guess.multiplier is None else guess.multiplier
        if guess.edges is not None:
            mesh = Mesh(guess.edges, (len(values) - 2) // (len(guess.edges) - 1))
            rate = values[1:-1].view(len(mesh), -1, 1)
            inner = Propagator(mesh, values.new_zeros(1)).forward(rate).flatten()
            guess.x[1:, -1] = torch.cat([inner, mesh.integrate(rate[..., 0]).sum()[None]])


class CovarianceWithIntegral(Covariance):
    """y has no noise."""

    def __init__(self, inner: Covariance) -> None:
        self.inner, self.size = inner, inner.size + 1

    def apply(self, v: Tensor) -> Tensor:
        return _extended(self.inner.apply(v[..., :-1]))

    def apply_function(self, function: Function, v: Tensor) -> Tensor:
        last = function(self.variances)[..., -1:] * v[..., -1:]
        return torch.cat([self.inner.apply_function(function, v[..., :-1]), last], -1)

    @cached_property
    def variances(self) -> Tensor:
        return _extended(self.inner.variances)

    @property
    def rank(self) -> int:
        return self.inner.rank

    def amplitude(self, w: Tensor) -> Tensor:
        return _extended(self.inner.amplitude(w))

    def amplitude_transpose(self, p: Tensor) -> Tensor:
        return self.inner.amplitude_transpose(p[..., :-1])

    def check(self) -> None:
        self.inner.check()

    def matrix(self) -> Tensor:
        return pad(self.inner.matrix(), (0, 1, 0, 1))


def _covariance_with_integral(inner: Covariance) -> Covariance:
    if isinstance(inner, DiagonalCovariance):
        return DiagonalCovariance(_extended(inner.diagonal))
    return CovarianceWithIntegral(inner)


@dataclass(frozen=True)
class BasisWithIntegral(Basis):
    """y is one more mode, with the rate 0. Its coupling to x is left to the nonlinear term."""

    inner: Basis

    def to_modes(self, rows: Tensor, dual: bool = False) -> Tensor:
        return torch.cat([self.inner.to_modes(rows[..., :-1], dual), rows[..., -1:]], -1)

    def from_modes(self, modes: Tensor, dual: bool = False) -> Tensor:
        return torch.cat([self.inner.from_modes(modes[..., :-1], dual), modes[..., -1:].real], -1)

    @cached_property
    def weights(self) -> Tensor:
        return pad(self.inner.weights, (0, 1), value=1.0)

    @property
    def condition(self) -> float:
        return self.inner.condition


@dataclass(frozen=True)
class DynamicsWithIntegral(Dynamics):
    """H(t, x, p) + q·f(x)."""

    inner: Dynamics
    integrand: Callable[[Tensor], Tensor]

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        return self.inner.quadratic

    @property
    def additive(self) -> bool:  # type: ignore[override]
        return self.inner.additive

    def hamiltonian(self, t: Time, x: Tensor, p: Tensor) -> Tensor:
        running = p[..., -1] * self.integrand(x[..., :-1])
        return self.inner.hamiltonian(t, x[..., :-1], p[..., :-1]) + running

    def drift(self, t: Time, x: Tensor) -> Tensor:
        return self._with_integrand(self.inner.drift(t, x[..., :-1]), x)

    def ito_drift(self, t: Time, x: Tensor, eps: float) -> Tensor:
        return self._with_integrand(self.inner.ito_drift(t, x[..., :-1], eps), x)

    def forcing(self, t: Time, x: Tensor, p: Tensor) -> Tensor:
        return _extended(self.inner.forcing(t, x[..., :-1], p[..., :-1]))

    def covariance(self, t: Time, x: Tensor, p: Tensor | None = None) -> Covariance:
        if self.additive:
            return self._constant_covariance
        inner = self.inner.covariance(t, x[..., :-1], None if p is None else p[..., :-1])
        return _covariance_with_integral(inner)

    @cached_property
    def _constant_covariance(self) -> Covariance:
        """Callers recognise a constant covariance by its being the same object."""
        anywhere = torch.zeros(self.inner.space.size, dtype=torch.float64, device=self.space.device)
        with torch.enable_grad():
            return _covariance_with_integral(self.inner.covariance(0.0, anywhere))

    def _with_integrand(self, drift: Tensor, x: Tensor) -> Tensor:
        return torch.cat([drift, self.integrand(x[..., :-1])[..., None]], -1)


def with_integral(
    dynamics: Dynamics,
    start: Start,
    basis: Basis,
    integrand: Callable[[Tensor], Tensor],
    rounding: float,
) -> tuple[Dynamics, Start, Basis]:
    """Returns the parts of a problem with the additional component."""
    own = dynamics.space
    space = SpaceWithIntegral(
        own.shape, own.device, own.dtype, None, own.complex, inner=own, integrand=integrand
    )
    with torch.enable_grad():
        first: Start = FixedState(_extended(start.point), _extended(start.given))
        if isinstance(start, NormalState):
            spread = _covariance_with_integral(start.spread)
            first = replace(start, point=first.point, given=first.given, spread=spread)
    return (
        DynamicsWithIntegral(space, rounding, dynamics.autonomous, dynamics, integrand),
        first,
        BasisWithIntegral(_extended(basis.rates), basis.resolution, False, basis),
    )
