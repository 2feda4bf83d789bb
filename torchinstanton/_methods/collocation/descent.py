"""Damped Newton descent of the action, which ends at a minimum and not at a saddle."""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from ..._old.problem import Problem
from .adapt import interval_errors
from .dense import DenseExpansion, felt_variances
from .expansion import Expansion
from .first_path import reach_level
from .functional import Functional, Value
from .krylov import KrylovExpansion
from .mesh import Mesh
from .newton import NewtonStep, newton_step, next_damping
from .path import Goal, Iteration, Path, Solver
from .penalty import FIRM, SOFT, Penalty
from .saddle import break_symmetry, escape

# On a mesh with a larger relative error a path can slip between the Gauss points.
_TRUSTED_MESH = 1e-2
_MOST_FAILURES = 10


@dataclass
class Descent(Solver):
    """Minimises the `Functional`, and updates its penalties' estimates in between.

    Attributes:
        p, multiplier: The momenta as the last Newton step predicted them.
        dense: Whether Jacobians are formed as matrices.
        decrement: The relative gain that the last step foresaw.
        lag, contraction: The last change of the action, and the factor by which such changes
            fall. Autograd misses the curvature of kinks, so that may be close to 1.
        steps: The number of iterations on this mesh.
        quiet: The number of iterations in a row that gained next to nothing.
        symmetry_tested: Whether leaving the path's subspace has been found not to pay.
    """

    points: ClassVar[int] = 6

    edges: Tensor
    nodes: Tensor
    p: Tensor
    multiplier: float
    penalty: Penalty
    dense: bool
    damping: float = 0.0
    decrement: float = 1.0
    mesh_error: float = math.inf
    lag: float = 0.0
    contraction: float = 0.0
    steps: int = 0
    quiet: int = 0
    symmetry_tested: bool = False
    _value: Value | None = field(default=None, init=False)
    _errors: Tensor | None = field(default=None, init=False)

    @classmethod
    def begin(cls, problem: Problem, path: Path, dense: bool, cold: bool) -> Self:
        solver = cls._at(problem, path, dense, math.inf)
        if problem.end.level is not None:
            solver.nodes, compliance = reach_level(solver._expand(problem), move=cold)
            solver._value = None
            solver = cls._at(problem, solver.path(problem), dense, 1e-3 * compliance)
        return solver

    @classmethod
    def _at(cls, problem: Problem, path: Path, dense: bool, compliance: float) -> Self:
        if dense:
            variances, weakest = felt_variances(problem, path)
            softness = SOFT if weakest < SOFT else FIRM
        else:
            spectrum = problem.noise.variances(problem.start)
            variances = spectrum.max().clamp(min=1e-100).expand(problem.space.size)
            uneven = problem.noise.depends_on_state or spectrum.min() < SOFT * variances[0]
            softness = SOFT if uneven else 0.0
        multiplier = problem.end.gain if problem.end.level is None else path.multiplier
        widths = path.mesh.widths
        penalty = Penalty(variances, softness, softness, compliance, path.p, multiplier, widths)
        return cls(path.edges, _nodes(problem, path), path.p, multiplier, penalty, dense)

    def moved(self, problem: Problem, path: Path, off_pace: bool) -> Self:
        p = self._current(problem).functional.binding(path.p)
        return replace(
            self,
            edges=path.edges,
            nodes=_nodes(problem, path),
            p=path.p,
            penalty=self.penalty.restarted(p, path.multiplier, path.mesh.widths),
            # Damping sets the durations free.
            damping=min(max(self.damping, 1e-3 * off_pace), 1e-2),
            mesh_error=self.mesh_error / 2,
            steps=0,
        )

    def memory(self, size: int, intervals: int) -> float:
        numbers = size * self.points
        if self.dense:
            return 8.0 * intervals * numbers * (12 * numbers + 100)
        return 8.0 * intervals * (80 * numbers + 6 * intervals * self.points**2)

    @property
    def mesh(self) -> Mesh:
        return Mesh(self.edges, self.points)

    def speed_metric(self) -> Tensor:
        return 1 / self.penalty.variances

    def path(self, problem: Problem) -> Path:
        return Path(self.edges, self._current(problem).x, self.p, self.multiplier)

    def ends(self, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
        value = self._current(problem)
        force = problem.drift_and_adjoint(value.x.flatten(0, 1), self.p.flatten(0, 1))[1]
        slopes = value.functional.sample_transpose(-force.view_as(value.x), self.p)
        if problem.end.point is not None:
            return -slopes[0], problem.end.point, slopes[-1]
        last = problem.start + self.nodes[-1]
        return -slopes[0], last, self.multiplier * problem.observe(last)[1].nan_to_num()

    def iterate(self, problem: Problem, goal: Goal) -> Iteration:
        expansion = self._expand(problem, self.damping)
        if self.damping and self.mesh_error < _TRUSTED_MESH and expansion.value.height:
            share = max(goal.accuracy, min(self.decrement, 1) / 10)
            # Stretching must not pay by moving an interval's own error, as it can at a kink.
            errors = self._interval_errors(problem)
            expansion.free_durations(share * abs(expansion.value.height) + 1e3 * errors)
        tolerance = min(0.2, max(self.decrement**0.25, 0.01))
        step = newton_step(expansion, self.p, tolerance, goal.accuracy)
        if step is None:
            detail = "The action or its derivatives are not finite on the current path."
            action = float(expansion.value.action)
            return Iteration(action, 1.0, math.inf, math.inf, failure="diverged", detail=detail)
        self._go_to(step.value)
        self.p, self.multiplier, self.steps = step.p, step.multiplier, self.steps + 1
        report, at_rest, target = self._judge(problem, goal, expansion, step, tolerance)
        if step.action > 1e150 or step.value.height < -1e150:
            return replace(report, failure="diverged", detail="The action grows without bound.")
        resting = self._is_resting(problem, step)
        # Constraints that resist may be at a saddle too: one that only a nonlinear term can meet.
        stuck = self.penalty.failures > 0 and self.decrement * step.scale < step.violation
        if (at_rest := at_rest or resting) or stuck:
            self.quiet = 0
            suspect = not expansion.positive or (self.dense and stuck)
            if self._leave_saddle(problem, goal, step, target, suspect):
                return report
        # A user will compare the observable itself, whose miss counts to first order.
        missed = goal.final and self._miss(problem) > max(goal.accuracy, 8 * problem.eps)
        solved = expansion.damping < 1 and step.length >= 1 and 2 * step.foreseen < step.violation
        if (step.violation > target / 10 or missed) and (at_rest or solved):
            return self._update_estimates(step, report)
        if resting:
            return Iteration(0.0, 1.0, 0.0, 0.0, settled=True)
        return replace(report, settled=at_rest)

    def _judge(
        self, problem: Problem, goal: Goal, expansion: Expansion, step: NewtonStep, tolerance: float
    ) -> tuple[Iteration, bool, float]:
        """The report, whether the merit has come to rest, and the gain that is negligible."""
        damping, scale = expansion.damping, step.scale
        target = max(goal.accuracy * scale, 2 * step.rounding)
        exact = expansion.positive and damping == 0 and step.length >= 1
        if self.steps > 1 and self.lag > target and self.decrement < 1e-4:
            self.contraction = min(max(step.lag / self.lag, 0.8 * self.contraction), 0.95)
        contraction, self.lag = max(self.contraction, tolerance if exact else 0.5), step.lag
        lag = step.lag * contraction / (1 - contraction) if problem.end.is_free else 0.0
        gained = max(step.gained, lag * goal.counts if problem.end.is_free else step.lag)
        self.decrement = step.foreseen * min(1 + damping, 10) / scale
        error = max(self.decrement * scale, gained)
        if exact and step.length == 1 and abs(step.gained - step.foreseen) < step.foreseen / 50:
            # The quadratic model holds, so the step has removed most of what it measured.
            error = max(error * contraction, lag * goal.counts)
        # With free durations the gains fall slowly, so each stands for several more to come.
        patience = 6 if expansion.clock and goal.final else 1
        self.quiet = self.quiet + 1 if patience * gained <= max(target, 6 * step.rounding) else 0
        self.damping = next_damping(damping, step, self.dense, expansion.positive, self.quiet > 0)
        at_rest = self.quiet >= 4 or (exact and error <= target)
        if self.damping:
            self.mesh_error = float(self._interval_errors(problem).sum()) / scale
            # Gains below the mesh's error are not real, and would lure the path into its gaps.
            outdone = 20 * max(error / scale, goal.accuracy) < self.mesh_error
            hopeless = self.mesh_error > 0.1 and self.steps > 15 and step.violation < scale
            if hopeless or (outdone and damping < 1 and (step.length >= 1 or self.steps > 5)):
                at_rest, target = True, scale * min(self.mesh_error, 1) / 20
        left = (max(patience * error, lag) + step.violation) / scale
        return Iteration(step.action, scale, math.sqrt(error / scale), left), at_rest, target

    def _current(self, problem: Problem) -> Value:
        if self._value is None:
            functional = Functional.of(
                problem, Mesh(self.edges, self.points), self.penalty, self.dense
            )
            self._value = functional.evaluate(self.nodes)
        return self._value

    def _interval_errors(self, problem: Problem) -> Tensor:
        if self._errors is None:
            self._errors = interval_errors(problem, self.path(problem), self.speed_metric())
        return self._errors

    def _go_to(self, value: Value) -> None:
        self.edges, self.nodes, self._value = value.functional.mesh.edges, value.nodes, value
        self._errors = None

    def _expand(self, problem: Problem, damping: float = 0.0) -> Expansion:
        kind = DenseExpansion if self.dense else KrylovExpansion
        return kind(self._current(problem), self.p, self.multiplier, damping)

    def _is_resting(self, problem: Problem, step: NewtonStep) -> bool:
        """Whether the path has not left the start, beyond rounding."""
        if math.isfinite(problem.duration) or abs(step.action) > 1e-8:
            return False
        creep = problem.velocity(problem.start[None]).abs().max() * -self.edges[0]
        limit = 64 * problem.eps * problem.start.abs().max() + 4 * creep
        # A path that could not take its step is not at rest.
        return bool(self.nodes.abs().max().clamp(min=0 if step.length else step.reach) <= limit)

    def _miss(self, problem: Problem) -> float:
        """How far the observable is from an event's level, relative to the way there."""
        if problem.end.level is None:
            return 0.0
        level = float(problem.end.level)
        way = abs(level - float(problem.observe(problem.start)[0])) + abs(level)
        excess = float(self._current(problem).multiplier) - self.penalty.multiplier
        return abs(excess) * self.penalty.compliance / way if way else 0.0

    def _leave_saddle(
        self, problem: Problem, goal: Goal, step: NewtonStep, target: float, suspect: bool
    ) -> bool:
        """Moves on if the path is stationary but not a minimum, and says whether it did."""
        gain, lower = max(target, 1e-9 * step.violation), None
        if not self.symmetry_tested or (self.damping and not goal.final):
            trusted = not self.damping or self.mesh_error < _TRUSTED_MESH
            lower = break_symmetry(self._expand(problem, 1e-2 * self.dense), gain)
            self.symmetry_tested = trusted and lower is None
        if lower is None and suspect:
            lower = escape(self._expand(problem), gain)
        if lower is not None:
            self._go_to(lower)
        return lower is not None

    def _update_estimates(self, step: NewtonStep, report: Iteration) -> Iteration:
        functional = step.value.functional
        p, widths = functional.binding(self.p), functional.mesh.widths
        self.penalty = self.penalty.updated(p, self.multiplier, widths, step.violation, self.dense)
        self.quiet, self._value = 0, None
        if self.penalty.failures >= _MOST_FAILURES:
            detail = "The closest path still misses it, however strong the forcing."
            return replace(report, failure="unreachable", detail=detail)
        return report


def _nodes(problem: Problem, path: Path) -> Tensor:
    local = path.mesh.element.to_lobatto @ (path.x - problem.start)
    nodes = torch.cat([local[:, :-1].flatten(0, 1), local[-1:, -1]])
    nodes[0] = 0
    if problem.end.point is not None:
        nodes[-1] = problem.end.point - problem.start
    return nodes
