"""Importance sampling of an event, with the instanton's forcing and Girsanov weights."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._methods.collocation.mesh import Mesh
from .._old.problem import Problem
from .arguments import seeded
from .branch import Branch
from .minimisers import Minimiser
from .spectral import soft_modes
from .tilted import Batch, Guide, TiltedProcess

_RELAXATION_TIMES = 4
_MOST_STEPS, _MOST_WIDENED = 2**14, 8
# The part of a step's displacement that a first-order step may get wrong.
_ROUGHNESS = 0.1
_FEWEST_EFFECTIVE, _HEAVIEST_TAIL = 30, 0.6


@dataclass(frozen=True)
class Estimate:
    """A sampled probability.

    Attributes:
        log_estimate: The natural logarithm of `estimate`, which does not underflow.
        relative_error: `standard_error` over `estimate`.
        relative_bias: The estimated size of the error from the time steps, over `estimate`.
        effective_sample_size: (Σw)²/Σw² of the trajectories that reach the event.
        steps: The number of time steps of each trajectory.
    """

    log_estimate: float
    relative_error: float
    relative_bias: float
    effective_sample_size: float
    steps: int

    @property
    def estimate(self) -> float:
        """The probability."""
        return math.exp(self.log_estimate)

    @property
    def standard_error(self) -> float:
        """The standard deviation of `estimate` over seeds."""
        return self.estimate * self.relative_error if self.effective_sample_size else math.inf

    @property
    def bias(self) -> float:
        """The estimated size of the error from the time steps."""
        return self.estimate * self.relative_bias if self.relative_bias < math.inf else math.inf

    def __repr__(self) -> str:
        return (
            f"Estimate(estimate={self.estimate:.4g}, standard_error={self.standard_error:.2g}, "
            f"bias={self.bias:.2g}, log_estimate={self.log_estimate:.6g}, "
            f"effective_sample_size={self.effective_sample_size:.0f}, steps={self.steps})"
        )


def make_guides(problem: Problem, minimisers: list[Minimiser]) -> list[Guide]:
    """What the sampler follows at any eps, the lowest first."""
    guides: list[Guide] = []
    for minimiser in minimisers:
        for branch in minimiser.branches:
            edges, modes = branch.coarse_edges(problem, _RELAXATION_TIMES), None
            if len(guides) < _MOST_WIDENED:
                modes = soft_modes(problem, branch, edges)
            guides.append(Guide(branch, minimiser.exponent, modes))
    return guides


def importance_sample(
    problem: Problem, guides: list[Guide], eps: float, samples: int, seed: int, steps: int | None
) -> tuple[Estimate, list[str]]:
    """The estimate, and the reasons to doubt it."""
    process = TiltedProcess(problem, guides, eps, seeded(seed, problem.start))
    pilot = min(max(samples, 128), max(128, min(2048, problem.chunk // 2)))
    edges = _first_edges(problem, guides[0].branch, eps)
    if steps is None:
        edges, bias = _refine(process, edges, pilot, samples)
    else:
        edges = _resample(edges, math.ceil(steps / 2))
        bias = _bias(problem, process.run(edges, pilot, paired=True))
    batch = process.run(edges, samples)
    if not batch.finite:
        raise FloatingPointError(
            f"A trajectory blew up with {2 * len(edges) - 2} steps. Raise steps, lower eps, or "
            "check that the equation itself stays finite."
        )
    log, error, effective = _average(batch)
    estimate = Estimate(log, error, bias, effective, 2 * len(edges) - 2)
    return estimate, _doubts(estimate, batch)


def _first_edges(problem: Problem, branch: Branch, eps: float) -> Tensor:
    """The instanton's own mesh, without a distant past that no longer matters."""
    edges, rate = branch.coarse_edges(problem, _RELAXATION_TIMES), problem.linear.slowest_decay
    if math.isfinite(problem.duration) or rate is None:
        return edges
    x, p = branch.x.flatten(0, 1), branch.p.flatten(0, 1)
    spent = (branch.mesh.weights.flatten() * (p * problem.noise.apply(x, p)).sum(-1) / 2).cumsum(0)
    onset = branch.mesh.times.flatten()[(spent < min(1e-4 * eps, 1e-6 * branch.action)).sum()]
    begin = onset.clamp(max=-_RELAXATION_TIMES / rate)
    return torch.cat([begin[None], edges[edges > 0.95 * begin]])


def _refine(
    process: TiltedProcess, edges: Tensor, pilot: int, samples: int
) -> tuple[Tensor, float]:
    """Cuts the intervals into pieces until the bias is small. Gives the edges and that bias.

    The long wait of a stationary state needs stable steps more than accurate ones. So every
    interval gets the pieces that its own roughness asks for, and at least a common number.
    """
    order = 1 if process.problem.noise.depends_on_state else 2
    mesh, room = Mesh(edges, 1), _MOST_STEPS // 2
    pieces, least = torch.ones_like(mesh.widths, dtype=torch.long), 1
    while True:
        edges = mesh.split(pieces)
        edges = _resample(edges, room) if len(edges) > room else edges
        batch = process.run(edges, pilot, paired=True)
        bias = _bias(process.problem, batch)
        allowed = _average(batch)[1] * math.sqrt(pilot / samples) / 2
        if len(edges) > room or (batch.finite and bias <= allowed):
            return edges, bias
        if not batch.finite:
            survived = int(batch.roughness.isfinite().cumprod(0).sum())
            longest = edges.diff()[: survived + 1].max() / 2.5
            pieces = torch.maximum(pieces, (mesh.widths / longest).ceil().long())
            continue
        worst = torch.zeros_like(mesh.widths).scatter_reduce(
            0, torch.repeat_interleave(pieces), batch.roughness / _ROUGHNESS, "amax"
        )
        if worst.max() > 2:
            pieces = (pieces * worst.clamp(1, 4)).round().long()
        else:
            least = math.ceil(least * min(max(1.2 * (bias / allowed) ** (1 / order), 1.4), 4))
            pieces = pieces.clamp(min=least)


def _resample(edges: Tensor, count: int) -> Tensor:
    """`count` intervals with the same grading."""
    last = len(edges) - 1
    places = torch.linspace(0, last, count + 1, dtype=edges.dtype, device=edges.device)
    left = places.long().clamp(max=last - 1)
    return torch.lerp(edges[left], edges[left + 1], places - left)


def _hits(batch: Batch) -> Tensor:
    """The log-weights, with −∞ for the trajectories that miss the event."""
    return batch.log_weights.masked_fill(~(batch.excess >= 0), -math.inf)


def _average(batch: Batch) -> tuple[float, float, float]:
    """The logarithm of the mean weight, its relative error, and the effective sample size."""
    logs = _hits(batch)
    total, size = float(logs.logsumexp(0)), len(logs)
    if not total > -math.inf:
        return -math.inf, math.inf, 0.0
    effective = 1 / float((logs - total).exp().square().sum())
    return total - math.log(size), math.sqrt(max(size / effective - 1, 0) / (size - 1)), effective


def _bias(problem: Problem, batch: Batch) -> float:
    """The relative bias: how far longer steps move the observable, times the tail's steepness.

    Counting the trajectories that change sides would need far more of them.
    """
    if not batch.finite or not (batch.excess >= 0).any():
        return math.inf
    weights = _hits(batch).softmax(0)
    # In units of the distance over which the tail falls by a factor e.
    shifts = batch.shift / (weights @ batch.excess)
    mean = weights @ shifts
    doubt = (weights * (shifts - mean)).norm()
    # A tail is convex, so even shifts without a mean carry more mass in than out.
    change = mean.abs().maximum((mean + weights @ shifts.square() / 2).abs())
    # At second order a third of the difference remains, and at first order all of it.
    remaining = 1 if problem.noise.depends_on_state else 1 / 2
    return remaining * float(change + doubt)


def _doubts(estimate: Estimate, batch: Batch) -> list[str]:
    logs, doubts = _hits(batch), []
    largest = logs.topk(
        1 + int(min(estimate.effective_sample_size / 5, 3 * len(logs) ** 0.5))
    ).values
    # Hill's estimate of the power law of the weights. From ½ on they have no variance.
    heaviness = float((largest[:-1] - largest[-1]).mean())
    if estimate.effective_sample_size < _FEWEST_EFFECTIVE or heaviness > _HEAVIEST_TAIL:
        doubts.append(
            f"The weights degenerate: a few trajectories carry the estimate (effective sample size "
            f"{estimate.effective_sample_size:.1f} of {len(logs)}), so the standard error may be "
            "too low. Raise samples, and compare several seeds."
        )
    if estimate.relative_bias > estimate.relative_error:
        doubts.append(
            f"With {estimate.steps} steps the time-step bias is about "
            f"{estimate.relative_bias:.1%}, more than the standard error of "
            f"{estimate.relative_error:.1%}. Raise steps."
        )
    return doubts
