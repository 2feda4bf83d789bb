"""Hamilton's equations on a mesh, in the modes of the linear part."""

import torch
from torch import Tensor

from ..._problem.problem import Problem
from ..modal_noise import modal_variances
from .mesh import Mesh
from .propagator import Propagator


def as_real(modes: Tensor) -> Tensor:
    """A flat real view."""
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
        self.weights = mesh.weights[..., None] * self.linear.weights

    def dot(self, p: Tensor, x: Tensor) -> Tensor:
        """∫⟨p,x⟩dt."""
        return as_real(self.weights * p.to(x.dtype)) @ as_real(x)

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
        p = self.propagator.backward(end.new_zeros(self.weights.shape), end)
        return self.propagator.forward(self.forcing(x, p)), p
