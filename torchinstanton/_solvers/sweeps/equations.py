"""Hamilton's equations by Euler's or Heun's scheme: the forward and the backward sweep.

The momentum is known at the nodes. The forcing a₀p decays, backward in time, as fast as the mode
that it acts on. Its rules of quadrature know that, or a sharp end momentum would spoil the order.
Over a step from node 0 to node 1, with f = a₀p,

    the state gains   k₀f₀ + k₁f₁,
    ∫⟨q, f⟩dt    is   ⟨q₁, k₀f₀ + k₁f₁⟩ + ⟨l(q₀ − exp(hconj(ℓ))q₁), f₀⟩.

The last term holds what the linear equation for q leaves out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from ..._discretisation.exponential import EULER, HEUN, Tableau, phi_functions
from ..._discretisation.interpolation import interpolate
from ..._discretisation.modes import Modes
from ..._discretisation.term import Term
from ..._linalg.krylov import Operator
from ..marching.equations import Equations, Evaluation
from .windows import Steps, Windows

# The weights of the steps are kept between sweeps if they take no more than this.
WEIGHTS_BYTES = 2**28
# Weights that are not analytic in the rates lose this factor of accuracy in a skewed basis.
_MOST_SKEWED = 10
_LONGEST_BLOCK = 2048


def _euler_rule(z: Tensor, decay: Tensor, slowest: Tensor) -> list[Tensor]:
    # The slowest mode is not stiff, and gets Euler's plain rule.
    later = phi_functions(z + (decay + slowest).clamp(max=0))[0]
    return [torch.zeros_like(later), later, torch.zeros_like(later)]


def _heun_rule(z: Tensor, decay: Tensor, slowest: Tensor) -> list[Tensor]:
    # It is exact for a constant plus a multiple of the mode's own decay.
    (one, two), (own_one, own_two) = phi_functions(z), phi_functions(decay)
    fitted = (phi_functions(z + decay)[0] - one) / decay.expm1()
    earlier = torch.where(decay < -1e-6, fitted, one - two)
    return [earlier, one - earlier, own_two / own_one]


@dataclass(frozen=True)
class Scheme:
    """A tableau, with its rule for the forcing.

    Attributes:
        rule: Gives k₀, k₁ and l for a unit step, from hℓ, its decay and that of the slowest mode.
        growth: The longest step that is stable along a neutral mode, as a share of the time left.
    """

    tableau: Tableau
    rule: Callable[[Tensor, Tensor, Tensor], list[Tensor]]
    growth: float


SCHEMES = {"euler": Scheme(EULER, _euler_rule, 0.2), "heun": Scheme(HEUN, _heun_rule, 0.5)}


class FromStart(Equations):
    """The sweeps of a path that leaves the start at the first of the `times`.

    Attributes:
        accuracy: That of the windows.
        previous: The paths that the windows start from.
    """

    def __init__(self, term: Term, times: Tensor, scheme: Scheme) -> None:
        super().__init__(term.modes, times)
        self.term, self.scheme, self.accuracy = term, scheme, 0.0
        self.previous: Evaluation | None = None
        self._h = h = times.diff()[:, None]
        self._even = bool(h.max() - h.min() <= 4 * torch.finfo(h.dtype).eps * times[0].abs())
        length = min(self.problem.space.chunk, _LONGEST_BLOCK)
        self._blocks = [(low, min(low + length, len(h))) for low in range(0, len(h), length)]
        self._kept: dict[int, list[Tensor]] = {}

    def on(self, times: Tensor) -> "FromStart":
        return self if times is self.times else type(self)(self.term, times, self.scheme)

    def evaluate(self, unknown: Tensor, end: Tensor | None = None) -> Evaluation | None:
        modes, ((p,), noise) = self.modes, self.split(unknown[None])
        guesses = self._guesses()
        y = self._forward(p, self.entry(p[0]) + self.first_state(noise)[0], guesses[0])
        if y is None:
            return None
        value, slope = self.problem.end.observe(modes.states(y[-1]))
        ends = modes.basis.to_modes(slope if end is None else end, True), modes.zero
        rows = y.new_empty(guesses[1].shape)
        for c, last, guess, q in zip(modes.sources, ends, guesses[1], rows, strict=False):
            if not self._backward(p, y, c, last, guess, q):
                return None
        forced = modes.forced(rows).clone()
        modes.without_rounding(forced[0])
        return Evaluation(unknown, self.responses(forced, rows[:, 0]), value, self.times, y, rows)

    def entry(self, p: Tensor) -> Tensor:
        """Returns the state that the forcing before the first node has built up."""
        return self.modes.zero

    def weigh(self, at: Evaluation, p: Tensor) -> Tensor:
        _, _, own, later, after = self._forcing_weights
        weighted = torch.empty_like(p)
        weighted[:, -1] = 0
        torch.mul(own, p[:, :-1], out=weighted[:, :-1]).addcmul_(later, p[:, 1:])
        weighted[:, 1:].addcmul_(after, p[:, 1:])
        return self.modes.apply_along(at.t, at.y, weighted)

    @cached_property
    def stationary_response(self) -> Operator:
        """The product with Q in the linearised solution x − start = Qp at the first node."""
        return self.modes.gramian(early_rates(self.modes, self.times[0]))

    def _forward(self, p: Tensor, first: Tensor, guess: Tensor) -> Tensor | None:
        modes, y, windows = (
            self.modes,
            guess.new_empty(guess.shape),
            Windows(self.term, self.accuracy, len(self._h)),
        )
        earlier, later, *_ = self._forcing_weights

        def slope(term: Term, t: Tensor, p: Tensor) -> Operator:
            return lambda y: term.evaluate(y, t, p)[0]

        for low, high in self._blocks:
            nodes = slice(low, high + 1)
            f = modes.apply(p[nodes])
            kicks = modes.embed((earlier[low:high] * f[:-1]).addcmul_(later[low:high], f[1:]))
            known = self.times[nodes], p[nodes]
            steps = Steps(self.scheme.tableau, self._weights(low, high), kicks, known, slope)
            if (rows := windows.march(steps, first, guess[nodes])) is None:
                return None
            y[nodes], first = rows, rows[-1]
        return y

    def _backward(
        self, p: Tensor, y: Tensor, c: float, last: Tensor, guess: Tensor, q: Tensor
    ) -> bool:
        """Fills `q` with the adjoint that ends at `last`. Returns False after a blow-up."""
        windows, source = (
            Windows(self.term, self.accuracy, len(self._h)),
            torch.full_like(self.times, c),
        )

        def slope(term: Term, y: Tensor, t: Tensor, p: Tensor, c: Tensor) -> Operator:
            return partial(term.transpose, term.remember(y, t, p), c)

        for low, high in reversed(self._blocks):
            nodes = slice(low, high + 1)
            weights = [weight.flip(0).conj_physical_() for weight in self._weights(low, high)]
            known = [rows[nodes].flip(0) for rows in (y, self.times, p, source)]
            steps = Steps(self.scheme.tableau, weights, None, known, slope)
            if (rows := windows.march(steps, last, guess[nodes].flip(0))) is None:
                return False
            q[nodes], last = rows.flip(0), rows[-1]
        return True

    def _guesses(self) -> tuple[Tensor, Tensor]:
        """Returns the previous state and adjoints at these times."""
        if (old := self.previous) is None:
            rest = self.modes.zero.expand(len(self.modes.sources), len(self.times), -1)
            return rest[0], rest
        if old.t.shape == self.times.shape and old.t.equal(self.times):
            return old.y, old.adjoints
        y, *adjoints = (interpolate(old.t, rows, self.times, 3) for rows in (old.y, *old.adjoints))
        return y, torch.stack(adjoints)

    def _tabulate(self, rule: Callable[[Tensor], list[Tensor]], h: Tensor) -> list[Tensor]:
        # A product of a real and a complex tensor would convert the real one every time.
        rows = rule(self._h.mean(0, keepdim=True) if self._even else h)
        return [row.to(self.term.rates.dtype).expand(len(h), -1) for row in rows]

    def _weights(self, low: int, high: int) -> list[Tensor]:
        rates, tableau = self.modes.basis.rates, self.scheme.tableau
        weights = self._kept.get(low) or self._tabulate(
            lambda h: tableau.weights(rates * h, h), self._h[low:high]
        )
        if len(weights) * len(self._h) * self.term.rates.nbytes <= WEIGHTS_BYTES or self._even:
            self._kept[low] = weights
        return weights

    @cached_property
    def _forcing_weights(self) -> list[Tensor]:
        """k₀ and k₁, and the weights of q₀ and q₁ against f₀, and of q₁ against f₁."""
        basis = self.modes.basis

        def rule(h: Tensor) -> list[Tensor]:
            z = self.modes.rates * h
            decay = z.real.clamp(max=0) * (basis.condition < _MOST_SKEWED)
            unit = self.scheme.rule(z, decay, (basis.slowest_decay or 0) * h)
            earlier, later, lag = (h * weight for weight in unit)
            return [
                earlier,
                later,
                lag,
                (earlier - lag * z.exp()).conj_physical(),
                later.conj_physical(),
            ]

        return self._tabulate(rule, self._h)


class FromFixedPoint(FromStart):
    """The linearised solution covers the infinitely long step before the first of the `times`."""

    def entry(self, p: Tensor) -> Tensor:
        return self.modes.embed(self.stationary_response(p))

    def weigh(self, at: Evaluation, p: Tensor) -> Tensor:
        weighted = super().weigh(at, p)
        weighted[:, 0] += self.stationary_response(p[:, 0])
        return weighted


def early_rates(modes: Modes, time: Tensor) -> Tensor:
    """Returns the rates of the forced modes. A neutral one leaves like a power of the `time`."""
    return modes.rates + modes.forced(modes.basis.neutral) * (1 / (2 * time) - modes.rates.real)
