"""Time stepping in batches, by waveform relaxation on windows of steps.

On a small state, one call of the drift for each step is nearly all overhead. So all steps y ↦ Φᵢ(y)
of a window are taken at once from a guess, and the linear part carries their defects along:

    δᵢ₊₁ = exp(hᵢℓ) δᵢ + Φᵢ(yᵢ) − yᵢ₊₁,   y ← y + δ.

The limit is the result of single steps, and each pass makes at least one more step exact. Where a
window costs more than single steps would, single steps take over for a while.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, repeat

import torch
from torch import Tensor

from ..._discretisation.exponential import Tableau
from ..._discretisation.term import Term
from ..._linalg.krylov import Operator
from ..._linalg.real import as_real
from ..._linalg.recurrence import Recurrence

# On a CPU, the calls of a single step cost as much as a window's arithmetic on this many numbers.
# A window is wide enough for its arithmetic to outweigh its calls, and has so many times the calls.
_OVERHEAD, _NARROWEST, _PASS_CALLS = 2**12, 32, 3
_MOST_PASSES = 10
# Windows need few passes only on a fine mesh, and may take many only on a small state. They are not
# tried unless the steps times the overhead of each come to this.
_WORTHWHILE = 2**13
# After a window that did not pay, single steps do so many times the work that was lost.
_PATIENCE = 30


@dataclass(frozen=True)
class Steps:
    """Successive steps of a scheme whose stages lie on the nodes, in the order of the march.

    Attributes:
        weights, kicks: They have a row for each step.
        nodes: What the nonlinear term depends on, with a row for each node.
        slope: Maps a `Term` and rows of `nodes` to the nonlinear term there.
    """

    tableau: Tableau
    weights: Sequence[Tensor]
    kicks: Tensor | None
    nodes: Sequence[Tensor]
    slope: Callable[..., Operator]

    def singly(self, term: Term, rows: Tensor, first: int) -> None:
        """Overwrites all but the first of `rows`, which belongs to node `first`."""

        def each(values: Tensor, count: int) -> tuple[Tensor, ...]:
            return values[first : first + count, None].unbind()

        y, results, count = rows[:1], [], len(rows) - 1
        with term.lightweight():
            weights = zip(*(each(weight, count) for weight in self.weights), strict=True)
            terms = map(partial(self.slope, term), *(each(v, count + 1) for v in self.nodes))
            kicks = repeat(None) if self.kicks is None else each(self.kicks, count)
            for own, ends, kick in zip(weights, pairwise(terms), kicks, strict=False):
                results.append(y := self.tableau.step(own, y, _at_ends(ends), kick))
        torch.cat(results, out=rows[1:])

    def relax(
        self, term: Term, rows: Tensor, first: int, accuracy: float, most: int
    ) -> tuple[int, int]:
        """Improves the guess `rows` in place. Returns the steps that settled, and the passes."""
        count = len(rows) - 1
        spans = [slice(first + j, first + j + count) for j in range(len(self.tableau.nodes))]
        ends = _at_ends(
            [self.slope(term, *(values[span] for values in self.nodes)) for span in spans]
        )
        weights = [weight[spans[0]] for weight in self.weights]
        kicks = None if self.kicks is None else self.kicks[spans[0]]
        recurrence = Recurrence(weights[0])
        for passes in range(1, most + 1):
            change = self.tableau.step(weights, rows[:-1], ends, kicks).sub_(rows[1:])
            rows[1:] += recurrence.solve_(change)
            changes, sizes = (as_real(part).norm(dim=1) for part in (change, rows[1:]))
            steady = changes <= accuracy * sizes.nan_to_num(0, 0, 0)
            steady[:passes] = True
            settled = int(steady.cumprod(0).sum())
            # A few steps more are not worth a pass over all.
            if (count - settled) * passes <= settled:
                break
        return settled, passes


def _at_ends(terms: Sequence[Operator]) -> Callable[[int, Tensor], Tensor]:
    return lambda stage, y: terms[stage](y)


@dataclass
class Windows:
    """Marches through blocks of steps in windows or in single steps.

    Attributes:
        accuracy: The relative change at which a row counts as settled.
        steps: Those of the whole mesh.
        single: The single steps to take before the next window.
    """

    term: Term
    accuracy: float
    steps: int
    single: int = 0

    def march(self, steps: Steps, start: Tensor, guess: Tensor) -> Tensor | None:
        """Returns the rows at all nodes from `start` on, or None after a blow-up."""
        rows, done, total = torch.empty_like(guess), 0, len(guess) - 1
        rows[0] = start
        # Costs count in the arithmetic of one step. On an accelerator that is next to nothing.
        overhead = 8 * _OVERHEAD / start.nbytes if start.is_cpu else 8.0 * total
        width = max(_NARROWEST, math.ceil(4 * overhead))

        def cost(count: int) -> float:
            """Returns that of a pass, in single steps."""
            return (_PASS_CALLS * overhead + count) / (overhead + 1)

        while done < total:
            count = min(width, total - done)
            most = min(_MOST_PASSES, int(count / cost(count)))
            if self.single or most < 2 or self.steps * overhead < _WORTHWHILE:
                count = min(self.single or total, total - done)
                steps.singly(self.term.taped(1), rows[done : done + count + 1], done)
                done, self.single = done + count, max(self.single - count, 0)
            else:
                window, old = rows[done : done + count + 1], guess[done : done + count + 1]
                torch.add(old[1:], window[0] - old[0], out=window[1:])
                term = self.term.taped(count)
                settled, passes = steps.relax(term, window, done, self.accuracy, most)
                self.single = _PATIENCE * math.ceil(max(passes * cost(count) - settled, 0))
                done += settled
            if not rows[done].isfinite().all():
                return None
        return rows
