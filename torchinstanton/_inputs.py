"""Turning what users pass into tensors."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

TensorLike: TypeAlias = Tensor | NDArray[Any] | Sequence[Any] | float


def state_tensor(value: TensorLike, name: str, device: torch.device | None = None) -> Tensor:
    """Returns a finite real or complex tensor.

    Tensors of such numbers keep their dtype and graph. The rest gets double precision.
    """
    if isinstance(value, Tensor):
        tensor = value
    else:
        try:
            array = np.array(value)
            tensor = torch.from_numpy(array.astype(complex if array.dtype.kind == "c" else float))
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"{name} must be one tensor, array, number or list of numbers, not this "
                f"{type(value).__name__}. Join several parts with torch.cat or torch.stack."
            ) from error
    require_float64(tensor.device if device is None else device)
    if not tensor.is_floating_point() and not tensor.is_complex():
        tensor = tensor.double()
    if not torch.isfinite(tensor).all():
        raise ValueError(f"{name} contains NaN or infinity. Pass finite numbers.")
    return tensor if device is None else tensor.to(device)


def real_tensor(value: TensorLike, name: str, device: torch.device | None = None) -> Tensor:
    """Does the same for what must be real."""
    tensor = state_tensor(value, name, device)
    if tensor.is_complex():
        raise TypeError(f"{name} is complex, but it must be real.")
    return tensor


def require_float64(device: torch.device) -> None:
    """Raises unless the device has the precision that the solvers work in."""
    if device.type == "mps":
        raise ValueError(
            "The solvers work in float64, which Apple's MPS device lacks. Move the model and the "
            "states to the CPU, with model.cpu() and start.cpu(), or with --device cpu."
        )
