"""The search for the least minimum: a multistart in which only the leaders are refined.

Each start is a candidate, which passes through these stages:

1. "exploring": it is solved until its action is roughly known.
2. "rough": it waits for the others. The lowest may then suggest further starts.
3. "refining": it could be the lowest, within the errors, and is solved to the tolerance.
4. "converged", or the name of a failure.

A candidate is "dropped" if it merges with a lower one, if it cannot become the lowest, or if it
takes too long. A "spare" one is explored only if all others fail. A search from a guess has that
one candidate, and no further starts.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from .._arguments import DOMAIN_ERRORS
from .._discretisation.path import Guess, outline
from .._problem.memory import raise_if_out_of_memory
from .._problem.problem import Problem
from .._record import Record
from .._solvers.method import Method, Progress
from .moves import LARGEST_STATE, moves
from .starts import Starts, starts

_SPARE, _EXPLORING, _ROUGH, _REFINING = "spare", "exploring", "rough", "refining"
_CONVERGED, _DROPPED = "converged", "dropped"

# The relative error at which an action is roughly known, and the factor of safety on errors.
_ROUGH_ERROR, _SAFETY = 0.03, 2.0
# A path that is being explored is not expected to gain more than this many squared residuals.
_FURTHER_GAIN = 30.0
# It may take this many times the leader's iterations, and so many more. If it is lower already, it
# gets several times as long.
_PATIENCE, _GRACE, _LONGER = 1.5, 6, 5
# After that many more, it is given up if it exceeds another by so many times the action.
_HOPELESS = 2.0
# The most rounds of further starts, and the most candidates that are refined because they tie.
_MOST_ROUNDS, _MOST_TIES = 4, 4
# Two paths are the same if their outlines and their merits differ by less than this share.
_SAME = 0.08

T = TypeVar("T")


@dataclass
class Candidate(Record):
    """One start, and what has become of it.

    Attributes:
        own: Whether the start is the user's or the solver's own. Errors from others are no fault.
        state: The solver's. It is None until the candidate is first due.
        explored: The iterations that it took to become roughly known, or 0 before that.
        merit: The action plus the cost of the end.
        error: The absolute error of both.
    """

    guess: Guess | None
    own: bool
    stage: str = _EXPLORING
    state: Record | None = None
    detail: str = ""
    iterations: int = 0
    explored: int = 0
    action: float = 0.0
    merit: float = math.inf
    error: float = math.inf
    outline: Tensor | None = None

    @property
    def is_known(self) -> bool:
        """Whether it has come roughly to a minimum of its own, whatever happened after."""
        return self.explored > 0 and self.stage != _DROPPED

    def may_beat(self, other: Self, margin: float = 0.0) -> bool:
        """Whether it could be lower than `other` plus `margin` times the action of that."""
        allowance = _SAFETY * (self.error + other.error) + (margin and margin * other.action)
        return not self.merit > other.merit + allowance


@dataclass
class Search(Record):
    """The candidates for one end condition.

    Attributes:
        member: Which of the problem's end conditions that is, if it has a family of them.
        rounds: How often a leader may still suggest further starts.
        margin: Minima that exceed the least by less than this share of its action are wanted too.
        suggested: The merit of the last leader that suggested starts.
        doubtful: Whether a start that did not converge had come lower than the leader.
    """

    member: int
    candidates: list[Candidate]
    rounds: int
    margin: float = 0.0
    suggested: float = math.inf
    doubtful: bool = False
    _problem: Problem | None = field(default=None, init=False)

    @classmethod
    def begin(
        cls, solver: Method[Any], problem: Problem, member: int, guess: Guess | None, cold: bool
    ) -> Self:
        """Makes a search from the guess, if there is one, and if `cold` from starts of its own."""
        large = problem.space.size > LARGEST_STATE
        candidates = [] if guess is None else [Candidate(guess, own=True)]
        try:
            first, spare = starts(problem.member(member), solver) if cold else Starts([])
        except DOMAIN_ERRORS as error:
            raise_if_out_of_memory(error)
            first, spare = Starts([None])
        candidates += [Candidate(start, own=start is None) for start in first]
        candidates += [Candidate(start, own=start is None, stage=_SPARE) for start in spare]
        return cls(member, candidates, _MOST_ROUNDS * (cold and not large))

    def problem(self, family: Problem) -> Problem:
        self._problem = self._problem or family.member(self.member)
        return self._problem

    @property
    def leader(self) -> Candidate:
        """The lowest candidate. Of those that tie, it is the first that has converged."""
        begun = [c for c in self.candidates if c.state is not None and c.stage != _DROPPED]
        if not (known := [c for c in begun if c.is_known]):
            # The end is only called unreachable if every start has found it so.
            return min(begun, key=lambda c: (c.stage != _EXPLORING, c.stage == "unreachable"))
        lowest = min(known, key=lambda c: c.merit + c.error)
        return next((c for c in known if c.stage == _CONVERGED and c.may_beat(lowest)), lowest)

    def converged(self) -> list[Candidate]:
        """Returns the distinct minima that have converged, the leader first."""
        leader = self.leader
        return sorted(self._at(_CONVERGED), key=lambda c: (c is not leader, c.merit))

    def due(self, batched: bool) -> list[Candidate]:
        """Returns the candidates that the next iteration is for."""
        due = self._at(_EXPLORING) or self._at(_REFINING)
        return due if batched else due[:1]

    def note(
        self, solver: Method[Any], family: Problem, candidate: Candidate, step: Progress
    ) -> None:
        """Takes in one iteration of a candidate."""
        candidate.iterations += 1
        candidate.action, candidate.detail = step.action, step.detail
        if step.status != "running":
            candidate.stage = step.status
        if len(self.candidates) == 1 and not self.rounds:
            return
        reached = step.error <= _ROUGH_ERROR or step.status == _CONVERGED
        if step.merit is None and reached and (not candidate.explored or step.status == _CONVERGED):
            problem = self.problem(family)
            last = solver.finish(problem, candidate.state)
            cost = float(problem.end.cost(problem.end.observable(last.x[-1])))
            own = outline(last.weights[None], last.x[None], last.p[None], last.x[-1:])[0]
            step = replace(
                step,
                merit=last.action + cost,
                outline=own - problem.origin,
                error=min(step.error, last.error_estimate),
            )
        if step.merit is not None:
            candidate.merit, candidate.outline = step.merit, step.outline
            share = (
                step.error if reached or candidate.explored else _FURTHER_GAIN * step.residual**2
            )
            candidate.error = min(share, 1e6) * abs(step.action)
        if reached and not candidate.explored:
            candidate.explored = candidate.iterations
            candidate.stage = _ROUGH if candidate.stage == _EXPLORING else candidate.stage

    def decide(self, solver: Method[Any], family: Problem) -> None:
        """Moves the candidates on to their next stages."""
        self._merge()
        self._drop_hopeless()
        if not any(c.is_known for c in self.candidates):
            for candidate in [] if self.due(batched=True) else self._at(_SPARE):
                candidate.stage = _EXPLORING
            return
        leader = self.leader
        self.doubtful |= any(c.merit < leader.merit for c in self._at("diverged"))
        for candidate in self._at(_EXPLORING):
            lower = not leader.may_beat(replace(candidate, error=0.0))
            wanted = candidate.merit < leader.merit or self.margin
            allowed = (_PATIENCE * leader.explored + _GRACE) * (_LONGER if wanted else 1)
            if candidate.iterations > allowed or not candidate.may_beat(leader, self.margin):
                candidate.stage, self.doubtful = _DROPPED, self.doubtful or lower
        if self._at(_EXPLORING) or self._suggest(solver, self.problem(family), leader):
            return
        room = _MOST_TIES - sum(c.is_known and c.stage != _ROUGH for c in self.candidates)
        for candidate in sorted(self._at(_ROUGH) + self._at(_REFINING), key=lambda c: c.merit):
            if not candidate.may_beat(leader, self.margin):
                candidate.stage = _ROUGH
            elif candidate.stage == _ROUGH and (room > 0 or self.margin or candidate is leader):
                candidate.stage, room = _REFINING, room - 1

    def _at(self, stage: str) -> list[Candidate]:
        return [candidate for candidate in self.candidates if candidate.stage == stage]

    def _suggest(self, solver: Method[Any], problem: Problem, leader: Candidate) -> bool:
        """Adds the starts that a new leader suggests, and returns whether there are any."""
        if not (self.rounds and leader.merit < self.suggested - _ROUGH_ERROR * abs(leader.action)):
            return False
        assert leader.state is not None
        self.rounds, self.suggested = self.rounds - 1, leader.merit
        ends = [c.outline[0] for c in self.candidates if c.outline is not None]
        try:
            guesses = moves(problem, solver, leader.state, ends)
        except DOMAIN_ERRORS as error:
            raise_if_out_of_memory(error)
            return False
        self.candidates += [Candidate(guess, own=False) for guess in guesses]
        return bool(guesses)

    def _drop_hopeless(self) -> None:
        """Drops starts that remain far above a path that is near its minimum."""
        near = [c for c in self.candidates if c.stage != _DROPPED and c.error < abs(c.action)]
        for candidate in self._at(_EXPLORING) if near else []:
            ceiling = min(c.merit + (_HOPELESS + self.margin) * abs(c.action) for c in near)
            if candidate.iterations >= _GRACE and ceiling < candidate.merit < math.inf:
                candidate.stage = _DROPPED

    def _merge(self) -> None:
        """Drops candidates that have come to the same path as one that is further on, or lower."""
        stages = [_CONVERGED, _REFINING, _ROUGH, _EXPLORING]
        alive = [c for c in self.candidates if c.stage in stages and c.outline is not None]
        if len(alive) < 2:
            return
        alive.sort(key=lambda c: (stages.index(c.stage), c.merit))
        outlines = torch.stack([c.outline for c in alive if c.outline is not None])
        extents = outlines.abs().amax(1, keepdim=True)
        slack = _SAME * (extents + _SAME * extents.amax(2, keepdim=True))
        close = ((outlines - outlines[:, None]).abs() <= slack).flatten(2).all(2)
        for later, earlier in close.tril(-1).nonzero().tolist():
            first, second = alive[earlier], alive[later]
            alike = abs(first.merit - second.merit) <= _SAME * abs(first.action)
            if alike and first.stage != _DROPPED and first.may_beat(second):
                second.stage, second.state = _DROPPED, None


Pair = tuple[Search, Candidate]


def prepare(solver: Method[Any], family: Problem, tol: float, searches: list[Search]) -> list[Pair]:
    """Returns the candidates that are due, after giving a first iterate to those without one."""

    def init(pairs: list[Pair]) -> list[Record]:
        if solver.takes_batches:
            return solver.init_together(family, tol, [(s.member, c.guess) for s, c in pairs])
        return [solver.init(s.problem(family), tol, c.guess) for s, c in pairs]

    while True:
        due = [(s, c) for s in searches for c in s.due(solver.takes_batches)]
        if not (new := [pair for pair in due if pair[1].state is None]):
            return due
        for (_, candidate), state in _guarded(init, new):
            candidate.state, candidate.guess = state, None


def step(
    solver: Method[Any], family: Problem, tol: float, searches: list[Search]
) -> list[Progress]:
    """Does one iteration of each search, as one batch if the solver takes batches."""

    def iterate(pairs: list[Pair]) -> list[Progress]:
        if solver.takes_batches:
            return solver.step_together(family, tol, [c.state for _, c in pairs])
        return [solver.step(s.problem(family), tol, c.state) for s, c in pairs]

    due = prepare(solver, family, tol, searches)
    searching = {
        id(search)
        for search, _ in due
        if len(search._at(_EXPLORING)) > 1 or (search._at(_EXPLORING) and search.leader.is_known)
    }
    shown: dict[int, Progress] = {}
    for (search, candidate), progress in _guarded(iterate, due):
        search.note(solver, family, candidate, progress)
        if id(search) not in shown or candidate is search.leader:
            shown[id(search)] = progress
    reports = []
    for search in searches:
        search.decide(solver, family)
        leader = search.leader
        progress = shown.get(id(search)) or Progress(leader.action, 1.0, 0, "outside the domain")
        phase = f"search, {progress.phase}" if id(search) in searching else progress.phase
        if search.due(batched=True):
            reports.append(replace(progress, phase=phase, status="running", detail=""))
        else:
            reports.append(
                replace(
                    progress,
                    phase=phase,
                    action=leader.action,
                    status=leader.stage,
                    detail=leader.detail,
                )
            )
    return reports


def _guarded(work: Callable[[list[Pair]], list[T]], pairs: list[Pair]) -> list[tuple[Pair, T]]:
    """Does the work for each pair. A start of ours at which the model raises is dropped."""
    try:
        return list(zip(pairs, work(pairs), strict=True)) if pairs else []
    except DOMAIN_ERRORS as error:
        if len(pairs) > 1:
            return [outcome for pair in pairs for outcome in _guarded(work, [pair])]
        raise_if_out_of_memory(error)
        search, candidate = pairs[0]
        if candidate.own or all(
            c is candidate or c.state is None or c.stage == _DROPPED for c in search.candidates
        ):
            raise
        candidate.stage = _DROPPED
        return []
