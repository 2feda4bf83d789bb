"""The plots that experiments use. Each draws on the axes it is given, or on new ones."""

from .._plots.axes import Array, as_array, new_figure, plot_action_density, plot_history
from .._plots.components import plot_path, plot_quasipotential
from .._plots.fields import plot_field
from .._plots.overview import draw_state, overview, plot_instantons

__all__ = [
    "Array",
    "as_array",
    "draw_state",
    "new_figure",
    "overview",
    "plot_action_density",
    "plot_field",
    "plot_history",
    "plot_instantons",
    "plot_path",
    "plot_quasipotential",
]
