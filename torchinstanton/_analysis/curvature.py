"""Second derivatives by autograd, and what a determinant of them can turn out to be."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._model import StateFunction
from .._old.problem import gradient


@dataclass(frozen=True)
class Determinant:
    """The second variation's determinant, relative to that of the noise alone.

    For an event, only changes of the forcing that keep the observable's value count.

    Attributes:
        error: The estimated error of `log`.
        defect: Why there is no value: "zero mode", "saddle" or "unresolved".
    """

    log: float = 0.0
    error: float = 0.0
    defect: str = ""


def slope_and_bend(function: StateFunction, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient of a scalar function at each row of `x`, and its Hessian times that of `y`."""
    with torch.enable_grad():
        x = x.detach().expand_as(y).clone().requires_grad_()
        slope = gradient(function(x), x, create_graph=True)
        return slope.detach(), gradient(slope, x, y)
