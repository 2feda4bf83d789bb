"""The determinant for any field, from products with the second variation alone.

The eigenvalues of A decay only like a power, because the noise is white in time. So block Lanczos
takes the large ones exactly, and random probes give the sum of all the rest.
"""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from .._methods.collocation.mesh import Mesh
from .._old.problem import Problem
from .branch import Branch, subdivide
from .curvature import Determinant
from .variation import IntervalTooLongError, SecondVariation, random_signs

# On the logarithm of the determinant, which is twice the relative error of the prefactor.
_TOLERANCE = 5e-3
_BLOCK, _MOST_VECTORS, _MOST_BYTES = 16, 768, 2**30
_MOST_LEVELS = 4
# From this eigenvalue on, the variance of the weights of a plain shift cannot be estimated.
_SOFT = 0.25


def spectral_determinant(
    problem: Problem, branch: Branch, edges: Tensor, margin: float
) -> Determinant:
    """Halves the intervals until the change is small, or lost in the scatter of the probes.

    Args:
        margin: Eigenvalues of the second variation that are smaller count as zero.
    """
    # A curved observable feels fluctuations that are faster than the path.
    edges = torch.cat([edges[:-1], edges[-2:-1] / 3, edges[-2:-1] / 9, edges[-1:]])
    generator = torch.Generator(edges.device).manual_seed(0)
    coarse, outcome = None, Determinant(defect="unresolved")
    for level in range(_MOST_LEVELS):
        operator = SecondVariation(problem, branch, subdivide(edges, 2**level))
        try:
            fine = _lanczos(operator, generator, margin)
        except IntervalTooLongError:
            continue
        if fine.defect:
            return fine
        trace, scatter = _unresolved_trace(operator, generator)
        fine = Determinant(fine.log - trace, math.hypot(fine.error, scatter))
        if coarse is not None:
            change = abs(fine.log - coarse.log)
            # The order is about one or less, and the scatter may hide part of the change.
            outcome = Determinant(fine.log, 2 * change + fine.error + coarse.error)
            if change <= max(_TOLERANCE, math.hypot(fine.error, coarse.error)):
                break
        coarse = fine
    return outcome


def _unresolved_trace(operator: SecondVariation, generator: torch.Generator) -> tuple[float, float]:
    """Its value and error: from enough probes, or exact where that takes no more of them."""
    rank = operator.rank
    draw = partial(random_signs, generator, _BLOCK, rank)
    samples = operator.unresolved_trace(draw)
    while _scatter(samples) > _TOLERANCE / 2 and len(samples) < _MOST_VECTORS:
        if rank <= min(_MOST_VECTORS, len(samples) * (2 * _scatter(samples) / _TOLERANCE) ** 2):
            identity = torch.eye(rank, dtype=torch.float64, device=generator.device)
            return float(operator.unresolved_trace(identity.clone).sum()), 0.0
        samples = torch.cat([samples, operator.unresolved_trace(draw)])
    return float(samples.mean()), _scatter(samples)


def _scatter(samples: Tensor) -> float:
    return 2 * float(samples.std()) / math.sqrt(len(samples))


def _lanczos(operator: SecondVariation, generator: torch.Generator, margin: float) -> Determinant:
    """log det(1 − A) on one mesh."""
    size = operator.size
    most = min(size, _MOST_VECTORS, max(2 * _BLOCK, _MOST_BYTES // (24 * size)))
    probes = random_signs(generator, _BLOCK, size)
    probed = operator(probes)
    for basis, images in _krylov(operator, generator, most):
        if 3 * len(probes) < len(basis):
            more = random_signs(generator, _BLOCK, size)
            probes, probed = torch.cat([probes, more]), torch.cat([probed, operator(more)])
        small = basis @ images.T
        if not small.isfinite().all():
            return Determinant(defect="unresolved")
        values, vectors = torch.linalg.eigh((small + small.T) / 2)
        # What A sends out of the basis, for each of its approximate eigenvectors.
        leaks = vectors.T @ (images - small.T @ basis)
        if values[-1] > 1 + min(10 * margin, 1):
            return Determinant(defect="saddle")
        if values[-1] > 1 - margin:
            if leaks[-1].norm() < margin or len(basis) == most:
                return Determinant(defect="zero mode")
            continue
        # The rest is 1 − R, the Schur complement of the basis, with R small.
        inside = probes @ basis.T
        outside, rest = probes - inside @ basis, probed - inside @ images
        rest -= rest @ basis.T @ basis
        linear = (outside * rest).sum(1)
        rest += (outside @ leaks.T / (1 - values)) @ leaks
        squares = rest.square().sum(1)
        exact = torch.log1p(-values).sum() - (leaks.square().sum(1) / (1 - values)).sum()
        samples = exact - linear - squares / 2
        error = _scatter(samples) + float(squares.mean()) ** 1.5 / 3
        if error <= _TOLERANCE:
            break
    return Determinant(float(samples.mean()), error)


def soft_modes(problem: Problem, branch: Branch, edges: Tensor) -> tuple[Mesh, Tensor] | None:
    """The directions in which the noise, given the event, varies much more than it does freely.

    Returns:
        A mesh, and on it `(intervals, points, modes, rank)`, each mode with the excess of variance
        as its squared norm. None if there are none, or if they cannot be had.
    """
    if problem.noise.depends_on_state:
        return None
    operator = SecondVariation(problem, branch, edges)
    generator = torch.Generator(edges.device).manual_seed(0)
    try:
        *_, (basis, images) = _krylov(operator, generator, min(operator.size, 4 * _BLOCK))
    except IntervalTooLongError:
        return None
    values, vectors = torch.linalg.eigh(basis @ images.T)
    (soft,) = torch.where(values > _SOFT)
    if not len(soft):
        return None
    # A coarse mesh may overrate an eigenvalue, and any finite excess is valid.
    values = values[soft, None].clamp(max=0.99)
    modes = (values / (1 - values)).sqrt() * (vectors[:, soft].T @ basis)
    return operator.mesh, operator.on_mesh(modes)


def _krylov(
    operator: SecondVariation, generator: torch.Generator, most: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """An orthonormal basis that grows a block at a time, and A times it."""
    seeds = operator(random_signs(generator, _BLOCK, operator.size))
    basis = images = seeds[:0]
    while len(basis) < most:
        new = _orthonormal(seeds[: most - len(basis)], basis, generator)
        seeds = operator(new)
        basis, images = torch.cat([basis, new]), torch.cat([images, seeds])
        yield basis, images


def _orthonormal(rows: Tensor, basis: Tensor, generator: torch.Generator) -> Tensor:
    """New directions. A trace of randomness restarts the iteration where it has run out."""
    floor = 1e-6 * rows.square().mean().sqrt() + 1e-100
    rows = rows + floor * random_signs(generator, *rows.shape)
    for _ in range(2):
        rows = torch.linalg.qr((rows - rows @ basis.T @ basis).T).Q.T
    return rows.contiguous()
