"""The diagonal linear recurrence y[i] = factor[i]·y[i−1] + source[i].

Short rows are summed by the parallel scan of Hillis and Steele, in a logarithmic number of batched
steps. Long rows on a CPU are taken one after the other.
"""

from torch import Tensor

# From this size on, one call for each row costs less than repeated passes over all rows.
_LONG_ROW_BYTES = 2**11


class Recurrence:
    """Solves the recurrence for any sources. If `reverse`, y[i] follows from y[i+1] instead."""

    def __init__(self, factors: Tensor, reverse: bool = False) -> None:
        self._reverse = reverse
        self._sequential = factors.is_cpu and factors[0].nbytes >= _LONG_ROW_BYTES
        product = self._split(factors, 1)[1]
        # For the scan, entry j holds the products of 2ʲ successive factors.
        self._products = list(product.unbind()) if self._sequential else []
        while len(product) and not self._sequential:
            self._products.append(product)
            earlier, later = self._split(product, 2 ** (len(self._products) - 1))
            product = earlier * later

    def solve_(self, sources: Tensor) -> Tensor:
        """Overwrites the sources with y, whose first value is the first source."""
        if self._sequential:
            order = -1 if self._reverse else 1
            rows = sources.unbind()[::order]
            for factor, earlier, later in zip(
                self._products[::order], rows, rows[1:], strict=False
            ):
                later.addcmul_(factor, earlier)
        else:
            for level, product in enumerate(self._products):
                earlier, later = self._split(sources, 2**level)
                later.add_(product * earlier)
        return sources

    def _split(self, rows: Tensor, shift: int) -> tuple[Tensor, Tensor]:
        """Returns views of the rows that are `shift` steps apart, the earlier ones first."""
        head, tail = rows[:-shift], rows[shift:]
        return (tail, head) if self._reverse else (head, tail)
