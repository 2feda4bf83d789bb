"""The sweeps of Grafke, Grauer, Schäfer and Vanden-Eijnden (arXiv:1309.5175).

An iteration integrates x forward and p backward, on nodes at equal times or at equal arclength, and
takes a step of `marching.descent`. A solve has two phases:

1. "other meshes": it converges roughly on meshes of …, 1/16, 1/4 of the steps. Each hands the next
   its momentum and its quasi-Newton pairs, and their actions give the error estimate. That needs
   two of them, so a sweep of few steps also solves on finer meshes.
2. "final mesh": it converges to `tol` on the mesh that was asked for.

In both, `ArclengthSweep` moves its nodes whenever they are further from equal arclength than the
momentum is from its limit.

A failure on another mesh only skips that mesh. "Converged" means that the residual on the final
mesh is below `tol`. The error of that mesh is estimated but not controlled, and the path is not
tested for being a minimum.
"""

import math
import operator
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import ClassVar

import torch
from torch import Tensor

from ..._discretisation.modes import Modes, modes_of
from ..._discretisation.term import Term
from ..._linalg.lbfgs import most_pairs
from ..._problem.problem import Problem
from ..._record import Record
from ..marching.descent import Descent, Iterate
from ..marching.equations import Evaluation
from ..marching.guess import refusal, timed
from ..method import Guess, Method, Progress, Solution
from . import mesh
from .equations import SCHEMES, WEIGHTS_BYTES, FromFixedPoint, FromStart
from .solution import MeshResult, in_arclength, in_time

_FEWEST_STEPS = 4
# The steps are divided by the second number for as long as that leaves at least the first.
_COARSEST, _REFINEMENT = 32, 4
# Other meshes stop at a residual of this over their steps squared, which leaves about their own
# error in the action. It depends on the order to which the action feels the residual.
_RESIDUALS, _LARGEST_RESIDUAL = {1: 0.05, 2: 20.0}, 1e-2
# The waveform relaxation of `windows` is this much more accurate than the residual, or its errors
# would spoil the quasi-Newton pairs.
_WINDOWS = 100
# Its errors enter the action to first order, and must stay below those of a fine mesh. So the
# factor grows like the square of the steps over the first number, up to the second.
_SQUARED_STEPS, _FINEST_WINDOWS = 2000, 3000
# Iterations without progress before another mesh is given up, and before the final one is.
_PATIENCE, _FINAL_PATIENCE = 20, 80
# Steps may differ from those of equal arclength by this share, or by so many times the residual.
_UNEVEN, _UNEVEN_PER_RESIDUAL = 0.03, 20
# On a coarse mesh the nodes can cycle, so they move only so often once the residual is small.
_MOST_MOVES, _SMALL_RESIDUAL = 6, 0.03


@dataclass
class SweepState(Record):
    """The state of a sweep.

    Attributes:
        t: The finite times of the nodes.
        schedule: The numbers of steps of this mesh, and of those to come.
        results: Those of the last few meshes that have converged.
        fallback: The iteration that the next mesh starts from if this one fails, and its times.
        moves: How often the nodes of this mesh have moved at a small residual.
    """

    t: Tensor
    descent: Descent
    schedule: list[int]
    results: list[MeshResult]
    fallback: Descent
    fallback_t: Tensor
    moves: int = 0
    equations: FromStart | None = field(default=None, init=False)


class _Sweep(Method[SweepState]):
    default_iterations = 1000
    state_version = 4
    _equations: ClassVar[type[FromStart]]
    _solution: Callable[[FromStart, Iterate, list[MeshResult]], Solution]

    def __init__(self, steps: int, scheme: str) -> None:
        if not hasattr(steps, "__index__") or steps < _FEWEST_STEPS:
            raise ValueError(
                f"steps must be an integer of at least {_FEWEST_STEPS}, not {steps!r}."
            )
        if not isinstance(scheme, str) or scheme not in SCHEMES:
            raise ValueError(f'scheme must be "euler" or "heun", not {scheme!r}.')
        self.steps = operator.index(steps)
        self.scheme = scheme

    @abstractmethod
    def _times(self, modes: Modes, steps: int, path: tuple[Tensor, Tensor] | None) -> Tensor:
        """Returns the finite times of a mesh, given the times and the modes of a path if any."""

    def _better_times(self, state: SweepState, modes: Modes, iterate: Iterate) -> Tensor | None:
        """Returns the times to move the nodes to, if they should move."""
        return None

    def memory(self, size: int) -> float:
        path = 8 * size * (self.steps + 1)
        return 8.0 * path + 3 * most_pairs(path) * min(path, 2**27) + min(4 * path, WEIGHTS_BYTES)

    def refusal(self, problem: Problem) -> str:
        return refusal(type(self).__name__, problem)

    def init(self, problem: Problem, tol: float, guess: Guess | None) -> SweepState:
        schedule, modes = [self.steps], modes_of(problem)
        while schedule[0] >= _COARSEST * _REFINEMENT:
            schedule.insert(0, schedule[0] // _REFINEMENT)
        if len(schedule) == 1:
            # A coarser mesh would say nothing about the error, and a finer one is cheap.
            schedule.insert(0, _REFINEMENT * self.steps)
        if guess is None:
            equations = self._new(modes, self._times(modes, schedule[0], None))
            unknown = equations.zero()
        else:
            t, x, p = timed(problem, guess)
            y, p = modes.basis.to_modes(x - problem.origin), modes.basis.to_modes(p, True)
            equations = self._new(modes, self._times(modes, schedule[0], (t, y)))
            momenta = mesh.move_momenta(modes, t, modes.forced(p)[None], equations.times)
            unknown = equations.join(momenta, equations.start_noise(p[:1]))[0]
        t = equations.times
        state = SweepState(t, Descent.begin(unknown), schedule, [], Descent.begin(unknown), t)
        state.equations = equations
        return state

    def step(self, problem: Problem, tol: float, state: SweepState) -> Progress:
        equations, descent = self._current(problem, state), state.descent
        steps, final = state.schedule[0], len(state.schedule) == 1
        slack = _RESIDUALS[problem.end.order]
        goal = tol if final else max(tol, min(slack / steps**2, _LARGEST_RESIDUAL))
        status = self._iterate(state, equations, goal, _FINAL_PATIENCE if final else _PATIENCE)
        iterate = descent.iterate
        action, residual = (iterate.action, iterate.residual) if iterate else (0.0, 1.0)
        progress = Progress(action, residual, steps + 1, "final mesh" if final else "other meshes")
        if final and status in ("stalled", "diverged"):
            detail = (
                f"With {steps} steps the residual came no lower than "
                f"{min(descent.watch.residual, 1):.1e}. The steps may be too long for this drift: "
                "take more, or use Collocation()."
            )
            return replace(progress, status=status, detail=detail)
        if final:
            return replace(progress, status=status)
        if status != "running":
            self._next_mesh(state, equations, status == "converged")
        return progress

    def finish(self, problem: Problem, state: SweepState) -> Solution:
        equations, iterate = self._current(problem, state), state.descent.iterate
        if iterate is None:
            rest, zero = equations.modes.zero.expand(len(state.t), -1), equations.zero()
            at = Evaluation(zero, zero, zero.new_zeros(()), state.t, rest, rest[None])
            iterate = Iterate(at, zero, 0.0, 0.0, 0.0, 0.0, 1.0)
        return self._solution(equations.on(iterate.at.t), iterate, state.results)

    def _iterate(self, state: SweepState, equations: FromStart, goal: float, patience: int) -> str:
        """Sweeps once, and returns the status of this mesh."""
        descent, floor = state.descent, 4 * equations.problem.rounding
        expected = descent.iterate.residual if descent.iterate else 1.0
        equations.previous = descent.iterate.at if descent.iterate else None
        factor = min(max(_WINDOWS, state.schedule[0] ** 2 / _SQUARED_STEPS), _FINEST_WINDOWS)
        equations.accuracy = max(min(max(expected, goal) / factor, 3e-3), floor)
        judged = descent.step is not None
        outcome = descent.advance(equations, equations.evaluate(descent.trial))
        equations.previous = None
        if outcome in ("unreachable", "diverged"):
            return outcome
        if outcome == "accepted" and (iterate := descent.iterate):
            settled = judged or iterate.residual <= goal
            times = self._better_times(state, equations.modes, iterate) if settled else None
            if times is not None:
                state.descent = _moved(equations, replace(descent, trial=iterate.at.unknown), times)
                state.t, state.moves = times, state.moves + (iterate.residual < _SMALL_RESIDUAL)
                if iterate.residual >= _SMALL_RESIDUAL:
                    state.descent.watch = descent.watch
            elif equations.accuracy > max(iterate.residual / 3, goal / 3, floor):
                # The windows were too rough to confirm this residual, or to judge the next step.
                descent.step = None
            elif iterate.residual <= goal:
                return "converged"
        return descent.failure(patience) or "running"

    def _next_mesh(self, state: SweepState, equations: FromStart, converged: bool) -> None:
        """Goes on to the next mesh."""
        schedule, results, iterate = state.schedule[1:], state.results, state.descent.iterate
        if converged and iterate is not None:
            results = [
                *results[-2:],
                MeshResult(state.schedule[0], iterate.action, state.t, state.descent.trial),
            ]
            state.fallback, state.fallback_t = state.descent, state.t
        if len(schedule) == 1 and len(results) < 2:
            # With one other mesh, the two actions could agree by chance.
            if state.schedule[0] < self.steps // 2:
                schedule.insert(0, self.steps // 2)
            elif state.schedule[0] != 2 * self.steps:
                schedule.insert(0, 2 * self.steps)
        source, t, steps = replace(state.fallback), state.fallback_t, schedule[0]
        if len(results) > 1 and results[-2].steps < results[-1].steps < steps:
            # Richardson extrapolation, not to the limit but to the error that the new mesh has.
            earlier, order = results[-2], SCHEMES[self.scheme].tableau.order
            coarser, finer = (
                (results[-1].steps / count) ** order for count in (earlier.steps, steps)
            )
            gained = source.trial - _transfer(equations.on(earlier.t), t, earlier.unknown[None])[0]
            source.trial = source.trial + gained * ((1 - finer) / (coarser - 1))
        path = source.iterate and (source.iterate.at.t, source.iterate.at.y)
        times = self._times(equations.modes, steps, path or None)
        state.descent = _moved(equations.on(t), source, times)
        state.t, state.schedule, state.results, state.moves = times, schedule, results, 0

    def _new(self, modes: Modes, t: Tensor) -> FromStart:
        return self._equations(Term(modes, modes.basis.rates), t, SCHEMES[self.scheme])

    def _current(self, problem: Problem, state: SweepState) -> FromStart:
        if state.equations is None or state.equations.problem is not problem:
            state.equations = self._new(modes_of(problem), state.t)
        state.equations = state.equations.on(state.t)
        return state.equations


def _transfer(equations: FromStart, times: Tensor, rows: Tensor) -> Tensor:
    p, noise = equations.split(rows)
    return equations.join(mesh.move_momenta(equations.modes, equations.times, p, times), noise)


def _moved(equations: FromStart, descent: Descent, times: Tensor) -> Descent:
    transfer = partial(_transfer, equations, times)
    return descent.moved(transfer(descent.trial[None])[0], transfer)


class ArclengthSweep(_Sweep):
    """The paper's iteration, on nodes at equal arclength in the noise norm.

    It covers an infinite duration, and ends at a `Momentum`, a `Cost` or an `Event`.

    Args:
        steps: The number of steps. The result has one node more.
        scheme: "euler" or "heun", of order 1 and 2.
    """

    _equations, _solution = FromFixedPoint, staticmethod(in_arclength)

    def __init__(self, steps: int, scheme: str = "heun") -> None:
        super().__init__(steps, scheme)

    def __repr__(self) -> str:
        return f"ArclengthSweep(steps={self.steps}, scheme={self.scheme!r})"

    def refusal(self, problem: Problem) -> str:
        if (reason := super().refusal(problem)) or problem.duration.stationary:
            return reason
        duration = problem.duration.length
        return (
            f"ArclengthSweep follows paths of infinite duration. For duration={duration:g} use "
            f"TimeSweep({self.steps}, t_min={-duration:g}) or Collocation()."
        )

    def _times(self, modes: Modes, steps: int, path: tuple[Tensor, Tensor] | None) -> Tensor:
        growth, horizon = SCHEMES[self.scheme].growth, math.log(steps)
        if path and (times := mesh.equal_arclength(modes, *path, steps, growth)) is not None:
            return times
        return mesh.graded_times(modes.basis, steps - 1, horizon / (modes.basis.slowest_decay or 1))

    def _better_times(self, state: SweepState, modes: Modes, iterate: Iterate) -> Tensor | None:
        if state.moves >= _MOST_MOVES or not iterate.norm:
            return None
        times = self._times(modes, state.schedule[0], (state.t, iterate.at.y))
        allowed = max(_UNEVEN, min(_UNEVEN_PER_RESIDUAL * iterate.residual, 1.5))
        if mesh.unevenness(state.t, times) <= allowed:
            return None
        # Along a neutral mode, an unsettled start of the path can ask for absurdly early times.
        return torch.maximum(times, 2 * state.t + state.t[0])


class TimeSweep(_Sweep):
    """The paper's iteration, on nodes at equal times.

    It ends at a `Momentum`, a `Cost` or an `Event`.

    Args:
        steps: The number of steps. The result has one node more.
        t_min: The negative time at which the path leaves the start. A finite duration begins at
            −duration, and `t_min` must not be later than that.
        scheme: "euler" or "heun", of order 1 and 2.
    """

    _equations, _solution = FromStart, staticmethod(in_time)

    def __init__(self, steps: int, t_min: float, scheme: str = "heun") -> None:
        super().__init__(steps, scheme)
        if not isinstance(t_min, Real | Tensor) or not -math.inf < t_min < 0:
            raise ValueError(
                f"t_min must be a negative, finite number, because time ends at 0, not {t_min!r}."
            )
        self.t_min: float = float(t_min)

    def __repr__(self) -> str:
        return f"TimeSweep(steps={self.steps}, t_min={self.t_min:g}, scheme={self.scheme!r})"

    def refusal(self, problem: Problem) -> str:
        duration = problem.duration.length
        if (reason := super().refusal(problem)) or not -self.t_min * (
            1 + 1e-12
        ) < duration < math.inf:
            return reason
        return (
            f"t_min={self.t_min:g} leaves out part of duration={duration:g}. "
            f"Pass t_min={-duration:g}."
        )

    def _times(self, modes: Modes, steps: int, path: tuple[Tensor, Tensor] | None) -> Tensor:
        duration = modes.problem.duration
        if steps != self.steps and duration.stationary:
            # Most of a long time is spent at rest, and fewer equal steps would miss the event.
            return mesh.graded_times(modes.basis, steps, -self.t_min)
        return (mesh.fractions(steps, modes.zero.device) - 1) * duration.horizon(-self.t_min)
