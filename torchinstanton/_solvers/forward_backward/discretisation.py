"""A mesh in time together with a grid in space, and the transfer of an iterate between them."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..._discretisation.mesh import Mesh
from ..._discretisation.term import Term
from ..._problem.coarse import Transfer, coarsen, share_needed
from ..._problem.problem import Problem
from ..._record import Record
from .equations import Equations, nonlinear_term

# The Gauss points of an interval. The order in time is one less than twice this.
POINTS = 6
# With fewer numbers in a state, the calls to PyTorch are all the cost.
_SMALLEST_STATE = 128
# A grid with a larger share of the user's numbers does not repay its setting up.
_LARGEST_SHARE = 0.7


@dataclass
class Discretisation(Record):
    """The intervals between `edges`, on a grid coarsened by `factor`."""

    edges: Tensor
    factor: float = 1.0
    _term: Term | None = field(default=None, init=False)
    _equations: Equations | None = field(default=None, init=False)

    def term(self, problem: Problem) -> Term:
        """Returns that of the user's problem on this grid, or on its own if it allows no other."""
        if self._term is None:
            coarse = coarsen(problem, self.factor) if self.factor > 1 else None
            own, self.factor = (coarse[0], self.factor) if coarse else (problem, 1.0)
            self._term = nonlinear_term(own)
        return self._term

    def problem(self, problem: Problem) -> Problem:
        return self.term(problem).modes.problem

    def equations(self, problem: Problem) -> Equations:
        if self._equations is None:
            self._equations = Equations(self.term(problem), Mesh(self.edges, POINTS))
        return self._equations

    def factor_for(
        self, problem: Problem, x: Tensor, p: Tensor, error: float, room: float = 1
    ) -> float:
        """Returns the factor of a grid that resolves `room` times the spectra of these rows."""
        if (grid := problem.space.grid) is None or problem.space.size <= _SMALLEST_STATE:
            return 1.0
        most, axes = max(grid.points), len(grid.points)
        share = room * share_needed(self.problem(problem).space, x, p, error) / self.factor
        needed = most * max(share, (_SMALLEST_STATE / problem.space.size) ** (1 / axes))
        # Transforms are fastest on 4, 5 or 6 times a power of 2.
        unit = 2 ** max(1, math.floor(math.log2(needed / 4)))
        factor = most / next(n * unit for n in (4, 5, 6, 8) if n * unit >= 0.95 * needed)
        return float(factor) if factor**-axes <= _LARGEST_SHARE else 1.0

    def changed(self, edges: Tensor, factor: float) -> "Discretisation":
        discretisation = Discretisation(edges, factor)
        discretisation._term = self._term if factor == self.factor else None
        return discretisation

    def transferred(self, problem: Problem, iterate: Tensor, earlier: "Discretisation") -> Tensor:
        """Returns an iterate of an `earlier` discretisation, which is no finer, on this one."""
        old, new = earlier.equations(problem), self.equations(problem)
        (y, q), transfer = iterate, Transfer.between(new.problem, old.problem)
        if new.problem is not old.problem:
            y = new.basis.to_modes(transfer.prolong(old.basis.from_modes(y)))
            q = new.basis.to_modes(transfer.prolong(old.basis.from_modes(q, True), True), True)
        if self.edges is not earlier.edges:
            t = new.mesh.times
            y, q = (
                old.mesh.evaluate(part, t) * (t > earlier.edges[0])[..., None] for part in (y, q)
            )
        if new.problem is not old.problem:
            # An observable can give q short waves, which the nonlinearity hardly touches.
            slope = new.problem.end.observe(new.problem.origin + new.end_of(y))[1]
            q = q + new.adjoint_response(slope - new.end_of(q, dual=True))
        return torch.stack([y, q])
