"""Periodic grids."""

import math
import operator
from collections.abc import Sequence

import torch
from torch import Tensor


class Grid:
    """A periodic grid that spans the last axes of the state.

    Args:
        points: Number of points, or one number for each axis.
        length: Period, or one period for each axis.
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

    def __repr__(self) -> str:
        return f"Grid(points={self.points}, length={self.length})"
