"""The linear equation, whose instantons are known exactly."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchinstanton import Model

Vector = Tensor | Sequence[float]
Matrix = Tensor | Sequence[Sequence[float]]


class OrnsteinUhlenbeck(Model):
    """b = −`matrix`·x. The default spirals into the origin.

    The matrix need not be normal, and the covariance may be a number, a diagonal or a matrix.
    """

    matrix: Tensor

    def __init__(
        self,
        matrix: Matrix = ((1.0, -4.0), (4.0, 1.0)),
        covariance: float | Vector | Matrix = 1.0,
    ) -> None:
        super().__init__(None, covariance)
        if not (isinstance(matrix, Tensor) and matrix.is_floating_point()):
            matrix = torch.as_tensor(matrix, dtype=torch.float64)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.isfinite().all():
            raise ValueError(
                f"matrix must be square and finite, such as [[1, -4], [4, 1]], not {matrix}."
            )
        if isinstance(matrix, torch.nn.Parameter):
            self.matrix = matrix
        else:
            self.register_buffer("matrix", matrix)

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-1] != len(self.matrix):
            raise ValueError(
                f"The matrix acts on states of {len(self.matrix)} components, not {x.shape[-1]}."
            )
        return -x @ self.matrix.mT

    def stationary_covariance(self) -> Tensor:
        """The C with matrix·C + C·matrixᵀ = a. To reach x costs S = ½ xᵀC⁻¹x."""
        from scipy.linalg import solve_continuous_lyapunov

        if not isinstance(self.covariance, Tensor):
            raise ValueError("The exact solution needs a covariance that does not depend on x.")
        matrix, a = (tensor.detach().cpu().double() for tensor in (self.matrix, self.covariance))
        if torch.linalg.eigvals(matrix).real.min() <= 0:
            raise ValueError(
                "There is no stationary state: the drift is −matrix·x, so every eigenvalue of "
                "the matrix needs a positive real part."
            )
        a = a if a.shape == matrix.shape else a.flatten().expand(len(matrix)).diag()
        solution = solve_continuous_lyapunov(matrix.numpy(), a.numpy())
        return torch.from_numpy(solution).to(self.matrix)

    def exact(self, momentum: Vector, t: float | Vector = 0.0) -> tuple[Tensor, Tensor]:
        """x and p at the times `t` ≤ 0, on the path from 0 at t = −∞ to `Momentum(momentum)`.

        Its action is ½ x·p at t = 0.
        """
        matrix = self.matrix.detach()
        end, times = (
            torch.as_tensor(value, dtype=matrix.dtype, device=matrix.device)
            for value in (momentum, t)
        )
        finite = times.isfinite()
        exponents = torch.where(finite, times, 0)[..., None, None] * matrix
        p = end @ torch.linalg.matrix_exp(exponents.contiguous()) * finite[..., None]
        return p @ self.stationary_covariance(), p
