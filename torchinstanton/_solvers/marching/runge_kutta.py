"""The marches of `Marching`: fourth-order steps, their exact adjoint, and their local errors.

The momentum is a polynomial on each interval of a mesh, and each interval is crossed in its own
number of equal steps. The action is summed at the stages by Simpson's rule, so that the discrete
adjoint is itself of fourth order (Hager, Numer. Math. 87 (2000) 247).

A long march is cut into about √steps segments. Only the state at the start of each is kept, and the
backward march repeats one segment at a time.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from ..._discretisation.exponential import KROGSTAD
from ..._discretisation.interpolation import lagrange_weights, stencils
from ..._discretisation.mesh import Mesh
from ..._linalg.real import as_dtype_of, as_real
from ..._record import Record
from .descent import Equations, Evaluation
from .term import Term

# The Gauss points of an interval, and its fewest steps. The stages have errors that alternate along
# a step. With fewer steps, the polynomial would follow them.
POINTS, FEWEST_STEPS = 5, 4
# A march whose stages fit in this is not cut into segments. The weights may take half as much.
KEPT_BYTES = 2**28
# The result is interpolated between the ends of the steps by polynomials of this degree.
_DEGREE = 5
# Which of the beginning, the middle and the end of a step each stage lies on.
_PLACES = tuple(round(2 * node) for node in KROGSTAD.nodes)
_SIMPSON = 1 / 6, 2 / 3, 1 / 6
_STAGE_WEIGHTS = 1 / 6, 1 / 3, 1 / 3, 1 / 6


@dataclass
class LocalErrors(Record):
    """What changes when a step is replaced by two of half its length.

    Attributes:
        moves: `(adjoints, steps)` the change of the state, paired with each adjoint.
        costs: The change of the step's action.
        sizes: The squared change of the state.
        edges: `(adjoints, edges, forced)` the adjoints at the ends of the intervals.
    """

    moves: Tensor
    costs: Tensor
    sizes: Tensor
    edges: Tensor


@dataclass
class Marched(Evaluation):
    """An evaluation at the Gauss points of the intervals between `edges`."""

    edges: Tensor | None = None
    errors: LocalErrors | None = None


class _Segment(NamedTuple):
    """The states at the ends of successive steps, and what each stage left for the adjoint."""

    steps: range
    states: list[Tensor]
    stages: list[Sequence[Tensor]]
    excess: list[Tensor]


class RungeKutta(Equations):
    """The equations on the intervals between `edges`, each with its number of steps in `counts`.

    Attributes:
        estimate: Whether `evaluate` also measures the local errors.
        interval: That of each step.
    """

    def __init__(self, term: Term, edges: Tensor, counts: list[int]) -> None:
        self.term, self.mesh, self.counts, self.estimate = term, Mesh(edges, POINTS), counts, False
        super().__init__(term.modes, self.mesh.times.flatten())
        self._firsts = [0, *accumulate(counts)]
        number, firsts = (edges.new_tensor(v, dtype=torch.long) for v in (counts, self._firsts))
        self.interval = torch.repeat_interleave(number, output_size=self._firsts[-1])
        self._number, self._ends = number[self.interval], firsts
        self._place = torch.arange(self._firsts[-1], device=edges.device) - firsts[self.interval]
        self._lengths = self.mesh.widths / number
        self._h = self._lengths[self.interval]
        self._t, self._samples = self._sampling(2)
        rule = self._h[:, None] * edges.new_tensor(_SIMPSON)
        products = self._samples.mT @ (rule[..., None] * self._samples)
        self._mass = products.new_zeros(len(counts), POINTS, POINTS)
        self._mass.index_add_(0, self.interval, products)
        self._nodes = torch.cat([edges[:1], self.times, edges[-1:]])
        self._stencils = stencils(torch.cat([self._t[:, 0], edges[-1:]]), self._nodes, _DEGREE)
        self._kept: dict[int, tuple[Sequence[Tensor], Sequence[Tensor]]] = {}

    def weigh(self, at: Evaluation, p: Tensor) -> Tensor:
        weighted = self._by_interval(self._mass, p)
        return self.modes.apply_along(self.times, at.y[1:-1], weighted)

    def evaluate(self, unknown: Tensor, end: Tensor | None = None) -> Marched | None:
        modes, count = self.modes, len(self.modes.sources)
        (p,), _ = self.split(unknown[None])
        paths: Tensor | None = None
        errors, excess = [], unknown.new_zeros(())
        march = _March(self, unknown[None], end)
        if not march.last.isfinite().all():
            return None
        for segment, adjoints in march.backward():
            rows = torch.stack([torch.cat(segment.states), *adjoints[:, :, 0]])
            paths = self._interpolated(segment.steps, rows, paths)
            if count > 1:
                stages = torch.cat(segment.excess).view(-1, 4) @ unknown.new_tensor(_STAGE_WEIGHTS)
                excess += stages @ self._h[segment.steps.start : segment.steps.stop]
            if self.estimate:
                errors.append(self._local_errors(segment, rows, p))
        assert paths is not None
        responses = march.responses(clean=True)[:, 0]
        noise = self.split(unknown[None])[1]
        steady = modes.dot(p, modes.apply(self._by_interval(self._mass, p[None])[0])).sum()
        energy = float(excess + (steady + noise.square().sum()) / 2)
        at = Marched(unknown, responses, march.value[0], self._nodes, paths[0], paths[1:], energy)
        at.edges = self.mesh.edges
        if self.estimate:
            moves, costs, sizes, later = (torch.cat(v[::-1], -1) for v in zip(*errors, strict=True))
            edges = torch.cat([modes.forced(paths[1:, :1]), later.mT[:, self._ends[1:] - 1]], 1)
            at.errors = LocalErrors(moves, costs, sizes, edges)
        return at

    def gradients(self, unknowns: Tensor) -> Tensor:
        """Returns the responses `(adjoints, batch, unknown)` alone, for a batch of unknowns."""
        march = _March(self, unknowns, None)
        for _ in march.backward():
            pass
        return march.responses(clean=False)

    def _by_interval(self, matrices: Tensor, p: Tensor) -> Tensor:
        real = as_real(p).unflatten(1, (-1, POINTS))
        return as_dtype_of((matrices @ real).flatten(1, 2), p)

    def _sampling(self, parts: int) -> tuple[Tensor, Tensor]:
        """Returns the times that cut each step into equal parts, and the weights of p there."""
        shares = self._place[:, None] + torch.linspace(0, 1, parts + 1, out=self._h.new_empty(0))
        t = self.mesh.edges[self.interval, None] + shares * self._h[:, None]
        return t, lagrange_weights(self.mesh.element.nodes, shares / self._number[:, None])

    def _sampled(self, samples: Tensor, steps: slice, p: Tensor) -> Tensor:
        """Returns momenta `(batch, times, forced)` as `(steps, samples, batch, forced)`."""
        real = as_real(p).unflatten(1, (-1, POINTS))[:, self.interval[steps]]
        return as_dtype_of((samples[steps] @ real).movedim(0, 2).contiguous(), p)

    def _weights(self, step: int) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        """Returns those of a step, and their conjugates."""
        index = bisect_right(self._firsts, step) - 1
        if index not in self._kept:
            fit = 20 * len(self.counts) * self.term.rates.nbytes <= KEPT_BYTES
            first, last = (0, len(self.counts)) if fit else (index, index + 1)
            self._kept = {}
            weights = self._tabulate(self._lengths[first:last])
            turning = self.modes.basis.rates.is_complex()
            conjugates = [weight.conj_physical() for weight in weights] if turning else weights
            rows = (zip(*(w.unbind() for w in part), strict=True) for part in (weights, conjugates))
            self._kept = dict(enumerate(zip(*rows, strict=True), first))
        return self._kept[index]

    def _tabulate(self, h: Tensor) -> list[Tensor]:
        weights = KROGSTAD.weights(self.modes.basis.stable_rates * h[:, None], h[:, None])
        # A product of a real and a complex tensor would convert the real one every time.
        return [weight.to(self.term.rates.dtype) for weight in weights]

    def _interpolated(self, steps: range, rows: Tensor, total: Tensor | None) -> Tensor:
        """Adds the share of a segment's `rows` to the paths at the nodes of the result."""
        places, weights = self._stencils
        places = places - steps.start
        # The node that two segments share counts for the earlier.
        own = (places >= (steps.start > 0)) & (places <= len(steps))
        matrix = weights.new_zeros(len(weights), len(steps) + 1)
        matrix.scatter_add_(1, places * own, weights * own)
        if total is None:
            return as_dtype_of(matrix @ as_real(rows), rows)
        as_real(total).baddbmm_(matrix.expand(len(rows), -1, -1), as_real(rows))
        return total

    def _local_errors(self, segment: _Segment, rows: Tensor, p: Tensor) -> list[Tensor]:
        """Repeats the steps of a segment in halves, as many at a time as fit in a call."""
        modes, (t, samples), chunk = self.modes, self._sampling(4), self.problem.space.chunk
        term = self.term if chunk > 1 else self.term.taped(1)
        shares, parts = p.real.new_tensor(_STAGE_WEIGHTS), []
        for low in range(0, len(segment.steps), chunk):
            high = min(low + chunk, len(segment.steps))
            steps = slice(segment.steps[low], segment.steps[high - 1] + 1)
            momenta = self._sampled(samples, steps, p[None])[:, :, 0].transpose(0, 1).contiguous()
            forcing, times = modes.apply(momenta), t[steps].T.contiguous()
            h, y, halves = self._h[steps], rows[0, low:high], _Segment(range(0), [], [], [])
            weights = self._tabulate(h / 2)
            for half in slice(0, 3), slice(2, 5):
                inputs = times[half], momenta[half], forcing[half]
                y = KROGSTAD.step(weights, y, partial(_slope, term, halves, None, *inputs))
            # Simpson's rule on both halves, less that on the whole.
            costs = h.new_tensor([-1, 4, -6, 4, -1]) / 24 @ modes.dot(momenta, forcing)
            if len(modes.sources) > 1:
                costs += shares.repeat(2) / 2 @ torch.stack(halves.excess)
                costs -= torch.cat(segment.excess[4 * low : 4 * high]).view(-1, 4) @ shares
            change, later = y - rows[0, low + 1 : high + 1], rows[1:, low + 1 : high + 1]
            weighted = as_real(modes.basis.weights * change)
            moves = (as_real(later) * weighted).sum(-1)
            sizes = modes.basis.from_modes(change).square().sum(-1)
            parts.append((moves, h * costs, sizes, modes.forced(later).mT))
        return [torch.cat(column, -1) for column in zip(*parts, strict=True)]


def _slope(
    term: Term,
    segment: _Segment,
    remember: bool | None,
    t: Sequence[Tensor] | Tensor,
    p: Sequence[Tensor] | Tensor,
    forcing: Sequence[Tensor] | Tensor,
    stage: int,
    y: Tensor,
) -> Tensor:
    """Returns N + a₀p. The segment gets what `transpose` needs, only the arguments, or nothing."""
    place = _PLACES[stage]
    arguments = y, t[place], p[place]
    slope, excess, *remembered = term.evaluate(*arguments, remember=bool(remember))
    segment.excess.append(excess)
    if remember is not None:
        segment.stages.append(remembered if remember else arguments)
    return term.modes.add_forced_(slope, forcing[place])


class _March:
    """A forward march of a batch of unknowns, and the backward march that belongs to it."""

    def __init__(self, equations: RungeKutta, unknowns: Tensor, end: Tensor | None) -> None:
        self.equations, self.term, self._end = equations, equations.term.taped(len(unknowns)), end
        self._p, noise = equations.split(unknowns)
        self._forcing = equations.modes.apply(self._p)
        y, steps = equations.first_state(noise), len(equations.interval)
        self._whole = steps * (4 * len(y) * self.term.size + 5 * y.nbytes) <= KEPT_BYTES
        stride = steps if self._whole else math.isqrt(steps)
        *earlier, final = (range(low, min(low + stride, steps)) for low in range(0, steps, stride))
        self._checkpoints = []
        for span in earlier:
            self._checkpoints.append((span, y))
            y = self._forward(span, y, None).states[-1]
        self._latest: _Segment | None = self._forward(final, y, self._whole)
        self.last = self._latest.states[-1]

    def backward(self) -> Iterator[tuple[_Segment, Tensor]]:
        """Yields the segments, last first, with their adjoints `(adjoints, nodes, batch, modes)`."""
        modes, segment, self._latest = self.equations.modes, self._latest, None
        self.value, slope = modes.problem.end.observe(modes.states(self.last))
        last = modes.basis.to_modes(slope if self._end is None else self._end[None], True)
        self._first = torch.stack([last, torch.zeros_like(last)][: len(modes.sources)])
        self._loads = as_real(self._p.new_zeros(len(self._first), *self._p.shape))
        while segment is not None:
            adjoints = torch.stack([self._transposed(segment, k) for k in range(len(self._first))])
            segment.stages.clear()
            self._first = adjoints[:, 0].clone()
            yield segment, adjoints
            segment = self._forward(*self._checkpoints.pop(), False) if self._checkpoints else None

    def responses(self, clean: bool) -> Tensor:
        """Returns the gradients in the metric, `(adjoints, batch, unknown)`, after `backward`."""
        equations, loads = self.equations, as_dtype_of(self._loads, self._p).flatten(0, 1)
        forced = equations._by_interval(torch.linalg.inv_ex(equations._mass).inverse, loads)
        if clean:
            equations.modes.without_rounding(forced[0])
        return equations.responses(forced, self._first.flatten(0, 1)).unflatten(0, self._first.shape[:2])

    def _forward(self, steps: range, y: Tensor, remember: bool | None) -> _Segment:
        equations, span = self.equations, slice(steps.start, steps.stop)
        t = equations._t[span, :, None].repeat(1, 1, len(y))
        p, forcing = (equations._sampled(equations._samples, span, v) for v in (self._p, self._forcing))
        rows, segment = [v.flatten(0, 1).unbind() for v in (t, p, forcing)], _Segment(steps, [y], [], [])
        for i, step in enumerate(steps):
            slope = partial(_slope, self.term, segment, remember, *(v[3 * i : 3 * i + 3] for v in rows))
            segment.states.append(KROGSTAD.step(equations._weights(step)[0], segment.states[-1], slope))
        return segment

    def _transposed(self, segment: _Segment, k: int) -> Tensor:
        """Returns adjoint k at the nodes of a segment, and adds its gradient in the forcing."""
        equations, term, steps = self.equations, self.term, segment.steps
        modes, span = equations.modes, slice(steps.start, steps.stop)
        shares = equations._h[span, None] * equations._h.new_tensor(_STAGE_WEIGHTS)
        sources = (modes.sources[k] * shares).view(-1, 1).repeat(1, len(self.last)).unbind()
        adjoints, loads = [self._first[k]], []

        def transpose(offset: int, stage: int, q: Tensor) -> Tensor:
            loads.append(modes.forced(q))
            kept = segment.stages[offset + stage]
            remembered = kept if self._whole else term.remember(*kept)
            return term.transpose(remembered, sources[offset + stage], q)

        for i in reversed(range(len(steps))):
            weights = equations._weights(steps[i])[1]
            adjoints.append(KROGSTAD.adjoint_step(weights, adjoints[-1], partial(transpose, 4 * i)))
        stages = as_real(torch.stack(loads[::-1], 1)).unflatten(1, (-1, 4))
        moments = equations._samples[span][:, _PLACES].mT @ stages
        self._loads[k].unflatten(1, (-1, POINTS)).index_add_(1, equations.interval[span], moments)
        return torch.stack(adjoints[::-1])
