"""Our own figure: what an accurate Burgers action costs with each method."""

from typing import Any

import torchinstanton as ti

from ..._methods.base import Method
from .._output import Row
from .._plots import new_figure
from .lab import Lab, Study, label, sweep

_STEPS = (128, 512, 2048, 8192)
_TOLERANCES, _REFERENCE_TOL = (1e-2, 1e-4, 1e-6, 1e-8), 1e-10


def error_against_seconds(lab: Lab) -> Study:
    # This solve also warms PyTorch up, so that no method pays for that.
    reference = lab.solve(lab.burgers, ti.Collocation(), _REFERENCE_TOL)
    if not reference.converged:
        raise ti.ConvergenceError(f"The reference action is not known: {reference}", reference)
    series: dict[str, list[tuple[Method[Any], float]]] = {
        label(t_min): [(sweep(steps, t_min), 1e-6) for steps in _STEPS]
        for t_min in (None, -30, -100)
    }
    series["collocation"] = [(ti.Collocation(), tol) for tol in _TOLERANCES]
    figure, (ax,) = new_figure()
    rows: list[Row] = []
    for name, settings in series.items():
        for method, tol in settings:
            result = lab.solve(lab.burgers, method, tol)
            error = abs(result.action.item() / reference.action.item() - 1)
            seconds = float(result.history["seconds"][-1])
            row = {"method": name, "nodes": len(result.x), "tol": tol, "seconds": seconds}
            rows.append(row | {"error": error, "status": result.status})
        own = [row for row in rows if row["method"] == name and row["status"] == "converged"]
        ax.loglog(*([row[key] for row in own] for key in ("seconds", "error")), "o-", label=name)
    ax.set(xlabel="seconds", ylabel="relative error of the action")
    ax.legend(fontsize="small")
    return Study(figure, rows)
