"""Variable projection over the translations of a homogeneous field.

A sharp front must arrive where the observable is. A small change of the forcing moves it by more
than its width, so the Lagrangian has a narrow, curved valley, which takes a quasi-Newton iteration
three times as many steps to follow. But if the dynamics is homogeneous, a translation of the
forcing translates the path and costs nothing. So after each forward march the whole path is moved
by the a that best serves the end, as in the variable projection of Golub and Pereyra, SIAM J.
Numer. Anal. 10 (1973) 413. With the modes y of the last state and q of its momentum, a maximises

    Re Σₖ cₖ exp(i k·a),   cₖ = conj(qₖ) yₖ.

The curvature of that sum is at most Σ|cₖ| k kᵀ, so Newton steps with this matrix always ascend.
"""

import torch
from torch import Tensor

from ..._arguments import DOMAIN_ERRORS
from ..._problem.basis import FourierBasis
from ..._problem.problem import Problem

_STEPS = 8
# Drift and noise must commute with a shift along each axis, up to so many rounding errors.
_AGREEMENT = 1e4


class Translations:
    """The translations of the fields of a Fourier basis."""

    def __init__(self, basis: FourierBasis) -> None:
        (*whole, last), like = basis.points, basis.weights
        axes = [torch.fft.fftfreq(n, dtype=like.dtype, device=like.device) for n in whole]
        axes.append(torch.fft.rfftfreq(last, dtype=like.dtype, device=like.device))
        waves = torch.stack(torch.meshgrid(axes, indexing="ij")).flatten(1)
        self._waves, self._weights = waves.repeat(1, basis.channels), basis.weights

    def best(self, multiplier: float, y: Tensor, slope: Tensor) -> Tensor:
        """Returns the factors exp(i k·a) of the modes, for the nearest maximum."""
        k, products = self._waves, multiplier * self._weights * slope.conj() * y
        sizes, angles = products.abs(), products.angle()
        bound, shift = (sizes * k) @ k.T, k.new_zeros(len(k))
        # An axis along which nothing varies gets no shift.
        bound.diagonal().add_(1e-8 * bound.trace() + 1e-300)
        inverse = torch.linalg.inv_ex(bound).inverse
        for _ in range(_STEPS):
            shift -= inverse @ (k @ (sizes * (angles + shift @ k).sin()))
        return torch.polar(torch.ones_like(sizes), shift @ k)


def translations(problem: Problem) -> Translations | None:
    """Returns them if they leave the dynamics and the start as they are."""
    basis, dynamics, space = problem.basis, problem.dynamics, problem.space
    if not isinstance(basis, FourierBasis) or problem.start.covariance.rank:
        return None

    def rolled(rows: Tensor, axis: int) -> Tensor:
        return rows.view(-1, basis.channels, *basis.points).roll(1, 2 + axis).flatten(1)

    def images(x: Tensor, p: Tensor) -> Tensor:
        t, x = -problem.duration.horizon(0.0) / 3, problem.origin + x
        return torch.cat([dynamics.flow(t, x), dynamics.forcing(t, x, p)])

    x, p = space.random(2, 1, space.size)
    x = x * (0.1 * max(float(problem.origin.abs().max()), 1))
    try:
        own = images(x, p)
        for axis in range(len(basis.points)):
            misfit = (images(rolled(x, axis), rolled(p, axis)) - rolled(own, axis)).norm(dim=1)
            if not (misfit <= _AGREEMENT * problem.rounding * own.norm(dim=1)).all():
                return None
    except DOMAIN_ERRORS:
        return None
    return Translations(basis)
