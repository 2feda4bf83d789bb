"""The Fredholm determinant det(1 − A) of a large state, from products with A alone.

The eigenvalues of A decay only like a power, because the noise is white in time. So block Lanczos
takes the large ones exactly. For the small remainder R, the Schur complement of the Krylov space,

    log det(1 − R) ≈ −tr R − ½ tr R²,

and Hutchinson's random probes give the traces. Finer meshes in time add only their difference
from the last, which few products give when they are taken with the same vectors.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._discretisation.galerkin import Propagator
from .._discretisation.mesh import Mesh, split
from .._linalg.krylov import Arnoldi
from .determinant import Determinant, margin_of
from .linearised import IntervalTooLongError
from .minimiser import Minimiser
from .riccati import RELAXATION_TIMES
from .second_variation import SecondVariation

# On the logarithm of the determinant, which is twice the relative error of the prefactor.
_TOLERANCE = 4e-3
# The relative error of a product with A.
_PRODUCT_TOLERANCE = 1e-4
_BLOCK, _MOST_VECTORS, _MOST_BYTES = 8, 768, 2**30
# Products with A times the numbers on the path. It bounds the time to a few minutes of one core.
_MOST_WORK = 2**27
# A path of more numbers begins on every other edge, which halves the work and loses some accuracy.
_LARGE_PATH = 2**21
# The meshes, as the pieces of each of the path's intervals and their Gauss points.
_LEVELS = (1, 3), (1, 5), (2, 5), (4, 5), (8, 5)
# Eigenvalues of this size are followed from one mesh to the next, and the others are probed.
_FOLLOWED = 0.05
# From this eigenvalue on, the weights of importance sampling by a plain shift have no variance.
_SOFT = 0.25


class _Restricted:
    """A on the complement of the zero modes."""

    def __init__(self, minimiser: Minimiser, edges: Tensor, points: int, tolerance: float) -> None:
        path = minimiser.path.on(edges, points)
        self.whole = SecondVariation(minimiser.problem, path, tolerance)
        modes = [self.whole.noise_along(p) for p in minimiser.family.tangents(path.p, dual=True)]
        self.modes = torch.stack(modes) if modes else path.p.new_zeros(0, self.whole.size)
        self.gram = self.modes @ self.modes.T

    def __call__(self, vectors: Tensor) -> Tensor:
        return self._project(self.whole(self._project(vectors)))

    def krylov_space(self, generator: torch.Generator, most: int) -> Arnoldi:
        """Starts from slow noise, which holds most of the leading eigenvectors."""
        whole, path = self.whole, self.whole.path
        noise = _signs(generator, len(path.mesh), 1, _BLOCK, whole.covariance.rank)
        noise = noise / path.mesh.widths.sqrt()[:, None, None, None]
        first = _signs(generator, _BLOCK, whole.problem.start.covariance.rank)
        start = whole.from_mesh(first, noise.expand(-1, path.mesh.points, -1, -1))
        return Arnoldi(self, self._project(whole.project(start)), min(most, whole.size))

    def log_of_constraints(self) -> float:
        """Returns what the delta functions add to the logarithm."""
        normal = self.whole.normal.norm() if self.whole.problem.end.constrained else 1.0
        return 2 * math.log(normal) - float(self.gram.logdet())

    def _project(self, vectors: Tensor) -> Tensor:
        shares: Tensor = torch.linalg.solve(self.gram, self.modes @ vectors.T)
        return vectors - shares.T @ self.modes


@dataclass(frozen=True)
class _Sketch:
    """Orthonormal rows `basis` and random rows `probes`, each with its image under A."""

    basis: Tensor
    images: Tensor
    probes: Tensor
    probed: Tensor

    def samples(self) -> tuple[Tensor, float]:
        """Returns log det(1 − A) as each probe sees it, and a bound on the terms left out."""
        small = self.basis @ self.images.T
        values, vectors = torch.linalg.eigh((small + small.T) / 2)
        # The residuals of the Ritz pairs.
        residuals = vectors.T @ (self.images - small.T @ self.basis)
        inside = self.probes @ self.basis.T
        outside, rest = self.probes - inside @ self.basis, self.probed - inside @ self.images
        rest -= rest @ self.basis.T @ self.basis
        linear = (outside * rest).sum(1)
        squares = (rest + (outside @ residuals.T / (1 - values)) @ residuals).square().sum(1)
        exact = torch.log1p(-values).sum() - (residuals.square().sum(1) / (1 - values)).sum()
        return exact - linear - squares / 2, float(squares.mean()) ** 1.5 / 3


def fredholm_determinant(minimiser: Minimiser) -> Determinant:
    """Refines the mesh until the change is small, or lost in the scatter of the probes."""
    large = minimiser.path.x.numel() > _LARGE_PATH
    edges = (minimiser.coarse_edges if large else minimiser.edges)(RELAXATION_TIMES)
    generator = torch.Generator(edges.device).manual_seed(0)
    value, coarse = Determinant(defect="unresolved"), None
    for pieces, points in _LEVELS:
        operator = _Restricted(minimiser, split(edges, pieces), points, _PRODUCT_TOLERANCE)
        try:
            if coarse is None:
                value, sketch = _lanczos(operator, generator, margin_of(minimiser))
                if value.defect:
                    return value
            else:
                sketch = _transferred(coarse[1], coarse[0], operator, generator)
        except IntervalTooLongError:
            continue
        trace, scatter = _unresolved_trace(operator.whole, generator)
        extra = operator.log_of_constraints() - trace
        outcome = replace(value, log=value.log + extra, error=math.hypot(value.error, scatter))
        if coarse is not None:
            changes = sketch.samples()[0] - coarse[1].samples()[0]
            mean, doubt = float(changes.mean()), _scatter(changes)
            if not math.isfinite(mean):
                return Determinant(defect="zero mode")
            value = replace(value, log=value.log + mean, error=math.hypot(value.error, doubt))
            # The order is one or more, so less remains than has just changed.
            change, error = abs(mean + extra - coarse[2]), math.hypot(value.error, scatter)
            outcome = replace(value, log=value.log + extra, error=error + change)
            if change <= max(_TOLERANCE, error):
                return outcome
        coarse = operator, sketch, extra
    return outcome if coarse else value


def soft_modes(minimiser: Minimiser, edges: Tensor) -> tuple[Mesh, Tensor, Tensor]:
    """Finds the directions in which the noise, given the event, varies much more than freely.

    Returns:
        A mesh, and momenta `(intervals, points, modes, n)` on it and `(modes, n)` at the start. The
        squared norm of each mode's noise is its excess of variance.
    """
    operator = _Restricted(minimiser, edges, 4, 1e-3)
    whole, path = operator.whole, operator.whole.path
    lanczos = operator.krylov_space(torch.Generator(edges.device).manual_seed(0), 6 * _BLOCK)
    none = path.mesh, path.p[:, :, None][:, :, :0], path.p[0, :0]
    try:
        while lanczos.extend():
            pass
        values, coefficients = lanczos.ritz_pairs()
        if not (soft := values > _SOFT).any():
            return none
        _, q, first = whole.changes(coefficients[soft] @ lanczos.basis)
    except IntervalTooLongError:
        return none
    normal = whole.normal_momentum
    along = (whole.noise_of(q, first) @ whole.normal / whole.normal.square().sum())[:, None]
    q, first = q - along * normal[:, :, None], first - along * (path.mesh.element.left @ normal[0])
    # A coarse mesh may overrate an eigenvalue, and any finite excess is valid.
    scales = ((1 / (1 - values[soft].clamp(max=0.99)) - 1).sqrt() / values[soft])[:, None]
    return path.mesh, scales * q, scales * first


def _lanczos(
    operator: _Restricted, generator: torch.Generator, margin: float
) -> tuple[Determinant, _Sketch]:
    """Returns log det(1 − A) on one mesh, and the vectors to follow to the next."""
    size = operator.whole.size
    most = min(
        _MOST_VECTORS, _MOST_BYTES // (24 * size), _MOST_WORK // operator.whole.path.x.numel()
    )
    most = max(most, 2 * _BLOCK)
    lanczos, probes = operator.krylov_space(generator, most), _signs(generator, _BLOCK, size)
    sketch = _Sketch(probes[:0], probes[:0], probes, operator(probes))
    values, coefficients, top = probes.new_zeros(0), probes.new_zeros(0, 0), 0.0
    samples, error = sketch.samples()
    while (error := error + _scatter(samples)) > _TOLERANCE or not len(lanczos):
        if not lanczos.extend():
            break
        values, coefficients = lanczos.ritz_pairs()
        top, residual = float(values[-1]), lanczos.residuals(coefficients[-1]).norm()
        if top > 1 + min(10 * margin, 1):
            return Determinant(defect="saddle"), sketch
        if top > 1 - margin and residual < margin:
            break
        if 3 * len(sketch.probes) < len(lanczos):
            more = _signs(generator, _BLOCK, size)
            probed = torch.cat([sketch.probed, operator(more)])
            sketch = replace(sketch, probes=torch.cat([sketch.probes, more]), probed=probed)
        identity = torch.ones_like(values).diag()
        images = lanczos.projection.T @ lanczos.basis + lanczos.residuals(identity)
        sketch = replace(sketch, basis=lanczos.basis, images=images)
        samples, error = sketch.samples() if top <= 1 - margin else (samples, math.inf)
    if top > 1 - margin or not math.isfinite(error):
        return Determinant(defect="zero mode" if top > 1 - margin else "unresolved"), sketch
    followed = coefficients[values.abs() > _FOLLOWED]
    probes, probed = sketch.probes[:_BLOCK], sketch.probed[:_BLOCK]
    sketch = _Sketch(followed @ sketch.basis, followed @ sketch.images, probes, probed)
    return Determinant(float(samples.mean()), error, 1 - top), sketch


def _transferred(
    sketch: _Sketch, coarse: _Restricted, fine: _Restricted, generator: torch.Generator
) -> _Sketch:
    """Returns the same vectors on a finer mesh, where the probes gain the noise that they lack."""
    old, new = coarse.whole, fine.whole
    mesh, times = old.path.mesh, new.path.t

    def prolong(vectors: Tensor) -> Tensor:
        first, noise = old.on_mesh(vectors)
        values = mesh.evaluate(noise.flatten(2), times)
        return new.from_mesh(first, values.view(*times.shape, *noise.shape[2:]))

    fresh = _signs(generator, len(sketch.probes), new.size)
    with torch.enable_grad():
        # The prolongation is an isometry, so its transpose is the orthogonal projection.
        dummy = torch.zeros_like(sketch.probes, requires_grad=True)
        (known,) = torch.autograd.grad((prolong(dummy) * fresh).sum(), dummy)
    basis, probes = prolong(sketch.basis), fresh + prolong(sketch.probes - known)
    images, probed = fine(torch.cat([basis, probes])).split_with_sizes([len(basis), len(probes)])
    return _Sketch(basis, images, probes, probed)


def _unresolved_trace(operator: SecondVariation, generator: torch.Generator) -> tuple[float, float]:
    """Returns the part of tr A that comes from noise too fast for the mesh, and its error.

    That noise shrinks only in proportion to the intervals, or to their root for white noise in
    space. Its variance is known for the linear part of the drift.
    """
    problem, path, rank = operator.problem, operator.path, operator.covariance.rank
    basis, dynamics = problem.basis, problem.dynamics
    *inside, at_end = _missing_variances(path.mesh, basis.stable_rates)

    def traces(noise: Tensor) -> Tensor:
        total = noise.new_zeros(len(noise))
        nodes = path.t[..., None], path.x[:, :, None], path.p[:, :, None], path.mesh.weights
        for variance, t, x, p, weights in zip(inside, *nodes, strict=True):
            forcing = basis.to_modes(dynamics.covariance(t, x, p).amplitude(noise))
            y = basis.from_modes(variance.sqrt() * forcing).expand(len(t), len(noise), -1)
            x, p = x.expand_as(y).contiguous(), p.expand_as(y).contiguous()
            force = dynamics.linearise(t.expand(y.shape[:2]), x, p).products(y)[1]
            total += weights @ (y * force).sum(-1)
        y = basis.from_modes(at_end.sqrt() * (forcing[-1] if forcing.ndim > 2 else forcing))
        return total + path.multiplier * (y * problem.end.curvature(path.last, y)).sum(-1)

    def in_batches(noise: Tensor) -> Tensor:
        return torch.cat([traces(rows) for rows in noise.split(max(1, problem.space.chunk // 4))])

    if not rank:
        return 0.0, 0.0
    samples = in_batches(_signs(generator, _BLOCK, rank))
    while _scatter(samples) > _TOLERANCE / 4 and len(samples) < _MOST_VECTORS:
        # The sum over a basis of the noise is exact, and may take fewer products.
        if rank <= min(_MOST_VECTORS, len(samples) * (4 * _scatter(samples) / _TOLERANCE) ** 2):
            return float(in_batches(samples.new_ones(rank).diag()).sum()), 0.0
        samples = torch.cat([samples, in_batches(_signs(generator, len(samples), rank))])
    return float(samples.mean()), _scatter(samples)


def _missing_variances(mesh: Mesh, rates: Tensor) -> list[Tensor]:
    """Returns what each mode lacks under unit noise: on each interval, and at the end."""
    propagator, unit, decay = Propagator(mesh, rates), mesh.element, -2 * rates.real

    def exact(t: Tensor) -> Tensor:
        elapsed = t[..., None] - mesh.edges[0]
        return torch.where(decay > 0, -torch.expm1(-decay * elapsed) / decay, elapsed)

    inflow, missing = torch.zeros_like(decay), []
    for index, weights in enumerate(mesh.weights[..., None]):
        response, carried = propagator.interval(index)
        kept = (response.abs() ** 2 / weights[:, None]).sum(0) + carried.abs() ** 2 * inflow
        missing.append(unit.weights @ (exact(mesh.times[index]) - kept))
        right = unit.right.to(carried.dtype)
        fresh = ((right @ response).abs() ** 2 / weights).sum(0)
        inflow = fresh + (right @ carried).abs() ** 2 * inflow
    return [variance.clamp(min=0) for variance in (*missing, exact(mesh.edges[-1]) - inflow)]


def _signs(generator: torch.Generator, *shape: int) -> Tensor:
    """Returns entries ±1, which estimate a trace with less scatter than normal numbers."""
    return 2 * torch.randint(2, shape, generator=generator, device=generator.device).double() - 1


def _scatter(samples: Tensor) -> float:
    """Returns twice the standard error of the mean."""
    return 2 * float(samples.std()) / math.sqrt(len(samples))
