"""The mean time of a transition against the noise: the asymptotic formula, and simulation."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from tqdm.auto import tqdm

import torchinstanton as ti

from .._sampling.passage import passage_time
from ._folder import view_hint
from ._output import Row, format_table, log_figure, write_csv, write_figure, write_result
from ._plots import new_figure
from ._tail import sampling

_COLUMNS = {
    "eps": "g",
    "asymptotic": ".4g",
    "direct": ".4g",
    "direct_error": ".2g",
    "arrivals": "d",
    "ratio": ".3f",
}
# A trajectory has arrived within this share of the distance from the end to the saddle.
_ARRIVED = 0.4
# With fewer arrivals, an estimate is off by more than its standard error suggests.
_FEWEST_ARRIVALS = 10


def rate(
    problem: dict[str, Any],
    claim: Callable[[], Path],
    *,
    eps: Sequence[float],
    samples: int,
    max_steps: int,
    seed: int,
) -> None:
    """Writes a table and an Arrhenius plot in the folder that `claim` gives."""
    options = dict(problem)
    model, start, end = (options.pop(name) for name in ("model", "start", "end"))
    if not isinstance(end, ti.Point):
        raise ValueError("rate needs a Point as the end: the other attractor.")
    if not eps or not all(0 < strength < math.inf for strength in eps):
        raise ValueError(f"eps must be one or more positive numbers, not {eps}.")
    if samples < 0 or max_steps < 1:
        raise ValueError("samples must be at least 0, and max_steps at least 1.")
    folder = claim()
    result = ti.transition_rate(model, start, end.x, **options)
    write_result(folder / "instanton.npz", result.instanton)
    print(result, flush=True)
    target = ti.fixed_point(model, end.x.to(result.saddle).reshape(result.saddle.shape)).x
    radius = _ARRIVED * float((target - result.saddle).norm())
    rows: list[Row] = []
    failures: list[str] = []
    for strength in tqdm(sorted(set(eps), reverse=True), "simulating", disable=not samples):
        row = {"eps": strength, "exponent": result.exponent, "prefactor": result.prefactor}
        with sampling(failures, f"At eps = {strength:g}"):
            log = -result.log_rate(strength)
            row |= {"power": result.power, "log_asymptotic": log}
            row["asymptotic"] = math.exp(log) if log < 709 else math.inf
            if samples and _is_within_reach(rows, log):
                time = passage_time(
                    model, start, target, radius, strength, samples, max_steps, seed
                )
                row["arrivals"] = time.arrivals
                if time.arrivals >= _FEWEST_ARRIVALS:
                    row |= {"direct": time.mean, "direct_error": time.standard_error}
                    row["ratio"] = time.mean / row["asymptotic"]
        rows.append(row)
    figure = _figure(rows, result)
    write_figure(folder / "rate.png", figure)
    log_figure(folder, "rate", figure)
    write_csv(folder / "rate.csv", rows)
    print(f"\nMean times:\n{format_table(rows, _COLUMNS)}\n\n{view_hint(folder)}")
    if failures:
        raise ValueError("\n".join(failures))


def _is_within_reach(rows: list[Row], log_time: float) -> bool:
    """Whether stronger noise has not already shown that too few would arrive."""
    return all(
        row["arrivals"] >= _FEWEST_ARRIVALS and log_time - row["log_asymptotic"] < math.log(1e3)
        for row in rows[-1:]
        if "arrivals" in row
    ) and all("arrivals" in row for row in rows)


def _figure(rows: list[Row], result: ti.Rate) -> Figure:
    """In logarithms throughout, since the times themselves may overflow."""
    figure, (ax,) = new_figure()
    ends = 0.9 / rows[0]["eps"], 1.05 / rows[-1]["eps"]
    inverse = torch.linspace(*ends, 100, dtype=torch.float64, device="cpu")
    logs = result.exponent * inverse + result.power * inverse.log() - math.log(result.prefactor)
    ax.plot(inverse, logs / math.log(10), label="formula")
    if direct := [row for row in rows if "direct" in row]:
        places, heights = [1 / r["eps"] for r in direct], [math.log10(r["direct"]) for r in direct]
        bars = [row["direct_error"] / row["direct"] / math.log(10) for row in direct]
        ax.errorbar(places, heights, bars, fmt="o", c="C1", ms=4, capsize=3, label="simulation")
    ax.set(xlabel="1/ε", ylabel="log₁₀ of the mean time")
    ax.legend()
    return figure
