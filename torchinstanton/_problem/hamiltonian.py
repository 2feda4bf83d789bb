"""The dynamics, as the Hamiltonian H(t, x, p) of a large deviation principle.

For weak noise ε, a path has a probability of the order exp(−S/ε), with the action

    S = ∫ ⟨p, ẋ⟩ − H(t, x, p) dt,

where p solves ẋ = ∂H/∂p. A minimiser, the instanton, also obeys ṗ = −∂H/∂x. For the diffusion
dX = b dt + √ε σ dW with a = σσᵀ, H = ⟨b, p⟩ + ½⟨p, ap⟩. See Freidlin and Wentzell, Random
Perturbations of Dynamical Systems, chapters 3 to 5.

Two similar words differ throughout: the "forcing" is ∂H/∂p − b, which the noise adds to ẋ, and the
"force" is ∂H/∂x, which drives p.

States and momenta have the shape `(..., n)`. The time is a number, or a tensor `(...)`, on the
solvers' clock, which ends at 0.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol, TypeAlias

import torch
from torch import Tensor

from .autodiff import gradient, gradients, variable
from .covariance import Covariance
from .space import Space

Time: TypeAlias = Tensor | float
Field: TypeAlias = Callable[[Time, Tensor], Tensor]

# An operation on this many numbers costs about as much as calling it.
_FEW_NUMBERS = 2**15
# Newton's method descends an exponential by one unit in each step.
_NEWTON_STEPS = 60
# The share of a step that is given up when it has lowered the objective.
_BACKTRACKING = 0.8


class Regulariser(Protocol):
    """A term ½⟨p, Rp⟩ that is added to H, so that it is strictly convex in p."""

    def apply(self, p: Tensor) -> Tensor | float:
        """Returns Rp."""

    def totals(self, values: Tensor) -> Tensor:
        """Returns weighted sums over the points that R couples, which are along the last axis."""

    def inverse(self, covariance: Covariance) -> Callable[[Tensor], Tensor]:
        """Returns the function that applies (covariance + R)⁻¹."""


@dataclass(frozen=True)
class Dynamics(ABC):
    """A Hamiltonian that is convex in p. The abstract methods are differentiable.

    Attributes:
        rounding: The relative error of the least precise function of the user's.
        autonomous: Whether H does not depend on the time.
        quadratic: Whether H is quadratic in p, which the integrators of the forcing rely on.
        additive: Whether, moreover, the covariance is the same everywhere and at all times.
    """

    quadratic: ClassVar[bool] = False
    additive: ClassVar[bool] = False

    space: Space
    rounding: float
    autonomous: bool

    @abstractmethod
    def hamiltonian(self, t: Time, x: Tensor, p: Tensor) -> Tensor:
        """Returns H, `(...)`."""

    @abstractmethod
    def drift(self, t: Time, x: Tensor) -> Tensor:
        """Returns b, which is ∂H/∂p at p = 0."""

    @abstractmethod
    def forcing(self, t: Time, x: Tensor, p: Tensor) -> Tensor:
        """Returns ∂H/∂p − b, which for a diffusion is a·p."""

    @abstractmethod
    def covariance(self, t: Time, x: Tensor, p: Tensor | None = None) -> Covariance:
        """Returns ∂²H/∂p², where None stands for p = 0."""

    def legendre_transform(
        self, t: Time, x: Tensor, velocity: Tensor, regulariser: Regulariser, guess: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Returns the p that maximises ⟨p, ẋ⟩ − H − ½⟨p, Rp⟩, and that maximum.

        They have no graph, and are NaN outside the model's domain. Newton's method finds them from
        the `guess`, and for a quadratic H its first step from zero is exact.
        """
        excess = velocity - self.flow(t, x)
        if self.quadratic:
            p = regulariser.inverse(self.covariance(t, x))(excess)
            return p, (p * excess).sum(-1) / 2

        def objective(p: Tensor) -> Tensor:
            return (p * (velocity - regulariser.apply(p) / 2)).sum(-1) - self.hamiltonian(t, x, p)

        # A predicted momentum can be so far out that zero is the better start.
        p = guess * (regulariser.totals(objective(guess)) >= 0)[..., None]
        values = objective(p)
        for _ in range(_NEWTON_STEPS):
            residual = excess - self.forcing(t, x, p) - regulariser.apply(p)
            step = regulariser.inverse(self.covariance(t, x, p))(residual)
            gain, total = regulariser.totals((step * residual).sum(-1)), regulariser.totals(values)
            terms = regulariser.totals((p * velocity).abs().sum(-1) + values.abs())
            rounding = 16 * self.rounding * terms + 1e-300
            # Convergence is quadratic, so the step after a gain of √rounding leaves only rounding.
            far = gain > self.rounding**0.5 * total.abs().amax(-2, keepdim=True) + rounding
            for _ in range(_NEWTON_STEPS):
                values = objective(p + step)
                failed = gain.isfinite() & ~(regulariser.totals(values) >= total - rounding)
                if not failed.any():
                    break
                step = step * (1 - _BACKTRACKING * failed[..., None].to(step.dtype))
            p = p + step
            if not far.any():
                break
        return p, values.masked_fill(far, torch.nan)

    def check(self, t: Time, x: Tensor, p: Tensor, converged: bool = True) -> None:
        """Raises ValueError unless H is that of a Markov process at these points of a path."""
        if converged:
            self.covariance(t, x).check()

    def ito_drift(self, t: Time, x: Tensor, eps: float) -> Tensor:
        """Returns the drift of Itô's equation, which may differ from b by a term of order ε."""
        return self.drift(t, x)

    def flow(self, t: Time, x: Tensor) -> Tensor:
        """Returns the same b as `drift`, but without a graph, and for any number of states."""
        with torch.no_grad():
            return self.space.chunked(lambda t, x: (self.drift(t, x),), t, x)[0]

    def motion(self, t: Time, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        """Returns ∂H/∂p and the `action_density`."""
        return self.drift(t, x) + self.forcing(t, x, p), self.action_density(t, x, p)

    def action_density(self, t: Time, x: Tensor, p: Tensor) -> Tensor:
        """Returns ⟨p, ∂H/∂p⟩ − H, the action per unit time."""
        velocity = self.drift(t, x) + self.forcing(t, x, p)
        return (p * velocity).sum(-1) - self.hamiltonian(t, x, p)

    def gradient(self, t: Time, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        """Returns ∂H/∂p and ∂H/∂x without a graph, for any number of states."""
        velocity, force = self.space.chunked(self._gradient, t, x, p)
        return velocity, force

    def linearise(self, t: Time, x: Tensor, p: Tensor) -> "Linearisation":
        return Linearisation(self, t, x, p)

    def hessians(self, t: Time, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns ∂²H/∂p∂x and ∂²H/∂x² as matrices `(..., n, n)`, and ∂H/∂x."""
        # Few points are copied once for each column, which trades arithmetic for calls.
        copies = self.space.size if x.numel() * self.space.size <= _FEW_NUMBERS else 1
        x, p = (values.expand(copies, *x.shape).contiguous() for values in (x, p))
        linearisation = self.linearise(t, x, p)
        axes = self.space.identity().view(-1, copies, *[1] * (x.ndim - 2), x.shape[-1])
        columns = [linearisation.products(axis.expand_as(x)) for axis in axes]
        mixed, second = (
            torch.cat(part).movedim(0, -1).contiguous() for part in zip(*columns, strict=True)
        )
        return mixed, second, linearisation.force.detach()[0]

    def drift_jacobians(self, t: Time, x: Tensor) -> Tensor:
        """Returns ∇b as matrices. That is ∂²H/∂p∂x at p = 0, without the cost of the noise."""
        if self.additive or not self.quadratic:
            return self.hessians(t, x, torch.zeros_like(x))[0]
        with torch.enable_grad():
            drift = self.drift(t, x := variable(x))
        rows = [gradient(drift, x, axis.expand_as(x)) for axis in self.space.identity()]
        return torch.stack(rows, -2)

    def _gradient(self, t: Time, x: Tensor, p: Tensor) -> tuple[Tensor, ...]:
        with torch.enable_grad():
            x, p = variable(x), variable(p)
            return gradients(self.hamiltonian(t, x, p), (p, x))


@dataclass(frozen=True)
class Diffusion(Dynamics):
    """H = ⟨b, p⟩ + ½⟨p, ap⟩, with the drift `b` and a covariance `a` that may vary."""

    quadratic: ClassVar[bool] = True

    b: Field
    a: Callable[[Time, Tensor], Covariance]

    def hamiltonian(self, t: Time, x: Tensor, p: Tensor) -> Tensor:
        return ((self.b(t, x) + self.forcing(t, x, p) / 2) * p).sum(-1)

    def drift(self, t: Time, x: Tensor) -> Tensor:
        return self.b(t, x)

    def forcing(self, t: Time, x: Tensor, p: Tensor) -> Tensor:
        return self.a(t, x).apply(p)

    def covariance(self, t: Time, x: Tensor, p: Tensor | None = None) -> Covariance:
        return self.a(t, x)

    def motion(self, t: Time, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        forcing = self.forcing(t, x, p)
        return self.drift(t, x) + forcing, (p * forcing).sum(-1) / 2

    def action_density(self, t: Time, x: Tensor, p: Tensor) -> Tensor:
        return (p * self.forcing(t, x, p)).sum(-1) / 2


@dataclass(frozen=True)
class AdditiveDiffusion(Diffusion):
    """A diffusion with a constant covariance, which autograd need not differentiate."""

    additive: ClassVar[bool] = True

    def linearise(self, t: Time, x: Tensor, p: Tensor) -> "Linearisation":
        return _AdditiveLinearisation(self, t, x, p)

    def _gradient(self, t: Time, x: Tensor, p: Tensor) -> tuple[Tensor, ...]:
        with torch.enable_grad():
            drift = self.b(t, x := variable(x))
        return drift.detach() + self.forcing(t, x.detach(), p).detach(), gradient(drift, x, p)


class Linearisation:
    """Products with the second derivatives of H at fixed points (t, x, p), by autograd.

    The third block, ∂²H/∂p², is `Dynamics.covariance`. Graphs are built when they are first needed,
    and kept, so the points should fit in memory a few dozen times over.
    """

    def __init__(self, dynamics: Dynamics, t: Time, x: Tensor, p: Tensor) -> None:
        self.dynamics, self.t, self.x, self.p = dynamics, t, variable(x), variable(p)

    def products(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the changes of ∂H/∂p and of ∂H/∂x when x changes by `y`."""
        velocity, force = gradients(self.force, (self.p, self.x), y)
        return velocity, force

    def tangent(self, y: Tensor) -> Tensor:
        """Returns the first of these alone."""
        return gradient(self.force, self.p, y)

    def adjoint(self, q: Tensor) -> Tensor:
        """Returns the change of ∂H/∂x when p changes by `q`: the transpose of `tangent`."""
        return gradient(self.velocity, self.x, q)

    @cached_property
    def force(self) -> Tensor:
        """∂H/∂x, with its graph."""
        with torch.enable_grad():
            hamiltonian = self.dynamics.hamiltonian(self.t, self.x, self.p)
            return gradient(hamiltonian, self.x, create_graph=True)

    @cached_property
    def velocity(self) -> Tensor:
        """∂H/∂p with its graph, up to terms that do not depend on x."""
        dynamics, t, x = self.dynamics, self.t, self.x
        with torch.enable_grad():
            return dynamics.drift(t, x) + dynamics.forcing(t, x, self.p.detach())


class _AdditiveLinearisation(Linearisation):
    """One call of the drift serves all products."""

    @cached_property
    def force(self) -> Tensor:
        return gradient(self.velocity, self.x, self.p, create_graph=True)

    @cached_property
    def velocity(self) -> Tensor:
        with torch.enable_grad():
            return self.dynamics.drift(self.t, self.x)
