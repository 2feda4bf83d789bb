"""The picture that suits the states of a result, or of several results of one model."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._model import Model
from .._result import Instanton
from .axes import Array, new_figure, parameter, plot_action_density
from .components import components, plot_path, real_size
from .fields import MOST_COMPONENTS, Field, colours

Panel = Callable[[Axes], object]
# The shares of the path at which a field is shown, on a line and on a plane.
_PROFILES, _SNAPSHOTS = np.linspace(0, 1, 5), np.array([1 / 3, 2 / 3, 1])
_MOST_COLUMNS = 4


def overview(
    results: Instanton | Sequence[Instanton],
    model: Model | None = None,
    *,
    against: str | None = None,
    pyplot: bool = False,
) -> Figure:
    """Returns a figure of the path and its action density. Several paths are overlaid."""
    results = [results] if isinstance(results, Instanton) else list(results)
    require_drawable(results)
    rows = _rows(results, model, against)
    panels: list[Panel | None] = []
    columns = len(rows[0]) + 1
    for row in rows:
        panels += [*row, *[None] * (columns - len(row))]
    panels[columns - 1] = partial(_draw_densities, results, against)
    figure, axes = new_figure(columns, len(rows), pyplot)
    for panel, ax in zip(panels, axes, strict=True):
        if panel is None:
            ax.remove()
        else:
            panel(ax)
    if len(results) == 1:
        figure.suptitle(_caption(results[0]))
    return figure


def plot_instantons(
    results: Sequence[Instanton], model: Model | None = None, *, against: str | None = None
) -> Figure:
    """Overlays paths, such as those from `instantons`, on a new figure of pyplot.

    The arguments are those of `Instanton.plot`. Fields on a plane or in space get a row each.
    """
    return overview(results, model, against=against, pyplot=True)


def draw_state(result: Instanton, model: Model | None, ax: Axes) -> None:
    """Draws the one panel that says most about a path."""
    if real_size(result) == 2:
        plot_path(result, model, ax=ax)
    else:
        _rows([result], model, None, final=True)[0][0](ax)


def require_drawable(results: Sequence[Instanton]) -> None:
    """Raises ValueError unless these are finite paths through states of one shape."""
    if len({result.x.shape[1:] for result in results}) != 1:
        raise ValueError("A plot takes one or more results whose states have the same shape.")
    if not all(result.x.isfinite().all() for result in results):
        raise ValueError("This path has blown up, so it cannot be drawn. See its history.")


def _rows(
    results: list[Instanton], model: Model | None, against: str | None, final: bool = False
) -> list[list[Panel]]:
    """Returns the panels for the states. `final` asks for the final state alone on a plane."""
    fields = [Field(result, model) for result in results]
    if not fields[0].lengths and real_size(results[0]) <= MOST_COMPONENTS:
        return _component_rows(results, model, against)
    if len(fields[0].points) == 1:
        return _line_rows(fields, against)
    shares = _SNAPSHOTS if len(fields[0].points) == 2 and not final else np.ones(1)
    if len(fields) == 1:
        return _plane_rows(fields[0], shares, against, "")
    # Each path gets one row, for the quantity that changes most.
    ends = fields[0].quantities(results[0].x[[0, -1]]).values()
    row = int(np.argmax([np.abs(last - first).max() for first, last in ends]))
    return [_plane_rows(f, shares, against, f"{_caption(f.result)}\n")[row] for f in fields]


def _component_rows(
    results: list[Instanton], model: Model | None, against: str | None
) -> list[list[Panel]]:
    curves = [(*parameter(result, against), components(result)) for result in results]
    names = list(curves[0][2])

    def draw(shown: list[str], ax: Axes) -> None:
        for nodes, label, values in curves:
            for name in shown:
                ax.plot(nodes, values[name], label=name)
            ax.set(xlabel=label, ylabel=shown[0] if len(shown) == 1 else "state")
        if len(shown) > 1:
            ax.legend(fontsize="small", ncols=1 + (len(shown) > 4))

    plane: list[Panel] = [lambda ax: plot_path(results, model, ax=ax)] * (len(names) == 2)
    if len(results) == 1:
        return [[*plane, partial(draw, names)]]
    # Colours tell the paths apart, so each component needs a panel.
    panels: list[Panel] = plane or [partial(draw, [name]) for name in names]
    width = _MOST_COLUMNS - 1
    return [panels[first : first + width] for first in range(0, len(panels), width)]


def _line_rows(fields: list[Field], against: str | None) -> list[list[Panel]]:
    first = fields[0]
    samples = [field.at(_PROFILES, against) for field in fields]
    profiles = [field.quantities(x) for field, (_, x) in zip(fields, samples, strict=True)]

    def evolution(name: str, ax: Axes) -> None:
        shades = colormaps["Blues"](0.3 + 0.7 * _PROFILES)
        for value, profile, shade in zip(samples[0][0], profiles[0][name], shades, strict=True):
            ax.plot(first.coordinates[0], profile, color=shade, label=moment(first, against, value))
        ax.set(xlabel=first.labels[0], ylabel=name)
        ax.legend(fontsize="small")

    def overlay(name: str, index: int, title: str, ax: Axes) -> None:
        for quantities in profiles:
            ax.plot(first.coordinates[0], quantities[name][index])
        ax.set(xlabel=first.labels[0], ylabel=name)
        ax.set_title(title, fontsize="medium")

    if len(fields) > 1:
        moments = (len(_PROFILES) // 2, "halfway"), (-1, "at the end")
        return [[partial(overlay, name, *when) for when in moments] for name in profiles[0]]
    history = partial(first.draw_history, against=against, mesh=False)
    return [[partial(history, name=name), partial(evolution, name)] for name in profiles[0]]


def _plane_rows(field: Field, shares: Array, against: str | None, title: str) -> list[list[Panel]]:
    values, states = field.at(shares, against)

    def draw(name: str, planes: list[tuple[Array, tuple[int, int]]], index: int, ax: Axes) -> None:
        style = colours(np.concatenate([plane.ravel() for plane, _ in planes]))
        image = field.draw_plane(ax, *planes[index], style, mesh=False)
        when = moment(field, against, values[min(index, len(values) - 1)])
        ax.set_title(f"{title * (index == 0)}{name} at {when}", fontsize="medium")
        if index == len(planes) - 1:
            ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.05, 1)))

    rows: list[list[Panel]] = []
    for name, quantity in field.quantities(states).items():
        planes = [plane for state in quantity for plane in field.planes(state)]
        rows.append([partial(draw, name, planes, index) for index in range(len(planes))])
    return rows


def moment(field: Field, against: str | None, value: float) -> str:
    """Returns a place along the path in words, such as "t = 2"."""
    return f"{parameter(field.result, against)[1][-1]} = {value:.3g}"


def _draw_densities(results: list[Instanton], against: str | None, ax: Axes) -> None:
    for result in results:
        plot_action_density(result, against=against, ax=ax)
    if len(results) > 1:
        ax.legend([_caption(result) for result in results], fontsize="small")


def _caption(result: Instanton) -> str:
    return f"S = {result.action.item():.7g}{f' ({result.status})' * (not result.converged)}"
