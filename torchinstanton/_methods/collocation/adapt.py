"""Where a path's error lies, and the mesh that removes it."""

import math

import torch
from torch import Tensor

from ..._old.problem import Problem
from .path import Path


def interval_errors(problem: Problem, path: Path, metric: Tensor | None) -> Tensor:
    """An estimate of each interval's contribution to the error of the action.

    The action is stationary, so its error is a product of the errors of x and p. These are
    extrapolated from the decay of their Legendre coefficients.
    """
    mesh = path.mesh
    x, p = (mesh.element.legendre[-3:] @ values for values in (path.x, path.p))
    products = (x[:, 1:] * p[:, :-1]).abs().sum(-1)
    decay = (products[:, 1] / products[:, 0].clamp(min=1e-300)).clamp(1e-2, 1)
    # Forcing that changes sign between all neighbouring points only covers for a coarse mesh.
    wiggle = p[:, -1]
    spurious = (wiggle * problem.noise.apply(path.x[:, mesh.points // 2], wiggle)).sum(-1)
    errors = mesh.points * products[:, 1] * decay + mesh.widths * spurious.abs() / 2
    return errors if metric is None else errors + _unseen_drift(problem, path, metric)


def _unseen_drift(problem: Problem, path: Path, metric: Tensor) -> Tensor:
    """What the drift does between the Gauss points: at a kink, or where a path slips through."""
    unit = path.mesh.element
    x = torch.cat([path.x, unit.to_lobatto @ path.x])
    at_gauss, at_lobatto = problem.velocity(x.flatten(0, 1)).view(2, *path.x.shape)
    unseen = (at_lobatto - unit.to_lobatto @ at_gauss).nan_to_num(0, 0, 0)
    terms = at_gauss.abs().amax((0, 1)) + problem.linear.rates.abs().max() * x.abs().amax((0, 1))
    rounding = 4 * problem.eps * terms
    unseen = unseen - unseen.clamp(-rounding, rounding)
    works = ((unit.to_lobatto @ path.p) * unseen).sum(-1)
    # For a smooth drift these cancel to high order. At a kink they do so only by luck.
    squares = unseen.square() @ metric @ unit.lobatto_weights
    seen = ((unit.legendre[-3:] @ at_gauss).square() @ metric).sum(1)
    roughness = (10 * squares / seen.clamp(min=1e-300)).clamp(max=1)
    work = (
        (works @ unit.lobatto_weights)
        .abs()
        .maximum(roughness * (works.abs() @ unit.lobatto_weights) / 3)
    )
    if problem.end.is_free:
        # There the action is not stationary, and feels how this error changes as the path shifts.
        power = (path.p.square() @ (1 / metric)).clamp(min=1e-300)
        forced_time = (path.mesh.weights * power).sum() / power.max()
        work = work * (forced_time / path.mesh.widths).clamp(1, 0.1 / math.sqrt(problem.eps))
    errors: Tensor = path.mesh.widths * (work + squares) / 2
    return errors


def lost_oscillations(problem: Problem, path: Path) -> tuple[Tensor, Tensor]:
    """The action lost at each interval that is too long for a linear mode's turns, and the cure.

    Such an interval acts as a wall. It shows no error of its own, but p jumps at its edge, and the
    mode goes unused for the rest of its life. The cure is a number of pieces.
    """
    linear, mesh = problem.linear, path.mesh
    losses, pieces = torch.zeros_like(mesh.widths), torch.ones_like(mesh.widths)
    if linear.rates.is_complex() and len(mesh) > 1:
        jumps = mesh.element.left @ path.p[1:] - mesh.element.right @ path.p[:-1]
        forcing = linear.to_modes(problem.noise.apply(path.x[1:, 0], jumps))
        power = linear.weights * (linear.to_modes(jumps, dual=True) * forcing).abs()
        lives = (-0.5 / linear.rates.real.clamp(max=-1e-300)).clamp(max=-path.edges[0])
        frequencies = linear.rates.imag.abs()
        half_turns = frequencies * mesh.widths[:-1, None] / math.pi
        modal = power * lives / 2 * ((half_turns > 1) & (frequencies * lives > 1))
        losses[:-1] = modal.sum(1)
        pieces[:-1] = half_turns.gather(1, modal.argmax(1, keepdim=True))[:, 0]
    return losses, pieces.clamp(1, 64).ceil().long()


def refined(path: Path, errors: Tensor, budget: float, least: Tensor) -> Path:
    """Splits intervals so that their `errors` should add up to at most `budget`."""
    order = 2 * path.mesh.points - 3
    # Equal errors per piece need the fewest pieces.
    roots = (errors / budget) ** (1 / (order + 1))
    pieces = (roots * roots.sum() ** (1 / order) - 0.05).ceil().clamp(1, 4).long()
    pieces[errors.argmax()] = pieces[errors.argmax()].clamp(min=2)
    return path.subdivided(path.mesh.split(pieces.maximum(least)))
