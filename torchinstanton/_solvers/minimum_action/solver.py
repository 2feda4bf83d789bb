"""The minimum action method: Newton's method on the discrete action of the whole path.

It is the method of E, Ren and Vanden-Eijnden, Comm. Pure Appl. Math. 57 (2004) 637, with adaptive
finite elements of high order in time, as in Wan, J. Comput. Phys. 230 (2011) 8669. `functional`
defines the function Φ that is minimised. It suits every problem, but large states only if their
noise is nearly invertible.

Every iteration is one Newton step (`newton`), which is damped as by Levenberg and Marquardt where
the quadratic model is poor (`convergence`). A path that has needed damping gets free widths
(`retiming`). `stopping` weighs the errors that the step leaves, and the first of these follows:

1. If the step has exploited the errors of the mesh, the mesh is refined.
2. If Φ has settled, or a level resists, the path may be a saddle of Φ. Unless a factorisation or an
   earlier test rules that out, it is tested, and moved downhill (`saddle`).
3. If the miss of a level costs more than is left to gain, its multiplier is updated. If the
   artificial noise biases the action by more, it is weakened (`penalty`).
4. If Φ has settled, `ErrorControl` ends the solve or gives a new mesh.

A path that shrinks to the start, where that meets the end condition, has the action 0. A solve
fails as "unreachable" if ten updates in a row leave the level no better met, or if the weakest
artificial noise still carries the path. It has "stalled" if no step lowers Φ under the strongest
damping, and "diverged" if Φ is not finite or has no lower bound.
"""

import math
from functools import partial

from ..._discretisation.adaptivity import ErrorControl, Reached
from ..._discretisation.first_path import first_path
from ..._discretisation.mesh import padded
from ..._discretisation.path import Guess
from ..._problem.problem import Problem
from ..method import Method, Progress, Solution
from .batch import Batch, batches
from .convergence import Convergence
from .functional import POINTS, Functional, joined, nodes_of
from .penalty import Penalty
from .state import State
from .stopping import Report, negligible_gain, report_on

# The updates of the multipliers that may fail in a row before the constraints are given up.
_MOST_FAILURES = 10
# A weak instability shows only at a fine accuracy. The test is repeated once that is so much finer.
_RETEST = 10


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
        reports: dict[int, Report] = {}
        several = len({state.member for state in states}) > 1
        for batch in batches(problem, states, self.direct):
            new = self._newton_step(problem, batch)
            reports |= {id(report.state): report for report in new}
            running = [r for r in new if r.status == "running" and math.isfinite(r.step.merit)]
            slipped, sound = ([r for r in running if r.slipped is own] for own in (True, False))
            sound = [r for r in self._leave_saddles(problem, sound) if not self._tighten(r)]
            self._review(problem, tol, slipped + [r for r in sound if r.settled], several)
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

    def _newton_step(self, problem: Problem, batch: Batch) -> list[Report]:
        steps = batch.newton_step()
        for state, step in zip(batch.states, steps, strict=True):
            if math.isfinite(step.merit + step.predicted):
                state.convergence.note(
                    step, negligible_gain(state, step), self.direct, problem.end.order
                )
        totals = [math.inf] * len(steps)
        if any(state.convergence.has_needed_damping for state in batch.states):
            errors = batch.interval_errors()
            totals = errors.sum(1).tolist()
            for state, own in zip(batch.states, errors, strict=True):
                state.interval_errors = own
        return list(map(partial(report_on, problem), batch.states, steps, totals))

    def _leave_saddles(self, problem: Problem, reports: list[Report]) -> list[Report]:
        """Returns the paths that stay where they are."""
        suspects = {id(report.state): report for report in reports if self._is_suspect(report)}
        for batch in batches(problem, [r.state for r in suspects.values()], self.direct):
            own = [suspects[id(state)] for state in batch.states]
            numbers = [(r.negligible / r.scale, r.scale, r.state.penalty.failures > 0) for r in own]
            for report, moved in zip(own, batch.leave_saddles(numbers), strict=True):
                if moved:
                    report.phase, report.state.convergence.changes = "leaving a saddle", []
                else:
                    report.state.tested = report.negligible / report.scale
        return [report for report in reports if report.phase != "leaving a saddle"]

    def _is_suspect(self, report: Report) -> bool:
        """Whether the path may be a saddle, for all that the steps have shown."""
        state, step = report.state, report.step
        if state.penalty.failures and step.predicted < report.violation:
            return True
        if not report.settled:
            return False
        if self.direct:
            # A factorisation has shown that no eigenvalue is below minus the damping.
            return step.damping > 1e-2 * math.sqrt(report.negligible / report.scale)
        return bool(step.indefinite) or state.tested > _RETEST * report.negligible / report.scale

    def _tighten(self, report: Report) -> bool:
        """Tightens the penalties whose errors are too large, and returns whether any were."""
        state, step, penalty = report.state, report.step, report.state.penalty
        missed, biased = report.misses_level, report.is_biased
        if missed:
            penalty.update(step.multiplier, step.miss)
        if lowered := biased and penalty.can_be_lowered(self.direct):
            penalty.lower(step.regularisation)
        elif penalty.failures >= _MOST_FAILURES or (biased and report.bias > report.scale):
            report.status = "unreachable"
            report.detail = "The closest path still misses it, however strong the forcing."
        if missed or lowered:
            report.phase = "tightening constraints"
            state.convergence.changes, state.latest = [], None
        return missed or lowered or report.status != "running"

    def _review(self, problem: Problem, tol: float, reports: list[Report], pad: bool) -> None:
        """Hands paths that are done on their mesh to the error control."""
        if not reports:
            return
        memory = partial(self.memory, problem.space.size)
        batch = Batch(problem, [report.state for report in reports], self.direct)
        for report, errors in zip(reports, batch.errors(), strict=True):
            state = report.state
            iterate = Reached(state.mesh, state.action, report.scale, report.error / report.scale)
            decide = state.control.refine if report.slipped else state.control.review
            verdict = decide(problem, tol, iterate, errors, memory)
            report.status, report.detail = verdict.status, verdict.detail
            if verdict.edges is not None:
                state.move(problem, padded(verdict.edges) if pad else verdict.edges, verdict.retime)


def _progress(report: Report) -> Progress:
    state = report.state
    residual = math.sqrt(min(state.convergence.decrement, report.error / report.scale))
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
