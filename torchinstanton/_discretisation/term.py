"""The nonlinear term N of the state equation and its transpose, by autograd or from a tape."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._arguments import DOMAIN_ERRORS
from .._deadline import check_deadline
from .._problem.autodiff import pull_back
from .._tape import Tape, UnrecordableError, differentiated
from .modes import Modes

Velocity = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]

# The batches that a tape may be recorded with. Drifts rarely have these sizes in them.
_BATCHES = 5, 7, 11
_FIRST, _SECOND, _BOTH = slice(0, 1), slice(1, 2), slice(0, 2)
# Autograd's graph of a drift holds about so many states.
_GRAPH_STATES = 12
# The distance of the probes from the origin, relative to its size.
_PROBE = 0.1
# A tape must agree with the drift to so many rounding errors of the largest linear term.
_AGREEMENT = 64


class Term:
    """N for the `rates` that an integrator treats exactly. Arguments have a row for each state.

    Args:
        velocity: Gives N + ℓy and E from (t, x, p). The default is `Modes.velocity`.

    Attributes:
        size: The bytes that `transpose` needs to remember of one state.
    """

    def __init__(self, modes: Modes, rates: Tensor, velocity: Velocity | None = None) -> None:
        self.modes, self.rates = modes, rates.to(modes.zero.dtype)
        self.size = _GRAPH_STATES * modes.zero.nbytes
        self._velocity, self._conjugates = velocity or modes.velocity, self.rates.conj_physical()

    def evaluate(self, y: Tensor, t: Tensor, p: Tensor, remember: bool = False) -> Sequence[Tensor]:
        """Returns N and E, followed by what `transpose` needs if asked for."""
        with torch.set_grad_enabled(remember):
            x = self.modes.states(y).requires_grad_(remember)
            velocity, excess = self._velocity(t, x, p)
        return self._less_linear(velocity, y), excess, x, velocity, excess

    def remember(self, y: Tensor, t: Tensor, p: Tensor) -> Sequence[Tensor]:
        with torch.enable_grad():
            x = self.modes.states(y).requires_grad_()
            return x, *self._velocity(t, x, p)

    def transpose(self, remembered: Sequence[Tensor], c: Tensor, q: Tensor) -> Tensor:
        """Returns (∇N)ᵀq + c∇E."""
        basis, (x, *outputs) = self.modes.basis, remembered
        product = pull_back(outputs, x, (basis.from_modes(q, True), c))
        return basis.to_modes(product, True).addcmul(self._conjugates, q, value=-1)

    def lightweight(self) -> AbstractContextManager[Any]:
        """Returns the cheapest mode of PyTorch in which the methods above work."""
        return nullcontext()

    def taped(self, batch: int) -> "Term":
        """Returns the same term from a tape, if one serves `batch` states, or else itself."""
        return self._for_batches or (self._for_one if batch == 1 else None) or self

    @cached_property
    def _for_batches(self) -> "Term | None":
        # Only a batch that divides no size of the problem can be told from those sizes.
        space, count = self.modes.problem.space, len(self.modes.zero)
        rows = next((n for n in _BATCHES if space.size % n and count % n), None)
        return self._record(rows, checked=(_FIRST, _BOTH)) if rows and rows <= space.chunk else None

    @cached_property
    def _for_one(self) -> "Term | None":
        return self._record(1, checked=(_FIRST, _SECOND))

    def _record(self, rows: int, checked: tuple[slice, ...]) -> "Term | None":
        """Records so many `rows`. The tape must be right on the `checked` rows of two more."""

        def function(y: Tensor, t: Tensor, p: Tensor) -> tuple[Tensor, ...]:
            velocity, excess = self._velocity(t, self.modes.states(y), p)
            return self._less_linear(velocity, y), excess

        # The user may guard a domain that the probes leave, or use operations that have no replay.
        with suppress(UnrecordableError, TypeError, *DOMAIN_ERRORS):
            y, t, p, q = self._probe(rows, seed=2)
            taped = _Taped(self, differentiated(function, (y, t, p), (q, t.clone())))
            y, t, p, q = self._probe(2, seed=3)
            # At the origin, `UserFunction` may mend a gradient that is 0/0 on the tape.
            y[1] = 0
            expected = _products(self, y, t, p, q)
            # Terms as large as the linear one of a random state may cancel.
            linear = self.rates.abs().max() * torch.stack([y.norm(), q.norm()])
            slack = _AGREEMENT * self.modes.problem.rounding * (expected.norm(dim=(1, 2)) + linear)
            found = ((at, _products(taped, y[at], t[at], p[at], q[at])) for at in checked)
            if all(
                own.shape == expected[:, at].shape
                and ((own - expected[:, at]).norm(dim=(1, 2)) <= slack).all()
                for at, own in found
            ):
                return taped
        return None

    def _probe(self, rows: int, seed: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Returns random y, t, p and q."""
        modes, problem = self.modes, self.modes.problem
        x, p = problem.space.random(2, rows, problem.space.size, seed=seed)
        y = modes.basis.to_modes(x * (_PROBE * max(float(problem.origin.abs().max()), 1)))
        t = -problem.duration.horizon(0.0) / torch.arange(seed, seed + rows).to(x)
        q = modes.basis.to_modes(p, True)
        return y, t, modes.forced(q).clone(), q

    def _less_linear(self, velocity: Tensor, y: Tensor) -> Tensor:
        # In the shape that a spectral drift has its modes in, a tape cancels its linear term.
        parts = self.modes.basis.to_modes(velocity), self.rates, y
        whole, rates, y = (part.unflatten(-1, self.modes.basis.shape) for part in parts)
        return torch.addcmul(whole, rates, y, value=-1).flatten(1)


def _products(term: Term, y: Tensor, t: Tensor, p: Tensor, q: Tensor) -> Tensor:
    slope, _, *remembered = term.evaluate(y, t, p, remember=True)
    return torch.stack([slope, term.transpose(remembered, t, q)])


class _Taped(Term):
    def __init__(self, term: Term, tape: Tape) -> None:
        self.modes, self.rates, self._tape = term.modes, term.rates, tape
        self.size = tape.size

    def evaluate(self, y: Tensor, t: Tensor, p: Tensor, remember: bool = False) -> Sequence[Tensor]:
        check_deadline()
        return self._tape.forward(y, t, p)

    def remember(self, y: Tensor, t: Tensor, p: Tensor) -> Sequence[Tensor]:
        return self._tape.remember(y, t, p)

    def transpose(self, remembered: Sequence[Tensor], c: Tensor, q: Tensor) -> Tensor:
        check_deadline()
        return self._tape.backward(q, c, *remembered)[0]

    def lightweight(self) -> AbstractContextManager[Any]:
        return torch.inference_mode()
