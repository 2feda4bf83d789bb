"""The conditions that a path meets at its start and at its end.

Every condition has the same three parts, of which any may be trivial:

- a set of admissible states, such as one point or the whole space;
- a cost −tilt·O(x), which is added to the action;
- a constraint O(x) = level.

Here O is the condition's observable. Let q be the outward momentum: p at the end, and −p at the
start. At a minimum, the transversality condition q = multiplier·∇O holds along the admissible set.
The multiplier is the tilt, or that of Lagrange for the constraint.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor

from .._discretisation.path import Path
from .autodiff import gradient, variable
from .covariance import Covariance, DiagonalCovariance
from .jacobian import Jacobian
from .linear_response import Response, momentum_for_level, momentum_for_tilt

_INEXACT_SHIFT = (
    "The gradient may be inaccurate: GMRES could not find how the fixed point moves with the "
    "parameters. Check it against a finite difference, or give the stiff part as Model(linear=...)."
)


class Boundary(ABC):
    """A boundary condition. States have the shape `(..., n)`.

    Attributes:
        fixed: Whether only one state is admissible, so that the condition says nothing of p.
        slides: Whether that state lies on a manifold of fixed points, along which a path moves at
            no cost. A solver may then end anywhere on it, and `completed` adds the rest of the way.
        constrained: Whether the observable must reach a level.
        tilt: The factor of the observable in the cost.
    """

    fixed: ClassVar[bool] = False
    slides: ClassVar[bool] = False
    constrained: ClassVar[bool] = False
    tilt: float = 0.0

    def nearest(self, x: Tensor) -> Tensor:
        """Returns the admissible state that is nearest to x."""
        return x

    def retract(self, x: Tensor) -> Tensor:
        """Takes x back to the admissible set after a step along its tangent."""
        return self.nearest(x)

    def completed(self, path: Path, last: Tensor, action: float) -> tuple[Path, Tensor]:
        """Returns a path and its admissible last state, with the rest of the way if it `slides`."""
        return path, self.nearest(last)

    def tangent(self, x: Tensor, v: Tensor) -> Tensor:
        """Projects v orthogonally on the tangent space of the admissible set at x."""
        return v

    def observable(self, x: Tensor) -> Tensor:
        """Returns O(x), which is differentiable."""
        return x.new_zeros(x.shape[:-1])

    def observe(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Returns O(x) and its gradient, without a graph."""
        with torch.enable_grad():
            value = self.observable(x := variable(x))
            return value.detach(), gradient(value, x)

    def curvature(self, x: Tensor, y: Tensor) -> Tensor:
        """Returns the Hessian of O at x times y, where x broadcasts against y."""
        with torch.enable_grad():
            x = variable(x.expand_as(y).clone())
            return gradient(gradient(self.observable(x), x, create_graph=True), x, y)

    def cost(self, value: Tensor) -> Tensor:
        """Returns the cost for this value of the observable."""
        return -self.tilt * value

    def miss(self, value: Tensor) -> Tensor:
        """Returns by how much this value of the observable falls short of the constraint."""
        return torch.zeros_like(value)

    def multiplier(self, value: Tensor, susceptibility: Tensor) -> Tensor:
        """Returns the multiplier λ, if the observable responds as value + λ·susceptibility."""
        return torch.full_like(value, self.tilt)

    def stiffness(self, susceptibility: float) -> float:
        """Returns how fast that multiplier falls as the value rises."""
        return 0.0

    @property
    def is_affine(self) -> bool:
        """Whether the observable is known to have the same gradient everywhere."""
        return False

    @property
    def order(self) -> int:
        """The order to which an error of the path changes the action.

        What is minimised is stationary. Under a cost that is the sum of both, and not the action.
        """
        return 1 if self.tilt else 2

    def aim(self, x: Tensor, respond: Response, random: Tensor) -> Tensor:
        """Returns an outward momentum that about meets the condition in linear response.

        It is zero if there is no reason or no way to leave.

        Args:
            x: The state that is reached without noise.
            respond: The linear map from that momentum to the displacement of x.
            random: A direction to try where the observable has no slope.
        """
        return torch.zeros_like(x)

    @abstractmethod
    def envelope(self, x: Tensor, q: Tensor, multiplier: float) -> Tensor:
        """Returns a scalar whose gradient is this end's share in that of the minimum.

        The gradient is in any parameter of the user's. By the envelope theorem, the path is held
        fixed.
        """

    @abstractmethod
    def signature(self, x: Tensor) -> list[Tensor]:
        """Returns differentiable numbers that depend on all that defines the condition.

        Their graph shows which of the user's tensors the action depends on, and their values
        whether any has changed since the solve.
        """

    def select(self, index: int | list[int]) -> Self:
        """Returns some members of a family of conditions, whose data have a leading axis.

        A single condition stands for all members.
        """
        return self

    def restarted(self, old: Tensor, new: Tensor) -> Self:
        """Returns the condition after Newton's method has moved the start from `old` to `new`.

        A condition that `old` met exactly moves along, so that its action stays zero.
        """
        return self


@dataclass(frozen=True)
class Start(Boundary):
    """A boundary condition that a path can be integrated from: x = point − covariance·q.

    Attributes:
        given: `point` as the user gave it, with its graph.
        moves: Whether the admissible states move, so that no integration can begin from them.
    """

    moves: ClassVar[bool] = False

    point: Tensor
    given: Tensor

    @property
    @abstractmethod
    def covariance(self) -> Covariance: ...

    def past(self, x: Tensor, edges: Tensor, points: int) -> Path:
        """Returns the path without noise that waits in the admissible set, and ends at x.

        Its mesh spans the same time as `edges`, which end at 0.
        """
        states = x.repeat(len(edges) - 1, points, 1)
        return Path(edges, states, torch.zeros_like(states))

    def envelope(self, x: Tensor, q: Tensor, multiplier: float) -> Tensor:
        return q @ (self.given - self.covariance.apply(q) / 2)

    def signature(self, x: Tensor) -> list[Tensor]:
        return [self.given]


@dataclass(frozen=True)
class FixedState(Start):
    """x = `point`."""

    fixed: ClassVar[bool] = True

    @cached_property
    def covariance(self) -> Covariance:
        return DiagonalCovariance(torch.zeros_like(self.point))

    def nearest(self, x: Tensor) -> Tensor:
        return self.point.expand_as(x)

    def tangent(self, x: Tensor, v: Tensor) -> Tensor:
        return torch.zeros_like(v)

    def observe(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.observable(x), torch.zeros_like(x)

    def curvature(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.zeros_like(y)

    def select(self, index: int | list[int]) -> Self:
        if self.point.ndim == 1:
            return self
        return replace(self, point=self.point[index], given=self.given[index])

    def restarted(self, old: Tensor, new: Tensor) -> Self:
        return replace(self, point=new) if self.point.equal(old) else self


@dataclass(frozen=True)
class Equilibrium(FixedState):
    """A fixed point of the drift, which takes infinitely long to leave or to reach."""

    jacobian: Jacobian

    def envelope(self, x: Tensor, q: Tensor, multiplier: float) -> Tensor:
        # A change db of the drift moves the point by −J⁻¹db. It follows `given` only where J = 0.
        with torch.no_grad():
            pulled = self.jacobian.solve(q, dual=True, warning=_INEXACT_SHIFT)
            neutral = q - self.jacobian.transpose(pulled[None])[0]
        return neutral @ self.given - pulled @ self.jacobian.dynamics.drift(0.0, self.point)


@dataclass(frozen=True)
class NormalState(Start):
    """x is normal with the mean m = `point` and the covariance ε·C, where C is `spread`.

    It costs ½⟨x − m, C⁻¹(x − m)⟩.
    """

    spread: Covariance
    tilt: float = 1.0

    @property
    def covariance(self) -> Covariance:
        return self.spread

    def nearest(self, x: Tensor) -> Tensor:
        return self.point + self.spread.project(x - self.point)

    def tangent(self, x: Tensor, v: Tensor) -> Tensor:
        return self.spread.project(v)

    def observable(self, x: Tensor) -> Tensor:
        offset = x - self.point
        return -(offset * self.spread.solve(offset)).sum(-1) / 2

    def signature(self, x: Tensor) -> list[Tensor]:
        return [self.given, self.spread.apply(x)]


@dataclass(frozen=True)
class Affine:
    """An observable that is known to be affine."""

    slope: Tensor
    offset: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return x @ self.slope + self.offset


@dataclass(frozen=True)
class _Observed(Boundary):
    """Every state is admissible, and the observable is a `function` of the user's."""

    function: Callable[[Tensor], Tensor]

    def observable(self, x: Tensor) -> Tensor:
        return self.function(x)

    @property
    def is_affine(self) -> bool:
        return isinstance(self.function, Affine)


@dataclass(frozen=True)
class TerminalCost(_Observed):
    """The cost −tilt·O(x), which selects the path that dominates E exp(tilt·O/ε)."""

    tilt: float = 1.0

    def aim(self, x: Tensor, respond: Response, random: Tensor) -> Tensor:
        return momentum_for_tilt(self.observe, self.tilt, x, respond, random)

    def envelope(self, x: Tensor, q: Tensor, multiplier: float) -> Tensor:
        return self.cost(self.observable(x))

    def signature(self, x: Tensor) -> list[Tensor]:
        return [self.tilt * self.observable(x)]


@dataclass(frozen=True)
class LevelSet(_Observed):
    """O(x) = `level`.

    Attributes:
        given: `level` as the user gave it, with its graph.
    """

    constrained: ClassVar[bool] = True

    level: Tensor
    given: Tensor

    def miss(self, value: Tensor) -> Tensor:
        return self.level - value

    def multiplier(self, value: Tensor, susceptibility: Tensor) -> Tensor:
        return (self.level - value) / susceptibility

    def stiffness(self, susceptibility: float) -> float:
        return 1 / susceptibility if susceptibility else 0.0

    def aim(self, x: Tensor, respond: Response, random: Tensor) -> Tensor:
        return momentum_for_level(self.observe, self.level, x, respond, random)

    def envelope(self, x: Tensor, q: Tensor, multiplier: float) -> Tensor:
        return multiplier * (self.given - self.observable(x))

    def signature(self, x: Tensor) -> list[Tensor]:
        return [self.given, self.observable(x)]

    def select(self, index: int | list[int]) -> Self:
        if self.level.ndim == 0:
            return self
        return replace(self, level=self.level[index], given=self.given[index])

    def restarted(self, old: Tensor, new: Tensor) -> Self:
        held = self.level == self.observable(old)
        return replace(self, level=self.observable(new)) if held else self
