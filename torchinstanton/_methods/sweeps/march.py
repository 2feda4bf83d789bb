"""Time stepping in batches: a recurrence is solved a window of steps at a time.

One call of the drift for each step would cost far more in overhead than in arithmetic. So the
steps of a window are all taken at once from a guess, the linear part carries their effect through
the window, and this repeats until the window stops changing. The limit is exactly the result of
stepping one by one, and each pass makes at least one more step exact.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .forced import real_rows
from .scan import scanner

# Maps a range of steps to the factors and the function of y[i+1] = factor[i]·y[i] + rest(y)[i].
Recurrence = Callable[[slice], tuple[Tensor, Callable[[Tensor], Tensor]]]

_MOST_PASSES, _MOST_STEPS, _LARGEST_WINDOW = 10, 2048, 2**17
# On a CPU, the calls of a pass cost as much as their arithmetic on this many numbers.
_OVERHEAD = 2**14
# Setting up a window costs this share of a pass.
_SETUP = 0.6
# A row that a pass changes by less than this is a better guess than the old path.
_IMPROVED = 0.1
_BLOWN_UP = 1e60


class _Outcome(NamedTuple):
    """What became of a window.

    Attributes:
        improved: The steps whose rows are settled, or at least a good guess.
        reaches: After each pass, the steps that were settled or would be in a wider window.
    """

    settled: int
    improved: int
    reaches: list[float]


def row_norms(rows: Tensor) -> Tensor:
    norms: Tensor = torch.linalg.vector_norm(real_rows(rows), dim=1)
    return norms


def march(
    path: Tensor,
    boundary: Tensor,
    recurrence: Recurrence,
    *,
    backward: bool,
    accuracy: float,
    floor: Tensor,
) -> int:
    """Overwrites `path`, which is also the guess. Returns the steps done before any blow-up.

    Args:
        boundary: The first row of the solution, or the last one if `backward`.
        recurrence: Its rows are in the order of the march.
        accuracy: The relative change at which a row counts as settled.
        floor: Rows that are smaller than this are held to the accuracy of this size.
    """
    numbers = path[0].nbytes // 8
    widest = max(1, min(_LARGEST_WINDOW // numbers, _MOST_STEPS))
    # On an accelerator the overhead of a call outweighs any window.
    overhead = _OVERHEAD / numbers if path.is_cpu else 8.0 * widest
    steps, done, width = len(path) - 1, 0, min(math.ceil(overhead), widest)
    shift = boundary - path[-1 if backward else 0]
    path[-1 if backward else 0] = boundary
    # The guess follows the difference from the old path, and its trend where that is smooth.
    trend = torch.zeros_like(shift)
    ramp = torch.arange(widest + 1, device=path.device).to(path.dtype)[:, None]
    unsettled = path[:0]
    while done < steps:
        count = min(width, steps - done)
        first = steps - done - count if backward else done
        window = path[first : first + count + 1]
        old = window.flip(0) if backward else window
        rows = (old + shift).addcmul_(ramp[: count + 1], trend)
        rows[0] = old[0]
        if len(unsettled):
            rows[1 : len(unsettled) + 1] = unsettled[:count]
        factors, rest = recurrence(slice(first, first + count))
        settled, improved, reaches = _settle(rows, factors, rest, accuracy, floor)
        if not settled:
            break
        done += settled
        unsettled = rows[settled + 1 : improved + 1]
        previous, shift = shift, rows[settled] - old[settled]
        trend = (shift - previous) * ((len(reaches) <= 3) / settled)
        if backward:
            window[count - settled : count] = rows[1 : settled + 1].flip(0)
        else:
            window[1 : settled + 1] = rows[1 : settled + 1]
        width = min(_cheapest_width(reaches, overhead), widest)
    return done


def _cheapest_width(reaches: list[float], overhead: float) -> int:
    """The width at which the last window would have cost least for each step."""
    _, reach = min(
        ((passes + _SETUP) * (1 + overhead / reach), reach)
        for passes, reach in enumerate(reaches, 1)
    )
    # A narrow window is nearly all overhead, so it may as well try for more.
    return max(round(reach * (1.5 if reach < overhead else 1)), math.ceil(overhead / 8))


def _settle(
    rows: Tensor, factors: Tensor, rest: Callable[[Tensor], Tensor], accuracy: float, floor: Tensor
) -> _Outcome:
    """Iterates a window in place."""
    scan, entry = scanner(factors), factors[0] * rows[0]
    before, after, count = rows[:-1], rows[1:], len(factors)
    reaches: list[float] = []
    for passes in range(1, _MOST_PASSES + 1):
        new = rest(before)
        new[0].add_(entry)
        scan(new)
        sizes = row_norms(new)
        changes = row_norms(after.sub_(new)) / torch.maximum(sizes, floor).clamp_(min=1e-300)
        after.copy_(new)
        steady, bounded = changes <= accuracy, sizes < _BLOWN_UP
        steady[:passes] = True
        counts = torch.stack([steady & bounded, changes < _IMPROVED, bounded]).cumprod(1).sum(1)
        *numbers, change = torch.cat([counts, changes[-1:]]).tolist()
        settled, improved, sound = map(int, numbers)
        # The change grows with the distance into the window, by one power more for each pass.
        spare = (accuracy / change) ** (1 / (passes + 2)) if change > 0 else 2.0
        reaches.append(settled * min(max(spare, 1), 2) if settled == count else settled)
        # A few steps more are not worth a pass over all.
        if (count - settled) * (passes + _SETUP) <= settled or sound < count:
            break
    return _Outcome(settled, min(improved, sound), reaches)
