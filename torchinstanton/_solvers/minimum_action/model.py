"""The quadratic model of Φ around a batch of paths.

A change y of the path changes the momentum by q = (a + R)⁻¹(ẏ − H_px y). The second variation is

    ∫ ⟨q, (a + R) q⟩ − ⟨y, H_xx y⟩ dt + terms of the two ends.

This is the primal-dual form: H is expanded around the momentum p̂ that the last step predicted.
The momentum that the path itself gives is wild under a stiff penalty, until the path is feasible.
So it enters only to first order in p − p̂, and the model is that of Φ once the two agree.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .functional import POINTS, Functional, Value, admissible, by_interval, choose, joined
from .retiming import Retiming, retiming_for

# The factor by which a width resists more than it gains from the artificial noise.
_HOLD = 100.0


@dataclass(frozen=True)
class Step:
    """A change of the nodes, and of the logarithms of the widths."""

    nodes: Tensor
    stretch: Tensor

    def plus(self, other: Self, factors: Tensor) -> Self:
        """Adds each path's `other` step times its factor."""
        nodes = torch.addcmul(self.nodes, factors[:, None, None], other.nodes)
        return type(self)(nodes, torch.addcmul(self.stretch, factors[:, None], other.stretch))

    def times(self, factors: Tensor) -> Self:
        return type(self)(factors[:, None, None] * self.nodes, factors[:, None] * self.stretch)


class QuadraticModel(ABC):
    """The gradient and the Hessian in the nodes.

    Args:
        p, multiplier: The predicted momenta.

    Attributes:
        damping: The Levenberg-Marquardt parameters, which a solve may raise.
        indefinite: Marks the paths on which the last solve met negative curvature.
        end_slope: The gradient of the end's observable.
    """

    def __init__(
        self, functional: Functional, value: Value, p: Tensor, multiplier: Tensor, damping: Tensor
    ) -> None:
        self.functional, self.problem, self.value = functional, functional.problem, value
        self.mesh, self.p, self.multiplier, self.damping = value.mesh, p, multiplier, damping
        self.indefinite = torch.zeros_like(damping, dtype=torch.bool)
        self.retiming: Retiming | None = None
        self.first, self.last = functional.ends(value.nodes)
        self.covariance = self.problem.dynamics.covariance(self.mesh.times, value.x, value.p)
        self.inverse = functional.regulariser.inverse(self.covariance)
        self.force = self._differentiate()
        force = self.force + self._adjoint(value.p - p)
        # A norm has no gradient at 0, where paths often start.
        self.end_slope = self.problem.end.observe(self.last)[1].nan_to_num(0, 0, 0)
        gradient = joined(functional.sample_transpose(self.mesh, -force, value.p))
        gradient[:, 0] -= self.problem.start.tilt * self.problem.start.observe(self.first)[1]
        self.gradient = self._with_end(gradient, value.multiplier[:, None] * self.end_slope)

    @abstractmethod
    def _differentiate(self) -> Tensor:
        """Prepares the products below, and returns ∂H/∂x."""

    @abstractmethod
    def _products(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Returns H_px y and H_xx y."""

    @abstractmethod
    def _adjoint(self, q: Tensor) -> Tensor:
        """Returns H_xp q."""

    @abstractmethod
    def solve(self, load: Tensor, tolerance: Tensor) -> Tensor:
        """Applies the inverse of the damped Hessian, from which the widths are eliminated."""

    @abstractmethod
    def precondition(self, load: Tensor) -> Tensor:
        """Applies a positive definite approximation of that inverse."""

    def prepare(self) -> None:  # noqa: B027
        """Raises the damping as far as is known to be needed before a solve."""

    def free_widths(self, free: Tensor, negligible: Tensor) -> None:
        """Adds the widths of the `free` paths to the unknowns.

        Args:
            negligible: For each interval, a gain that is not worth a change of its width.
        """
        value, functional, mesh = self.value, self.functional, self.mesh
        variances = functional.variances[:, None, None]
        kinetic = mesh.integrate((value.velocity.square() / variances).sum(3))
        retiming = retiming_for(self.problem.duration)
        if not (free := free & retiming.pays(kinetic / mesh.widths)).any():
            return
        q = self.inverse(value.velocity)
        coupling = functional.sample_transpose(mesh, self._adjoint(q) - self.force, -q)
        coupling[:, 0, 0] = self.problem.start.tangent(self.first, coupling[:, 0, 0])
        coupling[:, -1, -1] = self.problem.end.tangent(self.last, coupling[:, -1, -1])
        gap = value.p - self.p
        second_order = gap * (self.covariance.apply(gap) + functional.regulariser.apply(gap))
        slope = value.parts - self._work(value.p) + mesh.integrate(second_order.sum(3)) / 2
        # An interval that mostly the artificial noise drives would gain by growing without end.
        work, artificial = self._work(q), (self.p.square() * functional.regulariser.shift).sum(3)
        held = _HOLD * (2 * mesh.integrate(artificial) - work).clamp(min=0)
        # A large slope holds the width back, as while a stiff penalty is far from being met.
        curvature = work + slope.abs() + negligible + held
        # With the force in it, damping also outweighs the coupling on intervals that are very long.
        impulses = self.p.square() + (self.force * mesh.widths[..., None, None]).square()
        inertia = kinetic + mesh.integrate((impulses * variances).sum(3)) + negligible
        curvature = choose(free, curvature, curvature.new_tensor(math.inf))
        unit, shorter = functional.unit, mesh.widths[:, 1:].minimum(mesh.widths[:, :-1])
        heading = (unit.left @ value.velocity[:, 1:] + unit.right @ value.velocity[:, :-1]) / 2
        dual = heading / functional.variances[:, None]
        size = shorter * (heading * dual).sum(2) + negligible[:, 1:] + negligible[:, :-1]
        gauge = dual * (free[:, None] / size).sqrt()[..., None]
        self.retiming = retiming(mesh, slope, coupling, curvature, inertia, gauge)

    def newton_step(self, tolerance: Tensor) -> tuple[Step, Tensor]:
        """Returns the step, and the rate at which Φ falls along it."""
        slope = self.retiming.gradient if self.retiming else torch.zeros_like(self.mesh.widths)
        step = self._step(-self.gradient, -slope, tolerance)
        return step, -(self.gradient * step.nodes).sum((1, 2)) - (slope * step.stretch).sum(1)

    def correction(self, p: Tensor, multiplier: Tensor) -> Step:
        """Returns the step that undoes unforeseen changes of p and of the multiplier."""
        step = self._step(
            -self._pull_back(p, multiplier), self._work(p), torch.full_like(multiplier, 0.2)
        )
        return Step(step.nodes.nan_to_num(0, 0, 0), step.stretch.nan_to_num(0, 0, 0))

    def after(self, step: Step) -> Value:
        """Evaluates Φ after a step."""
        edges = self.retiming.edges(step.stretch) if self.retiming else self.value.edges
        nodes = admissible(self.problem, self.value.nodes + step.nodes)
        return self.functional.evaluate(edges, nodes)

    def respond(
        self, nodes: Tensor, stretch: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the first-order changes of p and of the multiplier, and H_xx y."""
        y, velocity = self.functional.sample(self.mesh, nodes)
        if stretch is not None:
            velocity.addcmul_(stretch[..., None, None], self.value.velocity, value=-1)
        tangent, curvature = self._products(y)
        multiplier = -self.functional.stiffness * (self.end_slope * nodes[:, -1]).sum(1)
        return self.inverse(velocity.sub_(tangent)), multiplier, curvature

    def apply(self, nodes: Tensor) -> Tensor:
        """Returns the undamped Hessian times a change of the nodes, which free widths follow."""
        start, end = self.problem.start, self.problem.end
        image = self._pull_back(*self.respond(nodes))
        image[:, 0] -= start.tilt * start.curvature(self.first, nodes[:, 0])
        bend = end.curvature(self.last, nodes[:, -1]).nan_to_num(0, 0, 0)
        image = self._with_end(image, self.multiplier[:, None] * bend)
        if self.retiming is not None:
            image -= self._from_widths(self.retiming.response(self._to_widths(nodes), self.damping))
            edges, gauge = slice(POINTS - 1, -1, POINTS - 1), self.retiming.gauge
            image[:, edges] += gauge * (gauge * nodes[:, edges]).sum(2, keepdim=True)
        return image

    def tangent(self, nodes: Tensor) -> Tensor:
        """Projects the two ends on their admissible directions, in place."""
        nodes[:, 0] = self.problem.start.tangent(self.first, nodes[:, 0])
        nodes[:, -1] = self.problem.end.tangent(self.last, nodes[:, -1])
        return nodes

    def _step(self, load: Tensor, stretching: Tensor, tolerance: Tensor) -> Step:
        if self.retiming is None:
            return Step(self.solve(load, tolerance), torch.zeros_like(stretching))
        self.prepare()
        held = self.retiming.response(stretching, self.damping)
        nodes = self.solve(load - self._from_widths(held), tolerance)
        return Step(
            nodes, self.retiming.response(stretching - self._to_widths(nodes), self.damping)
        )

    def _work(self, p: Tensor) -> Tensor:
        return self.mesh.integrate((p * self.value.velocity).sum(3))

    def _to_widths(self, nodes: Tensor) -> Tensor:
        assert self.retiming is not None
        return (self.retiming.coupling * by_interval(nodes)).sum((2, 3))

    def _from_widths(self, stretch: Tensor) -> Tensor:
        assert self.retiming is not None
        return joined(self.retiming.coupling * stretch[..., None, None])

    def _pull_back(self, p: Tensor, multiplier: Tensor, force: Tensor | float = 0.0) -> Tensor:
        """Returns the change of the gradient from changes of p, the multiplier and ∂H/∂x."""
        local = self.functional.sample_transpose(self.mesh, -(self._adjoint(p) + force), p)
        return self._with_end(joined(local), multiplier[:, None] * self.end_slope)

    def _with_end(self, nodes: Tensor, momentum: Tensor) -> Tensor:
        nodes[:, -1] -= momentum
        return self.tangent(nodes)
