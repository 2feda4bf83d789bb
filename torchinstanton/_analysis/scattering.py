"""Stretches of linear Hamiltonian dynamics, as scattering maps y₁ = Φy₀ + Qq₁, q₀ = Py₀ + Φᵀq₁.

Unlike the flow, such a map stays bounded however stiff the equations are. Each join of two
stretches adds to the logarithm of the determinant, and to the count of negative directions.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Stretches(NamedTuple):
    """A batch of stretches: Φ, Q, P, the log-determinants, and the negative directions."""

    flow: Tensor
    spread: Tensor
    pull: Tensor
    log: Tensor
    negatives: Tensor

    def take(self, rows: slice | Tensor) -> "Stretches":
        return Stretches(*(part[rows] for part in self))


def exponentials(generators: Tensor, counting: bool) -> Stretches:
    """Stretches of unit duration with constant coefficients, by repeated doubling."""
    n = generators.shape[-1] // 2
    doublings = generators.abs().sum(-1).amax(-1).log2().ceil().clamp(min=0)
    small = generators / 2 ** doublings[:, None, None]
    flow = torch.linalg.matrix_exp(small)
    back = torch.linalg.inv(flow[:, n:, n:])
    log = small[:, :n, :n].diagonal(dim1=1, dim2=2).sum(1) - torch.linalg.slogdet(back)[1]
    stretches = Stretches(
        back.mT.clone(), flow[:, :n, n:] @ back, -back @ flow[:, n:, :n], log, torch.zeros_like(log)
    )
    for level in range(int(doublings.max())):
        (rows,) = torch.where(doublings > level)
        half = stretches.take(rows)
        for part, doubled in zip(stretches, _join(half, half, counting), strict=True):
            part[rows] = doubled
    return stretches


def chain(stretches: Stretches, counting: bool) -> Stretches:
    """Consecutive stretches as one."""
    while (count := len(stretches.log)) > 1:
        paired = count - count % 2
        first, second = (stretches.take(slice(offset, paired, 2)) for offset in (0, 1))
        rest = stretches.take(slice(paired, None))
        stretches = concatenate([_join(first, second, counting), rest])
    return stretches


def concatenate(batches: list[Stretches]) -> Stretches:
    return Stretches(*map(torch.cat, zip(*batches, strict=True)))


def _join(first: Stretches, second: Stretches, counting: bool) -> Stretches:
    feedback = first.spread @ second.pull
    identity = torch.eye(feedback.shape[-1], dtype=feedback.dtype, device=feedback.device)
    factors, pivots, _ = torch.linalg.lu_factor_ex(identity - feedback)
    inverse = torch.linalg.lu_solve(factors, pivots, identity.expand_as(feedback))
    negatives = first.negatives + second.negatives
    if counting:
        # Weaker feedback cannot turn a direction over.
        (rows,) = torch.where(torch.linalg.matrix_norm(feedback).nan_to_num(0, 0, 0) >= 1)
        signs, root = signed_root(first.spread[rows])
        values = torch.linalg.eigvalsh(signs.diag_embed() - root.mT @ second.pull[rows] @ root)
        negatives[rows] += (values < 0).sum(1) - (signs < 0).sum(1)
    through = inverse @ first.flow
    return Stretches(
        second.flow @ through,
        second.spread + second.flow @ inverse @ first.spread @ second.flow.mT,
        first.pull + first.flow.mT @ second.pull @ through,
        first.log + second.log + factors.diagonal(dim1=1, dim2=2).abs().log().sum(1),
        negatives,
    )


def signed_root(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Signs J and a root B with `matrix` = B diag(J) Bᵀ."""
    values, vectors = torch.linalg.eigh(matrix.nan_to_num())
    return 1 - 2 * (values < 0).to(values.dtype), vectors * values.abs().sqrt()[..., None, :]
