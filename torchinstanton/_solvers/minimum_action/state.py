"""The state of one path, and its move to another mesh."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from ..._discretisation.adaptivity import ADAPTING, ErrorControl
from ..._discretisation.mesh import Mesh
from ..._discretisation.path import Path
from ..._problem.problem import Problem
from ..._record import Record
from .convergence import Convergence
from .functional import POINTS, Functional, Value, by_interval, nodes_of
from .penalty import Penalty

# On a mesh with a larger relative error, a path could slip between the Gauss points if its widths
# were free.
_TRUSTED_MESH = 1e-2
# Under more damping than this the widths would hardly move, and may be what calls for it.
_HELD = 0.3


class Evaluated(NamedTuple):
    functional: Functional
    value: Value


@dataclass
class State(Record):
    """All that is known about one path.

    Attributes:
        member: Which of the problem's end conditions the path has, if that is a family of them.
        p, multiplier: The momenta as the last Newton step predicted them.
        mesh_error, interval_errors: The relative error of the discretisation, and its absolute
            parts. They are followed once a path of the batch has needed damping.
        tested: The accuracy to which the path has been found to be a minimum.
        largest: The largest motion so far.
    """

    member: int
    edges: Tensor
    nodes: Tensor
    p: Tensor
    multiplier: float
    penalty: Penalty
    convergence: Convergence
    control: ErrorControl
    action: float = 0.0
    mesh_error: float = math.inf
    tested: float = math.inf
    largest: float = 0.0
    interval_errors: Tensor | None = None
    outline: Tensor | None = None
    # The functional and its value in the last batch, while they hold.
    latest: Evaluated | None = field(default=None, init=False)

    @property
    def mesh(self) -> Mesh:
        return Mesh(self.edges, POINTS)

    @property
    def wants_retiming(self) -> bool:
        """Whether the path is in a curved valley, and its mesh is neither too poor nor settled."""
        in_valley = self.convergence.has_needed_damping and self.convergence.damping < _HELD
        # The first step after a change of Φ restores the constraints, and says nothing of timing.
        restoring = self.penalty.intensity and not (
            self.convergence.changes or self.control.retimed
        )
        return (
            in_valley
            and not restoring
            and self.control.phase == ADAPTING
            and self.mesh_error < _TRUSTED_MESH
        )

    def path(self, problem: Problem) -> Path:
        x = self.mesh.element.from_lobatto @ by_interval(self.nodes)
        return Path(self.edges, problem.origin + x, self.p, self.multiplier)

    def move(self, problem: Problem, edges: Tensor, retime: bool) -> None:
        """Carries the path over to another mesh."""
        old, earlier = self.path(problem), int((edges < self.edges[0]).sum())
        path = old.on(edges[earlier:])
        if earlier:
            path = problem.start.past(
                old.first, edges[: earlier + 1] - edges[earlier], POINTS
            ).then(path)
        self.edges, self.p = path.edges, path.p
        self.nodes = nodes_of(problem.member(self.member), path)
        self.convergence = self.convergence.moved(retime)
        self.penalty.moved()
        self.mesh_error, self.interval_errors, self.latest = self.mesh_error / 2, None, None
