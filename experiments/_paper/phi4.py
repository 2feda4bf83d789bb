"""Figure 3: the final profile of φ⁴, against the exact one."""

import math

import numpy as np

from .._plots import as_array, new_figure
from .lab import PHI4_STRENGTH, Claim, Lab, Study, label, sweep

_FEW, _MANY = 512, 16384
_T_MINS = (-10, -30, -100)


def final_profile(lab: Lab) -> Study:
    model = lab.phi4
    x, exact = as_array(model.positions), as_array(model.stationary(PHI4_STRENGTH))
    continuum = as_array(model.stationary(PHI4_STRENGTH, continuum=True))
    ends = {
        t_min: as_array(lab.outcome(model, sweep(_MANY if t_min else _FEW, t_min)).end)
        for t_min in (None, *_T_MINS)
    }
    errors = {t_min: float(np.abs(end - exact).max()) for t_min, end in ends.items()}
    best = min(_T_MINS, key=lambda t_min: np.nan_to_num(errors[t_min], nan=math.inf))

    figure, (zoom, whole) = new_figure(2)
    near = np.abs(x) <= 0.05
    zoom.plot(x[near], continuum[near], ":", color="0.5", label="exact, continuum")
    zoom.plot(x[near], exact[near], "k", linewidth=1, label="exact, on this grid")
    for (t_min, end), marker in zip(ends.items(), "o+x1234", strict=False):
        name = f"{label(t_min)}, {_MANY if t_min else _FEW} steps"
        zoom.plot(x[near], end[near], marker, fillstyle="none")
        whole.semilogy(x, np.abs(end - exact), label=name)
    zoom.set(xlabel="x", ylabel="φ at the end")
    zoom.legend(fontsize="small")
    whole.set(xlabel="x", ylabel="error of φ on this grid")
    figure.legend(*whole.get_legend_handles_labels(), loc="outside lower center", ncols=2)

    columns = {"x": x, "continuum": continuum, "exact": exact}
    columns |= {label(t_min): end for t_min, end in ends.items()}
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    factors = ", ".join(
        f"{errors[t] / errors[None]:.3g} at t_min = {t}" + " (the best)" * (t == best)
        for t in _T_MINS
    )
    claim = Claim(
        f"arclength at {_FEW} steps beats time at {_MANY}",
        f"error {errors[None]:.1e} in arclength; factor {factors}",
        errors[None] < errors[best],
    )
    return Study(figure, rows, [claim])
