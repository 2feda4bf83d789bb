"""Figures 1 and 2: the Ornstein-Uhlenbeck process, with Euler's scheme."""

import numpy as np

from .._plots import as_array, new_figure
from .errors import Errors
from .lab import OU_MOMENTUM, Claim, Lab, Study, label, sweep

_STEPS = [2**power for power in range(6, 14)]
_T_MINS, _STATED = (-1.5, -2, -3, -4, -5, -7, -10, -100), (-10, -100)


def convergence(lab: Lab) -> Study:
    exact, _ = lab.ou.exact(OU_MOMENTUM)
    meshes = dict.fromkeys((None, *_T_MINS), _STEPS)
    errors = Errors(lab, lab.ou, "euler", meshes, lambda o: float((o.end - exact).norm()))
    orders = errors.order(), errors.order(_STATED[0])
    words, least = errors.factors(_STEPS[-1], _STEPS[-1], _STATED)
    claims = [
        Claim(
            "both sweeps are of first order",
            f"{orders[0]:.2f} in arclength, {orders[1]:.2f} in time at t_min = {_STATED[0]}",
            all(abs(order - 1) < 0.15 for order in orders),
        ),
        Claim(
            "arclength is more than 10 times as accurate",
            f"at {_STEPS[-1]} steps: {words}",
            least > 10,
        ),
    ]
    return Study(errors.figure(_STATED, "error of the end point"), errors.rows, claims)


def action_density(lab: Lab) -> Study:
    figure, (ax,) = new_figure()
    rows, shares, steps = [], [], 512
    for t_min in (None, _STATED[0]):
        result = lab.path(lab.ou, sweep(steps, t_min, "euler"))
        parameter = np.linspace(0, 1, steps + 1)
        # Per unit of the curve parameter, so that the area under each curve is the action.
        pieces = as_array(result.action_density * result._weights)
        density = pieces / np.gradient(np.pad(parameter, 1, "edge"))[1:-1]
        ax.plot(parameter, density, label=label(t_min))
        rows += [
            {"method": label(t_min), "parameter": place, "density": value}
            for place, value in zip(parameter, density, strict=True)
        ]
        shares.append(float((pieces.cumsum() > 0.1 * pieces.sum()).mean()))
    ax.set(xlabel="curve parameter", ylabel="action per unit of the parameter")
    ax.legend()
    measured = f"the last 90% of it takes {shares[0]:.0%} of the nodes, against {shares[1]:.0%}"
    claim = Claim(
        "arclength spreads the action over more nodes",
        f"{measured} in time at t_min = {_STATED[0]}",
        shares[0] > shares[1],
    )
    return Study(figure, rows, [claim])
