"""The paths that a search starts from, beside the solver's own cold start.

- An observable that is not linear may have several design points. Each gets its linear instanton.
- A path to a fixed end is bent to either side, since it may pass an obstacle on either. If the
  dynamics winds, the linear instanton serves instead. If it depends on time, the path also crosses
  at other times.
- A linear observable is met at places to either side of its linear response.
- An observable with no linear response gets random instantons that are just large enough for
  the nonlinear terms to matter.

A linear problem has one minimum and needs none of these. All but the first cost a multiple of the
solve unless the solver takes batches, and are left out then.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._arguments import DOMAIN_ERRORS
from .._discretisation.first_path import first_path, trusted_share
from .._discretisation.path import Guess, Path
from .._problem.periodic_orbit import PeriodicOrbit
from .._problem.problem import Problem
from .._solvers.method import Method
from .design_points import best_multiples, design_points, distinct
from .flows import POINTS, RATIO, along_flow, from_orbit, noise_free_path
from .linear_theory import LinearTheory
from .shooting import shoot

_LARGEST_STATE = 128
# The most starts, and the most intervals times n² that they may have together beyond two.
_MOST_STARTS, _MOST_WORK = 8, 2**12
# Beyond this many, a path in a batch costs as much as one alone.
_COSTLY = 2**16
# Design points are looked for from this many directions, and two more for each dimension.
_DIRECTIONS, _MOST_DIRECTIONS = 8, 96
# Without batches, a design point is tried only if its estimate is within this share of the least.
_PROMISING = 0.1
# The dynamics winds if its slowest mode turns by more radians than this in a relaxation time.
_WINDING = 4.0
# Shooting needs no aiming with so few modes. It must come within this share of the way to its aim.
_SHOT_MODES, _CLOSE = 4, 0.2
_CROSSING_TIMES = 8
# The relative size of the nonlinear terms at which they begin to matter.
_NONLINEAR = 0.5
# A change of the noise counts this much more than one of the drift, since it can confine the path.
_NOISE_WEIGHT = 4.0


class Starts(NamedTuple):
    """The starts to try, and those to try if all of them fail. None is the solver's own."""

    first: Sequence[Guess | None]
    spare: Sequence[Guess | None] = ()


_OWN = Starts([None])


def starts(problem: Problem, solver: Method[Any]) -> Starts:
    """Returns the starts, the most promising first."""
    if isinstance(problem.start, PeriodicOrbit):
        return Starts(from_orbit(problem, problem.start), [None])
    if problem.duration.free:
        return Starts([None, *along_flow(problem)])
    if problem.space.size > _LARGEST_STATE:
        return _OWN
    if is_curved(problem):
        return _to_curved_observable(problem, solver)
    if not solver.takes_batches:
        return _OWN
    return _to_point(problem) if problem.end.fixed else _to_linear_observable(problem)


def _to_curved_observable(problem: Problem, solver: Method[Any]) -> Starts:
    base, batched = first_path(problem, None, POINTS, RATIO), solver.takes_batches
    if not len((theory := LinearTheory(problem, base.mesh)).root):
        return _OWN
    base = noise_free_path(problem, solver).on(base.edges, POINTS)
    xi = _design_points(theory, base.last, _most_starts(base), batched)
    if batched and (extremals := _extremals(theory, xi, aimed=True)):
        # Design points that promise more than any that shooting has reached still get their turn.
        missed = [] if xi is None else _guesses(theory, base, xi[: min(extremals)])
        return Starts([*missed, *extremals.values()], [None])
    if xi is None:
        return _without_linear_response(theory, base)
    guesses = _guesses(theory, base, xi)
    return Starts([*guesses, None]) if batched or not guesses else Starts(guesses, [None])


def _to_linear_observable(problem: Problem) -> Starts:
    base = first_path(problem, None, POINTS, RATIO)
    if _work(base) > _COSTLY or not len((theory := LinearTheory(problem, base.mesh)).root):
        return _OWN
    xi = _linear_response(theory)
    if extremals := _extremals(theory, xi, aimed=False):
        return Starts(list(extremals.values()), [None])
    if xi is None:
        return _without_linear_response(theory, base)
    shifts = _across(problem, xi[0])[:1] * xi.norm()
    xi = xi + torch.cat([shifts, -shifts])
    if _is_linear(problem, xi @ theory.root):
        return _OWN
    return Starts([None, *_guesses(theory, base, xi)])


def _without_linear_response(theory: LinearTheory, base: Path) -> Starts:
    if (xi := _just_nonlinear(theory, _NONLINEAR)) is None:
        return _OWN
    return Starts([None, *_guesses(theory, base, torch.stack([xi, -xi]))])


def _work(path: Path) -> int:
    return len(path.mesh) * path.x.shape[-1] ** 2


def _most_starts(path: Path) -> int:
    return min(_MOST_STARTS, 2 + _MOST_WORK // _work(path))


def is_curved(problem: Problem) -> bool:
    """Whether the end's observable is other than linear, near the origin or far from it."""
    sizes = problem.origin.new_tensor([0, 1e-3, 1, 1e3])[:, None]
    try:
        slopes = problem.end.observe(
            problem.origin + sizes * problem.space.random(4, problem.space.size)
        )[1]
    except DOMAIN_ERRORS:
        # A linear function has no domain to leave.
        return True
    return not (slopes - slopes[0]).abs().max() <= 64 * problem.rounding * slopes[0].abs().max()


def _design_points(theory: LinearTheory, centre: Tensor, most: int, batched: bool) -> Tensor | None:
    """Returns those of the estimate that includes the nonlinear drift, then those of ½|ξ|²."""
    problem, root = theory.problem, theory.root
    count = min(_DIRECTIONS + 2 * len(root), _MOST_DIRECTIONS) if len(root) > 1 else 1
    rays = problem.space.random(count, len(root))
    rays = torch.nn.functional.normalize(torch.cat([rays, -rays]))
    multiples = best_multiples(
        problem.space, problem.end, centre, rays @ root, rays.new_tensor([0.5]), far=batched
    )
    xi = (multiples[:, None] * rays)[multiples.isfinite()]
    if not len(xi):
        return None
    # The estimate can fail far from equilibrium, so a quarter of the rows do without it.
    plain = torch.arange(len(xi), device=xi.device) % 4 == 3

    def action(xi: Tensor) -> Tensor:
        return (xi.square().sum(1) / 2).where(plain, theory.work(xi))

    found, sums = design_points(problem.end, centre, root, xi, action)
    sums = sums.where(found.norm(dim=1) > 1e-6, math.inf)
    chosen = distinct(found, sums.masked_fill(plain, math.inf), most - 1)
    if chosen and not batched:
        least = sums[chosen[0]] + _PROMISING * found[chosen[0]].square().sum() / 2
        return found[[row for row in chosen if sums[row] <= least]]
    chosen += distinct(found, sums.masked_fill(~plain, math.inf), most)
    # Where the estimates show several minima, random ends make up for what they do not know.
    several = len(distinct(found, sums, 3)) > 2 and not _is_linear(problem, found[chosen] @ root)
    candidates = torch.cat([found[chosen], xi[: 2 * len(root) * several]])
    order = torch.arange(len(candidates), dtype=xi.dtype, device=xi.device)
    return candidates[distinct(candidates, order, most)]


def _linear_response(theory: LinearTheory) -> Tensor | None:
    """Returns the ξ that meets a linear observable, as one row, or None if none does."""
    end, root = theory.problem.end, theory.root
    value, slope = end.observe(theory.problem.origin)
    normal = root @ slope
    if end.constrained and not normal.norm() > 1e-8 * root.norm(dim=0) @ slope.abs():
        return None
    xi: Tensor = end.multiplier(value, normal @ normal) * normal[None]
    return xi


def _just_nonlinear(theory: LinearTheory, share: float) -> Tensor | None:
    """Returns a random ξ at whose end the nonlinear terms have this size, if there is one."""
    problem, root = theory.problem, theory.root
    ray = torch.nn.functional.normalize(problem.space.random(len(root)), dim=0)
    xi = torch.logspace(-20, 30, 51, 2, dtype=ray.dtype, device=ray.device)[:, None] * ray
    large = ~(_nonlinearity(problem, xi @ root) < share)
    return xi[large][0] if large.any() else None


def _winds(problem: Problem) -> bool:
    basis = problem.basis
    return (basis.slowest_rate or 0.0) > _WINDING * (basis.slowest_decay or math.inf)


def _extremals(theory: LinearTheory, xi: Tensor | None, aimed: bool) -> dict[int, Guess]:
    """Returns starts by their aim's index, if the linear instantons of ξ would lose their phase.

    They aim at the ends of those if `aimed`, and else at the end condition itself.
    """
    problem, end = theory.problem, theory.problem.end
    if not (problem.duration.stationary and _winds(problem) and len(theory.root) <= _SHOT_MODES):
        return {}
    if xi is not None and not (_nonlinearity(problem, xi @ theory.root) > _WINDING).any():
        return {}
    if (small := _just_nonlinear(theory, 2 * _NONLINEAR)) is None:
        return {}

    def miss(x: Tensor, action: Tensor) -> Tensor:
        if aimed and xi is not None:
            return torch.cdist((x - problem.origin) @ theory.dual_root.T, xi).div(xi.norm(dim=1))
        values = end.observable(x)
        if end.constrained:
            return (end.miss(values) / end.miss(end.observable(problem.origin))).abs()[:, None]
        return (action + end.cost(values))[:, None]

    unbounded = not (aimed or end.constrained)
    found = shoot(theory, small, miss, -math.inf if unbounded else _CLOSE / 5)
    return {
        aim: _with_multiplier(problem, path)
        for aim, (least, path) in enumerate(found)
        if unbounded or least < _CLOSE
    }


def _to_point(problem: Problem) -> Starts:
    origin = problem.origin
    chord = problem.end.nearest(origin) - origin
    if not chord.any() or _is_linear(problem, chord * chord.new_tensor([[0.37], [1.0]])):
        return _OWN
    if _work(straight := first_path(problem, None, POINTS, RATIO)) > _COSTLY:
        return _OWN
    theory = LinearTheory(problem, straight.mesh)
    xi, guesses = theory.dual_root @ chord, []
    if extremals := _extremals(theory, xi[None], aimed=True):
        return Starts([extremals[0]], [None])
    for step in range(0 if problem.dynamics.autonomous else _CROSSING_TIMES):
        share = (_CROSSING_TIMES * (1 + straight.t / theory.span) - step).clamp(0, 1)
        guesses.append(replace(straight, x=origin + share[..., None] * chord).as_guess())
    if _winds(problem):
        guesses += _guesses(theory, replace(straight, x=origin.expand_as(straight.x)), xi[None])
    else:
        share = ((straight.x - origin) @ chord / (chord @ chord))[..., None].clamp(0, 1)
        for across in _across(problem, xi) @ theory.root * xi.norm():
            bump = 2 * share * (1 - share) * across
            guesses += [replace(straight, x=straight.x + s * bump).as_guess() for s in (1, -1)]
    return Starts([None, *guesses[: _most_starts(straight)]])


def _across(problem: Problem, xi: Tensor) -> Tensor:
    """Returns up to two random unit rows that are orthogonal to ξ and to each other."""
    rows = torch.cat([xi[None], problem.space.random(2, len(xi))])
    orthonormal: Tensor = torch.linalg.qr(rows.T).Q.T
    return orthonormal[1:]


def _nonlinearity(problem: Problem, offsets: Tensor) -> Tensor:
    """Returns by how much drift and noise depart from the linear theory's at these offsets."""
    dynamics, basis, origin = problem.dynamics, problem.basis, problem.origin
    departure = (
        dynamics.flow(0.0, origin + offsets) - dynamics.flow(0.0, origin) - basis.apply(offsets)
    )
    rate = basis.slowest_decay or 1 / problem.duration.horizon(1.0)
    probes = problem.space.random(len(origin)).expand_as(offsets)
    forcing = dynamics.covariance(0.0, origin).apply(probes)
    change = dynamics.covariance(0.0, origin + offsets).apply(probes) - forcing
    ratio: Tensor = departure.norm(dim=1) / (rate * offsets.norm(dim=1))
    return ratio.addcdiv(_NOISE_WEIGHT * change.norm(dim=1), forcing.norm(dim=1) + 1e-300)


def _is_linear(problem: Problem, offsets: Tensor) -> bool:
    dynamics = problem.dynamics
    simple = dynamics.autonomous and dynamics.quadratic
    return simple and bool((_nonlinearity(problem, offsets) < problem.rounding**0.5).all())


def _guesses(theory: LinearTheory, base: Path, xi: Tensor) -> list[Guess]:
    """Adds the linear instanton of each ξ to the `base` path."""
    problem, guesses = theory.problem, []
    for x, p in zip(*theory.paths(xi), strict=True):
        share = 1.0 if problem.end.fixed else trusted_share(problem, base.t, base.x, x, p)
        guesses.append(_with_multiplier(problem, Path(base.edges, base.x + share * x, share * p)))
    return guesses


def _with_multiplier(problem: Problem, path: Path) -> Guess:
    slope, p = problem.end.observe(path.last)[1], path.mesh.element.right @ path.p[-1]
    multiplier = (p @ slope / (slope @ slope)).nan_to_num(0, 0, 0)
    return replace(path, multiplier=float(multiplier)).as_guess()
