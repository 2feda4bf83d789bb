"""The φ-functions of exponential integrators."""

import torch
from torch import Tensor


def phi_functions(z: Tensor) -> tuple[Tensor, Tensor]:
    """(eᶻ − 1)/z and (eᶻ − 1 − z)/z², for real or complex z."""
    small = z.abs() < 1e-2
    series = (z / 720).add_(1 / 120).mul_(z).add_(1 / 24).mul_(z).add_(1 / 6).mul_(z).add_(1 / 2)
    first = torch.where(small, (z * series).add_(1), z.expm1() / z)
    return first, torch.where(small, series, (first - 1).div_(z))
