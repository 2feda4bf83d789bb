"""Real views of tensors that may be complex."""

import torch
from torch import Tensor


def as_real(values: Tensor) -> Tensor:
    """Returns a view that has real and imaginary parts side by side along the last axis."""
    return torch.view_as_real(values).flatten(-2) if values.is_complex() else values


def as_dtype_of(real: Tensor, like: Tensor) -> Tensor:
    """Inverts `as_real`, for values that were as real or as complex as `like`."""
    return torch.view_as_complex(real.unflatten(-1, (-1, 2))) if like.is_complex() else real


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Returns the real part of the Euclidean inner product over all axes."""
    return first.flatten().vdot(second.flatten()).real
