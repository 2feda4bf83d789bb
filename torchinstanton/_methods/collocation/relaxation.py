"""Accelerated relaxation of the whole path, for large states with any covariance.

Each iteration evaluates drift and adjoint on the whole path, and then solves the linear part of
Hamilton's equations exactly, p first. The nonlinearity is switched on in steps, which keeps the
iteration stable and on the branch that grows out of the linear response.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._old.problem import Problem
from ..reach import aim_at_level
from .acceleration import Acceleration, history_length
from .homotopy import Homotopy
from .mesh import Mesh
from .path import ROUGH, Goal, Iteration, Path, Solver
from .plain import PlainIteration
from .screening import is_clearly_stable
from .stability import CLEARLY_STABLE, CLEARLY_UNSTABLE, NEUTRAL, largest_ratio

_WORKING_PATHS = 24
_MOST_PUSHES = 2
# The residual at which a strength below 1 has served its purpose: at first, once a strength has
# taken many steps, and after a failure.
_BRISK, _STEADY, _CAREFUL = 0.1, 0.035, 0.03
_MANY_STEPS = 12
# A sketch has few points in each interval. They allow about this residual, and this error.
_SKETCH_POINTS, _SKETCH_RESIDUAL, _SKETCH_ERROR = 4, 0.02, 3e-3
# The nonlinearity widens the spectrum of a linear response by about this factor.
_WIDENING = 4.0


def relaxation_memory(size: int, intervals: int) -> float:
    """The peak in bytes: working copies of the path, the propagator, and the history."""
    path_bytes = 8 * size * intervals * Relaxation.points
    return float(path_bytes * (_WORKING_PATHS + 2 * history_length(2 * path_bytes)))


def _modes_of(problem: Problem, path: Path, multiplier: float, count: int) -> Tensor:
    linear = problem.linear.lowest(count)
    x, p = linear.to_modes(path.x - problem.start), linear.to_modes(path.p, dual=True)
    return torch.stack([x, p / (multiplier or 1.0)])


@dataclass
class Relaxation(Solver):
    """Anderson-accelerated fixed-point iteration. A cold start first solves a sketch.

    Attributes:
        modes: The iterate, as `plain` takes it.
        ratio: That of `largest_ratio`, once measured, or 0 if the path is clearly a minimum.
        restarts: How often the nonlinearity has been switched off to begin again.
        pushes: How often the path has been pushed off a saddle.
        pace: The residual at which the nonlinearity is strengthened.
    """

    points: ClassVar[int] = 6
    calibration: ClassVar[float] = 0.2

    plain: PlainIteration
    modes: Tensor
    multiplier: float
    homotopy: Homotopy
    acceleration: Acceleration
    ratio: float | None = None
    restarts: int = 0
    pushes: int = 0
    pace: float = _BRISK

    @classmethod
    def begin(cls, problem: Problem, path: Path, cold: bool) -> Self:
        multiplier = problem.end.gain if problem.end.level is None else path.multiplier
        points, count = _SKETCH_POINTS if cold else cls.points, len(problem.linear.rates)
        modes = path.x[:0] if cold else _modes_of(problem, path, multiplier, count)
        plain = PlainIteration(path.edges, points, count)
        solver = cls(plain, modes, multiplier, Homotopy(1.0), Acceleration())
        if cold:
            solver._restart(problem)
        return solver

    def moved(self, problem: Problem, path: Path, off_pace: bool) -> Self:
        return replace(
            self,
            plain=self.plain.on(path.edges, path.mesh.points),
            modes=_modes_of(problem, path, self.multiplier, self.plain.count),
            homotopy=Homotopy(1.0),
            acceleration=self.acceleration.handed_on(),
        )

    def memory(self, size: int, intervals: int) -> float:
        return relaxation_memory(size, intervals)

    @property
    def mesh(self) -> Mesh:
        return self.plain.mesh

    def path(self, problem: Problem) -> Path:
        linear = problem.linear.lowest(self.plain.count)
        x = problem.start + linear.from_modes(self.modes[0])
        p = self.multiplier * linear.from_modes(self.modes[1], dual=True)
        return Path(self.mesh.edges, x, p, self.multiplier)

    def ends(self, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
        linear = problem.linear.lowest(self.plain.count)
        first_p = self.mesh.element.left @ linear.from_modes(self.modes[1, 0], dual=True)
        last_x = self.plain.last(problem, self.modes)
        return self.multiplier * first_p, last_x, self.multiplier * problem.observe(last_x)[1]

    def iterate(self, problem: Problem, goal: Goal) -> Iteration:
        homotopy, plain, acceleration = self.homotopy, self.plain, self.acceleration
        if homotopy.strength and not homotopy.steps:
            self._resolve(problem, goal)
        image, multiplier, noise = plain.image(
            problem, self.modes, self.multiplier, homotopy.strength
        )
        difference = acceleration.residual(self.mesh, self.modes, image)
        flat = difference.flatten()
        square, self.multiplier, spent = torch.stack([flat @ flat, multiplier, noise]).tolist()
        residual, action = math.sqrt(square), self.multiplier * self.multiplier * spent / 2
        # Only an event's action is stationary, so that its error is the residual's square.
        power = 1 if problem.end.level is None else 2
        report = Iteration(action, abs(action), residual, 3 * residual**power)
        patience = max(30, history_length(image.nbytes))
        if homotopy.is_lost(residual, patience) or action == 0:
            return self._retreat(problem, goal, report)
        if homotopy.steps > _MANY_STEPS:
            self.pace = min(self.pace, _STEADY)
        if homotopy.strength == 0 or (homotopy.strength < 1 and residual < self.pace):
            self._jump(homotopy.advance(image))
        elif homotopy.strength == 1 and residual < self._enough(problem, goal, power):
            self.modes = image
            acceleration.forget_last()
            return self._conclude(problem, goal, report)
        else:
            system = plain.equations(problem).system
            self.modes = acceleration.step(system, self.modes, image, difference, residual)
        return report

    @property
    def _is_sketch(self) -> bool:
        return self.plain.points < self.points

    def _enough(self, problem: Problem, goal: Goal, power: int) -> float:
        """The residual at which this mesh is done."""
        if self._is_sketch:
            return _SKETCH_RESIDUAL
        if power == 1 and goal.counts:
            return max(0.3 * goal.accuracy, 8 * problem.eps)
        # The path is less accurate than the action. It gets its digits before the last mesh, where
        # iterations are cheaper.
        ample = goal.final or goal.accuracy >= ROUGH
        return max(math.sqrt(goal.accuracy / (3 if ample else 100)), 8 * problem.eps)

    def _resolve(self, problem: Problem, goal: Goal) -> bool:
        """Fits the number of modes to the goal. Returns whether it has grown."""
        plain, anchors, before = self.plain, self.homotopy.anchors, self.plain.count
        if goal.final:
            self.modes = plain.in_full(problem, self.modes, self.multiplier)
        elif self._is_sketch:
            self.modes = plain.resolved(problem, self.modes, _SKETCH_ERROR, _WIDENING)
        else:
            self.modes = plain.resolved(problem, self.modes, goal.accuracy)
        if plain.count != before:
            anchors[:] = [pad(anchor, (0, plain.count - anchor.shape[3])) for anchor in anchors]
        return plain.count > before

    def _jump(self, modes: Tensor) -> None:
        self.modes, self.acceleration = modes, Acceleration()

    def _restart(self, problem: Problem) -> None:
        """Goes to the linear response, with the nonlinearity off."""
        equations = self.plain.equations(problem)
        modes = equations.system.factors.new_zeros(2, *equations.shape)
        if problem.end.level is not None:
            respond = equations.linear_response
            momentum = aim_at_level(problem, problem.start, lambda p: equations.last(respond(p)))
            modes[0] = respond(momentum)
        self.homotopy, self.plain.tangent, self.ratio = Homotopy(0.0), None, None
        self.restarts += 1
        self._jump(modes)

    def _retreat(self, problem: Problem, goal: Goal, report: Iteration) -> Iteration:
        homotopy = self.homotopy
        if homotopy.strength == 1 and 10 * homotopy.best > report.residual < 1e4 * problem.eps:
            # Rounding errors in the drift allow no better.
            return self._conclude(problem, goal, report)
        if (modes := homotopy.retreat()) is not None:
            self._jump(modes)
        elif self.acceleration.inherited and report.residual < 1:
            # What held on the coarser mesh may be what is in the way.
            self.homotopy = Homotopy(1.0)
            self._jump(self.modes)
        elif homotopy.strength == 1 and not homotopy.anchors and self.restarts < 3:
            self._restart(problem)
        elif homotopy.anchors and self.pace > _CAREFUL:
            # The sketch, the brisk pace and the shortcuts suit mild events. This one needs care.
            self.plain = self.plain.exact(problem).on(self.mesh.bisected(), self.points)
            self.pace = _CAREFUL
            self._restart(problem)
        else:
            if homotopy.anchors:
                self._jump(homotopy.anchors[-1])
            return replace(report, gave_up=True)
        return report

    def _conclude(self, problem: Problem, goal: Goal, report: Iteration) -> Iteration:
        self.homotopy = Homotopy(1.0)
        if not self._shortcuts_hold(problem, goal) or self._resolve(problem, goal):
            return report
        rough = self.ratio is None
        if rough and is_clearly_stable(problem, self.plain, self.path(problem), self.modes):
            self.ratio = 0.0
        elif self.ratio is None or (goal.final and self.ratio > CLEARLY_STABLE):
            path, system = self.path(problem), self.plain.equations(problem).system
            if not rough:
                # The mesh that the last one confirms is fine enough.
                path = path.on(self.mesh.edges[::2].contiguous())
            memory = history_length(self.modes.nbytes)
            self.ratio, pushed = largest_ratio(system, path, memory, rough)
            if self.ratio > (CLEARLY_UNSTABLE if rough else NEUTRAL):
                return self._leave_saddle(problem, pushed, report)
        if self._is_sketch:
            self._leave_sketch()
            return report
        if goal.final and problem.end.level is not None:
            self._meet_level(problem, problem.end.level)
        return replace(report, settled=True)

    def _shortcuts_hold(self, problem: Problem, goal: Goal) -> bool:
        """If they do not, goes on without them."""
        slack = _SKETCH_ERROR if self._is_sketch else 10 * goal.accuracy
        checked = self.ratio is not None and slack > _SKETCH_ERROR and not goal.final
        if checked or self.plain.shortcuts_hold(problem, self.modes, slack):
            return True
        self.plain, self.ratio = self.plain.exact(problem), None
        self._jump(pad(self.modes, (0, self.plain.count - self.modes.shape[3])))
        return False

    def _leave_sketch(self) -> None:
        sketch, self.plain = self.mesh, self.plain.on(self.mesh.edges, self.points)
        self.modes = sketch.subdivision(self.mesh)[1].to(self.modes.dtype) @ self.modes
        self.acceleration = self.acceleration.handed_on()

    def _leave_saddle(self, problem: Problem, pushed: Path, report: Iteration) -> Iteration:
        """Goes on from the pushed path. If that only leads to saddles again, gives up."""
        if self.pushes >= _MOST_PUSHES:
            return replace(report, gave_up=True, lead=pushed)
        path = pushed.on(self.mesh.edges)
        self._jump(_modes_of(problem, path, self.multiplier, self.plain.count))
        self.ratio, self.pushes = None, self.pushes + 1
        return report

    def _meet_level(self, problem: Problem, level: Tensor) -> None:
        """Removes the last miss of the observable, which is of the order of the residual."""
        equations = self.plain.equations(problem)
        value, slope = problem.observe(self.plain.last(problem, self.modes))
        response = equations.linear_response(slope)
        self.modes[0] += (level - value) / (slope @ equations.last(response)) * response
