"""A problem on ever coarser grids, all with the same unknown.

The Fourier modes of a flat momentum do not depend on the grid. So a grid that has all the forced
modes can take over the unknown and the quasi-Newton pairs as they are.
"""

import math

import torch
from torch import Tensor

from ..._discretisation.modes import modes_of
from ..._discretisation.term import Term
from ..._problem.coarse import Transfer, coarsen, share_needed
from ..._problem.problem import Problem
from .descent import Iterate
from .runge_kutta import RungeKutta
from .steps import Steps
from .translation import Translations, translations

# Below so many numbers, the calls of a step cost more than their arithmetic.
_SMALLEST = 2**9
# A grid with three quarters of the points on each axis often spares one of two fine iterations.
_LAST = math.log2(4 / 3)


class Grids:
    """The problem with its points on each axis halved so many times."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._terms: dict[float, Term | None] = {0: _term(problem)}
        self._translations: dict[float, Translations | None] = {}
        self._latest: RungeKutta | None = None

    def coarsest(self) -> float:
        grid, halvings = self.problem.space.grid, 0
        while grid and self.problem.space.size >= _SMALLEST << len(grid.points) * (halvings + 1):
            if not self._exists(halvings + 1):
                break
            halvings += 1
        return halvings

    def finer(self, halvings: float) -> float:
        """Returns the next grid. It is `_LAST` only if that has under half of the user's points."""
        cheap = 2 ** (-_LAST * len(self.points(0))) < 1 / 2
        return _LAST if halvings == 1 and cheap and self._exists(_LAST) else max(halvings - 1, 0)

    def term(self, halvings: float) -> Term:
        term = self._terms[halvings] if self._exists(halvings) else None
        assert term is not None
        return term

    def equations(self, halvings: float, edges: Tensor, counts: list[int]) -> RungeKutta:
        latest, term = self._latest, self.term(halvings)
        if not (latest and latest.steps.term is term and latest.mesh.edges is edges):
            self._latest = latest = RungeKutta(Steps(term, edges, counts))
        return latest

    def translations(self, halvings: float) -> Translations | None:
        if halvings not in self._translations:
            self._translations[halvings] = translations(self.term(halvings).modes.problem)
        return self._translations[halvings]

    def points(self, halvings: float) -> tuple[int, ...]:
        grid = self.term(halvings).modes.problem.space.grid
        return grid.points if grid else ()

    def moved(self, rows: Tensor, source: float, target: float, dual: bool = False) -> Tensor:
        """Returns flat states, or momenta if `dual`, on another grid."""
        if source == target:
            return rows
        transfer = Transfer(self.points(min(source, target)), self.points(max(source, target)))
        return (transfer.prolong if source > target else transfer.restrict)(rows, dual)

    def needed(self, halvings: float, iterate: Iterate, error: float) -> float:
        """Returns the share of a grid's points on an axis that this error of the action needs."""
        modes, at = self.term(halvings).modes, iterate.at
        late = slice(len(at.y) // 2, None, max(len(at.y) // 12, 1))
        y, g = (
            torch.cat([rows[late], rows[-1:]]).to(modes.zero) for rows in (at.y, at.adjoints[0])
        )
        x, p = modes.basis.from_modes(y), modes.basis.from_modes(g, True)
        return share_needed(modes.problem.space, x, p, error)

    def _exists(self, halvings: float) -> bool:
        if halvings not in self._terms:
            self._terms[halvings] = self._coarsened(halvings)
        return self._terms[halvings] is not None

    def _coarsened(self, halvings: float) -> Term | None:
        """Returns the term on a coarse grid, if the unknown means the same there."""
        if (found := coarsen(self.problem, 2.0**halvings)) is None:
            return None
        (coarse, transfer), fine = found, self.term(0).modes
        term, p = _term(coarse), coarse.space.random(coarse.space.size)
        own = term.modes.forced(coarse.basis.to_modes(p, True))
        wanted = fine.forced(fine.basis.to_modes(transfer.prolong(p, dual=True), True))
        same = own.shape == wanted.shape and torch.allclose(own, wanted.to(own.dtype))
        return (
            term
            if same and coarse.start.covariance.rank == self.problem.start.covariance.rank == 0
            else None
        )


def _term(problem: Problem) -> Term:
    return Term(modes_of(problem), problem.basis.stable_rates)
