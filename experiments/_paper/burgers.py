"""Figures 4 to 6: the Burgers front."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchinstanton.models import Burgers

from .._plots import Array, as_array, new_figure, plot_field
from .errors import Errors
from .lab import Claim, Lab, Study, label, sweep

_STEPS = (64, 512, 2048, 8192)
_STATED, _OTHER_T_MINS = (-100, -1000), (-10, -30, -50)
_PROFILES = (-10, -100, -1000, None)


def _profile(state: Tensor, model: Burgers) -> tuple[Array, Array]:
    """Returns coordinates with x = 0 in the middle, and the values there."""
    (points,), (length,) = model.grid.points, model.grid.length
    x = (np.arange(points) - points // 2) * (length / points)
    return as_array(x), as_array(state.roll(points // 2))


def meshes() -> dict[float | None, Sequence[int]]:
    """The steps for each t_min. These solves are slow, so only the finest mesh tries all."""
    steps: dict[float | None, Sequence[int]] = {None: _STEPS}
    for t_min in sorted((*_STATED, *_OTHER_T_MINS), reverse=True):
        steps[t_min] = _STEPS[1:] if t_min == _STATED[0] else _STEPS[-1:]
    return steps


def convergence(lab: Lab) -> Study:
    errors = Errors(lab, lab.burgers, "heun", meshes(), lambda outcome: outcome.max_h)
    few, many = _STEPS[0], _STEPS[-1]
    orders = errors.order(), errors.order(_STATED[0])
    unequal, equal = errors.factors(few, many, _STATED), errors.factors(many, many, _STATED)
    claims = [
        Claim(
            "both sweeps are of second order in max|H|",
            f"{orders[0]:.2f} in arclength, {orders[1]:.2f} in time at t_min = {_STATED[0]}",
            all(abs(order - 2) < 0.25 for order in orders),
        ),
        Claim(f"arclength at {few} steps beats time at {many}", unequal[0], unequal[1] > 1),
        Claim(
            "arclength is about 10⁴ times as accurate at equal steps",
            f"at {many} steps: {equal[0]}",
            equal[1] > 10**3.5,
        ),
    ]
    return Study(errors.figure((-10, *_STATED), "max|H|"), errors.rows, claims)


def _secondary_rise(u: Array) -> float:
    """The height of the extrema other than the front's two: zero if there are none."""
    return float(np.abs(np.diff(u, append=u[0])).sum() / 2 - np.ptp(u)) / 2


def final_profiles(lab: Lab) -> Study:
    figure, (whole, zoom) = new_figure(2)
    columns: dict[str, Array] = {}
    rises = {}
    for t_min in _PROFILES:
        x, u = _profile(lab.outcome(lab.burgers, sweep(_STEPS[-1], t_min)).end, lab.burgers)
        columns |= {"x": x, label(t_min): u}
        rises[t_min] = _secondary_rise(u)
        style = "-" if t_min else "k--"
        whole.plot(x, u, style, linewidth=1.2, label=label(t_min))
        zoom.plot(x[x < -4], u[x < -4], style, linewidth=1.2)
    whole.set(xlabel="x", ylabel="u at the end")
    whole.legend(fontsize="small")
    zoom.set(xlabel="x", ylabel="u at the end, far from the front")
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    heights = "; ".join(f"{label(t_min)}: {abs(rise):.1e}" for t_min, rise in rises.items())
    claim = Claim(
        "t_min = -10 leaves secondary extrema, and -1000 and arclength only ripples",
        f"their height is, for {heights}",
        # The sharp cut-off of the noise leaves faint ripples on every profile.
        rises[-10] > 10 * max(rises[-1000], rises[None]),
    )
    return Study(figure, rows, [claim])


def spacetime(lab: Lab) -> Study:
    figure, axes = new_figure(2)
    rows, steps, stride = [], _STEPS[-2], 8
    for ax, t_min in zip(axes, (_STATED[0], None), strict=True):
        result = lab.path(lab.burgers, sweep(steps, t_min))
        plot_field(result, lab.burgers, against="t" if t_min else "s", ax=ax)
        ax.set_title(label(t_min))
        for node in range(0, steps + 1, stride):
            x, u = (values[::stride] for values in _profile(result.x[node], lab.burgers))
            t, s = as_array(result.t[node]).item(), as_array(result.s[node]).item()
            field = {f"u({place:.4f})": value for place, value in zip(x, u, strict=True)}
            rows.append({"method": label(t_min), "node": node, "t": t, "s": s} | field)
    return Study(figure, rows)
