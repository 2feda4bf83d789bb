"""What a Newton step shows about a path: its errors, and which of them to work on next.

After a step, the action differs from the true minimum in four ways:

- e, by the iteration, which `convergence` estimates;
- c²/2μ, the violation: what the multiplier of a level has yet to add to Φ;
- the bias that the artificial noise leaves (`penalty`);
- D, by the discretisation, which is followed once a path of the batch has needed damping.

Work on one of them is wasted while another is larger. This is the balancing of errors in adaptive
Newton methods, as in Deuflhard, Newton Methods for Nonlinear Problems. It gives four rules:

1. The path has settled on its mesh if e is below the accuracy that `ErrorControl` asks for.
2. Φ is known only to within D. So a damped path has also settled if its steps gain far less than D.
3. A step that raises D by more than it gains, and by more than a rough path may err, has only
   slipped between the Gauss points. The mesh is then adapted before anything else is done. The
   first step on a mesh has no D to compare with.
4. A penalty is tightened once its error exceeds what the iteration can still gain. That is twice
   the predicted gain after a full Newton step, and unknown after any other.
"""

import math
from dataclasses import dataclass

import torch

from ..._discretisation.adaptivity import CONFIRMING, ROUGH
from ..._problem.equilibrium import resting_radius
from ..._problem.problem import Problem
from .convergence import MOST_DAMPING
from .newton import Outcome
from .state import State

# The violation can understate the error that it causes, so it gets only this share of the accuracy.
_FOR_VIOLATION = 0.1
# The bias gets more, since it is a cautious bound, and a weaker artificial noise slows Newton.
_FOR_BIAS = 2.0
# Rule 2 takes a gain of this share of D as the last of a slow series. It waits for a full step, but
# no longer than so many steps, since kinks shorten every one.
_BELOW_THE_MESH, _SHORTENED_STEPS = 1 / 20, 5
# If the action errs to first order, it is not trusted after so many steps that rounding has spoilt.
_MOST_ROUNDED = 10
# A motion below this share of an earlier one is what rounding has left of a guess.
_COLLAPSED = 1e-18


@dataclass
class Report:
    """What a step has shown about one path. Errors are absolute, and `scale` makes them relative.

    Attributes:
        negligible: A gain that does not count on this mesh.
        settled, slipped: Whether rule 1 or 2 holds, and whether rule 3 does.
        error: All that stopping now would leave in the action, but for D.
    """

    state: State
    step: Outcome
    phase: str
    nodes: int
    scale: float
    negligible: float
    settled: bool = False
    slipped: bool = False
    error: float = math.inf
    violation: float = 0.0
    bias: float = 0.0
    status: str = "running"
    detail: str = ""

    @property
    def misses_level(self) -> bool:
        # A user will compare the observable itself, whose miss counts to first order.
        last = self.settled and self.state.control.phase == CONFIRMING
        first_order = _FOR_VIOLATION * abs(self.step.multiplier * self.step.miss) * last
        return max(self.violation, first_order) > max(self._left, _FOR_VIOLATION * self.negligible)

    @property
    def is_biased(self) -> bool:
        # A weaker artificial noise narrows the valleys of Φ, so the path goes down them first.
        valleys = 0.0 if self.settled else self.state.convergence.error
        return self.bias > max(self._left, valleys, _FOR_BIAS * self.negligible)

    @property
    def _left(self) -> float:
        """What the iteration can still gain."""
        if self.settled:
            return 0.0
        return 2 * self.step.predicted if self.step.damping < 1 <= self.step.length else math.inf


def negligible_gain(state: State, step: Outcome) -> float:
    return max(state.control.accuracy * step.scale, 8 * step.rounding)


def report_on(problem: Problem, state: State, step: Outcome, mesh_error: float) -> Report:
    """Judges a step that the state's `convergence` has noted. An unknown `mesh_error` D is ∞."""
    negligible = negligible_gain(state, step)
    report = Report(state, step, state.control.phase, state.mesh.node_count, step.scale, negligible)
    if not math.isfinite(step.merit + step.predicted):
        report.phase, state.latest, state.interval_errors = "loosening constraints", None, None
        state.p = torch.zeros_like(state.p)
        if not state.penalty.retreat():
            report.status = "diverged"
            report.detail = "The action or its derivatives are not finite on the current path."
        return report
    growth = mesh_error / step.scale - state.mesh_error if math.isfinite(mesh_error) else 0.0
    state.mesh_error = mesh_error / step.scale
    state.largest = max(state.largest, step.motion)
    if _is_at_rest(problem, state, step):
        state.nodes, state.p, state.action = 0 * state.nodes, 0 * state.p, 0.0
        state.largest, state.latest = 0.0, None
        report.settled, report.error = True, 0.0
        report.scale, report.negligible = 1.0, state.control.accuracy
        return report
    report.violation = step.miss**2 / (2 * state.penalty.compliance)
    report.bias = state.penalty.bias(step.regularisation, problem.end.order)
    report.error = _settle(report) + report.violation + report.bias
    report.slipped = state.convergence.steps > 1 and growth > max(ROUGH, step.gained / step.scale)
    if failure := _failure(problem, report):
        report.status, report.detail = failure
    return report


def _settle(report: Report) -> float:
    """Applies rules 1 and 2, and returns e."""
    state, step, convergence = report.state, report.step, report.state.convergence
    floor = _BELOW_THE_MESH * min(state.mesh_error, 1) * report.scale
    if (convergence.damping or state.wants_retiming) and floor > report.negligible:
        latest = max(convergence.changes[-1], convergence.decrement * report.scale)
        full = step.length >= 1 or convergence.steps > _SHORTENED_STEPS
        if step.damping < 1 and full and latest < floor:
            report.negligible, report.settled = floor, True
            return latest
    report.settled = convergence.error <= report.negligible
    return convergence.error


def _failure(problem: Problem, report: Report) -> tuple[str, str] | None:
    step = report.step
    if step.action > 1e150 or step.merit < -1e150:
        return "diverged", "The action grows without bound."
    if not (report.settled or step.length) and step.damping >= MOST_DAMPING:
        return "stalled", "No step lowers the action, however short."
    if problem.end.order == 1 and report.state.convergence.rounded > _MOST_ROUNDED:
        return "stalled", "The Hessian is singular to rounding."
    return None


def _is_at_rest(problem: Problem, state: State, step: Outcome) -> bool:
    """Whether the path has not left a start that meets the end condition, beyond rounding."""
    if abs(step.action) > 1e-8:
        return False
    radius = resting_radius(problem.member(state.member), -float(state.edges[0]))
    return radius is not None and (
        step.extent <= radius or step.motion < _COLLAPSED * state.largest
    )
