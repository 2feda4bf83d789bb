"""Accelerated relaxation of the whole path, for large states with any covariance.

Each iteration evaluates drift and adjoint on the whole path, and then solves the linear part of
Hamilton's equations exactly, p first. The nonlinearity is switched on in steps, which keeps the
iteration stable and on the branch that grows out of the linear response.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from ..._problem.problem import Problem
from ..anderson import Anderson
from ..reach import aim_at_level
from .homotopy import Homotopy
from .mesh import Mesh
from .modal import ModalEquations, as_modes, as_real
from .path import Goal, Iteration, Path, Solver
from .stability import CLEARLY_STABLE, CLEARLY_UNSTABLE, NEUTRAL, largest_ratio

_HISTORY_BYTES = 2**29
_SHORTEST_HISTORY, _LONGEST_HISTORY = 6, 60
_WORKING_PATHS = 24
_MOST_PUSHES = 2
# The residual at which a strength below 1 has served its purpose: at first, and after a failure.
_BRISK, _CAREFUL = 0.1, 0.03


def _history_length(entry_bytes: int) -> int:
    return min(_LONGEST_HISTORY, max(_SHORTEST_HISTORY, _HISTORY_BYTES // entry_bytes))


def relaxation_memory(size: int, intervals: int) -> float:
    """The peak in bytes: working copies of the path, the propagator, and the history."""
    path_bytes = 8 * size * intervals * Relaxation.points
    return float(path_bytes * (_WORKING_PATHS + 2 * _history_length(2 * path_bytes)))


@dataclass
class Relaxation(Solver):
    """Anderson-accelerated fixed-point iteration.

    Attributes:
        modes: `(2, intervals, points, modes)`: x − start, and p divided by the multiplier.
        norms: What makes the residual relative, in x and in p.
        ratio: The largest ratio of `largest_ratio`, once it has been measured.
        restarts: How often the nonlinearity has been switched off to begin again.
        pushes: How often the path has been pushed off a saddle.
        pace: The residual at which the nonlinearity is strengthened.
    """

    points: ClassVar[int] = 6
    calibration: ClassVar[float] = 0.2

    edges: Tensor
    modes: Tensor
    multiplier: float
    homotopy: Homotopy
    anderson: Anderson
    norms: Tensor | None = None
    ratio: float | None = None
    restarts: int = 0
    pushes: int = 0
    pace: float = _BRISK
    _equations: ModalEquations | None = field(default=None, init=False)

    @classmethod
    def begin(cls, problem: Problem, path: Path, cold: bool) -> Self:
        linear = problem.linear
        multiplier = problem.end.gain if problem.end.level is None else path.multiplier
        x, p = linear.to_modes(path.x - problem.start), linear.to_modes(path.p, dual=True)
        modes = torch.stack([x, p / (multiplier or 1.0)])
        if linear.rates.is_complex():
            modes = modes.to(linear.rates.dtype)
        memory = _history_length(modes.nbytes)
        solver = cls(path.edges, modes, multiplier, Homotopy(1.0), Anderson(memory))
        if cold:
            solver._restart(problem)
        return solver

    def moved(self, problem: Problem, path: Path, off_pace: bool) -> Self:
        fresh = self.begin(problem, path, False)
        return replace(fresh, ratio=self.ratio, restarts=self.restarts, pushes=self.pushes)

    def memory(self, size: int, intervals: int) -> float:
        return relaxation_memory(size, intervals)

    def path(self, problem: Problem) -> Path:
        x = problem.start + problem.linear.from_modes(self.modes[0])
        p = self.multiplier * problem.linear.from_modes(self.modes[1], dual=True)
        return Path(self.edges, x, p, self.multiplier)

    def ends(self, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
        equations = self._bound(problem)
        first_p = problem.linear.from_modes(self.modes[1, 0], dual=True)
        last_x = problem.start + equations.last(self.modes[0])
        last_p = problem.observe(last_x)[1]
        first_p = equations.mesh.element.left @ first_p
        return self.multiplier * first_p, last_x, self.multiplier * last_p

    def iterate(self, problem: Problem, goal: Goal) -> Iteration:
        homotopy = self.homotopy
        image, multiplier, estimate = self._image(problem)
        if self.norms is None:
            self.norms = self._bound(problem).relative_norms(image)
        difference = (as_real(image) - as_real(self.modes)).float().mul_(self.norms)
        numbers = torch.stack([(difference @ difference).sqrt(), multiplier, estimate]).tolist()
        residual, self.multiplier, action = numbers
        # Only an event's action is stationary, so that its error is the residual's square.
        power = 1 if problem.end.level is None else 2
        enough = goal.accuracy ** (1 / power if goal.counts else 1 / 2)
        enough = max(0.3 * enough, 8 * problem.eps)
        report = Iteration(action, abs(action), residual, 3 * residual**power)
        if homotopy.is_lost(residual, patience=max(30, self.anderson.memory)) or action == 0:
            return self._retreat(problem, goal, report)
        if homotopy.strength == 0 or (homotopy.strength < 1 and residual < self.pace):
            self._jump(homotopy.advance(image))
        elif homotopy.strength == 1 and residual < enough:
            self.modes = image
            self.anderson.forget_last()
            return self._conclude(problem, goal, report)
        else:
            self.modes = as_modes(self.anderson.mix(as_real(image), difference), image)
        return report

    def _bound(self, problem: Problem) -> ModalEquations:
        if self._equations is None:
            self._equations = ModalEquations(problem, Mesh(self.edges, self.points))
        return self._equations

    def _image(self, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
        """The plain iteration's next modes and multiplier, and the action."""
        equations, linear, strength = self._bound(problem), problem.linear, self.homotopy.strength
        x_modes, p_modes = self.modes
        x = linear.from_modes(x_modes).add_(problem.start)
        # The term from a(x) is quadratic in p, so it needs p at its true size.
        size = (self.multiplier or 1.0) if problem.noise.depends_on_state else 1.0
        nonlinear, coupling = equations.nonlinear_terms(x, x_modes, p_modes, size)
        if strength < 1:
            nonlinear, coupling = nonlinear.mul_(strength), coupling.mul_(strength)
        last = equations.mesh.element.right @ x[-1]
        value, slope = problem.observe(last)
        image = torch.empty_like(self.modes, memory_format=torch.contiguous_format)
        new_p = equations.propagator.backward(coupling, linear.to_modes(slope, dual=True), image[1])
        forcing = equations.forcing(x, new_p)
        power, drifted = equations.dots(new_p, forcing, nonlinear)
        if problem.end.level is None:
            multiplier = power.new_tensor(problem.end.gain)
        else:
            # What the observable would gain without noise: ∫⟨p, b − ẋ⟩, by the adjoint equation.
            free = drifted - equations.dot(coupling, x_modes)
            multiplier = (problem.end.level - value - free + slope @ (last - problem.start)) / power
        load = as_modes(as_real(nonlinear).addcmul_(as_real(forcing), multiplier), nonlinear)
        del x, coupling, forcing, nonlinear
        equations.propagator.forward(load, image[0])
        return image, multiplier, multiplier**2 * power / 2

    def _jump(self, modes: Tensor) -> None:
        self.modes, self.norms, self.anderson = modes, None, Anderson(self.anderson.memory)

    def _restart(self, problem: Problem) -> None:
        """Goes to the linear response, with the nonlinearity off."""
        equations = self._bound(problem)
        x = problem.start.expand(*self.modes.shape[1:3], -1)
        modes = torch.zeros_like(self.modes)
        if problem.end.level is not None:

            def respond(momentum: Tensor) -> Tensor:
                return equations.last(equations.linear_response(x, momentum)[0])

            modes[0] = equations.linear_response(x, aim_at_level(problem, problem.start, respond))[
                0
            ]
        self.homotopy = Homotopy(0.0)
        self.restarts += 1
        self._jump(modes)

    def _retreat(self, problem: Problem, goal: Goal, report: Iteration) -> Iteration:
        homotopy = self.homotopy
        if homotopy.strength == 1 and 10 * homotopy.best > report.residual < 1e4 * problem.eps:
            # Rounding errors in the drift allow no better.
            return self._conclude(problem, goal, report)
        if (modes := homotopy.retreat()) is not None:
            self._jump(modes)
        elif homotopy.strength == 1 and not homotopy.anchors and self.restarts < 3:
            self._restart(problem)
        elif homotopy.anchors and self.pace > _CAREFUL:
            # The first mesh and the brisk pace suit mild events. This one needs more care.
            self.edges = self.path(problem).bisected().edges
            self.modes = self.modes.repeat_interleave(2, 1)
            self.pace, self._equations = _CAREFUL, None
            self._restart(problem)
        else:
            if homotopy.anchors:
                self._jump(homotopy.anchors[-1])
            return replace(report, gave_up=True)
        return report

    def _conclude(self, problem: Problem, goal: Goal, report: Iteration) -> Iteration:
        self.homotopy = Homotopy(1.0)
        rough = self.ratio is None
        if self.ratio is None or (goal.final and self.ratio > CLEARLY_STABLE):
            path = self.path(problem)
            if not rough:
                # The mesh that the last one confirms is fine enough.
                path = path.on(self.edges[::2].contiguous())
            self.ratio, pushed = largest_ratio(problem, path, self.anderson.memory, rough)
            if self.ratio > (CLEARLY_UNSTABLE if rough else NEUTRAL):
                return self._leave_saddle(problem, pushed, report)
        if goal.final and problem.end.level is not None:
            self._meet_level(problem, problem.end.level)
        return replace(report, settled=True)

    def _leave_saddle(self, problem: Problem, pushed: Path, report: Iteration) -> Iteration:
        """Goes on from the pushed path. If that only leads to saddles again, gives up."""
        if self.pushes >= _MOST_PUSHES:
            return replace(report, gave_up=True, lead=pushed)
        self._jump(self.begin(problem, pushed.on(self.edges), False).modes)
        self.ratio, self.pushes = None, self.pushes + 1
        return report

    def _meet_level(self, problem: Problem, level: Tensor) -> None:
        """Removes the last miss of the observable, which is of the order of the residual."""
        equations = self._bound(problem)
        x = problem.start + problem.linear.from_modes(self.modes[0])
        value, slope = problem.observe(equations.mesh.element.right @ x[-1])
        response = equations.linear_response(x, slope)[0]
        self.modes[0] += (level - value) / (slope @ equations.last(response)) * response
