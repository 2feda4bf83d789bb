"""What the acceleration has learnt on one mesh, as a preconditioner for the next."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..._linalg.anderson import Anderson
from ..base import Record
from .carry import carry_states
from .equations import Equations
from .forced import like_modes

# Another mesh has a slightly different iteration. Nearly parallel residuals would amplify that.
_RIDGE = 1e-3


@dataclass
class Lesson(Record):
    """The secant pairs of a mesh with the times `t`.

    Attributes:
        projector: Maps a whitened residual to its least-squares weights of the pairs.
        images: How the plain step changed, for each pair.
    """

    t: Tensor
    projector: Tensor
    images: Tensor

    @classmethod
    def learn(cls, t: Tensor, anderson: Anderson) -> Self:
        images, residuals = anderson.latest(anderson.memory)
        gram = residuals @ residuals.T
        gram.diagonal().add_(_RIDGE)
        projector = torch.linalg.inv_ex(gram.double()).inverse.float() @ residuals
        return cls(t, projector, images.clone())

    def correction(self, equations: Equations, t: Tensor, x: Tensor, change: Tensor) -> Tensor:
        """What that acceleration would add to the plain step, for a residual `change` on `t`."""
        x = carry_states(t, x, self.t)
        residual = equations.whiten(self.t, x, carry_states(t, change, self.t))
        step = -(self.projector @ residual.float()) @ self.images
        return carry_states(self.t, like_modes(step.double().view(len(x), -1), change), t)
