"""Damped Newton descent of the action, which ends at a minimum and not at a saddle."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor

from ..._problem.problem import Problem
from .dense import DenseExpansion, felt_variances
from .expansion import Expansion
from .functional import Functional, Penalty, Value
from .krylov import KrylovExpansion
from .mesh import Mesh
from .path import Iteration, Path, Solver
from .reach import reach_level

_SOFT, _FIRM, _RIGID = 1e-2, 1e-9, 1e-13
import os
V = os.environ.get("V")


@dataclass
class Descent(Solver):
    """Minimises the `Functional`, and updates its penalties' estimates in between.

    Attributes:
        p, multiplier: The momenta as the last Newton step predicted them.
        quiet: The number of iterations in a row that gained next to nothing.
        violation: The violation of the constraints when the estimates were last updated.
        tightenings: The number of updates in a row that left the constraints no better met.
    """

    points: ClassVar[int] = 6

    edges: Tensor
    nodes: Tensor
    p: Tensor
    multiplier: float
    penalty: Penalty
    dense: bool
    damping: float = 0.0
    quiet: int = 0
    violation: float = math.inf
    tightenings: int = 0
    decrement: float = 1.0
    _functional: Functional | None = field(default=None, init=False)
    _value: Value | None = field(default=None, init=False)

    @classmethod
    def begin(cls, problem: Problem, path: Path, dense: bool, cold: bool) -> Self:
        solver = cls._at(problem, path, dense, math.inf)
        if problem.end.level is not None:
            expansion = solver._expand(problem)
            solver.nodes, compliance = reach_level(expansion, move=cold)
            solver = cls._at(problem, solver.path(problem), dense, 1e-3 * compliance)
        return solver

    @classmethod
    def _at(cls, problem: Problem, path: Path, dense: bool, compliance: float) -> Self:
        softness = 0.0
        if dense:
            variances, weakest = felt_variances(problem, path)
            softness = _SOFT if weakest < _SOFT else _FIRM
        else:
            variances = problem.noise.variances(problem.start).mean().expand(problem.space.size)
        penalty = Penalty(variances, softness, softness, compliance, path.p, path.multiplier)
        return cls(path.edges, _nodes(problem, path), path.p, path.multiplier, penalty, dense)

    def moved(self, problem: Problem, path: Path) -> Self:
        penalty = replace(self.penalty, p=path.p, multiplier=path.multiplier)
        nodes = _nodes(problem, path)
        return type(self)(
            path.edges, nodes, path.p, path.multiplier, penalty, self.dense, self.damping,
            decrement=self.decrement,
        )

    @cached_property
    def mesh(self) -> Mesh:
        return Mesh(self.edges, self.points)

    def speed_metric(self) -> Tensor:
        return 1 / self.penalty.variances

    def path(self, problem: Problem) -> Path:
        x = problem.start + self._bound(problem).sample(self.nodes)[0]
        return Path(self.edges, x, self.p, self.multiplier)

    def ends(self, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
        path, functional = self.path(problem), self._bound(problem)
        force = problem.drift_and_adjoint(path.x.flatten(0, 1), path.p.flatten(0, 1))[1]
        slopes = functional.sample_transpose(-force.view_as(path.x), path.p)
        if problem.end.point is not None:
            return -slopes[0], problem.end.point, slopes[-1]
        last = problem.start + self.nodes[-1]
        return -slopes[0], last, self.multiplier * problem.observe(last)[1]

    def _bound(self, problem: Problem) -> Functional:
        if self._functional is None or self._functional.penalty is not self.penalty:
            self._functional = Functional(problem, self.mesh, self.penalty, self.dense)
            self._value = None
        return self._functional

    def _expand(self, problem: Problem) -> Expansion:
        functional = self._bound(problem)
        if self._value is None or self._value.nodes is not self.nodes:
            self._value = functional.evaluate(self.nodes)
        kind = DenseExpansion if self.dense else KrylovExpansion
        return kind(functional, self._value, self.p, self.multiplier)

    def iterate(self, problem: Problem, accuracy: float, final: bool) -> Iteration:
        expansion = self._expand(problem)
        functional, old = expansion.functional, expansion.value
        tolerance = min(0.2, max(self.decrement**0.25, 0.01))
        step, self.damping, positive = expansion.solve(-expansion.gradient, self.damping, tolerance)
        velocity = functional.sample(self.nodes)[1]
        kinetic = (self.mesh.weights * (velocity.square() @ self.speed_metric())).sum()
        slope = -(expansion.gradient * step).sum()
        merit, old_action, kinetic, slope = torch.stack([old.merit, old.action, kinetic, slope]).tolist()
        if not math.isfinite(merit + slope):
            detail = "The action or its derivatives are not finite on the current path."
            return Iteration(old_action, 1.0, math.inf, math.inf, failure="diverged", detail=detail)
        floor = max(1e-9 * kinetic, 1e-300)
        rounding = 4 * problem.eps * (abs(merit) + math.sqrt(abs(old_action) * kinetic))
        change_p, change_multiplier, _ = expansion.respond(step)
        predicted_p, predicted_multiplier = old.p + change_p, old.multiplier + change_multiplier

        def acceptable(trial: Value, length: float) -> bool:
            return bool(trial.merit <= merit - 0.05 * length * slope + rounding)

        new, length = functional.evaluate(self.nodes + step), 1.0
        if not acceptable(new, 1.0):
            # Bending the step follows a curved valley that a straight one would climb out of.
            defect = expansion.pull_back(new.p - predicted_p, new.multiplier - predicted_multiplier)
            bend = expansion.solve(-defect, self.damping, 0.2)[0].nan_to_num(0, 0, 0)
            for halvings in range(12):
                length = 0.5**halvings
                new = functional.evaluate(self.nodes + length * step + length**2 * bend)
                if acceptable(new, length):
                    break
                if halvings == 3:
                    bend = torch.zeros_like(bend)
            else:
                new, length = old, 0.0
        self.nodes, self._value = new.nodes, new
        self.p = torch.lerp(self.p, predicted_p, length)
        numbers = torch.stack([new.merit, new.action, new.violation, predicted_multiplier])
        new_merit, action, violation, multiplier = numbers.tolist()
        self.multiplier += length * (multiplier - self.multiplier)
        scale = max(abs(action), floor)
        gained = max(merit - new_merit, abs(action - old_action))
        self.decrement = abs(slope) / 2 * (1 + self.damping) / scale
        error = max(self.decrement, gained / scale)
        target = max(accuracy * scale, 2 * rounding)
        exact = positive and self.damping == 0 and length == 1
        if V: print(f"  K={len(self.mesh)} T={-self.edges[0]:.3g} S={action:.10g} dec={self.decrement:.1e} damp={self.damping:.1e} len={length} viol={violation/scale:.1e} soft={self.penalty.softness:.0e} acc={accuracy:.0e} pos={positive}")
        self.quiet = self.quiet + 1 if gained <= target else 0
        if length == 1:
            self.damping *= (1 / 30 if self.quiet else 1 / 6) * (self.damping > 1e-8)
        else:
            self.damping = min(max(self.damping, 1e-6) * (2 if length >= 0.5 else 8), 1e6)
        at_rest = self.quiet >= 4 or (exact and error * scale <= target)
        report = Iteration(action, scale, math.sqrt(error), error + violation / scale)
        if action > 1e150 or new_merit < -1e150:
            return replace(report, failure="diverged", detail="The action grows without bound.")
        if violation > target / 10 and (at_rest or (length == 1 and slope < 10 * violation)):
            return self._update_estimates(new, violation, report)
        if not at_rest:
            return report
        self.quiet = 0
        proven = exact and self.dense
        if not proven and (self.dense or not final) and self._escape(problem, target):
            return report
        return replace(report, settled=True)

    def _update_estimates(self, value: Value, violation: float, report: Iteration) -> Iteration:
        """The step of the method of multipliers, with stiffer penalties if it is slow."""
        old = self.penalty
        slow = violation > 1e-3 * self.violation
        stiffer = 0.1 if slow else 1.0
        self.tightenings = self.tightenings + 1 if violation > self.violation / 2 else 0
        self.penalty = replace(
            old,
            p=self.p,
            multiplier=self.multiplier,
            softness=max(old.softness * stiffer, _RIGID) if self.dense else 0.0,
            compliance=old.compliance * stiffer,
        )
        self.violation, self.quiet = violation / stiffer, 0
        if self.tightenings >= 10:
            detail = "The closest path still misses it, however strong the forcing."
            return replace(report, failure="unreachable", detail=detail)
        return report

    def _escape(self, problem: Problem, target: float) -> bool:
        """Leaves a saddle of the action along its unstable direction, if that gains `target`."""
        expansion = self._expand(problem)
        expansion.solve(expansion.gradient, 0.0, 1.0)
        curvature, direction = expansion.lowest_curvature(6 if self.dense else 12)
        if V: print("  curvature", curvature)
        if curvature >= 0:
            return False
        best = expansion.value
        length = math.sqrt(8 * target / -curvature)
        for _ in range(40):
            trials = [expansion.functional.evaluate(self.nodes + sign * length * direction) for sign in (1, -1)]
            trial = min(trials, key=lambda value: float(value.merit.nan_to_num(math.inf)))
            if not trial.merit < best.merit:
                break
            best, length = trial, 2 * length
        if expansion.value.merit - best.merit <= 2 * target:
            return False
        self.nodes, self._value = best.nodes, best
        return True


def _nodes(problem: Problem, path: Path) -> Tensor:
    local = path.mesh.element.to_lobatto @ (path.x - problem.start)
    nodes = torch.cat([local[:, :-1].flatten(0, 1), local[-1:, -1]])
    nodes[0] = 0
    if problem.end.point is not None:
        nodes[-1] = problem.end.point - problem.start
    return nodes
