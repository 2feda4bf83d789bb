"""Newton steps for large states, by preconditioned conjugate gradients.

The preconditioner inverts the Hessian of the linear problem ½∫|ẏ − Ly|²/a dt, which separates into
the modes of L in space and those of the mesh in time: the fast diagonalisation of Lynch, Rice and
Thomas, Numer. Math. 6 (1964) 185. So the number of steps does not grow with the grid.
"""

from functools import cached_property

import torch
from torch import Tensor

from ..._linalg.block_tridiagonal import assemble, inverse_cholesky
from ..._linalg.conjugate_gradients import conjugate_gradients
from .model import QuadraticModel

_MOST_STEPS = 200


class IterativeModel(QuadraticModel):
    """Uses only products with the second derivatives of H."""

    def _differentiate(self) -> Tensor:
        self.linearisation = self.problem.dynamics.linearise(self.mesh.times, self.value.x, self.p)
        return self.linearisation.force.detach()

    def _products(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.linearisation.products(y)

    def _adjoint(self, q: Tensor) -> Tensor:
        return self.linearisation.adjoint(q)

    def solve(self, load: Tensor, tolerance: Tensor) -> Tensor:
        solution, _, self.indefinite = conjugate_gradients(
            self.apply, self.precondition, load, self.damping, tolerance, _MOST_STEPS
        )
        return solution

    def precondition(self, load: Tensor) -> Tensor:
        solution = self._linear_inverse(load)
        if self.functional.has_level:
            # The level's penalty has rank one, and enters by the formula of Sherman and Morrison.
            update = self._level_update
            solution.addcmul_(update, (update * load).sum((1, 2), keepdim=True), value=-1)
        return self.tangent(solution)

    def _linear_inverse(self, load: Tensor) -> Tensor:
        (shapes, inverse, update), basis = self._separated, self.problem.basis
        modes = basis.to_modes(shapes.mT @ load, dual=True)
        modes = (inverse * modes).addcmul_(update, (update * modes).sum(1, keepdim=True), value=-1)
        return shapes @ basis.from_modes(modes)

    @cached_property
    def _level_update(self) -> Tensor:
        load = torch.zeros_like(self.gradient)
        load[:, -1] = self.end_slope
        response, stiffness = self._linear_inverse(load), self.functional.stiffness
        susceptibility = (self.end_slope * response[:, -1]).sum(1)
        return response.mul((stiffness / (1 + stiffness * susceptibility)).sqrt()[:, None, None])

    @cached_property
    def _separated(self) -> tuple[Tensor, Tensor, Tensor]:
        """The modes in time, the inverse eigenvalues, and the update for the term at a free end."""
        problem, mesh, rates = self.problem, self.mesh, self.problem.basis.rates
        values = mesh.element.from_lobatto
        slopes = self.functional.to_slopes / mesh.widths[..., None, None]
        weights, extra = mesh.weights[..., None], self._extra_decay()[..., None]
        mass = assemble(values.T @ (weights * values), 1)
        stiffness = assemble(
            slopes.mT @ (weights * slopes) + values.T @ (weights * extra**2 * values), 1
        )
        free = slice(int(problem.start.fixed), mass.shape[1] - problem.end.fixed)
        # The shift centres a spectrum that is too wide for float64 to hold from one side.
        shift = (1 / (mesh.widths.amin(1) * mesh.widths.sum(1)))[:, None, None]
        whitening = inverse_cholesky((stiffness + shift * mass)[:, free, free])[0]
        masses, vectors = torch.linalg.eigh(
            (whitening @ mass[:, free, free] @ whitening.mT).nan_to_num()
        )
        shapes = mass.new_zeros(*mass.shape[:2], masses.shape[1])
        shapes[:, free] = whitening.mT @ vectors
        masses = masses[..., None].clamp(min=0)
        squares = rates.abs().square() + mesh.edges[:, :1, None] ** -2 * (not problem.start.fixed)
        inverse = 1 / ((1 - shift * masses).clamp(min=1e-15) + masses * squares)
        at_end = shapes[:, -1, :, None] * inverse
        decay = (-rates.real).clamp(min=0) + extra[:, -1, -1:]
        update = at_end * (decay / (1 + decay * (shapes[:, -1:] @ at_end))).sqrt()
        variances = problem.modal_variances[0] + self.functional.regulariser.shift[:, 0, :, :1]
        return shapes, inverse * variances, update * variances.sqrt()

    def _extra_decay(self) -> Tensor:
        """Returns how much faster than its linear part the drift pulls back, at each point."""
        offset = self.value.x - self.problem.origin
        pull = self.problem.basis.apply(offset, dual=True) - self._adjoint(offset)
        return ((pull * offset).sum(3) / (offset.square().sum(3) + 1e-300)).clamp(min=0)
