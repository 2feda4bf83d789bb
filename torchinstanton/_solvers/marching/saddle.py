"""The test for a minimum.

On the forcings that keep the end condition, the Hessian of the Lagrangian is 1 − K, with a compact
K. The path is a minimum if all eigenvalues of K are below 1. The block Lanczos process finds the
largest, from differences of gradients. On a small state a block costs little more than one march.
"""

import math

import torch
from torch import Tensor

from ..._linalg.krylov import Arnoldi
from .descent import Iterate
from .runge_kutta import RungeKutta

# The test runs on a coarse mesh and grid. Eigenvalues above the first bound may exceed 1 on finer
# ones, so they are tried too. One above the second is certain, and ends the search.
_DOUBTFUL, _CERTAIN = 0.97, 1.2
# The chance that the random start hides an eigenvalue above 1 from the test.
_RISK = 0.02
_MOST_BLOCKS, _WIDEST_BLOCK, _BLOCK_NUMBERS = 60, 8, 2**12


def unstable_direction(equations: RungeKutta, iterate: Iterate) -> Tensor | None:
    """Returns a unit change of the unknown along which the action may fall, if there is one.

    If the test is still undecided after `_MOST_BLOCKS` blocks, the Ritz values so far decide.
    """
    at, modes, problem = iterate.at, equations.modes, equations.problem
    block = min(max(_BLOCK_NUMBERS // problem.space.size, 1), _WIDEST_BLOCK)
    # This balances the rounding of a difference against its curvature.
    step = 10 * math.sqrt(problem.rounding) * iterate.norm
    normal = at.responses[0] * problem.end.stiffness(iterate.power)
    base = iterate.momentum(at.responses)

    def tangent(rows: Tensor) -> Tensor:
        return rows - (rows @ iterate.duals[1])[:, None] * normal

    def product(duals: Tensor) -> Tensor:
        rows = torch.nn.functional.pad(lanczos.basis[-len(duals) :], (0, 0, 0, block - len(duals)))
        moved = iterate.momentum(equations.batch_responses(at.unknown + step * rows))
        return tangent((moved - base)[: len(duals)] / step)

    def random(seed: int) -> Tensor:
        rows = problem.space.random(block, problem.space.size, seed=seed)
        return modes.basis.to_modes(rows, True)

    white = torch.stack([modes.forced(random(seed)) for seed in range(len(equations.times))], 1)
    white /= equations.mesh.weights.view(-1, 1).sqrt()
    start = tangent(equations.join(white, equations.start_noise(random(len(equations.times)))))
    lanczos = Arnoldi(product, start, _MOST_BLOCKS * block, lambda v: equations.metric(at, v))
    # A random unit vector has about this share along any one direction.
    share = len(at.unknown) ** -0.5
    direction = None
    while lanczos.extend() and lanczos.projection.isfinite().all():
        values, vectors = lanczos.ritz_pairs()
        doubtful = (values > _DOUBTFUL).to(values.dtype)
        direction = doubtful @ vectors @ lanczos.basis / doubtful.norm() if doubtful.any() else None
        # The residual of conjugate gradients keeps all that the start has beyond the eigenvalue 1.
        solutions = (vectors[:, :block] / (1 - values[:, None])).T @ vectors
        residuals = lanczos.residuals(solutions)
        hidden = (residuals * equations.metric(at, residuals)).sum(1).abs().sqrt() / share
        # Each is the chance of so small a share, and Fisher's method combines them.
        risk = torch.special.gammaincc(hidden.new_tensor(block), -hidden.clamp(max=1).log().sum())
        if values[-1] > _CERTAIN or risk < _RISK:
            break
    return direction
