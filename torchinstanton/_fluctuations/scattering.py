"""Linear Hamiltonian dynamics on intervals of time, in a form that stays bounded.

The scattering map of an interval gives what leaves it in terms of what enters it:

    y₁ = Φy₀ + Qq₁,   q₀ = Py₀ + Φᵀq₁.

Q and P solve the forward and the backward Riccati equation from zero. Unlike the flow, the map
stays bounded however stiff the equations are. Consecutive intervals are joined by Redheffer's star
product. Each join adds to the logarithm of the second variation's determinant, and by Sylvester's
law of inertia to the count of its negative directions.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Scattering(NamedTuple):
    """A batch of maps: Φ, Q, P, the log-determinants, and the negative directions."""

    flow: Tensor
    forward: Tensor
    backward: Tensor
    log: Tensor
    negatives: Tensor

    def take(self, rows: slice | Tensor) -> "Scattering":
        return Scattering(*(part[rows] for part in self))


def impulse(covariance: Tensor) -> Scattering:
    """Returns the map of an instant at which noise with this covariance is added."""
    covariance, zero = covariance[None], covariance.new_zeros(1)
    identity = torch.ones_like(covariance[..., 0]).diag_embed()
    return Scattering(identity, covariance, 0 * identity, zero, zero)


def exponentials(generators: Tensor, counting: bool) -> Scattering:
    """Returns the maps of unit intervals with constant coefficients, by repeated doubling."""
    n = generators.shape[-1] // 2
    doublings = generators.abs().sum(-1).amax(-1).log2().ceil().clamp(min=0)
    small = generators / 2 ** doublings[:, None, None]
    flow = torch.linalg.matrix_exp(small)
    back = torch.linalg.inv(flow[:, n:, n:])
    log = small[:, :n, :n].diagonal(dim1=1, dim2=2).sum(1) - torch.linalg.slogdet(back)[1]
    maps = Scattering(
        back.mT.clone(), flow[:, :n, n:] @ back, -back @ flow[:, n:, :n], log, torch.zeros_like(log)
    )
    for level in range(int(doublings.max())):
        (rows,) = torch.where(doublings > level)
        half = maps.take(rows)
        for part, doubled in zip(maps, _join(half, half, counting), strict=True):
            part[rows] = doubled
    return maps


def chain(batches: list[Scattering], counting: bool) -> Scattering:
    """Joins all the maps, in their order, into one."""
    maps = Scattering(*map(torch.cat, zip(*batches, strict=True)))
    if (count := len(maps.log)) == 1:
        return maps
    paired = count - count % 2
    first, second = (maps.take(slice(offset, paired, 2)) for offset in (0, 1))
    return chain([_join(first, second, counting), maps.take(slice(paired, None))], counting)


def closed(maps: Scattering, curvature: Tensor, normals: Tensor) -> tuple[float, int]:
    """Ends one map with q₁ = `curvature`·y₁, and allows only the y₁ with `normals`·y₁ = 0.

    Returns:
        log|det|, and the number of negative directions. The constraints enter as a border of the
        matrix, so exp(−½ log|det|) is the Gaussian integral with a delta function for each of them.
    """
    signs, root = _signed_root(maps.forward[0])
    border = normals @ root
    sizes = border.norm(dim=1, keepdim=True)
    form = torch.block_diag(signs.diag() - root.T @ curvature @ root, (0 * sizes[:, 0]).diag())
    form[len(root) :, : len(root)] = border / sizes
    if not (form.isfinite().all() and maps.forward.isfinite().all()):
        return torch.nan, 0
    values = torch.linalg.eigvalsh(form)
    log = maps.log[0] + values.abs().log().sum() + 2 * sizes.log().sum()
    return float(log), int(maps.negatives[0] + (values < 0).sum() - (signs < 0).sum()) - len(border)


def _join(first: Scattering, second: Scattering, counting: bool) -> Scattering:
    feedback = first.forward @ second.backward
    identity = torch.eye(feedback.shape[-1], dtype=feedback.dtype, device=feedback.device)
    factors, pivots, _ = torch.linalg.lu_factor_ex(identity - feedback)
    inverse = torch.linalg.lu_solve(factors, pivots, identity.expand_as(feedback))
    negatives = first.negatives + second.negatives
    if counting:
        # Weaker feedback cannot turn a direction over.
        (rows,) = torch.where(torch.linalg.matrix_norm(feedback).nan_to_num(0, 0, 0) >= 1)
        signs, root = _signed_root(first.forward[rows])
        values = torch.linalg.eigvalsh(signs.diag_embed() - root.mT @ second.backward[rows] @ root)
        negatives[rows] += (values < 0).sum(1) - (signs < 0).sum(1)
    through = inverse @ first.flow
    return Scattering(
        second.flow @ through,
        second.forward + second.flow @ inverse @ first.forward @ second.flow.mT,
        first.backward + first.flow.mT @ second.backward @ through,
        first.log + second.log + factors.diagonal(dim1=1, dim2=2).abs().log().sum(1),
        negatives,
    )


def _signed_root(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Returns signs J and a root B with `matrix` = B diag(J) Bᵀ."""
    values, vectors = torch.linalg.eigh(matrix.nan_to_num())
    return 1 - 2 * (values < 0).to(values.dtype), vectors * values.abs().sqrt()[..., None, :]
