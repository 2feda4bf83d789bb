"""Euler's and Heun's steps, with the linear part treated exponentially."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from ..._problem.linear import LinearPart
from ..phi import phi_functions

# The nonlinear term at the nodes `slice` of a window, in the order of the march.
Nonlinear = Callable[[Tensor, slice], Tensor]
_BEFORE, _AFTER = slice(None, -1), slice(1, None)

# Weights that are not analytic in the rates lose this factor of accuracy in a skewed basis.
_MOST_SKEWED = 10


class Scheme(ABC):
    """The weights for the lengths `h` of some steps, `(steps, 1)`, and the `rates` of some modes.

    The forcing a·p decays, backward in time, as fast as the mode that it acts on. Its rule of
    quadrature knows that, or a sharp end momentum would spoil the order.
    """

    order: ClassVar[int]
    # The longest step that is stable along a neutral mode, as a share of the time before the end.
    growth: ClassVar[float]

    def __init__(self, linear: LinearPart, rates: Tensor, h: Tensor) -> None:
        self.linear = linear
        self.h = h
        self.z = rates * h

    @property
    def _decay(self) -> Tensor:
        return self.z.real.clamp(max=0) * (self.linear.condition < _MOST_SKEWED)

    @abstractmethod
    def stepper(
        self, nonlinear: Nonlinear, kicks: Tensor | None, dtype: torch.dtype
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The factors and the rest of the recurrence, for `march`."""

    @abstractmethod
    def kicks(self, forcing: Tensor) -> Tensor:
        """The displacement that each step gets from the `forcing`, which is given at the nodes."""

    @abstractmethod
    def lag(self, p: Tensor) -> Tensor:
        """The integral over each step of the part of p that the linear equation leaves out."""


class Euler(Scheme):
    order, growth = 1, 0.2

    def stepper(
        self, nonlinear: Nonlinear, kicks: Tensor | None, dtype: torch.dtype
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        slope = (self.h * phi_functions(self.z)[0]).to(dtype)

        def rest(y: Tensor) -> Tensor:
            move = slope * nonlinear(y, _BEFORE)
            return move if kicks is None else move.add_(kicks)

        return self.z.exp().to(dtype), rest

    def kicks(self, forcing: Tensor) -> Tensor:
        # The slowest mode is not stiff, and gets Euler's plain rule.
        excess = (self._decay + (self.linear.slowest_decay or 0) * self.h).clamp(max=0)
        return self.h * phi_functions(self.z + excess)[0] * forcing[1:]

    def lag(self, p: Tensor) -> Tensor:
        return torch.zeros_like(p[1:])


class Heun(Scheme):
    order, growth = 2, 0.5

    def stepper(
        self, nonlinear: Nonlinear, kicks: Tensor | None, dtype: torch.dtype
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        factors = self.z.exp().to(dtype)
        slope, bend = ((self.h * phi).to(dtype) for phi in phi_functions(self.z))

        def rest(y: Tensor) -> Tensor:
            before = nonlinear(y, _BEFORE)
            move = slope * before if kicks is None else torch.addcmul(kicks, slope, before)
            after = nonlinear(torch.addcmul(move, factors, y), _AFTER)
            return move.addcmul_(bend, after.sub_(before))

        return factors, rest

    def kicks(self, forcing: Tensor) -> Tensor:
        # Exact for a constant plus a multiple of the mode's own decay.
        decay, (first, second) = self._decay, phi_functions(self.z)
        fitted = (phi_functions(self.z + decay)[0] - first) / decay.expm1()
        earlier = torch.where(decay < -1e-6, fitted, first - second)
        return self.h * (first * forcing[1:] - earlier * forcing.diff(dim=0))

    def lag(self, p: Tensor) -> Tensor:
        first, second = phi_functions(self._decay)
        return self.h * second / first * (p[:-1] - self.z.conj().exp() * p[1:])


SCHEMES: dict[str, type[Scheme]] = {"euler": Euler, "heun": Heun}
