"""A quick test that clears most minima, at a fraction of the cost of `largest_ratio`.

Let M be the derivative of the plain iteration. The linearised equations are causal, so 1 − M is
singular exactly where the action's second variation is, and gets an eigenvalue to the left of zero
when the path turns into a saddle. Arnoldi's residual polynomial is 1 at zero. While its roots are
all on the right, it cannot shrink the component along such an eigenvector. So if it shrinks a
random vector to less than that component, there is none.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._old.problem import Problem
from .acceleration import history_length, relative_norms
from .modal import as_modes, as_pairs
from .path import Path
from .plain import PlainIteration
from .stability import least_component, random_direction

_MOST_STEPS = 24
# Eigenvalues nearer to zero are left to the full test, since the path is only roughly converged.
_MARGIN = 0.1


def is_clearly_stable(problem: Problem, plain: PlainIteration, path: Path, modes: Tensor) -> bool:
    """Whether `path`, which is the fixed point `modes` of `plain`, is surely a minimum."""
    if problem.noise.depends_on_state:
        # Then the multiplier lags behind, and the iteration is no function of the modes alone.
        return False
    equations = plain.equations(problem)

    def image(modes: Tensor) -> Tensor:
        return as_pairs(plain.image(problem, modes, path.multiplier)[0])

    norms, nudge = relative_norms(equations.mesh, modes), math.sqrt(problem.eps)
    origin, result = as_pairs(modes), image(modes)
    outward, inward = nudge / norms, norms / nudge

    def derivative(vector: Tensor) -> Tensor:
        nudged = as_modes(torch.addcmul(origin, vector.view_as(origin), outward), modes)
        return image(nudged).sub_(result).mul_(inward).flatten()

    start = torch.zeros_like(modes)
    equations.propagator.forward(
        equations.forcing(random_direction(equations.problem, path)), start[0]
    )
    start = as_pairs(start).mul_(norms).flatten()
    steps = min(_MOST_STEPS, history_length(start.nbytes))
    return _shrinks(derivative, start, least_component(problem), steps)


def _shrinks(
    derivative: Callable[[Tensor], Tensor], start: Tensor, share: float, steps: int
) -> bool:
    """Whether a polynomial in 1 − M with its roots on the right takes `start` below this share."""
    basis, matrix = start.new_empty(steps, len(start)), start.new_zeros(steps + 1, steps)
    vector, size, sizes = start, (start @ start).sqrt(), 1.0
    for count in range(1, steps + 1):
        known, hessenberg = basis[:count], matrix[:count, :count]
        vector = torch.div(vector, size, out=known[-1])
        vector = vector - derivative(vector)
        hessenberg[:, -1] = overlaps = known @ vector
        vector.addmv_(known.T, overlaps, alpha=-1)
        matrix[count, count - 1] = size = (vector @ vector).sqrt()
        last, determinant = torch.stack([size, hessenberg.det()]).tolist()
        sizes *= last
        hopeless = 2 * count >= steps and sizes > abs(determinant)
        if hopeless or not math.isfinite(sizes + determinant):
            return False
        if sizes < share * abs(determinant):
            return bool(torch.linalg.eigvals(hessenberg).real.min() > _MARGIN)
    return False
