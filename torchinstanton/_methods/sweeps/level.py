"""The accelerated and safeguarded iteration on one mesh."""

import math
from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Tensor

from ..._linalg.anderson import Anderson
from ..base import Record
from .carry import carry_momenta, carry_states
from .equations import Equations
from .forced import real_rows
from .lesson import Lesson
from .mesh import equal_arclength
from .seed import escape_momentum

HISTORY_BYTES = 2**29
_LONGEST_HISTORY = 20
# The share of the plain step that is taken. Lessons take care of the directions that overshoot,
# except for neutral modes, whose path reaches back beyond the times of any lesson.
_DAMPING, _TAUGHT_DAMPING = 0.5, 0.8
# The sweeps are this much more accurate than the residual, or their noise derails the acceleration.
_INNER = 100
# Those that may be the last are more accurate still, since their error stays in the action.
_INNER_AT_LAST = 300
# Below this residual the iteration is close enough to linear to trust the extrapolation.
_NEAR = 0.03
# Steps may differ from those of equal arclength by this share.
_UNEVEN = 0.03
_MOST_REMESHES = 6
_MOST_RETREATS = 20
# Sweeps without progress before the lessons are dropped, and before a mesh is given up.
_PATIENCE_WITH_LESSONS, _PATIENCE, _FINAL_PATIENCE = 6, 20, 80


@dataclass
class Anchor(Record):
    """The last accepted momentum, to which a bad step falls back.

    Attributes:
        size: The norm of its residual.
        merit: The action plus the cost, or plus `penalty` times the miss of an event.
        stride: The length of the step that was taken from it.
    """

    p: Tensor
    size: float = math.inf
    merit: float = math.inf
    penalty: float = 0.0
    stride: float = math.inf
    near: bool = False


@dataclass
class Level(Record):
    """An iterate on one mesh. `Equations` describes `t`, `p`, `x` and `g`.

    Attributes:
        lessons: From the coarser meshes. They precondition this one, which then needs few sweeps.
        radius: The longest step allowed.
        retreats: The steps rejected since the last one was accepted.
        idle: The sweeps since the residual last fell below `best`.
        remeshes: The reparametrizations that only polished the mesh.
    """

    t: Tensor
    p: Tensor
    x: Tensor
    g: Tensor
    anderson: Anderson
    anchor: Anchor
    lessons: list[Lesson] = field(default_factory=list)
    multiplier: float = 0.0
    action: float = 0.0
    residual: float = 1.0
    radius: float = math.inf
    best: float = math.inf
    best_action: float = 0.0
    retreats: int = 0
    blow_ups: int = 0
    idle: int = 0
    remeshes: int = 0

    @classmethod
    def begin(cls, t: Tensor, p: Tensor, x: Tensor, g: Tensor, residual: float = 1.0) -> Self:
        memory = min(_LONGEST_HISTORY, max(4, HISTORY_BYTES // p.nbytes))
        return cls(t, p, x, g, Anderson(memory), Anchor(torch.zeros_like(p)), residual=residual)

    @property
    def steps(self) -> int:
        return len(self.t) - 1

    def iterate(self, equations: Equations, tol: float, final: bool) -> str:
        """One forward and one backward sweep, and the update of p. Returns the status.

        A mesh that is not the `final` one updates p even if it has converged, for the next mesh.
        """
        problem, t, p, x = equations.problem, self.t, self.p, self.x
        inner = _INNER_AT_LAST if final and self.residual < 30 * tol else _INNER
        accuracy = max(min(max(self.residual, tol) / inner, 3e-3), 4 * problem.eps)
        self.idle += 1
        if (reached := equations.forward(t, p, x, accuracy)) < len(t):
            return self._blown_up(reached + 1)
        last = problem.start + equations.linear.from_modes(x[-1])
        value, slope = problem.observe(last)
        if not equations.backward(t, p, x, self.g, slope, accuracy):
            return self._blown_up()
        unit, level = self.g[:, equations.forced.index], problem.end.level
        excess = value if level is None else value - level
        numbers = torch.cat([equations.overlaps(t, x, p, unit).flatten(), excess[None]]).tolist()
        if not all(map(math.isfinite, numbers)):
            return self._blown_up()
        energy, _, overlap, power, gap = numbers
        if not power > 0:
            return self._without_slope(equations, last, energy, gap)

        multiplier = problem.end.gain if level is None else (overlap - gap) / power
        change = multiplier * unit - p
        residual = equations.whiten(t, x, change)
        size, scale = float(residual.norm()), math.sqrt(max(energy, multiplier**2 * power))
        self.multiplier, self.residual = multiplier, size / scale if size else 0.0
        self.action = energy / 2 - (0 if level is None else multiplier * gap)

        def merit(penalty: float) -> float:
            cost = -problem.end.gain * gap if level is None else penalty * abs(gap)
            return float(energy / 2 + cost)

        anchor = self.anchor
        leeway = 4 if anchor.near else 1.5 if self.retreats > 1 else 1
        if size > leeway * anchor.size and (anchor.near or merit(anchor.penalty) > anchor.merit):
            return self._retreat(min(0.5, max(0.1, anchor.size / size)))
        if self.residual < 0.9 * self.best:
            self.best, self.best_action, self.idle = self.residual, self.action, 0
        new_mesh = self._better_mesh(equations)
        accurate = accuracy <= max(tol / 3, 4 * problem.eps)
        done = self.residual <= tol and accurate and new_mesh is None
        if done and final:
            return "converged"
        if not done and self.idle > (_FINAL_PATIENCE if final else _PATIENCE):
            return self._failure(level is not None)

        if self.lessons and self.idle >= _PATIENCE_WITH_LESSONS:
            self._forget()
        # The sweeps can amplify rounding errors that break a symmetry, faster than they are learnt.
        equations.forced.drop_faint(change, residual, scale * min(1e6 * problem.eps, tol / 10))
        penalty = 1.5 * abs(multiplier)
        self.anchor = Anchor(p, size, merit(penalty), penalty, near=self.residual < _NEAR)
        self._advance(equations, change, residual, math.sqrt(max(energy, 0)))
        if new_mesh is not None:
            self.move(equations, new_mesh)
        return "converged" if done else "running"

    def _advance(self, equations: Equations, change: Tensor, residual: Tensor, norm: float) -> None:
        anchor = self.anchor
        step, stride = change, anchor.size
        if norm:
            plain = _DAMPING * change
            if self.lessons:
                plain.addcmul_(change, ~equations.forced.neutral, value=_TAUGHT_DAMPING - _DAMPING)
            for lesson in self.lessons:
                plain += lesson.correction(equations, self.t, self.x, change)
            image = real_rows(plain.add_(self.p))
            mixed = self.anderson.mix(image.flatten(), residual).view_as(image)
            step = torch.empty_like(change)
            torch.sub(mixed, real_rows(self.p), out=real_rows(step))
            whitened = equations.whiten(self.t, self.x, step)
            stride, slope = torch.stack([whitened.norm(), whitened @ residual]).tolist()
            if not (slope > 0 or anchor.near):
                # The extrapolation leads uphill, to a saddle of the action. Go the other way.
                self.anderson = Anderson(self.anderson.memory)
                step, stride = change * (stride / anchor.size), stride
        anchor.stride = min(stride, self.radius, norm or math.inf)
        self.p = self.p + step * (anchor.stride / stride if stride else 0.0)
        self.radius = max(self.radius, (1.2 if self.retreats else 2) * anchor.stride)
        self.retreats = 0

    def _forget(self) -> None:
        self.lessons = []
        self.anderson = Anderson(self.anderson.memory)

    def _retreat(self, share: float) -> str:
        """Keeps only a `share` of the last step."""
        self.retreats += 1
        if self.retreats == 2:
            self._forget()
        self.p = self.anchor.p + share * (self.p - self.anchor.p)
        self.radius = self.anchor.stride = share * self.anchor.stride
        return "running" if self.retreats <= _MOST_RETREATS else "diverged"

    def _blown_up(self, reached: int | None = None) -> str:
        """Retreats from a momentum that is too large within its first `reached` nodes."""
        self.blow_ups += 1
        if math.isinf(self.anchor.size):
            # A new mesh has nothing to fall back on. At first, the later momentum is spared.
            self.anchor.p = self.p.clone()
            self.anchor.p[: reached if self.retreats < 2 else None] = 0
        return self._retreat(0.3) if self.p.any() else "diverged"

    def _without_slope(self, equations: Equations, last: Tensor, energy: float, gap: float) -> str:
        """Deals with an end at which no forcing changes the observable, to first order."""
        is_event = equations.problem.end.level is not None
        if self.p.any() and math.isfinite(self.anchor.size):
            return self._retreat(0.5) if self.retreats < 8 else self._failure(is_event, True)
        if self.p.any() and is_event and gap:
            return "unreachable"
        self.p = torch.zeros_like(self.p)
        if energy:
            return "running"
        if gap or not is_event:
            momentum = escape_momentum(equations, last, -float(self.t[equations.first]))
            equations.backward(self.t, self.p, self.x, self.g, momentum, 1e-3)
            self.p = self.g[:, equations.forced.index].clone()
            if self.p.any() or is_event:
                return "running" if self.p.any() else "unreachable"
        self.action = self.residual = self.multiplier = 0.0
        return "converged"

    def _failure(self, is_event: bool, runaway: bool = False) -> str:
        if runaway or abs(self.action) > 100 * abs(self.best_action):
            return "unreachable" if is_event and not self.blow_ups else "diverged"
        return "diverged" if self.blow_ups and self.best > _NEAR else "stalled"

    def _better_mesh(self, equations: Equations) -> Tensor | None:
        """The mesh of equal arclength, if this one is further from it than p is from its limit."""
        if not equations.first or self.remeshes >= _MOST_REMESHES:
            return None
        travelled = equations.pace(self.t, self.x)
        if not travelled[-1] > 0:
            return None
        t = equal_arclength(
            self.t, travelled, self.steps, equations.linear, equations.scheme.growth
        )
        # The first steps are long and hardly matter, so they never settle and need not.
        care = (torch.arange(1, self.steps, device=t.device) / 32).clamp(max=1) ** 2
        uneven = float(((t[1:].diff() / self.t[1:].diff()).log().abs() * care).max())
        if not max(_UNEVEN, min(20 * self.residual, 1.5)) < uneven < math.inf:
            return None
        # Along a neutral mode, an unsettled start of the path can ask for absurdly early times.
        t[:-1].clamp_(min=2 * self.t[:-1] + self.t[1])
        self.remeshes += self.residual < _NEAR
        if uneven > 0.3:
            self.anderson = Anderson(self.anderson.memory)
        return t

    def move(self, equations: Equations, t: Tensor) -> None:
        """Carries the iterate to other times, one path at a time to spare memory."""
        self.p = carry_momenta(self.t, self.p, t, equations.forced.rates)
        self.x = carry_states(self.t, self.x, t)
        self.g = carry_states(self.t, self.g, t)
        self.t, self.anchor = t, Anchor(torch.zeros_like(self.p))
        self.anderson.forget_last()
        if self.residual < _NEAR:
            self.best = math.inf
