"""The result of a solve."""

from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True, repr=False, eq=False)
class Instanton:
    """The most likely path to a rare event, and its action.

    Attributes:
        x: The path, `(nodes, *state_shape)`, with the end point last.
        p: The momentum, in the shape of `x`. The optimal forcing is a·p.
        t: The times of the nodes, which end at 0. For `ArclengthSweep` the first is −∞.
        s: The fraction of `length` travelled at each node, from 0 to 1.
        action: S = ½∫⟨p,ap⟩dt, a scalar that is differentiable in the model's parameters.
        action_density: ½⟨p,ap⟩ at each node: action per unit time.
        hamiltonian: H at each node. It is constant, and zero for an infinite duration.
        length: The length of the path in the noise norm.
        multiplier: dS/dvalue for an `Event`, and None for other end conditions.
        error_estimate: The estimated relative error of `action`.
        converged: Whether the tolerance was met.
        status: "converged", "running", or the name of the failure.
        iterations: The number of iterations done.
        history: "action", "residual", "nodes" and "seconds", with one entry an iteration.
    """

    x: Tensor
    p: Tensor
    t: Tensor
    s: Tensor
    action: Tensor
    action_density: Tensor
    hamiltonian: Tensor
    length: float
    multiplier: float | None
    error_estimate: float
    converged: bool
    status: str
    iterations: int
    history: dict[str, Tensor]
    # Float64 quadrature weights in time, and the intervals of a collocation mesh.
    _weights: Tensor
    _edges: Tensor | None = field(default=None)

    def __repr__(self) -> str:
        multiplier = "" if self.multiplier is None else f"multiplier={self.multiplier:.6g}, "
        return (
            f"Instanton(action={self.action.item():.8g}, {multiplier}"
            f"error_estimate={self.error_estimate:.1e}, status={self.status!r}, "
            f"iterations={self.iterations}, path={tuple(self.x.shape)})"
        )
