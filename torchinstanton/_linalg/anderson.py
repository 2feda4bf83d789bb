"""Anderson acceleration of a fixed-point iteration x ← g(x).

With the differences ΔG of the last images and ΔR of the last residuals, the next iterate is

    g(x) − ΔG γ,   where γ minimises |r(x) − ΔR γ|.

For an affine map this is GMRES. See Walker and Ni, SIAM J. Numer. Anal. 49 (2011) 1715.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._record import Record


@dataclass
class Anderson(Record):
    """Extrapolates from the last `memory` differences of images and residuals.

    The differences are kept in float32. They only steer the iteration, so the fixed point keeps
    its full precision, at half the memory and traffic.
    """

    memory: int
    count: int = 0
    image: Tensor | None = None
    residual: Tensor | None = None
    image_steps: Tensor | None = None
    residual_steps: Tensor | None = None
    gram: Tensor | None = None

    def stored(self) -> dict[str, Any]:
        """Without the rows that are still empty."""
        entries = super().stored()
        for name in "image_steps", "residual_steps":
            if entries[name] is not None and self.count < self.memory:
                entries[name] = entries[name][: self.count].clone()
        return entries

    def forget_last(self) -> None:
        """Keeps the differences, but takes none across a jump in the map or the iterate."""
        self.image = self.residual = None

    def mix(self, image: Tensor, residual: Tensor) -> Tensor:
        """The next iterate.

        Args:
            image: The real vector that the plain iteration would go to next.
            residual: A real vector of any length that vanishes at the fixed point, scaled so that
                its Euclidean norm is the one to minimise. It may be float32.
        """
        self.image_steps = self._with_room(self.image_steps, image)
        self.residual_steps = self._with_room(self.residual_steps, residual)
        if self.gram is None:
            self.gram = image.new_zeros(self.memory, self.memory)
        before, self.image, self.residual = (self.image, self.residual), image, residual
        if before[0] is not None and before[1] is not None:
            slot, self.count = self.count % self.memory, self.count + 1
            change = residual - before[1]
            scale = (change @ change).clamp_(min=torch.finfo(change.dtype).tiny).rsqrt_()
            change = torch.mul(change, scale, out=self.residual_steps[slot])
            torch.mul(image - before[0], scale, out=self.image_steps[slot])
            overlaps = self.residual_steps[: self.count] @ change
            self.gram[slot, : len(overlaps)] = self.gram[: len(overlaps), slot] = overlaps
            # The ridge is the rounding error of a float32 Gram matrix with unit diagonal.
            self.gram[slot, slot].add_(1e-6)
        if not (used := min(self.count, self.memory)):
            return image.clone()
        overlaps = self.residual_steps[:used] @ residual.float()
        weights: Tensor = torch.linalg.solve_ex(self.gram[:used, :used], overlaps.double()).result
        return image - weights.float() @ self.image_steps[:used]

    def _with_room(self, steps: Tensor | None, like: Tensor) -> Tensor:
        if steps is not None and len(steps) == self.memory:
            return steps
        room = like.new_empty(self.memory, len(like), dtype=torch.float32)
        if steps is not None:
            room[: len(steps)] = steps
        return room
