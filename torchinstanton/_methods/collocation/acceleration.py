"""Anderson acceleration of a path in modes, with a history that outlives the mesh."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._linalg.anderson import Anderson
from ..base import Record
from .mesh import Mesh
from .modal import ModalSystem, as_pairs

_HISTORY_BYTES = 2**29
_SHORTEST_HISTORY, _LONGEST_HISTORY, _MOST_CARRIED = 6, 60, 40
_DAMPING = 0.7
# The share of x that the core leaves out, and the most that it may leave out of the residual.
_BEYOND_THE_CORE, _MOST_LEAK = 1e-5, 0.1
_CHECK_EVERY = 3
# Steps that shrink the residual by this factor need no acceleration.
_FAST = 0.5


def history_length(entry_bytes: int) -> int:
    return min(_LONGEST_HISTORY, max(_SHORTEST_HISTORY, _HISTORY_BYTES // entry_bytes))


def relative_norms(mesh: Mesh, path: Tensor) -> Tensor:
    """Factors for the nodes that give both x and p of a path `as_pairs` the norm 1."""
    squares = as_pairs(path).flatten(3).square().sum(3)
    sizes = (squares * mesh.weights).sum((1, 2), keepdim=True)
    return (mesh.weights / sizes).sqrt()[..., None, None]


@dataclass
class Acceleration(Record):
    """The steps on one mesh. Paths are the modes of x and p, `(2, intervals, points, modes)`.

    Attributes:
        earlier: That of a coarser mesh, until its history is needed.
        edges, norms: Those of the mesh, and the `relative_norms` on it, from the first residual on.
        inherited: Whether the history began with that of a coarser mesh.
        core: How many of the slowest modes are extrapolated. Near a solution the plain iteration
            is fast enough on the others.
        plain_residual: The residual before the last plain step.
    """

    earlier: "Acceleration | None" = None
    edges: Tensor | None = None
    norms: Tensor | None = None
    anderson: Anderson = field(default_factory=lambda: Anderson(0))
    inherited: bool = False
    core: int = 0
    plain_residual: float = math.inf

    def handed_on(self) -> "Acceleration":
        """A new one for a mesh that subdivides or extends this one."""
        return Acceleration(self if self.anderson.count else self.earlier)

    def forget_last(self) -> None:
        self.anderson.forget_last()

    def residual(self, mesh: Mesh, path: Tensor, image: Tensor) -> Tensor:
        """The relative difference, `as_pairs`."""
        if self.norms is None:
            self.edges, self.norms = mesh.edges, relative_norms(mesh, image)
        return as_pairs(image - path).mul_(self.norms)

    def step(
        self, system: ModalSystem, path: Tensor, image: Tensor, residual: Tensor, size: float
    ) -> Tensor:
        """Turns `image` into the next iterate, given the `residual` and its norm."""
        if self.earlier and size < _FAST * self.plain_residual:
            # Plain steps fill in what the coarser mesh could not show, which may be all it takes.
            self.plain_residual = size
            return image
        pairs = as_pairs(image)
        if self.earlier:
            self.core, self.inherited = image.shape[3], True
            if self.earlier.anderson.count <= _MOST_CARRIED:
                # The earlier mesh was easy, which shows that the nonlinearity is mild.
                self.core = system.modes_that_hold(pairs[0] * self._grid[1][0], _BEYOND_THE_CORE)
            self.anderson, self.earlier = self._inherited(self.earlier, pairs.shape[4]), None
        elif not self.core:
            self.core, self.anderson = image.shape[3], Anderson(history_length(image.nbytes))
        elif self.core < image.shape[3] and self.anderson.count % _CHECK_EVERY == 0:
            needed = system.modes_that_hold(residual, _MOST_LEAK)
            if needed > self.core:
                # A stiff nonlinearity makes the plain iteration slow, or unstable, on the rest.
                self.core = min(2 * needed, image.shape[3])
                self.anderson = self._inherited(self, pairs.shape[4])
        index = system.slowest(self.core)
        damped = torch.lerp(as_pairs(path)[..., index, :], pairs[..., index, :], _DAMPING)
        mixed = self.anderson.mix(damped.flatten(), residual[..., index, :].float().flatten())
        pairs[..., index, :] = mixed.view_as(damped)
        return image

    @property
    def _grid(self) -> tuple[Mesh, Tensor]:
        assert self.edges is not None
        assert self.norms is not None
        return Mesh(self.edges, self.norms.shape[2]), self.norms

    def _inherited(self, earlier: "Acceleration", parts: int) -> Anderson:
        """The latest steps on the earlier mesh, interpolated."""
        (mesh, norms), (old_mesh, old_norms) = self._grid, earlier._grid
        parents, matrices = old_mesh.subdivision(mesh)
        weighted = norms[..., 0] * matrices / old_norms[:, parents, None, :, 0, 0]
        numbers, steps = parts * self.core, []
        memory = history_length(8 * numbers * norms.numel())
        latest = earlier.anderson.latest(min(memory, _MOST_CARRIED))
        for matrix, rows in zip((matrices, weighted), latest, strict=True):
            paths = rows.view(len(rows), *old_norms.shape[:3], -1)[..., :numbers]
            paths = matrix.float() @ paths.index_select(2, parents)
            steps.append(pad(paths, (0, numbers - paths.shape[4])).flatten(1))
        return Anderson.knowing(memory, *steps)
