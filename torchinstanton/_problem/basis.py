"""The eigenbasis of the stiff linear part L of the drift, which is found by probing.

In it, L = V diag(rates) V⁻¹, so that integrators and preconditioners can treat L exactly. States
go through `to_modes` and `from_modes`. Momenta go through the same with `dual=True`, and there
Lᵀ acts as the conjugate rates.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .space import Space

Transpose = Callable[[Tensor], Tensor]

# The largest states for which an eigendecomposition costs less than it saves.
_LARGEST_GENERAL, _LARGEST_SYMMETRIC = 1024, 4096
# Below this size the dense form is cheap, and needs no guess at a periodic structure.
_SMALLEST_PERIODIC = 32
# The places over which an operator that is not homogeneous is averaged.
AVERAGED_PLACES = 16


@dataclass(frozen=True)
class Basis(ABC):
    """Transforms between states `(..., n)` and modes `(..., modes)`.

    Attributes:
        rates: The `(modes,)` eigenvalues. They are real if they all are.
        resolution: Real parts of rates that are smaller than this cannot be told from zero.
        exact: Whether L is the probed operator, rather than an approximation of it.
    """

    rates: Tensor
    resolution: float
    exact: bool

    @abstractmethod
    def to_modes(self, rows: Tensor, dual: bool = False) -> Tensor: ...

    @abstractmethod
    def from_modes(self, modes: Tensor, dual: bool = False) -> Tensor: ...

    @property
    @abstractmethod
    def weights(self) -> Tensor:
        """The weights in ⟨p,x⟩ = Σ weights · Re(conj(modes of p) · modes of x)."""

    @property
    @abstractmethod
    def condition(self) -> float:
        """1 if the modes are orthogonal, and large if L is far from normal."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The axes that the modes of one state were flattened from."""
        return (-1,)

    def apply(self, rows: Tensor, dual: bool = False) -> Tensor:
        """Applies L, or Lᵀ if `dual`."""
        rates = self.rates.conj() if dual else self.rates
        return self.from_modes(rates * self.to_modes(rows, dual), dual)

    @cached_property
    def stable_rates(self) -> Tensor:
        """The rates without their growth, which is best left to the term that saturates it."""
        return self.rates - self.rates.real.clamp(min=0)

    @cached_property
    def neutral(self) -> Tensor:
        """Marks the modes that have no linear restoring force."""
        return self.rates.real >= -self.resolution

    @cached_property
    def slowest_decay(self) -> float | None:
        """The smallest decay rate that is not zero, if there is one."""
        slowest = float((-self.rates.real).masked_fill(self.neutral, math.inf).min())
        return slowest if math.isfinite(slowest) else None

    @cached_property
    def slowest_rate(self) -> float | None:
        """The modulus of that mode's rate, which includes its frequency."""
        if self.slowest_decay is None:
            return None
        return float(self.rates[(self.rates.real + self.slowest_decay).abs().argmin()].abs())


@dataclass(frozen=True)
class DenseBasis(Basis):
    """The eigenvectors are the columns of the matrix `vectors`."""

    vectors: Tensor
    inverse: Tensor

    def to_modes(self, rows: Tensor, dual: bool = False) -> Tensor:
        return _product(rows, self.vectors.conj() if dual else self.inverse.T)

    def from_modes(self, modes: Tensor, dual: bool = False) -> Tensor:
        return _product(modes, self.inverse.conj() if dual else self.vectors.T).real

    @cached_property
    def weights(self) -> Tensor:
        return torch.ones_like(self.rates.real)

    @cached_property
    def condition(self) -> float:
        return float(self.inverse.norm(dim=-1).max())


@dataclass(frozen=True)
class FourierBasis(Basis):
    """L commutes with shifts on a periodic grid. The modes are those of `rfftn`, by channel.

    Attributes:
        vectors: `(wavevectors, channels, channels)` eigenvectors, if L couples the channels.
    """

    channels: int
    points: tuple[int, ...]
    vectors: Tensor | None = None
    inverse: Tensor | None = None

    def to_modes(self, rows: Tensor, dual: bool = False) -> Tensor:
        modes: Tensor
        if self._is_line:
            modes = torch.fft.rfft(rows)
            return modes
        modes = torch.fft.rfftn(rows.unflatten(-1, (-1, *self.points)), dim=self._axes)
        modes = modes.flatten(self._axes[0] - 1)
        if self.vectors is not None and self.inverse is not None:
            modes = self._mix(self.vectors.mH if dual else self.inverse, modes)
        return modes

    def from_modes(self, modes: Tensor, dual: bool = False) -> Tensor:
        fields: Tensor
        if self._is_line:
            fields = torch.fft.irfft(modes, self.points[0])
            return fields
        if self.vectors is not None and self.inverse is not None:
            modes = self._mix(self.inverse.mH if dual else self.vectors, modes)
        modes = modes.unflatten(-1, (self.channels, *self.points[:-1], -1))
        fields = torch.fft.irfftn(modes, self.points, dim=self._axes)
        return fields.flatten(self._axes[0] - 1)

    @cached_property
    def weights(self) -> Tensor:
        weights = torch.ones_like(self.rates.real)
        # A real transform leaves out the mirror images of these modes.
        weights.view(-1, self.points[-1] // 2 + 1)[:, 1 : (self.points[-1] + 1) // 2] = 2
        return weights / math.prod(self.points)

    @cached_property
    def condition(self) -> float:
        return 1.0 if self.inverse is None else float(self.inverse.norm(dim=-1).max())

    @property
    def shape(self) -> tuple[int, ...]:
        return *[self.channels] * (self.channels > 1), *self.points[:-1], -1

    @cached_property
    def _is_line(self) -> bool:
        """Whether no reshaping is needed, which on small fields costs as much as the transform."""
        return self.channels == len(self.points) == 1

    @cached_property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.points), 0))

    def _mix(self, matrices: Tensor, modes: Tensor) -> Tensor:
        modes = modes.unflatten(-1, (self.channels, -1))
        dtype = torch.promote_types(matrices.dtype, modes.dtype)
        return torch.einsum("kij,...jk->...ik", matrices.to(dtype), modes.to(dtype)).flatten(-2)


def _product(rows: Tensor, matrix: Tensor) -> Tensor:
    dtype = torch.promote_types(rows.dtype, matrix.dtype)
    return rows.to(dtype) @ matrix.to(dtype)


def find_basis(transpose: Transpose, space: Space, rounding: float) -> Basis:
    """Diagonalises the operator whose transpose acts on rows as `transpose`.

    A large operator that is neither homogeneous nor symmetric is averaged over space instead.
    """
    n = space.size
    probes = space.random(2, n)
    images = transpose(probes)
    slack = 1e3 * rounding * images.norm()
    points = space.grid.points if space.grid else space.shape[-1:]
    channels, others = divmod(n, math.prod(points))
    few_channels = channels <= _SMALLEST_PERIODIC and not others
    if n >= _SMALLEST_PERIODIC and few_channels:
        fourier = fourier_basis(transpose, space, points, rounding, samples=1)
        if (fourier.apply(probes, dual=True) - images).norm() <= 10 * slack:
            return replace(fourier, exact=True)
    asymmetry = (probes[0] @ images[1] - probes[1] @ images[0]).abs()
    if n <= _LARGEST_GENERAL or (n <= _LARGEST_SYMMETRIC and asymmetry <= slack):
        rates, vectors, inverse = _eigenpairs(transpose(space.identity())[None], space, rounding)
        return DenseBasis(*_resolved(rates, rounding), True, vectors[0], inverse[0])
    points = points if few_channels else space.shape
    return fourier_basis(transpose, space, points, rounding, AVERAGED_PLACES)


def fourier_basis(
    transpose: Transpose, space: Space, points: tuple[int, ...], rounding: float, samples: int
) -> FourierBasis:
    """Returns the symbol from impulse responses, averaged over `samples` places of the impulse."""
    size = math.prod(points)
    channels, axes = space.size // size, tuple(range(-len(points), 0))
    identity = torch.eye(channels, dtype=torch.float64, device=space.device)
    total: Tensor | float = 0.0
    for sample in range(samples):
        impulse = identity.new_zeros(size)
        # The golden ratio spreads the places over every axis.
        impulse[int(sample * 0.6180339887 % 1 * size)] = 1
        responses = transpose((identity[:, :, None] * impulse).flatten(1))
        spectrum = torch.fft.rfftn(responses.reshape(channels, channels, *points), dim=axes)
        total = total + spectrum.conj() * torch.fft.rfftn(impulse.reshape(points), dim=axes)
    assert isinstance(total, Tensor)
    symbol = (total / samples).flatten(2).permute(2, 0, 1)
    rates, mixing = symbol.diagonal(dim1=1, dim2=2), list[Tensor]()
    if (symbol - rates.diag_embed()).abs().max() > 16 * rounding * rates.abs().max():
        rates, *mixing = _eigenpairs(symbol, space, rounding)
    return FourierBasis(*_resolved(rates, rounding), False, channels, points, *mixing)


def _eigenpairs(blocks: Tensor, space: Space, rounding: float) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the eigenvalues of each block, its eigenvectors, and their inverse."""
    if (blocks - blocks.mH).abs().max() <= 16 * rounding * blocks.abs().max():
        rates, vectors = torch.linalg.eigh(blocks)
        return rates, vectors, vectors.mH
    rates, vectors = torch.linalg.eig(blocks)
    inverse = torch.linalg.inv_ex(vectors).inverse
    # Rebuilding a matrix from its eigenpairs cancels terms of this size.
    terms = (vectors.abs() * rates.abs()[:, None]) @ inverse.abs()
    size = blocks.abs().amax((1, 2), keepdim=True)
    defective = ~(terms.amax((1, 2), keepdim=True) <= 1e7 * size)
    if defective.any():
        # A Jordan block has no eigenbasis, but a matrix very close to it does.
        nudge = 1e-8 * size * defective * space.random(*blocks.shape[1:])
        rates, vectors = torch.linalg.eig(blocks + nudge)
        inverse = torch.linalg.inv(vectors)
    return rates, vectors, inverse


def _resolved(rates: Tensor, rounding: float) -> tuple[Tensor, float]:
    """Returns the rates of all blocks as one vector, channel by channel, and their resolution."""
    rates = rates.mT.flatten()
    resolution = 16 * rounding * float(rates.abs().max())
    if rates.is_complex() and rates.imag.abs().max() <= resolution:
        rates = rates.real
    return rates.contiguous(), resolution
