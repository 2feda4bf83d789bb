"""The two sweep methods: a ladder of meshes, of which the last is the one asked for."""

import math
import operator
from abc import abstractmethod
from dataclasses import dataclass, field
from itertools import pairwise
from numbers import Real
from typing import ClassVar

import torch
from torch import Tensor

from ..._old.build import old
from ..._old.problem import Problem
from ..base import Guess, Method, Progress, Record, Solution
from .carry import carry_momenta, carry_states
from .equations import Equations, trapezoid_weights
from .lesson import Lesson
from .level import HISTORY_BYTES, Level
from .mesh import equal_arclength, fractions, from_fixed_point, graded_times
from .schemes import SCHEMES
from .seed import timed
from .tables import TABLES_BYTES

_FEWEST_STEPS, _COARSEST, _REFINEMENT = 4, 32, 4


@dataclass
class SweepState(Record):
    """The iterate, and what the other meshes have told.

    Attributes:
        ladder: The numbers of steps that are still to come.
        origin: What a mesh starts from: the last converged one, or else the user's `guess`.
        earlier: The times and the momenta of the mesh that converged before `origin`.
        rungs, actions: The steps and the action of each converged mesh.
    """

    level: Level
    ladder: list[int]
    guess: list[Tensor] | None
    origin: Level | None = None
    earlier: list[Tensor] | None = None
    rungs: list[int] = field(default_factory=list)
    actions: list[float] = field(default_factory=list)
    equations: Equations | None = field(default=None, init=False)


def _extrapolated_error(meshes: list[tuple[int, float]], order: float) -> float:
    """The error of the last action in a list of steps and actions."""

    def errors(order: float) -> list[float]:
        scaled = [((meshes[-1][0] / steps) ** order, action) for steps, action in meshes[-3:]]
        return [(b - a) / (h - k) for (h, a), (k, b) in pairwise(scaled) if h != k]

    nominal = errors(order)
    if len(nominal) == 2 and abs(nominal[0] - nominal[1]) <= 0.6 * max(map(abs, nominal)):
        return 2 * abs(nominal[1])
    # The order is not confirmed, and the latest difference may be small by chance.
    cautious = errors(order / 2)
    return max(2 * abs(cautious[-1]), abs(cautious[0]) / 2) if cautious else math.inf


class _Sweep(Method[SweepState]):
    default_iterations = 1000
    state_version = 2
    _first_finite: ClassVar[int]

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
    def _check_duration(self, duration: float) -> None:
        """Raises ValueError unless the method can cover this duration."""

    @abstractmethod
    def _first_times(self, equations: Equations, steps: int, guess: list[Tensor] | None) -> Tensor:
        """The times of the nodes, when no other mesh has converged."""

    @abstractmethod
    def _refine(self, equations: Equations, steps: int, origin: Level) -> Tensor:
        """The times of the nodes, given the converged mesh `origin`."""

    def _is_alike(self, problem: Problem) -> bool:
        """Whether the other meshes are spaced like the one asked for."""
        return True

    def memory(self, size: int) -> float:
        path = 8.0 * size * (self.steps + 1)
        return 6 * path + min(20 * path, HISTORY_BYTES) + min(7 * path, TABLES_BYTES)

    def init(self, problem: Problem, tol: float, guess: Guess | None) -> SweepState:
        problem = problem if isinstance(problem, Problem) else old(problem)
        if problem.end.point is not None:
            raise ValueError(
                f"{type(self).__name__} cannot end at a Point: its backward sweep needs the "
                "momentum at the end. Use Collocation(), the default method."
            )
        self._check_duration(problem.duration)
        ladder = [self.steps]
        while ladder[0] >= _COARSEST * _REFINEMENT:
            ladder.insert(0, ladder[0] // _REFINEMENT)
        if len(ladder) == 1:
            # A coarser mesh would say nothing about the error, and a finer one is cheap.
            ladder.insert(0, _REFINEMENT * self.steps)
        equations = Equations(problem, SCHEMES[self.scheme], self._first_finite)
        path = None if guess is None else list(timed(problem, guess))
        state = SweepState(self._first_level(equations, ladder.pop(0), path), ladder, path)
        state.equations = equations
        return state

    def step(self, problem: Problem, tol: float, state: SweepState) -> Progress:
        problem = problem if isinstance(problem, Problem) else old(problem)
        equations, level = self._equations(problem, state), state.level
        final = not state.ladder
        # The other meshes need no more accuracy than they have.
        slack = 0.05 if problem.end.level is None else 20.0
        goal = tol if final else max(tol, min(slack / level.steps**2, 1e-2))
        status = level.iterate(equations, goal, final)
        if final or status == "running":
            detail = "" if status in ("running", "converged") else self._detail(status, level)
            return Progress(level.action, level.residual, level.steps + 1, status, detail)
        if status == "converged":
            if state.origin is not None:
                state.earlier = [state.origin.t, state.origin.p]
            state.origin, state.guess = level, None
            state.rungs.append(level.steps)
            state.actions.append(level.action)
        if len(state.ladder) == 1 and len(state.rungs) < 2:
            # With one other mesh, the two actions could agree by chance.
            if level.steps < self.steps // 2:
                state.ladder.insert(0, self.steps // 2)
            elif level.steps != 2 * self.steps:
                state.ladder.insert(0, 2 * self.steps)
        steps = state.ladder.pop(0)
        if state.origin is None:
            state.level = self._first_level(equations, steps, state.guess)
        else:
            state.level = self._next_level(equations, steps, state.origin, state.earlier)
        if not state.ladder:
            state.origin = state.earlier = None
        return Progress(level.action, level.residual, level.steps + 1)

    def finish(self, problem: Problem, state: SweepState) -> Solution:
        problem = problem if isinstance(problem, Problem) else old(problem)
        equations, level, linear = self._equations(problem, state), state.level, problem.linear
        (x,) = problem.chunked(lambda x: (problem.start + linear.from_modes(x),), level.x)
        (p,) = problem.chunked(lambda g: (level.multiplier * linear.from_modes(g, True),), level.g)
        first, forced = equations.first, equations.forced
        entry = level.multiplier * level.g[first, None, forced.index]
        before = float(forced.dot(entry[0], equations.prelude(entry[0], level.t[first]))) / 2
        weights = trapezoid_weights(level.t)
        error = self._discretisation_error(problem, state)
        if first:
            density = float(forced.dot(entry, forced.apply(entry))) / 2
            weights[first] += before / density if density > 0 else 0.0
        elif math.isinf(problem.duration):
            # Starting late misses about as much action as the linearised path spends before.
            error += 2 * abs(before)
        is_event = problem.end.level is not None
        # The action of an event is stationary, so its error is of higher order in the residual.
        unconverged = 10 * level.residual * (level.residual + 0.01 if is_event else 1)
        rounding = 4 * math.sqrt(level.steps) * problem.eps
        # A poor mesh can overstate the action, which would understate the relative error.
        least = min(filter(None, map(abs, [level.action, *state.actions[-2:]])), default=0.0)
        relative = error / least if least else 0.0
        return Solution(
            x=x,
            p=p,
            t=level.t.clone(),
            weights=weights,
            action=level.action,
            multiplier=level.multiplier,
            error_estimate=relative + unconverged + rounding,
            arclength=equations.arclength(level.t, level.x),
        )

    def _equations(self, problem: Problem, state: SweepState) -> Equations:
        if state.equations is None or state.equations.problem is not problem:
            state.equations = Equations(problem, SCHEMES[self.scheme], self._first_finite)
        return state.equations

    def _first_level(self, equations: Equations, steps: int, guess: list[Tensor] | None) -> Level:
        t = self._first_times(equations, steps, guess)
        x = equations.zero.repeat(steps + 1, 1)
        forced = equations.forced
        p = torch.zeros_like(x[:, forced.index])
        if guess is not None:
            times, _, momenta = guess
            modes = equations.linear.to_modes(momenta, dual=True)[:, forced.index]
            p = carry_momenta(times, modes, t, forced.rates)
        return Level.begin(t, p, x, torch.zeros_like(x))

    def _next_level(
        self, equations: Equations, steps: int, origin: Level, earlier: list[Tensor] | None
    ) -> Level:
        t, order = self._refine(equations, steps, origin), equations.scheme.order
        p, rates = origin.p, equations.forced.rates
        if earlier is not None and (fewer := len(earlier[0]) - 1) < origin.steps < steps:
            # Richardson extrapolation, not to the limit but to the error that the new mesh has.
            coarser, finer = (origin.steps / fewer) ** order, (origin.steps / steps) ** order
            gained = p - carry_momenta(earlier[0], earlier[1], origin.t, rates)
            p = p + gained * ((1 - finer) / (coarser - 1))
        p = carry_momenta(origin.t, p, t, rates)
        x, g = (carry_states(origin.t, rows, t) for rows in (origin.x, origin.g))
        expected = min(1.0, 100 / min(steps, origin.steps) ** order)
        level = Level.begin(t, p, x, g, expected)
        level.multiplier, level.action = origin.multiplier, origin.action
        level.lessons = list(origin.lessons)
        if origin.anderson.count:
            level.lessons.append(Lesson.learn(origin.t, origin.anderson))
        return level

    def _discretisation_error(self, problem: Problem, state: SweepState) -> float:
        """The absolute error of the action, from its differences between the meshes."""
        order, level = SCHEMES[self.scheme].order, state.level
        meshes = [*zip(state.rungs, state.actions, strict=True)]
        if self._is_alike(problem):
            return _extrapolated_error([*meshes, (level.steps, level.action)], order)
        gap = abs(level.action - meshes[-1][1]) if meshes else math.inf
        # The gap is nearly all of the error, and the other meshes can agree by chance.
        return 1.25 * gap + _extrapolated_error(meshes, order)

    def _detail(self, status: str, level: Level) -> str:
        if status == "unreachable":
            return ""
        return (
            f"With {level.steps} steps the residual came no lower than {min(level.best, 1):.1e}. "
            "The steps may be too long for this drift: take more, or use Collocation()."
        )


class ArclengthSweep(_Sweep):
    """The paper's iteration, on nodes at equal arclength in the noise norm.

    It covers an infinite duration, and ends at a `Momentum`, a `Cost` or an `Event`.

    Args:
        steps: The number of steps. The result has one node more.
        scheme: "euler" or "heun", of order 1 and 2.
    """

    _first_finite = 1

    def __init__(self, steps: int, scheme: str = "heun") -> None:
        super().__init__(steps, scheme)

    def __repr__(self) -> str:
        return f"ArclengthSweep(steps={self.steps}, scheme={self.scheme!r})"

    def _check_duration(self, duration: float) -> None:
        if math.isfinite(duration):
            raise ValueError(
                f"ArclengthSweep follows paths of infinite duration. For duration={duration:g} use "
                f"TimeSweep({self.steps}, t_min={-duration:g}) or Collocation()."
            )

    def _first_times(self, equations: Equations, steps: int, guess: list[Tensor] | None) -> Tensor:
        if guess is not None:
            t, x, _ = guess
            offsets = equations.linear.to_modes(x - equations.problem.start)
            t = torch.nn.functional.pad(t, (1, 0), value=-math.inf)
            travelled = equations.pace(t, torch.cat([equations.zero[None], offsets]))
            if len(t) > _FEWEST_STEPS and travelled[-1] > 0:
                return equal_arclength(
                    t, travelled, steps, equations.linear, equations.scheme.growth
                )
        horizon = math.log(steps) / (equations.linear.slowest_decay or 1.0)
        return from_fixed_point(graded_times(equations.linear, steps - 1, horizon))

    def _refine(self, equations: Equations, steps: int, origin: Level) -> Tensor:
        travelled = equations.pace(origin.t, origin.x)
        if not travelled[-1] > 0:
            travelled = fractions(origin.steps, travelled.device)
        return equal_arclength(
            origin.t, travelled, steps, equations.linear, equations.scheme.growth
        )


class TimeSweep(_Sweep):
    """The paper's iteration, on nodes at equal times.

    It ends at a `Momentum`, a `Cost` or an `Event`.

    Args:
        steps: The number of steps. The result has one node more.
        t_min: The negative time at which the path leaves the start. A finite duration begins at
            −duration, and `t_min` must not be later than that.
        scheme: "euler" or "heun", of order 1 and 2.
    """

    _first_finite = 0

    def __init__(self, steps: int, t_min: float, scheme: str = "heun") -> None:
        super().__init__(steps, scheme)
        if not isinstance(t_min, Real | Tensor) or not -math.inf < t_min < 0:
            raise ValueError(
                f"t_min must be a negative, finite number, because time ends at 0, not {t_min!r}."
            )
        self.t_min: float = float(t_min)

    def __repr__(self) -> str:
        return f"TimeSweep(steps={self.steps}, t_min={self.t_min:g}, scheme={self.scheme!r})"

    def _check_duration(self, duration: float) -> None:
        if -self.t_min * (1 + 1e-12) < duration < math.inf:
            raise ValueError(
                f"t_min={self.t_min:g} leaves out part of duration={duration:g}. "
                f"Pass t_min={-duration:g}."
            )

    def _first_times(self, equations: Equations, steps: int, guess: list[Tensor] | None) -> Tensor:
        problem = equations.problem
        if steps != self.steps and not self._is_alike(problem):
            return graded_times(equations.linear, steps, -self.t_min)
        return (fractions(steps, problem.space.device) - 1) * min(-self.t_min, problem.duration)

    def _is_alike(self, problem: Problem) -> bool:
        # Most of a long time is spent at rest, and fewer equal steps would miss the event itself.
        return math.isfinite(problem.duration)

    def _refine(self, equations: Equations, steps: int, origin: Level) -> Tensor:
        return self._first_times(equations, steps, None)
