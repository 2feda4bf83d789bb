"""An end on a manifold of fixed points, such as the rigid motions of a molecule.

Sliding along the manifold in a time T costs an action of the order 1/T, so with unlimited time all
its points cost the same. A path that is free to end on any of them converges exponentially in T.
The slide to the point that was asked for is added afterwards.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch
from torch import Tensor

from .._discretisation.interpolation import interpolate
from .._discretisation.mesh import Mesh
from .._discretisation.path import Path
from .boundary import Equilibrium

# The manifold is followed with decompositions of the Jacobian's matrix, which limits the size.
_LARGEST_STATE = 128
# Singular values of the Jacobian below this share of the largest belong to the manifold.
_NEUTRAL = 1e-7
# The manifold is tested, and walked along, in steps of this share of the path's length.
_STRIDE = 0.05
_NEWTON_STEPS, _MOST_STRIDES, _INTERVALS = 3, 100, 4
# The slide is slow enough to cost this share of the action.
_SLIDE_COST = 1e-6


@dataclass(frozen=True)
class EquilibriumManifold(Equilibrium):
    """x is on the manifold of fixed points through `point`, which has so many `dimensions`.

    Of its points, `aligned` is the nearest to the start. A first path goes there.
    """

    slides: ClassVar[bool] = True

    dimensions: int
    stride: float
    aligned: Tensor
    _latest: list[Tensor] = field(default_factory=list, compare=False)

    def nearest(self, x: Tensor) -> Tensor:
        closer = (x - self.aligned).norm(dim=-1) < (x - self.point).norm(dim=-1)
        return self.aligned.where(closer[..., None], self.point)

    def retract(self, x: Tensor) -> Tensor:
        left, values, right = self._decomposed(x, nearby=self.stride / 10)
        rank = len(self.point) - self.dimensions
        inverse = left[..., :rank] / values[..., None, :rank] @ right[..., :rank, :]
        for _ in range(_NEWTON_STEPS):
            x = x - (self.jacobian.dynamics.flow(0.0, x)[..., None, :] @ inverse)[..., 0, :]
        return x

    def tangent(self, x: Tensor, v: Tensor) -> Tensor:
        null = self._decomposed(x)[2][..., -self.dimensions :, :]
        return (v[..., None, :] @ null.mT @ null)[..., 0, :]

    def walk(self, x: Tensor, aim: Tensor) -> list[Tensor]:
        """Returns steps along the manifold from x to where it is nearest to `aim`."""
        corners = [self.retract(x)]
        for _ in range(_MOST_STRIDES):
            step = self.tangent(corners[-1], aim - corners[-1])
            if not (length := float(step.norm())) > self.stride / _MOST_STRIDES:
                break
            corners.append(self.retract(corners[-1] + step * min(1, self.stride / length)))
        return corners

    def completed(self, path: Path, last: Tensor, action: float) -> tuple[Path, Tensor]:
        x = torch.stack([*self.walk(last, self.point), self.point])
        steps = x.diff(dim=0, prepend=x[:1])
        weighted = self.jacobian.dynamics.covariance(0.0, x).solve(steps)
        travelled = (steps * weighted).sum(1).sqrt().cumsum(0)
        duration = float(travelled[-1] ** 2) / (2 * _SLIDE_COST * action + 1e-300)
        if not path.mesh.widths[-1] < duration < 1e30:
            return path, self.point
        edges = torch.linspace(-duration, 0, _INTERVALS + 1, dtype=x.dtype, device=x.device)
        places = travelled[-1] * (1 + Mesh(edges, path.mesh.points).times / duration)
        states = self.retract(self.retract(interpolate(travelled, x, places)))
        return path.then(Path(edges, states, torch.zeros_like(states), path.multiplier)), self.point

    def _decomposed(self, x: Tensor, nearby: float = 0.0) -> tuple[Tensor, ...]:
        """Returns the singular value decomposition of the Jacobian at x, or at states `nearby`."""
        rows, last = x.reshape(-1, x.shape[-1]), self._latest
        if not (
            last and last[0].shape == rows.shape and (last[0] - rows).norm(dim=1).max() <= nearby
        ):
            jacobian = self.jacobian.dynamics.hessians(0.0, rows, torch.zeros_like(rows))[0]
            last[:] = rows.clone(), *torch.linalg.svd(jacobian.nan_to_num(0, 0, 0))
        return tuple(part.view(*x.shape[:-1], *part.shape[1:]) for part in last[1:])


def with_manifold(end: Equilibrium, origin: Tensor) -> Equilibrium:
    """Returns the end with its manifold, if it has one along which the noise can move it."""
    dynamics, point = end.jacobian.dynamics, end.point
    if len(point) > _LARGEST_STATE or dynamics.space.grid or point.equal(origin):
        return end
    jacobian = dynamics.hessians(0.0, point, torch.zeros_like(point))[0].nan_to_num(0, 0, 0)
    _, values, right = torch.linalg.svd(jacobian)
    count = int((values < _NEUTRAL * values[0]).sum())
    if not (count and dynamics.covariance(0.0, point).variances.all()):
        return end
    stride = _STRIDE * float((point - origin).norm())
    manifold = EquilibriumManifold(point, end.given, end.jacobian, count, stride, point)
    # A mode that is only marginal, as for ẋ = −x³, has a drift beside the point.
    beside = manifold.retract(manifold.retract(point + stride * right[-count:]))
    flat = dynamics.flow(0.0, beside).norm(dim=1).max() < _NEUTRAL**1.5 * values[0] * stride
    if not flat:
        return end
    aligned = manifold.retract(manifold.walk(point, origin)[-1])
    return replace(manifold, aligned=aligned)
