"""The choice among the solvers that have error control.

A policy lists the solvers that suit a problem, the most promising first. If one fails, the next
goes on from the path that it has left as a lead, or else begins again from the user's guess.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

from .._discretisation.path import Guess
from .._problem.memory import require_memory
from .._problem.problem import Problem
from .._record import Record
from .forward_backward import ForwardBackward
from .marching import Marching
from .method import Method, Progress, Solution
from .minimum_action import MinimumAction

# Up to the first size Hessians are always factored, and up to the second if all else has failed.
SMALL_STATE, _LARGEST_DIRECT = 32, 128
# Fast diagonalisation preconditions well if the modes are nearly orthogonal, and if this share of
# them is forced.
_MOST_CONDITION, _FORCED_MODES = 3.0, 0.9
# From this size on one state fills a call, so that a batch of nodes gains nothing and costs memory.
_LARGE_STATE = 2**15
# A march costs about ten passes over the whole path, but their number grows with the nonlinearity.
# The two solvers break even where the continuation takes this many.
_BREAK_EVEN = 140


@dataclass
class PolicyState(Record):
    """The state of the solver at work, its place in the policy's list, and the user's guess."""

    inner: Record
    position: int
    guess: Guess | None


class Policy(Method[PolicyState]):
    """Runs the `solvers` of a problem in turn, until one converges."""

    default_iterations = 5000
    general = True
    state_version = 5

    @abstractmethod
    def solvers(self, problem: Problem) -> list[Method[Any]]:
        """Returns the solvers to try. The same problem must give the same list."""

    def solver_for(self, problem: Problem) -> Method[Any]:
        if problem.special:
            return MinimumAction(direct=problem.space.size <= _LARGEST_DIRECT)
        solvers, space = self.solvers(problem), problem.space
        require_memory(solvers[0].memory(space.size), space.size, space.device)
        return solvers[0] if len(solvers) == 1 else self

    def init(self, problem: Problem, tol: float, guess: Guess | None) -> PolicyState:
        return PolicyState(self.solvers(problem)[0].init(problem, tol, guess), 0, guess)

    def step(self, problem: Problem, tol: float, state: PolicyState) -> Progress:
        solvers = self.solvers(problem)
        progress = solvers[state.position].step(problem, tol, state.inner)
        if progress.status in ("running", "converged") or state.position + 1 == len(solvers):
            return progress
        lead = solvers[state.position].lead(state.inner)
        state.inner = solvers[state.position + 1].init(problem, tol, lead or state.guess)
        state.position += 1
        phase = f"{progress.phase}, {progress.status}"
        return replace(progress, phase=phase, status="running", detail="")

    def finish(self, problem: Problem, state: PolicyState) -> Solution:
        return self.solvers(problem)[state.position].finish(problem, state.inner)


class Collocation(Policy):
    """Solves for the whole path at once, with polynomials of high order on an adaptive mesh.

    It picks its own mesh so that the action is within the tolerance, and has no settings. Small
    states, paths to a `Point` and noise on all modes get the minimum action method. Other fields
    get the forward-backward iteration of Chernykh and Stepanov. If that fails, `Marching` follows,
    or the minimum action method where nearly all modes are forced.
    """

    def __repr__(self) -> str:
        return "Collocation()"

    def memory(self, size: int) -> float:
        return ForwardBackward().memory(size)

    def solvers(self, problem: Problem) -> list[Method[Any]]:
        size = problem.space.size
        if size <= SMALL_STATE:
            return [MinimumAction(direct=True)]
        last = MinimumAction(direct=size <= _LARGEST_DIRECT)
        integrable = not ForwardBackward().refusal(problem)
        if not _is_nearly_invertible(problem):
            return self._for_few_forced_modes(problem, last) if integrable else [last]
        # Even one unforced mode needs a stiff penalty, which conjugate gradients pay for.
        singular = problem.forced_share < 1 and size < _LARGE_STATE
        first: list[Method[Any]] = [ForwardBackward(_BREAK_EVEN)] * (singular and integrable)
        return [*first, MinimumAction(direct=False), *[last] * last.direct]

    def _for_few_forced_modes(self, problem: Problem, last: MinimumAction) -> list[Method[Any]]:
        return [ForwardBackward(), Marching(), last]


class Automatic(Collocation):
    """The choice for `method=None`. It differs from `Collocation` where marching is faster."""

    def __repr__(self) -> str:
        return "Automatic()"

    def memory(self, size: int) -> float:
        return Marching().memory(size) if size >= _LARGE_STATE else super().memory(size)

    def _for_few_forced_modes(self, problem: Problem, last: MinimumAction) -> list[Method[Any]]:
        grid = problem.space.grid
        # In three dimensions even the coarse grids are large.
        if problem.space.size >= _LARGE_STATE or (grid and len(grid.points) >= 3):
            return [Marching()]
        # Without its factors the minimum action method would take minutes here.
        return [ForwardBackward(_BREAK_EVEN), Marching(), *[last] * last.direct]


def _is_nearly_invertible(problem: Problem) -> bool:
    if not problem.dynamics.additive or problem.basis.condition > _MOST_CONDITION:
        return False
    # An integral is one more component that has neither noise nor a restoring force.
    integral = getattr(problem, "unextended", None) is not None
    return not integral and problem.forced_share > _FORCED_MODES
