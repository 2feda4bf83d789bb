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

import torch
from torch import Tensor

from ..._discretisation.galerkin import Propagator
from ..._discretisation.mesh import Mesh
from ..._discretisation.modes import modes_of
from ..._discretisation.path import Path
from ..._discretisation.term import Term
from ..._linalg.real import dot
from ..._problem.problem import Problem


def nonlinear_term(problem: Problem) -> Term:
    """Returns N, which here has no part of the forcing. Its transpose gives G, for c = λ."""
    modes = modes_of(problem)
    return Term(modes, problem.basis.stable_rates, modes.drift)


class Equations:
    """The discrete equations on a mesh, for the problem that `term` belongs to."""

    def __init__(self, term: Term, mesh: Mesh) -> None:
        self.term, self.modes, self.mesh = term, term.modes, mesh
        self.problem, self.basis = self.modes.problem, self.modes.basis
        self.propagator = Propagator(mesh, self.basis.stable_rates)
        # Factors of another dtype than the modes would be converted in every product.
        dtype, self._times = self.modes.zero.dtype, mesh.times.flatten()
        self._weights = (mesh.weights[..., None] * self.basis.weights).to(dtype)
        self._left, self._right = mesh.element.left.to(dtype), mesh.element.right.to(dtype)
        self._fixed_tangent = self._tangent(self.blank) if self.problem.end.is_affine else None

    def image(
        self,
        iterate: Tensor,
        multiplier: Tensor | float,
        strength: float,
        keep_symmetry: bool = False,
    ) -> tuple[Tensor, ...]:
        """Returns the next iterate, its multiplier and its susceptibility.

        Args:
            keep_symmetry: Whether to take the forcing `without_rounding`.
        """
        y, q = iterate.unbind()
        drift, force = self._nonlinear_terms(y, q, multiplier, strength)
        slope, intercept = self._fixed_tangent or self._tangent(y)
        q = self.propagator.backward(force, slope)
        forcing, (first, spread) = self.forcing(q, y), self._start(q)
        if keep_symmetry:
            forcing = self.modes.without_rounding(forcing.flatten(0, 1)).view_as(forcing)
        weighted = q * self._weights
        susceptibility = dot(self.modes.forced(weighted), forcing) + spread
        # What the observable would be without noise, to first order around the present path.
        work = dot(weighted, drift) - dot(force.mul_(self._weights), y)
        new = self.problem.end.multiplier(intercept + work, susceptibility)
        y = self.propagator.forward(self.modes.add_forced_(drift, new * forcing), new * first)
        return torch.stack([y, q]), new, susceptibility

    def forcing(self, q: Tensor, y: Tensor) -> Tensor:
        """Returns the forced modes of a(t, x)·q."""
        forced = self.modes.forced(q)
        rows = self.modes.apply_along(self._times, y.flatten(0, 1), forced.flatten(0, 1)[None])
        return rows.reshape(forced.shape)

    def response(self, q: Tensor) -> Tensor:
        """Returns y for the momentum q, by the linear part alone."""
        forcing = self.modes.embed(self.forcing(q, self.blank))
        return self.propagator.forward(forcing, self._start(q)[0])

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

    def end_of(self, values: Tensor, dual: bool = False) -> Tensor:
        """Returns y at the end from its modes, or q if `dual`."""
        return self.basis.from_modes(self._right @ values[-1], dual)

    def path(self, iterate: Tensor, multiplier: float) -> Path:
        x = self.basis.from_modes(iterate[0]) + self.problem.origin
        p = self.basis.from_modes(iterate[1], dual=True) * multiplier
        return Path(self.mesh.edges, x, p, multiplier)

    def modes_of(self, path: Path) -> Tensor:
        y = self.basis.to_modes(path.x - self.problem.origin)
        return torch.stack([y, self.basis.to_modes(path.p / (path.multiplier or 1.0), dual=True)])

    def _nonlinear_terms(
        self, y: Tensor, q: Tensor, multiplier: Tensor | float, strength: float
    ) -> tuple[Tensor, Tensor]:
        """Returns the modes of s·N and s·G."""
        if not strength:
            return self.blank, self.blank

        def part(t: Tensor, y: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
            term = self.term.taped(len(y))
            drift, _, *remembered = term.evaluate(y, t, self.modes.forced(q), remember=True)
            force = term.transpose(remembered, torch.ones_like(t) * multiplier, q)
            return (drift, force) if strength == 1 else (strength * drift, strength * force)

        rows = self.problem.space.chunked(part, self._times, y.flatten(0, 1), q.flatten(0, 1))
        return rows[0].view_as(y), rows[1].view_as(q)

    def _tangent(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the modes of the observable's slope, and its tangent's value at the origin."""
        shift = self.end_of(y)
        value, slope = self.problem.end.observe(self.problem.origin + shift)
        return self.basis.to_modes(slope, dual=True), value - slope @ shift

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
