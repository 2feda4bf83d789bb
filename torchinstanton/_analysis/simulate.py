"""Plain trajectories of the stochastic equation."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from .._ends import Momentum
from .._inputs import TensorLike, real_tensor
from .._model import Model
from .._old.build import build_problem
from .._problem.memory import free_memory
from .._run import solver_mode
from .arguments import count, positive, seeded
from .stepper import Step, Stepper, relative_error

# The part of a step's displacement that a first-order step may get wrong.
_ROUGHNESS = 0.02
_TOO_ROUGH = 0.25
_PILOT_SAMPLES, _FIRST_STEPS, _MOST_STEPS = 64, 64, 2**20


class Trajectories(NamedTuple):
    """Times `t` of shape `(frames + 1,)`, and states `x`, `(frames + 1, samples, *state_shape)`."""

    t: Tensor
    x: Tensor


def simulate(
    model: Model,
    start: TensorLike,
    eps: float,
    duration: float,
    *,
    samples: int = 1,
    frames: int = 100,
    steps: int | None = None,
    seed: int = 0,
) -> Trajectories:
    """Integrates dX = b(X) dt + √ε σ dW in the sense of Itô, from t = 0 to `duration`.

    Args:
        model: The stochastic equation.
        start: Any state. The result has its device and dtype.
        eps: The strength ε of the noise. Zero gives the deterministic path.
        duration: The finite time to run for.
        samples: The number of independent trajectories.
        frames: The number of equally spaced times kept after the start; 1 keeps only the end.
        steps: The number of time steps, rounded up to a multiple of `frames`. By default a
            small pilot run chooses it.
        seed: The same seed and arguments give the same trajectories.

    Raises:
        FloatingPointError: If a trajectory blows up.
    """
    eps, duration = positive(eps, "eps", zero=True), positive(duration, "duration")
    samples, frames = count(samples, "samples"), count(frames, "frames")
    with solver_mode():
        state = real_tensor(start, "The start")
        _require_memory(state, (frames + 1) * samples)
        problem = build_problem(model, state, Momentum(torch.zeros_like(state)), duration)
        stepper = Stepper(problem, eps)
        if steps is None:
            substeps = _choose_substeps(stepper, min(samples, _PILOT_SAMPLES), frames, seed)
        else:
            substeps = math.ceil(count(steps, "steps") / frames)
        x, roughness = _integrate(stepper, samples, frames, substeps, seed)
        t = torch.linspace(0, duration, frames + 1, dtype=state.dtype, device=state.device)
    if not math.isfinite(roughness):
        raise FloatingPointError(
            f"A trajectory blew up with {frames * substeps} steps. Raise steps, lower eps, or "
            "check that the equation itself stays finite for this duration."
        )
    if roughness > _TOO_ROUGH:
        warnings.warn(
            f"{frames * substeps} steps do not resolve the dynamics: the error of a step is "
            f"{roughness:.0%} of its size. Raise steps.",
            RuntimeWarning,
            stacklevel=2,
        )
    return Trajectories(t, x)


def _require_memory(state: Tensor, copies: int) -> None:
    need = copies * state.numel() * state.element_size()
    if need > free_memory(state.device):
        raise MemoryError(
            f"The trajectories need {need / 1e9:.3g} GB. Lower frames (1 keeps only the end) or "
            "samples."
        )


def _choose_substeps(stepper: Stepper, samples: int, frames: int, seed: int) -> int:
    substeps, blow_ups = math.ceil(_FIRST_STEPS / frames), 0
    while frames * substeps < _MOST_STEPS and blow_ups < 6:
        roughness = _integrate(stepper, samples, 1, frames * substeps, seed)[1]
        if roughness <= _ROUGHNESS:
            break
        if math.isfinite(roughness):
            substeps = math.ceil(substeps * min(1.2 * roughness / _ROUGHNESS, 8))
        else:
            substeps, blow_ups = 4 * substeps, blow_ups + 1
    return substeps


def _integrate(
    stepper: Stepper, samples: int, frames: int, substeps: int, seed: int
) -> tuple[Tensor, float]:
    """The frames, and the steps' error relative to their size, which is NaN after a blow-up."""
    problem, start = stepper.problem, stepper.problem.start
    space, generator = problem.space, seeded(seed, start)
    step = Step(problem.linear, start.new_tensor(problem.duration / (frames * substeps)))
    kept = space.unflatten(start).expand(frames + 1, samples, *space.shape).clone()
    errors, moves = torch.zeros_like(start), torch.zeros_like(start)
    for batch in kept.split(problem.chunk, dim=1):
        x = start.expand(batch.shape[1], -1)
        for index in range(1, frames * substeps + 1):
            normals = stepper.draw(len(x), generator)
            previous, (x, error) = x, stepper.advance(step, x, normals)
            if index % 16 == 0 and not x.isfinite().all():
                return kept, math.nan
            errors += error.square().sum(0)
            moves += (x - previous).square().sum(0)
            if problem.noise.depends_on_state and index % 4 == 1:
                later = x.nan_to_num(0, 0, 0)
                change = stepper.kick(step, later, normals) - stepper.kick(step, previous, normals)
                # The weak error goes with the square of this, so it counts for less.
                errors += problem.linear.from_modes(change).square().sum(0) / 4
            if index % substeps == 0:
                batch[index // substeps] = space.unflatten(x)
    return kept, float(relative_error(problem, errors, moves))
