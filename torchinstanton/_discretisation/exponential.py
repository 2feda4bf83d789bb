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
        slopes, stage = [], y
        for j, (factor, *row) in enumerate(self.rows):
            slopes.append(nonlinear(j, stage))
            stage = weights[factor] * y if kick is None else kick.addcmul(weights[factor], y)
            for place, slope in zip(row, slopes, strict=True):
                if place is not None:
                    stage.addcmul_(weights[place], slope)
        return stage

    def adjoint_step(self, weights: Sequence[Tensor], p: Tensor, transpose: Nonlinear) -> Tensor:
        """Applies the transpose of the derivative of `step`, given the conjugate weights."""
        later = [(self.rows[-1], p)]
        for j in reversed(range(len(self.rows))):
            stage = transpose(j, _sum_column(weights, later, j + 1))
            if j:
                later.append((self.rows[j - 1], stage))
        return _sum_column(weights, later, 0).add_(stage)


def _sum_column(
    weights: Sequence[Tensor],
    stages: list[tuple[tuple[int, *tuple[int | None, ...]], Tensor]],
    j: int,
) -> Tensor:
    first, *rest = [(weights[place], p) for row, p in stages if (place := row[j]) is not None]
    total = first[0] * first[1]
    for weight, p in rest:
        total.addcmul_(weight, p)
    return total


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
