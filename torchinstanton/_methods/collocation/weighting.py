"""From forcing to momentum: the covariance plus artificial noise, inverted along a path."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..._old.noise import StateNoise
from ..._old.problem import Problem
from .mesh import Element
from .penalty import Penalty


class Weighting(ABC):
    """Maps a forcing at the Gauss points to the p that produces it."""

    @abstractmethod
    def __call__(self, forcing: Tensor) -> Tensor: ...


class IntervalWeighting(Weighting):
    """Keeps the Cholesky factor of each interval's covariance, or of the one that all share."""

    def __init__(self, problem: Problem, penalty: Penalty, unit: Element, x: Tensor) -> None:
        if not problem.noise.depends_on_state:
            x = x[:1]
        count, points, n = x.shape
        matrices = covariance_matrices(problem, x.flatten(0, 1)).view(count, points, n, n)
        matrices = matrices + torch.diag(penalty.softness * penalty.variances)
        blocks = torch.einsum("kgij,gh->kgihj", matrices, torch.diag(unit.weights))
        highest = torch.outer(unit.legendre[-1], unit.legendre[-1])
        slack = torch.kron(highest, torch.diag(penalty.slack * penalty.variances))
        self.factor = _cholesky(blocks.reshape(count, points * n, -1) + slack)
        self.weights = unit.weights[:, None]

    def __call__(self, forcing: Tensor) -> Tensor:
        load = (self.weights * forcing).reshape(len(forcing), -1, 1)
        if len(self.factor) == 1:
            return torch.cholesky_solve(load[..., 0].T, self.factor[0]).T.reshape(forcing.shape)
        return torch.cholesky_solve(load, self.factor).reshape(forcing.shape)


class PointWeighting(Weighting):
    """Inverts the covariance at each Gauss point, without a matrix if it is constant."""

    def __init__(self, problem: Problem, penalty: Penalty, unit: Element, x: Tensor) -> None:
        self.noise, self.x = problem.noise, x.flatten(0, 1)
        self.shift = penalty.softness * penalty.variances
        self.factor = None
        if problem.noise.depends_on_state:
            self.factor = _cholesky(covariance_matrices(problem, self.x) + torch.diag(self.shift))

    def __call__(self, forcing: Tensor) -> Tensor:
        rows = forcing.flatten(0, 1)
        if self.factor is None:
            return self.noise.solve_shifted(self.x, rows, self.shift[0]).reshape(forcing.shape)
        return torch.cholesky_solve(rows[..., None], self.factor).reshape(forcing.shape)


def covariance_matrices(problem: Problem, x: Tensor) -> Tensor:
    """a at each row of `x`, as `(batch, n, n)`."""
    if isinstance(problem.noise, StateNoise):
        return problem.noise.matrices(x)
    identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    return problem.noise.apply(x[:1], identity).expand(len(x), -1, -1)


def _cholesky(matrices: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(matrices)
    # No path can go where the covariance is not one.
    masked: Tensor = factor.masked_fill(failed.bool()[:, None, None], torch.nan)
    return masked
