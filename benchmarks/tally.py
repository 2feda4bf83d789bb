"""The command `python -m benchmarks.tally`: solves the random problems, and counts the outcomes.

Times are CPU seconds on one thread, so that other jobs disturb them little. It needs Unix signals.
"""

import argparse
import json
import math
import signal
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any, NoReturn

import torch

import torchinstanton as ti

from .cases import ACCURACY
from .random_problems import draw

Record = dict[str, Any]


class _OutOfTime(BaseException):
    """No `except Exception` in the library can swallow this."""


def _interrupt(*_: object) -> NoReturn:
    raise _OutOfTime


def attempt(seed: int, limit: float) -> Record:
    """Solves one problem. The outcome is "right", "wrong", "slow", or the status of a failure."""
    problem = draw(seed)
    record: Record = {"seed": seed, **problem.traits, "exact": problem.action, "outcome": "slow"}
    signal.signal(signal.SIGPROF, _interrupt)
    began = time.process_time()
    signal.setitimer(signal.ITIMER_PROF, limit if limit < math.inf else 0)
    try:
        with warnings.catch_warnings(action="ignore"):
            result = ti.solve(**problem.arguments, throw=False)
        action = result.action.item()
        verdict = "right" if abs(action / problem.action - 1) <= ACCURACY else "wrong"
        record |= {"action": action, "estimate": result.error_estimate, "nodes": len(result.x)}
        record["iterations"] = result.iterations
        record["outcome"] = verdict if result.converged else result.status
    except _OutOfTime:
        pass
    except ValueError:
        record["outcome"] = "refused"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return record | {"seconds": time.process_time() - began}


def comparison(records: list[Record], earlier: dict[int, Record]) -> str:
    """The answers lost and gained since an `earlier` run, and the ratios of the times."""
    pairs = [(earlier[new["seed"]], new) for new in records if new["seed"] in earlier]
    lost = [new["seed"] for old, new in pairs if old["outcome"] == "right" != new["outcome"]]
    gained = [new["seed"] for old, new in pairs if old["outcome"] != "right" == new["outcome"]]
    ratios = {
        new["seed"]: new["seconds"] / old["seconds"]
        for old, new in pairs
        if old["outcome"] == new["outcome"] == "right"
    }
    mean = math.exp(sum(map(math.log, ratios.values())) / max(len(ratios), 1))
    slower = {seed: round(ratio, 1) for seed, ratio in ratios.items() if ratio > 2}
    return (
        f"lost: {lost}\ngained: {gained}\n"
        f"ratio of times: {mean:.2f} in the geometric mean, and over 2 for {slower}"
    )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tally", description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", help="default: the first COUNT")
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--limit", type=float, default=10.0, help="seconds for each problem")
    parser.add_argument("--out", type=Path, help="write one line of JSON for each problem")
    parser.add_argument("--against", type=Path, help="compare with an earlier --out")
    options = parser.parse_args(argv)
    torch.set_num_threads(1)
    # The first solve pays for PyTorch's lazy initialisation.
    ti.solve(ti.Model(lambda x: x - x**3), [-1.0], ti.Point([0.0]))
    records = []
    for seed in options.seeds or range(options.count):
        records.append(attempt(seed, options.limit))
        if options.out:
            options.out.write_text("".join(f"{json.dumps(record)}\n" for record in records))
    print(dict(Counter(record["outcome"] for record in records).most_common()))
    if options.against:
        earlier = map(json.loads, options.against.read_text().splitlines())
        print(comparison(records, {record["seed"]: record for record in earlier}))


if __name__ == "__main__":
    main()
