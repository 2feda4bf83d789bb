"""The state of a solve by `Marching`, and its moves to another mesh or grid."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..._discretisation.mesh import Mesh
from ..._problem.memory import require_memory
from ..._problem.problem import Problem
from ..._record import Record
from .adaptivity import Review
from .descent import Descent, Iterate, Watch
from .grids import Grids
from .march import KEPT_BYTES
from .runge_kutta import RungeKutta
from .steps import POINTS

APPROACH, COARSE = "approach", "coarse mesh"
TEST, REFINEMENT = "test for a minimum", "refinement"

# A step up to this share of the unknown is taken on a new mesh without a test.
_SAFE_STEP = 0.02
# The pairs may not know the flattest directions yet, so the solution may be this much further away.
_UNKNOWN_CURVATURE = 5.0
# No mesh has more steps, or a horizon so many powers of ten longer than its last interval.
_MOST_STEPS, _MOST_DECADES = 2**14, 15
# The peak of memory in states: so many for each node of the result, and so many for all else.
_STATES_PER_NODE, _OTHER_STATES = 7, 90


def peak_bytes(size: int, nodes: int) -> float:
    """Returns the memory for states of `size` numbers. Small states keep their whole march."""
    return 8.0 * size * (_STATES_PER_NODE * nodes + _OTHER_STATES) + min(2 * KEPT_BYTES, 8e4 * size)


@dataclass
class MarchingState(Record):
    """The iteration, and the mesh and the grid that it runs on.

    Attributes:
        halvings, iterate_halvings: Those of the grid, now and for the accepted iterate.
        tested_halvings: Those at the last test for a minimum.
        review: The errors of this mesh on this grid, if they have been measured.
        travelled: The relative change of the unknown since then. Infinity asks for a new review.
        jump: The relative change that the last move is expected to bring.
        saddle: The action plus the cost at the last saddle that was left.
    """

    edges: Tensor
    counts: list[int]
    descent: Descent
    halvings: float
    iterate_halvings: float
    tested_halvings: float = 0
    phase: str = APPROACH
    review: Review | None = None
    travelled: float = math.inf
    jump: float = math.inf
    saddle: float = math.inf
    grids: Grids = field(init=False)

    def bind(self, problem: Problem) -> None:
        """Makes the `grids`, which a stored state does not have."""
        if not hasattr(self, "grids") or self.grids.problem is not problem:
            self.grids = Grids(problem)

    @property
    def equations(self) -> RungeKutta:
        return self.grids.equations(self.halvings, self.edges, self.counts)

    @property
    def stride(self) -> float:
        """The relative change of the unknown that the next march is expected to show."""
        step, iterate = self.descent.step, self.descent.iterate
        return step.length / iterate.norm if step and iterate and iterate.norm else self.jump

    def action(self, iterate: Iterate) -> float:
        return iterate.action + (self.review.correction if self.review else 0.0)

    def error(self, iterate: Iterate) -> float:
        """Returns the relative error of the action, which a coarse grid or a new mesh lacks."""
        if self.review is None or self.halvings or self.iterate_halvings:
            return math.inf
        return self.review.error + self.iteration_error(iterate)

    def iteration_error(self, iterate: Iterate) -> float:
        step = self.descent.step
        to_go = step.distance / iterate.norm if step and iterate.norm else 0.0
        distance = _UNKNOWN_CURVATURE * max(iterate.residual, to_go)
        # What is minimised errs by the product of the gradient and the distance.
        return distance * iterate.residual ** (self.grids.problem.end.order - 1)

    def to_mesh(self, edges: Tensor, counts: list[int]) -> bool:
        """Moves the iteration to a mesh. Returns False if that is too large."""
        if sum(counts) > _MOST_STEPS or edges[0] / edges[-2] > 10.0**_MOST_DECADES:
            return False
        old, descent, times = self.equations, self.descent, Mesh(edges, POINTS).times.flatten()

        def transfer(rows: Tensor) -> Tensor:
            p, noise = old.split(rows)
            moved = old.mesh.evaluate(p.transpose(0, 1).flatten(1), times)
            moved *= (times > old.mesh.edges[0])[:, None]
            return old.join(moved.unflatten(1, (len(p), -1)).transpose(0, 1), noise)

        # If only the steps change, the unknown stays the same, and an early phase simply goes on.
        if self.phase == REFINEMENT or descent.rejections or not edges.equal(self.edges):
            watch = Watch() if self.phase == REFINEMENT else descent.watch
            start = transfer(self._next_start()[None])[0]
            self.descent = replace(descent.moved(start, transfer), watch=watch)
        self.edges, self.counts = edges, counts
        self._moved(self.review.uncorrected if self.review else math.inf)
        return True

    def to_grid(self, halvings: float, error: float = math.inf) -> None:
        """Moves the iteration from a grid with this `error` in the action to a finer one."""
        space = self.grids.term(halvings).modes.problem.space
        nodes = Mesh(self.edges, POINTS).node_count
        require_memory(peak_bytes(space.size, nodes), space.size, space.device)
        self.descent, self.halvings = self.descent.moved(self._next_start(), torch.clone), halvings
        self._moved(error)

    def _moved(self, error: float) -> None:
        # The action is stationary, so the unknown errs by about the root of the action's error.
        self.jump = math.sqrt(error) if math.isfinite(error) else math.inf
        self.review, self.travelled = None, math.inf

    def _next_start(self) -> Tensor:
        iterate, step = self.descent.iterate, self.descent.step
        if iterate is None or step is None or step.length <= _SAFE_STEP * iterate.norm:
            return self.descent.trial
        return iterate.at.unknown
