"""The state space, and the flat coordinates that the methods work in.

Methods see states as float64 rows `(batch, n)` with the plain dot product. The cell volume is
folded into the other quantities: flat p = p · volume and flat a = a / volume.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._grid import Grid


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

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def cell_volume(self) -> float:
        return self.grid.cell_volume if self.grid else 1.0

    def flat_state(self, state: Tensor, name: str) -> Tensor:
        """One user state as a flat vector."""
        if tuple(state.shape) != self.shape and not state.numel() == self.size == 1:
            raise ValueError(
                f"{name} has shape {tuple(state.shape)}, but the start has shape {self.shape}. "
                "Give both the same shape."
            )
        return state.to(self.device, torch.float64).reshape(self.size)

    def flatten(self, states: Tensor) -> Tensor:
        """A batch of user states as flat rows."""
        return states.to(self.device, torch.float64).reshape(len(states), self.size)

    def unflatten(self, rows: Tensor) -> Tensor:
        """Flat rows in the user's shape and dtype."""
        return rows.reshape((*rows.shape[:-1], *self.shape)).to(self.dtype)

    def random(self, *shape: int, seed: int = 0) -> Tensor:
        """Normal numbers that repeat from run to run and leave the global generator alone."""
        generator = torch.Generator(self.device).manual_seed(seed)
        return torch.randn(shape, generator=generator, dtype=torch.float64, device=self.device)
