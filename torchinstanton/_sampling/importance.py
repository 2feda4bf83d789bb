"""Importance sampling of an event, with the time steps chosen by a pilot run."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._arguments import seeded
from .._discretisation.interpolation import interpolate
from .._discretisation.mesh import split
from .._fluctuations.minimiser import Minimiser
from .._problem.problem import Problem
from .proposal import RELAXATION_TIMES, Batch, Guide, Proposal
from .stepper import Stepper

_MOST_STEPS = 2**14
# The part of a step's displacement that a first-order step may get wrong.
_ROUGHNESS = 0.1
# Weights are degenerate below this effective sample size, or above this Hill estimate.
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


def importance_sample(
    guides: list[Guide], eps: float, samples: int, seed: int, steps: int | None
) -> tuple[Estimate, list[str]]:
    """Returns the estimate, and the reasons to doubt it."""
    problem = guides[0].minimiser.problem
    process = Proposal(guides, Stepper(problem, eps, seeded(seed, problem.origin)))
    pilot = min(max(samples, 128), max(128, min(2048, problem.space.chunk // 2)))
    edges = _first_edges(guides[0].minimiser, eps)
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


def _first_edges(minimiser: Minimiser, eps: float) -> Tensor:
    """Returns the instanton's own mesh, without a distant past that no longer matters."""
    edges, rate = minimiser.coarse_edges(RELAXATION_TIMES), minimiser.problem.basis.slowest_decay
    if not minimiser.problem.duration.stationary or rate is None:
        return edges
    idle = minimiser.spent < min(1e-4 * eps, 1e-6 * minimiser.action)
    begin = minimiser.path.t.flatten()[idle.sum()].clamp(max=-RELAXATION_TIMES / rate)
    return torch.cat([begin[None], edges[edges > 0.95 * begin]])


def _refine(process: Proposal, edges: Tensor, pilot: int, samples: int) -> tuple[Tensor, float]:
    """Cuts the intervals into pieces until the bias is small. Gives the edges and that bias.

    The long wait of a stationary state needs stable steps more than accurate ones. So every
    interval gets the pieces that its own roughness asks for, and at least a common number.
    """
    order = 2 if process.problem.dynamics.additive else 1
    first, room = edges, _MOST_STEPS // 2
    pieces, least = torch.ones_like(first.diff(), dtype=torch.long), 1
    while True:
        edges = split(first, pieces)
        edges = _resample(edges, room) if len(edges) > room else edges
        batch = process.run(edges, pilot, paired=True)
        bias = _bias(process.problem, batch)
        allowed = _average(batch)[1] * math.sqrt(pilot / samples) / 2
        if len(edges) > room or (batch.finite and bias <= allowed):
            return edges, bias
        if not batch.finite:
            survived = int(batch.roughness.isfinite().cumprod(0).sum())
            longest = edges.diff()[: survived + 1].max() / 2.5
            pieces = torch.maximum(pieces, (first.diff() / longest).ceil().long())
            continue
        worst = torch.zeros_like(first.diff()).scatter_reduce(
            0, torch.repeat_interleave(pieces), batch.roughness / _ROUGHNESS, "amax"
        )
        if worst.max() > 2:
            pieces = (pieces * worst.clamp(1, 4)).round().long()
        else:
            least = math.ceil(least * min(max(1.2 * (bias / allowed) ** (1 / order), 1.4), 4))
            pieces = pieces.clamp(min=least)


def _resample(edges: Tensor, count: int) -> Tensor:
    """Returns `count` intervals with the same grading."""
    knots, places = (
        torch.linspace(0, 1, n, dtype=edges.dtype, device=edges.device)
        for n in (len(edges), count + 1)
    )
    return interpolate(knots, edges[:, None], places)[:, 0]


def _hits(batch: Batch) -> Tensor:
    """Returns the log-weights, with −∞ for the trajectories that miss the event."""
    return batch.log_weights.masked_fill(~(batch.excess >= 0), -math.inf)


def _average(batch: Batch) -> tuple[float, float, float]:
    """Returns the log of the mean weight, its relative error, and the effective sample size."""
    logs = _hits(batch)
    total, size = float(logs.logsumexp(0)), len(logs)
    if not total > -math.inf:
        return -math.inf, math.inf, 0.0
    effective = 1 / float((logs - total).exp().square().sum())
    return total - math.log(size), math.sqrt(max(size / effective - 1, 0) / (size - 1)), effective


def _bias(problem: Problem, batch: Batch) -> float:
    """Returns the relative bias: how far longer steps move the observable, times the tail's slope.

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
    # At first order all of the difference remains. At second order a third does, and a half is
    # taken.
    remaining = 1 / 2 if problem.dynamics.additive else 1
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
