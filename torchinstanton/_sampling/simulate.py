"""Plain trajectories of the stochastic equation."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from .._arguments import count, positive, seeded
from .._cycle import Cycle
from .._ends import Gaussian, Point
from .._hamiltonian import Hamiltonian, Reactions
from .._inputs import TensorLike
from .._model import Model
from .._problem.build import build_problem, start_state
from .._problem.jumps import JumpProcess
from .._problem.memory import free_memory
from .._problem.problem import Problem
from .._run import solver_mode
from .jumps import Gillespie
from .stepper import Step, Stepper

# The part of a step's displacement that a first-order step may get wrong.
_ROUGHNESS = 0.02
# Beyond this part, the trajectories come with a warning.
_TOO_ROUGH = 0.25
_PILOT_SAMPLES, _FIRST_STEPS, _MOST_STEPS = 64, 64, 2**20


class Trajectories(NamedTuple):
    """Times `t` of shape `(frames + 1,)`, and states `x`, `(frames + 1, samples, *state_shape)`."""

    t: Tensor
    x: Tensor


def simulate(
    model: Model,
    start: TensorLike | Gaussian,
    eps: float,
    duration: float,
    *,
    samples: int = 1,
    frames: int = 100,
    steps: int | None = None,
    seed: int = 0,
    end_time: float | None = None,
) -> Trajectories:
    """Integrates dX = b(X) dt + √ε σ dW in the sense of Itô.

    `Reactions` are simulated exactly, jump by jump, in the volume 1/ε. Their start is rounded to
    whole particles.

    Args:
        model: The stochastic equation.
        start: Any state, or a `Gaussian`. The result has its device and dtype.
        eps: The strength ε of the noise. Zero gives the deterministic path.
        duration: The finite time to run for.
        samples: The number of independent trajectories.
        frames: The number of equally spaced times kept after the start; 1 keeps only the end.
        steps: The number of time steps, rounded up to a multiple of `frames`. By default a
            small pilot run chooses it.
        seed: The same seed and arguments give the same trajectories.
        end_time: The time of the last frame. By default the first is at t = 0.

    Raises:
        FloatingPointError: If a trajectory blows up.
    """
    eps, duration = positive(eps, "eps", zero=True), positive(duration, "duration")
    samples, frames = count(samples, "samples"), count(frames, "frames")
    if isinstance(model, Hamiltonian) and not isinstance(model, Reactions) and eps:
        raise TypeError(
            "A Hamiltonian does not define the trajectories. Give the process as ti.Reactions or "
            "ti.Model, or pass eps=0 for the path without noise."
        )
    if isinstance(start, Cycle):
        raise TypeError(
            "simulate starts from one state. Pass one on the cycle, such as cycle.x[0]."
        )
    end_time = duration if end_time is None else float(end_time)
    if not math.isfinite(end_time):
        raise ValueError(f"end_time must be finite, not {end_time}.")
    with solver_mode():
        problem = build_problem(model, start, Point(start_state(start)), duration, None, end_time)
    with solver_mode(samples * problem.space.size):
        state = problem.space.unflatten(problem.origin)
        _require_memory(state, (frames + 1) * samples)
        times = end_time - duration, end_time, frames + 1
        t = torch.linspace(*times, dtype=problem.space.dtype, device=state.device)
        if isinstance(problem.dynamics, JumpProcess) and eps:
            if steps is not None:
                raise ValueError("Reactions are simulated exactly, jump by jump. Leave out steps.")
            stepper = Stepper(problem, eps, seeded(seed, problem.origin))
            first = stepper.start(stepper.normals(samples, problem.start.covariance.rank))
            x = Gillespie(problem.dynamics, eps, stepper.generator).frames(first, duration, frames)
            return Trajectories(t, problem.space.unflatten(x))
        if steps is None:
            substeps = choose_substeps(problem, eps, min(samples, _PILOT_SAMPLES), frames, seed)
        else:
            substeps = math.ceil(count(steps, "steps") / frames)
        x, roughness = _integrate(problem, eps, samples, frames, substeps, seed)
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


def choose_substeps(problem: Problem, eps: float, samples: int, frames: int, seed: int) -> int:
    """Returns the steps for each frame that a pilot run finds smooth enough."""
    substeps, blow_ups = math.ceil(_FIRST_STEPS / frames), 0
    while frames * substeps < _MOST_STEPS and blow_ups < 6:
        roughness = _integrate(problem, eps, samples, 1, frames * substeps, seed)[1]
        if roughness <= _ROUGHNESS:
            break
        if math.isfinite(roughness):
            substeps = math.ceil(substeps * min(1.2 * roughness / _ROUGHNESS, 8))
        else:
            substeps, blow_ups = 4 * substeps, blow_ups + 1
    return substeps


def _integrate(
    problem: Problem, eps: float, samples: int, frames: int, substeps: int, seed: int
) -> tuple[Tensor, float]:
    """Returns the frames, and the steps' error relative to their size, or NaN after a blow-up."""
    space, origin, steps = problem.space, problem.origin, frames * substeps
    stepper, h = Stepper(problem, eps, seeded(seed, origin)), problem.duration.length / steps
    step, state = Step(problem.basis, origin.new_tensor(h)), space.unflatten(origin)
    kept = state.new_empty(frames + 1, samples, *state.shape)
    errors, moves = torch.zeros_like(origin), torch.zeros_like(origin)
    for batch in kept.split(space.chunk, dim=1):
        x = stepper.start(stepper.normals(batch.shape[1], problem.start.covariance.rank))
        batch[0] = space.unflatten(x)
        for index in range(1, steps + 1):
            t, normals = (index - 1 - steps) * h, stepper.normals(2, len(x), stepper.rank)
            previous, (x, error) = x, stepper.advance(step, t, x, normals)
            if index % 16 == 0 and not x.isfinite().all():
                return kept, math.nan
            errors += error.square().sum(0)
            moves += (x - previous).square().sum(0)
            if not problem.dynamics.additive and index % 4 == 1:
                early, late = (
                    stepper.kick(step, t, v, normals) for v in (previous, x.nan_to_num(0, 0, 0))
                )
                # The weak error goes with the square of this, so it counts for less.
                errors += problem.basis.from_modes(late - early).square().sum(0) / 4
            if index % substeps == 0:
                batch[index // substeps] = space.unflatten(x)
    return kept, float(stepper.roughness(errors, moves))
