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

_MOST_PASSES, _MOST_STEPS = 10, 2048
# Numbers in a window. Above the thrifty size, more passes cost more than fewer calls save.
_THRIFTY_WINDOW, _LARGEST_WINDOW = 2**15, 2**17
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
    accuracy: float,
    floor: Tensor,
) -> bool:
    """Overwrites `path`, which is also the guess. Returns False if the solution blows up.

    Args:
        boundary: The first row of the solution, or the last one if `backward`.
        recurrence: Its rows are in the order of the march.
        accuracy: The relative change at which a row counts as settled.
        floor: Rows that are smaller than this are held to the accuracy of this size.
    """
    numbers = path[0].nbytes // 8
    widest = max(1, min(_LARGEST_WINDOW // numbers, _MOST_STEPS))
    # On an accelerator the overhead of a call outweighs any window.
    thrifty = max(1, min(_THRIFTY_WINDOW // numbers, widest)) if path.is_cpu else widest
    steps, done, width = len(path) - 1, 0, thrifty
    shift = boundary - path[-1 if backward else 0]
    path[-1 if backward else 0] = boundary
    # The guess follows the difference from the old path, and its trend where that is smooth.
    trend = torch.zeros_like(shift)
    ramp = torch.arange(widest + 1, device=path.device).to(path.dtype)[:, None]
    while done < steps:
        count = min(width, steps - done)
        first = steps - done - count if backward else done
        window = path[first : first + count + 1]
        old = window.flip(0) if backward else window
        rows = torch.addcmul(old + shift, ramp[: count + 1], trend)
        rows[0] = old[0]
        settled, passes = _settle(rows, *recurrence(slice(first, first + count)), accuracy, floor)
        if not settled:
            return False
        previous, shift = shift, rows[settled] - old[settled]
        trend = (shift - previous) * ((passes <= 3) / settled)
        if backward:
            window[count - settled : count] = rows[1 : settled + 1].flip(0)
        else:
            window[1 : settled + 1] = rows[1 : settled + 1]
        done += settled
        if settled < count:
            width = max(settled, count // 4)
        elif passes == 1:
            width = min(2 * width, widest)
        elif width > thrifty:
            width = max(width // 2, thrifty)
        elif passes <= _MOST_PASSES // 2 + 1:
            width = min(2 * width, thrifty)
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
    transfers: list[Tensor] = []
    transfer = factors[1:]
    while len(transfer):
        span = 2 ** len(transfers)
        transfers.append(transfer)
        transfer = transfer[span:] * transfer[:-span]
    return transfers
