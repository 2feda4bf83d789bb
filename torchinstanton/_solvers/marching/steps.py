"""The time steps of `Marching`: each interval of a mesh has its own number of equal steps.

The momentum is a polynomial on each interval. Its action is summed at the stages by Simpson's rule,
so that the discrete adjoint is itself of fourth order (Hager, Numer. Math. 87 (2000) 247).
"""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor

from ..._discretisation.exponential import KROGSTAD
from ..._discretisation.interpolation import lagrange_weights
from ..._discretisation.mesh import Mesh
from ..._discretisation.term import Term
from ..._linalg.real import as_dtype_of, as_real

# The Gauss points of an interval, and its fewest steps. The stages have errors that alternate along
# a step. With fewer steps, the polynomial would follow them.
POINTS, FEWEST_STEPS = 5, 4
# The weights of all intervals are kept if they take no more than this.
WEIGHTS_BYTES = 2**26
# Which of the beginning, the middle and the end of a step each stage lies on, and its share of it.
PLACES, SHARES = (0, 1, 1, 2), (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class Steps:
    """The steps on the intervals between `edges`, of which interval i has counts[i].

    Attributes:
        interval, h: The interval and the length of each step.
        firsts: The first step of each interval, and the number of all steps.
        t, samples: `sampling(2)`.
        shares: `(steps, stages)` the weights of the stages in time.
        mass: `(intervals, points, points)` the weights of products of momenta in time.
    """

    def __init__(self, term: Term, edges: Tensor, counts: list[int]) -> None:
        self.term, self.mesh, self.counts = term, Mesh(edges, POINTS), counts
        self.firsts = [0, *accumulate(counts)]
        self._counts, firsts = (edges.new_tensor(v).long() for v in (counts, self.firsts))
        self.interval = torch.repeat_interleave(self._counts, output_size=len(self))
        self._place = torch.arange(len(self), device=edges.device) - firsts[self.interval]
        self.h = (self.mesh.widths / self._counts)[self.interval]
        self.t, self.samples = self.sampling(2)
        self.shares = self.h[:, None] * edges.new_tensor(SHARES)
        stages = self.samples[:, PLACES]
        self.mass = edges.new_zeros(len(counts), POINTS, POINTS)
        self.mass.index_add_(0, self.interval, stages.mT @ (self.shares[..., None] * stages))
        self._kept: dict[int, tuple[Sequence[Tensor], Sequence[Tensor]]] = {}

    def __len__(self) -> int:
        return self.firsts[-1]

    def sampling(self, parts: int) -> tuple[Tensor, Tensor]:
        """Returns the times that cut each step into equal parts, and the weights of p there."""
        shares = torch.arange(parts + 1, dtype=self.h.dtype, device=self.h.device) / parts
        shares = self._place[:, None] + shares
        t = self.mesh.edges[self.interval, None] + shares * self.h[:, None]
        positions = shares / self._counts[self.interval, None]
        return t, lagrange_weights(self.mesh.element.nodes, positions)

    def sampled(self, samples: Tensor, span: slice, p: Tensor) -> Tensor:
        """Returns momenta `(batch, times, forced)` as `(steps, samples, batch, forced)`."""
        real = as_real(p).unflatten(1, (-1, POINTS))[:, self.interval[span]]
        return as_dtype_of((samples[span] @ real).movedim(0, 2).contiguous(), p)

    def weights(self, step: int) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        """Returns those of the tableau for a step, and their conjugates."""
        index = bisect_right(self.firsts, step) - 1
        if index not in self._kept:
            fit = 10 * len(self.counts) * self.term.rates.nbytes <= WEIGHTS_BYTES
            first, last = (0, len(self.counts)) if fit else (index, index + 1)
            self._kept = {}
            weights = self.tabulate((self.mesh.widths / self._counts)[first:last])
            turning = self.term.modes.basis.rates.is_complex()
            conjugates = [weight.conj_physical() for weight in weights] if turning else weights
            rows = (zip(*(w.unbind() for w in part), strict=True) for part in (weights, conjugates))
            self._kept = dict(enumerate(zip(*rows, strict=True), first))
        return self._kept[index]

    def weights_of(self, steps: range) -> Sequence[Tensor]:
        """Returns those of the tableau, with a row for each of several steps."""
        if len(steps) == 1:
            return self.weights(steps[0])[0]
        first, last = (bisect_right(self.firsts, steps[end]) for end in (0, -1))
        rows = self.interval[steps.start : steps.stop : steps.step] - (first - 1)
        lengths = (self.mesh.widths / self._counts)[first - 1 : last]
        return [weight.index_select(0, rows) for weight in self.tabulate(lengths)]

    def release(self) -> None:
        """Frees the weights, unless those of all intervals are kept."""
        if len(self._kept) < len(self.counts):
            self._kept = {}

    def tabulate(self, h: Tensor) -> list[Tensor]:
        """Returns the weights of the tableau, with a row for each length."""
        weights = KROGSTAD.weights(self.term.modes.basis.stable_rates * h[:, None], h[:, None])
        # A product of a real and a complex tensor would convert the real one every time.
        return [weight.to(self.term.rates.dtype) for weight in weights]


def by_interval(matrices: Tensor, p: Tensor) -> Tensor:
    """Multiplies momenta `(batch, times, forced)` by a matrix for each interval."""
    return as_dtype_of((matrices @ as_real(p).unflatten(1, (-1, POINTS))).flatten(1, 2), p)
