"""The φ-functions of exponential integrators: φ₀(z) = eᶻ and φₖ₊₁(z) = (φₖ(z) − 1/k!)/z.

See Hochbruck and Ostermann, Acta Numerica 19 (2010) 209.
"""

import math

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
