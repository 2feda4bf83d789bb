"""The second variation of the action, as an operator on the noise.

Let σσᵀ = Hₚₚ along the path, and let σ₀σ₀ᵀ be the covariance of the start. Standard noise
(w₀, w) changes the path by y, where ẏ = Hₚₓ y + σw and y(start) = σ₀w₀. To second order it
changes the action, with the terms of the two ends, by ½⟨w, (1 − A)w⟩, where

    ⟨w, Aw⟩ = ∫ ⟨y, Hₓₓ y⟩ dt + λ ⟨y, ∇²O y⟩(end),

and λ is the multiplier of the end's observable O. One solve of the adjoint equation
−q̇ = Hₓₚ q + Hₓₓ y, from q(end) = λ∇²O y, gives Aw = (σ₀ᵀq(start), σᵀq). If the end constrains O,
A is restricted to the noise that leaves O as it is. The path is a local minimum if every
eigenvalue of A is below 1.

For additive noise this is the operator of Schorlepp, Tong, Grafke and Stadler, arXiv:2303.11919.
The end must leave the state free, but for that one constraint.
"""

from functools import cached_property

import torch
from torch import Tensor

from .._discretisation.path import Path
from .._problem.problem import Problem
from .linearised import LinearisedFlow


class SecondVariation:
    """A on the mesh of `path`.

    Its vectors are rows of `size` numbers: w₀, then w at the Gauss points, scaled so that the dot
    product is that of L².

    Args:
        tolerance: The relative error of a product.
    """

    def __init__(self, problem: Problem, path: Path, tolerance: float) -> None:
        self.problem, self.path = problem, path
        self.tolerance = max(tolerance, 1e3 * problem.rounding)
        t, x, p = path.t[:, :, None], path.x[:, :, None], path.p[:, :, None]
        self.covariance = problem.dynamics.covariance(t, x, p)
        self._roots = path.mesh.weights.sqrt()[..., None, None]
        self._sizes = [problem.start.covariance.rank, t.numel() * self.covariance.rank]
        self.size = sum(self._sizes)
        self._flow: LinearisedFlow | None = None

    def __call__(self, vectors: Tensor) -> Tensor:
        """Applies A to each row."""
        batch = max(1, self.problem.space.chunk // self.path.mesh.points)
        blocks = self.project(vectors).split(batch)
        return self.project(torch.cat([self.noise_of(*self.changes(w)[1:]) for w in blocks]))

    def response(self, vectors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns y and Hₓₓy as `(intervals, points, batch, n)`, and y at the end."""
        first, noise = self.on_mesh(vectors)
        first = self.problem.start.covariance.amplitude(first)
        return self._flow_for(len(vectors)).forward(self.covariance.amplitude(noise), first)

    def changes(self, vectors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns y and q in that shape, and q at the start."""
        y, force, last = self.response(vectors)
        last_q = self.path.multiplier * self.problem.end.curvature(self.path.last, last)
        return y, *self._flow_for(len(vectors)).backward(force, last_q)

    def on_mesh(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Returns w₀, and the values of w as `(intervals, points, batch, rank)`."""
        first, noise = vectors.split_with_sizes(self._sizes, 1)
        noise = noise.reshape(len(vectors), *self.path.t.shape, self.covariance.rank)
        return first, noise.permute(1, 2, 0, 3) / self._roots

    def from_mesh(self, first: Tensor, noise: Tensor) -> Tensor:
        """Inverts `on_mesh`."""
        return torch.cat([first, (self._roots * noise).permute(2, 0, 1, 3).flatten(1)], 1)

    def noise_of(self, q: Tensor, first: Tensor) -> Tensor:
        """Returns the rows (σ₀ᵀ`first`, σᵀq), for momenta `(intervals, points, batch, n)`."""
        first = self.problem.start.covariance.amplitude_transpose(first)
        return self.from_mesh(first, self.covariance.amplitude_transpose(q))

    def noise_along(self, p: Tensor) -> Tensor:
        """Returns the same for one momentum `(intervals, points, n)`, as a vector."""
        return self.noise_of(p[:, :, None], self.path.mesh.element.left[None] @ p[0])[0]

    def project(self, vectors: Tensor) -> Tensor:
        """Removes from each row what would change a constrained observable."""
        if not self.problem.end.constrained:
            return vectors
        normal = self.normal
        return vectors - (vectors @ normal / (normal @ normal))[:, None] * normal

    @cached_property
    def normal_momentum(self) -> Tensor:
        """The solution of −q̇ = Hₓₚq that ends at λ∇O. For additive noise it is p itself."""
        path = self.path
        if self.problem.dynamics.additive:
            return path.p
        last = path.multiplier * self.problem.end.observe(path.last)[1]
        flow = LinearisedFlow(self.problem, path, 1, self.tolerance)
        return flow.backward(torch.zeros_like(path.p)[:, :, None], last[None])[0][:, :, 0]

    @cached_property
    def normal(self) -> Tensor:
        """The gradient of λO with respect to the noise."""
        return self.noise_along(self.normal_momentum)

    def _flow_for(self, batch: int) -> LinearisedFlow:
        if self._flow is None or self._flow.batch != batch:
            self._flow = LinearisedFlow(self.problem, self.path, batch, self.tolerance)
        return self._flow
