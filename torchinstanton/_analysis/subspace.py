"""The determinant for fields whose fluctuations fill few directions, as under smooth noise."""

import math

import torch
from torch import Tensor

from .._old.problem import Problem
from .branch import Branch
from .curvature import Determinant
from .riccati import Riccati
from .variation import IntervalTooLongError, SecondVariation, random_signs

_TOLERANCE = 2e-3
_RESPONSES, _FEWEST_DIRECTIONS, _MOST_DIRECTIONS = 16, 16, 256
# Amplitudes relative to the largest. Weak directions can matter: they bend the path the most.
_FIRST_BASIS, _LAST_BASIS = 1e-4, 1e-5


def subspace_determinant(
    problem: Problem, branch: Branch, edges: Tensor, margin: float
) -> Determinant | None:
    """Adds directions until the determinant settles. Gives None if that takes too many."""
    try:
        amplitudes, states, momenta = _principal_directions(problem, branch, edges)
    except IntervalTooLongError:
        return None
    size = max(_FEWEST_DIRECTIONS, int((amplitudes > _FIRST_BASIS).sum()))
    if 3 * size // 2 > len(states):
        return None
    needed = int((amplitudes > _LAST_BASIS).sum())
    smaller, previous = None, math.inf
    while True:
        riccati = Riccati(problem, branch, states[:size], momenta[:size]).balanced()
        log = riccati.integrate(edges)[0]
        if smaller and size >= needed and abs(log - previous) <= _TOLERANCE:
            # Refining in time changes both alike, and the smaller one is cheaper.
            value, gain = smaller.determinant(edges, margin, _TOLERANCE), log - previous
            return Determinant(value.log + gain, value.error + abs(gain), value.defect)
        if size == len(states):
            return None
        smaller, previous, size = riccati, log, min(3 * size // 2, len(states))


def _principal_directions(
    problem: Problem, branch: Branch, edges: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Relative amplitudes and directions of the responses to random noise, and their duals."""
    operator, space = SecondVariation(problem, branch, edges), problem.space
    generator = torch.Generator(space.device).manual_seed(0)
    sketch = branch.end.new_zeros(_MOST_DIRECTIONS, space.size)
    for y, _, _ in operator.responses(random_signs(generator, _RESPONSES, operator.size)):
        rows = y.flatten(0, 1)
        sketch += random_signs(generator, len(sketch), len(rows)) @ rows
    # Channels of a field, or components without a grid, may differ in their units.
    points = math.prod(space.grid.points) if space.grid else 1
    units = sketch.unflatten(1, (-1, points)).square().mean((0, 2)).sqrt().repeat_interleave(points)
    units = units.clamp(min=problem.eps**0.5 * units.max() + 1e-300)
    _, amplitudes, directions = torch.linalg.svd(sketch / units, full_matrices=False)
    return amplitudes / amplitudes[0], directions * units, directions / units
