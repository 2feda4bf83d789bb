"""The functional to second order around one path, by autograd."""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from ..._problem.problem import gradient
from .functional import Functional, Value


class Expansion(ABC):
    """Gradient and Hessian in the nodes.

    Args:
        p, multiplier: The momenta that weigh the curvature of drift and observable. Those of
            `value` would do, but a stiff penalty makes them wild until the path is feasible.
    """

    def __init__(self, functional: Functional, value: Value, p: Tensor, multiplier: float) -> None:
        self.functional = functional
        self.value = value
        self.problem = problem = functional.problem
        self.shape = value.x.shape
        self.multiplier = multiplier
        actual = value.p.flatten(0, 1)
        with torch.enable_grad():
            self.x = value.x.flatten(0, 1).detach().requires_grad_()
            self.p = p.flatten(0, 1).detach().requires_grad_()
            self.flow = model = exact = problem.drift(self.x)
            if problem.noise.depends_on_state:
                forcing = problem.noise.apply(self.x, self.p)
                exact = exact + problem.noise.apply(self.x, actual) / 2
                model, self.flow = model + forcing / 2, model + forcing
            self.force = gradient(model, self.x, self.p, create_graph=True)
            self.last = (problem.start + value.nodes[-1]).requires_grad_()
            self.slope = torch.zeros_like(self.last)
            if problem.end.observable is not None:
                observed = problem.end.observable(self.last[None])
                self.slope = gradient(observed, self.last, create_graph=True)
        force = gradient(exact, self.x, actual).view(self.shape)
        self.boundary_gradient = functional.sample_transpose(-force, value.p)
        self.gradient = self._with_end(self.boundary_gradient.clone(), value.multiplier * self.slope)

    @abstractmethod
    def solve(self, load: Tensor, damping: float, tolerance: float) -> tuple[Tensor, float, bool]:
        """Applies the inverse of the damped Hessian, to a relative `tolerance`.

        Returns:
            The solution, the damping it took, and whether the damped Hessian proved positive.
        """

    @abstractmethod
    def precondition(self, load: Tensor) -> Tensor:
        """A positive definite approximation of the inverse Hessian."""

    def second_derivatives(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        """∂²H/∂x² and ∂²H/∂p∂x, applied to rows."""
        if not self.force.requires_grad:
            return torch.zeros_like(direction), torch.zeros_like(direction)
        curvature, tangent = torch.autograd.grad(
            self.force, (self.x, self.p), direction, retain_graph=True, materialize_grads=True
        )
        return curvature, tangent

    def end_curvature(self, direction: Tensor) -> Tensor:
        return self.multiplier * gradient(self.slope, self.last, direction)

    @cached_property
    def stiffness(self) -> float:
        """The curvature of the event's penalty."""
        has_event = self.problem.end.level is not None
        return 1 / self.functional.penalty.compliance if has_event else 0.0

    def respond(self, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The first-order changes of p and of the multiplier, and ∂²H/∂x² times the step."""
        x, velocity = self.functional.sample(step)
        curvature, tangent = self.second_derivatives(x.flatten(0, 1))
        forcing = velocity - tangent.view(self.shape)
        p = self.functional.momenta(self.value.factor, self.value.x, forcing)
        return p, -self.stiffness * (self.slope @ step[-1]), curvature.view(self.shape)

    def pull_back(self, p: Tensor, multiplier: Tensor, force: Tensor | float = 0.0) -> Tensor:
        """The change of the gradient that changes of p, multiplier and force cause."""
        force = force + gradient(self.flow, self.x, p.flatten(0, 1)).view(self.shape)
        return self._with_end(self.functional.sample_transpose(-force, p), multiplier * self.slope)

    def apply(self, step: Tensor) -> Tensor:
        """The Hessian times a step."""
        return self._with_end(self.pull_back(*self.respond(step)), self.end_curvature(step[-1]))

    def _with_end(self, nodes: Tensor, momentum: Tensor) -> Tensor:
        nodes[-1] -= momentum
        return self.functional.free(nodes)

    def lowest_curvature(self, steps: int) -> tuple[float, Tensor]:
        """The lowest eigenpair of the preconditioned Hessian, by Lanczos from a random vector."""
        load = self.functional.free(self.problem.space.random(*self.gradient.shape))
        # Smoothing in time and space first gives the slow modes, which can be unstable, a lead.
        smooth = self.precondition(load)
        load = load * (smooth.norm() / load.norm()) * 1e-2 + smooth
        vectors, diagonal, beside = [], [], []
        previous = torch.zeros_like(load)
        for _ in range(steps):
            vector = self.precondition(load)
            size = (load * vector).sum().clamp(min=1e-300).sqrt()
            load, vector = load / size, vector / size
            image = self.apply(vector)
            vectors.append(vector)
            diagonal.append((image * vector).sum())
            beside.append(size)
            load, previous = image - diagonal[-1] * load - size * previous, load
        matrix = torch.diag(torch.stack(diagonal)) + torch.diag(torch.stack(beside)[1:], -1)
        values, mixtures = torch.linalg.eigh(matrix.nan_to_num(0, 0, 0))
        return float(values[0]), torch.tensordot(mixtures[:, 0], torch.stack(vectors), 1)
