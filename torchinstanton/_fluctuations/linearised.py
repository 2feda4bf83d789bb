"""Hamilton's equations, linearised around a path, and solved without matrices.

    ẏ = Hₚₓ y + f,   −q̇ = Hₓₚ q + g.

Both are discretised by the discontinuous Galerkin method, so that each is the exact adjoint of the
other. The stiff linear part of the drift is inverted mode by mode, and the rest is iterated with
Anderson acceleration. A few intervals are solved at a time, so that the number of iterations does
not grow with the nonlinearity of the whole path.

Values have the shape `(intervals, points, batch, n)`.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from .._discretisation.galerkin import Propagator
from .._discretisation.mesh import Mesh
from .._discretisation.path import Path
from .._linalg.anderson import Anderson
from .._linalg.real import as_dtype_of, as_real, dot
from .._problem.problem import Problem

# A window of this many numbers takes longer than the calls to PyTorch that it needs.
_WINDOW_SIZE = 2**14
# Up to this many numbers on the whole path, autograd's graphs are kept between solves.
_KEPT_SIZE = 2**20
# A window that needs more iterations is halved. A single interval cannot be, so it gets more.
_WINDOW_ITERATIONS, _INTERVAL_ITERATIONS = 25, 120
_MEMORY = 10


class IntervalTooLongError(ArithmeticError):
    """The linearised equation could not be solved on one interval of the mesh."""


class Window:
    """Consecutive intervals of a path, with `batch` independent solutions on them."""

    def __init__(self, problem: Problem, path: Path, span: range, batch: int) -> None:
        rows = slice(span.start, span.stop)
        self.problem, self.batch = problem, batch
        self.mesh = Mesh(path.edges[span.start : span.stop + 1], path.mesh.points)
        t = self.mesh.times[..., None].expand(-1, -1, batch)
        x, p = (values[rows, :, None].expand(-1, -1, batch, -1) for values in (path.x, path.p))
        self.linearisation = problem.dynamics.linearise(t, x.contiguous(), p.contiguous())
        # The maps are affine, so what one solve has learnt of them serves the next.
        self._histories = Anderson(_MEMORY), Anderson(_MEMORY)

    def solve(self, source: Tensor, inflow: Tensor, dual: bool, tolerance: float) -> Tensor | None:
        """Returns y from its first value, or if `dual` q from its last, or None on failure."""
        basis, history = self.problem.basis, self._histories[dual]
        rates = basis.stable_rates.conj() if dual else basis.stable_rates
        jacobian = self.linearisation.adjoint if dual else self.linearisation.tangent
        propagate: Callable[[Tensor, Tensor], Tensor]
        propagate = self._propagator.backward if dual else self._propagator.forward
        inflow = basis.to_modes(inflow, dual).flatten()
        modes = basis.to_modes(source, dual)
        modes = propagate(modes.flatten(2), inflow).view_as(modes)
        history.forget_last()
        for _ in range(_WINDOW_ITERATIONS if len(self.mesh) > 1 else _INTERVAL_ITERATIONS):
            rest = basis.to_modes(jacobian(basis.from_modes(modes, dual)) + source, dual)
            image = propagate(rest.addcmul(rates, modes, value=-1).flatten(2), inflow)
            residual = image - modes.flatten(2)
            excess = float(dot(residual, residual) - tolerance**2 * dot(image, image))
            if not excess > 0:
                return basis.from_modes(image.view_as(modes), dual) if excess <= 0 else None
            mixed = history.mix(as_real(image).flatten(), as_real(residual).flatten())
            modes = as_dtype_of(mixed, image).view_as(modes)
        return None

    @cached_property
    def _propagator(self) -> Propagator:
        return Propagator(self.mesh, self.problem.basis.stable_rates.repeat(self.batch))


class LinearisedFlow:
    """Solves both equations on a whole path, for `batch` right-hand sides at once.

    Args:
        tolerance: The relative error of each solution.
    """

    def __init__(self, problem: Problem, path: Path, batch: int, tolerance: float) -> None:
        self.problem, self.path, self.batch, self.tolerance = problem, path, batch, tolerance
        intervals, size = len(path.mesh), batch * path.x[0].numel()
        count = -(-intervals // max(1, _WINDOW_SIZE // size))
        self._spans = [
            range(intervals * index // count, intervals * (index + 1) // count)
            for index in range(count)
        ]
        self._kept: dict[range, Window] | None = {} if size * intervals <= _KEPT_SIZE else None

    def forward(self, forcing: Tensor, first: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns y, Hₓₓy, and y at the end."""
        y, force, index = torch.empty_like(forcing), torch.empty_like(forcing), 0
        while index < len(self._spans):
            if window := self._solve(index, forcing, first, y, dual=False):
                rows, index = self._rows(index), index + 1
                force[rows] = window.linearisation.products(y[rows])[1]
                first = torch.tensordot(self.path.mesh.element.right, y[rows][-1], 1)
        return y, force, first

    def backward(self, source: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
        """Returns q, and q at the start."""
        q, index = torch.empty_like(source), -1
        while -index <= len(self._spans):
            if self._solve(index, source, last, q, dual=True):
                rows, index = self._rows(index), index - 1
                last = torch.tensordot(self.path.mesh.element.left, q[rows][0], 1)
        return q, last

    def _rows(self, index: int) -> slice:
        return slice(self._spans[index].start, self._spans[index].stop)

    def _solve(
        self, index: int, source: Tensor, inflow: Tensor, out: Tensor, dual: bool
    ) -> Window | None:
        """Fills one window's rows of `out` and returns the window, or else halves it."""
        span, rows, kept = self._spans[index], self._rows(index), self._kept
        window = (kept or {}).get(span) or Window(self.problem, self.path, span, self.batch)
        values = window.solve(source[rows], inflow, dual, self.tolerance)
        if values is not None:
            out[rows] = values
            if kept is not None:
                kept[span] = window
            return window
        if len(span) == 1:
            raise IntervalTooLongError
        index, half = index % len(self._spans), len(span) // 2
        self._spans[index : index + 1] = span[:half], span[half:]
        return None
