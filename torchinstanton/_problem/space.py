"""The state space, and the flat coordinates that the solvers work in.

Solvers see states as float64 tensors `(..., n)` with the plain dot product. The cell volume is
folded into the other quantities: flat p = p · volume and flat a = a / volume.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._grid import Grid

# Numbers per batched call. It bounds autograd's memory, and keeps intermediates in the cache.
_CHUNK_SIZE = 2**17


@dataclass(frozen=True)
class Space:
    """Shape, device and dtype of the user's states."""

    shape: tuple[int, ...]
    device: torch.device
    dtype: torch.dtype
    grid: Grid | None

    def __post_init__(self) -> None:
        if self.size == 0:
            raise ValueError("The start is empty. Pass a state with at least one component.")
        if self.grid and self.shape[-len(self.grid.points) :] != self.grid.points:
            raise ValueError(
                f"The state has shape {self.shape}, but the model's grid has {self.grid.points} "
                "points. The last axes of the state must be the grid's."
            )

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def cell_volume(self) -> float:
        return self.grid.cell_volume if self.grid else 1.0

    @property
    def chunk(self) -> int:
        """The most states that go into one call."""
        return max(1, _CHUNK_SIZE // self.size)

    def chunked(self, function: Callable[..., tuple[Tensor, ...]], *parts: Any) -> list[Tensor]:
        """Applies a function to slices along the first axis, and joins its outputs.

        The last of `parts` is a tensor `(..., n)`. Parts that are numbers go to every call.
        """
        length = len(parts[-1])
        step = max(1, self.chunk // math.prod(parts[-1].shape[1:-1]))
        if length <= step or parts[-1].ndim == 1:
            return list(function(*parts))
        outputs: list[Tensor] = []
        for first in range(0, length, step):
            window = slice(first, first + step)
            pieces = function(*(v[window] if isinstance(v, Tensor) else v for v in parts))
            outputs = outputs or [piece.new_empty(length, *piece.shape[1:]) for piece in pieces]
            for output, piece in zip(outputs, pieces, strict=True):
                output[window] = piece
        return outputs

    def flat_state(self, state: Tensor, name: str) -> Tensor:
        """Returns one state of the user's as a flat vector."""
        if tuple(state.shape) != self.shape and not state.numel() == self.size == 1:
            raise ValueError(
                f"{name} has shape {tuple(state.shape)}, but the start has shape {self.shape}. "
                "Give both the same shape."
            )
        return self.flatten(state[None])[0]

    def flatten(self, states: Tensor) -> Tensor:
        """Returns a batch of the user's states as flat rows."""
        return states.to(self.device, torch.float64).reshape(len(states), self.size)

    def unflatten(self, rows: Tensor) -> Tensor:
        """Returns flat rows in the user's shape and dtype."""
        return rows.reshape((*rows.shape[:-1], *self.shape)).to(self.dtype)

    def identity(self) -> Tensor:
        return torch.eye(self.size, dtype=torch.float64, device=self.device)

    def random(self, *shape: int, seed: int = 0) -> Tensor:
        """Returns normal numbers that repeat from run to run, and leaves the global seed alone."""
        generator = torch.Generator(self.device).manual_seed(seed)
        return torch.randn(shape, generator=generator, dtype=torch.float64, device=self.device)
