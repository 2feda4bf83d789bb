"""Exact trajectories of a jump process, by Gillespie's direct method (1977), in a batch.

In the state x, the next jump comes after an exponential time with the rate Σᵣ wᵣ(x)/ε. It is
reaction r with a probability in proportion to wᵣ(x), and changes x by ε·νᵣ.
"""

import torch
from torch import Tensor

from .._problem.jumps import JumpProcess

# The host looks at the batch only after so many jumps, since it has to wait for the device.
_JUMPS_PER_CHECK = 16
_MOST_JUMPS = 2**21


class Gillespie:
    """Works on the numbers x/ε of particles, which are exact in floating point."""

    def __init__(self, process: JumpProcess, eps: float, generator: torch.Generator) -> None:
        self.process, self.eps, self.generator = process, eps, generator
        self._least_rate = process.stoichiometry.new_zeros(())

    def next_jump(self, numbers: Tensor) -> tuple[Tensor, Tensor]:
        """Returns each row's time until its jump, which may be infinite, and its change."""
        rates = self.process.rates(0.0, self.eps * numbers)
        self._least_rate = torch.minimum(self._least_rate, rates.min())
        sums = rates.clamp(min=0).cumsum(1)
        wait, pick = 1 - numbers.new_empty(2, len(numbers)).uniform_(generator=self.generator)
        reaction = (sums[:, :-1] < pick[:, None] * sums[:, -1:]).sum(1)
        wait = torch.where(sums[:, -1] > 0, -self.eps * wait.log() / sums[:, -1], torch.inf)
        return wait, self.process.stoichiometry[reaction]

    def check(self) -> None:
        """Raises if any rate so far was negative beyond rounding, or not a number."""
        if not self._least_rate >= -(self.process.rounding**0.5):
            raise ValueError(
                f"A trajectory reached a state with the rate {float(self._least_rate):.3g}. Make "
                "each rate vanish where its reaction lacks a particle, and 1/eps a whole number."
            )

    def frames(self, x: Tensor, duration: float, frames: int) -> Tensor:
        """Returns the states at `frames + 1` equal times, from the multiples of ε nearest to x."""
        numbers, rows = (x / self.eps).round(), torch.arange(len(x), device=x.device)
        kept = x.new_empty(frames + 2, *x.shape)
        due, left = torch.zeros_like(rows), torch.zeros_like(x[:, 0])
        for _ in range((_MOST_JUMPS + frames) // _JUMPS_PER_CHECK):
            for _ in range(_JUMPS_PER_CHECK):
                kept[due, rows] = numbers
                wait, change = self.next_jump(numbers)
                # Waiting has no memory, so a jump beyond the next frame can be drawn anew.
                jumps = (wait < left) & (due <= frames)
                numbers = numbers + jumps[:, None] * change
                left = torch.where(jumps, left - wait, duration / frames)
                due = (due + ~jumps).clamp(max=frames + 1)
            self.check()
            if (due > frames).all():
                return self.eps * kept[:-1]
        raise FloatingPointError(
            f"A trajectory blew up, or needs over {_MOST_JUMPS:,} jumps. Raise eps, or shorten the "
            "duration."
        )
