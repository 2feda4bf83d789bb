"""The Maier-Stein system, a double well that is not a gradient flow."""

import torch
from torch import Tensor

from torchinstanton import Model

from ._checks import require_finite


class MaierStein(Model):
    """b = (x − x³ − βxy², −(1 + x²)y), with a = 1.

    The wells are (±1, 0) and the saddle is (0, 0). Up to β = 4 the escape follows the x axis and
    costs ½; above, it leaves the axis and costs less. See Maier and Stein, Phys. Rev. E 48, 931
    (1993).
    """

    def __init__(self, beta: float = 10.0) -> None:
        require_finite(beta=beta)
        super().__init__(None)
        self.beta = beta

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-1] != 2:
            raise ValueError(f"Maier-Stein states have 2 components, not {x.shape[-1]}.")
        u, v = x.unbind(-1)
        square = u * u
        return torch.stack([u * (1 - square - self.beta * v * v), -(1 + square) * v], -1)
