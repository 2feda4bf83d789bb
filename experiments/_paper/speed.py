"""Our own figure: what an accurate Burgers action costs with each method."""

import torchinstanton as ti

from .._output import Row
from .._plots import new_figure
from .burgers import meshes
from .lab import Lab, Study, label, sweep

_TOLERANCES, _REFERENCE_TOL = (1e-2, 1e-4, 1e-6), 1e-9


def error_against_seconds(lab: Lab) -> Study:
    # This solve also warms PyTorch up, so that no method pays for that.
    reference = lab.outcome(lab.burgers, ti.Collocation(), _REFERENCE_TOL)
    if reference.status != "converged":
        raise ValueError(f"The reference action is not known: its solve is {reference.status}.")
    series = {
        label(t_min): {f"{n} steps": lab.outcome(lab.burgers, sweep(n, t_min)) for n in steps}
        for t_min, steps in meshes().items()
    }
    series["collocation"] = {
        f"tol = {tol:g}": lab.outcome(lab.burgers, ti.Collocation(), tol) for tol in _TOLERANCES
    }
    figure, (ax,) = new_figure()
    rows: list[Row] = []
    for name, outcomes in series.items():
        own = [
            {
                "method": name,
                "setting": setting,
                "seconds": outcome.seconds,
                "error": abs(outcome.action / reference.action - 1),
                "status": outcome.status,
            }
            for setting, outcome in outcomes.items()
        ]
        style = "o-" if len(own) > 1 else "x"
        ax.loglog(*([row[key] for row in own] for key in ("seconds", "error")), style, label=name)
        rows += own
    ax.set(xlabel="seconds", ylabel="relative error of the action")
    figure.legend(fontsize="small", loc="outside lower center", ncols=3)
    return Study(figure, rows)
