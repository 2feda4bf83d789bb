"""A scheme's weights on one mesh, which serve many sweeps."""

from collections.abc import Callable

import torch
from torch import Tensor

from .schemes import Weights

# The most bytes for the seven weights of a mesh.
TABLES_BYTES = 2**27


class Table:
    """The weights that `rule` gives for `rates` on the steps between the finite times `t`.

    Equal steps share one row. Weights too large to store are computed whenever they are needed.
    """

    def __init__(
        self,
        rule: Callable[[Tensor, Tensor], Weights],
        rates: Tensor,
        t: Tensor,
        dtype: torch.dtype,
    ) -> None:
        self._rule, self._rates, self._dtype = rule, rates, dtype
        self._h = h = t.diff()[:, None]
        self._stored: Weights | None = None
        if h.max() - h.min() <= 4 * torch.finfo(t.dtype).eps * t[0].abs():
            row = self._compute(h.mean(0, keepdim=True))
            self._stored = tuple(weight.expand(len(h), -1) for weight in row)
        elif len(h) * len(rates) * dtype.itemsize <= TABLES_BYTES / 7:
            self._stored = self._compute(h)

    def __getitem__(self, steps: slice) -> Weights:
        if self._stored is None:
            return self._compute(self._h[steps])
        return tuple(weight[steps] for weight in self._stored)

    def adjoint(self, steps: slice) -> Weights:
        """The weights for the conjugate rates, last step first."""
        if self._stored is None:
            weights = self._compute(self._h[steps].flip(0))
        else:
            weights = tuple(weight[steps].flip(0) for weight in self._stored)
        return tuple(map(Tensor.conj_physical_, weights)) if self._rates.is_complex() else weights

    def _compute(self, h: Tensor) -> Weights:
        # A product of a real and a complex tensor would convert the real one every time.
        return tuple(weight.to(self._dtype) for weight in self._rule(self._rates, h))
