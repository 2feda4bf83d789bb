"""Time stepping in batches: a recurrence is solved a window of steps at a time.

One call of the drift for each step would cost far more in overhead than in arithmetic. So the
steps of a window are all taken at once from a guess, the linear part carries their effect through
the window, and this repeats until the window stops changing. The limit is exactly the result of
stepping one by one, and each pass makes at least one more step exact.
"""

from collections.abc import Callable

import torch
from torch import Tensor

# Maps a range of steps to the factors and the function of y[i+1] = factor[i]·y[i] + rest(y)[i].
Recurrence = Callable[[slice], tuple[Tensor, Callable[[Tensor], Tensor]]]

_MOST_PASSES = 10
_BLOWN_UP = 1e60


def row_norms(rows: Tensor) -> Tensor:
    real = torch.view_as_real(rows).flatten(1) if rows.is_complex() else rows
    norms: Tensor = torch.linalg.vector_norm(real, dim=1)
    return norms


def march(
    path: Tensor,
    boundary: Tensor,
    recurrence: Recurrence,
    *,
    backward: bool,
    widest: int,
    accuracy: float,
    floor: Tensor,
) -> bool:
    """Overwrites `path`, which is also the guess. Returns False if the solution blows up.

    Args:
        boundary: The first row of the solution, or the last one if `backward`.
        recurrence: Its rows are in the order of the march.
        widest: The most steps in a window.
        accuracy: The relative change at which a row counts as settled.
        floor: Rows that are smaller than this are held to the accuracy of this size.
    """
    steps, done, width = len(path) - 1, 0, widest
    shift = boundary - path[-1 if backward else 0]
    path[-1 if backward else 0] = boundary
    while done < steps:
        count = min(width, steps - done)
        first = steps - done - count if backward else done
        window = path[first : first + count + 1]
        old = window.flip(0) if backward else window
        rows = old + shift
        rows[0] = old[0]
        settled, passes = _settle(rows, *recurrence(slice(first, first + count)), accuracy, floor)
        if not settled:
            return False
        shift = rows[settled] - old[settled]
        if backward:
            window[count - settled : count] = rows[1 : settled + 1].flip(0)
        else:
            window[1 : settled + 1] = rows[1 : settled + 1]
        done += settled
        if settled < count:
            width = max(settled, count // 4)
        elif passes <= _MOST_PASSES // 2 + 1:
            width = min(2 * width, widest)
    return True


def _settle(
    rows: Tensor, factors: Tensor, rest: Callable[[Tensor], Tensor], accuracy: float, floor: Tensor
) -> tuple[int, int]:
    """Iterates a window in place. Returns the number of settled steps, and of passes."""
    transfers = _transfers(factors)
    for passes in range(1, _MOST_PASSES + 1):
        new = rest(rows[:-1])
        new[0].addcmul_(factors[0], rows[0])
        for level, transfer in enumerate(transfers):
            new[2**level :] += transfer * new[: -(2**level)]
        sizes = row_norms(new)
        steady = row_norms(new - rows[1:]) <= accuracy * torch.maximum(sizes, floor)
        steady[:passes] = True
        bounded = sizes < _BLOWN_UP
        settled, sound = torch.stack([steady & bounded, bounded]).cumprod(1).sum(1).tolist()
        rows[1:] = new
        if settled == len(new) or sound < len(new):
            break
    return settled, passes


def _transfers(factors: Tensor) -> list[Tensor]:
    """The products of 1, 2, 4, … successive factors, for a scan by doubling."""
    transfers, transfer = [], factors[1:]
    while len(transfer):
        span = 2 ** len(transfers)
        transfers.append(transfer)
        transfer = transfer[span:] * transfer[:-span]
    return transfers
