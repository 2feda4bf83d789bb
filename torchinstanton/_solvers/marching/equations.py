"""What the iteration needs of a discretisation: marches, and a metric on the unknown."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._discretisation.modes import Modes
from ..._linalg.real import as_dtype_of, as_real
from ..._record import Record


@dataclass
class Evaluation(Record):
    """What a forward and a backward march tell about an `unknown`.

    Attributes:
        responses: The gradient g, and under a varying covariance also e, as `modes` defines them.
        value: The observable at the end.
        t, y, adjoints: Times, and the modes of the state and of those adjoints there. The first
            node is the start, and the last is the end.
        energy: The action of the unknown, if it is known better than as ½⟨u, u⟩.
    """

    unknown: Tensor
    responses: Tensor
    value: Tensor
    t: Tensor
    y: Tensor
    adjoints: Tensor
    energy: float | None = None

    def gradients(self) -> Tensor:
        """Returns those of the action and of the observable."""
        return torch.stack([sum(self.responses[1:], self.unknown), self.responses[0]])


class Equations(ABC):
    """Hamilton's equations on one mesh, with the momentum known at the `times`."""

    def __init__(self, modes: Modes, times: Tensor) -> None:
        self.modes, self.problem, self.times = modes, modes.problem, times

    @abstractmethod
    def evaluate(self, unknown: Tensor, end: Tensor | None = None) -> Evaluation | None:
        """Marches, or returns None after a blow-up. The adjoint ends at `end`, or else at ∇O."""

    @abstractmethod
    def weigh(self, at: Evaluation, p: Tensor) -> Tensor:
        """Returns the forcings of momenta `(batch, times, forced)`, with their weights in time."""

    def metric(self, at: Evaluation, rows: Tensor) -> Tensor:
        p, noise = self.split(rows)
        return self.join(self.weigh(at, p).mul_(self.modes.weights), noise)

    def split(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the momenta `(batch, times, forced)` of unknowns, and the noise of the start."""
        count = rows.shape[1] - self.problem.start.covariance.rank
        real = rows[:, :count].flatten().view(len(rows), len(self.times), -1)
        return as_dtype_of(real, self.modes.zero), rows[:, count:]

    def join(self, p: Tensor, noise: Tensor) -> Tensor:
        rows = as_real(p).flatten(1)
        return torch.cat([rows, noise], 1) if noise.shape[1] else rows

    def first_state(self, noise: Tensor) -> Tensor:
        return self.modes.basis.to_modes(self.problem.start.covariance.amplitude(noise))

    def start_noise(self, adjoint: Tensor) -> Tensor:
        """Returns the noise of the start that belongs to the modes of a momentum there."""
        momentum = self.modes.basis.from_modes(adjoint, True)
        return self.problem.start.covariance.amplitude_transpose(momentum)

    def responses(self, forced: Tensor, first: Tensor) -> Tensor:
        """Returns adjoints as unknowns, given their `forced` modes and all modes at the start."""
        return self.join(forced, self.start_noise(first))

    def zero(self) -> Tensor:
        p = self.modes.zero.new_zeros(1, len(self.times), len(self.modes.index))
        return self.join(p, self.start_noise(self.modes.zero[None]))[0]

    def departure(self, at: Evaluation) -> Tensor:
        """Returns an unknown that leads away from a path whose observable has no slope.

        It is zero if there is no reason or no way to leave.
        """
        modes, problem, basis = self.modes, self.problem, self.modes.basis
        gramian = modes.gramian(modes.forced(basis.stable_rates) + 1 / (2 * at.t[0]))

        def respond(p: Tensor) -> Tensor:
            moved = basis.from_modes(modes.embed(gramian(modes.forced(basis.to_modes(p, True)))))
            return moved + problem.start.covariance.apply(p)

        random = problem.space.random(problem.space.size)
        end = problem.end.aim(modes.states(at.y[-1].to(modes.zero)), respond, random)
        if not end.any() and problem.end.miss(at.value):
            # What the linearised noise cannot reach, the nonlinearity still may.
            end = (random * (2 / (random @ respond(random))).sqrt()).nan_to_num(0, 0, 0)
        aimed = self.evaluate(at.unknown, end) if end.any() else None
        return at.unknown if aimed is None else aimed.responses[0]
