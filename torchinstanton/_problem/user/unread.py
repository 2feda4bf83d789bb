"""Proving that a function ignores an argument, by giving it one whose values cannot be read.

Comparing its results for a few arguments would not do, since it could depend on them elsewhere.
"""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

# These ask a tensor for its shape, dtype or device alone.
_OF_THE_FORM = {
    *("shape", "size", "ndim", "dim", "numel", "__len__"),
    *("dtype", "is_complex", "is_floating_point", "device", "is_cuda"),
    *(f"new_{filling}" for filling in ("ones", "zeros", "full", "tensor")),
    *(f"{filling}_like" for filling in ("ones", "zeros", "full")),
}
# So do these, of their second argument.
_OF_THE_SECONDS_FORM = {"to", "type_as", "expand_as", "view_as", "reshape_as"}


class ValuesRead(Exception):
    """A function has used the values of a tensor from `unreadable`."""


class _Unreadable(Tensor):
    @classmethod
    def __torch_function__(
        cls, func: Any, types: Iterable[type], args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        name = func.__self__.__name__ if name == "__get__" else name
        first = args[0] if args else None
        form_of_first = name in _OF_THE_FORM and not any(isinstance(v, cls) for v in args[1:])
        if form_of_first or (name in _OF_THE_SECONDS_FORM and not isinstance(first, cls)):
            return nn.Parameter.__torch_function__(func, types, args, kwargs or {})
        raise ValuesRead(
            "The SDE uses t at some states, though it did not near the start. Set "
            "model.time_dependent = True."
        )


def unreadable(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Returns a tensor that raises `ValuesRead` when its values are used."""
    # Compiled code that gets past the subclass still spoils its result.
    filled = torch.full(shape, math.nan, dtype=like.dtype, device=like.device)
    return filled.as_subclass(_Unreadable)
