"""Positive semi-definite operators on flat states: the covariance a = σσᵀ of a noise or a start."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, reduce

import torch
from torch import Tensor

Function = Callable[[Tensor], Tensor]

# Dividing by a smaller share of a spectrum's peak would raise a transform's rounding errors above
# the signal, so it counts as zero.
_FAINTEST_SPECTRUM = 1e-18


class Covariance(ABC):
    """Acts on vectors `(..., n)`. One that varies along a path has leading axes that broadcast."""

    size: int

    @abstractmethod
    def apply(self, v: Tensor) -> Tensor:
        """Returns a·v. This alone is differentiable in what a was made from."""

    @abstractmethod
    def apply_function(self, function: Function, v: Tensor) -> Tensor:
        """Applies the matrix that has the eigenvectors of a, and `function` of its eigenvalues."""

    @property
    @abstractmethod
    def variances(self) -> Tensor:
        """The `(..., n)` eigenvalues. Those that are rounding errors are zero."""

    @property
    @abstractmethod
    def rank(self) -> int:
        """The number of columns of σ. It is no less than the rank of a."""

    @abstractmethod
    def amplitude(self, w: Tensor) -> Tensor:
        """Returns σw for standard noise `(..., rank)`."""

    @abstractmethod
    def amplitude_transpose(self, p: Tensor) -> Tensor:
        """Returns σᵀp, the standard noise whose forcing is a·p."""

    @abstractmethod
    def check(self) -> None:
        """Raises ValueError unless this is a covariance."""

    def matrix(self) -> Tensor:
        """Returns a as `(..., n, n)`."""
        return self.apply(torch.ones_like(self.variances).diag_embed())

    def solve(self, v: Tensor) -> Tensor:
        """Applies the pseudo-inverse."""
        return self.apply_function(lambda a: (a > 0) / torch.where(a > 0, a, 1.0), v)

    def project(self, v: Tensor) -> Tensor:
        """Applies the orthogonal projection on the range."""
        return self.apply_function(lambda a: (a > 0).to(a.dtype), v)


class DiagonalCovariance(Covariance):
    """Independent components with the variances `diagonal`, `(..., n)`."""

    def __init__(self, diagonal: Tensor) -> None:
        self.diagonal, self.size = diagonal, diagonal.shape[-1]

    def apply(self, v: Tensor) -> Tensor:
        return self.diagonal * v

    def apply_function(self, function: Function, v: Tensor) -> Tensor:
        return function(self.variances) * v

    @cached_property
    def variances(self) -> Tensor:
        return self.diagonal.detach().clamp(min=0)

    @property
    def rank(self) -> int:
        return self.size if self._forced is None else len(self._forced)

    def amplitude(self, w: Tensor) -> Tensor:
        if self._forced is not None:
            w = w.new_zeros(*w.shape[:-1], self.size).index_copy(-1, self._forced, w)
        return self._roots * w

    def amplitude_transpose(self, p: Tensor) -> Tensor:
        w = self._roots * p
        return w if self._forced is None else w[..., self._forced]

    def check(self) -> None:
        _require_non_negative(self.diagonal, "variance")

    def matrix(self) -> Tensor:
        return self.diagonal.diag_embed()

    @cached_property
    def _roots(self) -> Tensor:
        return self.variances.sqrt()

    @cached_property
    def _forced(self) -> Tensor | None:
        """The components with noise, unless all of them have some or that may vary."""
        if self.diagonal.ndim > 1 or self.variances.all():
            return None
        return self.variances.nonzero()[:, 0]


class DenseCovariance(Covariance):
    """Matrices `(..., n, n)` that were computed with the relative error `rounding`."""

    def __init__(self, matrices: Tensor, rounding: float) -> None:
        self.matrices, self.rounding, self.size = matrices, rounding, matrices.shape[-1]

    def apply(self, v: Tensor) -> Tensor:
        return matvec(self.matrices.mT, v)

    def apply_function(self, function: Function, v: Tensor) -> Tensor:
        values, vectors = self._eigenpairs
        return matvec(vectors, matvec(vectors.mT, v) * function(values))

    @property
    def variances(self) -> Tensor:
        return self._eigenpairs[0]

    @property
    def rank(self) -> int:
        return self._factor.shape[-1]

    def amplitude(self, w: Tensor) -> Tensor:
        return matvec(self._factor, w)

    def amplitude_transpose(self, p: Tensor) -> Tensor:
        return matvec(self._factor.mT, p)

    def check(self) -> None:
        matrices = self.matrices.detach()
        if not torch.isfinite(matrices).all():
            raise ValueError("The covariance contains NaN or infinity. Make it finite.")
        correlation = _correlation(matrices)
        slack = max(64 * self.rounding * self.size, 1e-10)
        if (correlation - correlation.mT).abs().max() > slack:
            raise ValueError(
                "The covariance is not symmetric, so it is not positive semi-definite. If this is "
                "the noise amplitude σ, pass a = σ @ σ.T."
            )
        if torch.linalg.eigvalsh(correlation).min() < -slack:
            lowest = torch.linalg.eigvalsh(matrices).min().item()
            raise ValueError(
                "The covariance is not positive semi-definite: it has the eigenvalue "
                f"{lowest:.3g}. Pass a = σ @ σ.T, which has no negative eigenvalue."
            )

    def matrix(self) -> Tensor:
        return self.matrices

    @cached_property
    def _eigenpairs(self) -> tuple[Tensor, Tensor]:
        matrices = self.matrices.detach().nan_to_num(0, 0, 0)
        values, vectors = torch.linalg.eigh(matrices)
        null = torch.linalg.eigvalsh(_correlation(matrices)) < 8 * self.rounding * self.size
        return values.clamp(min=0).masked_fill(null, 0), vectors

    @cached_property
    def _factor(self) -> Tensor:
        """σ. Negative parts of a, which a random step can overshoot into, count as zero."""
        matrices = self.matrices.detach()
        if matrices.ndim == 2:
            values, vectors = self._eigenpairs
            return (vectors * values.sqrt())[:, values > 0]
        # Cholesky is far cheaper than eigenvectors. A shift by rounding lets a singular a pass.
        diagonal = matrices.diagonal(dim1=-2, dim2=-1)
        shift = 8 * self.size * self.rounding * diagonal + 1e-300
        factor: Tensor
        factor, info = torch.linalg.cholesky_ex(matrices + shift.diag_embed())
        if (failed := info.bool() & diagonal.isfinite().all(-1)).any():
            values, vectors = torch.linalg.eigh(matrices[failed])
            factor[failed] = vectors * values.clamp(min=0).sqrt()[:, None]
        return factor


class SpectralCovariance(Covariance):
    """Homogeneous noise on a grid of `points`, which multiplies Fourier coefficients.

    Args:
        symbol: `(channels, modes)` over the flattened modes of `torch.fft.rfftn`, or Hermitian
            matrices `(channels, channels, modes)` that couple the channels.
    """

    def __init__(self, symbol: Tensor, points: tuple[int, ...]) -> None:
        self.symbol, self.points = symbol, points
        self.size = len(symbol) * math.prod(points)
        self._axes = tuple(range(-len(points), 0))

    def apply(self, v: Tensor) -> Tensor:
        return self._from_modes(_multiply(self.symbol, self._to_modes(v)))

    def apply_function(self, function: Function, v: Tensor) -> Tensor:
        return self._from_modes(_multiply(self._symbol_of(function), self._to_modes(v)))

    @cached_property
    def variances(self) -> Tensor:
        # The real transform leaves out the mirror images of these modes.
        values = self._eigenpairs[0].unflatten(1, (-1, self.points[-1] // 2 + 1))
        return torch.cat([values, values[..., 1 : (self.points[-1] + 1) // 2]], -1).flatten()

    @property
    def rank(self) -> int:
        return len(self.symbol) * self._support[3]

    @property
    def forced_modes(self) -> Tensor:
        """The indices of the modes at which some channel has noise."""
        return self._support[0]

    def amplitude(self, w: Tensor) -> Tensor:
        forced = self.amplitude_modes(w)
        modes = forced.new_zeros(*forced.shape[:-1], self.symbol.shape[-1])
        return self._from_modes(modes.index_copy(-1, self.forced_modes, forced))

    def amplitude_modes(self, w: Tensor) -> Tensor:
        """Returns the `forced_modes` of σw, as `(..., channels, forced)`.

        The noise w holds coefficients of the Hartley transform, which is real and orthogonal.
        """
        _, own, mirror, count = self._support
        w = w.unflatten(-1, (len(self.symbol), count)) * (math.sqrt(math.prod(self.points)) / 2)
        own, mirror = w[..., own], w[..., mirror]
        return _multiply(self._forced_root, torch.complex(own + mirror, mirror - own))

    def amplitude_transpose(self, p: Tensor) -> Tensor:
        forced, own, mirror, count = self._support
        modes = _multiply(self._forced_root, self._to_modes(p)[..., forced])
        w = p.new_empty(*modes.shape[:-1], count)
        w[..., mirror], w[..., own] = modes.real + modes.imag, modes.real - modes.imag
        return w.flatten(-2) / math.sqrt(math.prod(self.points))

    def check(self) -> None:
        symbol = self.symbol.detach()
        if symbol.ndim == 2:
            _require_non_negative(symbol, "spectrum value")
            return
        symbol = symbol[..., self._nonzero]
        slack = 1e-10 * symbol.abs().max()
        if not (symbol - symbol.transpose(0, 1).conj()).abs().max() <= slack:
            raise ValueError("A Spectrum's matrices must be finite and symmetric or Hermitian.")
        _require_non_negative(torch.linalg.eigvalsh(symbol.permute(2, 0, 1)) + slack, "eigenvalue")

    @cached_property
    def _eigenpairs(self) -> tuple[Tensor, Tensor | None]:
        """The `(channels, modes)` eigenvalues, and the eigenvectors at the `_nonzero` modes."""
        values, vectors = self.symbol.detach(), None
        if values.ndim == 3:
            own, vectors = torch.linalg.eigh(values[..., self._nonzero].permute(2, 0, 1))
            own = (own * (own > 1e-10 * own[:, -1:])).T
            values = own.new_zeros(values.shape[1:]).index_copy_(1, self._nonzero, own)
        return values * (values > _FAINTEST_SPECTRUM * values.max()), vectors

    @cached_property
    def _nonzero(self) -> Tensor:
        """The modes whose matrix is not zero, and the mean. On a fine grid they are often few."""
        used = self.symbol.detach().ne(0).flatten(0, 1).any(0)
        used[0] = True
        return used.nonzero()[:, 0]

    def _symbol_of(self, function: Function) -> Tensor:
        values, vectors = self._eigenpairs
        if vectors is None:
            return function(values)
        symbol = function(values).to(vectors.dtype).T.diag_embed()
        symbol[self._nonzero] = vectors @ symbol[self._nonzero] @ vectors.mH
        return symbol.permute(1, 2, 0)

    @cached_property
    def _forced_root(self) -> Tensor:
        return self._symbol_of(torch.sqrt)[..., self.forced_modes]

    @cached_property
    def _support(self) -> tuple[Tensor, Tensor, Tensor, int]:
        """The forced modes, the places of k and of −k among all forced k, and their number."""
        forced = self._eigenpairs[0].any(0).nonzero()[:, 0]
        index = torch.arange(math.prod(self.points), device=forced.device).view(self.points)
        mirrored = index.flip(self._axes).roll([1] * len(self.points), self._axes)
        pairs = torch.stack([index, mirrored])[..., : self.points[-1] // 2 + 1].flatten(1)
        wavevectors, places = pairs[:, forced].unique(return_inverse=True)
        return forced, places[0], places[1], len(wavevectors)

    def _to_modes(self, v: Tensor) -> Tensor:
        modes: Tensor = torch.fft.rfftn(v.unflatten(-1, (-1, *self.points)), dim=self._axes)
        return modes.flatten(self._axes[0])

    def _from_modes(self, modes: Tensor) -> Tensor:
        modes = modes.unflatten(-1, (*self.points[:-1], -1))
        fields: Tensor = torch.fft.irfftn(modes, self.points, dim=self._axes)
        return fields.flatten(self._axes[0] - 1)


def _multiply(symbol: Tensor, modes: Tensor) -> Tensor:
    if symbol.ndim == 2:
        return symbol * modes
    # One column at a time spares a product with as many entries as the matrices.
    terms = map(torch.mul, symbol.unbind(1), modes.split(1, -2))
    return reduce(Tensor.add_, terms)


def matvec(matrices: Tensor, v: Tensor) -> Tensor:
    """Applies one matrix to all the vectors `v`, or to each its own."""
    return v @ matrices.mT if matrices.ndim == 2 else (matrices * v[..., None, :]).sum(-1)


def _correlation(matrices: Tensor) -> Tensor:
    """Scales to a unit diagonal, so that tests do not depend on the units of the components."""
    scale = matrices.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    scale = torch.where(scale > 0, scale, scale.amax(-1, keepdim=True).clamp(min=1e-150))
    return matrices / (scale[..., :, None] * scale[..., None, :])


def _require_non_negative(values: Tensor, what: str) -> None:
    if not torch.isfinite(values).all():
        raise ValueError(f"The covariance has a {what} that is NaN or infinite. Make it finite.")
    if (values < 0).any():
        raise ValueError(
            f"The covariance is not positive semi-definite: it has the {what} "
            f"{values.min().item():.3g}. Pass a = σσᵀ, which has no negative part."
        )
