"""Davidson's method for the rightmost eigenvalues of a real operator that need not be symmetric.

A subspace is extended by the preconditioned residuals of its leading Ritz pairs. With a
preconditioner that inverts the stiff part, the number of steps does not grow with the grid, as
that of Arnoldi's method would. See Saad, Numerical Methods for Large Eigenvalue Problems, 8.2.
"""

import math

import torch
from torch import Tensor

from .krylov import Operator

_MOST_STEPS = 100
_RELATIVE_RESIDUAL = 1e-6


def rightmost_eigenpairs(
    operator: Operator, precondition: Operator, start: Tensor, floor: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns eigenvalues, largest real part first, their residuals, and eigenvectors as rows.

    Args:
        start: Random rows, two for each eigenvalue that is wanted.
        floor: A residual that is small enough whatever the eigenvalues are.
    """
    count, size = len(start) // 2, start.shape[1]
    basis = images = start[:0]
    new = precondition(start)
    for _ in range(_MOST_STEPS):
        new = new[new.norm(dim=1) > 0]
        new = torch.linalg.qr(torch.cat([basis, new]).T).Q.T[len(basis) :]
        basis, images = torch.cat([basis, new]), torch.cat([images, operator(new)])
        values, coefficients = torch.linalg.eig(basis @ images.T)
        order = values.real.argsort(descending=True)
        values, coefficients = values[order[:count]], coefficients[:, order].T
        vectors = coefficients[:count] @ (basis + 0j)
        residuals = coefficients[:count] @ (images + 0j) - values[:, None] * vectors
        errors = residuals.norm(dim=1)
        if errors.max() <= max(_RELATIVE_RESIDUAL * float(values.abs().max()), floor):
            break
        new = precondition(torch.cat([residuals.real, residuals.imag]))
        if len(basis) > min(16 * count, size // 2):
            # A thick restart keeps the real span of the leading Ritz vectors.
            kept = coefficients[: 3 * count]
            rotation = torch.linalg.svd(torch.cat([kept.real, kept.imag])).Vh[: 4 * count]
            basis, images = rotation @ basis, rotation @ images
    return values, errors.nan_to_num(math.inf), vectors
