"""Lagrange interpolation."""

import torch
from torch import Tensor

from .._linalg.real import as_dtype_of, as_real


def lagrange_weights(knots: Tensor, at: Tensor) -> Tensor:
    """Returns `(..., k)` weights of the values at `knots` `(..., k)` for points `at` `(...)`."""
    own = torch.eye(knots.shape[-1], dtype=torch.bool, device=knots.device)
    ratios = (at[..., None] - knots)[..., None, :] / (knots[..., None] - knots[..., None, :])
    return ratios.masked_fill_(own, 1).prod(-1)


def weighted_rows(values: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
    """Returns Σⱼ weights[..., j] · values[rows[..., j]], without gathering the rows first."""
    count, real = rows.shape[-1], as_real(values)
    weights = weights.reshape(-1, count).to(real.dtype)
    sums = torch.nn.functional.embedding_bag(
        rows.reshape(-1, count), real, mode="sum", per_sample_weights=weights
    )
    return as_dtype_of(sums, values).view(*rows.shape[:-1], values.shape[1])


def interpolate(knots: Tensor, values: Tensor, at: Tensor, degree: int = 1) -> Tensor:
    """Evaluates the polynomial through the nearest rows of `values`. It is constant outside.

    The knots must not decrease.
    """
    return weighted_rows(values, *stencils(knots, at, degree))


def stencils(knots: Tensor, at: Tensor, degree: int) -> tuple[Tensor, Tensor]:
    """Returns the rows and the weights that `interpolate` uses."""
    count, at = min(degree + 1, len(knots)), at.clamp(knots[0], knots[-1])
    first = torch.searchsorted(knots.contiguous(), at.contiguous()) - (count + 1) // 2
    rows = first.clamp(0, len(knots) - count)[..., None] + torch.arange(count, device=at.device)
    # Knots that coincide share the weight.
    return rows, lagrange_weights(knots[rows], at).nan_to_num(1 / count)
