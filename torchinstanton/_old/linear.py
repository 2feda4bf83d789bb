"""The stiff linear part of the drift, found by probing and kept in diagonal form."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._model import StateFunction
from .._problem.space import Space

# Largest states for which an eigendecomposition costs less than it saves.
_LARGEST_GENERAL, _LARGEST_SYMMETRIC = 1024, 4096
# Below this size the dense form is cheap, and needs no guess at a periodic structure.
_SMALLEST_PERIODIC = 32


@dataclass(frozen=True)
class LinearPart:
    """L = V diag(`rates`) V⁻¹, where V is a Fourier transform, a mixing of channels, or both.

    States go through `to_modes` and `from_modes`. Momenta go through the same with `dual=True`;
    there Lᵀ acts as the conjugate rates.

    Attributes:
        rates: `(modes,)`, real if they all are.
        points: The periodic axes; empty if there are none and all components are channels.
        vectors: `(wavevectors, channels, channels)` eigenvectors; None for a single channel.
        exact: Whether L is the probed operator, rather than its average over space.
        resolution: Real parts of rates that are smaller than this cannot be told from zero.
        truncated: Whether only the `lowest` modes are kept.
    """

    rates: Tensor
    channels: int
    points: tuple[int, ...]
    vectors: Tensor | None = None
    inverse: Tensor | None = None
    exact: bool = True
    resolution: float = 0.0
    truncated: bool = False

    def lowest(self, count: int) -> "LinearPart":
        """The same for the longest waves of a field on a circle. The others are taken to vanish."""
        if count == len(self.rates):
            return self
        return replace(self, rates=self.rates[:count], truncated=True)

    def to_modes(self, rows: Tensor, dual: bool = False) -> Tensor:
        """`(..., n)` to `(..., modes)`."""
        batch = rows.shape[:-1]
        modes = rows.reshape(-1, self.channels, *self.points)
        if self.points:
            modes = torch.fft.rfftn(modes, dim=self._axes)
        if self.vectors is not None and self.inverse is not None:
            modes = self._mix(self.vectors.mH if dual else self.inverse, modes)
        modes = modes.reshape(*batch, -1)
        return modes[..., : len(self.rates)] if self.truncated else modes

    def from_modes(self, modes: Tensor, dual: bool = False) -> Tensor:
        """`(..., modes)` to `(..., n)`."""
        batch = modes.shape[:-1]
        if self.vectors is not None and self.inverse is not None:
            modes = self._mix(self.inverse.mH if dual else self.vectors, modes)
        if self.points:
            half = (*self.points[:-1], modes.shape[-1] if self.truncated else self._half)
            modes = modes.reshape(-1, self.channels, *half)
            modes = torch.fft.irfftn(modes, self.points, dim=self._axes)
        return modes.real.reshape(*batch, -1)

    def apply(self, rows: Tensor, dual: bool = False) -> Tensor:
        """L, or Lᵀ if `dual`, applied to rows."""
        rates = self.rates.conj() if dual else self.rates
        return self.from_modes(rates * self.to_modes(rows, dual), dual)

    @cached_property
    def weights(self) -> Tensor:
        """⟨p,x⟩ = Σ weights · Re(conj(modes of p) · modes of x)."""
        weights = torch.ones_like(self.rates.real)
        if self.points:
            # A real transform leaves out the mirror image of these modes.
            rows = weights[None] if self.truncated else weights.view(-1, self._half)
            rows[:, 1 : (self.points[-1] + 1) // 2] = 2
        return weights / math.prod(self.points)

    @cached_property
    def condition(self) -> float:
        """How far the modes are from orthogonal: 1 if they are, and large if L is non-normal."""
        if self.inverse is None:
            return 1.0
        return float(torch.linalg.vector_norm(self.inverse, dim=-1).max())

    @cached_property
    def slowest_decay(self) -> float | None:
        """The smallest decay rate that is not zero, if there is one."""
        decay = -self.rates.real
        slowest = float(torch.where(decay > self.resolution, decay, math.inf).min())
        return slowest if math.isfinite(slowest) else None

    @cached_property
    def slowest_rate(self) -> float | None:
        """The modulus of that mode's rate, which includes its frequency."""
        if self.slowest_decay is None:
            return None
        return float(self.rates[(self.rates.real + self.slowest_decay).abs().argmin()].abs())

    @property
    def _half(self) -> int:
        return self.points[-1] // 2 + 1

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.points), 0))

    def _mix(self, matrices: Tensor, modes: Tensor) -> Tensor:
        modes = modes.reshape(-1, self.channels, len(matrices))
        dtype = torch.promote_types(matrices.dtype, modes.dtype)
        return torch.einsum("kij,bjk->bik", matrices.to(dtype), modes.to(dtype))


def find_linear_part(transpose: StateFunction, space: Space, eps: float) -> LinearPart:
    """Diagonalises the operator whose transpose acts on rows as `transpose`.

    Args:
        eps: The rounding error of the operator.
    """
    n = space.size
    probes = space.random(2, n)
    images = transpose(probes)
    slack = 1e3 * eps * images.norm()
    points = space.grid.points if space.grid else space.shape[-1:]
    if n >= _SMALLEST_PERIODIC and n // math.prod(points) <= _SMALLEST_PERIODIC:
        periodic = periodic_part(transpose, space, points, eps, samples=1)
        if (periodic.apply(probes, dual=True) - images).norm() <= 10 * slack:
            return periodic
    asymmetry = (probes[0] @ images[1] - probes[1] @ images[0]).abs()
    if n <= _LARGEST_GENERAL or (n <= _LARGEST_SYMMETRIC and asymmetry <= slack):
        matrix = transpose(torch.eye(n, dtype=torch.float64, device=space.device))
        return _diagonalise(matrix[None], (), space, eps)
    if n // math.prod(points) > _SMALLEST_PERIODIC:
        points = space.shape
    return replace(periodic_part(transpose, space, points, eps, samples=16), exact=False)


def periodic_part(
    transpose: StateFunction, space: Space, points: tuple[int, ...], eps: float, samples: int
) -> LinearPart:
    """The symbol from impulse responses, averaged over `samples` positions of the impulse."""
    size = math.prod(points)
    channels = space.size // size
    axes = tuple(range(-len(points), 0))
    identity = torch.eye(channels, dtype=torch.float64, device=space.device)
    symbols = []
    for sample in range(samples):
        impulse = identity.new_zeros(size)
        # The golden ratio spreads the positions over every axis.
        impulse[int(sample * 0.6180339887 % 1 * size)] = 1
        responses = transpose((identity[:, :, None] * impulse).flatten(1))
        spectrum = torch.fft.rfftn(responses.reshape(channels, channels, *points), dim=axes)
        symbols.append(spectrum.conj() * torch.fft.rfftn(impulse.reshape(points), dim=axes))
    symbol = torch.stack(symbols).mean(0).flatten(2).permute(2, 0, 1)
    return _diagonalise(symbol, points, space, eps)


def _diagonalise(blocks: Tensor, points: tuple[int, ...], space: Space, eps: float) -> LinearPart:
    channels = blocks.shape[-1]
    rounding = 16 * eps * float(blocks.abs().max())
    vectors = inverse = None
    if channels == 1:
        rates = blocks[:, 0]
    elif (blocks - blocks.mH).abs().max() <= rounding:
        rates, vectors = torch.linalg.eigh(blocks)
        inverse = vectors.mH
    else:
        rates, vectors = torch.linalg.eig(blocks)
        inverse = torch.linalg.inv_ex(vectors).inverse
        # Rebuilding a matrix from its eigenpairs cancels terms of this size.
        terms = (vectors.abs() * rates.abs()[:, None]) @ inverse.abs()
        size = blocks.abs().amax((1, 2), keepdim=True)
        defective = ~(terms.amax((1, 2), keepdim=True) <= 1e7 * size)
        if defective.any():
            # A Jordan block has no eigenbasis, but a matrix very close to it does.
            nudge = 1e-8 * size * defective * space.random(channels, channels)
            rates, vectors = torch.linalg.eig(blocks + nudge)
            inverse = torch.linalg.inv(vectors)
    rates = rates.mT.flatten()
    resolution = 16 * eps * float(rates.abs().max())
    if rates.is_complex() and rates.imag.abs().max() <= resolution:
        rates = rates.real.contiguous()
    return LinearPart(rates, channels, points, vectors, inverse, resolution=resolution)
