"""The proposal of importance sampling: noise that is shifted toward the instantons.

A trajectory picks an instanton j, with a probability πⱼ in proportion to exp(−exponent/ε). Its
standard noise is then w + wⱼ/√ε + Σₖ zₖ vⱼₖ, where wⱼ is the instanton's noise, the vⱼₖ its soft
modes, and the zₖ normal. The weight is the exact likelihood ratio of the discrete noise against
the whole mixture, which is Girsanov's formula for a single shift. So the only bias is that of the
time steps.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from .._discretisation.mesh import Mesh, split
from .._fluctuations.fredholm import soft_modes
from .._fluctuations.minimiser import Minimiser
from .stepper import Step, Stepper, join_normals

RELAXATION_TIMES = 4
# Members of a continuous family are this many standard deviations of the noise apart.
_SPACING = 1.5
_MOST_MEMBERS, _MOST_NUMBERS = 512, 2**25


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


class Guide:
    """A minimiser with its soft modes, which do not depend on ε."""

    def __init__(self, minimiser: Minimiser) -> None:
        self.minimiser, path = minimiser, minimiser.path
        mesh, modes, first = soft_modes(minimiser, minimiser.coarse_edges(RELAXATION_TIMES))
        self.path = path.on(minimiser.edges(RELAXATION_TIMES))
        modes = mesh.evaluate(modes.flatten(2), self.path.t).view(*self.path.t.shape, *first.shape)
        self.momenta = torch.cat([self.path.p[:, :, None], modes], 2)
        self.first = torch.cat([path.mesh.element.left[None] @ path.p[0], first])

    def directions(self, eps: float) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the shift and the modes of each symmetric image, as noise.

        They are `(images, 1 + modes, rank)` at the start, and as many at each Gauss point. Last
        come the images' forcings, unless the noise is additive, which does not need them.
        """
        minimiser, problem, path = self.minimiser, self.minimiser.problem, self.path
        family, count = minimiser.family, 1
        if family.dimension:
            tangents = family.tangents(minimiser.path.p, dual=True)
            noise = torch.stack([minimiser.noise(p) for p in tangents]) / math.sqrt(eps) / _SPACING
            count = math.ceil(family.volume * float((noise @ noise.T).det().sqrt()))
        numbers = len(minimiser.images) * self.momenta[..., 0].numel() * problem.covariance.rank
        members = family.members(min(count, _MOST_MEMBERS, max(8, _MOST_NUMBERS // (1 + numbers))))
        scales = pad(self.first.new_ones(len(self.first) - 1), (1, 0), value=eps**-0.5)[:, None]
        first, later, pushes = [], [], []
        for symmetry in (image.after(member) for image in minimiser.images for member in members):
            moved = symmetry.apply(path, problem.origin)
            at = (values[:, :, None] for values in (path.t, moved.x, moved.p))
            momenta = symmetry.momentum(scales * self.momenta)
            later.append(problem.dynamics.covariance(*at).amplitude_transpose(momenta))
            additive = problem.dynamics.additive
            pushes.append(
                moved.p[..., :0] if additive else problem.dynamics.forcing(path.t, moved.x, moved.p)
            )
            momenta = symmetry.momentum(scales * self.first)
            first.append(problem.start.covariance.amplitude_transpose(momenta))
        return torch.stack(first), torch.stack(later, 2), torch.stack(pushes, 2)


class Proposal:
    """Draws trajectories along the `guides`, the lowest of which comes first."""

    def __init__(self, guides: list[Guide], stepper: Stepper) -> None:
        self.stepper, self.problem, eps = stepper, stepper.problem, stepper.eps
        self.lowest = guides[0].minimiser
        guides = [g for g in guides if g.minimiser.exponent - self.lowest.exponent < 10 * eps]
        self._width = max(len(guide.first) for guide in guides)
        self._meshes = [guide.path.mesh for guide in guides]
        self._later, self._pushes, first, logs = [], [], [], []
        for guide in guides:
            at_start, later, pushes = guide.directions(eps)
            padding = 0, 0, 0, self._width - len(guide.first)
            first.append(pad(at_start, padding))
            self._later.append(pad(later, padding))
            self._pushes.append(pushes)
            members = len(first[-1]) / len(guide.minimiser.images)
            logs += [-guide.minimiser.exponent / eps - math.log(members)] * len(first[-1])
        self._first = torch.cat(first)
        self._shares = self._first.new_tensor(logs).softmax(0)

    def run(self, edges: Tensor, samples: int, paired: bool = False) -> Batch:
        """Takes two steps on each interval. A `paired` run also takes one, with the same noise."""
        chunks = math.ceil(samples / self.problem.space.chunk)
        sizes = [(samples + index) // chunks for index in range(chunks)]
        logs, excess, shift, rough = zip(*(self._run(edges, n, paired) for n in sizes), strict=True)
        return Batch(
            torch.cat(logs), torch.cat(excess), torch.cat(shift), torch.stack(rough).amax(0)
        )

    def _run(self, edges: Tensor, samples: int, paired: bool) -> tuple[Tensor, ...]:
        stepper, basis = self.stepper, self.problem.basis
        choice = torch.multinomial(self._shares, samples, True, generator=stepper.generator)
        amounts = pad(stepper.normals(samples, 1, self._width - 1), (1, 0), value=1.0)
        mixture = (one_hot(choice, len(self._shares))[..., None] * amounts).flatten(1)
        overlaps = torch.zeros_like(mixture)
        gram = mixture.new_zeros(len(self._shares), self._width, self._width)

        def draw(directions: Tensor) -> Tensor:
            """Returns shifted noise, and keeps what the likelihood ratio needs of it."""
            noise = mixture @ directions.flatten(1, 2)
            noise += stepper.normals(*noise.shape)
            overlaps.addbmm_(noise, directions.flatten(1, 2).mT)
            gram.add_((directions @ directions.mT).sum(0))
            return noise

        x = coarse = stepper.start(draw(self._first[None])[0])
        roughness = torch.full_like(edges[1:], math.nan)
        times = Mesh(split(edges, 2), 2).times.view(-1, 2, 2)
        for index, (t, width) in enumerate(zip(edges, edges.diff(), strict=False)):
            step, before, noises = Step(basis, width / 2), x, []
            pushes: list[Tensor | None] = [None] * 3
            if not self.problem.dynamics.additive:
                means = self._at(self._pushes, times[index]).mean(1)[:, choice]
                pushes = [*means, means.mean(0)]
            for half, (early, late) in enumerate(self._at(self._later, times[index])):
                # The first two Legendre coefficients of each direction.
                noises.append(draw(torch.stack([early + late, early - late]) * (width / 8).sqrt()))
                x, error = stepper.advance(step, t + half * step.h, x, noises[-1], pushes[half])
            if paired:
                step, noise = Step(basis, width), join_normals(*noises)
                coarse = stepper.advance(step, t, coarse, noise, pushes[2])[0]
                rough = stepper.roughness(error.square().sum(0), (x - before).square().sum(0))
                roughness[index] = rough + 0 * coarse.sum()
            if not (x + coarse).isfinite().all():
                break
        excess = self._excess(x)
        shift = self._excess(coarse) - excess if paired else torch.zeros_like(excess)
        return self._log_weights(overlaps, gram), excess, shift, roughness

    def _at(self, guides: list[Tensor], t: Tensor) -> Tensor:
        """Returns values on the guides' meshes at the times `t`, with all their images in a row."""
        parts = [
            mesh.evaluate(values.flatten(2), t).view(*t.shape, *values.shape[2:])
            for mesh, values in zip(self._meshes, guides, strict=True)
        ]
        return torch.cat(parts, t.ndim)

    def _log_weights(self, overlaps: Tensor, gram: Tensor) -> Tensor:
        """Works from the products of the directions with the noise, and with each other."""
        overlaps = overlaps.T.unflatten(0, (len(gram), -1))
        girsanov = overlaps[:, 0] - gram[:, 0, :1] / 2
        # The random amounts of the modes are averaged out in closed form.
        root = torch.linalg.cholesky(gram[:, 1:, 1:] + gram.new_ones(self._width - 1).diag())
        along = torch.linalg.solve_triangular(root, overlaps[:, 1:] - gram[:, 1:, :1], upper=False)
        shares = self._shares.log() - root.diagonal(dim1=1, dim2=2).log().sum(1)
        logs: Tensor = shares[:, None] + girsanov + along.square().sum(1) / 2
        return -logs.logsumexp(0)

    def _excess(self, x: Tensor) -> Tensor:
        end = self.problem.end
        excess = -math.copysign(1, self.lowest.path.multiplier) * end.miss(end.observable(x))
        return excess.masked_fill(~x.isfinite().all(1), math.nan)
