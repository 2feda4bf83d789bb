"""A problem on ever coarser grids, all with the same unknown.

The Fourier modes of a flat momentum do not depend on the grid. So a grid that has all the forced
modes can take over the unknown and the quasi-Newton pairs as they are.
"""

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


class Grids:
    """The problem with its points on each axis halved so many times."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._terms = {0: _term(problem)}
        self._translations: dict[int, Translations | None] = {}
        self._latest: RungeKutta | None = None

    def coarsest(self) -> int:
        grid, halvings = self.problem.space.grid, 0
        while grid and self.problem.space.size >= _SMALLEST << len(grid.points) * (halvings + 1):
            if (term := self._coarsened(halvings + 1)) is None:
                break
            halvings += 1
            self._terms[halvings] = term
        return halvings

    def term(self, halvings: int) -> Term:
        if halvings not in self._terms:
            term = self._coarsened(halvings)
            assert term is not None
            self._terms[halvings] = term
        return self._terms[halvings]

    def equations(self, halvings: int, edges: Tensor, counts: list[int]) -> RungeKutta:
        latest, term = self._latest, self.term(halvings)
        if not (latest and latest.steps.term is term and latest.mesh.edges is edges):
            self._latest = latest = RungeKutta(Steps(term, edges, counts))
        return latest

    def translations(self, halvings: int) -> Translations | None:
        if halvings not in self._translations:
            self._translations[halvings] = translations(self.term(halvings).modes.problem)
        return self._translations[halvings]

    def points(self, halvings: int) -> tuple[int, ...]:
        grid = self.term(halvings).modes.problem.space.grid
        return grid.points if grid else ()

    def moved(self, rows: Tensor, source: int, target: int, dual: bool = False) -> Tensor:
        """Returns flat states, or momenta if `dual`, on another grid."""
        if source == target:
            return rows
        transfer = Transfer(self.points(min(source, target)), self.points(max(source, target)))
        return (transfer.prolong if source > target else transfer.restrict)(rows, dual)

    def needed(self, halvings: int, iterate: Iterate, error: float) -> float:
        """Returns the share of a grid's points on an axis that this error of the action needs."""
        modes, at = self.term(halvings).modes, iterate.at
        late = slice(len(at.y) // 2, None, max(len(at.y) // 12, 1))
        y, g = (
            torch.cat([rows[late], rows[-1:]]).to(modes.zero) for rows in (at.y, at.adjoints[0])
        )
        x, p = modes.basis.from_modes(y), modes.basis.from_modes(g, True)
        return share_needed(modes.problem.space, x, p, error)

    def _coarsened(self, halvings: int) -> Term | None:
        """Returns the term on a coarse grid, if the unknown means the same there."""
        if (found := coarsen(self.problem, 2.0**halvings)) is None:
            return None
        (coarse, transfer), fine = found, self._terms[0].modes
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
