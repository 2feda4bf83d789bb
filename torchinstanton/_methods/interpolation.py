"""Linear interpolation of paths."""

import torch
from torch import Tensor


def interpolate(knots: Tensor, values: Tensor, at: Tensor) -> Tensor:
    """Piecewise linear, and constant outside the knots."""
    left = torch.searchsorted(knots[1:-1].contiguous(), at.contiguous())
    share = (at - knots[left]) / (knots[left + 1] - knots[left]).clamp(min=1e-300)
    return torch.lerp(values[left], values[left + 1], share.clamp(0, 1)[..., None])
