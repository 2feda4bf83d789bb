"""The minimum action method: Newton's method on the discrete action of the whole path.

It is the method of E, Ren and Vanden-Eijnden, Comm. Pure Appl. Math. 57 (2004) 637, with adaptive
finite elements of high order in time, as in Wan, J. Comput. Phys. 230 (2011) 8669. `functional`
defines the function Φ that is minimised. It suits every problem, but large states only if their
noise is nearly invertible.

Every iteration is one Newton step (`newton`), which is damped as by Levenberg and Marquardt where
the quadratic model is poor (`convergence`). A path that has needed damping gets free widths
(`retiming`). What follows a step depends on what it has shown:

1. If Φ is still falling, nothing follows.
2. If Φ is stationary, the path may be a saddle. If so, it is moved downhill.
3. If the miss of a level costs more than is left to gain, its multiplier is updated. If the
   artificial noise biases the action by more, it is weakened (`penalty`).
4. Otherwise the path is a minimum on this mesh. `ErrorControl` ends the solve or gives a new mesh.

A path that shrinks to the start, where that meets the end condition, has the action 0. A solve
fails as "unreachable" if ten updates in a row leave the level no better met, or if the weakest
artificial noise still carries the path. It has "stalled" if no step lowers Φ under the strongest
damping, and "diverged" if Φ is not finite or has no lower bound.
"""

import math
from dataclasses import dataclass
from functools import partial

import torch

from ..._discretisation.adaptivity import CONFIRMING, ROUGH, ErrorControl, Iterate
from ..._discretisation.error_estimate import Errors
from ..._discretisation.first_path import first_path
from ..._discretisation.mesh import padded
from ..._discretisation.path import Guess
from ..._problem.problem import Problem
from ..method import Method, Progress, Solution
from .batch import Batch, State, batches
from .convergence import MOST_DAMPING, Convergence
from .functional import POINTS, Functional, joined, nodes_of
from .newton import Outcome
from .penalty import Penalty

# A constraint's share of the iteration's error. Its violation may understate what it costs.
_VIOLATION = 0.1
# The same for the artificial noise, which is not made weaker than it must be.
_BIAS = 2.0
# The updates of the multipliers that may fail in a row before the constraints are given up.
_MOST_FAILURES = 10
# Gains that are this many times below the mesh's error are not real. A path that is damped, or has
# free widths, would make them by slipping between the Gauss points.
_BELOW_THE_MESH = 20
# On a mesh with a larger relative error, Newton's method gets only so many steps.
_USELESS_MESH, _STEPS_ON_USELESS_MESH = 0.1, 15
# Under a cost the action errs to first order, so it cannot be trusted after so many steps that
# rounding has spoilt.
_MOST_ROUNDED = 10
# A motion below this share of an earlier one is what rounding has left of a guess.
_COLLAPSED = 1e-18


@dataclass
class _Report:
    """What a step has shown about one path, and what is done about it.

    Attributes:
        error: The relative error that stopping now would leave in the action.
        negligible: A gain that does not count on this mesh.
        stationary: Whether the gains have become negligible.
        violation, bias: The errors from the miss of a level, and from the artificial noise.
    """

    state: State
    step: Outcome
    phase: str
    nodes: int
    scale: float
    error: float = math.inf
    negligible: float = 0.0
    stationary: bool = False
    violation: float = 0.0
    bias: float = 0.0
    status: str = "running"
    detail: str = ""


class MinimumAction(Method[State]):
    """The solver. If `direct`, its Hessians are factored, and otherwise only applied."""

    default_iterations = 5000
    general = True

    def __init__(self, direct: bool) -> None:
        self.direct = self.takes_batches = direct

    def memory(self, size: int, intervals: int = 12) -> float:
        numbers = size * POINTS
        if self.direct:
            return 8.0 * intervals * numbers * (7 * numbers + 100)
        return 8.0 * intervals * (80 * numbers + 6 * intervals * POINTS**2)

    def init(self, problem: Problem, tol: float, guess: Guess | None) -> State:
        return self.init_together(problem, tol, [(0, guess)])[0]

    def init_together(
        self, problem: Problem, tol: float, starts: list[tuple[int, Guess | None]]
    ) -> list[State]:
        ratio, states, cold = 2.0 if self.direct else 3.0, [], set()
        several = len({member for member, _ in starts}) > 1
        for member, guess in starts:
            own = problem.member(member)
            path = first_path(own, guess, POINTS, ratio)
            path = path.on(padded(path.edges)) if several else path
            iterate = path.edges, nodes_of(own, path), path.p, path.multiplier
            penalty = Penalty(problem.origin, 0.0, 0.0, path.multiplier)
            states.append(State(member, *iterate, penalty, Convergence(), ErrorControl.begin(tol)))
            cold |= {id(states[-1])} if guess is None else set()
        for batch in batches(problem, states, self.direct):
            batch.set_penalties()
            if problem.end.constrained:
                batch.aim([id(state) in cold for state in batch.states])
        return states

    def step(self, problem: Problem, tol: float, state: State) -> Progress:
        return self.step_together(problem, tol, [state])[0]

    def step_together(self, problem: Problem, tol: float, states: list[State]) -> list[Progress]:
        reports: dict[int, _Report] = {}
        several = len({state.member for state in states}) > 1
        for batch in batches(problem, states, self.direct):
            new = self._newton_step(problem, batch)
            reports |= {id(report.state): report for report in new}
            running = [r for r in new if r.status == "running" and math.isfinite(r.step.merit)]
            running = self._leave_saddles(problem, running)
            running = [report for report in running if not self._tighten(report)]
            self._review(problem, tol, [r for r in running if r.stationary], several)
        return [_progress(reports[id(state)]) for state in states]

    def finish(self, problem: Problem, state: State) -> Solution:
        problem, path, mesh = problem.member(state.member), state.path(problem), state.mesh
        # The momenta at the two ends are the derivatives of the action in them.
        force = problem.dynamics.gradient(path.t, path.x, path.p)[1]
        functional = Functional(problem, [state.penalty], state.p[None], self.direct)
        slopes = joined(functional.sample_transpose(mesh, -force[None], path.p[None]))[0]
        first, last = problem.origin + state.nodes[[0, -1]]
        last_p = slopes[-1] - problem.end.tangent(last, slopes[-1])
        last_p += state.multiplier * problem.end.observe(last)[1].nan_to_num()
        path, last = problem.end.completed(path, last, state.action)
        ends = (first, last), (-slopes[0], last_p)
        return Solution.of(path, *ends, state.action, state.control.error)

    def _newton_step(self, problem: Problem, batch: Batch) -> list[_Report]:
        steps = batch.newton_step()
        reports = []
        for state, step in zip(batch.states, steps, strict=True):
            report = _Report(state, step, state.control.phase, state.mesh.node_count, step.scale)
            report.negligible = max(state.control.accuracy * step.scale, 8 * step.rounding)
            if math.isfinite(step.merit + step.predicted):
                state.convergence.note(step, report.negligible, self.direct)
            reports.append(report)
        if any(state.convergence.has_needed_damping for state in batch.states):
            errors = batch.interval_errors()
            for report, own, total in zip(reports, errors, errors.sum(1).tolist(), strict=True):
                if math.isfinite(report.step.merit):
                    report.state.interval_errors, report.state.mesh_error = (
                        own,
                        total / report.scale,
                    )
        for report in reports:
            _judge(problem, report)
        return reports

    def _leave_saddles(self, problem: Problem, reports: list[_Report]) -> list[_Report]:
        """Returns the paths that stay where they are."""
        suspects = {id(report.state): report for report in reports if self._is_suspect(report)}
        for batch in batches(problem, [r.state for r in suspects.values()], self.direct):
            own = [suspects[id(state)] for state in batch.states]
            numbers = [(r.negligible / r.scale, r.scale, r.state.penalty.failures > 0) for r in own]
            for report, moved in zip(own, batch.leave_saddles(numbers), strict=True):
                if moved:
                    report.phase, report.state.convergence.changes = "leaving a saddle", []
                else:
                    report.state.tested = report.state.control.accuracy
        return [report for report in reports if report.phase != "leaving a saddle"]

    def _is_suspect(self, report: _Report) -> bool:
        """Whether the path may be a saddle, for all that the steps have shown."""
        state, step = report.state, report.step
        if state.penalty.failures and step.predicted < report.violation:
            return True
        if not report.stationary:
            return False
        if self.direct:
            # A factorisation has shown that no eigenvalue is below minus the damping.
            return step.damping > 1e-2 * math.sqrt(report.negligible / report.scale)
        return bool(step.indefinite) or math.isinf(state.tested)

    def _tighten(self, report: _Report) -> bool:
        """Tightens the penalties whose errors are larger than that of the iteration, if any are."""
        state, step, penalty = report.state, report.step, report.state.penalty
        modelled = step.damping < 1 and step.length >= 1
        left = 0.0 if report.stationary else 2 * step.predicted if modelled else math.inf
        floor = max(left, _VIOLATION * report.negligible)
        # A user will compare the observable itself, whose miss counts to first order.
        first_order = abs(step.multiplier * step.miss) * (state.control.phase == CONFIRMING)
        missed = max(report.violation, _VIOLATION * first_order * report.stationary) > floor
        # A weaker artificial noise narrows the valleys of Φ, so the path goes down them first.
        biased = report.bias > max(
            _BIAS * report.negligible, left, state.convergence.error * (not report.stationary)
        )
        if missed:
            penalty.update(step.multiplier, step.miss)
        if biased and _may_be_truncation(report):
            return missed
        if lowered := biased and penalty.can_be_lowered(self.direct):
            penalty.lower(step.regularisation)
        elif penalty.failures >= _MOST_FAILURES or (biased and report.bias > report.scale):
            report.status = "unreachable"
            report.detail = "The closest path still misses it, however strong the forcing."
        if missed or lowered:
            report.phase, state.convergence.changes = "tightening constraints", []
            state.latest = None
        return missed or lowered or report.status != "running"

    def _review(self, problem: Problem, tol: float, reports: list[_Report], pad: bool) -> None:
        """Hands paths that are minima on their mesh to the error control."""
        if not reports:
            return
        memory = partial(self.memory, problem.space.size)
        batch = Batch(problem, [report.state for report in reports], self.direct)
        for report, errors in zip(reports, batch.errors(), strict=True):
            state = report.state
            if self._lower_after_all(report, errors):
                continue
            iterate = Iterate(state.mesh, state.action, report.scale, report.error)
            verdict = state.control.review(problem, tol, iterate, errors, memory)
            report.status, report.detail = verdict.status, verdict.detail
            if verdict.edges is not None:
                state.move(problem, padded(verdict.edges) if pad else verdict.edges, verdict.retime)
        if not problem.dynamics.additive:
            moved = [r.state for r in reports if r.status == "running" and r.state.penalty.is_firm]
            for batch in batches(problem, moved, self.direct):
                batch.soften_penalties()

    def _lower_after_all(self, report: _Report, errors: Errors) -> bool:
        """Weakens the artificial noise, if its bias has turned out not to be from truncation."""
        state = report.state
        biased = report.bias > max(_BIAS * report.negligible, 100 * errors.after)
        if lowered := biased and state.penalty.can_be_lowered(self.direct):
            state.penalty.lower(report.step.regularisation)
            report.phase, state.convergence.changes, state.latest = (
                "tightening constraints",
                [],
                None,
            )
        return lowered


def _may_be_truncation(report: _Report) -> bool:
    """Whether the artificial noise may only close the gap that a truncated approach leaves.

    A path nears a fixed point exponentially. If its time is cut off, a small gap remains that the
    true noise may be unable to close. More time cures that, and a weaker artificial noise does not.
    """
    penalty, regularisation = report.state.penalty, report.step.regularisation
    unhelped = penalty.rate > 0 and penalty.new_share(regularisation) > 0.5
    return unhelped and regularisation < ROUGH * report.scale


def _judge(problem: Problem, report: _Report) -> None:
    """Fills in what the step has shown."""
    state, step, convergence = report.state, report.step, report.state.convergence
    state.largest = max(state.largest, step.motion)
    if not math.isfinite(step.merit + step.predicted):
        report.phase, state.latest, state.p = (
            "loosening constraints",
            None,
            torch.zeros_like(state.p),
        )
        if problem.dynamics.additive or not state.penalty.retreat():
            report.status = "diverged"
            report.detail = "The action or its derivatives are not finite on the current path."
        return
    if step.action > 1e150 or step.merit < -1e150:
        report.status, report.detail = "diverged", "The action grows without bound."
    elif _is_at_rest(problem, state, step):
        state.nodes, state.p, state.action = 0 * state.nodes, 0 * state.p, 0.0
        report.stationary, report.error, report.scale = True, 0.0, 1.0
        report.negligible, state.largest, state.latest = state.control.accuracy, 0.0, None
        return
    error, report.violation = convergence.error, step.miss**2 / (2 * state.penalty.compliance)
    report.bias = state.penalty.bias(step.regularisation, not problem.end.gain)
    may_slip = convergence.damping or state.wants_retiming
    if may_slip and state.mesh_error > _BELOW_THE_MESH * state.control.accuracy:
        floor = report.scale * min(state.mesh_error, 1) / _BELOW_THE_MESH
        latest = max(convergence.changes[-1], convergence.decrement * report.scale)
        modelled = step.damping < 1 and (step.length >= 1 or convergence.steps > 5)
        useless = state.mesh_error > _USELESS_MESH and convergence.steps > _STEPS_ON_USELESS_MESH
        if (modelled and latest < floor) or (useless and report.violation < report.scale):
            report.negligible, report.stationary, error = floor, True, latest
    report.stationary |= error <= report.negligible
    if not (report.stationary or step.length) and step.damping >= MOST_DAMPING:
        report.status, report.detail = "stalled", "No step lowers the action, however short."
    elif problem.end.gain and convergence.rounded > _MOST_ROUNDED:
        report.status, report.detail = "stalled", "The Hessian is singular to rounding."
    report.error = (error + report.violation + report.bias) / report.scale


def _is_at_rest(problem: Problem, state: State, step: Outcome) -> bool:
    """Whether the path has not left the start, beyond rounding."""
    if math.isfinite(problem.duration.length) or abs(step.action) > 1e-8 or problem.start.moves:
        return False
    end = problem.member(state.member).end
    value = end.observable(problem.origin)
    if end.miss(value).abs() > 64 * problem.rounding * value.abs():
        return False
    drifted = problem.dynamics.flow(0.0, problem.origin).abs().max() * -state.edges[0]
    rounding = float(
        64 * problem.rounding * problem.origin.abs().max()
        + 4 * drifted * problem.duration.stationary
    )
    return step.extent <= rounding or step.motion < _COLLAPSED * state.largest


def _progress(report: _Report) -> Progress:
    state = report.state
    residual = math.sqrt(min(state.convergence.decrement, report.error))
    error, merit = state.control.estimate, report.step.merit + report.step.regularisation
    phase = f"minimum action: {report.phase}"
    return Progress(
        state.action,
        residual,
        report.nodes,
        phase,
        report.status,
        report.detail,
        error,
        merit,
        state.outline,
    )
