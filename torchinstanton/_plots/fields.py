"""Pictures of fields, and of states with so many components that they look like one."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize
from torch import Tensor

from .._grid import Grid
from .._model import Model
from .._result import Instanton
from .axes import Array, as_array, given_or_new, numbered, parameter

# More rows than a picture has pixels only cost time.
_MOST_ROWS = 512
_MOST_QUANTITIES = 4
# Without a grid, a longer axis of the state counts as one of space.
MOST_COMPONENTS = 8


class Field:
    """The path of a result as real quantities over space.

    On a grid, space is in its units with index 0 in the middle, unless the model's tensor
    `positions` tells where the points of a line lie.

    Attributes:
        coordinates: The increasing coordinates along each axis of space.
        labels: The names of those axes.
    """

    def __init__(self, result: Instanton, model: Model | None) -> None:
        grid, shape = getattr(model, "grid", None), tuple(result.x.shape[1:])
        self.result, self.lengths = result, grid.length if grid else result._lengths
        axes = len(self.lengths) or sum(count > MOST_COMPONENTS for count in shape)
        self.lengths = self.lengths if axes <= 3 else ()
        self.points = shape[-axes:] if self.lengths or axes in (2, 3) else (math.prod(shape),)
        self.labels = "xyz" if self.lengths else ["index"] * 3
        self._shifts = [count // 2 if self.lengths else 0 for count in self.points]
        self.coordinates = [
            as_array((np.arange(count) - shift) * (length / count))
            for count, shift, length in zip(
                self.points, self._shifts, self.lengths or self.points, strict=True
            )
        ]
        positions = getattr(model, "positions", None)
        if isinstance(positions, Tensor) and positions.shape == self.points[:1] == self.points:
            self.coordinates, self._shifts = [as_array(positions)], [0]

    def quantities(self, states: Tensor) -> dict[str, Array]:
        """Returns what is worth showing of these states, each `(len(states), *points)`."""
        u = states.detach().reshape(len(states), -1, *self.points).movedim(1, 0)
        named: dict[str, Tensor] = {}
        if len(u) == len(self.lengths) == 3 and not u.is_complex():
            named = {"|u|": u.norm(dim=0), "|∇×u|": self._curl(u).norm(dim=0)}
        else:
            for index, channel in enumerate(u[:_MOST_QUANTITIES]):
                name = numbered("u", index, len(u))
                if u.is_complex():
                    named |= {f"|{name}|": channel.abs(), f"Re {name}": channel.real}
                else:
                    named[name] = channel
        axes = tuple(range(1, 1 + len(self.points)))
        shown = list(named.items())[:_MOST_QUANTITIES]
        return {name: as_array(values.roll(self._shifts, axes)) for name, values in shown}

    def at(self, shares: Array, against: str | None) -> tuple[Array, Tensor]:
        """Returns the parameter and the states at these shares of its finite range."""
        nodes = parameter(self.result, against)[0]
        finite = np.flatnonzero(np.isfinite(nodes))
        values = nodes[finite[0]] + shares * np.ptp(nodes[finite])
        x, places = self.result.x, np.interp(values, nodes[finite], finite)
        before = np.minimum(places.astype(int), len(x) - 2)
        weights = x.real.new_tensor(places - before).view(-1, *[1] * (x.ndim - 1))
        return values, x[before] + weights * (x[before + 1] - x[before])

    def planes(self, values: Array) -> list[tuple[Array, tuple[int, int]]]:
        """Returns a quantity of one state on the planes through index 0, and their axes."""
        if len(self.points) == 2:
            return [(values, (0, 1))]
        cuts = {2: (0, 1), 1: (0, 2), 0: (1, 2)}
        return [(np.moveaxis(values, cut, 0)[self._shifts[cut]], on) for cut, on in cuts.items()]

    def draw_plane(
        self, ax: Axes, values: Array, axes: tuple[int, int], style: dict[str, Any], mesh: bool
    ) -> Any:
        """Draws a quantity on a plane, with its first axis across."""
        ax.set(xlabel=self.labels[axes[0]], ylabel=self.labels[axes[1]], aspect="equal")
        x, y = (self.coordinates[axis] for axis in axes)
        return _draw_image(ax, x, y, values.T, style, mesh)

    def draw_history(self, ax: Axes, name: str | None, against: str | None, mesh: bool) -> None:
        """Draws a quantity on a line, by default the first, over space and along the path."""
        y, label = parameter(self.result, against)
        rows = np.flatnonzero(np.isfinite(y))
        rows = rows[:: -math.ceil(len(rows) / _MOST_ROWS)][::-1].copy()
        quantities = self.quantities(self.result.x[rows])
        name = name or next(iter(quantities))
        values = quantities[name]
        image = _draw_image(ax, self.coordinates[0], y[rows], values, colours(values), mesh)
        ax.figure.colorbar(image, ax=ax)
        ax.set_title(name, fontsize="medium")
        ax.set(xlabel=self.labels[0], ylabel=label)

    def _curl(self, u: Tensor) -> Tensor:
        derivative = Grid(self.points, self.lengths).derivative
        pairs = (1, 2), (2, 0), (0, 1)
        return torch.stack(
            [derivative(u[j], axis=i - 3) - derivative(u[i], axis=j - 3) for i, j in pairs]
        )


def colours(values: Array) -> dict[str, Any]:
    """Returns a colour scale for these values, which diverges from 0 if they have both signs."""
    low, high = values.min(), values.max()
    if min(-low, high) > 1e-2 * (high - low):
        return {"cmap": "RdBu_r", "norm": CenteredNorm(halfrange=max(-low, high))}
    return {"cmap": "viridis", "norm": Normalize(low, high)}


def _draw_image(
    ax: Axes, x: Array, y: Array, values: Array, style: dict[str, Any], mesh: bool
) -> Any:
    """Draws one cell around each point. An image is many times faster than a `mesh`."""
    if mesh:
        return ax.pcolormesh(x, y, values, rasterized=True, **style)
    across, up = (np.concatenate([v[:1], (v[1:] + v[:-1]) / 2, v[-1:]]) for v in (x, y))
    return ax.pcolorfast(across, up, values, **style)


def plot_field(
    result: Instanton, model: Model | None = None, *, against: str = "s", ax: Axes | None = None
) -> Axes:
    """Draws a field over space and arclength ("s") or time ("t"), or on a plane its final state.

    It shows the first channel, or the modulus of a complex field. Space is in the units of the
    grid with index 0 in the middle, unless the model's tensor `positions` tells otherwise.
    """
    field, ax = Field(result, model), given_or_new(ax)
    if len(field.points) == 1:
        field.draw_history(ax, None, against, mesh=True)
        return ax
    name, (final,) = next(iter(field.quantities(result.x[-1:]).items()))
    plane, axes = field.planes(final)[0]
    image = field.draw_plane(ax, plane, axes, colours(plane), mesh=True)
    ax.figure.colorbar(image, ax=ax, label=name)
    return ax
