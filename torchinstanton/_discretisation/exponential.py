"""Explicit exponential Runge-Kutta steps for ẏ = ℓy + N(t, y), with a diagonal ℓ.

A step of length h goes from Y₀ = y through the stages

    Yᵢ = exp(cᵢhℓ) y + Σⱼ aᵢⱼ N(t + cⱼh, Yⱼ),   j < i,

of which the last is the new y. The coefficients aᵢⱼ combine the functions φ₀(z) = eᶻ and
φₖ₊₁(z) = (φₖ(z) − 1/k!)/z at multiples of hℓ. See Hochbruck and Ostermann, Acta Numerica 19 (2010)
209.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

# The recursion loses a factor 1/|z| with each order. Below this modulus a series replaces it,
# and so many of its terms reach rounding.
_SERIES_BELOW, _TERMS = 0.1, 8


def phi_functions(z: Tensor, order: int = 2) -> list[Tensor]:
    """Returns φ₁(z) to φ_order(z), for real or complex z."""
    series = [torch.full_like(z, 1 / math.factorial(order + _TERMS))]
    for k in reversed(range(1, order + _TERMS)):
        series = [(series[0] * z).add_(1 / math.factorial(k)), *series[: order - 1]]
    small, phis = z.abs() < _SERIES_BELOW, [z.expm1().div_(z)]
    for k in range(1, order):
        phis.append((phis[-1] - 1 / math.factorial(k)).div_(z))
    return [torch.where(small, near, far) for near, far in zip(series, phis, strict=True)]


# Maps the number j of a stage and Yⱼ to N, or a momentum to its product with the transpose of ∇N.
Nonlinear = Callable[[int, Tensor], Tensor]


@dataclass(frozen=True)
class Tableau:
    """A scheme. Its `weights` for a step have rates along the last axis, and broadcast against y.

    Attributes:
        nodes: The cⱼ at which N is evaluated.
        rows: For each of Y₁, Y₂, …, the places in the weights of exp(cᵢhℓ), aᵢ₀, aᵢ₁, ….
            None stands for a coefficient that is zero.
        weights: Maps z = hℓ and h to all distinct coefficients.
    """

    order: int
    nodes: tuple[float, ...]
    rows: tuple[tuple[int, *tuple[int | None, ...]], ...]
    weights: Callable[[Tensor, Tensor], list[Tensor]]

    def step(
        self, weights: Sequence[Tensor], y: Tensor, nonlinear: Nonlinear, kick: Tensor | None = None
    ) -> Tensor:
        """Returns the new y.

        Args:
            kick: What a forcing or a noise adds over the whole step. It is added to every stage,
                which suits the schemes whose stages all lie at the end of the step.
        """
        terms, stage = [y], y
        for j, (factor, pairs) in enumerate(self._by_row):
            terms.append(nonlinear(j, stage))
            stage = weights[factor] * y if kick is None else kick.addcmul(weights[factor], y)
            for place, column in pairs:
                stage.addcmul_(weights[place], terms[column])
        return stage

    def adjoint_step(self, weights: Sequence[Tensor], p: Tensor, transpose: Nonlinear) -> Tensor:
        """Applies the transpose of the derivative of `step`, given the conjugate weights."""
        later = [p]
        for column, (place, row), pairs in self._by_column:
            total = weights[place] * later[row]
            for place, row in pairs:
                total.addcmul_(weights[place], later[row])
            later.append(transpose(column - 1, total) if column else total)
        return later[-1].add_(later[-2])

    @cached_property
    def _by_row(self) -> list[tuple[int, list[tuple[int, int]]]]:
        """For each row, the place of y's weight, and the places and columns of the others."""
        return [
            (row[0], [(place, j) for j, place in enumerate(row) if j and place is not None])
            for row in self.rows
        ]

    @cached_property
    def _by_column(self) -> list[tuple[int, tuple[int, int], list[tuple[int, int]]]]:
        """From the last on: each column, and its places with their rows, counted from the last."""
        columns = []
        for j in reversed(range(len(self.rows) + 1)):
            rows = enumerate(reversed(self.rows[max(j - 1, 0) :]))
            first, *rest = [(place, i) for i, row in rows if (place := row[j]) is not None]
            columns.append((j, first, rest))
        return columns


def _euler(z: Tensor, h: Tensor) -> list[Tensor]:
    return [z.exp(), h * phi_functions(z, 1)[0]]


def _heun(z: Tensor, h: Tensor) -> list[Tensor]:
    one, two = (phi.mul_(h) for phi in phi_functions(z))
    return [z.exp(), one, one - two, two]


def _krogstad(z: Tensor, h: Tensor) -> list[Tensor]:
    one, two, three = (phi.mul_(h) for phi in phi_functions(z, 3))
    half_one, half_two = (phi.mul_(h) for phi in phi_functions(z / 2))
    inner = [(z / 2).exp(), half_one / 2, half_one / 2 - half_two, half_two, one - 2 * two, 2 * two]
    return [z.exp(), *inner, one - 3 * two + 4 * three, 2 * two - 4 * three, 4 * three - two]


# In each, the first of the weights is exp(hℓ).
EULER = Tableau(1, (0,), ((0, 1),), _euler)
HEUN = Tableau(2, (0, 1), ((0, 1), (0, 2, 3)), _heun)
# Krogstad, J. Comput. Phys. 203 (2005) 72. For ℓ = 0 it is the classical Runge-Kutta scheme.
KROGSTAD = Tableau(
    4, (0, 0.5, 0.5, 1), ((1, 2), (1, 3, 4), (0, 5, None, 6), (0, 7, 8, 8, 9)), _krogstad
)
