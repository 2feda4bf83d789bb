"""Plots of results. Each draws on the axes it is given, or on new ones, and returns them."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from numpy.typing import NDArray
from torch import Tensor

from .._inputs import TensorLike
from .._model import Model
from .._problem.examine import build_dynamics
from .._result import Instanton

Array = NDArray[np.float64]
# More rows than a picture has pixels only cost time.
_MOST_ROWS = 512


def as_array(values: TensorLike) -> Array:
    """Values on the host, in float64."""
    if isinstance(values, Tensor):
        return values.detach().cpu().double().numpy()
    return np.asarray(values, dtype=np.float64)


def new_figure(columns: int = 1, rows: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure that pyplot does not know of, so that it needs no screen and no closing."""
    size = (5.6, 3.8) if columns == 1 else (4.2 * columns, 3.4 * rows)
    figure = Figure(size, layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _parameter(result: Instanton, against: str) -> tuple[Array, str]:
    if against not in ("s", "t"):
        raise ValueError(f'against must be "s" (arclength) or "t" (time), not {against!r}.')
    return as_array(getattr(result, against)), "arclength s" if against == "s" else "time t"


def plot_path(result: Instanton, model: Model | None = None, *, ax: Axes | None = None) -> Axes:
    """A planar path, over the streamlines of the drift if `model` is given."""
    if result.x[0].numel() != 2:
        raise ValueError(
            f"plot_path needs states of two numbers, but these have shape "
            f"{tuple(result.x.shape[1:])}. Use plot_field."
        )
    ax = _axes(ax)
    path = as_array(result.x).reshape(-1, 2)
    if model is not None:
        _draw_streamlines(ax, model, result.x[0], path)
    (line,) = ax.plot(*path.T, linewidth=2)
    ax.plot(*path[0], "o", *path[-1], "*", color=line.get_color(), markersize=8)
    ax.set(xlabel="$x_1$", ylabel="$x_2$")
    return ax


def _draw_streamlines(ax: Axes, model: Model, start: Tensor, path: Array) -> None:
    span = np.ptp(path, axis=0)
    margin = np.where(span > 1e-3 * span.max(), 0.3 * span, 0.5 * span.max() or 1.0)
    x, y = np.linspace(path.min(0) - margin, path.max(0) + margin, 40).T
    dynamics, flat = build_dynamics(model, start)
    points = flat.new_tensor(np.stack(np.meshgrid(x, y), -1).reshape(-1, 2))
    u, v = as_array(dynamics.flow(0.0, points)).T.reshape(2, len(y), len(x))
    ax.streamplot(x, y, u, v, color="0.75", linewidth=0.7, density=0.9, arrowsize=0.7, zorder=1)
    ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]])


def plot_quasipotential(points: TensorLike, values: TensorLike, *, ax: Axes | None = None) -> Axes:
    """Contours of the `values` that `quasipotential` gave at planar `points`, `(*batch, 2)`.

    The points need not form a grid. Around a value that is NaN the picture stays empty.
    """
    places, heights = as_array(points), as_array(values)
    if places.shape != (*heights.shape, 2):
        raise ValueError(
            f"plot_quasipotential needs one value for each planar point, but the points have shape "
            f"{places.shape} and the values {heights.shape}."
        )
    places, heights = places.reshape(-1, 2), heights.flatten()
    if len(places) < 3 or np.linalg.matrix_rank(places - places[0]) < 2:
        raise ValueError("The points lie on one line, so they have no contours. Use ax.plot.")
    mesh, known = Triangulation(*places.T), np.isfinite(heights)
    mesh.set_mask(~known[mesh.triangles].all(1))
    if not len(mesh.get_masked_triangles()):
        raise ValueError("Too few of the values are finite to draw contours.")
    ax = _axes(ax)
    filled = ax.tricontourf(mesh, heights, levels=14, cmap="Blues")
    ax.tricontour(mesh, heights, levels=list(filled.levels), colors="0.4", linewidths=0.4)
    ax.figure.colorbar(filled, ax=ax, label="quasipotential")
    ax.set(xlabel="$x_1$", ylabel="$x_2$")
    return ax


def plot_field(
    result: Instanton, model: Model | None = None, *, against: str = "s", ax: Axes | None = None
) -> Axes:
    """A field over space and arclength ("s") or time ("t"); in two dimensions, its final state.

    With a `model` that has a grid, space is in its units, with index 0 in the middle, unless the
    model's tensor `positions` tells where its points lie.
    """
    ax = _axes(ax)
    sides = _sides(result, model)
    if len(sides) > 1:
        final = as_array(result.x[-1])
        plane = final.reshape(-1, *final.shape[-len(sides) :])[0]
        plane = plane.reshape(*plane.shape[:2], -1)[..., 0]
        (x, first), (y, second) = map(_space_axis, plane.shape, sides)
        values, label = plane[first][:, second].T, "y"
        ax.set_aspect("equal")
    else:
        y, label = _parameter(result, against)
        rows = np.flatnonzero(np.isfinite(y))
        rows = rows[:: -math.ceil(len(rows) / _MOST_ROWS)][::-1]
        fields = _first_channel(result.x[rows.copy()], sides[0])
        x, order = _line(fields.shape[1], sides[0], model)
        y, values = y[rows], fields[:, order]
    mesh = ax.pcolormesh(x, y, values, cmap="RdBu_r", norm=CenteredNorm(), rasterized=True)
    ax.figure.colorbar(mesh, ax=ax)
    ax.set(xlabel="x" if sides[0] else "index", ylabel=label)
    return ax


def _sides(result: Instanton, model: Model | None) -> tuple[float | None, ...]:
    """The period of each axis of space, or None where it is unknown."""
    if model is not None and model.grid is not None:
        return model.grid.length
    return (None,) * max(1, sum(count > 8 for count in result.x.shape[1:]))


def _first_channel(states: Tensor, side: float | None) -> Array:
    width = states.shape[-1] if side else states[0].numel()
    return as_array(states.reshape(len(states), -1, width)[:, 0])


def _space_axis(count: int, side: float | None) -> tuple[Array, NDArray[np.int_]]:
    """Coordinates, and the indices of the points that lie at them."""
    index = np.arange(count) - (count // 2 if side else 0)
    return as_array(index * (side / count if side else 1.0)), index % count


def _line(count: int, side: float | None, model: Model | None) -> tuple[Array, NDArray[np.int_]]:
    positions = getattr(model, "positions", None)
    if isinstance(positions, Tensor) and positions.shape == (count,):
        return as_array(positions), np.arange(count)
    return _space_axis(count, side)


def profile(state: Tensor, model: Model) -> tuple[Array, Array]:
    """Coordinates and values of a field on a line."""
    assert model.grid is not None
    (side,) = model.grid.length
    (values,) = _first_channel(state[None], side)
    x, order = _line(len(values), side, model)
    return x, values[order]


def plot_action_density(result: Instanton, *, against: str = "s", ax: Axes | None = None) -> Axes:
    """The action per unit time, ½⟨p,ap⟩, against arclength ("s") or time ("t")."""
    ax = _axes(ax)
    parameter, label = _parameter(result, against)
    ax.plot(parameter, as_array(result.action_density))
    ax.set(xlabel=label, ylabel="action per unit time")
    return ax


def plot_history(result: Instanton, *, ax: Axes | None = None) -> Axes:
    """The residual of each iteration."""
    ax = _axes(ax)
    residual = as_array(result.history["residual"])
    ax.plot(np.arange(1, len(residual) + 1), residual, ".-", markersize=3)
    positive = (np.isfinite(residual) & (residual > 0)).any()
    ax.set(xlabel="iteration", ylabel="residual", yscale="log" if positive else "linear")
    return ax


def draw_state(result: Instanton, model: Model, ax: Axes, quick: bool = False) -> None:
    """The picture of the path that suits the shape of its states."""
    size = result.x[0].numel()
    if size == 2:
        plot_path(result, None if quick else model, ax=ax)
    elif size <= 8:
        ax.plot(as_array(result.s), as_array(result.x).reshape(-1, size))
        ax.set(xlabel="arclength s", ylabel="x")
    else:
        plot_field(result, model, ax=ax)


def overview(result: Instanton, model: Model, quick: bool = False) -> Figure:
    """The path and its action density. A `quick` one leaves out the streamlines."""
    figure, (left, right) = new_figure(2)
    draw_state(result, model, left, quick)
    plot_action_density(result, ax=right)
    figure.suptitle(f"S = {result.action.item():.7g} ({result.status})")
    return figure
