"""Hamilton's equations on a mesh, in the modes of the linear part."""

from functools import cached_property

import torch
from torch import Tensor

from ..._problem.problem import Problem
from ..modal_noise import modal_variances
from .mesh import Mesh
from .propagator import Propagator


def as_real(modes: Tensor) -> Tensor:
    """As a flat real vector, which is a view if `modes` is contiguous."""
    return (torch.view_as_real(modes) if modes.is_complex() else modes).flatten()


def as_modes(real: Tensor, like: Tensor) -> Tensor:
    """The inverse of `as_real`."""
    if like.is_complex():
        return torch.view_as_complex(real.view(*like.shape, 2))
    return real.view(like.shape)


class ModalEquations:
    """The pieces of both equations. Paths in modes have the shape `(intervals, points, modes)`."""

    def __init__(self, problem: Problem, mesh: Mesh) -> None:
        self.problem, self.mesh, self.linear = problem, mesh, problem.linear
        # Growth is left to the nonlinear term, which also knows how it saturates.
        self.rates = self.linear.rates - self.linear.rates.real.clamp(min=0)
        self.propagator = Propagator(mesh, self.rates)
        variances, diagonal = modal_variances(problem)
        self.variances = variances if diagonal else None
        self.shape = (*mesh.weights.shape, len(self.rates))

    def dot(self, p: Tensor, x: Tensor) -> Tensor:
        """∫⟨p,x⟩dt."""
        return self.dots(p, x)[0]

    def dots(self, p: Tensor, *paths: Tensor) -> list[Tensor]:
        """∫⟨p,x⟩dt for several x."""
        weighted = as_real(p.to(paths[0].dtype)) * self.weights(paths[0])
        return [weighted @ as_real(x) for x in paths]

    def weights(self, like: Tensor) -> Tensor:
        """The weights of that integral for `as_real(like)`."""
        return self._paired_weights if like.is_complex() else self._paired_weights[::2]

    @cached_property
    def _paired_weights(self) -> Tensor:
        weights = self.linear.weights[:, None].expand(-1, 2).flatten()
        return torch.outer(self.mesh.weights.flatten(), weights).flatten()

    def relative_norms(self, paths: Tensor) -> Tensor:
        """Factors in float32 that give each path in `as_real(paths)` the norm 1."""
        roots = self.weights(paths).sqrt()
        return torch.cat([(roots / self.dot(path, path).sqrt()).float() for path in paths])

    def nonlinear_terms(
        self, x: Tensor, x_modes: Tensor, p_modes: Tensor, size: float
    ) -> tuple[Tensor, Tensor]:
        """The `remainder` of the drift, and that of ∂H/∂x at `size` times p, over `size`."""
        p = self.linear.from_modes(p_modes, dual=True).flatten(0, 1)
        drift, adjoint = self.problem.drift_and_adjoint(
            x.flatten(0, 1), p if size == 1 else size * p
        )
        del p
        drift = self.remainder(drift, x_modes)
        return drift, self.remainder(adjoint if size == 1 else adjoint / size, p_modes, dual=True)

    def forcing(self, x: Tensor, p: Tensor) -> Tensor:
        """a(x) p in modes, from `x` in space and `p` in modes."""
        if self.variances is not None:
            return self.variances * p
        rows = self.linear.from_modes(p, dual=True).flatten(0, 1)
        forcing = self.problem.chunked(
            lambda *rows: (self.problem.noise.apply(*rows),), x.flatten(0, 1), rows
        )
        return self.linear.to_modes(forcing[0].view_as(x))

    def remainder(self, rows: Tensor, modes: Tensor, dual: bool = False) -> Tensor:
        """The modes of a right-hand side, less the linear part acting on `modes`."""
        full = self.linear.to_modes(rows, dual).view_as(modes)
        rates = self.rates.conj() if dual else self.rates
        return torch.addcmul(full, rates, modes, value=-1)

    def last(self, modes: Tensor) -> Tensor:
        """The state at t = 0, less the start."""
        return self.linear.from_modes(self.mesh.element.right.to(modes.dtype) @ modes[-1])

    def linear_response(self, x: Tensor, momentum: Tensor) -> tuple[Tensor, Tensor]:
        """x − start and p in modes for an end momentum, without the nonlinear terms."""
        end = self.linear.to_modes(momentum, dual=True)
        p = self.propagator.backward(end.new_zeros(self.shape), end)
        return self.propagator.forward(self.forcing(x, p)), p
