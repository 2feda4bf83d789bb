"""The mean time of first passage, from direct simulation.

Trajectories run as one batch, and each stops when it arrives. A few take many times the mean, so
the last ones are not waited for. Times of rare passages are exponential, and for those the estimate
of maximum likelihood is the time simulated, over the number of arrivals.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._arguments import seeded
from .._ends import Point
from .._inputs import TensorLike
from .._model import Model
from .._problem.build import build_problem
from .._problem.duration import FiniteDuration
from .._problem.jumps import JumpProcess
from .._problem.problem import Problem
from .._run import solver_mode
from .jumps import Gillespie
from .simulate import choose_substeps
from .stepper import Step, Stepper

# The run ends when this share has arrived.
_ENOUGH = 0.8
# Arrivals are collected only after so many steps, since that makes the host wait for the device.
_STEPS_PER_CHECK = 16
# The pilot run that chooses the step lasts so many relaxation times.
_PILOT_TIME, _PILOT_SAMPLES = 8, 64


@dataclass(frozen=True)
class PassageTime:
    """An estimate from so many `arrivals`. Without any, `mean` is infinite."""

    mean: float
    arrivals: int

    @property
    def standard_error(self) -> float:
        return self.mean / math.sqrt(max(self.arrivals, 1))


def passage_time(
    model: Model,
    start: TensorLike,
    end: Tensor,
    radius: float,
    eps: float,
    samples: int,
    most_steps: int,
    seed: int,
) -> PassageTime:
    """Returns the mean time from `start` until the state is within `radius` of `end`.

    Raises:
        FloatingPointError: If a trajectory blows up.
    """
    with solver_mode():
        problem = build_problem(model, start, Point(end), 1.0)
        advance, target = _advancer(problem, eps, seed), problem.end.nearest(problem.origin)
        x, total = problem.origin.expand(samples, -1), problem.origin.new_zeros(())
        for _ in range(most_steps // _STEPS_PER_CHECK):
            waiting = torch.ones_like(x[:, 0], dtype=torch.bool)
            for _ in range(_STEPS_PER_CHECK):
                x, elapsed = advance(x)
                total += torch.where(waiting, elapsed, 0).sum()
                waiting &= ~((x - target).norm(dim=1) < radius)
            if not (x := x[waiting]).isfinite().all():
                raise FloatingPointError("A trajectory blew up. Lower eps.")
            if len(x) <= (1 - _ENOUGH) * samples:
                break
    arrivals = samples - len(x)
    return PassageTime(float(total) / arrivals if arrivals else math.inf, arrivals)


def _advancer(problem: Problem, eps: float, seed: int) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    """Returns a function that takes one step or jump, and gives the states and the time taken."""
    generator = seeded(seed, problem.origin)
    if isinstance(problem.dynamics, JumpProcess):
        process = Gillespie(problem.dynamics, eps, generator)

        def jump(x: Tensor) -> tuple[Tensor, Tensor]:
            wait, change = process.next_jump(numbers := (x / eps).round())
            return eps * (numbers + change * wait.isfinite()[:, None]), wait

        return jump
    pilot = FiniteDuration(_PILOT_TIME / (problem.basis.slowest_rate or 1.0))
    steps = choose_substeps(replace(problem, duration=pilot), eps, _PILOT_SAMPLES, 1, seed)
    stepper = Stepper(problem, eps, generator)
    step = Step(problem.basis, problem.origin.new_tensor(pilot.length / steps))
    return lambda x: (
        stepper.advance(step, 0.0, x, stepper.normals(2, len(x), stepper.rank))[0],
        step.h,
    )
