"""The tensor work for many paths at once.

A small problem is bound by the overhead of calls, so a batch costs little more than one path. The
paths of a batch have equally many intervals. Each may have an end condition of its own.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import torch
from torch import Tensor

from ..._discretisation.error_estimate import Errors, estimate_errors, interval_errors
from ..._discretisation.first_path import trusted_share
from ..._discretisation.mesh import Mesh
from ..._discretisation.path import Path, outline
from ..._problem.problem import Problem
from . import saddle
from .direct import DirectModel
from .functional import POINTS, Functional, Value, by_interval
from .iterative import IterativeModel
from .model import QuadraticModel
from .newton import Outcome, newton_step
from .penalty import Penalty, natural_variances, uniform_variances
from .state import Evaluated, State

# A change of width must gain this many times the interval's own error, or it may only move a kink.
_SURE_GAIN = 100.0
# A level's penalty is this much stiffer than the action, in linear response.
_LEVEL_STIFFNESS = 1e3
# The entries of the Hessians in one batch.
_MOST_ENTRIES = 2**21


def batches(problem: Problem, states: list[State], direct: bool) -> Iterator["Batch"]:
    """Groups the states by their number of intervals."""
    groups: dict[int, list[State]] = {}
    for state in states:
        groups.setdefault(len(state.edges), []).append(state)
    for edges, group in groups.items():
        size = max(1, _MOST_ENTRIES // (edges * (POINTS * problem.space.size) ** 2) * direct)
        for first in range(0, len(group), size):
            yield Batch(problem, group[first : first + size], direct)


class Batch:
    """The states as they are now. Methods that move the paths write them back."""

    def __init__(self, problem: Problem, states: list[State], direct: bool) -> None:
        self.problem = problem.member([state.member for state in states])
        self.states, self.direct = states, direct
        self.edges, self.nodes, self.p = (
            torch.stack([getattr(state, name) for state in states])
            for name in ("edges", "nodes", "p")
        )

    def newton_step(self) -> list[Outcome]:
        """Takes a step. The widths are free on paths that need damping, if H does not hold them."""
        numbers = []
        for state in self.states:
            convergence, accuracy = state.convergence, state.control.accuracy
            free = state.wants_retiming or self.problem.duration.free
            negligible = max(accuracy, min(convergence.decrement, 1) / 10)
            numbers.append([convergence.damping, convergence.tolerance, accuracy, negligible, free])
        damping, tolerance, accuracy, negligible, free = self.edges.new_tensor(numbers).T
        model = self._model(damping)
        if self.problem.dynamics.autonomous and any(row[-1] for row in numbers):
            negligible = (negligible * model.value.merit.abs())[:, None]
            known = [s.interval_errors for s in self.states if s.interval_errors is not None]
            errors = (
                torch.stack(known) if len(known) == len(self.states) else self.interval_errors()
            )
            model.free_widths(free.bool(), negligible + _SURE_GAIN * errors + 1e-300)
        value, self.p, outcomes = newton_step(model, tolerance, accuracy)
        self._write(model.functional, value)
        weights, x, p = (
            v.flatten(1, 2) for v in (value.mesh.weights, value.x - self.problem.origin, self.p)
        )
        outlines = outline(weights, x, p, value.nodes[:, -1])
        for state, p, own, outcome in zip(self.states, self.p, outlines, outcomes, strict=True):
            state.p, state.outline, state.interval_errors = p, own, None
            if math.isfinite(outcome.merit):
                state.multiplier, state.action = outcome.multiplier, outcome.action
        return outcomes

    def interval_errors(self) -> Tensor:
        return interval_errors(self.problem, self._paths(), self._metric)

    def errors(self) -> list[Errors]:
        return estimate_errors(self.problem, self._paths(), self._metric)

    def leave_saddles(self, numbers: list[tuple[float, float, bool]]) -> list[bool]:
        """Takes the arguments of `saddle.descend` for each path, and returns which have moved."""
        accuracy, scale, stuck = self.edges.new_tensor(numbers).T
        model = self._model(torch.full_like(scale, saddle.PRECONDITIONING * self.direct))
        value = saddle.descend(model, accuracy, scale, stuck.bool())
        self._write(model.functional, value)
        moved: list[bool] = (value.merit < model.value.merit).tolist()
        return moved

    def aim(self, cold: list[bool]) -> None:
        """Sets a level's penalty. Cold paths first move by the linear response that meets it."""
        problem, end = self.problem, self.problem.end
        model = self._model(torch.zeros_like(self.edges[:, 0]))

        def respond(momenta: Tensor) -> Tensor:
            load = torch.zeros_like(self.nodes)
            load[:, -1] = momenta
            return model.precondition(load)

        momenta, random = torch.zeros_like(model.last), problem.space.random(problem.space.size)
        rows = [row for row, flag in enumerate(cold) if flag]
        for row in rows:
            momenta[row] = end.select(row).aim(
                model.last[row], partial(_row_of, respond, row), random
            )
        value = model.value
        if rows:
            shift = respond(momenta)
            change, p = model.functional.sample(model.mesh, shift)[0], model.respond(shift)[0]
            for row in rows:
                shift[row] *= trusted_share(
                    problem, model.mesh.times[row], value.x[row], change[row], p[row]
                )
            value = model.functional.evaluate(self.edges, self.nodes + shift)
            self._write(model.functional, value)
        slope = end.observe(model.functional.ends(value.nodes)[1])[1]
        distance = end.miss(end.observable(problem.origin))
        # A steep drift makes the level far harder to meet than the linear response says.
        estimates = torch.stack(
            [(slope * respond(slope)[:, -1]).sum(1), 30 * distance**2 / value.action]
        )
        susceptibility = estimates.where(estimates > 0, math.inf).amin(0).nan_to_num(1.0, 1.0)
        # A path that is still far from the level gets a weak pull, so that its action counts too.
        remoteness = (
            (value.miss / distance).square().nan_to_num(0, 0).clamp(1 / _LEVEL_STIFFNESS, 1)
        )
        for state, compliance in zip(
            self.states, (remoteness * susceptibility).tolist(), strict=True
        ):
            state.penalty.compliance, state.latest = compliance, None

    def set_penalties(self) -> None:
        """Finds each path's natural units, and whether its noise needs regularising."""
        variances, weakest = (natural_variances if self.direct else uniform_variances)(
            self.problem, self._paths()
        )
        for state, units, least in zip(self.states, variances, weakest.tolist(), strict=True):
            state.penalty = Penalty.begin(self.problem, units, least, state.multiplier)

    def _model(self, damping: Tensor) -> QuadraticModel:
        latest = self.states[0].latest
        if not (
            latest
            and len(latest.value.merit) == len(self.states)
            and all(s.latest is latest for s in self.states)
        ):
            penalties = [state.penalty for state in self.states]
            functional = Functional(self.problem, penalties, self.p, self.direct)
            latest = Evaluated(functional, functional.evaluate(self.edges, self.nodes))
        latest.functional.p = self.p
        multiplier = self.edges.new_tensor([state.multiplier for state in self.states])
        kind = DirectModel if self.direct else IterativeModel
        return kind(*latest, self.p, multiplier, damping)

    def _paths(self) -> Path:
        x = Mesh(self.edges, POINTS).element.from_lobatto @ by_interval(self.nodes)
        return Path(self.edges, self.problem.origin + x, self.p)

    @cached_property
    def _metric(self) -> Tensor:
        return 1 / torch.stack([state.penalty.variances for state in self.states])

    def _write(self, functional: Functional, value: Value) -> None:
        self.edges, self.nodes, latest = value.edges, value.nodes, Evaluated(functional, value)
        for state, edges, nodes in zip(self.states, self.edges, self.nodes, strict=True):
            state.edges, state.nodes, state.latest = edges, nodes, latest


def _row_of(respond: Callable[[Tensor], Tensor], row: int, momentum: Tensor) -> Tensor:
    return respond(momentum)[row, -1]
