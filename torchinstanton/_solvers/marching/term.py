"""The nonlinear term N of the state equation and its transpose, by autograd or from a tape."""

from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from ..._deadline import check_deadline
from ..._problem.autodiff import pull_back
from .modes import Modes
from .tape import Tape, UnrecordableError, differentiated

# Autograd's graph of a drift holds about so many states.
_GRAPH_STATES = 12
# The distance of the probes from the origin, relative to its size.
_PROBE = 0.1
# A tape must agree with the drift to so many rounding errors of the largest linear term.
_AGREEMENT = 64


class Term:
    """N for the `rates` that an integrator treats exactly. Arguments have a row for each state.

    Attributes:
        size: The bytes that `transpose` needs to remember of one state.
    """

    def __init__(self, modes: Modes, rates: Tensor) -> None:
        self.modes, self.rates = modes, rates.to(modes.zero.dtype)
        self.size = _GRAPH_STATES * modes.zero.nbytes
        self._conjugates = self.rates.conj_physical()
        self._tapes: dict[int, Term] = {}

    def evaluate(self, y: Tensor, t: Tensor, p: Tensor, remember: bool = False) -> Sequence[Tensor]:
        """Returns N and E, followed by what `transpose` needs if asked for."""
        with torch.set_grad_enabled(remember):
            x = self.modes.states(y).requires_grad_(remember)
            velocity, excess = self.modes.velocity(t, x, p)
        return self._less_linear(velocity, y), excess, x, velocity, excess

    def remember(self, y: Tensor, t: Tensor, p: Tensor) -> Sequence[Tensor]:
        with torch.enable_grad():
            x = self.modes.states(y).requires_grad_()
            return x, *self.modes.velocity(t, x, p)

    def transpose(self, remembered: Sequence[Tensor], c: Tensor, q: Tensor) -> Tensor:
        """Returns (∇N)ᵀq + c∇E."""
        basis, (x, *outputs) = self.modes.basis, remembered
        product = pull_back(outputs, x, (basis.from_modes(q, True), c))
        return basis.to_modes(product, True).addcmul(self._conjugates, q, value=-1)

    def taped(self, batch: int) -> "Term":
        """Returns the term for exactly `batch` states from a tape, or else itself."""
        if batch not in self._tapes:
            self._tapes[batch] = self._record(batch) or self
        return self._tapes[batch]

    def _record(self, batch: int) -> "Term | None":
        modes, problem = self.modes, self.modes.problem

        def function(y: Tensor, t: Tensor, p: Tensor) -> tuple[Tensor, ...]:
            velocity, excess = modes.velocity(t, modes.states(y), p)
            return self._less_linear(velocity, y), excess

        def probe(seed: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            x, p = problem.space.random(2, batch, problem.space.size, seed=seed)
            y = modes.basis.to_modes(x * (_PROBE * max(float(problem.origin.abs().max()), 1)))
            t = x.new_full((batch,), -problem.duration.horizon(0.0) / seed)
            g = modes.basis.to_modes(p, True)
            return y, t, modes.forced(g).clone(), g

        # The user may guard a domain that the probes leave, or use operations that have no replay.
        with suppress(UnrecordableError, RuntimeError, ValueError, TypeError, AssertionError):
            y, t, p, g = probe(2)
            taped = _Taped(self, differentiated(function, (y, t, p), (g, t.clone())), batch)
            y, t, p, g = probe(3)
            (slope, _, *graph), (other, _, *saved) = (
                term.evaluate(y, t, p, remember=True) for term in (self, taped)
            )
            pairs = (
                (slope, other, y),
                (self.transpose(graph, t, g), taped.transpose(saved, t, g), g),
            )
            slack, fastest = _AGREEMENT * problem.rounding, self.rates.abs().max()
            if all((a - b).norm() <= slack * (a.norm() + fastest * v.norm()) for a, b, v in pairs):
                return taped
        return None

    def _less_linear(self, velocity: Tensor, y: Tensor) -> Tensor:
        return self.modes.basis.to_modes(velocity).addcmul(self.rates, y, value=-1)


class _Taped(Term):
    def __init__(self, term: Term, tape: Tape, batch: int) -> None:
        self.modes, self.rates, self._tape = term.modes, term.rates, tape
        self.size = tape.size // batch

    def evaluate(self, y: Tensor, t: Tensor, p: Tensor, remember: bool = False) -> Sequence[Tensor]:
        check_deadline()
        return self._tape.forward(y, t, p)

    def remember(self, y: Tensor, t: Tensor, p: Tensor) -> Sequence[Tensor]:
        return self._tape.remember(y, t, p)

    def transpose(self, remembered: Sequence[Tensor], c: Tensor, q: Tensor) -> Tensor:
        check_deadline()
        return self._tape.backward(q, c, *remembered)[0]
