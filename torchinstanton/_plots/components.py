"""Pictures of states that have a few components."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.tri import Triangulation

from .._inputs import TensorLike
from .._model import Model
from .._problem.examine import build_dynamics
from .._result import Instanton
from .axes import Array, as_array, given_or_new, numbered


def components(result: Instanton) -> dict[str, Array]:
    """Returns the real components along the path by their names, in the solvers' order."""
    x = result.x.reshape(len(result.x), -1).T
    parts = {"Re z": x.real, "Im z": x.imag} if x.is_complex() else {"x": x}
    return {
        numbered(symbol, index, len(x)): as_array(values)
        for symbol, part in parts.items()
        for index, values in enumerate(part)
    }


def real_size(result: Instanton) -> int:
    """Returns how many real numbers a state holds."""
    return result.x[0].numel() * (1 + result.x.is_complex())


def plot_path(
    result: Instanton | Sequence[Instanton], model: Model | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draws a planar path or several, over the streamlines of the drift if `model` is given.

    A drift that depends on the time is shown as it is at the end of the path.
    """
    results = [result] if isinstance(result, Instanton) else list(result)
    for one in results:
        if real_size(one) != 2:
            raise ValueError(
                "plot_path needs states of two real numbers, but these have shape "
                f"{tuple(one.x.shape[1:])}. Use plot_field, or result.plot()."
            )
    ax = given_or_new(ax)
    paths = [np.stack(list(components(one).values()), 1) for one in results]
    if model is not None:
        _draw_streamlines(ax, model, results[0], np.concatenate(paths))
    for path in paths:
        (line,) = ax.plot(*path.T, linewidth=2)
        ax.plot(*path[0], "o", *path[-1], "*", color=line.get_color(), markersize=8)
    across, up = components(results[0])
    ax.set(xlabel=across, ylabel=up)
    return ax


def _draw_streamlines(ax: Axes, model: Model, result: Instanton, path: Array) -> None:
    span = np.ptp(path, axis=0)
    margin = np.where(span > 1e-3 * span.max(), 0.3 * span, 0.5 * span.max() or 1.0)
    x, y = np.linspace(path.min(0) - margin, path.max(0) + margin, 40).T
    end = float(result.t[-1])
    dynamics, flat = build_dynamics(model, result.x[0], (end, end))
    points = flat.new_tensor(np.stack(np.meshgrid(x, y), -1).reshape(-1, 2))
    try:
        u, v = as_array(dynamics.flow(0.0, points)).T.reshape(2, len(y), len(x))
    except Exception:  # The user may guard a domain that the path keeps to, but the frame does not.
        return
    ax.streamplot(x, y, u, v, color="0.75", linewidth=0.7, density=0.9, arrowsize=0.7, zorder=1)
    ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    if not dynamics.autonomous:
        ax.set_title(f"streamlines at t = {end:.4g}", fontsize="medium")


def plot_quasipotential(points: TensorLike, values: TensorLike, *, ax: Axes | None = None) -> Axes:
    """Draws contours of the `values` that `quasipotential` gave at `points`, `(*batch, 2)`.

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
    ax = given_or_new(ax)
    filled = ax.tricontourf(mesh, heights, levels=14, cmap="Blues")
    ax.tricontour(mesh, heights, levels=list(filled.levels), colors="0.4", linewidths=0.4)
    ax.figure.colorbar(filled, ax=ax, label="quasipotential")
    ax.set(xlabel="x₁", ylabel="x₂")
    return ax
