from dataclasses import dataclass

from torch import Tensor

from .._model import StateFunction


@dataclass(frozen=True)
class Terminal:
    """An end condition as the methods see it, on flat states.

    Either x(end) = `point`, or p(end) = multiplier · ∇`observable`. The multiplier is `gain`
    unless a `level` is set; then it is whatever makes observable(x(end)) = `level`.
    """

    observable: StateFunction | None = None
    level: Tensor | None = None
    point: Tensor | None = None
    gain: float = 1.0

    @property
    def is_free(self) -> bool:
        """Whether the end is only pulled, and not held."""
        return self.level is None and self.point is None
