"""The functional to second order around one path, by autograd."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..._old.problem import gradient, gradients
from .clock import Clock
from .functional import Value


@dataclass(frozen=True)
class Step:
    """A change of the nodes, and of the logarithms of the intervals' durations."""

    nodes: Tensor
    stretch: Tensor

    def __add__(self, other: "Step") -> "Step":
        return Step(self.nodes + other.nodes, self.stretch + other.stretch)

    def __mul__(self, factor: float) -> "Step":
        return self if factor == 1 else Step(self.nodes * factor, self.stretch * factor)


class Expansion(ABC):
    """Gradient and Hessian in the nodes.

    Args:
        p, multiplier: The momenta that weigh the curvature of drift and observable. Those of
            `value` would do, but a stiff penalty makes them wild until the path is feasible.

    Attributes:
        damping: The Levenberg-Marquardt parameter, which `solve` may raise.
        positive: Whether the last `solve` found no direction of negative curvature.
    """

    def __init__(self, value: Value, p: Tensor, multiplier: float, damping: float = 0.0) -> None:
        self.value, self.functional = value, value.functional
        self.problem = problem = value.functional.problem
        self.shape = value.x.shape
        self.multiplier, self.damping, self.positive = multiplier, damping, True
        self.clock: Clock | None = None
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
                # A norm has no gradient at 0, where paths often start.
                self.slope = gradient(observed, self.last, create_graph=True).nan_to_num(0, 0, 0)
        force = gradient(exact, self.x, actual).view(self.shape)
        inner = self.functional.sample_transpose(-force, value.p)
        self.gradient = self._with_end(inner, value.multiplier * self.slope)

    @abstractmethod
    def solve(self, load: Tensor, tolerance: float) -> Tensor:
        """Applies the inverse of the damped Hessian, with the durations eliminated."""

    @abstractmethod
    def precondition(self, load: Tensor) -> Tensor:
        """A positive definite approximation of the inverse Hessian."""

    def free_durations(self, negligible: Tensor) -> None:
        """Adds the durations to the unknowns, where more than a `negligible` action is at stake."""
        value, functional = self.value, self.functional
        weights = functional.mesh.weights
        kinetic = (weights * (value.velocity.square() @ (1 / functional.penalty.variances))).sum(1)
        slowness = kinetic / functional.mesh.widths
        if math.isfinite(self.problem.duration) and slowness.min() > 1e-3 * slowness.max():
            # Without a wait to take time from, nothing can shift.
            return
        p = value.weighting(value.velocity)
        force = gradient(self.flow, self.x, p.flatten(0, 1)) - self.force
        coupling = functional.local_transpose(force.view(self.shape), -p)
        coupling[0, 0] = 0
        if self.problem.end.point is not None:
            coupling[-1, -1] = 0
        slope = value.interval_actions - (weights * (value.p * value.velocity).sum(-1)).sum(1)
        widths, anchored = functional.mesh.widths, functional.penalty.widths
        slope = slope + 2 * functional.tether * anchored * (1 - anchored / widths)
        curvature = (weights * (p * value.velocity).sum(-1)).sum(1) + slope.abs() + negligible
        curvature = curvature + 2 * functional.tether * anchored**2 / widths
        power = self.p.view(self.shape).square() @ functional.penalty.variances
        inertia = kinetic + (weights * power).sum(1) + negligible
        self.clock = Clock(
            functional.mesh, slope, coupling, curvature, inertia, self.problem.duration
        )

    def newton_step(self, tolerance: float) -> tuple[Step, Tensor]:
        """The step, and the rate at which the merit falls along it."""
        slope = self.clock.gradient if self.clock else self.gradient.new_zeros(self.shape[0])
        step = self._step(-self.gradient, -slope, tolerance)
        return step, -(self.gradient * step.nodes).sum() - slope @ step.stretch

    def correction(self, p: Tensor, multiplier: Tensor) -> Step:
        """The step that undoes unforeseen changes of p and the multiplier."""
        work = (self.functional.mesh.weights * (p * self.value.velocity).sum(-1)).sum(1)
        step = self._step(-self.pull_back(p, multiplier), work, 0.2)
        return Step(step.nodes.nan_to_num(0, 0, 0), step.stretch.nan_to_num(0, 0, 0))

    def _step(self, load: Tensor, stretching: Tensor, tolerance: float) -> Step:
        if self.clock is None:
            return Step(self.solve(load, tolerance), torch.zeros_like(stretching))
        self.settle_damping()
        held = self.clock.response(stretching, self.damping)
        nodes = self.solve(load - self._from_durations(held), tolerance)
        stretch = self.clock.response(stretching - self._to_durations(nodes), self.damping)
        return Step(nodes, stretch)

    def settle_damping(self) -> None:  # noqa: B027
        """Raises the damping as far as is known to be needed before a solve."""

    def _to_durations(self, nodes: Tensor) -> Tensor:
        assert self.clock is not None
        return (self.clock.coupling * self.functional.local(nodes)).sum((1, 2))

    def _from_durations(self, stretch: Tensor) -> Tensor:
        assert self.clock is not None
        return self.functional.join(self.clock.coupling * stretch[:, None, None])

    def reach(self, step: Step) -> Value:
        functional = self.functional
        if self.clock is not None:
            functional = replace(functional, mesh=self.clock.stretched(step.stretch))
        return functional.evaluate(self.value.nodes + step.nodes)

    def second_derivatives(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        """∂²H/∂x² and ∂²H/∂p∂x, applied to rows."""
        curvature, tangent = gradients(self.force, (self.x, self.p), direction)
        return curvature, tangent

    def end_curvature(self, direction: Tensor) -> Tensor:
        return self.multiplier * gradient(self.slope, self.last, direction).nan_to_num(0, 0, 0)

    @cached_property
    def stiffness(self) -> float:
        """The curvature of the event's penalty."""
        has_event = self.problem.end.level is not None
        return 1 / self.functional.penalty.compliance if has_event else 0.0

    def respond(self, nodes: Tensor, stretch: Tensor | None = None) -> tuple[Tensor, ...]:
        """The first-order changes of p and of the multiplier, and ∂²H/∂x² times the step."""
        x, velocity = self.functional.sample(nodes)
        if stretch is not None:
            velocity = velocity - stretch[:, None, None] * self.value.velocity
        curvature, tangent = self.second_derivatives(x.flatten(0, 1))
        p = self.value.weighting(velocity - tangent.view(self.shape))
        return p, -self.stiffness * (self.slope @ nodes[-1]), curvature.view(self.shape)

    def pull_back(self, p: Tensor, multiplier: Tensor, force: Tensor | float = 0.0) -> Tensor:
        """The change of the gradient that changes of p, multiplier and force cause."""
        force = force + gradient(self.flow, self.x, p.flatten(0, 1)).view(self.shape)
        return self._with_end(self.functional.sample_transpose(-force, p), multiplier * self.slope)

    def apply(self, step: Tensor) -> Tensor:
        """The Hessian times a step of the nodes, which the durations follow if they are free."""
        image = self._with_end(self.pull_back(*self.respond(step)), self.end_curvature(step[-1]))
        if self.clock is not None:
            image -= self._from_durations(
                self.clock.response(self._to_durations(step), self.damping)
            )
        return image

    def _with_end(self, nodes: Tensor, momentum: Tensor) -> Tensor:
        nodes[-1] -= momentum
        return self.functional.free(nodes)
