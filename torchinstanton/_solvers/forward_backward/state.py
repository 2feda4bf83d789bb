"""The iterate of the forward-backward solver, and how it moves between discretisations."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..._discretisation.adaptivity import ErrorControl
from ..._discretisation.path import Guess, Path
from ..._problem.coarse import Transfer
from ..._problem.problem import Problem
from ..._record import Record
from ..method import Solution
from .acceleration import Acceleration
from .continuation import StrengthContinuation
from .discretisation import Discretisation
from .stability import Stability


@dataclass
class ForwardBackwardState(Record):
    """The `iterate` with its multiplier and action, and how it is being improved.

    Attributes:
        continuation: It is None once the continuation has ended, or if a guess has replaced it.
        guessed: Whether the iterate descends from a guess.
        iterations: Their number since the continuation began.
        lead: Where another solver should go on, after this one has stalled.
    """

    discretisation: Discretisation
    iterate: Tensor
    multiplier: float
    control: ErrorControl
    continuation: StrengthContinuation | None
    guessed: bool
    action: float = 0.0
    iterations: int = 0
    acceleration: Acceleration = field(default_factory=Acceleration)
    stability: Stability = field(default_factory=Stability)
    lead: Guess | None = None

    @property
    def strength(self) -> float:
        return self.continuation.strength if self.continuation else 1.0

    @property
    def phase(self) -> str:
        if self.continuation is None:
            return self.control.phase
        return "continuation" if self.strength else "linear response"

    def restart(self, iterate: Tensor) -> None:
        """Begins the fixed-point iteration anew from an iterate, without Anderson's history."""
        self.iterate, self.acceleration = iterate, Acceleration()

    def move(self, problem: Problem, edges: Tensor, error: float) -> None:
        """Goes to a mesh, and to a grid that allows this `error` and is no coarser than before."""
        old, factor = self.discretisation, 1.0
        if error and old.factor > 1:
            basis, (y, q) = old.equations(problem).basis, self.iterate[:, :, -1]
            rows = basis.from_modes(y), basis.from_modes(q, dual=True)
            factor = min(old.factor, old.factor_for(problem, *rows, error))
        if edges is old.edges and factor == old.factor:
            self.acceleration.residuals.clear()
            return
        discretisation = old.changed(edges, factor)
        solutions = self.continuation.solutions if self.continuation else []
        iterate, *solutions[:] = (
            discretisation.transferred(problem, v, old) for v in (self.iterate, *solutions)
        )
        self.discretisation = discretisation
        self.restart(iterate)

    def path(self, problem: Problem) -> Path:
        return self.discretisation.equations(problem).path(self.iterate, self.multiplier)

    def solution(self, problem: Problem, path: Path) -> Solution:
        """Returns a path of the present discretisation with its two ends, on the user's grid."""
        transfer = Transfer.between(problem, self.discretisation.problem(problem))
        path = replace(path, x=transfer.prolong(path.x), p=transfer.prolong(path.p, dual=True))
        first_p = path.mesh.element.left @ path.p[0]
        first_x = problem.origin + problem.start.covariance.apply(first_p)
        last_p = self.multiplier * problem.end.observe(path.last)[1]
        ends = (first_x, path.last), (first_p, last_p)
        return Solution.of(path, *ends, self.action, self.control.error)

    def hand_over(self, problem: Problem, path: Path) -> None:
        """Leaves a path as the `lead`.

        For a quadratic nonlinearity, its strength times a solution is the instanton of a milder
        event. That is a safer guess than one that is too strong.
        """
        origin = self.discretisation.problem(problem).origin
        shrunk = torch.lerp(origin, path.x, self.strength), self.strength * path.p
        solution = self.solution(problem, Path(path.edges, *shrunk))
        self.lead = replace(solution.as_guess(), confirmed=False)
