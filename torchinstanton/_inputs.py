"""Turning what users pass into tensors."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

TensorLike: TypeAlias = Tensor | NDArray[Any] | Sequence[Any] | float


def real_tensor(value: TensorLike, name: str, device: torch.device | None = None) -> Tensor:
    """A finite real tensor. Floating tensors keep their dtype and graph; the rest is float64."""
    if isinstance(value, Tensor):
        tensor = value
    else:
        try:
            array = np.array(value)
            tensor = torch.from_numpy(array if array.dtype.kind == "c" else array.astype(float))
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"{name} must be one tensor, array, number or list of numbers, not this "
                f"{type(value).__name__}. Join several parts with torch.cat or torch.stack."
            ) from error
    if tensor.is_complex():
        raise TypeError(
            f"{name} is complex, but states are real. Stack the real and imaginary parts, "
            "for instance with torch.view_as_real."
        )
    if not tensor.is_floating_point():
        tensor = tensor.double()
    if not torch.isfinite(tensor).all():
        raise ValueError(f"{name} contains NaN or infinity. Pass finite numbers.")
    return tensor if device is None else tensor.to(device)
