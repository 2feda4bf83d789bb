"""One damped Newton step, and what it shows about convergence."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .expansion import Expansion
from .functional import Value
from .search import Curve, search


@dataclass(frozen=True)
class NewtonStep:
    """The outcome of a step. Its gains and errors are actions.

    Attributes:
        p, multiplier: The momenta as the step predicts them.
        length: The multiple of Newton's step that was taken; 0 if none was lower.
        scale: What errors are relative to: the action, unless that is lost in rounding.
        foreseen, gained: The fall of the merit in the quadratic model, and in fact.
        lag: The change of the action, which under a cost is not stationary.
        reach: The largest change of a node that Newton's step asked for.
    """

    value: Value
    p: Tensor
    multiplier: float
    length: float
    action: float
    violation: float
    scale: float
    rounding: float
    foreseen: float
    gained: float
    lag: float
    reach: float


def newton_step(
    expansion: Expansion, p: Tensor, tolerance: float, accuracy: float
) -> NewtonStep | None:
    """None if the action or its derivatives are not finite.

    Args:
        p: The last prediction of the momenta.
        tolerance: That of the linear solve.
    """
    old, functional = expansion.value, expansion.functional
    step, descent = expansion.newton_step(tolerance)
    speeds = old.velocity.square() @ (1 / functional.penalty.variances)
    numbers = [
        old.action,
        (functional.mesh.weights * speeds).sum(),
        descent,
        step.nodes.abs().max(),
    ]
    old_action, motion, slope, reach = torch.stack(numbers).tolist()
    if not math.isfinite(old.height + slope):
        return None
    rounding = 4 * expansion.problem.eps * (abs(old.height) + math.sqrt(abs(old_action) * motion))
    p_change, multiplier_change, _ = expansion.respond(step.nodes, step.stretch)
    curve = Curve(expansion, step, p_change, multiplier_change)
    new, length = search(curve, slope, rounding, accuracy * abs(old_action) / 5)
    numbers = [new.action, new.violation, old.multiplier + curve.multiplier]
    action, violation, multiplier = torch.stack(numbers).tolist()
    share = min(length, 1.0)
    return NewtonStep(
        value=new,
        p=torch.lerp(p, old.p + max(length, 1.0) * curve.p, share),
        multiplier=expansion.multiplier + share * (multiplier - expansion.multiplier),
        length=length,
        action=action,
        violation=violation,
        scale=max(abs(action), 1e-9 * motion, 1e-300),
        rounding=rounding,
        foreseen=abs(slope) / 2,
        gained=old.height - new.height,
        lag=abs(action - old_action),
        reach=reach,
    )


def next_damping(
    damping: float, step: NewtonStep, dense: bool, positive: bool, quiet: bool
) -> float:
    """The Levenberg-Marquardt parameter after a step."""
    # Conjugate gradients would lose themselves in the flat directions of free durations.
    least = 1e-8 if dense else 1e-3
    if step.length < 1:
        in_valley = step.length < 0.5 and step.foreseen < 1e-2 * step.scale
        if damping or dense or in_valley or not positive:
            return min(max(damping, 1e-6, least) * (2 if step.length >= 0.5 else 8), 1e6)
    elif damping:
        damping /= 30 if quiet else 6
        if damping < least:
            return 0.0 if dense else least
    return damping
