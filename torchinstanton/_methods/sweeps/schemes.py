"""Euler's and Heun's steps, with the linear part treated exponentially."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from ..._discretisation.exponential import phi_functions
from ..._old.linear import LinearPart

# The nonlinear term at the nodes `slice` of a window, in the order of the march.
Nonlinear = Callable[[Tensor, slice], Tensor]
# Each has a row for each step and a column for each mode.
Weights = tuple[Tensor, ...]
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

    def __init__(self, linear: LinearPart) -> None:
        self.linear = linear

    def _decay(self, z: Tensor) -> Tensor:
        return z.real.clamp(max=0) * (self.linear.condition < _MOST_SKEWED)

    @abstractmethod
    def step_weights(self, rates: Tensor, h: Tensor) -> Weights:
        """The factor by which the linear part carries a state, then those that `rest` needs."""

    @abstractmethod
    def rest(
        self, weights: Weights, nonlinear: Nonlinear, kicks: Tensor | None, y: Tensor
    ) -> Tensor:
        """What a step from each row of `y` adds to the factor times that row."""

    @abstractmethod
    def kick_weights(self, rates: Tensor, h: Tensor) -> Weights:
        """For `combine`: the displacement that each step gets from a forcing."""

    @abstractmethod
    def lag_weights(self, rates: Tensor, h: Tensor) -> Weights:
        """For `combine`: the integral of the part of p that the linear equation leaves out."""


def combine(weights: Weights, rows: Tensor) -> Tensor:
    """For each step, the weighted sum of the `rows` at its earlier and its later node."""
    earlier, later = weights
    return (earlier * rows[:-1]).addcmul_(later, rows[1:])


class Euler(Scheme):
    order, growth = 1, 0.2

    def step_weights(self, rates: Tensor, h: Tensor) -> Weights:
        z = rates * h
        return z.exp(), h * phi_functions(z)[0]

    def rest(
        self, weights: Weights, nonlinear: Nonlinear, kicks: Tensor | None, y: Tensor
    ) -> Tensor:
        move = weights[1] * nonlinear(y, _BEFORE)
        return move if kicks is None else move.add_(kicks)

    def kick_weights(self, rates: Tensor, h: Tensor) -> Weights:
        z = rates * h
        # The slowest mode is not stiff, and gets Euler's plain rule.
        excess = (self._decay(z) + (self.linear.slowest_decay or 0) * h).clamp(max=0)
        return torch.zeros_like(h), h * phi_functions(z + excess)[0]

    def lag_weights(self, rates: Tensor, h: Tensor) -> Weights:
        return torch.zeros_like(h), torch.zeros_like(h)


class Heun(Scheme):
    order, growth = 2, 0.5

    def step_weights(self, rates: Tensor, h: Tensor) -> Weights:
        z = rates * h
        first, second = phi_functions(z)
        return z.exp_(), first.mul_(h), second.mul_(h)

    def rest(
        self, weights: Weights, nonlinear: Nonlinear, kicks: Tensor | None, y: Tensor
    ) -> Tensor:
        factors, slope, bend = weights
        before = nonlinear(y, _BEFORE)
        move = slope * before if kicks is None else torch.addcmul(kicks, slope, before)
        after = nonlinear(torch.addcmul(move, factors, y), _AFTER)
        return move.addcmul_(bend, after.sub_(before))

    def kick_weights(self, rates: Tensor, h: Tensor) -> Weights:
        # Exact for a constant plus a multiple of the mode's own decay.
        z = rates * h
        decay, (first, second) = self._decay(z), phi_functions(z)
        fitted = (phi_functions(z + decay)[0] - first) / decay.expm1()
        earlier = torch.where(decay < -1e-6, fitted, first - second)
        return h * earlier, h * (first - earlier)

    def lag_weights(self, rates: Tensor, h: Tensor) -> Weights:
        z = rates * h
        first, second = phi_functions(self._decay(z))
        earlier = h * second / first
        return earlier, -earlier * z.conj().exp()


SCHEMES: dict[str, type[Scheme]] = {"euler": Euler, "heun": Heun}
