"""Noise that is given by its amplitude σ, in the sense of Itô or of Stratonovich.

Stratonovich's equation dX = b dt + √ε σ∘dW is Itô's with the drift b + ½ε Σⱼ (σⱼ·∇)σⱼ, where σⱼ
are the columns of σ. The two have the same action, but not the same prefactors or samples.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .autodiff import gradient, variable
from .covariance import Covariance, DenseCovariance, DiagonalCovariance, matvec
from .hamiltonian import Diffusion, Time
from .user.function import UserFunction


class UserAmplitude(UserFunction):
    """A user's σ, which shows by its shape whether it is a diagonal or a matrix.

    Attributes:
        diagonal: Whether each component has a noise of its own.
    """

    diagonal = True

    def sigma(self, t: Time, x: Tensor) -> Tensor:
        """Returns σ in flat coordinates: `(..., n)` if it is diagonal, or else `(..., n, m)`."""
        values, space = self.at(t, x), self.space
        if space.grid is not None:
            values = values / math.sqrt(space.cell_volume)
        if self.diagonal:
            return values
        values = values.reshape(*values.shape[:-1], space.size, -1)
        if not space.complex:
            return values
        # The real and the imaginary part of the noise are independent, and σ multiplies their sum.
        real, imaginary = values.chunk(2, -2)
        return torch.cat([values, torch.cat([-imaginary, real], -2)], -1)

    def covariance(self, t: Time, x: Tensor) -> Covariance:
        """Returns a = σσᵀ."""
        sigma = self.sigma(t, x)
        if not self.diagonal:
            return FactoredCovariance(sigma)
        squares = sigma.square()
        if self.space.complex:
            squares = squares + squares.roll(self.space.size // 2, -1)
        return DiagonalCovariance(squares)

    def _fits(self, shape: tuple[int, ...]) -> bool:
        size = math.prod(self.space.shape)
        states = [self.space.shape, (size,), *[()] * (size == 1)]
        if shape not in states and shape[:-1] not in states:
            return False
        self.diagonal, self.shape = shape in states, shape
        self.out = (math.prod(shape) * self.space.size // size,)
        return True


class FactoredCovariance(DenseCovariance):
    """a = σσᵀ for matrices σ, `(..., n, m)`. Only `matrix` forms a."""

    def __init__(self, sigma: Tensor) -> None:
        self.sigma, self.size = sigma, sigma.shape[-2]
        self.rounding = torch.finfo(sigma.dtype).eps

    @property
    def matrices(self) -> Tensor:  # type: ignore[override]
        return self.sigma @ self.sigma.mT

    @property
    def rank(self) -> int:
        return self.sigma.shape[-1]

    def apply(self, v: Tensor) -> Tensor:
        return matvec(self.sigma, matvec(self.sigma.mT, v))

    def apply_function(self, function: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
        values, vectors = self._eigenpairs
        count, values = vectors.shape[-1], function(values)
        # The eigenvalues beyond the rank are all zero, and need no vectors.
        rest = values[..., -1:] * (count < self.size)
        return rest * v + matvec(vectors, (values[..., :count] - rest) * matvec(vectors.mT, v))

    def amplitude(self, w: Tensor) -> Tensor:
        return matvec(self.sigma.detach(), w)

    def amplitude_transpose(self, p: Tensor) -> Tensor:
        return matvec(self.sigma.detach().mT, p)

    def check(self) -> None:
        if not self.sigma.isfinite().all():
            raise ValueError("The diffusion contains NaN or infinity. Make it finite.")

    @cached_property
    def _eigenpairs(self) -> tuple[Tensor, Tensor]:
        """All n eigenvalues, largest first, and the eigenvectors of the first m."""
        sigma = self.sigma.detach().nan_to_num(0, 0, 0)
        vectors, roots, _ = torch.linalg.svd(sigma, full_matrices=False)
        # With rows of unit length, the rank does not depend on the units of the components.
        scaled = torch.linalg.svdvals(torch.nn.functional.normalize(sigma, dim=-1, eps=1e-300))
        values = roots.square() * (scaled.square() >= 8 * self.rounding * self.size)
        return torch.nn.functional.pad(values, (0, self.size - values.shape[-1])), vectors


@dataclass(frozen=True)
class StratonovichDiffusion(Diffusion):
    """A diffusion whose drift `b` is meant in the sense of Stratonovich."""

    amplitude: UserAmplitude

    def ito_drift(self, t: Time, x: Tensor, eps: float) -> Tensor:
        """The term of order ε has no graph."""
        (correction,) = self.space.chunked(lambda t, x: (self._correction(t, x),), t, x)
        return self.b(t, x) + eps / 2 * correction

    @torch.enable_grad()
    def _correction(self, t: Time, x: Tensor) -> Tensor:
        """Returns Σⱼ (σⱼ·∇)σⱼ."""
        sigma = self.amplitude.sigma(t, x := variable(x))
        if self.amplitude.diagonal:
            # If each σᵢ depends on xᵢ alone, one backward pass gives all ∂σᵢ/∂xᵢ.
            slopes, probe = gradient(sigma, x), self.space.random(self.space.size).expand_as(x)
            misfit = (gradient(sigma, x, probe) - probe * slopes).abs()
            if not (misfit > 64 * self.rounding * (probe * slopes).abs()).any():
                return slopes * sigma.detach()
            sigma = sigma.diag_embed()
        # The transposed Jacobian is linear in the weights, so its gradient is the Jacobian.
        weights = variable(torch.zeros_like(sigma))
        transposed = gradient(sigma, x, weights, create_graph=True)
        total = torch.zeros_like(x)
        for j, column in enumerate(sigma.detach().unbind(-1)):
            total += gradient(transposed, weights, column)[..., j]
        return total
