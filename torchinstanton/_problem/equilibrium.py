"""Fixed points: Newton's method, and what an infinite duration asks of the two ends."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._ends import Terminal
from .jacobian import Jacobian
from .linear import LinearPart
from .problem import Dynamics, Problem

# A start this close to a fixed point, relative to the size of the problem, is that point rounded.
_ROUNDED = 0.02
_NEWTON_STEPS, _HALVINGS = 100, 14
_REMEDY = "Find a stable one with ti.fixed_point(model, guess), or give a finite duration."


def newton(dynamics: Dynamics, guess: Tensor, nearby: LinearPart | None = None) -> Tensor | None:
    """The zero of the drift, stable or not, that damped Newton steps reach from `guess`.

    Steps are judged by the step that would follow, which does not depend on the units of time.
    """
    x, drift = guess, _drift(dynamics, guess)
    for _ in range(_NEWTON_STEPS):
        if not drift.any():
            return x
        jacobian = Jacobian(dynamics, x, nearby)
        nearby, step = jacobian.linear, -jacobian.solve(drift)
        if (step.abs() <= 4 * dynamics.eps * x.abs()).all():
            break
        distance = jacobian.precondition(drift).norm()
        for halvings in range(_HALVINGS):
            trial = x + step / 2**halvings
            trial_drift = _drift(dynamics, trial)
            if jacobian.precondition(trial_drift).norm() < (1 - 0.1 / 2**halvings) * distance:
                break
            if halvings == 0 and _is_zero(jacobian, drift, step, guess):
                return x
        else:
            break
        x, drift = trial, trial_drift
        # Zero is the most common answer, and a relative test could never accept its neighbours.
        snapped = torch.where(x.abs() > math.sqrt(dynamics.eps) * guess.abs().max(), x, 0.0)
        if not snapped.equal(x) and not _drift(dynamics, snapped).any():
            return snapped
    return x if _is_zero(jacobian, drift, step, guess) else None


def _drift(dynamics: Dynamics, x: Tensor) -> Tensor:
    return dynamics.velocity(x[None])[0]


def _is_zero(jacobian: Jacobian, drift: Tensor, step: Tensor, guess: Tensor) -> bool:
    """Whether what is left of the drift is rounding error."""
    dynamics, x = jacobian.dynamics, jacobian.x
    size = torch.maximum(x.norm(), guess.norm())
    if drift.norm() <= 4 * jacobian.linear.resolution * size:
        return True
    # Terms may cancel inside the drift. If it is linear far beyond the step, a zero is within it.
    reach = 64
    ahead, behind = dynamics.velocity(torch.stack([x + reach * step, x - reach * step]))
    errors = torch.stack([ahead + reach * drift, behind - reach * drift]).norm(dim=1)
    return bool(errors.max() < 0.5 * reach * drift.norm())


def resting_start(problem: Problem) -> Tensor:
    """The fixed point that the start stands for.

    Raises:
        ValueError: If there is none close by.
    """
    start, found = problem.start, newton(problem, problem.start, problem.linear)
    if found is start or (found is not None and _is_rounded(problem, found)):
        return found
    speed = float(_drift(problem, start).abs().max())
    nearest = "" if found is None else f", and Newton's method leads to {_brief(found)}"
    raise ValueError(
        "For an infinite duration the start must be a stable fixed point, but it is not a fixed "
        f"point: the drift there has size {speed:.3g}{nearest}. {_REMEDY}"
    )


def restarted(problem: Problem, start: Tensor) -> Terminal:
    """The end condition for a polished start: one that held at the rounded start still holds."""
    end = problem.end
    if end.point is not None and end.point.equal(problem.start):
        return replace(end, point=start)
    if end.level is not None and end.level == problem.observe(problem.start)[0]:
        return replace(end, level=problem.observe(start)[0])
    return end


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
    """Whether the start is much nearer to `found` than to zero, or than the path's end will be."""
    end, linear, shift = problem.end, problem.linear, found - problem.start
    far = shift.abs().max() / _ROUNDED
    if far <= problem.start.abs().max():
        return True
    if end.observable is None:
        assert end.point is not None
        return bool(far <= (end.point - found).abs().max())
    value, slope = problem.observe(found)
    push = linear.to_modes(problem.noise.apply(found[None], slope[None])[0])
    response = linear.from_modes(push / linear.rates.abs().clamp(linear.slowest_decay or 1.0)) / 2
    if end.level is None:
        return bool(far <= response.abs().max())
    directions = torch.stack([shift, -shift, response, -response])
    states = found + far * directions / directions.abs().amax(1, keepdim=True).clamp(min=1e-300)
    return bool(((end.observable(states) - value).abs() < (end.level - value).abs()).all())


def resting_end(problem: Problem, tol: float) -> Tensor | None:
    """The fixed point that a `Point` stands for, if that leaves the action in `tol`."""
    point, start = problem.end.point, problem.start
    if point is None:
        return None
    if (point - start).abs().max() <= 4 * torch.finfo(start.dtype).eps * start.abs().max():
        return start
    shares = start.new_tensor([0.21, 0.47, 0.79, 1.0])[:, None]
    drifts = problem.velocity(torch.lerp(start, point, shares))
    speeds = drifts.norm(dim=1).nan_to_num(0, 0, 0)
    if speeds[-1] > 0.02 * speeds.max() or not drifts[-1].isfinite().all():
        return None
    found = newton(problem, point, problem.linear)
    if found is None:
        return None
    # The last stretch costs about |b|·|shift|, and the whole path at least about rate·distance².
    rows = torch.stack([found - point, drifts[-1], point - start])
    floor = 1e-6 * problem.noise.variances(point).max()
    weighted = problem.noise.solve_shifted(point.expand_as(rows), rows, floor)
    shift, speed, distance = (rows * weighted).sum(1).clamp(min=0).sqrt().tolist()
    whole = (problem.linear.slowest_decay or 0.0) * distance**2
    harmless = shift * speed <= tol / 30 * whole and shift**2 <= tol * distance**2
    return found if harmless else None
