"""The penalties in the functional of one path, and how they are driven to their limit.

`functional` gives the notation. See Nocedal and Wright, Numerical Optimization, chapter 17.

A level is met by the method of multipliers: after a minimisation, λ̄ takes the value of λ.

The artificial noise is a plain quadratic penalty. Estimates of p would be tied to their times, and
a path that can shift in time at almost no cost would gain by moving away from them. The least Φ
falls with δ at the rate ½∫⟨p, Vp⟩dt, so v = ½δ∫⟨p, Vp⟩dt is added to the action. What that leaves
out is about v times the relative change of this rate since δ was last lowered.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..._discretisation.path import Path
from ..._problem.problem import Problem
from ..._record import Record

# The intensity of the artificial noise at first. A noise that is weaker than this in some direction
# all along the path, or that vanishes somewhere, is treated as singular.
_FIRST = 1e-2
# Its intensity for a noise that is regular on the first path, but may vanish elsewhere.
_SAFEGUARD = 1e-9
# Its least intensity. Rounding limits a factorisation, and conjugate gradients crawl long before.
_LEAST_DIRECT, _LEAST_ITERATIVE = 1e-13, 1e-6
# The factor by which it is lowered, and the least share of v that is taken to be left out.
_LOWERING, _LEAST_SHARE = 0.03, 0.05
# It waits for a finer mesh once the domain allows no larger steps than this.
_GENTLEST = 0.5
# An update should shrink a level's violation by this factor. If not, the penalty stiffens by it.
_CONTRACTION = 0.1


@dataclass
class Penalty(Record):
    """The parameters of Φ.

    Attributes:
        variances: V, the `(n,)` noise that reaches each component, directly or through the drift.
        intensity, slack: δ and s. Both are zero if the noise needs no regularisation.
        multiplier, compliance: λ̄ and μ.
        rate: v/δ before δ was last lowered.
        lowering: The factor by which δ is lowered next.
        miss: c² before λ̄ was last updated.
        failures: The number of such updates in a row that left the level no better met.
    """

    variances: Tensor
    intensity: float
    slack: float
    multiplier: float
    compliance: float = math.inf
    rate: float = 0.0
    lowering: float = _LOWERING
    miss: float = math.inf
    failures: int = 0

    @classmethod
    def begin(cls, problem: Problem, variances: Tensor, weakest: float, multiplier: float) -> Self:
        """Takes the noise in its weakest direction, in the units of `variances`."""
        regular = 0.0 if problem.dynamics.additive else _SAFEGUARD
        intensity = regular if weakest >= _FIRST else _FIRST
        return cls(variances, intensity, intensity, multiplier)

    def bias(self, regularisation: float, order: int) -> float:
        """Returns the error that the artificial noise leaves in the action, given v.

        If the action errs to first `order`, as under a cost, all of v remains.
        """
        # This share of v has come with the last lowering. It is 1 if the path needs the noise.
        share = (
            min(abs(1 - self.rate * self.intensity / regularisation), 1) if regularisation else 0
        )
        return regularisation * max(share / (1.1 - share), _LEAST_SHARE if order > 1 else 2.0)

    def can_be_lowered(self, direct: bool) -> bool:
        least = _LEAST_DIRECT if direct else _LEAST_ITERATIVE
        return self.intensity > least and self.lowering < _GENTLEST

    def lower(self, regularisation: float) -> None:
        """Weakens the artificial noise."""
        self.rate = regularisation / self.intensity
        self.intensity *= self.lowering

    def retreat(self) -> bool:
        """Strengthens the artificial noise, if it can, for a path that is outside the domain.

        Near a boundary at which the noise vanishes, a polynomial may overshoot by about δ.
        """
        if not 0 < self.intensity < _FIRST:
            return False
        self.lowering = min(self.lowering**0.5, _GENTLEST)
        self.intensity /= self.lowering
        return True

    def moved(self) -> None:
        """Forgets what only held on the last mesh."""
        self.miss, self.lowering = math.inf, _LOWERING

    def update(self, multiplier: float, miss: float) -> None:
        """Takes a new estimate of the level's multiplier."""
        if miss**2 > _CONTRACTION * self.miss:
            self.compliance *= _CONTRACTION
        self.failures = self.failures + 1 if miss**2 > self.miss / 2 else 0
        self.multiplier, self.miss = multiplier, miss**2


def natural_variances(problem: Problem, paths: Path) -> tuple[Tensor, Tensor]:
    """Returns V for a batch of paths, and the noise in its weakest direction in these units.

    A component with little noise of its own inherits that of the others through the Jacobian,
    filtered by the faster of the two. So V gives natural units, whichever the user has chosen.
    The weakest direction counts where it is strongest, unless it vanishes somewhere on the path.
    """
    stride, n = max(1, len(paths.mesh) // 16), problem.space.size
    t = torch.cat([paths.t[:, ::stride, ::2].flatten(1), paths.edges[:, -1:]], 1)
    x = torch.cat([paths.x[:, ::stride, ::2].flatten(1, 2), paths.last[:, None]], 1)
    covariances = problem.dynamics.covariance(t, x).matrix().nan_to_num(0, 0, 0)
    covariances = covariances * x.new_ones(len(x), 1, 1, 1)
    variances = covariances.diagonal(dim1=2, dim2=3).abs().mean(1)
    jacobians = problem.dynamics.drift_jacobians(t, x)
    squares = jacobians.nan_to_num(0, 0, 0).square().mean(1)
    rates = (squares * squares.mT).sqrt().sum(2) + paths.edges[:, :1] ** -2
    coupling = squares * (1 - problem.space.identity()) / rates[:, None].maximum(rates[..., None])
    unset = torch.ones_like(variances, dtype=torch.bool)
    for _ in range(n):
        inherited = (coupling * variances[:, None]).sum(2)
        if not (raised := unset & (inherited * _FIRST > variances)).any():
            break
        variances, unset = inherited.where(raised, variances), unset & ~raised
    largest = variances.amax(1, keepdim=True)
    variances = variances.where(variances > 0, largest.where(largest > 0, 1.0))
    units = variances.sqrt()[:, None]
    scaled = covariances / (units[..., None] * units[..., None, :])
    least, best = torch.linalg.eigvalsh(scaled)[..., 0].aminmax(dim=1)
    # A noise that only fades along the path needs no help, unless it vanishes. The artificial one
    # would let the path overshoot to where it does, and the path could not come back.
    return variances, best.where(least > _SAFEGUARD, least)


def uniform_variances(problem: Problem, paths: Path) -> tuple[Tensor, Tensor]:
    """Does the same for a large state, whose components are taken to share their units."""
    spectrum = problem.covariance.variances
    largest = spectrum.max().where(spectrum.max() > 0, 1.0)
    weakest = spectrum.min() / largest * problem.dynamics.additive
    return largest.expand_as(paths.last), weakest.expand(len(paths.x))
