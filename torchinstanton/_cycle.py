"""Limit cycles of the drift, and their stability."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ._discretisation.path import Path
from ._inputs import TensorLike
from ._model import Model
from ._problem.examine import build_dynamics
from ._problem.periodic_orbit import find_orbit

# Newton's method factors a matrix of several times this size for each interval.
_LARGEST_STATE = 128
# The equal steps in `Cycle.x`.
_SAMPLES = 256


@dataclass(frozen=True, eq=False)
class Cycle:
    """A periodic orbit of the drift. As the start of a solve, the path leaves it at the best phase.

    Attributes:
        x: One period at equal times, `(nodes, *state_shape)`. The last node is the first again.
        period: The time of one turn.
        stable: Whether every perturbation across the orbit decays.
        multipliers: The complex Floquet multipliers, the largest modulus first. One of them is 1,
            and belongs to a shift along the orbit.
    """

    x: Tensor = field(repr=False)
    period: float
    stable: bool
    multipliers: Tensor
    _orbit: Path = field(repr=False)


def limit_cycle(model: Model, guess: TensorLike) -> Cycle:
    """Finds the periodic orbit near the state `guess`, or the one that the drift takes it to.

    Raises:
        RuntimeError: If there is none that can be found.
    """
    with torch.inference_mode(False), torch.no_grad():
        dynamics, flat = build_dynamics(model, guess)
        if not dynamics.autonomous:
            raise ValueError(
                "limit_cycle takes a drift that does not depend on time. For a driven system, "
                "start from a state on its orbit, with a duration of several periods."
            )
        if len(flat) > _LARGEST_STATE:
            raise ValueError(
                f"limit_cycle takes states of up to {_LARGEST_STATE} numbers, not {len(flat)}. "
                "Start from a state on the orbit instead, with a long finite duration."
            )
        if (found := find_orbit(dynamics, flat)) is None:
            raise RuntimeError(
                "No periodic orbit was found from this guess. Try a state nearer to it, such as "
                "the end of ti.simulate(model, guess, 0.0, duration), and not a fixed point."
            )
        orbit, multipliers = found[0], floquet_multipliers(found[1])
        period = -float(orbit.edges[0])
        t = torch.linspace(-period, 0, _SAMPLES + 1, dtype=flat.dtype, device=flat.device)
        x = dynamics.space.unflatten(orbit.at(t)[0])
        stable = attracts(transverse_growth(multipliers), dynamics.rounding)
        return Cycle(x, period, stable, multipliers, orbit)


def floquet_multipliers(monodromy: Tensor) -> Tensor:
    values: Tensor = torch.linalg.eigvals(monodromy)
    return values[values.abs().argsort(descending=True)]


def transverse_growth(multipliers: Tensor) -> float:
    """Returns the largest modulus among the multipliers other than the trivial one."""
    trivial = (multipliers - 1).abs().argmin()
    return float(multipliers.abs().index_fill(0, trivial, 0).max())


def attracts(growth: float, rounding: float) -> bool:
    """Whether a `transverse_growth` is below 1 by far more than the error of the orbit."""
    return bool(growth < 1 - rounding**0.4)
