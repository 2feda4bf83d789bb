"""Each kind of covariance behind one interface, on flat rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from .._model import Model, Spectrum, StateFunction
from .._problem.space import Space
from .._problem.user.calling import finding_modules

Power = Callable[[Tensor], Tensor]


class Noise(ABC):
    """The covariance a(x). `x` and the vectors are rows `(batch, n)`."""

    depends_on_state = False

    @abstractmethod
    def apply(self, x: Tensor, p: Tensor) -> Tensor:
        """a(x) p, differentiable in x, p and the model's parameters."""

    @abstractmethod
    def variances(self, x: Tensor) -> Tensor:
        """The eigenvalues of a at the single state `x`, with rounding noise set to zero."""

    @abstractmethod
    def _apply_function(self, x: Tensor, v: Tensor, function: Power) -> Tensor:
        """Applies the matrix that has a's eigenvectors and `function` of its eigenvalues."""

    def solve(self, x: Tensor, v: Tensor) -> Tensor:
        """The pseudo-inverse of a(x), applied to `v`."""
        return self._apply_function(x, v, lambda a: (a > 0) / torch.where(a > 0, a, 1.0))

    def solve_shifted(self, x: Tensor, v: Tensor, shift: Tensor) -> Tensor:
        """The inverse of a(x) + `shift`, applied to `v`."""
        return self._apply_function(x, v, lambda a: 1 / (a + shift))

    def root(self, x: Tensor, v: Tensor) -> Tensor:
        """The symmetric square root of a(x), applied to `v`."""
        return self._apply_function(x, v, torch.sqrt)


class DiagonalNoise(Noise):
    """Independent noise in each component."""

    def __init__(self, diagonal: Tensor) -> None:
        _require_non_negative(diagonal, "variance")
        self.diagonal = diagonal

    def apply(self, x: Tensor, p: Tensor) -> Tensor:
        return self.diagonal * p

    def variances(self, x: Tensor) -> Tensor:
        return self.diagonal.detach()

    def _apply_function(self, x: Tensor, v: Tensor, function: Power) -> Tensor:
        return function(self.diagonal.detach()) * v


class SpectralNoise(Noise):
    """Noise that is homogeneous on the grid."""

    def __init__(self, symbol: Tensor, space: Space) -> None:
        assert space.grid is not None
        _require_non_negative(symbol, "spectrum value")
        self.symbol = symbol
        self.shape = space.shape
        self.points = space.grid.points

    def apply(self, x: Tensor, p: Tensor) -> Tensor:
        return self._multiply(self.symbol, p)

    def variances(self, x: Tensor) -> Tensor:
        return self._significant.flatten()

    @cached_property
    def _significant(self) -> Tensor:
        symbol = self.symbol.detach()
        # Dividing by less would amplify the transform's rounding errors above the signal.
        return symbol * (symbol > 1e-18 * symbol.max())

    def _apply_function(self, x: Tensor, v: Tensor, function: Power) -> Tensor:
        return self._multiply(function(self._significant), v)

    def _multiply(self, symbol: Tensor, v: Tensor) -> Tensor:
        axes = tuple(range(-len(self.points), 0))
        modes = torch.fft.rfftn(v.reshape(-1, *self.shape), dim=axes)
        product: Tensor = torch.fft.irfftn(symbol * modes, self.points, dim=axes)
        return product.reshape(v.shape)


class MatrixNoise(Noise):
    """Correlated noise with a constant, possibly singular, matrix."""

    def __init__(self, matrix: Tensor, eps: float) -> None:
        _require_covariance_matrix(matrix.detach(), eps)
        self.matrix = (matrix + matrix.mT) / 2
        self.eps = eps

    def apply(self, x: Tensor, p: Tensor) -> Tensor:
        return p @ self.matrix

    def variances(self, x: Tensor) -> Tensor:
        return self._eigen[0]

    @cached_property
    def _eigen(self) -> tuple[Tensor, Tensor]:
        return _eigenpairs(self.matrix.detach(), self.eps)

    def _apply_function(self, x: Tensor, v: Tensor, function: Power) -> Tensor:
        values, vectors = self._eigen
        return (v @ vectors * function(values)) @ vectors.mT


class StateNoise(Noise):
    """Multiplicative noise: `matrices` maps rows to `(batch, n, n)`."""

    depends_on_state = True

    def __init__(self, matrices: StateFunction, start: Tensor, eps: float) -> None:
        self.matrices = matrices
        self.eps = eps
        self.check(start[None])

    def check(self, x: Tensor) -> None:
        """Raises unless a is a covariance at each of these states."""
        _require_covariance_matrix(self.matrices(x).detach(), self.eps)

    def apply(self, x: Tensor, p: Tensor) -> Tensor:
        return (self.matrices(x) * p[:, None]).sum(-1)

    def variances(self, x: Tensor) -> Tensor:
        return _eigenpairs(self.matrices(x[None]).detach()[0], self.eps)[0]

    def _apply_function(self, x: Tensor, v: Tensor, function: Power) -> Tensor:
        values, vectors = _eigenpairs(self.matrices(x).detach(), self.eps)
        return torch.einsum("bij,bj,bkj,bk->bi", vectors, function(values), vectors, v)


def _correlation(matrix: Tensor) -> Tensor:
    """The matrix with unit diagonal, so that tests on it do not depend on the units of x."""
    scale = matrix.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    scale = torch.where(scale > 0, scale, scale.amax(-1, keepdim=True).clamp(min=1e-150))
    return matrix / (scale[..., :, None] * scale[..., None, :])


def _eigenpairs(matrix: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(matrix)
    null = torch.linalg.eigvalsh(_correlation(matrix)) < 8 * eps * matrix.shape[-1]
    return values.clamp(min=0).masked_fill(null, 0), vectors


def _require_non_negative(values: Tensor, what: str) -> None:
    if not torch.isfinite(values).all():
        raise ValueError(f"The covariance has a {what} that is NaN or infinite. Make it finite.")
    if (values < 0).any():
        raise ValueError(
            f"The covariance is not positive semi-definite: it has the {what} "
            f"{values.min().item():.3g}. Pass a = σσᵀ, which has no negative part."
        )


def _require_covariance_matrix(matrix: Tensor, eps: float) -> None:
    if not torch.isfinite(matrix).all():
        raise ValueError("The covariance contains NaN or infinity. Make it finite.")
    correlation = _correlation(matrix)
    slack = max(64 * eps * matrix.shape[-1], 1e-10)
    if (correlation - correlation.mT).abs().max() > slack:
        raise ValueError(
            "The covariance is not symmetric, so it is not positive semi-definite. If this is "
            "the noise amplitude σ, pass a = σ @ σ.T."
        )
    if torch.linalg.eigvalsh(correlation).min() < -slack:
        lowest = torch.linalg.eigvalsh(matrix).min().item()
        raise ValueError(
            f"The covariance is not positive semi-definite: it has the eigenvalue {lowest:.3g}. "
            "Pass a = σ @ σ.T, which has no negative eigenvalue."
        )


def constant_noise(model: Model, space: Space) -> Noise:
    """The noise of a model whose covariance is a tensor or a `Spectrum`."""
    covariance = model.covariance
    if isinstance(covariance, Spectrum):
        assert space.grid is not None
        squares = [k**2 for k in space.grid.wavenumbers(space.device)]
        abs_k = sum(squares[1:], squares[0]).sqrt()
        symbol = torch.as_tensor(_evaluate(covariance, abs_k), device=space.device)
        if symbol.is_complex() or symbol.shape not in ((), abs_k.shape):
            raise ValueError(
                f"A Spectrum's function must give real values in the shape of |k|, "
                f"{tuple(abs_k.shape)}, but gave {symbol.dtype} of shape {tuple(symbol.shape)}."
            )
        return SpectralNoise(symbol.double().expand_as(abs_k) / space.cell_volume, space)
    assert isinstance(covariance, Tensor)
    values = covariance.to(space.device, torch.float64) / space.cell_volume
    n = space.size
    if values.numel() == 1 or values.shape in (space.shape, (n,)):
        return DiagonalNoise(values.flatten().expand(n))
    if values.shape == (n, n):
        return MatrixNoise(values, torch.finfo(covariance.dtype).eps)
    raise ValueError(
        f"The covariance has shape {tuple(values.shape)}, but the state has shape {space.shape}. "
        f"Pass a number, a diagonal in the state's shape, or a ({n}, {n}) matrix."
    )


def _evaluate(spectrum: Spectrum, abs_k: Tensor) -> Tensor:
    """The spectrum in evaluation mode, and in float32 if it is a network that needs that."""
    with finding_modules(spectrum):
        try:
            return spectrum.forward(abs_k.clone())
        except RuntimeError as error:
            if "dtype" not in str(error):
                raise
        return spectrum.forward(abs_k.float())
