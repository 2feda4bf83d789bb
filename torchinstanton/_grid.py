"""Periodic grids."""

import math
import operator
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor


class Grid:
    """A periodic grid that spans the last axes of the state.

    Args:
        points: Number of points, or one number for each axis.
        length: Period, or one period for each axis.

    It keeps both as attributes, each a tuple with one entry for each axis.
    """

    def __init__(self, points: int | Sequence[int], length: float | Sequence[float]) -> None:
        counts = tuple(points) if isinstance(points, Sequence) else (points,)
        lengths = tuple(length) if isinstance(length, Sequence) else (length,) * len(counts)
        if len(counts) == 1:
            counts *= len(lengths)
        if len(counts) != len(lengths) or not counts:
            raise ValueError(
                f"Grid got points={points} and length={length}: give one of each for every axis."
            )
        if not all(hasattr(count, "__index__") and count >= 2 for count in counts):
            raise ValueError(f"Grid points must be integers of at least 2, not {points}.")
        if not all(0 < side < math.inf for side in lengths):
            raise ValueError(f"Grid length must be positive and finite, not {length}.")
        self.points = tuple(operator.index(count) for count in counts)
        self.length = tuple(float(side) for side in lengths)

    @property
    def cell_volume(self) -> float:
        """The weight of one point in the inner product."""
        return math.prod(self.length) / math.prod(self.points)

    def wavenumbers(self, device: torch.device | str | None = None) -> tuple[Tensor, ...]:
        """One float64 tensor for each axis, shaped to broadcast against `torch.fft.rfftn`."""
        axes = []
        for axis, (count, side) in enumerate(zip(self.points, self.length, strict=True)):
            later_axes = len(self.points) - 1 - axis
            frequencies = torch.fft.fftfreq if later_axes else torch.fft.rfftfreq
            k = frequencies(count, side / count / math.tau, dtype=torch.float64, device=device)
            axes.append(k.reshape(-1, *[1] * later_axes))
        return tuple(axes)

    def derivative(self, field: Tensor, order: int = 1, axis: int = -1) -> Tensor:
        """Returns the spectral derivative of a real field along one of the grid's axes.

        The field may have any number of points, so a drift that is written with this method also
        works on the coarse grids that speed up a solve.

        Args:
            field: Its last axes span the grid's periods.
            axis: 0 is the grid's first axis and −1 its last, whatever axes come before them.
        """
        axes = len(self.points)
        if not (hasattr(order, "__index__") and order >= 0):
            raise ValueError(f"order must be an integer of at least 0, not {order!r}.")
        if not -axes <= axis < axes:
            raise ValueError(f"axis must be from {-axes} to {axes - 1} on {self}, not {axis}.")
        if field.ndim < axes:
            raise ValueError(f"A field of shape {tuple(field.shape)} has fewer axes than {self}.")
        dim = axis % axes - axes
        modes = torch.fft.rfft(field, dim=dim)
        symbol = _symbol(field.shape[dim], self.length[dim], order, dim, modes.dtype, modes.device)
        derivative: Tensor = torch.fft.irfft(symbol * modes, field.shape[dim], dim=dim)
        return derivative

    def __repr__(self) -> str:
        return f"Grid(points={self.points}, length={self.length})"


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _symbol(
    points: int, length: float, order: int, dim: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Returns (ik)^order, shaped to act along `dim`."""
    (k,) = Grid(points, length).wavenumbers(device)
    if order % 2:
        # The shortest wave of an even grid is a cosine, whose odd derivatives vanish on the grid.
        # An imaginary coefficient there is undefined input for cuFFT (pytorch/pytorch#154496).
        k = k * (2 * torch.arange(len(k), device=device) < points)
    symbol: Tensor = (1, 1j, -1, -1j)[order % 4] * k**order
    return symbol.to(dtype).reshape(-1, *[1] * (-1 - dim))
