"""Trajectories whose noise is shifted toward the instantons, with their likelihood ratios."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._methods.collocation.mesh import Mesh
from .._problem.problem import Problem
from .branch import Branch, subdivide
from .stepper import Step, Stepper, join_normals, relative_error


@dataclass(frozen=True)
class Batch:
    """What a run leaves of each trajectory.

    Attributes:
        excess: How far the observable ends beyond the event's value.
        shift: What steps twice as long change in `excess`, in a paired run.
        roughness: For each pair of steps, their error relative to their size, in a paired run.
    """

    log_weights: Tensor
    excess: Tensor
    shift: Tensor
    roughness: Tensor

    @property
    def finite(self) -> bool:
        return bool((self.log_weights + self.excess + self.shift).isfinite().all())


class TiltedProcess:
    """Each trajectory follows one of the branches, drawn in proportion to its share.

    The weight is the exact likelihood ratio of the discrete noise against the whole mixture, so
    the only bias is that of the time steps.
    """

    def __init__(
        self,
        problem: Problem,
        branches: list[tuple[Branch, float]],
        eps: float,
        generator: torch.Generator,
    ) -> None:
        self.problem, self.eps, self.generator = problem, eps, generator
        self.stepper = Stepper(problem, eps)
        self.branches = [branch for branch, _ in branches]
        shares = problem.start.new_tensor([share for _, share in branches])
        self.shares = shares / shares.sum()

    def run(self, edges: Tensor, samples: int, paired: bool = False) -> Batch:
        """Takes two steps on each interval. A `paired` run also takes one, with the same noise."""
        chunks = math.ceil(samples / self.problem.chunk)
        sizes = [(samples + index) // chunks for index in range(chunks)]
        *columns, roughness = zip(*(self._run(edges, size, paired) for size in sizes), strict=True)
        return Batch(*map(torch.cat, columns), torch.stack(roughness).amax(0))

    def _run(self, edges: Tensor, samples: int, paired: bool) -> tuple[Tensor, ...]:
        problem, linear = self.problem, self.problem.linear
        choice = torch.multinomial(self.shares, samples, True, generator=self.generator)
        x = coarse = problem.start.expand(samples, -1)
        logs = self.shares.log()[:, None].repeat(1, samples)
        roughness = torch.zeros_like(edges[1:])
        times = Mesh(subdivide(edges, 2), 2).times.view(-1, 2, 2)
        for index, width in enumerate(edges.diff()):
            controls, forcings = self._guidance(times[index])
            step, before, noises = Step(linear, width / 2), x, []
            for (early, late), forcing in zip(controls, forcings, strict=True):
                # The first two Legendre coefficients of each branch's mean noise.
                means = torch.stack([early + late, early - late]) * (width / 8).sqrt()
                noise = self.stepper.draw(samples, self.generator) + means[:, choice]
                logs += (means @ noise.mT - means.square().sum(2, keepdim=True) / 2).sum(0)
                x, error = self._advance(step, x, noise, forcing, choice)
                noises.append(noise)
            if paired:
                step, noise = Step(linear, width), join_normals(*noises)
                coarse = self._advance(step, coarse, noise, forcings.mean(0), choice)[0]
                moves = (x - before).square().sum(0)
                roughness[index] = relative_error(problem, error.square().sum(0), moves)
        excess = self._excess(x)
        shift = self._excess(coarse) - excess if paired else torch.zeros_like(excess)
        return -logs.logsumexp(0), excess, shift, roughness

    def _guidance(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """For each branch, the mean noise at `times` `(steps, 2)`, and each step's mean forcing.

        Both are those of the branch. Feeding back a(x) of the trajectory could make it blow up.
        """
        paths = zip(*(branch.at(times) for branch in self.branches), strict=True)
        x, p = (torch.stack(values, 2).flatten(0, 2) for values in paths)
        shape = *times.shape, len(self.branches), -1
        controls, forcings = self.stepper.amplitude_at(x).control(p), self.problem.noise.apply(x, p)
        return controls.reshape(shape), forcings.reshape(shape).mean(1)

    def _advance(
        self, step: Step, x: Tensor, noise: Tensor, forcing: Tensor, choice: Tensor
    ) -> tuple[Tensor, Tensor]:
        problem, middle = self.problem, x
        slope = problem.velocity(x)
        if problem.noise.depends_on_state:
            # Half a step on, but without this step's noise. That is still Itô's rule, and it
            # follows the large mean forcing to second order.
            move = step.slope_weight * problem.linear.to_modes(slope + forcing[choice])
            middle = x + problem.linear.from_modes(move) / 2
        kick = step.kick(*self.stepper.amplitude_at(middle).force(noise))
        return step.advance(x, slope, problem.velocity, kick)

    def _excess(self, x: Tensor) -> Tensor:
        end = self.problem.end
        assert end.observable is not None
        assert end.level is not None
        excess = math.copysign(1, self.branches[0].multiplier) * (end.observable(x) - end.level)
        return excess.masked_fill(~x.isfinite().all(1), math.nan)
