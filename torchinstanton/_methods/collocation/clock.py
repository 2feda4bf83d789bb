"""The durations of the intervals as unknowns.

A front or an oscillation can shift in time at almost no cost. On a fixed mesh that is a long,
curved valley of the action, in which Newton's method crawls. With free durations it is straight.
Each duration belongs to one interval, so it is eliminated there.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from .mesh import Mesh


@dataclass(frozen=True)
class Clock:
    """Derivatives of the action in the logarithms of the durations, `(intervals, ...)` each.

    Attributes:
        coupling: The mixed derivative with the interval's own nodes.
        inertia: What the damping multiplies.
        duration: The total, which stays as it is unless it is infinite.
    """

    mesh: Mesh
    gradient: Tensor
    coupling: Tensor
    curvature: Tensor
    inertia: Tensor
    duration: float

    def stiffness(self, damping: float) -> Tensor:
        return self.curvature + damping * self.inertia

    def response(self, load: Tensor, damping: float) -> Tensor:
        """The stretch under a `load`, with the nodes held."""
        stiffness, widths = self.stiffness(damping), self.mesh.widths
        if math.isfinite(self.duration):
            mobility = widths / stiffness
            load = load - widths * (mobility @ load) / (mobility @ widths)
        return load / stiffness

    def stretched(self, stretch: Tensor) -> Mesh:
        logarithms = stretch.clamp(-1, 1)
        if math.isinf(self.duration):
            return self.mesh.stretched(logarithms.exp())
        widths = self.mesh.widths
        mobility = widths / self.curvature
        for _ in range(3):
            new = widths * logarithms.exp()
            excess = (new.sum() - self.duration) / (new @ mobility)
            logarithms = logarithms - (excess * mobility).clamp(-2, 2)
        mesh = self.mesh.stretched(logarithms.exp())
        return Mesh(mesh.edges / mesh.edges[0] * -self.duration, mesh.points)
