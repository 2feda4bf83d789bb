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

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._discretisation.mesh import split
from .._discretisation.path import Path
from .._linalg.krylov import Arnoldi
from .._problem.problem import Problem
from .linearised import IntervalTooLongError, LinearisedFlow

# The most Lanczos steps, and how often the mesh is halved if the linearised equation fails on it.
_MOST_DIRECTIONS, _MOST_BISECTIONS = 30, 4
# The distant past of a stationary path, in which it spends this share of its action, is left out.
_IDLE_SHARE = 1e-3
# An eigenvalue above 1 must persist under products that are this much more accurate.
_CONFIRMATION = 50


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


@dataclass(frozen=True)
class Mode:
    """The direction in which a path is least stable.

    Attributes:
        eigenvalue: A lower bound of the largest one of A. It exceeds 1 at a saddle of the action,
            and is 1 along a continuous symmetry.
        change: The changes of x and p, on the path's mesh, and with as much noise as the path has.
            It is None if the eigenvalue is below 1, since there is then no need to move.
    """

    eigenvalue: float
    change: Path | None


def leading_mode(problem: Problem, path: Path, tolerance: float = 1e-2, points: int = 3) -> Mode:
    """Tests a solution of Hamilton's equations for a minimum, by Lanczos' method.

    It stops as soon as an eigenvalue above 1 is found or ruled out. If neither has happened after
    `_MOST_DIRECTIONS` steps, the largest Ritz value decides.

    Args:
        tolerance: The relative error of the products with A.
        points: The Gauss points on each interval of the path's mesh.

    Raises:
        IntervalTooLongError: If the linearised equation cannot be solved even on a finer mesh.
    """
    edges = path.edges
    if problem.duration.stationary:
        spent = path.mesh.integrate(problem.dynamics.action_density(path.t, path.x, path.p))
        edges = edges[int((spent.cumsum(0) < _IDLE_SHARE * spent.sum()).sum()) :]
    for _ in range(_MOST_BISECTIONS):
        try:
            part = path.on(edges, points)
            eigenvalue, vector = _largest_eigenpair(SecondVariation(problem, part, tolerance))
            if eigenvalue < 1:
                return Mode(eigenvalue, None)
            # Products err in proportion to the norm of A, which large negative eigenvalues set.
            finer = SecondVariation(problem, part, tolerance / _CONFIRMATION)
            mode = _mode(finer, vector, path)
            if mode.eigenvalue < 1 + (eigenvalue - 1) / 2:
                mode = _mode(finer, _largest_eigenpair(finer)[1], path)
            return mode
        except IntervalTooLongError:
            edges = split(edges, 2)
    raise IntervalTooLongError


def _largest_eigenpair(operator: SecondVariation) -> tuple[float, Tensor]:
    path, space = operator.path, operator.problem.space
    # The start has no symmetry, is smooth in time, and is large while the path is forced.
    power = operator.on_mesh(operator.noise_along(path.p)[None])[1].square().sum(-1)
    power = power if power.any() else torch.ones_like(power)
    spent = (power[..., 0] * path.mesh.weights).flatten().cumsum(0).view_as(power)
    early, late = space.random(2, space.size)
    first = early[None] * spent[-1, -1].sqrt()
    momentum = power.sqrt() * torch.lerp(early, late, spent / spent[-1, -1])
    start = operator.project(operator.noise_of(momentum[:, :, None], first))
    least = least_share(operator.problem)
    lanczos = Arnoldi(operator, start, min(_MOST_DIRECTIONS, operator.size))
    value, vector = 0.0, start[0]
    while lanczos.extend():
        values, coefficients = lanczos.ritz_pairs()
        value, vector = float(values[-1]), coefficients[-1] @ lanczos.basis
        if value < 1 and lanczos.component_bound(1.0) < least:
            break
        if value > 1 and lanczos.residuals(coefficients[-1]).norm() < (value - 1) / 2:
            break
    return value, vector


def least_share(problem: Problem) -> float:
    """Returns an eighth of the share that a random start typically has of any one direction."""
    directions = 0.0
    for variances in problem.covariance.variances, problem.start.covariance.variances:
        directions += float((variances.sum() ** 2 / variances.square().sum()).nan_to_num(0))
    return 1 / (8 * math.sqrt(2 * max(directions, 1.0)))


def _mode(operator: SecondVariation, vector: Tensor, path: Path) -> Mode:
    """Returns the Rayleigh quotient of a unit vector, and its changes on the mesh of `path`."""
    y, q, first = operator.changes(vector[None])
    image, y, q = operator.noise_of(q, first)[0], y[:, :, 0], q[:, :, 0]
    if (eigenvalue := float(image @ vector)) < 1:
        return Mode(eigenvalue, None)
    if operator.problem.end.constrained:
        normal = operator.normal
        q = q - (image @ normal) / (normal @ normal) * operator.normal_momentum
    size = operator.noise_along(operator.path.p).norm()
    size = size if size > 0 else 1.0
    part = replace(operator.path, x=size * y, p=size / eigenvalue * q)
    x, p = part.at(path.t)
    return Mode(eigenvalue, Path(path.edges, x * (path.t >= part.edges[0])[..., None], p))
