"""The covariance, acting on those modes of the linear part that it forces."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..._old.problem import Problem
from ..modal_noise import modal_variances


class ForcedModes(ABC):
    """Momenta and forcings are rows over the forced modes; `x` has all modes of x − start.

    Attributes:
        index: Picks the forced modes from all modes.
        neutral: Marks those that have no linear restoring force.
        least_rate: A singular covariance gives a seminorm, in which a path seems to stop wherever
            its forced part turns round. It is taken to grow at this rate at least.
    """

    def __init__(self, problem: Problem, index: Tensor | slice) -> None:
        self.problem = problem
        self.index = index
        self.rates = problem.linear.rates[index]
        self.weights = problem.linear.weights[index]
        self.neutral = self.rates.real >= -problem.linear.resolution
        blind = not problem.noise.variances(problem.start).all() and not self.neutral.any()
        self.least_rate = float(-self.rates.real.max()) / 2 if blind else 0.0

    @abstractmethod
    def apply(self, p: Tensor, x: Tensor | None = None) -> Tensor:
        """a(x) p, at the start if there is no `x`."""

    @abstractmethod
    def whiten(self, p: Tensor, x: Tensor) -> Tensor:
        """Real rows with the squared length ⟨p, a(x) p⟩."""

    @abstractmethod
    def chords(self, x: Tensor, stretch: Tensor | float = 1.0) -> Tensor:
        """The noise norm of `stretch` times the differences of rows over the forced modes."""

    @abstractmethod
    def response(self, p: Tensor, rates: Tensor) -> Tensor:
        """Qp for one momentum, where Q solves the Lyapunov equation with these decaying rates."""

    @abstractmethod
    def drop_faint(self, p: Tensor, whitened: Tensor, size: float) -> None:
        """Clears faint columns of `p` and its `whitened` form, of a length below `size` in all."""

    def dot(self, p: Tensor, forcing: Tensor) -> Tensor:
        return (self.weights * (p.conj() * forcing).real).sum(-1)

    def embed(self, forced: Tensor) -> Tensor:
        """The rows over all modes that vanish on the unforced ones."""
        modes = forced.new_zeros(*forced.shape[:-1], len(self.problem.linear.rates))
        modes[..., self.index] = forced
        return modes


class _Independent(ForcedModes):
    """Each mode is forced on its own, so the unforced ones can be left out."""

    def __init__(self, problem: Problem, variances: Tensor) -> None:
        super().__init__(problem, slice(None) if variances.all() else variances.nonzero()[:, 0])
        self.variances = variances[self.index]

    def apply(self, p: Tensor, x: Tensor | None = None) -> Tensor:
        return self.variances * p

    def whiten(self, p: Tensor, x: Tensor) -> Tensor:
        return real_rows((self.weights * self.variances).sqrt() * p)

    def chords(self, x: Tensor, stretch: Tensor | float = 1.0) -> Tensor:
        moves = stretch * x.diff(dim=0)
        return self.dot(moves / self.variances, moves).sqrt()

    def response(self, p: Tensor, rates: Tensor) -> Tensor:
        return self.variances / (-2 * rates.real) * p

    def drop_faint(self, p: Tensor, whitened: Tensor, size: float) -> None:
        columns = whitened.view(len(p), -1)
        kept = columns.square().sum(0) > size**2 / columns.shape[1]
        columns.mul_(kept)
        real_rows(p).mul_(kept)


class _Coupled(ForcedModes):
    """Any covariance, applied to states."""

    def apply(self, p: Tensor, x: Tensor | None = None) -> Tensor:
        linear, start = self.problem.linear, self.problem.start
        momenta = linear.from_modes(p, dual=True)
        states = start.expand_as(momenta) if x is None else start + linear.from_modes(x)
        return linear.to_modes(self.problem.noise.apply(states, momenta))

    def whiten(self, p: Tensor, x: Tensor) -> Tensor:
        linear = self.problem.linear
        states = self.problem.start + linear.from_modes(x)
        return self.problem.noise.root(states, linear.from_modes(p, dual=True))

    def chords(self, x: Tensor, stretch: Tensor | float = 1.0) -> Tensor:
        moves = self.problem.linear.from_modes(stretch * x.diff(dim=0))
        middles = self.problem.start + self.problem.linear.from_modes((x[:-1] + x[1:]) / 2)
        return (moves * self.problem.noise.solve(middles, moves)).sum(-1).clamp(min=0).sqrt()

    def response(self, p: Tensor, rates: Tensor) -> Tensor:
        # Q = ∫ exp(Lτ) a exp(Lᵀτ) dτ. In log τ the trapezoidal rule converges exponentially.
        decay, size = -rates.real, rates.abs()
        slowest, fastest, angle = torch.stack(
            [decay.min(), size.max(), (decay / size).clamp(max=1).asin().min()]
        ).tolist()
        low, high = math.log(1e-6 / fastest), math.log(10 / slowest)
        count = min(math.ceil(2.5 * (high - low) / angle), 4096)
        times = torch.linspace(low, high, count + 1, dtype=decay.dtype, device=p.device).exp()
        total = torch.zeros_like(p)
        for tau in times[:, None].split(self.problem.chunk):
            factors = (rates * tau).exp()
            total += (tau * factors * self.apply(factors.conj() * p)).sum(0)
        return total * ((high - low) / count)

    def drop_faint(self, p: Tensor, whitened: Tensor, size: float) -> None:
        """Whitening mixes the columns, so none can be judged on its own."""


def forced_modes(problem: Problem) -> ForcedModes:
    variances, diagonal = modal_variances(problem)
    if diagonal and variances.any():
        return _Independent(problem, variances)
    return _Coupled(problem, slice(None))


def real_rows(modes: Tensor) -> Tensor:
    """A view with real and imaginary parts side by side."""
    return torch.view_as_real(modes).flatten(-2) if modes.is_complex() else modes


def like_modes(rows: Tensor, modes: Tensor) -> Tensor:
    """The inverse of `real_rows`, for rows that are as real or complex as `modes`."""
    return torch.view_as_complex(rows.unflatten(-1, (-1, 2))) if modes.is_complex() else rows
