"""Probabilities of events and exponential moments, to leading order in the noise.

Laplace's method in the space of the noise gives, with A as in `second_variation`,

    E exp(−f/ε) ≈ det(1 − A)^(−½) exp(−(S + f)/ε),
    P(O ≥ z) ≈ √(ε/2π) [|λ∇O|² det(1 − A)]^(−½) exp(−S/ε).

Here ∇O is the gradient with respect to the noise, and |λ∇O|² = 2S if the noise is additive. Paths
that tie add up, and each zero mode brings a factor ε^(−½).
"""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from .._arguments import count, positive
from .._cycle import Cycle
from .._ends import Cost, End, Event, Momentum, StartLike
from .._hamiltonian import Hamiltonian
from .._model import Model, StateFunction
from .._result import Instanton
from .._run import Run, solver_mode
from .._sampling.importance import Estimate, importance_sample
from .._sampling.proposal import Guide
from .._search.flows import noise_free_path
from .._search.minima import minima
from .minimiser import MOST_IMAGES, Minimiser
from .prefactor import OBSTACLES, PrefactorError, doubts_about, end_determinant, weigh

# A term that the leading order leaves out is reported from this share on.
NOTABLE_SHARE = 0.05
# Minimisers are sought up to this share of the action above the least. So many that tie without a
# symmetry suggest that there are more.
_MARGIN, _MANY_TIES = 1.0, 9


@dataclass(frozen=True, eq=False, repr=False)
class _Asymptotics:
    """What the minimisers and their fluctuations give. `Tail` describes the attributes."""

    instanton: Instanton
    prefactor: float
    multiplicity: int
    error_estimate: float
    zero_modes: int
    _minimisers: list[Minimiser]

    def __repr__(self) -> str:
        modes = f"zero_modes={self.zero_modes}, " if self.zero_modes else ""
        return (
            f"{type(self).__name__}(exponent={self.exponent:.8g}, prefactor={self.prefactor:.5g}, "
            f"multiplicity={self.multiplicity}, {modes}error_estimate={self.error_estimate:.1e})"
        )

    @property
    def exponent(self) -> float:
        """What −ε·log of the result tends to: the least S, or for a cost S + f(x(end))."""
        return self._minimisers[0].exponent

    def _log_weight(self, eps: float) -> float:
        lowest = self._minimisers[0]
        gaps = [m.exponent - lowest.exponent for m in self._minimisers if not m.ties(lowest)]
        if gaps and math.exp(-gaps[0] / eps) > NOTABLE_SHARE:
            warnings.warn(
                f"Another path costs only {gaps[0]:.3g} more than the instanton. It matters at "
                f"eps={eps:g}, and the leading order leaves it out.",
                RuntimeWarning,
                stacklevel=3,
            )
        # Halfway between two images, the action is higher by a quarter of their separation.
        if self.multiplicity > 2 and math.exp(-self._separation / 4 / eps) > NOTABLE_SHARE:
            warnings.warn(
                f"At eps={eps:g} the fluctuations of the {self.multiplicity} paths that tie "
                "overlap, so their sum is too large. Use Tail.sample. For an extreme over a grid, "
                "interpolate between its points.",
                RuntimeWarning,
                stacklevel=3,
            )
        return math.log(self.prefactor) - self.zero_modes * math.log(eps) / 2 - self.exponent / eps

    @cached_property
    def _separation(self) -> float:
        with solver_mode():
            return self._minimisers[0].separation()


class Tail(_Asymptotics):
    """The probability that an observable ends beyond a value. `tail` makes it.

    Attributes:
        instanton: The most likely path, or one of them if several tie.
        prefactor: C in P ≈ √(ε/2π)·C·ε^(−zero_modes/2)·exp(−S/ε), summed over ties.
        multiplicity: The number of paths that tie, such as 2 for mirror twins. A continuous
            family counts as one.
        zero_modes: The dimension of that family, such as 1 for a circle of paths.
        error_estimate: How far the determinant has converged: the relative error of `prefactor`.
    """

    @property
    def upper(self) -> bool:
        """True for P(observable ≥ value), and False for P(observable ≤ value)."""
        return self._minimisers[0].path.multiplier > 0

    def log_probability(self, eps: float) -> float:
        """Returns the logarithm of `probability`, which does not underflow."""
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
        """Returns √(ε/2π)·prefactor·ε^(−zero_modes/2)·exp(−S/ε), to a relative O(ε)."""
        return math.exp(self.log_probability(eps))

    def sample(
        self, eps: float, samples: int = 10_000, seed: int = 0, *, steps: int | None = None
    ) -> Estimate:
        """Returns the probability at this `eps`, from trajectories pushed along the instanton.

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
        with solver_mode(samples * self.instanton.x[0].numel()):
            estimate, doubts = importance_sample(self._guides, eps, samples, seed, steps)
        for doubt in doubts:
            warnings.warn(doubt, RuntimeWarning, stacklevel=2)
        return estimate

    @cached_property
    def _guides(self) -> list[Guide]:
        return [Guide(minimiser) for minimiser in self._minimisers]


class Expectation(_Asymptotics):
    """E exp(−f/ε) ≈ prefactor·ε^(−zero_modes/2)·exp(−exponent/ε). `expectation` makes it.

    Its attributes are those of `Tail`.
    """

    def log_value(self, eps: float) -> float:
        """Returns the logarithm of `value`, which neither underflows nor overflows."""
        return self._log_weight(positive(eps, "eps"))

    def value(self, eps: float) -> float:
        """Returns prefactor·ε^(−zero_modes/2)·exp(−exponent/ε), to a relative O(ε)."""
        log = self.log_value(eps)
        return math.exp(log) if log < 709 else math.inf


def tail(model: Model, start: StartLike, event: Event, **options: Any) -> Tail:
    """Returns the probability that the observable ends beyond the event's value, for weak noise.

    Beyond means away from the value that it has without noise. With an infinite duration, the
    probability is that of the stationary state around `start`.

    Args:
        options: Passed to `solve`.

    Raises:
        ConvergenceError: If the instanton cannot be found.
        PrefactorError: If the formula does not hold, as at a bifurcation.
    """
    if not isinstance(event, Event):
        raise TypeError(
            f"tail takes an Event(observable, value), not {type(event).__name__}. For a cost, "
            "use expectation."
        )
    return Tail(*_analyse(model, start, event, options))


def expectation(
    model: Model,
    start: StartLike,
    cost: StateFunction | Cost | Momentum,
    **options: Any,
) -> Expectation:
    """Returns E exp(−`cost`(x(end))/ε) for weak noise. Options and errors are those of `tail`.

    Args:
        cost: A function of a batch of states, or a `Cost`. `Momentum(p)` stands for −⟨p,x⟩.
    """
    end = cost if isinstance(cost, Cost | Momentum) else Cost(cost)
    return Expectation(*_analyse(model, start, end, options))


class Minimisers(NamedTuple):
    """The distinct minimisers with their symmetries, the lowest first, and reasons for doubt."""

    minimisers: list[Minimiser]
    doubts: list[str]
    run: Run

    @property
    def typical(self) -> float:
        """The observable at the end of the path without noise."""
        with solver_mode():
            last = noise_free_path(self.run.problem, self.run.solver).last
            return float(self.run.problem.end.observable(last))


def find_minimisers(
    model: Model, start: StartLike, end: End, options: dict[str, Any]
) -> Minimisers:
    """Solves with error control, and keeps the paths that tie or are not much higher."""
    if not options.get("throw", True):
        raise ValueError("A prefactor needs a converged instanton: leave out throw=False.")
    run, results = minima(model, start, end, options, _MARGIN)
    if results[0]._edges is None:
        # The fluctuations need a mesh with error control, which the sweeps do not have.
        polish: dict[str, Any] = {"guess": results[0], "method": None, "max_iterations": None}
        run, results = minima(model, start, end, options | polish, _MARGIN)
    minimisers: list[Minimiser] = []
    with solver_mode(run.work):
        for minimiser in (Minimiser.of(run.problem, result) for result in results):
            if not any(known.contains(minimiser) for known in minimisers):
                minimisers.append(minimiser.with_symmetries())
    doubts = []
    if run.search.doubtful:
        doubts.append(
            "A path that ends elsewhere promises a lower exponent, but the solve from it failed. "
            "The minimum found may be only local, or there may be no lowest one. Try other "
            "guesses, and check that the cost cannot outgrow the action."
        )
    if sum(minimiser.ties(minimisers[0]) for minimiser in minimisers) >= _MANY_TIES:
        doubts.append(
            "Most starts of the search led to a new minimiser, so some may be missing, and the "
            "probability may be too low. Split the event into simpler ones."
        )
    return Minimisers(minimisers, doubts, run)


def _analyse(
    model: Model, start: StartLike, end: End, options: dict[str, Any]
) -> tuple[Instanton, float, int, float, int, list[Minimiser]]:
    _require_gaussian_fluctuations(model, start, options)
    search = find_minimisers(model, start, end, options)
    lowest = search.minimisers[0]
    ties = [minimiser for minimiser in search.minimisers if minimiser.ties(lowest)]
    # Of paths that tie, the largest family has the leading power of ε.
    zero_modes = max(minimiser.family.dimension for minimiser in ties)
    ties = [minimiser for minimiser in ties if minimiser.family.dimension == zero_modes]
    with solver_mode(search.run.work):
        for minimiser in ties:
            _require_rare(minimiser, search.typical)
        weights = [weigh(minimiser, end_determinant) for minimiser in ties]
    doubts = search.doubts + doubts_about(weights, lowest.accuracy)
    if (multiplicity := sum(len(minimiser.images) for minimiser in ties)) >= MOST_IMAGES:
        doubts.append(
            f"The prefactor counts {multiplicity} paths that tie, but there may be more. For an "
            "extreme over a grid, interpolate between its points, so that they form one family."
        )
    for doubt in doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=3)
    prefactor, error = sum(w.value for w in weights), max(w.error for w in weights)
    return ties[0].result, prefactor, multiplicity, error, zero_modes, search.minimisers


def _require_gaussian_fluctuations(model: Model, start: StartLike, options: dict[str, Any]) -> None:
    if isinstance(model, Hamiltonian):
        raise TypeError(
            "tail and expectation take a diffusion, not Reactions or a Hamiltonian. Use solve or "
            "rate_function for the exponent, and for Reactions transition_rate or simulate."
        )
    if isinstance(start, Cycle):
        raise TypeError(
            "There is no prefactor from a Cycle. Use solve for the exponent, or start from "
            "cycle.x[0] with a finite duration."
        )
    if isinstance(options.get("duration"), str):
        raise ValueError(
            "A probability belongs to one time, so the duration cannot be free. Pass a number, or "
            "use solve for the exponent."
        )


def _require_rare(minimiser: Minimiser, typical: float) -> None:
    """Raises unless the path leads into its event from `typical`, the value without noise."""
    path, end = minimiser.path, minimiser.problem.end
    if not end.constrained:
        return
    # The work of the noise on a displacement that is lost in the size of the state.
    negligible = 1e-10 * float(path.p.abs().amax((0, 1)) @ path.x.abs().amax((0, 1)))
    if not (minimiser.action > negligible and path.multiplier):
        raise PrefactorError(OBSTACLES["typical"], minimiser.result)
    if path.multiplier * end.miss(path.edges.new_tensor(typical)) < 0:
        raise PrefactorError(OBSTACLES["far side"], minimiser.result)
