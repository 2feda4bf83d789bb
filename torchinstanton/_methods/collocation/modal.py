"""Hamilton's equations on a mesh, in the modes of the linear part."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..._old.problem import Problem
from ..modal_noise import modal_variances
from .mesh import Mesh
from .propagator import Propagator
from .stand_in import Products, StandIn
from .tangent import Tangent


def as_real(modes: Tensor) -> Tensor:
    """As a flat real vector, which is a view if `modes` is contiguous."""
    return (torch.view_as_real(modes) if modes.is_complex() else modes).flatten()


def as_pairs(modes: Tensor) -> Tensor:
    """A real view, with a last axis for the one or two parts of each number."""
    return torch.view_as_real(modes) if modes.is_complex() else modes[..., None]


def as_modes(real: Tensor, like: Tensor) -> Tensor:
    """The inverse of `as_real`."""
    if like.is_complex():
        return torch.view_as_complex(real.view(*like.shape, 2))
    return real.view(like.shape)


class ModalSystem:
    """What the equations need on any mesh.

    Attributes:
        variances: Those of the modes, if the covariance is diagonal in them.
        factors: The rates of x and those of p, in the dtype of the modes.
        products: What gives the nonlinear terms in place of the drift, if anything.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, linear = problem, problem.linear
        # Growth is left to the nonlinear term, which also knows how it saturates.
        self.rates = linear.rates - linear.rates.real.clamp(min=0)
        variances, diagonal = modal_variances(problem)
        # Factors of another dtype would be converted in every product.
        dtype = linear.to_modes(problem.start).dtype
        self.variances = variances.to(dtype) if diagonal else None
        self.factors = torch.stack([self.rates, self.rates.conj()]).to(dtype)
        self.products: Products | None = None
        on_a_circle = linear.points == (problem.space.size,)
        self._order = None if on_a_circle else linear.rates.abs().argsort(stable=True)

    def through(self, stand_in: StandIn, count: int) -> "ModalSystem":
        """The system of the lowest `count` modes, with a closed form for the drift."""
        system, linear = copy(self), self.problem.linear
        system.problem = replace(self.problem, linear=linear.lowest(count))
        system.rates, system.factors = self.rates[:count], self.factors[:, :count]
        system.variances = None if self.variances is None else self.variances[:count]
        system.products = Products(stand_in, linear, count)
        return system

    def slowest(self, count: int) -> Tensor | slice:
        """An index that picks so many of the slowest modes."""
        return slice(count) if self._order is None else self._order[:count]

    def modes_that_hold(self, pairs: Tensor, leak: float) -> int:
        """How many of the slowest modes hold all but the share `leak` of a path `as_pairs`."""
        by_mode = pairs.flatten(0, -3).square().sum(0).sum(1)
        squares = by_mode[self.slowest(len(by_mode))].cumsum(0)
        return 1 + int((squares < (1 - leak**2) * squares[-1]).sum())


class ModalEquations:
    """The pieces of both equations. Paths in modes have the shape `(intervals, points, modes)`."""

    def __init__(self, system: ModalSystem, mesh: Mesh) -> None:
        self.system, self.mesh = system, mesh
        self.problem, self.linear = system.problem, system.problem.linear
        self.propagator = Propagator(mesh, system.rates)
        self.shape = (*mesh.weights.shape, len(system.rates))

    def dot(self, p: Tensor, x: Tensor) -> Tensor:
        """∫⟨p,x⟩dt."""
        return self.dots(p, x)[0]

    def dots(self, p: Tensor, *paths: Tensor) -> list[Tensor]:
        """∫⟨p,x⟩dt for several x."""
        weighted = (p * self.weights).reshape(-1)
        return [weighted.vdot(x.reshape(-1)).real for x in paths]

    @cached_property
    def weights(self) -> Tensor:
        """Those of that integral, for each node and mode."""
        return (self.mesh.weights[..., None] * self.linear.weights).to(self.system.factors.dtype)

    def image(
        self, modes: Tensor, tangent: Tangent, multiplier: float, strength: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The plain iteration: the next modes, the next multiplier, and ∫⟨p,ap⟩dt.

        Args:
            modes: Those of x − start, stacked on those of p divided by the `multiplier`.
            strength: The factor of the nonlinear terms.
        """
        end = self.problem.end
        nonlinear, coupling, x = self._nonlinear_terms(modes, multiplier, strength)
        image = torch.empty_like(modes, memory_format=torch.contiguous_format)
        new_x, new_p = image.unbind()
        self.propagator.backward(coupling, tangent.modes[: self.shape[2]], new_p)
        forcing = self.forcing(new_p, x)
        power, drifted = self.dots(new_p, forcing, nonlinear)
        if end.level is None:
            new_multiplier = power.new_tensor(end.gain)
        else:
            # What the observable would gain without noise: ∫⟨p, b − ẋ⟩, by the adjoint equation.
            free = drifted - self.dot(coupling, modes[0])
            new_multiplier = (end.level - tangent.intercept - free) / power
        nonlinear.addcmul_(forcing, new_multiplier)
        del x, coupling, forcing
        self.propagator.forward(nonlinear, new_x)
        return image, new_multiplier, power

    def _nonlinear_terms(
        self, modes: Tensor, multiplier: float, strength: float
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The `remainder` of the drift and that of ∂H/∂x, and x in space if a(x) needs it."""
        if self.system.products:
            drift, adjoint = self.system.products(modes, strength).unbind()
            return drift, adjoint, None
        problem, (x_modes, p_modes) = self.problem, modes.unbind()
        if not strength and not problem.noise.depends_on_state:
            return torch.zeros_like(x_modes), torch.zeros_like(p_modes), None
        x = self.linear.from_modes(x_modes).add_(problem.start)
        p = self.linear.from_modes(p_modes, dual=True).flatten(0, 1)
        # The term from a(x) is quadratic in p, so it needs p at its true size.
        size = (multiplier or 1.0) if problem.noise.depends_on_state else 1.0
        drift, adjoint = problem.drift_and_adjoint(x.flatten(0, 1), p if size == 1 else size * p)
        del p
        drift = self.remainder(drift, x_modes)
        adjoint = self.remainder(adjoint if size == 1 else adjoint / size, p_modes, dual=True)
        if strength < 1:
            drift, adjoint = drift.mul_(strength), adjoint.mul_(strength)
        return drift, adjoint, x if problem.noise.depends_on_state else None

    def forcing(self, p: Tensor, x: Tensor | None = None) -> Tensor:
        """a(x) p in modes, from `p` in modes and `x` in space. Without `x`, at the start."""
        if self.system.variances is not None:
            return self.system.variances * p
        rows = self.linear.from_modes(p, dual=True).flatten(0, 1)
        states = self.problem.start.expand_as(rows) if x is None else x.flatten(0, 1)
        forcing = self.problem.chunked(
            lambda *rows: (self.problem.noise.apply(*rows),), states, rows
        )
        return self.linear.to_modes(forcing[0].unflatten(0, p.shape[:2]))

    def remainder(self, rows: Tensor, modes: Tensor, dual: bool = False) -> Tensor:
        """The modes of a right-hand side, less the linear part acting on `modes`."""
        full = self.linear.to_modes(rows, dual).view_as(modes)
        return full.addcmul_(self.system.factors[int(dual)], modes, value=-1)

    def last(self, modes: Tensor) -> Tensor:
        """The state at t = 0, less the start."""
        return self.linear.from_modes(self.mesh.element.right.to(modes.dtype) @ modes[-1])

    def linear_response(self, momentum: Tensor) -> Tensor:
        """x − start in modes for an end momentum, without the nonlinear terms."""
        p = self.linear_momentum(self.linear.to_modes(momentum, dual=True))
        return self.propagator.forward(self.forcing(p))

    def linear_momentum(self, end: Tensor) -> Tensor:
        """p in modes from those at the `end`, without the nonlinear terms."""
        return self.propagator.backward(end.new_zeros(self.shape), end[: self.shape[2]])
