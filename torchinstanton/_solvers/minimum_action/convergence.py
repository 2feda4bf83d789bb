"""What the steps on one mesh show about the error of the iteration, and how to damp the next.

Let Δ be the larger of a step's changes of Φ and of the action. If such changes fall by the factor
θ, the error that is left is Δ·θ/(1 − θ). This is the stopping rule of Hairer and Wanner, Solving
Ordinary Differential Equations II, section IV.8. After an undamped full step, θ is the largest of

- the tolerance of the linear solve, which a factorisation spares if the action is stationary,
- the relative misfit of the quadratic model, and
- the ratio of the last two changes, which is close to 1 if autograd misses the curvature of kinks.

A step with the damping κ promises no such factor, since it hides the flat directions. But its
predicted gain P bounds the gradient in them by √(2κP), and the path cannot be wrong by more than
its own size. Their product bounds the error, and so does the sum of the last few changes.
"""

import math
from dataclasses import dataclass, field

from ..._record import Record
from .newton import Outcome

_SLOWEST_CONTRACTION = 0.95
# An observed contraction is forgotten by this factor in each step.
_FORGETTING = 0.8
# Changes show the asymptotic contraction only once the relative decrement is below this.
_ASYMPTOTIC = 1e-4
_DAMPED_STEPS = 4
MOST_DAMPING = 1e6
# The least damping. Conjugate gradients stall in the flat directions of free widths.
_LEAST_DIRECT, _LEAST_ITERATIVE = 1e-8, 1e-3
# The most damping that is taken along to a new mesh.
_INHERITED = 1e-2
# With this much damping the matrix is positive definite, so that only rounding can call for more.
_DEFINITE = 100.0


@dataclass
class Convergence(Record):
    """The record of one path's Newton steps.

    Attributes:
        damping: The Levenberg-Marquardt parameter of the next step.
        decrement: The relative gain that the last step foresaw.
        changes: Those since Φ was last redefined, by a new mesh or by new estimates.
        steps: The number of steps on this mesh.
        error: The absolute error that is left.
        rounded: The number of factorisations on this mesh that rounding has made fail.
    """

    damping: float = 0.0
    decrement: float = 1.0
    contraction: float = 0.0
    has_needed_damping: bool = False
    changes: list[float] = field(default_factory=list)
    steps: int = 0
    error: float = math.inf
    rounded: int = 0

    @property
    def tolerance(self) -> float:
        """That of the next linear solve. It shrinks with the decrement, for fast convergence."""
        return min(0.2, max(float(self.decrement**0.25), 0.01))

    def moved(self, retime: bool) -> "Convergence":
        """Returns the record for a new mesh."""
        damping = min(self.damping, _INHERITED)
        return Convergence(
            damping, self.decrement, self.contraction, self.has_needed_damping or retime
        )

    def note(self, step: Outcome, negligible: float, direct: bool, order: int) -> None:
        """Takes in a step. Changes below `negligible` are of no account. `order` is the end's."""
        # The misfit is that of Φ, and says too little about an action that errs to first order.
        tolerance = 0.0 if direct and order > 1 else self.tolerance
        change = max(step.gained, step.change, step.predicted * (not step.length))
        if self.changes and self.changes[-1] > negligible and self.decrement < _ASYMPTOTIC:
            observed = max(change / self.changes[-1], _FORGETTING * self.contraction)
            self.contraction = min(observed, _SLOWEST_CONTRACTION)
        self.changes = [*self.changes, change][-_DAMPED_STEPS:]
        self.steps += 1
        self.rounded += (
            step.damping > max(_DEFINITE, 2 * self.damping) and self.decrement < _ASYMPTOTIC
        )
        self.decrement = step.predicted * min(1 + step.damping, 10) / step.scale
        if (
            (step.length >= 1 or step.predicted <= step.rounding)
            and not step.damping
            and not step.indefinite
        ):
            misfit = abs(step.gained - step.predicted) / max(step.predicted, 1e-300)
            factor = max(tolerance, min(10 * misfit, 0.5), self.contraction)
            self.error = max(change, step.predicted) * factor / (1 - factor)
        else:
            hidden = math.sqrt(2 * step.damping * step.predicted * (step.motion + step.scale))
            factor = max(1, self.contraction / (1 - self.contraction))
            bound = math.inf if step.indefinite and not direct else hidden
            self.error = factor * max(change, step.predicted) + bound
            if len(self.changes) == _DAMPED_STEPS:
                self.error = min(self.error, sum(self.changes))
        self.damping = _next_damping(step, direct, change <= negligible)
        self.has_needed_damping |= self.damping > 0


def _next_damping(step: Outcome, direct: bool, quiet: bool) -> float:
    """Raises the damping after a shortened step, and lowers it after a full one."""
    least = _LEAST_DIRECT if direct else _LEAST_ITERATIVE
    if step.length < 1 and step.predicted > step.rounding:
        # Far from a minimum, conjugate gradients do better with the line search alone.
        in_valley = step.length < 0.5 and step.predicted < 1e-2 * step.scale
        if step.damping or direct or in_valley or step.indefinite:
            return min(
                max(step.damping, 1e-6, least) * (2 if step.length >= 0.5 else 8), MOST_DAMPING
            )
        return 0.0
    damping = step.damping / (30 if quiet else 6)
    return damping if damping >= least else 0.0 if direct or not damping else least
