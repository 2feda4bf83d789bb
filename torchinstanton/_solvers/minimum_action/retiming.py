"""The widths of the intervals as unknowns: a moving mesh.

A front or an oscillation can shift in time at almost no cost. On a fixed mesh that is a long,
curved valley of the action, in which Newton's method crawls. With free widths it is straight, and
a path can wait at a saddle for as long as that pays. The unknowns are the logarithms τ of the
widths. Each belongs to one interval, so it is eliminated there.

An edge could now slide along the path without changing it. The term ½⟨g, y⟩² at each edge, with g
along the velocity, removes that null mode from the Hessian, as a phase condition does for a cycle.
It fades where the path is too slow for a change of width to move it.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._discretisation.mesh import Mesh
from ..._problem.duration import Duration

# A given duration can only be shared out anew if the path waits somewhere. Its squared speed is
# then below this share of the largest.
_SLOW = 1e-3


@dataclass(frozen=True)
class Retiming:
    """The derivatives of Φ in τ, each `(batch, intervals, ...)`.

    Attributes:
        coupling: The mixed derivative with the interval's own nodes.
        curvature: The second derivative. It is infinite for a path whose widths are held.
        inertia: What the damping multiplies.
        gauge: g at each inner edge.
    """

    mesh: Mesh
    gradient: Tensor
    coupling: Tensor
    curvature: Tensor
    inertia: Tensor
    gauge: Tensor

    def stiffness(self, damping: Tensor) -> Tensor:
        return torch.addcmul(self.curvature, damping[:, None], self.inertia)

    def response(self, load: Tensor, damping: Tensor) -> Tensor:
        """Returns the change of τ under a `load`, with the nodes held."""
        return load / self.stiffness(damping)

    def edges(self, change: Tensor) -> Tensor:
        """Returns the edges after a `change` of τ, which is limited to a factor e."""
        return _edges(self.mesh.widths * change.clamp(-1, 1).exp())

    @staticmethod
    def pays(speeds: Tensor) -> Tensor:
        """Marks the paths that may gain by it, given the squared speed on each interval."""
        return torch.ones_like(speeds[:, 0], dtype=torch.bool)


class RetimingWithinDuration(Retiming):
    """The same under the constraint that the widths keep their sum."""

    def response(self, load: Tensor, damping: Tensor) -> Tensor:
        stiffness, widths = self.stiffness(damping), self.mesh.widths
        return (load - widths * _ratio(load, widths, widths / stiffness)) / stiffness

    def edges(self, change: Tensor) -> Tensor:
        change, widths, duration = change.clamp(-1, 1), self.mesh.widths, -self.mesh.edges[:, :1]
        # Newton's method restores the duration, mostly through the intervals that resist least.
        for _ in range(3):
            new, mobility = widths * change.exp(), widths / self.curvature
            excess = new.sum(1, keepdim=True) - duration
            change = change - (excess * mobility / (_dot(new, mobility) + 1e-300)).clamp(-2, 2)
        edges = _edges(widths * change.exp())
        return edges / edges[:, :1] * -duration

    @staticmethod
    def pays(speeds: Tensor) -> Tensor:
        return speeds.amin(1) <= _SLOW * speeds.amax(1)


def retiming_for(duration: Duration) -> type[Retiming]:
    return RetimingWithinDuration if math.isfinite(duration.length) else Retiming


def _edges(widths: Tensor) -> Tensor:
    return torch.nn.functional.pad(-widths.flip(1).cumsum(1).flip(1), (0, 1))


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(1, keepdim=True)


def _ratio(above: Tensor, below: Tensor, weights: Tensor) -> Tensor:
    return _dot(above, weights) / (_dot(below, weights) + 1e-300)
