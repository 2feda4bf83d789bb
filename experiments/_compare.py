"""Several methods on one problem, side by side."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import torchinstanton as ti

from .._ends import End, StartLike
from .._errors import ConvergenceError
from .._model import Model
from .._result import Instanton
from .._solve import begin
from .._solvers.method import Method
from .._storage import PathLike
from ._checkpoint import method_settings
from ._console import spelling_out
from ._fit import fit
from ._folder import default_folder, view_hint
from ._onset import balanced_onset
from ._output import format_table, write_csv, write_figure
from ._plots import draw_state, new_figure, plot_action_density, plot_history

_COLUMNS = {
    "method": "",
    "nodes": "d",
    "action": ".9g",
    "error": ".1e",
    "max|H|": ".1e",
    "iterations": "d",
    "seconds": ".2f",
    "status": "",
}


@spelling_out()
def compare(
    model: Model,
    start: StartLike,
    end: End,
    *,
    methods: Sequence[Method[Any]] | None = None,
    steps: int = 512,
    t_min: float | None = None,
    out: PathLike | None = None,
    progress: bool | None = None,
    throw: bool = True,
    **options: Any,
) -> dict[str, Instanton]:
    """Runs each method as an `Experiment`, and prints a table.

    Each method gets a folder in `out`, which is a TensorBoard run and holds its result and its
    checkpoint. A second call with the same `out` goes on from the checkpoints.

    Args:
        methods: By default `Collocation` and those of the two sweeps that can do the problem.
        steps: The steps of the default sweeps.
        t_min: The start of the default `TimeSweep`. Unless given, it balances the action that a
            late start misses against the error of long steps.
        out: By default a new folder in runs/.
        progress: False hides the bars.
        throw: Whether a failure raises, once all methods have run and been saved.
        options: The other arguments of `solve`, such as `duration` and `tol`.

    Returns:
        The results, by the names of their folders.
    """
    folder = default_folder("compare") if out is None else Path(out)
    problem = {"model": model, "start": start, "end": end, **options}
    results: dict[str, Instanton] = {}
    failures: dict[str, str] = {}
    if methods is not None and not methods:
        raise ValueError("There are no methods to compare. Give at least one, or leave them out.")
    for method in methods or _default_methods(problem, steps, t_min, results):
        name = "_".join(
            f"{value:g}" if isinstance(value, float) else str(value)
            for value in method_settings(method).values()
        )
        results[name], failure = fit(folder / name, name, progress, **problem, method=method)
        if failure:
            failures[name] = failure
    _report(results, folder)
    write_figure(folder / "compare.png", _figure(results, model))
    print(view_hint(folder))
    if throw and failures:
        message = "\n".join(f"{name}: {failure}" for name, failure in failures.items())
        raise ConvergenceError(message, results[next(iter(failures))])
    return results


def _default_methods(
    problem: dict[str, Any], steps: int, t_min: float | None, results: Mapping[str, Instanton]
) -> Iterator[Method[Any]]:
    """The caller fills `results` as it goes, so the first result can place `t_min`."""
    arclength = ti.ArclengthSweep(steps)
    yield ti.Collocation()
    if t_min is None:
        duration = problem.get("duration", math.inf)
        given = duration not in (math.inf, "free")
        t_min = -duration if given else balanced_onset(results["Collocation"], steps)
    for method in (arclength, ti.TimeSweep(steps, t_min)):
        try:
            begin(**problem, method=method)
        except ValueError as refusal:
            print(f"{type(method).__name__} is left out. {refusal}")
        else:
            yield method


def _best(results: Mapping[str, Instanton]) -> str:
    return min(results, key=lambda k: (not results[k].converged, results[k].error_estimate))


def _report(results: Mapping[str, Instanton], folder: Path) -> None:
    """Prints the table of these results, and saves it."""
    best = results[_best(results)]
    reference = best.action.item()
    rows = [
        {
            "method": name,
            "nodes": len(result.x),
            "action": result.action.item(),
            "error": max(
                abs(result.action.item() - reference) / (reference or 1.0), best.error_estimate
            ),
            "max|H|": float(result.hamiltonian.abs().max()),
            "iterations": result.iterations,
            "seconds": max(result.history["seconds"].tolist(), default=0.0),
            "status": result.status,
        }
        for name, result in results.items()
    ]
    write_csv(folder / "compare.csv", rows)
    print(f"\n{format_table(rows, _COLUMNS)}")
    print(f"Errors are relative to the action of {_best(results)}, whose own is its estimate.\n")


def _figure(results: Mapping[str, Instanton], model: Model) -> Figure:
    figure, (path, density, history) = new_figure(3)
    best = results[_best(results)]
    if best.x.isfinite().all():
        draw_state(best, model, path)
    for result in results.values():
        plot_action_density(result, against=None, ax=density)
        plot_history(result, ax=history)
    path.set_title(f"S = {best.action.item():.7g}")
    density.legend(list(results), fontsize="small")
    return figure
