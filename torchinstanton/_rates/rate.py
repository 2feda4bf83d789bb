"""How often weak noise takes a system from one attractor to another.

`flux` gives the rate of a single step. If the passage leads through intermediate wells, let fᵢ and
bᵢ be the rates forward and backward out of well i. The mean time of that birth-death chain is

    T = Σ over j ≤ i of (1/fⱼ) · (bⱼ₊₁/fⱼ₊₁) ··· (bᵢ/fᵢ),

and its terms with the largest exponent give the rate 1/T.
"""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._arguments import positive
from .._cycle import Cycle
from .._ends import End, Gaussian
from .._fixed_point import fixed_point
from .._fluctuations.prefactor import PrefactorError, doubts_about
from .._fluctuations.tail import NOTABLE_SHARE
from .._gradient import Action
from .._hamiltonian import Hamiltonian, Reactions
from .._inputs import TensorLike, state_tensor
from .._model import Model
from .._problem.equilibrium import newton
from .._problem.examine import build_dynamics, state_device
from .._result import Instanton
from .._sampling.simulate import simulate
from .escape import LARGEST_STATE, Escape, find_escapes

_MOST_WELLS, _MOST_DESCENTS = 16, 10
# An attractor that the user gives may be off by this share of the distance between the two.
_ROUNDED = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Rate:
    """k ≈ prefactor·ε^power·exp(−exponent/ε), for arriving in the other well.

    Attributes:
        instanton: The most likely path up to `saddle`. Its action is `exponent`, with a gradient.
            If several steps limit the rate together, it is the last of them, with that action.
        saddle: The fixed point on the boundary of the basin that limits the rate.
        exponent: The barrier, as a plain number.
        prefactor: It is summed over the paths that tie.
        power: −½ for each zero mode.
        multiplicity: The number of paths that tie. A continuous family counts as one.
        error_estimate: The estimated relative error of `prefactor`, without the terms of order ε.
    """

    instanton: Instanton
    saddle: Tensor
    exponent: float
    prefactor: float
    power: float
    multiplicity: int
    error_estimate: float
    # How much less the nearest term that was left out has in its exponent.
    _margin: float

    def __repr__(self) -> str:
        return (
            f"Rate(exponent={self.exponent:.8g}, prefactor={self.prefactor:.5g}, "
            f"power={self.power:g}, multiplicity={self.multiplicity}, "
            f"error_estimate={self.error_estimate:.1e})"
        )

    def log_rate(self, eps: float) -> float:
        """Returns the logarithm of `rate`, which does not underflow."""
        eps = positive(eps, "eps")
        if math.exp(-self._margin / eps) > NOTABLE_SHARE:
            warnings.warn(
                f"Another path or step differs by only {self._margin:.3g} in its exponent. It "
                f"matters at eps={eps:g}, and the leading order leaves it out.",
                RuntimeWarning,
                stacklevel=2,
            )
        return math.log(self.prefactor) + self.power * math.log(eps) - self.exponent / eps

    def rate(self, eps: float) -> float:
        """Returns the transitions per unit time."""
        return math.exp(self.log_rate(eps))

    def mean_time(self, eps: float) -> float:
        """Returns 1/`rate`, the mean time until the system arrives in the other well."""
        log = -self.log_rate(eps)
        return math.exp(log) if log < 709 else math.inf


class _Step:
    """The escapes that lead out of one well toward a target, and tie."""

    def __init__(
        self, model: Model, well: TensorLike, target: Tensor, options: dict[str, Any]
    ) -> None:
        escapes, self.doubts = find_escapes(model, well, target, options)
        # A route with more action as a whole does not compete, even if its first barrier is lower.
        escapes = [escape for escape in escapes if escape.last == escapes[0].last]
        lowest = min((escape.minimiser for escape in escapes), key=lambda m: m.action)
        ties = [escape for escape in escapes if escape.minimiser.ties(lowest)]
        others = (e.minimiser.action - lowest.action for e in escapes if e not in ties)
        self.margin = min(others, default=math.inf)
        self.zero_modes = max(escape.minimiser.family.dimension for escape in ties)
        self.escapes = [e for e in ties if e.minimiser.family.dimension == self.zero_modes]
        self.result = self.escapes[0].minimiser.result

    @property
    def prefactor(self) -> float:
        return sum(escape.weight.value for escape in self.escapes)


@dataclass(frozen=True)
class _Term:
    """One term of the mean time: the product of the `backward` rates over the `forward` ones."""

    forward: list[_Step]
    backward: list[_Step]

    @property
    def action(self) -> Tensor:
        actions = [step.result.action for step in self.forward]
        total = torch.stack(actions + [-step.result.action for step in self.backward]).sum()
        return total.as_subclass(Action) if total.requires_grad else total

    @property
    def power(self) -> float:
        modes = [sum(step.zero_modes for step in steps) for steps in (self.forward, self.backward)]
        return (modes[1] - modes[0]) / 2

    @property
    def time(self) -> float:
        forward = math.prod(step.prefactor for step in self.forward)
        return math.prod(step.prefactor for step in self.backward) / forward


def transition_rate(model: Model, start: TensorLike, end: TensorLike, **options: Any) -> Rate:
    """Returns the rate at which weak noise takes the system from `start` to `end`.

    Args:
        start: A stable fixed point. A rounded one is polished.
        end: Another one.
        options: Passed to `solve`. A `guess` is a path from `start` to `end`.

    Raises:
        ConvergenceError: If an instanton cannot be found.
        PrefactorError: If the formula does not hold, as at a bifurcation.
    """
    forward, backward = _steps(model, start, end, options)
    terms = [
        _Term(forward[j : i + 1], backward[j:i]) for i in range(len(forward)) for j in range(i + 1)
    ]
    exponents = [term.action.item() for term in terms]
    slack = max(1e-6, *(3 * step.result.error_estimate for step in forward + backward))
    slack *= sum(step.result.action.item() for step in forward + backward)
    gaps = [max(exponents) - exponent for exponent in exponents]
    leading = [term for term, gap in zip(terms, gaps, strict=True) if gap <= slack]
    power = max(term.power for term in leading)
    leading = [term for term in leading if term.power == power]
    steps = list(dict.fromkeys(step for t in leading for step in t.forward + t.backward))
    weights = [[escape.weight for escape in step.escapes] for step in steps]
    limit = leading[0].forward[-1]
    escape = limit.escapes[0]
    doubts = [doubt for step in steps for doubt in step.doubts]
    doubts += doubts_about(
        [weight for step in weights for weight in step], escape.minimiser.accuracy
    )
    if backward:
        doubts.append(
            f"The passage leads through {len(backward)} intermediate well(s). The rate is that of "
            "the whole passage, if they have no other exits than back and onward along it."
        )
    for doubt in doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return Rate(
        instanton=replace(limit.result, action=leading[0].action),
        saddle=escape.minimiser.problem.space.unflatten(escape.saddle.x),
        exponent=leading[0].action.item(),
        prefactor=1 / sum(term.time for term in leading),
        power=power,
        multiplicity=sum(len(escape.minimiser.images) for escape in limit.escapes),
        error_estimate=sum(max(weight.error for weight in step) for step in weights),
        _margin=min([gap for gap in gaps if gap > slack] + [step.margin for step in steps]),
    )


def _steps(
    model: Model, start: TensorLike, end: TensorLike, options: dict[str, Any]
) -> tuple[list[_Step], list[_Step]]:
    """Returns the steps out of each well toward the end, and out of the later ones backward."""
    if options.pop("duration", math.inf) != math.inf:
        raise ValueError("A rate belongs to the stationary state: leave out duration.")
    if isinstance(model, Hamiltonian) and not isinstance(model, Reactions):
        raise TypeError(
            "A Hamiltonian does not determine the prefactor of a rate. Give the process as "
            "ti.Reactions or ti.Model, or use solve for the exponent."
        )
    if isinstance(start, Cycle | Gaussian) or isinstance(end, Cycle | Gaussian | End):
        raise TypeError(
            "transition_rate takes two stable fixed points, as plain states. For other starts and "
            "ends, use solve for the exponent."
        )
    if not build_dynamics(model, start, (0.0, 1.0))[0].autonomous:
        raise ValueError(
            "A time-dependent model has no constant rate. Use tail with a finite duration."
        )
    origin, target = _attractors(model, start, end)
    forward = [_Step(model, start, target, options)]
    backward: list[_Step] = []
    options = options | {"guess": None}
    while not (escape := forward[-1].escapes[0]).last:
        well = _next_attractor(model, escape)
        if (well - target).norm() <= 1e-3 * (origin - target).norm():
            break
        if (
            len(backward) == _MOST_WELLS
            or (well - origin).norm() <= 1e-3 * (origin - target).norm()
        ):
            raise PrefactorError(
                f"The passage returns to the start, or leads through over {_MOST_WELLS} wells. Ask "
                "for the rate to a nearer attractor.",
                forward[0].result,
            )
        forward.append(_Step(model, well, target, options))
        backward.append(_Step(model, well, origin, options))
    return forward, backward


def _attractors(model: Model, start: TensorLike, end: TensorLike) -> tuple[Tensor, Tensor]:
    """Returns the two fixed points, polished and checked."""
    first = state_tensor(start, "The start", state_device(model, start)).detach()
    if first.numel() > LARGEST_STATE:
        raise ValueError(
            f"A rate needs all eigenvalues at the saddle, so the state may have at most "
            f"{LARGEST_STATE} numbers. Use a coarser grid. solve gives the exponent on any."
        )
    last = state_tensor(end, "The end", first.device).detach().to(first.dtype)
    if last.numel() != first.numel():
        raise ValueError(
            f"The end has shape {tuple(last.shape)}, but the start has shape "
            f"{tuple(first.shape)}. Give both the same shape."
        )
    points = []
    for name, state in ("start", first), ("end", last.reshape(first.shape)):
        found = fixed_point(model, state)
        if not found.stable or (found.x - state).norm() > _ROUNDED * (first - last).norm():
            raise ValueError(
                f"A rate leads from one stable fixed point to another, but the {name} is not one. "
                "Find them with ti.fixed_point(model, guess). The saddle is found for you. For "
                "other ends, such as extinction, solve gives the exponent."
            )
        points.append(found.x)
    if (points[0] - points[1]).norm() <= _ROUNDED * (first - last).norm():
        raise ValueError("The start and the end are the same attractor. Give two different ones.")
    return points[0], points[1]


def _next_attractor(model: Model, escape: Escape) -> Tensor:
    """Follows the drift down from the saddle."""
    problem = escape.minimiser.problem
    x, time = problem.space.unflatten(escape.beyond), 8 / escape.saddle.growth
    for doublings in range(_MOST_DESCENTS):
        x = simulate(model, x, 0.0, time * 2**doublings, frames=1).x[-1, 0]
        found = newton(problem.dynamics, flat := problem.space.flat_state(x, "The state"))
        if found is not None and (found - flat).norm() < 0.02 * (found - escape.saddle.x).norm():
            return problem.space.unflatten(found)
    raise PrefactorError(
        "Beyond the first saddle the drift leads to an attractor that is no fixed point, and not "
        "to the end. The rate of such a passage is not known.",
        escape.minimiser.result,
    )
