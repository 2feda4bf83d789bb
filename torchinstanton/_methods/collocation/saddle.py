"""Leaving a path that is stationary, but not a minimum of the action."""

import math

import torch
from torch import Tensor

from .expansion import Expansion
from .functional import Value

_MOST_STEPS = 24


def escape(expansion: Expansion, gain: float) -> Value | None:
    """A point along the direction of most negative curvature that is lower by `gain`."""
    return _descend(expansion, expansion.gradient[:0], gain)


def break_symmetry(expansion: Expansion, gain: float) -> Value | None:
    """The same, among directions out of the subspace in which the path moves.

    Descent alone never leaves that subspace, and shifts in time within it would hide these.
    """
    units = expansion.functional.penalty.variances.sqrt()
    rows = (expansion.value.velocity / units).flatten(0, 1)
    _, strengths, span = torch.linalg.svd(rows[:: max(1, len(rows) // 32)], full_matrices=False)
    span = span[strengths > 1e-3 * strengths[0]]
    return None if len(span) == len(units) else _descend(expansion, span, gain)


def _descend(expansion: Expansion, excluded: Tensor, gain: float) -> Value | None:
    curvature, direction = _lowest_curvature(expansion, excluded)
    return _walk(expansion.value, direction, gain) if curvature < 0 else None


def _walk(origin: Value, direction: Tensor, gain: float) -> Value | None:
    best, under_way = origin, False
    # At rest nothing sets a scale, and the first lengths are lost in rounding.
    gain = max(gain, 1e-60)
    length = math.sqrt(gain) / 64
    for _ in range(200):
        sides = (origin.nodes + length * direction, origin.nodes - length * direction)
        trial = min(map(origin.functional.evaluate, sides), key=lambda value: value.height)
        if trial.height <= best.height + max(gain, 1e-20 * length):
            best, under_way = min(best, trial, key=lambda value: value.height), True
            length *= 2 if abs(trial.height - origin.height) > gain / 16 else 4
        elif not under_way:
            length /= 16
        else:
            break
    return best if origin.height - best.height > 2 * gain else None


def _lowest_curvature(expansion: Expansion, excluded: Tensor) -> tuple[float, Tensor]:
    """The lowest eigenpair of the preconditioned Hessian, by Lanczos from a random load.

    Args:
        excluded: Directions in space to keep out of, orthonormal in the units of the noise.
    """
    units = expansion.functional.penalty.variances.sqrt()
    along, dual = excluded * units, excluded / units

    def restrict(load: Tensor) -> Tensor:
        return load - load @ along.T @ dual

    load = restrict(_random_load(expansion))
    previous = torch.zeros_like(load)
    matrix = load.new_zeros(_MOST_STEPS, _MOST_STEPS)
    vectors: list[Tensor] = []
    values, mixtures, sizes = matrix[0, :0], matrix[:0, :1], 1.0
    for count in range(_MOST_STEPS):
        vector = expansion.precondition(load)
        vector = vector - vector @ dual.T @ along
        size = math.sqrt(max(float((load * vector).sum()), 0.0))
        if count:
            sizes *= size
            matrix[count, count - 1] = size
            # Lanczos' polynomial at 0 is the factor by which a flat direction has been amplified.
            if values[0] < -0.1 or values.prod().abs() > 100 * sizes or size < 1e-7:
                break
        elif not size > 0:
            return math.inf, load
        load, vector = load / size, vector / size
        image = restrict(expansion.apply(vector))
        vectors.append(vector)
        matrix[count, count] = diagonal = (image * vector).sum().nan_to_num(0, 0, 0)
        values, mixtures = torch.linalg.eigh(matrix[: count + 1, : count + 1])
        if not count and len(excluded) and not expansion.functional.dense and diagonal > 100:
            # Rough shapes in the subspace spoil the preconditioner, and the search with it.
            return _lowest_curvature(expansion, excluded[:0])
        load, previous = image - diagonal * load - size * previous, load
    return float(values[0]), torch.tensordot(mixtures[:, 0], torch.stack(vectors), 1)


def _random_load(expansion: Expansion) -> Tensor:
    """A load on the slow modes that acts while the path moves."""
    problem, functional = expansion.problem, expansion.functional
    linear, units = problem.linear, functional.penalty.variances.sqrt()
    speed = (expansion.value.velocity / units).norm(dim=-1, keepdim=True) + 1e-100
    travelled = (speed * functional.mesh.weights[..., None]).flatten().cumsum(0)
    rates = linear.rates.abs()
    slowness = 1 / (1 + rates / (rates.min() + 3 * (linear.slowest_decay or 1.0)))
    shapes = linear.to_modes(problem.space.random(2, len(units)) / units, dual=True)
    early, late = linear.from_modes(shapes * slowness, dual=True)
    load = torch.lerp(early, late, (travelled / travelled[-1]).view_as(speed)) * speed / speed.max()
    return functional.free(functional.sample_transpose(load, torch.zeros_like(load)))
