"""The state space, and the flat coordinates that the solvers work in.

Solvers see states as float64 tensors `(..., n)` with the plain dot product. The cell volume is
folded into the other quantities: flat p = p · volume and flat a = a / volume. Of a complex
state they see all real parts and then all imaginary ones, so that these are channels of a field.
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
    """Shape, device and dtype of the user's states.

    Attributes:
        dtype: That of real numbers, even if the states are `complex`.
    """

    shape: tuple[int, ...]
    device: torch.device
    dtype: torch.dtype
    grid: Grid | None
    complex: bool = False

    def __post_init__(self) -> None:
        if self.size == 0:
            raise ValueError("The start is empty. Pass a state with at least one component.")
        if self.grid and self.shape[-len(self.grid.points) :] != self.grid.points:
            raise ValueError(
                f"The state has shape {self.shape}, but the model's grid has {self.grid.points} "
                "points. The last axes of the state must be the grid's."
            )

    @property
    def real_shape(self) -> tuple[int, ...]:
        """The layout of a flat state."""
        return (2, *self.shape) if self.complex else self.shape

    @cached_property
    def size(self) -> int:
        """The length n of a flat state."""
        return math.prod(self.real_shape)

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
        if tuple(state.shape) != self.shape and not state.numel() == math.prod(self.shape) == 1:
            raise ValueError(
                f"{name} has shape {tuple(state.shape)}, but the start has shape {self.shape}. "
                "Give both the same shape."
            )
        return self.flatten(state[None], name)[0]

    def flatten(self, states: Tensor, name: str = "A state") -> Tensor:
        """Returns a batch of the user's states as flat rows."""
        if self.complex:
            states = split_complex(states)
        elif states.is_complex():
            raise TypeError(f"{name} is complex, but the start is real. Pass a complex start.")
        return states.to(self.device, torch.float64).reshape(len(states), self.size)

    def unflatten(self, rows: Tensor) -> Tensor:
        """Returns flat rows in the user's shape and dtype."""
        states = join_complex(rows.to(self.dtype)) if self.complex else rows.to(self.dtype)
        return states.reshape((*rows.shape[:-1], *self.shape))

    def identity(self) -> Tensor:
        return torch.eye(self.size, dtype=torch.float64, device=self.device)

    def random(self, *shape: int, seed: int = 0) -> Tensor:
        """Returns normal numbers that repeat from run to run, and leaves the global seed alone."""
        generator = torch.Generator(self.device).manual_seed(seed)
        return torch.randn(shape, generator=generator, dtype=torch.float64, device=self.device)


def split_complex(values: Tensor) -> Tensor:
    """Returns `(batch, ...)` as `(batch, 2, ...)`, with the real and the imaginary parts."""
    imaginary = values.imag if values.is_complex() else torch.zeros_like(values)
    return torch.stack([values.real, imaginary], 1)


def join_complex(rows: Tensor) -> Tensor:
    """Returns the complex numbers whose parts are the two halves of the last axis."""
    return torch.complex(*rows.chunk(2, -1))
