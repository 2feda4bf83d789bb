"""The determinant for small states, from the Riccati equation of the fluctuations.

A stretch of time is a scattering map y₁ = Φy₀ + Qq₁, q₀ = Py₀ + Φᵀq₁ of the linearised Hamilton
equations. Unlike their flow it stays bounded however stiff they are, and stretches join in a
tree. Each join adds to the logarithm of the determinant and to the count of negative directions.
No eigenvalue is left out, and the result holds for Itô noise that depends on the state.
"""

import math
from typing import NamedTuple

import torch
from scipy.linalg import matrix_balance
from torch import Tensor

from .._methods.collocation.mesh import Mesh
from .._problem.problem import Problem, gradient
from .branch import Branch, subdivide
from .curvature import Determinant, slope_and_bend

_TOLERANCE, _MOST_LEVELS = 1e-4, 7
_CHUNK_SIZE = 2**20


class _Stretches(NamedTuple):
    """A batch of stretches: Φ, Q, P, the log-determinants, and the negative directions."""

    flow: Tensor
    spread: Tensor
    pull: Tensor
    log: Tensor
    negatives: Tensor

    def take(self, rows: slice | Tensor) -> "_Stretches":
        return _Stretches(*(part[rows] for part in self))


def riccati_determinant(
    problem: Problem, branch: Branch, edges: Tensor, margin: float
) -> Determinant:
    """Halves the steps until the determinant settles.

    Args:
        margin: Eigenvalues of the second variation that are smaller count as zero.
    """
    previous = math.inf
    for level in range(_MOST_LEVELS):
        mesh = Mesh(subdivide(edges, 2**level), 2)
        log = _integrate(problem, branch, mesh)[0]
        change, previous = abs(log - previous), log
        # Scaling p scales the part of the second variation that can make it vanish.
        if (change <= _TOLERANCE or level >= 2) and _integrate(problem, branch, mesh, margin)[1]:
            saddle = _integrate(problem, branch, mesh, -min(10 * margin, 0.5))[1]
            return Determinant(defect="saddle" if saddle else "zero mode")
        if change <= _TOLERANCE:
            break
    return Determinant(log, change, "" if math.isfinite(change) else "unresolved")


def _integrate(
    problem: Problem, branch: Branch, mesh: Mesh, excess: float | None = None
) -> tuple[float, int]:
    """The log-determinant. With an `excess` of p, also the number of negative directions."""
    n, counting, gain = problem.space.size, excess is not None, 1 + (excess or 0.0)
    units = _balanced_units(problem, branch)
    scaling = torch.cat([units, 1 / units])
    size, parts = max(1, _CHUNK_SIZE // (8 * n * n)), []
    for times, widths in zip(mesh.times.split(size), mesh.widths.split(size), strict=True):
        x, p = branch.at(times.flatten())
        generators = _generators(problem, x, gain * p) * (scaling / scaling[:, None])
        early, late = generators.unflatten(0, (-1, 2)).unbind(1)
        # Two exponentials make a Magnus step of order four that needs no commutator.
        mean, lean = (early + late) / 2, (late - early) / math.sqrt(3)
        halves = torch.stack([mean - lean, mean + lean], 1) * widths[:, None, None, None] / 2
        if not halves.isfinite().all():
            return math.nan, 0
        parts.append(_chain(_exponentials(halves.flatten(0, 1), counting), counting))
    whole = _chain(_concatenate(parts), counting)

    assert problem.end.observable is not None
    slopes, hessian = slope_and_bend(problem.end.observable, branch.end, torch.diag(units))
    signs, root = _signed_root(whole.spread[0])
    form = torch.diag(signs) - gain * branch.multiplier * root.mT @ (hessian * units) @ root
    log = whole.log[0]
    negatives = whole.negatives[0] - (signs < 0).sum()
    if problem.end.level is not None:
        # Bordering restricts the form to the event's surface, and adds one negative direction.
        normal = root.mT @ (slopes[0] * units)
        form = torch.block_diag(form, form.new_zeros(1, 1))
        form[-1, :-1] = form[:-1, -1] = normal / normal.norm()
        log = log + (normal.square().sum() * branch.multiplier**2 / (2 * branch.action)).log()
        negatives = negatives - 1
    if not form.isfinite().all():
        return math.nan, 0
    values = torch.linalg.eigvalsh(form)
    return float(log + values.abs().log().sum()), int(negatives + (values < 0).sum())


def _generators(problem: Problem, x: Tensor, p: Tensor) -> Tensor:
    """The Jacobian of Hamilton's equations at each row, `(rows, 2n, 2n)`."""
    count, n = x.shape

    def second_derivatives(x: Tensor, p: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        with torch.enable_grad():
            x, p = x.clone().requires_grad_(), p.clone().requires_grad_()
            slope = gradient(problem.hamiltonian(x, p), x, create_graph=True)
            bend, mixed = gradient(slope, x, y), gradient(slope, p, y)
        return bend, mixed, problem.noise.apply(x, y)

    identity = torch.eye(n, dtype=x.dtype, device=x.device).repeat(count, 1)
    rows = (values.repeat_interleave(n, 0) for values in (x, p))
    bend, mixed, a = (
        part.view(count, n, n) for part in problem.chunked(second_derivatives, *rows, identity)
    )
    return torch.cat([torch.cat([mixed.mT, a], 2), -torch.cat([bend, mixed], 2)], 1)


def _balanced_units(problem: Problem, branch: Branch) -> Tensor:
    """Units of the components in which the generators' entries are comparable."""
    middle = branch.mesh.points // 2
    stride = max(1, len(branch.mesh) // 8)
    x, p = (values[:, middle].flip(0)[::stride] for values in (branch.x, branch.p))
    sizes = _generators(problem, x, p).abs().amax(0).nan_to_num(0, 0, 0)
    scales = matrix_balance(sizes.cpu().numpy(), permute=False, separate=True)[1][0]
    of_x, of_p = sizes.new_tensor(scales).chunk(2)
    return (of_x / of_p).sqrt()


def _exponentials(generators: Tensor, counting: bool) -> _Stretches:
    """Stretches of unit duration with constant coefficients, by repeated doubling."""
    n = generators.shape[-1] // 2
    doublings = generators.abs().sum(-1).amax(-1).log2().ceil().clamp(min=0)
    small = generators / 2 ** doublings[:, None, None]
    flow = torch.linalg.matrix_exp(small)
    back = torch.linalg.inv(flow[:, n:, n:])
    log = small[:, :n, :n].diagonal(dim1=1, dim2=2).sum(1) - torch.linalg.slogdet(back)[1]
    stretches = _Stretches(
        back.mT.clone(), flow[:, :n, n:] @ back, -back @ flow[:, n:, :n], log, torch.zeros_like(log)
    )
    for level in range(int(doublings.max())):
        (rows,) = torch.where(doublings > level)
        half = stretches.take(rows)
        for part, doubled in zip(stretches, _join(half, half, counting), strict=True):
            part[rows] = doubled
    return stretches


def _chain(stretches: _Stretches, counting: bool) -> _Stretches:
    """Consecutive stretches as one."""
    while (count := len(stretches.log)) > 1:
        paired = count - count % 2
        first, second = (stretches.take(slice(offset, paired, 2)) for offset in (0, 1))
        rest = stretches.take(slice(paired, None))
        stretches = _concatenate([_join(first, second, counting), rest])
    return stretches


def _concatenate(batches: list[_Stretches]) -> _Stretches:
    return _Stretches(*map(torch.cat, zip(*batches, strict=True)))


def _join(first: _Stretches, second: _Stretches, counting: bool) -> _Stretches:
    feedback = first.spread @ second.pull
    identity = torch.eye(feedback.shape[-1], dtype=feedback.dtype, device=feedback.device)
    inverse = torch.linalg.inv_ex(identity - feedback).inverse
    negatives = first.negatives + second.negatives
    if counting:
        # Weaker feedback cannot turn a direction over.
        (rows,) = torch.where(torch.linalg.matrix_norm(feedback).nan_to_num(0, 0, 0) >= 1)
        signs, root = _signed_root(first.spread[rows])
        values = torch.linalg.eigvalsh(signs.diag_embed() - root.mT @ second.pull[rows] @ root)
        negatives[rows] += (values < 0).sum(1) - (signs < 0).sum(1)
    through = inverse @ first.flow
    return _Stretches(
        second.flow @ through,
        second.spread + second.flow @ inverse @ first.spread @ second.flow.mT,
        first.pull + first.flow.mT @ second.pull @ through,
        first.log + second.log - torch.linalg.slogdet(inverse)[1],
        negatives,
    )


def _signed_root(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Signs J and a root B with `matrix` = B diag(J) Bᵀ."""
    values, vectors = torch.linalg.eigh(matrix.nan_to_num())
    return 1 - 2 * (values < 0).to(values.dtype), vectors * values.abs().sqrt()[..., None, :]
