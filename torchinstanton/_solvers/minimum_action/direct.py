"""Newton steps for small states, with the Hessian as a block-tridiagonal matrix.

Its Cholesky factorisation also tells whether it is positive definite. If not, it is damped until it
is, by the method of Levenberg and Marquardt: κ times a mass matrix is added. The second
derivatives of H and of the observable are also divided by (1 + κ)⁴. So strong damping leaves the
Gauss-Newton matrix, which is positive definite however wrong the predicted momentum is.
"""

from functools import cache, cached_property

import torch
from torch import Tensor

from ..._discretisation.mesh import element
from ..._linalg.block_tridiagonal import ChainFactor
from ..._problem.boundary import Boundary
from .functional import POINTS
from .model import QuadraticModel

# An indefinite Hessian is damped at least this much, and then by this factor more each time.
_LEAST_DAMPING, _GROWTH, _MOST_ATTEMPTS = 1e-6, 8.0, 24


@cache
def _coefficients(device: torch.device) -> tuple[Tensor, Tensor]:
    """Returns the weights of the Gauss points' matrices in an element, and in ΠA(ẏ − Jy)."""
    unit = element(POINTS, device)
    with torch.inference_mode(False):
        values, slopes = unit.from_lobatto, unit.derivative @ unit.from_lobatto
        pairs = (slopes, slopes), (slopes, -values), (-values, slopes), (values, values)
        products = [torch.einsum("g,gi,gj->ijg", unit.weights, *pair) for pair in pairs]
        highest = torch.cat([slopes.T * unit.legendre[-1], -values.T * unit.legendre[-1]], 1)
        return torch.cat(products, 2).flatten(0, 1), highest


class DirectModel(QuadraticModel):
    """Keeps J = H_px and H_xx at every Gauss point as matrices."""

    _factor: ChainFactor | None = None

    def _differentiate(self) -> Tensor:
        derivatives = self.problem.dynamics.hessians(self.mesh.times, self.value.x, self.p)
        self.jacobian, self.curvature, force = derivatives
        return force

    def _products(self, y: Tensor) -> tuple[Tensor, Tensor]:
        y = y[..., None, :]
        return (self.jacobian * y).sum(-1), (self.curvature * y).sum(-1)

    def _adjoint(self, q: Tensor) -> Tensor:
        return (self.jacobian * q[..., None]).sum(-2)

    def solve(self, load: Tensor, tolerance: Tensor) -> Tensor:
        return self.precondition(load)

    def precondition(self, load: Tensor) -> Tensor:
        self.prepare()
        assert self._factor is not None
        return self._factor.solve(load)

    def prepare(self) -> None:
        if self._factor is not None:
            return
        self._factor = ChainFactor(self._damped(slice(None)), self.problem.space.size)
        self.indefinite = self._factor.failed.clone()
        for _ in range(_MOST_ATTEMPTS):
            if not len(rows := (self._factor.failed & self.value.merit.isfinite()).nonzero()[:, 0]):
                break
            raised = (_GROWTH * self.damping).clamp(min=_LEAST_DAMPING)
            self.damping = raised.where(self._factor.failed, self.damping)
            self._factor.replace(rows, self._damped(rows))

    def _damped(self, rows: Tensor | slice) -> Tensor:
        """Returns the elements of the damped Hessian of some paths, with the widths eliminated."""
        elements, n = self._elements[rows].clone(), self.problem.space.size
        if self.damping.any():
            damping = self.damping[rows, None, None, None, None]
            removed = 1 - (1 + damping) ** -4
            blocks = removed * self.mesh.widths[rows, :, None, None, None] * self.curvature[rows]
            blocks.diagonal(dim1=3, dim2=4).addcmul_(damping[..., 0], self._masses[rows, :, None])
            added = _coefficients(blocks.device)[0][:, -POINTS:] @ blocks.flatten(3)
            shape = *added.shape[:2], POINTS, POINTS, n, n
            elements.view(*shape[:3], n, POINTS, n).add_(added.view(shape).transpose(3, 4))
            elements[:, -1, -n:, -n:] += removed[:, 0, 0] * self._end_curvature[rows]
        if self.retiming is not None:
            coupling = self.retiming.coupling[rows].flatten(2)
            yielding = coupling / self.retiming.stiffness(self.damping)[rows, :, None]
            elements.addcmul_(coupling[..., None], yielding[:, :, None], value=-1)
            gauge = self.retiming.gauge[rows]
            elements[:, 1:, :n, :n].addcmul_(gauge[..., None], gauge[:, :, None])
        _restrict(elements[:, 0], slice(n), self.problem.start, self.first[rows])
        _restrict(elements[:, -1], slice(-n, None), self.problem.end, self.last[rows])
        return elements

    @cached_property
    def _elements(self) -> Tensor:
        """Each interval's Hessian, `(batch, intervals, points · n, points · n)`."""
        jacobian, (batch, count, _, n) = self.jacobian, self.value.x.shape
        products, highest = _coefficients(jacobian.device)
        widths = self.mesh.widths[..., None, None, None]
        inverse = self.inverse.pointwise.matrices()
        mixed = inverse @ jacobian
        squared = (jacobian.mT @ mixed).sub_(self.curvature).mul_(widths)
        blocks = torch.cat(
            [(inverse / widths).expand_as(mixed), mixed, mixed.mT, squared], 2
        ).flatten(3)
        elements = (products @ blocks).view(batch, count, POINTS, POINTS, n, n).transpose(3, 4)
        elements = elements.reshape(batch, count, POINTS * n, POINTS * n)
        if self.inverse.coupled is not None:
            rows = (highest @ blocks[:, :, : 2 * POINTS]).view(batch, count, POINTS, n, n)
            # Any other order of the products would lose more digits under a stiff penalty.
            rows = self.inverse.coupled.root(rows.mT.reshape(batch, count, -1, n))
            elements -= (rows * widths[..., 0]) @ rows.mT
        start, pull = self.problem.start, self.functional.stiffness[:, None] * self.end_slope
        elements[:, 0, :n, :n] -= start.tilt * start.curvature(self.first[:, None], self._axes)
        elements[:, -1, -n:, -n:] += pull[..., None] * self.end_slope[:, None] - self._end_curvature
        return elements

    @cached_property
    def _axes(self) -> Tensor:
        return torch.ones_like(self.last).diag_embed()

    @cached_property
    def _end_curvature(self) -> Tensor:
        bend = self.problem.end.curvature(self.last[:, None], self._axes).nan_to_num(0, 0, 0)
        return self.multiplier[:, None, None] * bend

    @cached_property
    def _masses(self) -> Tensor:
        """Weighs a change of the path by the drift's rates, as far as the mesh follows them."""
        variances, widths = self.functional.variances[:, None], self.mesh.widths
        squares = self.jacobian.square().mean(2) * (variances[..., None, :] / variances[..., None])
        rates = squares.sum(3).mean(2).minimum(widths**-2) + self.mesh.edges[:, :1] ** -2
        return (widths * rates)[..., None] / variances


def _restrict(matrices: Tensor, block: slice, boundary: Boundary, x: Tensor) -> None:
    """Confines the unknowns in `block` to the boundary's tangent space at x, in place."""
    identity = torch.ones_like(x).diag_embed()
    projector = boundary.tangent(x[:, None], identity)
    if projector is not identity:
        size = matrices[:, block, block].abs().amax((1, 2), keepdim=True)
        matrices[:, block] = projector @ matrices[:, block]
        matrices[:, :, block] = matrices[:, :, block] @ projector
        matrices[:, block, block] += (size + 1e-300) * (identity - projector)
