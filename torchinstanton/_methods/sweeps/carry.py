"""Carrying a path to other times."""

import torch
from torch import Tensor

from .forced import like_modes, real_rows

# A cubic whose weights sum to more than this in modulus would overshoot between uneven nodes.
_MOST_AMPLIFICATION = 2.0
# Numbers that are worked on at a time, which bounds the temporaries.
_BLOCK = 2**17


def carry_states(t: Tensor, x: Tensor, times: Tensor) -> Tensor:
    """The rows `x` at other `times`, by cubic interpolation. Before the finite `t` they are 0."""
    first = int(t[0].isinf())
    t = t[first:]
    at = times.clamp(t[0], t[-1])
    later, _, share = _locate(t, at)
    nodes = (later - 2).clamp(0, len(t) - 4)[:, None] + torch.arange(4, device=t.device)
    knots, own = t[nodes], torch.eye(4, dtype=torch.bool, device=t.device)
    ratios = (at[:, None] - knots)[:, None] / (knots[..., None] - knots[:, None])
    cubic = ratios.masked_fill_(own, 1).prod(-1)
    linear = share * (nodes == later[:, None] - 1) + (1 - share) * (nodes == later[:, None])
    weights = torch.where(cubic.abs().sum(1, keepdim=True) <= _MOST_AMPLIFICATION, cubic, linear)
    weights *= (times >= t[0])[:, None]
    # This sums the weighted rows without gathering them first.
    rows = torch.nn.functional.embedding_bag(
        nodes + first, real_rows(x), mode="sum", per_sample_weights=weights
    )
    return like_modes(rows, x)


def carry_momenta(t: Tensor, p: Tensor, times: Tensor, rates: Tensor) -> Tensor:
    """The rows `p` at other `times`. Only what the linear equation leaves out is interpolated."""
    first, finite = int(t[0].isinf()), int(times[0].isinf())
    t, p, rates = t[first:], p[first:], rates.conj()
    result = p.new_zeros(len(times), p.shape[1])
    later, h, share = _locate(t, times[finite:])
    width = max(1, _BLOCK // max(len(t), len(times)))
    blocks = (tensor.split(width, -1) for tensor in (result[finite:], p, rates))
    for block, old, own_rates in zip(*blocks, strict=True):
        z = own_rates * h
        decay = _decay(z)
        shape = (share * decay).expm1() / decay.expm1()
        new = ((share * z).exp() - shape * z.exp()) * old[later] + shape * old[later - 1]
        bulge = h**2 * (shape - share) / decay
        block.copy_(new + bulge * _source_slopes(t, old, own_rates)[later - 1])
    early = int((times < t[0]).sum())
    ages = times[finite:early, None]
    # Neutral modes fade like a power of t. Too small a momentum is safer than too large a one.
    fading = torch.minimum(rates.real * (t[0] - ages), 2 * (t[0] / ages).log())
    result[finite:early] *= ((rates - rates.real) * (t[0] - ages) + fading).exp()
    return result


def _source_slopes(t: Tensor, p: Tensor, rates: Tensor) -> Tensor:
    """For each step, how fast what the linear equation leaves out grows backward in time."""
    h = t.diff()[:, None]
    z = rates * h
    decay = _decay(z)
    sources = (p[:-1] - z.exp() * p[1:]) * (decay / decay.expm1() / h)
    slopes = real_rows(sources.diff(dim=0) * (-2 / (h[:-1] + h[1:])))
    before, after = slopes[:-1], slopes[1:]
    result = torch.zeros_like(sources)
    # The harmonic mean never overshoots where the source changes abruptly.
    mean = torch.where(before * after > 0, 2 * before * after / (before + after), 0)
    real_rows(result)[1:-1] = mean.nan_to_num(0, 0, 0)
    result[-1] = result[len(result) - 2]
    return result


def _decay(z: Tensor) -> Tensor:
    return z.real.clamp(max=-1e-8)


def _locate(t: Tensor, times: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The next node after each time, the step that ends there, and the share of it that is left."""
    later = torch.searchsorted(t, times).clamp(1, len(t) - 1)
    h = t[later] - t[later - 1]
    return later, h[:, None], ((t[later] - times) / h).clamp(0, 1)[:, None]
