"""When Gaussian fluctuations around a path give its weight, and the weight that they give."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._discretisation.mesh import element
from .._problem.problem import Problem
from .._result import Instanton
from .determinant import NEAR_BIFURCATION, Determinant
from .fredholm import fredholm_determinant
from .minimiser import Minimiser
from .riccati import SMALL_STATE, riccati_determinant
from .subspace import MOST_DIRECTIONS, subspace_determinant

# Up to this size the whole Riccati equation is faster than random probes.
_MODERATE_STATE = 128
# With no more components of noise than this, A has so few large eigenvalues that probes are best.
_FEW_NOISES = 4

OBSTACLES = {
    "zero mode": (
        "The second variation has a zero mode that no rotation or shift explains: the instanton is "
        "at a bifurcation, where twin paths split off, or it waits at a saddle, or it has a "
        "symmetry of another kind. The prefactor then has another power of eps. Move a parameter "
        "or the event off the bifurcation, or to this side of the saddle."
    ),
    "family": (
        "The instanton has zero modes from a continuous symmetry, but its family of paths is "
        "neither a torus nor a sphere, so its volume is not known. Break the symmetry."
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


@dataclass(frozen=True)
class Weight:
    """The prefactor of one minimiser, with all its images, but for the power of ε.

    Attributes:
        error: Its estimated relative error.
        gap: As in `Determinant`.
    """

    value: float
    error: float
    gap: float


def weigh(minimiser: Minimiser, determinant: Callable[[Minimiser], Determinant]) -> Weight:
    """Returns the weight that follows from a determinant.

    Raises:
        PrefactorError: If that does not exist, or would not give the prefactor.
    """
    obstacle = _obstacle(minimiser)
    value = Determinant(defect=obstacle) if obstacle else determinant(minimiser)
    if value.defect:
        raise PrefactorError(OBSTACLES[value.defect], minimiser.result)
    # A term ε·c in the drift changes the action by −ε∫⟨p, c⟩dt.
    path, dynamics = minimiser.path, minimiser.problem.dynamics
    (work,) = dynamics.space.chunked(
        lambda t, x, p: ((p * (dynamics.ito_drift(t, x, 1.0) - dynamics.drift(t, x))).sum(-1),),
        path.t,
        path.x,
        path.p,
    )
    log = float(path.mesh.integrate(work).sum()) + minimiser.family.log_factor - value.log / 2
    # The error of the path moves each eigenvalue, which matters most for the least.
    error = value.error / 2 + minimiser.accuracy * max(1.0, 2 * NEAR_BIFURCATION / value.gap)
    return Weight(len(minimiser.images) * math.exp(log), error, value.gap)


def end_determinant(minimiser: Minimiser) -> Determinant:
    """Returns the determinant for an event or a cost, by the route that suits state and noise."""
    problem = minimiser.problem
    n, rank = problem.space.size, problem.covariance.rank + problem.start.covariance.rank
    if n <= SMALL_STATE:
        return riccati_determinant(minimiser)
    if rank <= _FEW_NOISES or not problem.covariance.rank:
        return fredholm_determinant(minimiser)
    # A spectrum that decays makes few directions fluctuate, whatever its rank.
    variances = problem.covariance.variances
    smooth = (variances > 1e-8 * variances.max()).sum() < min(n, MOST_DIRECTIONS) / 1.5
    if smooth and (value := subspace_determinant(minimiser)):
        return value
    return (riccati_determinant if n <= _MODERATE_STATE else fredholm_determinant)(minimiser)


def doubts_about(weights: list[Weight], accuracy: float) -> list[str]:
    """Returns the reasons to distrust a prefactor that is the sum of `weights`."""
    if (gap := min(weight.gap for weight in weights)) <= NEAR_BIFURCATION:
        return [
            f"The instanton is close to a bifurcation: its second variation has the eigenvalue "
            f"{gap:.2g}, where 0 would be one. The formula holds only for much weaker noise than "
            "usual. Check it by sampling."
        ]
    if (error := max(weight.error for weight in weights)) > 0.01 + accuracy:
        return [
            f"The determinant has converged only so far that the prefactor is known to "
            f"{error:.1%}. Check it by sampling, or use a smoother noise or observable."
        ]
    return []


def _obstacle(minimiser: Minimiser) -> str:
    """Returns what rules the formula out before any determinant is computed, if anything."""
    problem, path, end = minimiser.problem, minimiser.path, minimiser.problem.end
    t, x, p = (values.flatten(0, 1) for values in (path.t, path.x, path.p))
    origin, stationary = problem.origin, problem.duration.stationary
    if stationary and problem.forces_neutral_mode:
        return "neutral"
    if math.isnan(minimiser.family.volume):
        return "family"
    extent = (x - origin).abs().amax(0)
    nudge = problem.rounding**0.25 * extent * problem.space.random(1, problem.space.size)
    if stationary:
        # Stationary fluctuations explore both sides of the start.
        t, x = torch.cat([t[:2], t]), torch.cat([origin - nudge, origin + nudge, x])
        p = torch.cat([p[p.norm(dim=1).argmax(), None], torch.zeros_like(p[:1]), p])

    def of_hamiltonian(x: Tensor, y: Tensor, t: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        linearisation = problem.dynamics.linearise(t, x, p)
        return linearisation.force.detach(), linearisation.products(y)[1]

    def of_observable(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return end.observe(x)[1], end.curvature(x, y)

    if _has_kink(problem, of_hamiltonian, x[:-1], x[1:], t[:-1], p[:-1]):
        return "drift"
    if _has_kink(problem, of_observable, minimiser.last - nudge, minimiser.last + nudge):
        return "observable"
    return ""


def _has_kink(
    problem: Problem, derivatives: Callable[..., tuple[Tensor, Tensor]], *rows: Tensor
) -> bool:
    """Whether a gradient changes on segments by other than the integral of its Hessian.

    Args:
        derivatives: Gives the gradient at x, and the Hessian times y.
        rows: The segments' first and last points, and further arguments of `derivatives`.
    """

    def compare(first: Tensor, last: Tensor, *others: Tensor) -> tuple[Tensor]:
        step, shares = last - first, (0, 1, *element(2, first.device).nodes)
        (before, _), (after, _), (_, early), (_, late) = (
            derivatives(first + share * step, step, *others) for share in shares
        )
        change = after - before
        return (torch.stack([change - (early + late) / 2, change, after], 1).norm(dim=2),)

    mismatch, change, size = problem.space.chunked(compare, *rows)[0].sum(0)
    return bool(mismatch > 0.05 * change + 100 * problem.rounding * size)
