"""One damped Newton step for a batch of paths, with a line search along a parabola.

The Newton step is the parabola's tangent. Its bend is a second-order correction, which undoes what
the linearised momentum did not foresee, and so follows a curved valley that a straight step would
climb out of. See Nocedal and Wright, Numerical Optimization, section 15.6.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .functional import Value, choose
from .model import QuadraticModel, Step

# The gain over that of the quadratic model: below the first a step is shortened, below the second
# it is bent, and above the third it is lengthened.
_ACCEPTABLE, _GOOD, _BETTER = 0.1, 0.7, 1.2
# Below this ratio a step overshoots by far. It is shortened faster, however short it is already.
_OVERSHOOT = -100.0
_MOST_BENDS, _BENT_TRIALS, _MOST_TRIALS = 3, 4, 40
_MOST_HALVINGS, _LONGEST = 12, 8.0


@dataclass(frozen=True)
class Outcome:
    """What a step did to one path. Gains and errors are actions.

    Attributes:
        length: The multiple of Newton's step that was taken. It is 0 if none was lower.
        damping: The one that the step was solved with.
        regularisation: The v of `penalty`, which `action` includes.
        predicted, gained: The fall of Φ in the quadratic model, and in fact.
        change: The change of the action, which under a cost is not stationary.
        motion: ∫|ẋ|²dt in the units of the noise, which bounds the terms that cancel in Φ.
        rounding: The rounding error of Φ.
        extent: The largest node, or the largest change that a shortened step asked for.
    """

    length: float
    damping: float
    indefinite: float
    multiplier: float
    merit: float
    action: float
    regularisation: float
    miss: float
    predicted: float
    gained: float
    change: float
    motion: float
    rounding: float
    extent: float

    @property
    def scale(self) -> float:
        """What errors are relative to: the action, unless that is lost in rounding."""
        return max(abs(self.action), 1e-9 * self.motion, 1e-300)


def newton_step(
    model: QuadraticModel, tolerance: Tensor, accuracy: Tensor
) -> tuple[Value, Tensor, list[Outcome]]:
    """Returns the new value, the predicted momenta, and the outcome for each path.

    Args:
        tolerance: That of the linear solve.
        accuracy: A relative gain that is not worth a step beyond Newton's.
    """
    old, mesh = model.value, model.mesh
    step, slope = model.newton_step(tolerance)
    damping, indefinite = model.damping, model.indefinite
    squares = (old.velocity.square() / model.functional.variances[:, None, None]).sum(3)
    motion = (mesh.weights * squares).sum((1, 2))
    rounding = 4 * model.problem.rounding * (old.merit.abs() + (old.action.abs() * motion).sqrt())
    search = _LineSearch(model, step, slope, rounding)
    search.shorten()
    search.lengthen(torch.maximum(accuracy * old.action.abs() / 5, 100 * rounding))
    new, length = search.best, search.length
    share = length.clamp(max=1)
    p = torch.addcmul(old.p, length.clamp(min=1)[:, None, None, None], search.p)
    p = torch.lerp(model.p, p.nan_to_num(0, 0, 0), share[:, None, None, None])
    # If the step has failed, the next one uses the exact gradient.
    p = choose((length == 0) & old.merit.isfinite(), old.p, p)
    multiplier = torch.lerp(
        model.multiplier, (old.multiplier + search.multiplier).nan_to_num(0, 0, 0), share
    )
    extent = torch.maximum(new.nodes.abs(), step.nodes.abs() * (length < 1)[:, None, None])
    squares = (p.square() * model.functional.regulariser.shift).sum(3)
    regularisation = (new.mesh.weights * squares).sum((1, 2)) / 2
    columns = (
        *(length, damping, indefinite, multiplier, new.merit, new.action + regularisation),
        *(regularisation, new.miss, slope.abs() / 2, old.merit - new.merit),
        *((new.action - old.action).abs(), motion, rounding, extent.amax((1, 2))),
    )
    return new, p, [Outcome(*row) for row in torch.stack(columns, 1).tolist()]


class _LineSearch:
    """Each path's best point so far, which lies at `length` on its parabola."""

    def __init__(self, model: QuadraticModel, step: Step, slope: Tensor, rounding: Tensor) -> None:
        self.model, self.step, self.slope = model, step, slope
        self.ceiling = model.value.merit + rounding
        self.p, self.multiplier, _ = model.respond(
            step.nodes, step.stretch if model.retiming else None
        )
        self.length = torch.ones_like(slope)
        self.bend: Step | None = None
        self.best = model.after(step)
        self.ratio = self._ratio()

    def shorten(self) -> None:
        """Bends and halves each step until its gain is acceptable."""
        # Without a factorisation a bend costs as much as a step, and pays only in a valley.
        bends = _MOST_BENDS if self.model.functional.direct or self.model.damping.any() else 0
        halvings = torch.zeros_like(self.length)
        for trial in range(_MOST_TRIALS):
            if (self.ratio >= _GOOD).all():
                return
            for _ in range(bends if trial < _BENT_TRIALS else 0):
                if not self._bend():
                    break
            failed = ~(self.ratio >= _ACCEPTABLE) & (self.length > 0)
            if not failed.any():
                return
            # The excess grows like a power of the length: the sixth for a cubic drift.
            overshoots = self.ratio < _OVERSHOOT
            factor = (_OVERSHOOT / self.ratio).pow(1 / 6).clamp(min=0.1).where(overshoots, 1.0) / 2
            halvings += ~overshoots
            hopeless = (
                (halvings > _MOST_HALVINGS)
                | ~(self.slope * self.length > 0)
                | (trial == _MOST_TRIALS - 1)
            )
            self.length = (factor * self.length * ~hopeless).where(failed, self.length)
            if self.bend is not None and trial + 1 >= _BENT_TRIALS:
                self.bend = self.bend.times(~failed)
            self.best = self._at(self.length, self.bend).replaced(
                self.length == 0, self.model.value
            )
            self.ratio = self._ratio().where(self.length > 0, _GOOD)

    def lengthen(self, negligible: Tensor) -> None:
        """Doubles steps that gain more than foreseen, as on the exponential tail of a wait."""
        growing = (self.ratio > _BETTER) & (self.length == 1) & (self.slope > negligible)
        while growing.any():
            trial = self._at(self.length * (1 + growing), self.bend)
            growing &= trial.merit < self.best.merit - self.slope / 20
            self.best, self.length = self.best.replaced(growing, trial), self.length * (1 + growing)
            growing &= self.length < _LONGEST

    def _bend(self) -> bool:
        """Corrects the poor steps, and returns whether that has helped any."""
        poor = (self.ratio < _GOOD) & self.best.merit.isfinite()
        if not poor.any():
            return False
        old, length = self.model.value, self.length
        correction = self.model.correction(
            self.best.p - old.p - length[:, None, None, None] * self.p,
            self.best.multiplier - old.multiplier - length * self.multiplier,
        )
        factors = (length**-2).where(poor, 0.0)
        bend = self.bend or correction.times(0 * length)
        trial = self._at(length, bend.plus(correction, factors))
        better = poor & (trial.merit < self.best.merit)
        self.best, self.bend = (
            self.best.replaced(better, trial),
            bend.plus(correction, factors * better),
        )
        self.ratio = self._ratio().where(length > 0, _GOOD)
        return bool(better.any())

    def _at(self, length: Tensor, bend: Step | None) -> Value:
        step = self.step.times(length)
        return self.model.after(step if bend is None else step.plus(bend, length**2))

    def _ratio(self) -> Tensor:
        """Returns the gain over that of a parabola whose minimum is at the length 1."""
        expected = (self.slope * self.length * (1 - self.length / 2)).clamp(min=1e-300)
        return (self.ceiling - self.best.merit) / expected
