"""The φ-functions of exponential integrators."""

import torch
from torch import Tensor


def phi_functions(z: Tensor) -> tuple[Tensor, Tensor]:
    """(eᶻ − 1)/z and (eᶻ − 1 − z)/z², for real or complex z."""
    small = z.abs() < 1e-2
    series = 1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z / 720)))
    first = torch.where(small, 1 + z * series, z.expm1() / z)
    return first, torch.where(small, series, (first - 1) / z)
