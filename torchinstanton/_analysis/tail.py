"""Probabilities of events and exponential moments, to leading order in the noise."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .._ends import Cost, End, Event, Momentum
from .._inputs import TensorLike
from .._model import Model, StateFunction
from .._old.problem import Problem
from .._result import Instanton
from .._run import solver_mode
from .._solve import solve
from .._solvers.policy import Collocation
from .arguments import count, positive
from .minimisers import Minimiser, Search
from .prefactor import determinant
from .sampling import Estimate, importance_sample, make_guides
from .symmetry import MOST_IMAGES
from .tilted import Guide

_DOUBTFUL_PREFACTOR, _NOTABLE_SHARE = 0.01, 0.05


@dataclass(frozen=True, eq=False, repr=False)
class _Asymptotics:
    """What the minimisers and their fluctuations give. `Tail` describes the attributes."""

    instanton: Instanton
    prefactor: float
    multiplicity: int
    error_estimate: float
    _problem: Problem
    _minimisers: list[Minimiser]

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(exponent={self.exponent:.8g}, prefactor={self.prefactor:.5g}, "
            f"multiplicity={self.multiplicity}, error_estimate={self.error_estimate:.1e})"
        )

    @property
    def exponent(self) -> float:
        """What −ε·log of the result tends to: the least S, or for a cost S + f(x(end))."""
        return self._minimisers[0].exponent

    def _log_weight(self, eps: float) -> float:
        lowest = self._minimisers[0]
        gaps = [m.exponent - lowest.exponent for m in self._minimisers if not m.ties(lowest)]
        if gaps and math.exp(-gaps[0] / eps) > _NOTABLE_SHARE:
            warnings.warn(
                f"Another path costs only {gaps[0]:.3g} more than the instanton. It matters at "
                f"eps={eps:g}, and the leading order leaves it out.",
                RuntimeWarning,
                stacklevel=3,
            )
        return math.log(self.prefactor) - lowest.exponent / eps


class Tail(_Asymptotics):
    """The probability that an observable ends beyond a value. `tail` makes it.

    Attributes:
        instanton: The most likely path, or one of them if several tie.
        prefactor: C in P ≈ √(ε/2π)·C·exp(−S/ε), summed over the paths that tie.
        multiplicity: The number of paths that tie, such as 2 for mirror twins.
        error_estimate: How far the determinant has converged: the relative error of `prefactor`.
    """

    @property
    def upper(self) -> bool:
        """True for P(observable ≥ value), and False for P(observable ≤ value)."""
        return self._minimisers[0].branches[0].multiplier > 0

    def log_probability(self, eps: float) -> float:
        """The natural logarithm of `probability`, which does not underflow."""
        eps = positive(eps, "eps")
        log = math.log(eps / math.tau) / 2 + self._log_weight(eps)
        if log > -math.log(2):
            warnings.warn(
                f"At eps={eps:g} the event is not rare, and the leading order does not hold. Use "
                "Tail.sample or simulate.",
                RuntimeWarning,
                stacklevel=2,
            )
        return log

    def probability(self, eps: float) -> float:
        """√(ε/2π)·prefactor·exp(−S/ε). Its relative error is of order ε."""
        return math.exp(self.log_probability(eps))

    def sample(
        self, eps: float, samples: int = 10_000, seed: int = 0, *, steps: int | None = None
    ) -> Estimate:
        """The probability at this `eps`, from trajectories pushed along the instanton.

        Girsanov weights undo the push, so the estimate is not limited to leading order. It warns
        if the weights degenerate, or if the bias exceeds the standard error.

        Args:
            seed: The same seed and arguments give the same estimate.
            steps: The number of time steps. By default a pilot run chooses enough of them to
                keep the bias below the standard error.

        Raises:
            FloatingPointError: If trajectories blow up.
        """
        eps, samples = positive(eps, "eps"), count(samples, "samples", least=2)
        steps = None if steps is None else count(steps, "steps", least=2)
        with solver_mode():
            estimate, doubts = importance_sample(
                self._problem, self._guides, eps, samples, seed, steps
            )
        for doubt in doubts:
            warnings.warn(doubt, RuntimeWarning, stacklevel=2)
        return estimate

    @cached_property
    def _guides(self) -> list[Guide]:
        return make_guides(self._problem, self._minimisers)


class Expectation(_Asymptotics):
    """E exp(−f/ε) ≈ prefactor·exp(−exponent/ε). `expectation` makes it.

    Its attributes are those of `Tail`.
    """

    def log_value(self, eps: float) -> float:
        """The natural logarithm of `value`, which neither underflows nor overflows."""
        return self._log_weight(positive(eps, "eps"))

    def value(self, eps: float) -> float:
        """prefactor·exp(−exponent/ε). Its relative error is of order ε."""
        log = self.log_value(eps)
        return math.exp(log) if log < 709 else math.inf


def tail(model: Model, start: TensorLike, event: Event, **options: Any) -> Tail:
    """The probability that the observable ends beyond the event's value, for weak noise.

    Beyond means away from the value that it has without noise. With an infinite duration, the
    probability is that of the stationary state around `start`.

    Args:
        options: Passed to `solve`.

    Raises:
        ConvergenceError: If the instanton cannot be found.
        PrefactorError: If the formula does not hold, as for a zero mode.
    """
    if not isinstance(event, Event):
        raise TypeError(
            f"tail takes an Event(observable, value), not {type(event).__name__}. For a cost, "
            "use expectation."
        )
    return Tail(*_analyse(model, start, event, options))


def expectation(
    model: Model, start: TensorLike, cost: StateFunction | Cost | Momentum, **options: Any
) -> Expectation:
    """E exp(−`cost`(x(end))/ε) for weak noise. Options and errors are those of `tail`.

    Args:
        cost: A function of a batch of states, or a `Cost`. `Momentum(p)` stands for −⟨p,x⟩.
    """
    end = cost if isinstance(cost, Cost | Momentum) else Cost(cost)
    return Expectation(*_analyse(model, start, end, options))


def _analyse(
    model: Model, start: TensorLike, end: End, options: dict[str, Any]
) -> tuple[Instanton, float, int, float, Problem, list[Minimiser]]:
    if not options.get("throw", True):
        raise ValueError("A prefactor needs a converged instanton: leave out throw=False.")
    first = solve(model, start, end, **options)
    if first._edges is None:
        # The fluctuations need a mesh with error control, which the sweeps do not have.
        polish: dict[str, Any] = {"guess": first, "method": Collocation(), "max_iterations": None}
        first = solve(model, start, end, **options | polish)
    search = Search(model, start, end, first, options, counting=True)
    problem, minimisers, doubts = search.problem, search.minimisers, search.doubts
    with solver_mode():
        prefactor, error, multiplicity = 0.0, 0.0, 0
        for minimiser in (m for m in minimisers if m.ties(minimisers[0])):
            value = determinant(problem, minimiser.result, search.typical)
            branches = minimiser.branches
            weight = len(branches) * math.exp(-value.log / 2)
            if problem.end.level is not None:
                weight /= math.sqrt(2 * branches[0].action)
            prefactor, multiplicity = prefactor + weight, multiplicity + len(branches)
            error = max(error, value.error / 2 + branches[0].accuracy)
    if error > _DOUBTFUL_PREFACTOR + minimisers[0].branches[0].accuracy:
        doubts.append(
            f"The determinant has converged only so far that the prefactor is known to "
            f"{error:.1%}. Check it with Tail.sample, or use a smoother noise or observable."
        )
    if multiplicity >= MOST_IMAGES:
        doubts.append(
            f"The prefactor counts {multiplicity} paths that tie, but there may be more. Ask for "
            "the event at one place, and multiply by the number of places."
        )
    for doubt in doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=3)
    return minimisers[0].result, prefactor, multiplicity, error, problem, minimisers
