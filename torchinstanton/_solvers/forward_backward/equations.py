"""One pass backward and one forward through Hamilton's equations, on one mesh and one grid.

Let y = x − origin, and q = p/λ with the multiplier λ. The stiff linear part L is solved for
exactly, mode by mode, and all other terms are taken from the previous iterate:

    −dq⁺/dt = Lᵀq⁺ + s·G,             G = ∂ₓH/λ − Lᵀq,   q⁺(end) = ∇O,
     dy⁺/dt = L y⁺ + s·N + λ⁺ a q⁺,    N = b − L y,       y⁺(start) = λ⁺ C q⁺(start).

Here s is the strength of the nonlinearity, and C the covariance of the start. The observable O
responds to λ⁺ with the susceptibility χ = ∫⟨q⁺, a q⁺⟩dt + ⟨q⁺, C q⁺⟩(start). The end condition
chooses λ⁺ from that, and the action is ½(λ⁺)²χ.

An iterate holds the modes of y and of q, as `(2, intervals, points, modes)`.
"""

from functools import cached_property

import torch
from torch import Tensor

from ..._discretisation.galerkin import Propagator
from ..._discretisation.mesh import Mesh
from ..._discretisation.path import Path
from ..._problem.autodiff import pull_back, variable
from ..._problem.coarse import Affine
from ..._problem.problem import Problem


class Equations:
    """The discrete equations of a problem on a mesh."""

    def __init__(self, problem: Problem, mesh: Mesh) -> None:
        self.problem, self.mesh, self.basis = problem, mesh, problem.basis
        rates = self.basis.stable_rates
        self.propagator = Propagator(mesh, rates)
        # Factors of another dtype than the modes would be converted in every product.
        dtype = self.basis.to_modes(problem.origin).dtype
        self._rates = rates.to(dtype), rates.conj().to(dtype).resolve_conj()
        self._weights = (mesh.weights[..., None] * self.basis.weights).to(dtype)
        self._left, self._right = mesh.element.left.to(dtype), mesh.element.right.to(dtype)
        variances, diagonal = problem.modal_variances
        self._variances = variances.to(dtype) if diagonal else None
        affine = isinstance(getattr(problem.end, "function", None), Affine)
        self._fixed_tangent = self._tangent(problem.origin) if affine else None

    def image(self, modes: Tensor, multiplier: float, strength: float) -> tuple[Tensor, ...]:
        """Returns the next iterate, its multiplier and its susceptibility."""
        problem, basis, (y, q) = self.problem, self.basis, modes.unbind()
        x = basis.from_modes(y).add_(problem.origin)
        drift, force = self._nonlinear_terms(x, y, q, multiplier or 1.0, strength)
        slope, intercept = self._fixed_tangent or self._tangent(self.mesh.element.right @ x[-1])
        q = self.propagator.backward(force, slope)
        forcing, (first, spread) = self.forcing(q, x), self._start(q)
        weighted = (q * self._weights).view(-1)
        susceptibility = weighted.vdot(forcing.view(-1)).real + spread
        # What the observable would be without noise, to first order around the present path.
        work = weighted.vdot(drift.view(-1)) - (force * self._weights).view(-1).vdot(y.reshape(-1))
        new = problem.end.multiplier(intercept + work.real, susceptibility)
        y = self.propagator.forward(
            drift.addcmul_(forcing, new), first if isinstance(first, float) else new * first
        )
        return torch.stack([y, q]), new, susceptibility

    def forcing(self, q: Tensor, x: Tensor) -> Tensor:
        """Returns the modes of a(t, x)·q from those of q."""
        if self._variances is not None:
            return self._variances * q
        dynamics, q = self.problem.dynamics, self.basis.from_modes(q, dual=True)
        parts = self.mesh.times, x.expand_as(q), q
        return self.basis.to_modes(
            dynamics.space.chunked(lambda *v: (dynamics.forcing(*v),), *parts)[0]
        )

    def response(self, q: Tensor) -> Tensor:
        """Returns y for the momentum q, by the linear part alone."""
        return self.propagator.forward(self.forcing(q, self.problem.origin), self._start(q)[0])

    def adjoint_response(self, p: Tensor) -> Tensor:
        """Returns the q that ends at this momentum, by the linear part alone."""
        return self.propagator.backward(self.blank, self.basis.to_modes(p, dual=True))

    def linear_solution(self) -> Tensor:
        """Returns an iterate whose y about meets the end condition without the nonlinear terms."""
        problem, random = self.problem, self.problem.space.random(self.problem.space.size)

        def respond(p: Tensor) -> Tensor:
            return self.response(self.adjoint_response(p))

        p = problem.end.aim(problem.origin, lambda p: self.end_of(respond(p)), random)
        return torch.stack([respond(p), self.blank])

    def end_of(self, modes: Tensor, dual: bool = False) -> Tensor:
        """Returns y at the end from its modes, or q if `dual`."""
        return self.basis.from_modes(self._right @ modes[-1], dual)

    def path(self, modes: Tensor, multiplier: float) -> Path:
        x = self.basis.from_modes(modes[0]) + self.problem.origin
        p = self.basis.from_modes(modes[1], dual=True) * multiplier
        return Path(self.mesh.edges, x, p, multiplier)

    def modes_of(self, path: Path) -> Tensor:
        y = self.basis.to_modes(path.x - self.problem.origin)
        return torch.stack([y, self.basis.to_modes(path.p / (path.multiplier or 1.0), dual=True)])

    def _nonlinear_terms(
        self, x: Tensor, y: Tensor, q: Tensor, multiplier: float, strength: float
    ) -> tuple[Tensor, Tensor]:
        """Returns the modes of s·N and s·G."""
        if not strength:
            return torch.zeros_like(y), torch.zeros_like(q)
        basis, dynamics = self.basis, self.problem.dynamics

        def derivatives(t: Tensor, x: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
            with torch.enable_grad():
                drift = terms = dynamics.drift(t, x := variable(x))
                if not dynamics.additive:
                    terms = drift + dynamics.forcing(t, x, q) * (multiplier / 2)
            return drift.detach(), pull_back([terms], x, [q])

        rows = self._times, x.flatten(0, 1), basis.from_modes(q.flatten(0, 1), dual=True)
        drift, force = dynamics.space.chunked(derivatives, *rows)
        drift = basis.to_modes(drift).view_as(y).addcmul_(self._rates[0], y, value=-1)
        force = basis.to_modes(force, True).view_as(q).addcmul_(self._rates[1], q, value=-1)
        return (drift, force) if strength == 1 else (drift.mul_(strength), force.mul_(strength))

    def _tangent(self, last: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the modes of the observable's slope, and its tangent's value at the origin."""
        value, slope = self.problem.end.observe(last)
        return self.basis.to_modes(slope, dual=True), value - slope @ (last - self.problem.origin)

    def _start(self, q: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """Returns the modes of Cq at the start, and ⟨q, Cq⟩."""
        covariance = self.problem.start.covariance
        if not covariance.rank:
            return 0.0, 0.0
        momentum = self.basis.from_modes(self._left @ q[0], dual=True)
        shift = covariance.apply(momentum)
        return self.basis.to_modes(shift), momentum @ shift

    @property
    def blank(self) -> Tensor:
        """Zero, as the modes of y or of q."""
        return torch.zeros_like(self._weights)

    @cached_property
    def _times(self) -> Tensor:
        return self.mesh.times.flatten()
