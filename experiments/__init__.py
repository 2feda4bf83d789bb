"""Lightning experiments, plots and the command line."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._compare import compare
    from ._experiment import Experiment
    from ._plots import (
        plot_action_density,
        plot_field,
        plot_history,
        plot_instantons,
        plot_path,
        plot_quasipotential,
    )

__all__ = [
    "Experiment",
    "compare",
    "plot_action_density",
    "plot_field",
    "plot_history",
    "plot_instantons",
    "plot_path",
    "plot_quasipotential",
]


def __getattr__(name: str) -> Any:
    # Lightning takes seconds to import, and neither the plots nor --help need it.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = {"Experiment": "._experiment", "compare": "._compare"}.get(name, "._plots")
    return getattr(import_module(module, __name__), name)


def __dir__() -> list[str]:
    return __all__
