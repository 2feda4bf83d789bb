"""The linear recurrence y[i] = factor[i]·y[i−1] + source[i], solved in place."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

# On a CPU, a call for each row of this size costs less than passing over all rows repeatedly.
_LONG_ROW_BYTES = 2**11


def scanner(factors: Tensor) -> Callable[[Tensor], None]:
    """The function that turns the sources into y, where y[0] is the first source."""
    if factors.is_cpu and factors[0].nbytes >= _LONG_ROW_BYTES:
        return partial(_row_by_row, factors.unbind()[1:])
    transfers: list[Tensor] = []
    transfer = factors[1:]
    while len(transfer):
        span = 2 ** len(transfers)
        transfers.append(transfer)
        transfer = transfer[span:] * transfer[:-span]
    return partial(_by_doubling, transfers)


def _row_by_row(factors: tuple[Tensor, ...], sources: Tensor) -> None:
    rows = sources.unbind()
    for factor, earlier, later in zip(factors, rows, rows[1:], strict=False):
        later.addcmul_(factor, earlier)


def _by_doubling(transfers: list[Tensor], sources: Tensor) -> None:
    """`transfers` holds the products of 1, 2, 4, … successive factors."""
    for level, transfer in enumerate(transfers):
        sources[2**level :].add_(transfer * sources[: -(2**level)])
