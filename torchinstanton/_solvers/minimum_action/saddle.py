"""Leaving a path that is stationary, but not a minimum of Φ.

Descent never leaves a symmetric path, so a direction of negative curvature is looked for by
conjugate gradients from a random load. An eigenvalue −λ of the preconditioned Hessian allows a
relative gain of the order λ², so those above −√accuracy do not count. That also passes over shifts
in time, whose curvature is nearly zero.
"""

import torch
from torch import Tensor

from ..._linalg.conjugate_gradients import conjugate_gradients
from .functional import Value, joined
from .model import QuadraticModel, Step

# The damping of a direct model, whose factor is the preconditioner.
PRECONDITIONING = 1e-2
# A direction that has less than this share of the random load may be missed.
_LEAST_SHARE, _MOST_STEPS = 1e-2, 24
# The factor between the least curvatures of successive searches.
_STRICTER = 5.0
# The lengths along a direction grow by this factor, at most so many times.
_GROWTH, _MOST_LENGTHS = 3.0, 30


def descend(model: QuadraticModel, accuracy: Tensor, scale: Tensor, stuck: Tensor) -> Value:
    """Returns a value that is lower by `accuracy`·`scale` for each path that has one nearby.

    Args:
        stuck: Marks paths whose constraints resist. A term of higher order may be what can meet
            them, so they are moved along the random direction if there is no better one.
    """
    load, tolerance = _random_load(model), torch.full_like(scale, _LEAST_SHARE)
    solution, direction, indefinite = conjugate_gradients(
        model.apply, model.precondition, load, accuracy.sqrt(), tolerance, _MOST_STEPS
    )
    best, searching = model.value, indefinite | stuck
    if not searching.any():
        return best
    direction, shift = direction.where(indefinite[:, None, None], solution), accuracy.sqrt()
    # The first direction may be a shift in time that hides a true descent. Stricter searches find
    # the most negative curvature.
    while (indefinite := indefinite & (shift < 1)).any():
        shift = _STRICTER * shift
        found = conjugate_gradients(
            model.apply, model.precondition, load, shift, tolerance, _MOST_STEPS
        )
        indefinite &= found.indefinite
        direction = found.direction.where(indefinite[:, None, None], direction)
    # The first length would change Φ by about the gain that is asked for.
    gain = accuracy * scale
    curvature = (direction * model.apply(direction)).sum((1, 2)).abs()
    step = Step(direction, torch.zeros_like(model.mesh.widths))
    length = (gain / curvature).sqrt().nan_to_num(0, 0, 0) / _GROWTH
    for _ in range(_MOST_LENGTHS):
        forward, backward = (model.after(step.times(sign * length)) for sign in (1, -1))
        trial = forward.replaced(backward.merit < forward.merit, backward)
        best = best.replaced(searching & (trial.merit < best.merit), trial)
        searching = searching & (trial.merit < best.merit + gain.where(~stuck, scale))
        if not searching.any():
            break
        length = length * _GROWTH
    return model.value.replaced(best.merit < model.value.merit - gain, best)


def _random_load(model: QuadraticModel) -> Tensor:
    """Returns a load on the slow modes that has no symmetry, and acts while the path moves."""
    problem, mesh, basis = model.problem, model.mesh, model.problem.basis
    units = model.functional.variances.sqrt()[:, None, None]
    speed = (model.value.velocity / units).norm(dim=3, keepdim=True) + 1e-100
    travelled = (speed * mesh.weights[..., None]).flatten(1).cumsum(1)
    rates = basis.rates.abs()
    slowness = 1 / (1 + rates / (rates.min() + 3 * (basis.slowest_decay or 1.0)))
    shapes = basis.to_modes(problem.space.random(2, 1, 1, 1, problem.space.size) / units, dual=True)
    early, late = basis.from_modes(shapes * slowness, dual=True)
    load = torch.lerp(early, late, (travelled / travelled[:, -1:]).view_as(speed))
    load = load * speed / speed.amax((1, 2), keepdim=True)
    return model.tangent(
        joined(model.functional.sample_transpose(mesh, load, torch.zeros_like(load)))
    )
