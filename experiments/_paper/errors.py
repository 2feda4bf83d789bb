"""The errors of both sweeps against their steps."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

import torchinstanton as ti

from .._output import Row
from .._plots import new_figure
from .lab import Lab, Outcome, label, sweep

# The order is fitted to this many of the finest meshes.
_FITTED = 3


class Errors:
    """One error for each number of steps that `meshes` lists for a t_min, or for None."""

    def __init__(
        self,
        lab: Lab,
        model: ti.Model,
        scheme: str,
        meshes: Mapping[float | None, Sequence[int]],
        error: Callable[[Outcome], float],
    ) -> None:
        self._meshes = meshes
        self._values: dict[tuple[int, float | None], float] = {}
        self.rows: list[Row] = []
        for t_min, steps in meshes.items():
            for count in steps:
                outcome = lab.outcome(model, sweep(count, t_min, scheme))
                self._values[count, t_min] = value = error(outcome)
                names = {"method": "time" if t_min else "arclength", "t_min": t_min}
                self.rows.append(names | {"steps": count, "error": value, "status": outcome.status})

    def at(self, steps: int, t_min: float | None = None) -> float:
        return self._values[steps, t_min]

    def best(self, steps: int) -> float:
        """The t_min that suits the sweep in time best."""
        return min(self._tried(steps), key=lambda t: np.nan_to_num(self.at(steps, t), nan=math.inf))

    def _tried(self, steps: int) -> list[float]:
        return [t_min for t_min, counts in self._meshes.items() if t_min and steps in counts]

    def order(self, t_min: float | None = None) -> float:
        finest = self._meshes[t_min][-_FITTED:]
        logs = np.log([self.at(count, t_min) for count in finest])
        return float(-np.cov(np.log(finest), logs)[0, 1] / np.var(np.log(finest), ddof=1))

    def factors(self, arclength: int, time: int, stated: Sequence[float]) -> tuple[str, float]:
        """The error in time over that in arclength, at these steps: in words, and at its least."""
        best = self.best(time)
        factors = {t: self.at(time, t) / self.at(arclength) for t in (*stated, best)}
        words = (
            f"{factor:.3g} at t_min = {t:g}" + " (the best)" * (t == best)
            for t, factor in factors.items()
        )
        return "factor " + ", ".join(words), factors[best]

    def figure(self, shown: Sequence[float], meaning: str) -> Figure:
        figure, (ax,) = new_figure()
        for t_min in (None, *shown):
            steps = self._meshes[t_min]
            errors = [self.at(count, t_min) for count in steps]
            ax.loglog(steps, errors, "o-", markersize=4, label=label(t_min))
        steps = [count for count in self._meshes[None] if len(self._tried(count)) > 1]
        least = [self.at(count, self.best(count)) for count in steps]
        ax.loglog(steps, least, "kx--", linewidth=1, label="time, best t_min")
        ax.set(xlabel="steps", ylabel=meaning)
        ax.legend(fontsize="small")
        return figure
