"""When Gaussian fluctuations around a path give its weight, and the determinant that they give."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._methods.collocation.mesh import element
from .._old.problem import Problem
from .._result import Instanton
from .branch import Branch
from .curvature import Determinant, slope_and_bend
from .riccati import Riccati
from .spectral import spectral_determinant
from .subspace import subspace_determinant

# Matrices are used up to these sizes: always, and if the noise fills the whole space.
_SMALL_STATE, _LARGEST_DENSE = 32, 128
_RELAXATION_TIMES = 16

_OBSTACLES = {
    "zero mode": (
        "The second variation has a zero mode: the instanton is one of a continuous family, from "
        "a symmetry or from waiting at a saddle, or it is at a bifurcation. The prefactor then "
        "has another power of eps. Break the symmetry, or move the event off the bifurcation or "
        "to this side of the saddle."
    ),
    "saddle": (
        "The path is not a minimiser: the second variation has a negative direction, so a cheaper "
        "path exists. Pass a guess that breaks the symmetry of this one."
    ),
    "unresolved": (
        "The fluctuations around the path could not be resolved. Check that the drift and the "
        "observable have finite second derivatives along it, and use float64."
    ),
    "neutral": (
        "The start has a zero mode: the noise drives a direction with no linear restoring force, "
        "so the stationary fluctuations are not Gaussian. Give a finite duration, or add damping."
    ),
    "multiplicative": (
        f"For noise that depends on the state, the determinant of the second variation does not "
        f"give the prefactor. Its correction is available for at most {_LARGEST_DENSE} "
        "components. Use fewer, or change variables so that the noise is additive."
    ),
    "drift": (
        "The drift or the covariance has a kink on the path, or autograd misses its second "
        "derivative, so the second variation would be wrong. Use smooth functions, such as SiLU "
        "or tanh in place of ReLU."
    ),
    "observable": (
        "The observable has a kink at the end of the path, or autograd misses its second "
        "derivative, so the second variation would be wrong. Use a smooth function."
    ),
    "far side": (
        "The path found reaches the value from beyond it, so it is not the most likely way into "
        "the event. Pass a guess that ends nearer to the path without noise."
    ),
    "typical": (
        "The event is not rare: it happens without noise, so its probability is not exponentially "
        "small. Choose a value further out, or count trajectories from simulate."
    ),
}


class PrefactorError(ValueError):
    """The asymptotic formula does not hold. The message gives the cause and a remedy.

    Attributes:
        result: The instanton, whose action is still the exponent unless it is no minimiser.
    """

    def __init__(self, message: str, result: Instanton) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[type["PrefactorError"], tuple[str, Instanton]]:
        return type(self), (str(self), self.result)


def determinant(problem: Problem, result: Instanton, typical: float) -> Determinant:
    """The determinant at a result of `Collocation`.

    Args:
        typical: The value of the observable without noise.

    Raises:
        PrefactorError: If it does not exist, or would not give the prefactor.
    """
    branch = Branch.of(problem, result)
    obstacle = _obstacle(problem, branch, typical)
    if not obstacle:
        value = _compute(problem, branch)
        obstacle = value.defect
    if obstacle:
        raise PrefactorError(_OBSTACLES[obstacle], result)
    return value


def _compute(problem: Problem, branch: Branch) -> Determinant:
    """By the cheapest way that suits the state and the noise."""
    n, edges = problem.space.size, branch.coarse_edges(problem, _RELAXATION_TIMES)
    margin = max(1e-3, 2 * branch.accuracy)
    if n > _SMALL_STATE and not problem.noise.depends_on_state:
        if value := subspace_determinant(problem, branch, edges, margin):
            return value
        if n > _LARGEST_DENSE:
            return spectral_determinant(problem, branch, edges, margin)
    identity = torch.eye(n, dtype=edges.dtype, device=edges.device)
    riccati = Riccati(problem, branch, identity, identity).balanced()
    return riccati.determinant(edges, margin, 1e-4 if n <= _SMALL_STATE else 2e-3)


def _obstacle(problem: Problem, branch: Branch, typical: float) -> str:
    """What rules the formula out before any determinant is computed, if anything."""
    x, p = branch.x.flatten(0, 1), branch.p.flatten(0, 1)
    # The work of the noise on a displacement that is lost in the size of the state.
    negligible = 1e-10 * float(p.abs().amax(0) @ x.abs().amax(0))
    if problem.end.level is not None and not (branch.action > negligible and branch.multiplier):
        return "typical"
    if problem.end.level is not None and branch.multiplier * (problem.end.level - typical) < 0:
        return "far side"
    if problem.noise.depends_on_state and problem.space.size > _LARGEST_DENSE:
        return "multiplicative"
    reach = (x - problem.start).abs().amax(0)
    nudge = problem.eps**0.25 * reach * problem.space.random(1, problem.space.size)
    stationary = math.isinf(problem.duration)
    if stationary and _noise_drives_neutral_mode(problem):
        return "neutral"
    if stationary:
        # Stationary fluctuations explore both sides of the start.
        x = torch.cat([problem.start - nudge, problem.start + nudge, x])
        p = torch.cat([p[-1:], torch.zeros_like(p[:1]), p])
    if _has_kink(problem, problem.hamiltonian, x[:-1], x[1:], p[:-1]):
        return "drift"
    observable = problem.end.observable
    assert observable is not None
    if _has_kink(problem, observable, branch.end - nudge, branch.end + nudge):
        return "observable"
    return ""


def _noise_drives_neutral_mode(problem: Problem) -> bool:
    linear, probes = problem.linear, problem.space.random(4, problem.space.size)
    forcing = problem.noise.apply(problem.start.expand_as(probes), probes)
    strength = linear.to_modes(forcing).abs().amax(0)
    neutral = linear.rates.real >= -linear.resolution
    return bool((neutral & (strength > math.sqrt(problem.eps) * strength.max())).any())


def _has_kink(problem: Problem, function: Callable[..., Tensor], *rows: Tensor) -> bool:
    """Whether the gradient changes on segments by other than the integral of the Hessian.

    Args:
        rows: The segments' first and last points, and further arguments of `function`.
    """

    def compare(first: Tensor, last: Tensor, *others: Tensor) -> tuple[Tensor]:
        step, unit = last - first, element(2, first.device)
        (before, _), (after, _), (_, early), (_, late) = (
            slope_and_bend(lambda x: function(x, *others), first + share * step, step)
            for share in (0, 1, *unit.nodes)
        )
        change = after - before
        return (torch.stack([change - (early + late) / 2, change, after], 1).norm(dim=2),)

    mismatch, change, size = problem.chunked(compare, *rows)[0].sum(0)
    return bool(mismatch > 0.05 * change + 100 * problem.eps * size)
