"""The damped and accelerated steps toward one fixed point."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from ..._linalg.anderson import Anderson
from ..._linalg.real import as_dtype_of, as_real
from ..._record import Record

# The history is as long as these bytes allow, within limits that suit mild and strong events.
_HISTORY_BYTES, _SHORTEST_HISTORY, _LONGEST_HISTORY = 2**29, 6, 96
# The plain iteration overshoots on the long waves.
_DAMPING = 0.5
# The residual is smooth in time, so these Gauss points of each interval choose Anderson's weights
# as well as all would, with a third of the history to read.
_SAMPLED = slice(1, None, 3)
# Below this residual, plain steps are taken for as long as each shrinks it by the second factor.
# They fill in what a coarser discretisation could not show.
_NEAR, _FAST = 0.05, 0.5
# An iteration has failed if so many steps bring no gain of 10%, or if its residual is this large.
_PATIENCE, _DIVERGED = 30, 1e3


def history_length(iterate_bytes: int) -> int:
    return min(_LONGEST_HISTORY, max(_SHORTEST_HISTORY, _HISTORY_BYTES // iterate_bytes))


@dataclass
class Acceleration(Record):
    """Anderson's method, with the factors `scales` that make the `residuals` relative."""

    scales: Tensor | None = None
    anderson: Anderson | None = None
    residuals: list[float] = field(default_factory=list)

    @property
    def has_failed(self) -> bool:
        earlier, recent = self.residuals[:-_PATIENCE], self.residuals[-_PATIENCE:]
        return not recent[-1] < _DIVERGED or min(recent) > 0.9 * min(earlier, default=math.inf)

    def difference(self, iterate: Tensor, image: Tensor, weights: Tensor) -> Tensor:
        """Returns the residual as a real vector, for these quadrature weights in time."""
        if self.scales is None:
            self.scales = unit_scales(image, weights)
        return as_real(image - iterate).mul_(self.scales).view(-1)

    def step(self, iterate: Tensor, image: Tensor, difference: Tensor) -> Tensor:
        """Returns the next iterate. The norm of `difference` must be the last of `residuals`."""
        if self.anderson is None:
            before, now = [_NEAR / _FAST, *self.residuals[-2:]][-2:]
            if now < _FAST * before:
                return image
            self.anderson = Anderson(history_length(image.nbytes))
        damped = as_real(iterate).lerp(as_real(image), _DAMPING)
        mixed = self.anderson.mix(
            damped.view(-1), difference.view_as(damped)[:, :, _SAMPLED].float().view(-1)
        )
        return as_dtype_of(mixed.view_as(damped), image)


def unit_scales(iterate: Tensor, weights: Tensor) -> Tensor:
    """Returns factors for the nodes that give both y and q the Euclidean norm 1."""
    sizes = (as_real(iterate).square().sum(3) * weights).sum((1, 2), keepdim=True)
    return (weights / sizes.clamp(min=1e-300)).sqrt()[..., None]
