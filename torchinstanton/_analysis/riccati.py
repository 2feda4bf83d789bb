"""The determinant from the Riccati equation of the fluctuations, in a basis of few directions.

No eigenvalue is left out, and the result holds for Itô noise that depends on the state.
"""

import math
from dataclasses import dataclass, replace

import torch
from scipy.linalg import matrix_balance
from torch import Tensor

from .._methods.collocation.mesh import Mesh
from .._old.problem import Problem, gradient
from .branch import Branch, subdivide
from .curvature import Determinant, slope_and_bend
from .scattering import chain, concatenate, exponentials, signed_root

_MOST_LEVELS = 7
_CHUNK_SIZE = 2**17


@dataclass(frozen=True)
class Riccati:
    """Hamilton's equations, linearised around a branch.

    Attributes:
        states, momenta: `(directions, n)` bases for the changes of x and p, dual to each other.
    """

    problem: Problem
    branch: Branch
    states: Tensor
    momenta: Tensor

    def balanced(self) -> "Riccati":
        """The same directions, in units that make the generators' entries comparable."""
        branch = self.branch
        middle, stride = branch.mesh.points // 2, max(1, len(branch.mesh) // 8)
        x, p = (values[:, middle].flip(0)[::stride] for values in (branch.x, branch.p))
        sizes = self._generators(x, p).abs().amax(0).nan_to_num(0, 0, 0)
        scales = matrix_balance(sizes.cpu().numpy(), permute=False, separate=True)[1][0]
        of_x, of_p = sizes.new_tensor(scales)[:, None].chunk(2)
        units = (of_x / of_p).sqrt()
        return replace(self, states=self.states * units, momenta=self.momenta / units)

    def determinant(self, edges: Tensor, margin: float, tolerance: float) -> Determinant:
        """Halves the steps until the logarithm changes by less than `tolerance`.

        Args:
            margin: Eigenvalues of the second variation that are smaller count as zero.
        """
        previous = math.inf
        for level in range(_MOST_LEVELS):
            finer = subdivide(edges, 2**level)
            log = self.integrate(finer)[0]
            change, previous = abs(log - previous), log
            # Scaling p scales the part of the second variation that can make it vanish.
            if (change <= tolerance or level >= 3) and self.integrate(finer, margin)[1]:
                saddle = self.integrate(finer, -min(10 * margin, 0.5))[1]
                return Determinant(defect="saddle" if saddle else "zero mode")
            if change <= tolerance:
                break
        return Determinant(log, change, "" if math.isfinite(change) else "unresolved")

    def integrate(self, edges: Tensor, excess: float | None = None) -> tuple[float, int]:
        """The log-determinant. With an `excess` of p, also the number of negative directions."""
        problem, branch, mesh = self.problem, self.branch, Mesh(edges, 2)
        counting, gain = excess is not None, 1 + (excess or 0.0)
        size, parts = max(1, _CHUNK_SIZE // self.states.numel()), []
        for times, widths in zip(mesh.times.split(size), mesh.widths.split(size), strict=True):
            x, p = branch.at(times.flatten())
            early, late = self._generators(x, gain * p).unflatten(0, (-1, 2)).unbind(1)
            # Two exponentials make a Magnus step of order four that needs no commutator.
            mean, lean = (early + late) / 2, (late - early) / math.sqrt(3)
            halves = torch.stack([mean - lean, mean + lean], 1) * widths[:, None, None, None] / 2
            if not halves.isfinite().all():
                return math.nan, 0
            parts.append(chain(exponentials(halves.flatten(0, 1), counting), counting))
        whole = chain(concatenate(parts), counting)

        assert problem.end.observable is not None
        slopes, bends = slope_and_bend(problem.end.observable, branch.end, self.states)
        signs, root = signed_root(whole.spread[0])
        spread = root.mT @ self.states
        form = torch.diag(signs) - gain * branch.multiplier * root.mT @ bends @ spread.mT
        log, negatives = whole.log[0], whole.negatives[0] - (signs < 0).sum()
        if problem.end.level is not None:
            # Bordering restricts the form to the event's surface, and adds a negative direction.
            normal = spread @ slopes[0]
            form = torch.block_diag(form, form.new_zeros(1, 1))
            form[-1, :-1] = form[:-1, -1] = normal / normal.norm()
            log = log + (normal.square().sum() * branch.multiplier**2 / (2 * branch.action)).log()
            negatives = negatives - 1
        if not form.isfinite().all():
            return math.nan, 0
        values = torch.linalg.eigvalsh(form)
        return float(log + values.abs().log().sum()), int(negatives + (values < 0).sum())

    def _generators(self, x: Tensor, p: Tensor) -> Tensor:
        """The Jacobian of Hamilton's equations at each row, from Hessian-vector products."""
        problem, count, size = self.problem, len(x), len(self.states)

        def products(node: Tensor, direction: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            at, push, y = x[node].requires_grad_(), p[node].requires_grad_(), self.states[direction]
            with torch.enable_grad():
                slope = gradient(problem.hamiltonian(at, push), at, create_graph=True)
            bend, mixed = gradient(slope, at, y), gradient(slope, push, y)
            forcing = problem.noise.apply(at, self.momenta[direction])
            return bend @ self.states.T, mixed @ self.momenta.T, forcing @ self.momenta.T

        rows = torch.arange(count * size, device=x.device)
        bend, mixed, a = (
            part.view(count, size, size)
            for part in problem.chunked(products, rows // size, rows % size)
        )
        return torch.cat([torch.cat([mixed.mT, a], 2), -torch.cat([bend, mixed], 2)], 1)
