"""The parameters of the augmented Lagrangian of one path, and the method of multipliers.

`functional` gives the equations. After a minimisation the estimates p̄ and λ̄ take the new values
of p and λ. If the violation has then fallen too little, the penalties are made stiffer. See Nocedal
and Wright, Numerical Optimization, section 17.4.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..._discretisation.path import Path
from ..._problem.problem import Problem
from ..._record import Record

# The strength of the artificial noise at first. A noise that is weaker than this in some direction
# is treated as singular.
_SOFT = 1e-2
# Its strength for a noise that is regular on the first path, but may vanish elsewhere.
_FIRM = 1e-9
# Its least strength. Rounding limits a factorisation, and conjugate gradients crawl long before.
_LEAST_DIRECT, _LEAST_ITERATIVE = 1e-13, 1e-6
# An update should shrink the violation by this factor. If it does not, the penalties stiffen by it.
_CONTRACTION = 0.1


@dataclass
class Penalty(Record):
    """The parameters, in the notation of `functional`.

    Attributes:
        variances: V, the `(n,)` noise that each component feels, directly or through the drift.
        strength, slack: δ and s. Both are zero if the noise needs no regularisation.
        compliance: μ.
        p, multiplier: The estimates p̄ and λ̄.
        widths: Those of the intervals when p̄ was estimated.
        violation: What the violation would be now, had the last update not helped.
        failures: The number of updates in a row that left the constraints no better met.
    """

    variances: Tensor
    strength: float
    slack: float
    compliance: float
    p: Tensor
    multiplier: float
    widths: Tensor
    violation: float = math.inf
    failures: int = 0

    @classmethod
    def begin(cls, variances: Tensor, weakest: float, additive: bool, path: Path) -> Self:
        """Takes the least eigenvalue of the noise over `variances`, and estimates from the path."""
        strength = _SOFT if not weakest >= _SOFT else 0.0 if additive else _FIRM
        return cls(
            variances, strength, strength, math.inf, path.p, path.multiplier, path.mesh.widths
        )

    def moved(self, path: Path) -> "Penalty":
        """Returns the penalty for a new mesh, on which the path must be able to move again."""
        strength = max(self.strength, self.slack / 100)
        estimates = path.p, path.multiplier, path.mesh.widths
        return Penalty(self.variances, strength, self.slack, self.compliance, *estimates)

    def updated(
        self, p: Tensor, multiplier: float, widths: Tensor, violation: float, direct: bool
    ) -> Self:
        """Returns the penalty with new estimates, and stiffer if the last ones helped too little."""
        factor = _CONTRACTION if violation > _CONTRACTION * self.violation else 1.0
        if 0 < self.strength * factor < (_LEAST_DIRECT if direct else _LEAST_ITERATIVE) / 2:
            factor = 1.0
        return replace(
            self,
            strength=self.strength * factor,
            compliance=self.compliance * factor,
            p=p,
            multiplier=multiplier,
            widths=widths,
            violation=violation / factor,
            failures=self.failures + 1 if violation > self.violation / 2 else 0,
        )


def felt_variances(problem: Problem, paths: Path) -> tuple[Tensor, Tensor]:
    """Returns V for a batch of paths, and the least eigenvalue of the noise in these units.

    A component with little noise of its own inherits that of the others through the Jacobian,
    filtered by the faster of the two. So V gives natural units, whichever the user has chosen.
    """
    t, x = paths.t[..., ::2].flatten(1), paths.x[..., ::2, :].flatten(1, 2)
    stride = max(1, x.shape[1] // 48)
    t, x, n = t[:, ::stride], x[:, ::stride], x.shape[-1]
    covariances = problem.dynamics.covariance(t, x).matrix().nan_to_num(0, 0, 0)
    covariances = covariances * x.new_ones(len(x), 1, 1, 1)
    variances = covariances.diagonal(dim1=2, dim2=3).abs().mean(1)
    jacobians = problem.dynamics.hessians(t, x, torch.zeros_like(x))[0]
    squares = jacobians.nan_to_num(0, 0, 0).square().mean(1)
    rates = (squares * squares.mT).sqrt().sum(2) + paths.edges[:, :1] ** -2
    coupling = squares * (1 - problem.space.identity()) / rates[:, None].maximum(rates[..., None])
    unset = torch.ones_like(variances, dtype=torch.bool)
    for _ in range(n):
        inherited = (coupling * variances[:, None]).sum(2)
        if not (raised := unset & (inherited * _SOFT > variances)).any():
            break
        variances, unset = inherited.where(raised, variances), unset & ~raised
    largest = variances.amax(1, keepdim=True)
    variances = variances.where(variances > 0, largest.where(largest > 0, 1.0))
    units = variances.sqrt()[:, None]
    scaled = covariances / (units[..., None] * units[..., None, :])
    return variances, torch.linalg.eigvalsh(scaled).amin((1, 2))


def uniform_variances(problem: Problem, paths: Path) -> tuple[Tensor, Tensor]:
    """Does the same for a large state, whose components are taken to share their units."""
    spectrum = problem.covariance.variances
    largest = spectrum.max().where(spectrum.max() > 0, 1.0)
    weakest = spectrum.min() / largest * problem.dynamics.additive
    return largest.expand_as(paths.last), weakest.expand(len(paths.x))
