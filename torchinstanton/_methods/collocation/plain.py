"""The plain iteration on one mesh, with the shortcuts that a problem turns out to allow."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from torch import Tensor
from torch.nn.functional import pad

from ..._old.problem import Problem
from ..base import Record
from .mesh import Mesh
from .modal import ModalEquations, ModalSystem
from .stand_in import StandIn, fast_count, modes_needed
from .tangent import Tangent


@dataclass
class PlainIteration(Record):
    """Paths are the modes of x − start and of p over the multiplier, `(2, intervals, points, ·)`.

    Attributes:
        count: The number of modes in a path. Only with a `stand_in` are they fewer than all.
        fixed: Whether the `tangent` is kept, since it has not changed. Most observables are linear.
        trials: How many more times to look for that.
        probed: Whether a stand-in has been looked for.
    """

    edges: Tensor
    points: int
    count: int
    tangent: Tangent | None = None
    fixed: bool = False
    trials: int = 3
    stand_in: StandIn | None = None
    probed: bool = False
    _system: ModalSystem | None = field(default=None, init=False)
    _equations: ModalEquations | None = field(default=None, init=False)

    @cached_property
    def mesh(self) -> Mesh:
        return Mesh(self.edges, self.points)

    def on(self, edges: Tensor, points: int) -> "PlainIteration":
        moved = replace(self, edges=edges, points=points)
        moved._system = self._system
        return moved

    def equations(self, problem: Problem) -> ModalEquations:
        if self._equations is None:
            self._equations = ModalEquations(self._current_system(problem), self.mesh)
        return self._equations

    def last(self, problem: Problem, path: Tensor) -> Tensor:
        """The state at the end."""
        return problem.start + self.equations(problem).last(path[0])

    def image(
        self, problem: Problem, path: Tensor, multiplier: float, strength: float = 1.0
    ) -> tuple[Tensor, Tensor, Tensor]:
        """See `ModalEquations.image`."""
        if self.tangent is None or not self.fixed:
            before, self.tangent = self.tangent, Tangent.at(problem, self.last(problem, path))
            if before and self.trials:
                self.fixed, self.trials = before.slope.equal(self.tangent.slope), self.trials - 1
        return self.equations(problem).image(path, self.tangent, multiplier, strength)

    def resolved(self, problem: Problem, path: Tensor, error: float, room: float = 1.0) -> Tensor:
        """The path in as many modes as this relative `error` of the action needs.

        Args:
            room: How many times as many to begin with, if the spectrum has yet to widen.
        """
        least, factor = self.count, 1.0
        if not self.probed:
            amplitude = problem.linear.from_modes(path[0]).abs().max()
            self.stand_in, self.probed = StandIn.fitted(problem, amplitude), True
            least, factor = 0, room
            self._switch_system(problem)
        if self.stand_in is None:
            return path
        needed = max(least, factor * modes_needed(path, error))
        return self._with_modes(problem, path, fast_count(needed, len(problem.linear.rates)))

    def in_full(self, problem: Problem, path: Tensor, multiplier: float) -> Tensor:
        """Goes over to all modes and the drift itself, after a last step with the stand-in."""
        self.probed = True
        if self.stand_in:
            path = self._with_modes(problem, path, len(problem.linear.rates))
            path, self.stand_in = self.image(problem, path, multiplier)[0], None
            self._switch_system(problem)
        return path

    def shortcuts_hold(self, problem: Problem, path: Tensor, slack: float) -> bool:
        """Whether the tangent is right on this path, and the stand-in to within `slack`."""
        if (
            self.tangent
            and self.fixed
            and not self.tangent.holds(problem, self.last(problem, path))
        ):
            return False
        return not self.stand_in or self.stand_in.holds(problem, path[0, :, -1], slack)

    def exact(self, problem: Problem) -> "PlainIteration":
        """The same, with no shortcuts now or later."""
        count = len(problem.linear.rates)
        return PlainIteration(self.edges, self.points, count, trials=0, probed=True)

    def _current_system(self, problem: Problem) -> ModalSystem:
        system = self._system = self._system or ModalSystem(problem)
        return system.through(self.stand_in, self.count) if self.stand_in else system

    def _switch_system(self, problem: Problem) -> None:
        """Keeps the propagator, which is the same with and without a stand-in."""
        if self._equations:
            self._equations.system = self._current_system(problem)

    def _with_modes(self, problem: Problem, path: Tensor, count: int) -> Tensor:
        if not (added := count - self.count):
            return path
        path, self.count, self._equations = pad(path, (0, added)), count, None
        if added > 0 and self.tangent:
            # An observable can give p short waves, which the nonlinearity hardly touches.
            momentum = self.equations(problem).linear_momentum(self.tangent.modes)
            path[1, ..., -added:] = momentum[..., -added:]
        return path
