"""A forward march by Krogstad's scheme, and the backward march of its exact adjoint.

A long march is checkpointed: it is cut into segments of the order of √steps steps. Only the state
at the start of each is kept, and the backward march repeats one segment at a time. Neither march
waits for the device.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import partial

import torch
from torch import Tensor

from ..._discretisation.exponential import KROGSTAD
from ..._discretisation.term import Term
from ..._linalg.real import as_real
from .steps import PLACES, POINTS, Steps

# A march whose stages fit in this is not cut into segments.
KEPT_BYTES = 2**27
# A step of a segment holds several times as much as a checkpoint, which favours short segments.
_SEGMENT_COST = 3
# The norm of a state that is blowing up grows by more than this from step to step.
_SOUND_GROWTH = 2.0


class Keep(Enum):
    """What a stage leaves for the adjoint."""

    NOTHING = auto()
    ARGUMENTS = auto()
    GRAPH = auto()


# Looking these up on their class would cost a stage as much as one of its operations.
_NOTHING, _GRAPH = Keep.NOTHING, Keep.GRAPH


@dataclass
class Segment:
    """Successive steps: the states at their ends, and what each stage kept, and its excess E."""

    term: Term
    keep: Keep
    span: slice
    states: list[Tensor]
    stages: list[Sequence[Tensor]] = field(default_factory=list)
    excess: list[Tensor] = field(default_factory=list)

    def advance(self, weights: Sequence[Tensor], inputs: Sequence[Sequence[Tensor]]) -> None:
        """Takes a step, given t, p and a₀p at its beginning, its middle and its end."""
        self.states.append(KROGSTAD.step(weights, self.states[-1], partial(self._slope, inputs)))

    def _slope(self, inputs: Sequence[Sequence[Tensor]], stage: int, y: Tensor) -> Tensor:
        t, p, forcing = inputs[PLACES[stage]]
        outputs = self.term.evaluate(y, t, p, self.keep is _GRAPH)
        self.excess.append(outputs[1])
        if self.keep is not _NOTHING:
            self.stages.append(outputs[2:] if self.keep is _GRAPH else (y, t, p))
        return self.term.modes.add_forced_(outputs[0], forcing)


class March:
    """Marches a batch of states `y` forward, driven by momenta `p`, `(batch, times, forced)`.

    Attributes:
        last: The states at the end.
        adjoints: `(adjoints, batch, modes)` where the backward march has come to.
        loads: `(adjoints, batch, times, forced)` their gradients in the forcing, as real views.
    """

    def __init__(self, steps: Steps, y: Tensor, p: Tensor) -> None:
        self.steps, self.term, self._p = steps, steps.term.taped(len(y)), p
        self._forcing, count = self.term.modes.apply(p), len(steps)
        whole = count * (4 * len(y) * self.term.size + 5 * y.nbytes) <= KEPT_BYTES
        stride = count if whole else max(math.isqrt(count // _SEGMENT_COST), 1)
        *earlier, final = (slice(low, min(low + stride, count)) for low in range(0, count, stride))
        # A tape often needs no more than the arguments of a stage would take.
        self._keep = Keep.GRAPH if whole or self.term.size <= y[0].nbytes else Keep.ARGUMENTS
        self._checkpoints = []
        for span in earlier:
            self._checkpoints.append((span, y))
            y = self._forward(span, y, Keep.NOTHING).states[-1]
        self._segment = self._forward(final, y, self._keep)
        self.last = self._segment.states[-1]

    def last_sound_step(self) -> int:
        """Returns the step from which on the state has grown without bound, as far as is known."""
        places = [span.start for span, _ in self._checkpoints]
        places += range(self._segment.span.start, len(self.steps) + 1)
        states = [y for _, y in self._checkpoints] + self._segment.states
        sizes = torch.stack([as_real(y).norm() for y in states]).nan_to_num(math.inf, math.inf)
        # A state that starts from zero may grow by any factor, so the search goes from the end.
        sound = (sizes[1:] <= _SOUND_GROWTH * sizes[:-1]) & sizes[1:].isfinite()
        return places[int((sound * torch.arange(len(sound), device=sound.device)).argmax())]

    def backward(self, end: Tensor) -> Iterator[tuple[Segment, list[Tensor]]]:
        """Yields the segments, last first, and each adjoint on them as `(nodes, batch, modes)`.

        Args:
            end: The modes of the first adjoint at the end. Any other ends at zero.
        """
        sources = self.term.modes.sources
        self.adjoints = torch.stack([end, torch.zeros_like(end)][: len(sources)])
        self.loads = as_real(self._p.new_zeros(len(sources), *self._p.shape))
        while True:
            paths = list(map(self._transposed, sources, self.adjoints, self.loads))
            self._segment.stages.clear()
            self.adjoints = torch.stack([path[0] for path in paths])
            yield self._segment, paths
            if not self._checkpoints:
                return
            del paths, self._segment
            self._segment = self._forward(*self._checkpoints.pop(), self._keep)

    def _forward(self, span: slice, y: Tensor, keep: Keep) -> Segment:
        steps, segment = self.steps, Segment(self.term, keep, span, [y])
        with self.term.lightweight():
            t = steps.t[span, :, None].repeat(1, 1, len(y))
            p, forcing = (steps.sampled(steps.samples, span, v) for v in (self._p, self._forcing))
            inputs = list(zip(*(v.flatten(0, 1).unbind() for v in (t, p, forcing)), strict=True))
            for i in range(span.stop - span.start):
                segment.advance(steps.weights(span.start + i)[0], inputs[3 * i : 3 * i + 3])
        return segment

    def _transposed(self, source: float, end: Tensor, loads: Tensor) -> Tensor:
        """Returns an adjoint at the nodes of the current segment, and adds to its `loads`."""
        steps, term, segment, span = self.steps, self.term, self._segment, self._segment.span
        sources = (source * steps.shares[span]).view(-1, 1).repeat(1, len(end)).unbind()
        path, forced = [end], []

        def transpose(offset: int, stage: int, q: Tensor) -> Tensor:
            forced.append(term.modes.forced(q))
            kept = segment.stages[offset + stage]
            graph = kept if segment.keep is _GRAPH else term.remember(*kept)
            return term.transpose(graph, sources[offset + stage], q)

        with term.lightweight():
            for i in reversed(range(span.stop - span.start)):
                weights = steps.weights(span.start + i)[1]
                path.append(KROGSTAD.adjoint_step(weights, path[-1], partial(transpose, 4 * i)))
        stages = as_real(torch.stack(forced[::-1], 1)).unflatten(1, (-1, len(PLACES)))
        moments = steps.samples[span, PLACES].mT @ stages
        loads.view(len(end), len(steps.counts), POINTS, -1).index_add_(
            1, steps.interval[span], moments
        )
        return torch.stack(path[::-1])
