"""Checks of the arguments that the analyses share."""

import math
import operator

import torch
from torch import Tensor

from ._inputs import TensorLike, real_tensor

# What a user's function may raise at a state outside its domain.
DOMAIN_ERRORS = (ArithmeticError, AssertionError, LookupError, RuntimeError, ValueError)


def positive(value: TensorLike, name: str, zero: bool = False) -> float:
    """One finite number that is positive, or may be `zero`."""
    tensor = real_tensor(value, name).detach()
    if tensor.numel() != 1 or tensor < 0 or (tensor == 0 and not zero):
        raise ValueError(f"{name} must be one positive number, not {value}.")
    return float(tensor)


def count(value: int, name: str, least: int = 1) -> int:
    """A whole number of at least `least`. Counts written as 1e4 are accepted."""
    if isinstance(value, float) and math.isfinite(value) and value == int(value):
        value = int(value)
    if not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return operator.index(value)


def seeded(seed: int, like: Tensor) -> torch.Generator:
    """A generator of its own on the device of `like`, which leaves the global one alone."""
    return torch.Generator(like.device).manual_seed(count(seed, "seed", least=0))
