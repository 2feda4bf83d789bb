"""Fixed points: Newton's method, and what an infinite duration asks of the two ends."""

import math

import torch
from torch import Tensor

from .basis import Basis
from .hamiltonian import Dynamics
from .jacobian import Jacobian
from .problem import Problem

# A start this close to a fixed point, relative to the size of the problem, is that point rounded.
_ROUNDED = 0.02
_NEWTON_STEPS, _HALVINGS = 100, 14
_REMEDY = (
    "Find a stable one with ti.fixed_point(model, guess), or a cycle with ti.limit_cycle. From any "
    'other state, give a finite duration or duration="free".'
)


def newton(dynamics: Dynamics, guess: Tensor, nearby: Basis | None = None) -> Tensor | None:
    """Returns the zero of the drift, stable or not, that damped Newton steps find from `guess`.

    Steps are judged by the step that would follow, which does not depend on the units of time.
    This is Deuflhard's natural monotonicity test.
    """
    x, drift = guess, dynamics.flow(0.0, guess)
    for _ in range(_NEWTON_STEPS):
        if not drift.any():
            return x
        jacobian = Jacobian(dynamics, x, nearby)
        nearby, step = jacobian.basis, -jacobian.solve(drift)
        if (step.abs() <= 4 * dynamics.rounding * x.abs()).all():
            break
        distance = jacobian.precondition(drift).norm()
        for halvings in range(_HALVINGS):
            trial = x + step / 2**halvings
            trial_drift = dynamics.flow(0.0, trial)
            if jacobian.precondition(trial_drift).norm() < (1 - 0.1 / 2**halvings) * distance:
                break
            if halvings == 0 and _is_zero(jacobian, drift, step, guess):
                return x
        else:
            break
        x, drift = trial, trial_drift
        # Zero is the most common answer, and a relative test could never accept its neighbours.
        snapped = torch.where(x.abs() > math.sqrt(dynamics.rounding) * guess.abs().max(), x, 0.0)
        if not snapped.equal(x) and not dynamics.flow(0.0, snapped).any():
            return snapped
    return x if _is_zero(jacobian, drift, step, guess) else None


def _is_zero(jacobian: Jacobian, drift: Tensor, step: Tensor, guess: Tensor) -> bool:
    """Whether what is left of the drift is rounding error."""
    dynamics, x = jacobian.dynamics, jacobian.x
    size = torch.maximum(x.norm(), guess.norm())
    if drift.norm() <= 4 * jacobian.basis.resolution * size:
        return True
    # Terms may cancel inside the drift. If it is linear far beyond the step, a zero is within it.
    stride = 64
    ahead, behind = dynamics.flow(0.0, torch.stack([x + stride * step, x - stride * step]))
    errors = torch.stack([ahead + stride * drift, behind - stride * drift]).norm(dim=1)
    return bool(errors.max() < 0.5 * stride * drift.norm())


def resting_start(problem: Problem) -> Tensor:
    """Returns the fixed point that the start stands for.

    Raises:
        ValueError: If there is none close by.
    """
    start, found = problem.origin, newton(problem.dynamics, problem.origin, problem.basis)
    if found is start or (found is not None and _is_rounded(problem, found)):
        return found
    speed = float(problem.dynamics.flow(0.0, start).abs().max())
    nearest = "" if found is None else f", and Newton's method leads to {_brief(found)}"
    raise ValueError(
        "For an infinite duration the start must be a stable fixed point, but it is not a fixed "
        f"point: the drift there has size {speed:.3g}{nearest}. {_REMEDY}"
    )


def require_stable(jacobian: Jacobian) -> None:
    stable, eigenvalues = jacobian.stability()
    if not stable:
        raise ValueError(
            "For an infinite duration the start must be a stable fixed point, but it is unstable: "
            f"perturbations grow at the rate {float(eigenvalues[0].real):.3g}. {_REMEDY}"
        )


def _brief(x: Tensor) -> str:
    return f"[{', '.join(f'{value:.6g}' for value in x[:4].tolist())}{', …' * (len(x) > 4)}]"


def _is_rounded(problem: Problem, found: Tensor) -> bool:
    """Whether the start is much nearer to `found` than to zero, or than the path's end will be.

    Under a cost, the linear response tells where that end is. A level is far enough if a state
    that has moved by `far`, along the shift or along that response, does not reach it.
    """
    end, basis, shift = problem.end, problem.basis, found - problem.origin
    far = shift.abs().max() / _ROUNDED
    if far <= max(problem.origin.abs().max(), (end.nearest(found) - found).abs().max()):
        return True
    value, slope = end.observe(found)
    push = basis.to_modes(problem.dynamics.covariance(0.0, found).apply(slope))
    response = basis.from_modes(push / basis.rates.abs().clamp(basis.slowest_decay or 1.0)) / 2
    if not end.constrained:
        return bool(far <= response.abs().max())
    directions = torch.stack([shift, -shift, response, -response])
    states = found + far * directions / directions.abs().amax(1, keepdim=True).clamp(min=1e-300)
    return bool(((end.observable(states) - value).abs() < end.miss(value).abs()).all())


def resting_end(problem: Problem, point: Tensor, tol: float) -> Tensor | None:
    """Returns the fixed point that `point` stands for, if the action stays within `tol`."""
    dynamics, origin = problem.dynamics, problem.origin
    if (point - origin).abs().max() <= 4 * torch.finfo(origin.dtype).eps * origin.abs().max():
        return origin
    # Uneven shares of the way avoid the fixed points that a symmetry puts between the two ends.
    shares = origin.new_tensor([0.21, 0.47, 0.79, 1.0])[:, None]
    drifts = dynamics.flow(0.0, torch.lerp(origin, point, shares))
    speeds = drifts.norm(dim=1).nan_to_num(0, 0, 0)
    if speeds[-1] > _ROUNDED * speeds.max() or not drifts[-1].isfinite().all():
        return None
    found = newton(dynamics, point, problem.basis)
    if found is None:
        return None
    # The last stretch costs about |b|·|shift|, and the whole path at least about rate·distance².
    rows = torch.stack([found - point, drifts[-1], point - origin])
    covariance = dynamics.covariance(0.0, point)
    weighted = covariance.apply_function(lambda a: 1 / (a + 1e-6 * a.max()), rows)
    shift, speed, distance = (rows * weighted).sum(1).clamp(min=0).sqrt().tolist()
    whole = (problem.basis.slowest_decay or 0.0) * distance**2
    harmless = shift * speed <= tol / 30 * whole and shift**2 <= tol * distance**2
    return found if harmless else None


def resting_radius(problem: Problem, time: float) -> float | None:
    """Returns how far rounding errors move a path that rests for this `time`.

    It is None unless to rest at the start is a solution of the problem.
    """
    if math.isfinite(problem.duration.length) or problem.start.moves:
        return None
    value, rounding = problem.end.observable(problem.origin), 64 * problem.rounding
    if problem.end.miss(value).abs() > rounding * value.abs():
        return None
    drifted = problem.dynamics.flow(0.0, problem.origin).abs().max() * time
    return float(rounding * problem.origin.abs().max() + 4 * drifted * problem.duration.stationary)
