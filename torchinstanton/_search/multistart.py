"""The search for the least minimum: a multistart in which only the leaders are refined.

Each start is a candidate, which passes through these stages:

1. "exploring": it is solved until its action is roughly known, or until it has taken too long.
2. "rough": it waits for the others. The lowest may then suggest further starts.
3. "refining": it could be the lowest, within the errors, and is solved to the tolerance.
4. "converged", the name of a failure, or "dropped" if it is the same path as a lower one.

A "spare" start is explored only if all others fail. A search from a guess has that one candidate, and no further starts.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from .._discretisation.interpolation import interpolate
from .._discretisation.path import Guess
from .._errors import DOMAIN_ERRORS
from .._problem.problem import Problem
from .._record import Record
from .._solvers.method import Method, Progress, Solution
from .moves import moves
from .starts import Starts, starts

_SPARE, _EXPLORING, _ROUGH, _REFINING = "spare", "exploring", "rough", "refining"
_DROPPED = "dropped"

# The relative error at which an action is roughly known, and the factor of safety on errors.
_ROUGH_ERROR, _SAFETY = 0.03, 2.0
# A start that is still higher than the leader may take this many times its iterations, and so many
# more. One that is lower gets several times as long.
_PATIENCE, _GRACE, _LONGER = 1.5, 6, 5
_MOST_ROUNDS, _MOST_REFINED = 4, 6
# Paths are compared at so many places, and are the same within this share of their extent.
_PLACES, _SAME = 8, 0.05


@dataclass
class Candidate(Record):
    """One start, and what has become of it.

    Attributes:
        state: The solver's. It is None until the candidate is first due.
        own: Whether the start is the user's or the solver's own. Errors from others are no fault.
        merit: The action plus the cost of the end.
        error: The absolute error of both.
        outline: The path at equal distances along it, once it is roughly known.
    """

    guess: Guess | None
    own: bool
    state: Record | None = None
    stage: str = _EXPLORING
    detail: str = ""
    iterations: int = 0
    action: float = 0.0
    merit: float = math.inf
    error: float = math.inf
    outline: Tensor | None = None

    @property
    def is_known(self) -> bool:
        """Whether it has come roughly to a minimum of its own, whatever happened after."""
        return self.outline is not None and self.stage != _DROPPED

    def may_beat(self, other: "Candidate") -> bool:
        return self.merit - _SAFETY * self.error <= other.merit + _SAFETY * other.error


@dataclass
class Search(Record):
    """The candidates for one end condition.

    Attributes:
        member: Which of the problem's end conditions that is, if it has a family of them.
        rounds: How often the leader may still suggest further starts.
        suggested: The merit of the last leader that did so.
        doubtful: Whether a start that did not converge had come lower than the leader.
    """

    member: int
    candidates: list[Candidate]
    rounds: int
    suggested: float = math.inf
    doubtful: bool = False
    _problem: Problem | None = field(default=None, init=False)

    @classmethod
    def begin(
        cls, solver: Method[Any], problem: Problem, member: int, guess: Guess | None, cold: bool
    ) -> "Search":
        """Makes a search from the guess, if there is one, and if `cold` from its own starts."""
        candidates = [] if guess is None else [Candidate(guess, own=True)]
        try:
            first, spare = starts(problem.member(member), solver) if cold else Starts([])
        except DOMAIN_ERRORS:
            first, spare = Starts([None])
        candidates += [Candidate(start, own=start is None) for start in first]
        candidates += [Candidate(start, own=start is None, stage=_SPARE) for start in spare]
        return cls(member, candidates, _MOST_ROUNDS * cold)

    def problem(self, family: Problem) -> Problem:
        self._problem = self._problem or family.member(self.member)
        return self._problem

    @property
    def leader(self) -> Candidate:
        """The lowest candidate. Of those that tie it is the first that has converged."""
        begun = [c for c in self.candidates if c.state is not None and c.stage != _DROPPED]
        if not (known := [c for c in begun if c.is_known]):
            # The end is only called unreachable if every start has found it so.
            return min(
                begun, key=lambda c: (c.stage != _EXPLORING, c.stage == "unreachable", not c.own)
            )
        lowest = min(known, key=lambda c: c.merit + c.error)
        converged = [c for c in known if c.stage == "converged" and c.may_beat(lowest)]
        return min(converged, key=lambda c: c.merit + c.error) if converged else lowest

    def minima(self) -> list[Candidate]:
        """Returns the distinct minima that are known, the leader first."""
        leader = self.leader
        others = [
            c for c in self.candidates if c.stage in (_ROUGH, "converged") and c is not leader
        ]
        return [leader, *sorted(others, key=lambda c: c.merit)]

    def due(self, batched: bool) -> list[Candidate]:
        """Returns the candidates that the next iteration is for."""
        exploring = [c for c in self.candidates if c.stage == _EXPLORING]
        due = exploring or [c for c in self.candidates if c.stage == _REFINING]
        return due if batched else due[:1]

    def note(
        self, solver: Method[Any], problem: Problem, candidate: Candidate, progress: Progress
    ) -> None:
        """Takes in one iteration of a candidate."""
        candidate.iterations += 1
        candidate.action, candidate.detail = progress.action, progress.detail
        candidate.error = (
            progress.error * abs(progress.action) if progress.error < math.inf else math.inf
        )
        candidate.merit = candidate.merit if progress.merit is None else progress.merit
        alone = len(self.candidates) == 1 and not self.rounds
        newly_rough = candidate.stage == _EXPLORING and progress.error <= _ROUGH_ERROR and not alone
        if progress.status != "running":
            candidate.stage = progress.status
        elif newly_rough:
            candidate.stage = _ROUGH
        if not alone and (
            candidate.stage == "converged" or (newly_rough and candidate.stage == _ROUGH)
        ):
            problem = self.problem(problem)
            solution = solver.finish(problem, candidate.state)
            candidate.merit = solution.action + float(
                problem.end.cost(problem.end.observable(solution.x[-1]))
            )
            candidate.error = min(progress.error, solution.error_estimate) * abs(solution.action)
            if candidate.outline is None:
                candidate.outline = _outline(solution.x)

    def decide(self, solver: Method[Any], problem: Problem) -> None:
        """Moves the candidates on to their next stages."""
        if not any(c.is_known for c in self.candidates):
            for candidate in [] if self.due(batched=True) else self.candidates:
                candidate.stage = _EXPLORING if candidate.stage == _SPARE else candidate.stage
            return
        leader, exploring = self.leader, [c for c in self.candidates if c.stage == _EXPLORING]
        allowed = (
            _PATIENCE
            * max(c.iterations for c in self.candidates if c.is_known and c.may_beat(leader))
            + _GRACE
        )
        for candidate in exploring:
            lower = candidate.merit < leader.merit - _SAFETY * leader.error
            if candidate.iterations > allowed * (_LONGER if lower else 1):
                candidate.stage, self.doubtful = _DROPPED, self.doubtful or lower
        if any(c.stage == _EXPLORING for c in exploring):
            return
        self._drop_duplicates()
        if self.rounds and leader.merit < self.suggested - _ROUGH_ERROR * abs(leader.action):
            self.rounds, self.suggested = self.rounds - 1, leader.merit
            if self._suggest(solver, self.problem(problem), leader):
                return
        room = _MOST_REFINED - sum(c.is_known and c.stage != _ROUGH for c in self.candidates)
        for candidate in sorted(self.candidates, key=lambda c: c.merit):
            if candidate.stage == _REFINING and not candidate.may_beat(leader):
                candidate.stage = _ROUGH
            elif (
                candidate.stage == _ROUGH
                and candidate.may_beat(leader)
                and (room > 0 or candidate is leader)
            ):
                candidate.stage, room = _REFINING, room - 1

    def _suggest(self, solver: Method[Any], problem: Problem, leader: Candidate) -> bool:
        try:
            guesses = moves(problem, solver, solver.finish(problem, leader.state))
        except DOMAIN_ERRORS:
            return False
        outlines = [c.outline for c in self.candidates if c.outline is not None]
        new = [
            g for g in guesses if not any(_is_same(_outline(g.x), known, 4) for known in outlines)
        ]
        self.candidates += [Candidate(guess, own=False) for guess in new]
        return bool(new)

    def _drop_duplicates(self) -> None:
        if not any(c.stage == _ROUGH for c in self.candidates):
            return
        known = sorted(
            (c for c in self.candidates if c.is_known),
            key=lambda c: (c.stage == _ROUGH, c.merit + c.error),
        )
        for index, candidate in enumerate(known):
            if candidate.stage == _ROUGH and any(
                other.is_known
                and candidate.may_beat(other)
                and other.may_beat(candidate)
                and _is_same(candidate.outline, other.outline)
                for other in known[:index]
            ):
                candidate.stage, candidate.state = _DROPPED, None


def prepare(solver: Method[Any], problem: Problem, tol: float, searches: list[Search]) -> None:
    """Gives a first iterate to the candidates that are due and have none."""
    pairs = [(s, c) for s in searches for c in s.due(solver.takes_batches) if c.state is None]

    def init(pairs: list[tuple[Search, Candidate]]) -> list[Record]:
        if solver.takes_batches:
            return solver.init_together(problem, tol, [(s.member, c.guess) for s, c in pairs])
        return [solver.init(s.problem(problem), tol, c.guess) for s, c in pairs]

    for (_, candidate), state in zip(pairs, _guarded(init, pairs), strict=True):
        candidate.state, candidate.stage = state, _DROPPED if state is None else _EXPLORING


def step(
    solver: Method[Any], problem: Problem, tol: float, searches: list[Search]
) -> list[Progress]:
    """Does one iteration of each search, as one batch if the solver takes batches."""
    prepare(solver, problem, tol, searches)
    pairs = [(s, c) for s in searches for c in s.due(solver.takes_batches) if c.state is not None]

    def iterate(pairs: list[tuple[Search, Candidate]]) -> list[Progress]:
        if solver.takes_batches:
            return solver.step_together(problem, tol, [c.state for _, c in pairs])
        return [solver.step(s.problem(problem), tol, c.state) for s, c in pairs]

    reports: dict[int, Progress] = {}
    for (search, candidate), progress in zip(pairs, _guarded(iterate, pairs), strict=True):
        if progress is None:
            candidate.stage = _DROPPED
            continue
        searching = candidate.stage == _EXPLORING and len(search.candidates) > 1
        search.note(solver, problem, candidate, progress)
        if id(search) not in reports or candidate is search.leader:
            reports[id(search)] = replace(progress, phase="search, " * searching + progress.phase)
    results = []
    for search in searches:
        search.decide(solver, problem)
        leader = search.leader
        progress = reports.get(id(search)) or Progress(leader.action, 1.0, 0, "search")
        if search.due(batched=True):
            results.append(replace(progress, status="running", detail=""))
        else:
            results.append(
                replace(progress, action=leader.action, status=leader.stage, detail=leader.detail)
            )
    return results


def _guarded(work: Any, pairs: list[tuple[Search, Candidate]]) -> list[Any]:
    """Returns `work` for the pairs, and None for starts of ours at which the model raises."""
    try:
        return work(pairs) if pairs else []
    except DOMAIN_ERRORS:
        if len(pairs) > 1:
            return [_guarded(work, [pair])[0] for pair in pairs]
        search, candidate = pairs[0]
        if candidate.own or sum(c.stage != _DROPPED for c in search.candidates) == 1:
            raise
        return [None]


def _outline(x: Tensor) -> Tensor:
    travelled = x.diff(dim=0, prepend=x[:1]).norm(dim=1).cumsum(0)
    return interpolate(
        travelled, x, travelled[-1] * torch.linspace(0, 1, _PLACES + 1, out=x.new_empty(0))
    )


def _is_same(first: Tensor | None, second: Tensor | None, slack: float = 1.0) -> bool:
    assert first is not None and second is not None
    extent = (first - first[0]).abs().amax(0)
    return bool(((first - second).abs() <= slack * _SAME * (extent + _SAME * extent.max())).all())
