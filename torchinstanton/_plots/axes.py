"""Figures, axes, and the curves that every result has."""

from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from torch import Tensor

from .._inputs import TensorLike
from .._result import Instanton

Array = NDArray[np.float64]
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
# Every panel and every frame asks for it, and it takes a pass over the whole path.
_TRAVELLED: WeakKeyDictionary[Instanton, Array] = WeakKeyDictionary()


def as_array(values: TensorLike) -> Array:
    """Returns real values on the host, in float64."""
    if isinstance(values, Tensor):
        return values.detach().cpu().double().numpy()
    return np.asarray(values, dtype=np.float64)


def numbered(symbol: str, index: int, total: int) -> str:
    """Returns the name of one of `total` components, counted from 1."""
    return symbol if total == 1 else f"{symbol}{index + 1}".translate(_SUBSCRIPTS)


def new_figure(columns: int = 1, rows: int = 1, pyplot: bool = False) -> tuple[Figure, list[Axes]]:
    """Returns a figure and its axes. Unless `pyplot` knows of it, it needs no screen or closing."""
    size = (5.6, 3.8) if columns == rows == 1 else (min(4.2 * columns, 14), 3.4 * rows)
    if pyplot:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=size, layout="constrained")
    else:
        figure = Figure(size, layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def given_or_new(ax: Axes | None) -> Axes:
    return new_figure(pyplot=True)[1][0] if ax is None else ax


def parameter(result: Instanton, against: str | None) -> tuple[Array, str]:
    """Returns the arclength or the time of each node, and its name.

    The default is the arclength if the path starts in the infinite past. For a field it is then
    measured in the plain norm, since the noise norm would stress the waves that are barely forced.
    """
    if against is None and result._stationary and result._lengths:
        return _travelled(result), "distance travelled d"
    against = against or ("s" if result._stationary else "t")
    if against not in ("s", "t"):
        raise ValueError(f'against must be "s" (arclength) or "t" (time), not {against!r}.')
    return as_array(getattr(result, against)), "arclength s" if against == "s" else "time t"


def _travelled(result: Instanton) -> Array:
    """Returns the share of the path's length in the plain norm at each node."""
    if result not in _TRAVELLED:
        steps = torch.stack([(after - before).norm() for before, after in pairwise(result.x)])
        travelled = np.concatenate([[0], as_array(steps).cumsum()])
        moves = 0 < travelled[-1] < np.inf
        _TRAVELLED[result] = travelled / travelled[-1] if moves else as_array(result.s)
    return _TRAVELLED[result]


def plot_action_density(
    result: Instanton, *, against: str | None = "s", ax: Axes | None = None
) -> Axes:
    """Draws the action per unit time against arclength ("s") or time ("t")."""
    values, label = parameter(result, against)
    ax = given_or_new(ax)
    ax.plot(values, as_array(result.action_density))
    ax.set(xlabel=label, ylabel="action per unit time")
    return ax


def plot_history(result: Instanton, *, ax: Axes | None = None) -> Axes:
    """Draws the residual of each iteration."""
    ax = given_or_new(ax)
    residual = as_array(result.history["residual"])
    ax.plot(np.arange(1, len(residual) + 1), residual, ".-", markersize=3)
    positive = (np.isfinite(residual) & (residual > 0)).any()
    ax.set(xlabel="iteration", ylabel="residual", yscale="log" if positive else "linear")
    return ax
