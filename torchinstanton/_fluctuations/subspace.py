"""The Riccati equation in the few directions that smooth noise makes a field fluctuate in.

They are the principal components of the responses to random noise, as in a proper orthogonal
decomposition. The linearised equations are projected on more and more of them.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .determinant import Determinant
from .linearised import IntervalTooLongError
from .minimiser import Minimiser
from .riccati import RELAXATION_TIMES, Riccati, refined
from .second_variation import SecondVariation

# The change of the determinant's logarithm at which no more directions are added.
_TOLERANCE = 2e-3
_RESPONSES, _FEWEST_DIRECTIONS, MOST_DIRECTIONS = 16, 16, 256
# The least amplitudes, relative to the largest, that the first and the last basis must include.
# Directions of small variance can matter, since Hₓₓ may be large along them.
_FIRST_BASIS, _LAST_BASIS = 1e-4, 1e-5


def subspace_determinant(minimiser: Minimiser) -> Determinant | None:
    """Adds directions until the determinant settles. Returns None if that takes too many."""
    try:
        amplitudes, states, momenta = _principal_directions(minimiser)
    except IntervalTooLongError:
        return None
    size = max(_FEWEST_DIRECTIONS, int((amplitudes > _FIRST_BASIS).sum()))
    if 3 * size // 2 > len(states):
        return None
    needed = int((amplitudes > _LAST_BASIS).sum())
    smaller, previous = None, math.inf
    while True:
        riccati = Riccati(minimiser, states[:size], momenta[:size]).balanced()
        log = riccati.to_end(1, 1.0)[0]
        if smaller and size >= needed and abs(log - previous) <= _TOLERANCE:
            # Refining in time changes both alike, and the smaller one is cheaper.
            value, change = refined(smaller.to_end, minimiser), log - previous
            return replace(value, log=value.log + change, error=value.error + abs(change))
        if size == len(states):
            return None
        smaller, previous, size = riccati, log, min(3 * size // 2, len(states))


def _principal_directions(minimiser: Minimiser) -> tuple[Tensor, Tensor, Tensor]:
    """Returns relative amplitudes and directions of the responses, and the dual directions."""
    problem, space = minimiser.problem, minimiser.problem.space
    path = minimiser.path.on(minimiser.coarse_edges(RELAXATION_TIMES), 4)
    operator = SecondVariation(problem, path, _LAST_BASIS)
    rows = operator.response(space.random(_RESPONSES, operator.size))[0].flatten(0, 2)
    sketch = space.random(MOST_DIRECTIONS, len(rows), seed=1) @ rows
    # Channels of a field, or components without a grid, may differ in their units.
    points = math.prod(space.grid.points) if space.grid else 1
    channels = sketch.square().mean(0).split(points)
    units = torch.cat([channel.mean().sqrt().expand_as(channel) for channel in channels])
    units = units.clamp(min=problem.rounding**0.5 * units.max() + 1e-300)
    _, amplitudes, directions = torch.linalg.svd(sketch / units, full_matrices=False)
    return amplitudes / amplitudes[0], directions * units, directions / units
