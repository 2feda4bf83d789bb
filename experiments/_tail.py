"""The probability of an event against its value: the asymptotic formula, and samples."""

import math
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm.auto import tqdm

import torchinstanton as ti

from .._solve import begin
from ._folder import view_hint
from ._onset import onset
from ._output import Row, format_table, log_figure, write_csv, write_figure, write_result
from ._plots import new_figure

_COLUMNS = {
    "eps": "g",
    "value": ".4g",
    "action": ".7g",
    "prefactor": ".4g",
    "asymptotic": ".3e",
    "importance": ".3e",
    "importance_error": ".1e",
    "direct": ".3e",
    "direct_error": ".1e",
}
_Observer = Callable[[Tensor], Tensor]
_DEFAULT_VALUES, _FRAMES_OF_AN_INTEGRAL = 8, 256
# With fewer hits, a direct estimate is off by more than its standard error suggests.
_FEWEST_HITS = 5


def tail(
    problem: dict[str, Any],
    claim: Callable[[], Path],
    *,
    eps: Sequence[float],
    samples: int,
    direct_samples: int,
    seed: int,
    values: Sequence[float] | None = None,
) -> None:
    """Writes a table and a figure in the folder that `claim` gives. Raises if a value failed."""
    if not isinstance(problem["end"], ti.Event):
        raise ValueError("tail needs an Event as the end: an observable and a value.")
    if not eps or not all(0 < strength < math.inf for strength in eps):
        raise ValueError(f"eps must be one or more positive numbers, not {eps}.")
    if min(samples, direct_samples) < 0 or samples == 1:
        raise ValueError("samples must be at least 2, and direct_samples 1. Give 0 for none.")
    if problem["duration"] == "free" or isinstance(problem["start"], ti.Cycle):
        raise ValueError("tail needs a state or a Gaussian as start, and a duration. Use solve.")
    observe = _observer(problem)
    levels = values or _default_values(problem, observe)
    folder = claim()
    tails, failures = _tails(problem, levels)
    if failures:
        failures.insert(0, f"{len(failures)} of {len(levels)} values failed.")
    for value, result in tails.items():
        write_result(folder / "instantons" / f"{value:.12g}.npz", result.instanton)
    rows: list[Row] = []
    for strength in eps if tails else ():
        ends = torch.empty(0)
        with sampling(failures, f"Direct samples at eps = {strength:g}"):
            if direct_samples:
                ends = observe(_trajectories(problem, tails, strength, direct_samples, seed))
        for value, result in tqdm(tails.items(), f"sampling at eps = {strength:g}"):
            row = {"eps": strength, "value": value} | _asymptotic(result, strength)
            with sampling(failures, f"Samples at eps = {strength:g}, value = {value:g}"):
                row |= _importance(result, strength, samples, seed)
            rows.append(row | _direct(ends >= value if result.upper else ends <= value))
    if rows:
        figure = _figure(rows, {result.upper for result in tails.values()})
        write_figure(folder / "tail.png", figure)
        log_figure(folder, "tail", figure)
        write_csv(folder / "tail.csv", rows)
        print(f"\n{format_table(rows, _COLUMNS)}\n\n{view_hint(folder)}")
    if failures:
        raise ValueError("\n".join(failures))


@contextmanager
def sampling(failures: list[str], what: str) -> Iterator[None]:
    """Names the entry in its warnings. A blow-up costs that entry, and not the whole table."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        try:
            yield
        except FloatingPointError as error:
            failures.append(f"{what}: {error}")
    for warning in caught:
        tqdm.write(f"warning: {what}: {warning.message}", sys.stderr)


def _observer(problem: dict[str, Any]) -> _Observer:
    """The observable of trajectories `(frames, samples, *shape)`, however the user wrote it."""
    checked = begin(**problem).problem
    space, function = (checked.unextended or checked).space, checked.functions[-1]

    @torch.no_grad()
    def at(states: Tensor) -> Tensor:
        return space.chunked(lambda x: (function(x),), space.flatten(states))[0]

    if checked.unextended is None:
        return lambda x: at(x[-1])
    duration = checked.duration.length
    return lambda x: torch.trapezoid(torch.stack([*map(at, x)]), dx=duration / (len(x) - 1), dim=0)


def _default_values(problem: dict[str, Any], observe: _Observer) -> list[float]:
    """Even steps from the value without noise to the event's own."""
    start, duration = problem["start"], problem["duration"]
    rest = start[None, None] if duration == math.inf else _simulate(problem, 0, duration)
    first, last = float(observe(rest)), float(problem["end"].value)
    step = (last - first) / _DEFAULT_VALUES
    return [last - step * index for index in reversed(range(_DEFAULT_VALUES))]


def _simulate(problem: dict[str, Any], eps: float, duration: float, **options: Any) -> Tensor:
    """As many frames of trajectories as the observable needs."""
    integral = isinstance(problem["end"].observable, ti.Integral)
    options["frames"] = _FRAMES_OF_AN_INTEGRAL if integral else 1
    # A solve ends at time 0 by default, where a simulation begins.
    options["end_time"] = problem.get("end_time", 0)
    return ti.simulate(problem["model"], problem["start"], eps, duration, **options).x


def _tails(
    problem: dict[str, Any], values: Sequence[float]
) -> tuple[dict[float, ti.Tail], list[str]]:
    """The tail at each value where there is one, and what went wrong at the others."""
    options = dict(problem)
    model, start, event = (options.pop(name) for name in ("model", "start", "end"))
    paths = ti.rate_function(model, start, event.observable, values, **options)
    tails, failures = {}, []
    for value, path in zip(values, tqdm(paths, "prefactors"), strict=True):
        settings = options | ({"guess": path} if path.converged else {})
        try:
            tails[value] = ti.tail(model, start, ti.Event(event.observable, value), **settings)
        except (ti.ConvergenceError, ti.PrefactorError) as error:
            failures.append(f"value = {value:g}: {error}")
    return tails, failures


def _trajectories(
    problem: dict[str, Any], tails: dict[float, ti.Tail], eps: float, samples: int, seed: int
) -> Tensor:
    """Plain trajectories, which for an infinite duration have had time to relax."""
    duration = problem["duration"]
    if duration == math.inf:
        duration = -min(
            onset(result.instanton, 0.1 / math.sqrt(samples)) for result in tails.values()
        )
    print(f"Simulating {samples} trajectories for a time of {duration:g}.", flush=True)
    return _simulate(problem, eps, duration, samples=samples, seed=seed + 1)


def _asymptotic(result: ti.Tail, eps: float) -> dict[str, float]:
    return {
        "action": result.instanton.action.item(),
        "prefactor": result.prefactor,
        "asymptotic": result.probability(eps),
        "log_asymptotic": result.log_probability(eps),
    }


def _importance(result: ti.Tail, eps: float, samples: int, seed: int) -> dict[str, float]:
    if not samples:
        return {}
    sampled = result.sample(eps, samples, seed)
    return {
        "importance": sampled.estimate,
        "importance_error": sampled.standard_error,
        "log_importance": sampled.log_estimate,
        "importance_relative_error": sampled.relative_error,
        "importance_relative_bias": sampled.relative_bias,
        "effective_sample_size": sampled.effective_sample_size,
    }


def _direct(hits: Tensor) -> dict[str, float]:
    if hits.sum() < _FEWEST_HITS:
        return {}
    share = int(hits.sum()) / len(hits)
    return {"direct": share, "direct_error": math.sqrt(share * (1 - share) / len(hits))}


def _figure(rows: list[Row], upper: set[bool]) -> Figure:
    """In logarithms throughout, since the probabilities themselves may underflow."""
    figure, (ax,) = new_figure()
    decade = math.log(10)
    for index, eps in enumerate(dict.fromkeys(row["eps"] for row in rows)):
        own = sorted((row for row in rows if row["eps"] == eps), key=lambda row: row["value"])
        values, color = [row["value"] for row in own], f"C{index}"
        curve = [row["log_asymptotic"] / decade for row in own]
        ax.plot(values, curve, ".-", color=color, markersize=2, label=f"asymptotic, ε = {eps:g}")
        weighted = [
            (row["value"], row["log_importance"], row["importance_relative_error"])
            for row in own
            if math.isfinite(row.get("log_importance", math.nan))
        ]
        plain = [
            (row["value"], math.log(row["direct"]), row["direct_error"] / row["direct"])
            for row in own
            if "direct" in row
        ]
        for name, marker, points in (("importance", "o", weighted), ("direct", "x", plain)):
            if points:
                z, logs, errors = zip(*points, strict=True)
                heights, bars = ([number / decade for number in part] for part in (logs, errors))
                label = None if index else f"{name} samples"
                ax.errorbar(z, heights, bars, fmt=marker, c=color, fillstyle="none", label=label)
    event = "O beyond z" if len(upper) > 1 else "O ≥ z" if True in upper else "O ≤ z"
    ax.set(xlabel="z", ylabel=f"log₁₀ P({event})")
    ax.legend()
    return figure
