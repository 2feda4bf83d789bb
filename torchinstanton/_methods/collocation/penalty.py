"""The method of multipliers, which enforces unforced directions and events."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from ..base import Record

# Strengths of the artificial noise: at first, and where none is needed.
SOFT, FIRM = 1e-2, 1e-9
# The least: rounding limits a factorisation, and conjugate gradients would crawl long before.
_LEAST_DENSE, _LEAST_MATRIX_FREE = 1e-13, 1e-6


@dataclass
class Penalty(Record):
    """An augmented Lagrangian.

    A little artificial noise, `softness · variances`, acts on the difference between p and its
    last estimate. It vanishes as the estimates converge, so the answer is not regularised.

    Attributes:
        variances: `(n,)` the noise that each component feels, directly or through the drift.
        slack: Artificial noise for the highest polynomial in p, which has no equation to obey.
        compliance: The change of the observable per unit of multiplier, in the penalty.
        p, multiplier: The estimates.
        widths: The durations of the intervals when `p` was estimated.
        violation: What the violation would be now, had the last update not helped.
        failures: The number of updates in a row that left the constraints no better met.
    """

    variances: Tensor
    softness: float
    slack: float
    compliance: float
    p: Tensor
    multiplier: float
    widths: Tensor
    violation: float = math.inf
    failures: int = 0

    def restarted(self, p: Tensor, multiplier: float, widths: Tensor) -> "Penalty":
        """For a new mesh, on which the path must be able to move again."""
        softness = max(self.softness, self.slack / 100)
        return Penalty(self.variances, softness, self.slack, self.compliance, p, multiplier, widths)

    def updated(
        self, p: Tensor, multiplier: float, widths: Tensor, violation: float, dense: bool
    ) -> "Penalty":
        """With new estimates, and stiffer if the last ones helped too little."""
        factor = 0.1 if violation > self.violation / 10 else 1.0
        if 0 < self.softness * factor < (_LEAST_DENSE if dense else _LEAST_MATRIX_FREE) / 2:
            factor = 1.0
        return replace(
            self,
            softness=self.softness * factor,
            compliance=self.compliance * factor,
            p=p,
            multiplier=multiplier,
            widths=widths,
            violation=violation / factor,
            failures=self.failures + 1 if violation > self.violation / 2 else 0,
        )
