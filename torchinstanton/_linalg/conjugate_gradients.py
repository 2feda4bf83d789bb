"""Preconditioned conjugate gradients for a batch of systems that may be indefinite.

The iteration stops at the first direction of negative curvature, as in Steihaug, SIAM J. Numer.
Anal. 20 (1983) 626. It is the Lanczos process in another form, so if it converges from a random
load without meeting such a direction, the operator very likely has none.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Solved(NamedTuple):
    """The last iterates, the last search directions, and where these have negative curvature."""

    solution: Tensor
    direction: Tensor
    indefinite: Tensor


def conjugate_gradients(
    operator: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    load: Tensor,
    shift: Tensor,
    tolerance: Tensor,
    most: int,
) -> Solved:
    """Solves (A + shift·P⁻¹) x = load for `(batch, rows, columns)`, with the preconditioner P.

    At a direction of negative curvature the solution takes one more step downhill along it.

    Args:
        shift, tolerance: `(batch,)` each. The tolerance is relative, in the norm of P.
        most: The largest number of steps.
    """

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return torch.bmm(first.reshape(len(load), 1, -1), second.reshape(len(load), -1, 1))

    solution, residual = torch.zeros_like(load), load
    # The second is P⁻¹ times the first. It follows the same recurrence, so P is never inverted.
    direction, dual_direction = precondition(load), load
    size = dot(residual, direction)
    enough, active = tolerance[:, None, None] ** 2 * size, size > 0
    indefinite = torch.zeros_like(active)
    for step in range(most):
        image = operator(direction).addcmul_(shift[:, None, None], dual_direction)
        curvature = dot(direction, image)
        convex = curvature > 0
        # If the very first direction has negative curvature, the solution is that direction itself.
        length = torch.where(convex | bool(step), size / curvature.abs(), 1.0).where(active, 0.0)
        solution.addcmul_(length, direction)
        residual = torch.addcmul(residual, length, image, value=-1)
        preconditioned = precondition(residual)
        before, size = size, dot(residual, preconditioned)
        indefinite, active = indefinite | (active & ~convex), active & convex & (size > enough)
        if not active.any():
            break
        ratio = (size / before).where(active, 0.0)
        direction = torch.addcmul(preconditioned, ratio, direction).where(active, direction)
        dual_direction = torch.addcmul(residual, ratio, dual_direction)
    return Solved(solution, direction, indefinite.flatten())
