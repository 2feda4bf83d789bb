"""The checked problem that every solver receives."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from torch import Tensor

from .basis import Basis
from .boundary import Boundary, Start
from .covariance import Covariance
from .duration import Duration
from .hamiltonian import Dynamics
from .space import Space


@dataclass(frozen=True)
class Problem:
    """To minimise the action plus the costs of the two ends, subject to their conditions.

    Attributes:
        basis: That of the drift's stiff linear part, which acts on x − `origin`.
        rounding: The relative error of the least precise function of the user's.
    """

    dynamics: Dynamics
    start: Start
    end: Boundary
    duration: Duration
    basis: Basis
    rounding: float

    @property
    def space(self) -> Space:
        return self.dynamics.space

    @property
    def origin(self) -> Tensor:
        """The most likely start. For an infinite duration it is a fixed point, to rounding."""
        return self.start.point

    @property
    def special(self) -> str:
        """What the problem has that rules out integrating it forward and backward, or else nothing.

        It is a phrase for error messages. Only a `Method` that is `general` takes such a problem.
        """
        if not self.dynamics.quadratic:
            return "a Hamiltonian or Reactions"
        if self.start.moves:
            return "a Cycle as the start"
        return 'duration="free"' if self.duration.free else ""

    def member(self, index: int | list[int]) -> Self:
        """Returns the problem for some of its ends, if its end condition is a family of them."""
        end = self.end.select(index)
        return self if end is self.end else replace(self, end=end)

    @cached_property
    def covariance(self) -> Covariance:
        """That of the noise at the origin, when the path begins."""
        return self.dynamics.covariance(-self.duration.horizon(0.0), self.origin)

    @cached_property
    def forced_share(self) -> float:
        """The share of the directions in which that noise has at least 1% of its peak variance."""
        variances = self.covariance.variances
        return float((variances > 1e-2 * variances.max()).double().mean())

    @cached_property
    def forces_neutral_mode(self) -> bool:
        """Whether that noise drives a mode with no restoring force, which then spreads for ever."""
        if not self.basis.neutral.any():
            return False
        # The modes are known to fewer digits than the drift, so weaker noise may have leaked in.
        variances = self.modal_variances[0]
        return bool(variances[self.basis.neutral].max() > self.rounding**0.65 * variances.max())

    @cached_property
    def modal_variances(self) -> tuple[Tensor, bool]:
        """The strength of that noise on each mode, and whether the noise is just this diagonal."""
        probes = self.space.random(4, self.space.size)
        forcing = self.basis.to_modes(self.covariance.apply(probes).detach())
        modes = self.basis.to_modes(probes, dual=True)
        variances = (forcing.abs().square().sum(0) / modes.abs().square().sum(0)).sqrt()
        misfit = (forcing - variances * modes).abs().max()
        diagonal = self.dynamics.additive and bool(misfit <= 1e-12 * forcing.abs().max())
        return variances * (variances > 1e-14 * variances.max()), diagonal
