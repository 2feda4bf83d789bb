"""Trajectories whose noise is shifted toward the instantons, with their likelihood ratios."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._methods.collocation.mesh import Mesh
from .._old.problem import Problem
from .branch import Branch, subdivide
from .stepper import Step, Stepper, join_normals, relative_error


@dataclass(frozen=True)
class Batch:
    """What a run leaves of each trajectory.

    Attributes:
        excess: How far the observable ends beyond the event's value.
        shift: What steps twice as long change in `excess`, in a paired run.
        roughness: For each pair of steps, their error relative to their size, in a paired run.
            It is NaN from a blow-up on.
    """

    log_weights: Tensor
    excess: Tensor
    shift: Tensor
    roughness: Tensor

    @property
    def finite(self) -> bool:
        return bool((self.log_weights + self.excess + self.shift).isfinite().all())


@dataclass(frozen=True)
class Guide:
    """A branch to follow.

    Attributes:
        exponent: Sets its share of the trajectories.
        modes: Its soft modes, along which each trajectory gets a random shift of its own.
    """

    branch: Branch
    exponent: float
    modes: tuple[Mesh, Tensor] | None


class TiltedProcess:
    """Each trajectory follows one of the guides, drawn in proportion to exp(−exponent/ε).

    The weight is the exact likelihood ratio of the discrete noise against the whole mixture, so
    the only bias is that of the time steps.
    """

    def __init__(
        self, problem: Problem, guides: list[Guide], eps: float, generator: torch.Generator
    ) -> None:
        self.problem, self.generator, self.stepper = problem, generator, Stepper(problem, eps)
        self.guides = [guide for guide in guides if guide.exponent - guides[0].exponent < 10 * eps]
        self.shares = problem.start.new_tensor([-g.exponent / eps for g in self.guides]).softmax(0)
        self.modes = max(guide.modes[1].shape[2] if guide.modes else 0 for guide in self.guides)

    def run(self, edges: Tensor, samples: int, paired: bool = False) -> Batch:
        """Takes two steps on each interval. A `paired` run also takes one, with the same noise."""
        chunks = math.ceil(samples / self.problem.chunk)
        sizes = [(samples + index) // chunks for index in range(chunks)]
        logs, excess, shift, rough = zip(*(self._run(edges, n, paired) for n in sizes), strict=True)
        return Batch(
            torch.cat(logs), torch.cat(excess), torch.cat(shift), torch.stack(rough).amax(0)
        )

    def _run(self, edges: Tensor, samples: int, paired: bool) -> tuple[Tensor, ...]:
        problem, linear = self.problem, self.problem.linear
        choice, mixture = self._draw_shifts(samples)
        x = coarse = problem.start.expand(samples, -1)
        overlaps = torch.zeros_like(mixture)
        gram = mixture.new_zeros(len(self.guides), 1 + self.modes, 1 + self.modes)
        roughness = torch.full_like(edges[1:], math.nan)
        times = Mesh(subdivide(edges, 2), 2).times.view(-1, 2, 2)
        for index, width in enumerate(edges.diff()):
            directions, forcings = self._guidance(times[index])
            step, before, noises = Step(linear, width / 2), x, []
            for (early, late), forcing in zip(directions, forcings, strict=True):
                # The first two Legendre coefficients of each direction.
                shifts = torch.stack([early + late, early - late]) * (width / 8).sqrt()
                noise = self.stepper.draw(samples, self.generator)
                noise += mixture @ shifts.flatten(1, 2)
                overlaps += (noise @ shifts.flatten(1, 2).mT).sum(0)
                gram += (shifts @ shifts.mT).sum(0)
                x, error = self._advance(step, x, noise, forcing, choice)
                noises.append(noise)
            if paired:
                step, noise = Step(linear, width), join_normals(*noises)
                coarse = self._advance(step, coarse, noise, forcings.mean(0), choice)[0]
                moves = (x - before).square().sum(0)
                roughness[index] = relative_error(problem, error.square().sum(0), moves)
                if not coarse.isfinite().all():
                    roughness[index] = math.nan
            if not (x + coarse).isfinite().all():
                break
        excess = self._excess(x)
        shift = self._excess(coarse) - excess if paired else torch.zeros_like(excess)
        return self._log_weights(overlaps, gram), excess, shift, roughness

    def _draw_shifts(self, samples: int) -> tuple[Tensor, Tensor]:
        """Each trajectory's guide, and how much it gets of every guide's mean and modes."""
        choice = torch.multinomial(self.shares, samples, True, generator=self.generator)
        amounts = self.shares.new_ones(samples, 1, 1 + self.modes)
        amounts[..., 1:].normal_(generator=self.generator)
        chosen = torch.nn.functional.one_hot(choice, len(self.guides))
        return choice, (chosen[..., None] * amounts).flatten(1)

    def _log_weights(self, overlaps: Tensor, gram: Tensor) -> Tensor:
        """From the products of the directions with the noise, and with each other."""
        overlaps = overlaps.T.unflatten(0, (len(gram), -1))
        girsanov = overlaps[:, 0] - gram[:, 0, :1] / 2
        # The random amounts of the modes are averaged out in closed form.
        identity = torch.eye(self.modes, dtype=gram.dtype, device=gram.device)
        root = torch.linalg.cholesky(identity + gram[:, 1:, 1:])
        along = torch.linalg.solve_triangular(root, overlaps[:, 1:] - gram[:, 1:, :1], upper=False)
        shares = self.shares.log() - root.diagonal(dim1=1, dim2=2).log().sum(1)
        logs: Tensor = shares[:, None] + girsanov + along.square().sum(1) / 2
        return -logs.logsumexp(0)

    def _guidance(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """Each guide's mean noise and modes at `times` `(steps, 2)`, and its forcing in each step.

        All are those of the branch. Feeding back a(x) of the trajectory could make it blow up.
        """
        directions, forcings = [], []
        for guide in self.guides:
            x, p = guide.branch.at(times.flatten())
            rows = self.stepper.amplitude_at(x).control(p)[:, None]
            if guide.modes:
                mesh, values = guide.modes
                modes = mesh.evaluate(values.flatten(2), times.flatten())
                modes = modes * (times.view(-1, 1) >= mesh.edges[0])
                rows = torch.cat([rows, modes.view(-1, *values.shape[2:])], 1)
            directions.append(pad(rows, (0, 0, 0, 1 + self.modes - rows.shape[1])))
            forcings.append(self.problem.noise.apply(x, p))
        return (
            torch.stack(directions, 1).unflatten(0, times.shape),
            torch.stack(forcings, 1).unflatten(0, times.shape).mean(1),
        )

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
        excess = math.copysign(1, self.guides[0].branch.multiplier) * (
            end.observable(x) - end.level
        )
        return excess.masked_fill(~x.isfinite().all(1), math.nan)
