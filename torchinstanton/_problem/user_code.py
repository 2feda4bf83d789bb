"""Calling the user's functions safely on flat float64 rows."""

import torch
from torch import Tensor

from .._model import StateFunction
from .space import Space


class UserFunction:
    """A user's drift, observable or covariance, as a function of flat rows `(batch, n)`.

    Attributes:
        eps: The rounding error of the precision it computes in.
    """

    def __init__(
        self, function: StateFunction, name: str, space: Space, start: Tensor, out: tuple[int, ...]
    ) -> None:
        self.function = function
        self.space = space
        self.out = out
        self.eps = torch.finfo(torch.float64).eps

    def __call__(self, rows: Tensor) -> Tensor:
        """The values, shaped `(batch, *out)`. They carry a graph only in grad mode."""
        states = rows.reshape((len(rows), *self.space.shape))
        return self.function(states).reshape(len(rows), *self.out)
