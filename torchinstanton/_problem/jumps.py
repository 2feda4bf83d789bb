"""Dynamics that are not quadratic in p: jump processes, and any Hamiltonian of the user's."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._arguments import DOMAIN_ERRORS
from .._hamiltonian import Hamiltonian, Reactions
from .autodiff import gradient, variable
from .covariance import Covariance, DenseCovariance
from .hamiltonian import Dynamics, Field, Time
from .space import Space
from .user.function import UserFunction

# A rate that is negative by less than this share of the largest is an error of the discretisation.
_UNDERSHOOT = 1e-6
# The exponential of this is far from overflow, even when it is squared.
_LARGEST_EXPONENT = 200.0
# After a failure, convexity is also tested at these multiples of the momenta that were reached.
_BEYOND = 2.0, 4.0


@dataclass(frozen=True)
class JumpProcess(Dynamics):
    """H = Σᵣ wᵣ(x)(exp⟨νᵣ, p⟩ − 1), with the `rates` w and the `(r, n)` `stoichiometry` ν.

    A rate that is negative, as where a polynomial overshoots zero, adds to the drift alone. So H
    stays convex in p.
    """

    rates: Field
    stoichiometry: Tensor

    def hamiltonian(self, t: Time, x: Tensor, p: Tensor) -> Tensor:
        rates, exponents = self.rates(t, x), p @ self.stoichiometry.T
        return (rates * exponents + rates.relu() * (_growth(exponents) - exponents)).sum(-1)

    def drift(self, t: Time, x: Tensor) -> Tensor:
        return self.rates(t, x) @ self.stoichiometry

    def forcing(self, t: Time, x: Tensor, p: Tensor) -> Tensor:
        return self.rates(t, x).relu() * _growth(p @ self.stoichiometry.T) @ self.stoichiometry

    def covariance(self, t: Time, x: Tensor, p: Tensor | None = None) -> Covariance:
        rates, changes = self.rates(t, x).relu(), self.stoichiometry
        tilted = rates if p is None else rates * (1 + _growth(p @ changes.T))
        return DenseCovariance(changes.T * tilted[..., None, :] @ changes, self.rounding)

    def check(self, t: Time, x: Tensor, p: Tensor, converged: bool = True) -> None:
        rates = self.rates(t, x).detach()
        if converged and rates.min() < -_UNDERSHOOT * rates.abs().max():
            reaction = int(rates.argmin()) % rates.shape[-1]
            raise ValueError(
                f"Reaction {reaction} has the negative rate {float(rates.min()):.3g} at the start, "
                "at the end or on the path. Give each direction of a reaction a row of its own, "
                "and keep the states where all rates are positive or zero."
            )


def _growth(exponents: Tensor) -> Tensor:
    """Returns exp − 1. It stays finite, since a reaction with no rate allows any momentum."""
    return exponents.clamp(max=_LARGEST_EXPONENT).expm1()


@dataclass(frozen=True)
class GeneralHamiltonian(Dynamics):
    """H is a `function` of x and p side by side, `(..., 2n)`. Autograd gives all else."""

    function: Callable[[Tensor], Tensor]

    def hamiltonian(self, t: Time, x: Tensor, p: Tensor) -> Tensor:
        return self.function(torch.cat(torch.broadcast_tensors(x, p), -1))

    def drift(self, t: Time, x: Tensor) -> Tensor:
        return self._velocity(x, torch.zeros_like(x))

    def forcing(self, t: Time, x: Tensor, p: Tensor) -> Tensor:
        return self._velocity(x, p) - self.drift(t, x)

    def covariance(self, t: Time, x: Tensor, p: Tensor | None = None) -> Covariance:
        with torch.enable_grad():
            p = variable(torch.zeros_like(x) if p is None else p)
            velocity = self._velocity(x.detach(), p)
        rows = [gradient(velocity, p, axis.expand_as(p)) for axis in self.space.identity()]
        return DenseCovariance(torch.stack(rows, -2), self.rounding)

    def check(self, t: Time, x: Tensor, p: Tensor, converged: bool = True) -> None:
        if not (converged or p.any()):
            # No momentum was found at all, so the one that would reverse the drift stands for it.
            p = -2 * self.covariance(t, x, p).solve(self.flow(t, x))
        for factor in (0.0, 1.0) if converged else (1.0, *_BEYOND):
            matrices = self.covariance(t, x, factor * p).matrix().nan_to_num(0, 0, 0)
            values = torch.linalg.eigvalsh(matrices)
            if values.min() < -_UNDERSHOOT * values.abs().max():
                raise ValueError(
                    "The Hamiltonian is not convex in p: ∂²H/∂p² has the eigenvalue "
                    f"{float(values.min()):.3g}. Check its signs. A diffusion has "
                    "H = ⟨b,p⟩ + ½⟨p,ap⟩, and a jump adds rate·(exp⟨ν,p⟩ − 1)."
                )

    def _velocity(self, x: Tensor, p: Tensor) -> Tensor:
        differentiable = torch.is_grad_enabled()
        with torch.enable_grad():
            x, p = torch.broadcast_tensors(x, p)
            p = p if p.requires_grad else variable(p.contiguous())
            return gradient(self.hamiltonian(0.0, x, p), p, create_graph=differentiable)


class _UserRates(UserFunction):
    """Its values are not in the state's space, so the test of its graph needs other weights."""

    def check_graph(self, t: Time, rows: Tensor, directions: Tensor, weights: Tensor) -> None:
        super().check_graph(t, rows, directions, self.space.random(len(rows), *self.out))


class _UserHamiltonian(UserFunction):
    """A function of x and p side by side, which is tested along a path at a small momentum."""

    def check_graph(self, t: Time, rows: Tensor, directions: Tensor, weights: Tensor) -> None:
        p = 0.1 * self.space.random(*rows.shape)
        super().check_graph(t, torch.cat([rows, p], 1), torch.cat([directions, p], 1), weights)


def examine_hamiltonian(
    model: Hamiltonian, space: Space, x: Tensor
) -> tuple[Dynamics, list[UserFunction]]:
    """Returns the dynamics of such a model, checked at x, and its functions."""
    if space.complex:
        raise TypeError("A Hamiltonian takes real states. Stack the real and imaginary parts.")
    function: UserFunction
    dynamics: Dynamics
    zero = torch.zeros_like(x)
    if isinstance(model, Reactions):
        changes = model.stoichiometry.to(x)
        if changes.shape[1] != space.size:
            raise ValueError(
                f"The stoichiometry has shape {tuple(changes.shape)}, but the state has "
                f"{space.size} species. Give one row for each reaction."
            )
        shape = (len(changes),)
        function = _UserRates(model.rates, "rate function", space, x, shape, shape)
        dynamics = JumpProcess(space, function.rounding, True, function.at, changes)
    else:
        both = Space((2, *space.shape), space.device, space.dtype, None)

        def of_pairs(pairs: Tensor) -> Any:
            return model.function(*pairs.unbind(-1 - len(space.shape)))

        function = _UserHamiltonian(of_pairs, "Hamiltonian", both, torch.cat([x, zero]))
        dynamics = GeneralHamiltonian(space, function.rounding, True, function)
        _require_zero_at_rest(dynamics, x)
    dynamics.check(0.0, x, zero)
    return dynamics, [function]


def _require_zero_at_rest(dynamics: Dynamics, x: Tensor) -> None:
    """Probability is conserved only if H(x, 0) = 0."""
    p = 0.1 * dynamics.space.random(3, len(x))
    states = x * (1 + p) + p.abs() / 10
    with suppress(*(error for error in DOMAIN_ERRORS if error is not ValueError)):
        at_rest, moving = (
            dynamics.hamiltonian(0.0, states, share * p).detach() for share in (0, 1)
        )
        if (at_rest.abs() > dynamics.rounding**0.5 * moving.abs().max()).any():
            raise ValueError(
                f"The Hamiltonian is {float(at_rest.abs().max()):.3g} at p = 0, where that of a "
                "Markov process vanishes. Subtract H(x, 0), and pass a running cost as an Integral."
            )
