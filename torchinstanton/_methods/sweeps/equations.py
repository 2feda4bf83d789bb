"""Hamilton's equations on a mesh: the forward sweep, the backward sweep and the action."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._discretisation.exponential import phi_functions
from ..._old.problem import Problem, gradient
from .forced import forced_modes, real_rows
from .march import march, row_norms
from .mesh import fractions
from .schemes import Scheme, combine
from .tables import Table


class _Tables(NamedTuple):
    t: Tensor
    steps: Table
    kicks: Table
    lags: Table


class Equations:
    """The discrete equations of one problem, in the modes of its linear part.

    `t` holds the times of the nodes, `x` the modes of x − start, `p` the forced modes of the
    momentum, and `g` all modes of the adjoint: the momentum for a multiplier of 1.

    Attributes:
        first: The first node with a finite time. If it is 1, node 0 is the fixed point, and the
            linearised solution covers the infinitely long step from there.
    """

    def __init__(self, problem: Problem, scheme: type[Scheme], first: int) -> None:
        self.problem = problem
        self.linear = problem.linear
        self.forced = forced_modes(problem)
        self.scheme = scheme(problem.linear)
        self.first = first
        self.zero = self.linear.to_modes(torch.zeros_like(problem.start))
        self._rates = self.linear.rates.to(self.zero.dtype)
        self._latest: _Tables | None = None

    def _tables(self, t: Tensor) -> _Tables:
        if self._latest is None or self._latest.t is not t:
            self._latest = None
            table = partial(Table, t=t[self.first :], dtype=self.zero.dtype)
            self._latest = _Tables(
                t,
                table(self.scheme.step_weights, self.linear.rates),
                table(self.scheme.kick_weights, self.forced.rates),
                table(self.scheme.lag_weights, self.forced.rates),
            )
        return self._latest

    def forward(self, t: Tensor, p: Tensor, x: Tensor, accuracy: float) -> int:
        """Overwrites `x` with the path that `p` drives. Returns the nodes before any blow-up."""
        problem, linear, forced = self.problem, self.linear, self.forced
        entry = forced.embed(self.prelude(p[1], t[1])) if self.first else self.zero
        tables, p, x = self._tables(t), p[self.first :], x[self.first :]

        def recurrence(steps: slice) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
            momenta = p[steps.start : steps.stop + 1]
            forcing = forced.apply(momenta)

            def nonlinear(y: Tensor, nodes: slice) -> Tensor:
                drift = linear.to_modes(problem.drift(problem.start + linear.from_modes(y)))
                if problem.noise.depends_on_state:
                    drift = drift + forced.apply(momenta[nodes], y) - forcing[nodes]
                return torch.addcmul(drift, self._rates, y, value=-1)

            weights = tables.steps[steps]
            kicks = forced.embed(combine(tables.kicks[steps], forcing))
            return weights[0], partial(self.scheme.rest, weights, nonlinear, kicks)

        floor = 1e-2 * row_norms(x[-1:])
        done = march(x, entry, recurrence, backward=False, accuracy=accuracy, floor=floor)
        return self.first + done + 1

    def backward(
        self, t: Tensor, p: Tensor, x: Tensor, g: Tensor, end: Tensor, accuracy: float
    ) -> bool:
        """Overwrites `g` with the adjoint along `x` that ends at the flat vector `end`.

        One factor of the term ½∂ₓ⟨p,ap⟩ is the given `p`, which keeps the equation linear.
        """
        problem, linear = self.problem, self.linear
        tables, p, x, g = self._tables(t), *(v[self.first :] for v in (p, x, g))
        rates = self._rates.conj_physical()

        def recurrence(steps: slice) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
            span = slice(steps.start, steps.stop + 1)
            states = problem.start + linear.from_modes(x[span].flip(0))
            with torch.enable_grad():
                field = problem.drift(states.requires_grad_())
                if problem.noise.depends_on_state:
                    momenta = linear.from_modes(p[span].flip(0), dual=True)
                    field = field + problem.noise.apply(states, momenta) / 2

            def nonlinear(y: Tensor, nodes: slice) -> Tensor:
                padding = (0, 0, 1, 0) if nodes.start else (0, 0, 0, 1)
                cotangents = torch.nn.functional.pad(linear.from_modes(y, dual=True), padding)
                adjoint = linear.to_modes(gradient(field, states, cotangents)[nodes], dual=True)
                return torch.addcmul(adjoint, rates, y, value=-1)

            weights = tables.steps.adjoint(steps)
            return weights[0], partial(self.scheme.rest, weights, nonlinear, None)

        end = linear.to_modes(end, dual=True)
        floor = 1e-6 * row_norms(end[None])
        done = march(g, end, recurrence, backward=True, accuracy=accuracy, floor=floor)
        return done == len(g) - 1

    def prelude(self, p: Tensor, time: Tensor) -> Tensor:
        """The linearised solution x − start = Qp, at the `time` when the momentum is `p`."""
        return self.forced.response(p, self._early_rates(time))

    def _early_rates(self, time: Tensor) -> Tensor:
        # Q does not exist for a neutral mode. It leaves like a power of t, at a rate of about 1/t.
        rates = self.forced.rates
        return rates + self.forced.neutral * (1 / (2 * time) - rates.real)

    def overlaps(self, t: Tensor, x: Tensor, *momenta: Tensor) -> Tensor:
        """The matrix of ∫⟨p,aq⟩dt for all pairs of `momenta`, by the scheme's own rule."""
        forced, tables = self.forced, self._tables(t)
        weights = forced.weights.to(x.dtype)
        total = t.new_zeros(len(momenta), len(momenta))
        if self.first:
            rows = torch.stack([p[1] for p in momenta])
            entries = torch.stack([self.prelude(row, t[1]) for row in rows])
            total += forced.dot(rows[:, None], entries)
        for span in self.spans(len(t), self.first, len(forced.rates)):
            steps = slice(span.start - self.first, span.stop - 1 - self.first)
            kick_weights, lag_weights = tables.kicks[steps], tables.lags[steps]
            lags = [combine(lag_weights, p[span]) for p in momenta]
            for column, q in enumerate(momenta):
                forcing = weights * forced.apply(q[span], x[span])
                kicks = combine(kick_weights, forcing)
                for row, (p, lag) in enumerate(zip(momenta, lags, strict=True)):
                    total[row, column] += _inner(p[span][1:], kicks) + _inner(lag, forcing[:-1])
        return total

    def whiten(self, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        """A real vector whose squared length is about ∫⟨p,ap⟩dt."""
        (rows,) = self.problem.chunked(lambda p, x: (self.forced.whiten(p, x),), p, x)
        return rows.mul_(trapezoid_weights(t).sqrt()[:, None]).flatten()

    def arclength(self, t: Tensor, x: Tensor) -> Tensor:
        """The length travelled up to each node, in the noise norm."""
        forced = self.forced
        lengths = [t.new_zeros(1)]
        if self.first:
            # The infinitely long step may wind. It is about as long as the relaxation back.
            rates = self._early_rates(t[1])
            ages = fractions(48, t.device) ** 2 * (6 / -rates.real.max())
            relaxation = (rates * ages[:, None]).exp() * x[1, forced.index]
            relaxation[-1] = 0
            lengths.append(forced.chords(relaxation).sum()[None])
        for span in self.spans(len(x), self.first, len(forced.rates)):
            stretch: Tensor | float = 1.0
            if forced.rates.is_complex():
                # A mode that turns within a step travels an arc, and not its chord.
                z = forced.rates * t[span].diff()[:, None]
                stretch = (phi_functions(z.real)[0] / phi_functions(z)[0].abs()).clamp(max=4)
            lengths.append(forced.chords(x[span, forced.index], stretch))
        return torch.cat(lengths).cumsum(0)

    def pace(self, t: Tensor, x: Tensor) -> Tensor:
        """What the mesh divides equally: the arclength, unless a seminorm misses the motion."""
        travelled = self.arclength(t, x)
        least = self.forced.least_rate * t.diff().nan_to_num(posinf=0) * travelled[1:]
        return torch.nn.functional.pad(torch.maximum(travelled.diff(), least).cumsum(0), (1, 0))

    def spans(self, nodes: int, first: int, modes: int) -> Iterator[slice]:
        """Ranges of nodes that cover each step once, short enough for rows of `modes` numbers."""
        width = math.ceil(self.problem.chunk * len(self.zero) / modes)
        return (slice(low, low + width + 1) for low in range(first, nodes - 1, width))


def _inner(rows: Tensor, others: Tensor) -> Tensor:
    return real_rows(rows).flatten() @ real_rows(others).flatten()


def trapezoid_weights(t: Tensor) -> Tensor:
    """Weights of the nodes. An infinitely long step counts for nothing."""
    halves = t.diff().nan_to_num(posinf=0) / 2
    return torch.nn.functional.pad(halves, (1, 0)) + torch.nn.functional.pad(halves, (0, 1))
