"""The command: `python -m benchmarks`, from the root of the checkout."""

import argparse
import sys
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec

from . import report
from .cases import CASES, OPTIONAL_GROUPS, PLOTTED, Case
from .measure import Timing, fewest_steps, isolated, time_baseline, time_library
from .report import LIBRARY, Row, solver_name

_PLOTTED_TOLS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
_PLOTTED_SHARES = {2: (1 / 16, 1 / 4, 1), 4: (0.7, 1, 2)}


def _parse(argv: list[str] | None) -> tuple[argparse.Namespace, list[Case]]:
    groups = {case.group: [c.name for c in CASES if c.group == case.group] for case in CASES}
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Times torchinstanton and hand-written baselines to an error of 1e-6.",
        epilog="groups and their cases:\n"
        + "\n".join(f"  {group}: {' '.join(names)}" for group, names in groups.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "names",
        nargs="*",
        help=f"cases, groups or 'all' (default: all but {', '.join(OPTIONAL_GROUPS)})",
    )
    parser.add_argument("--device", default="cpu", help="for PyTorch and JAX, such as cuda")
    parser.add_argument("--no-baselines", action="store_true", help="time the library alone")
    parser.add_argument(
        "--write", action="store_true", help="rewrite the table and plot of docs/performance.md"
    )
    options = parser.parse_args(argv)
    if unknown := set(options.names) - {"all", *groups, *(case.name for case in CASES)}:
        parser.error(f"there is no case or group {', '.join(sorted(unknown))}. --help lists them.")
    wanted = set(options.names) or set(groups) - set(OPTIONAL_GROUPS)
    cases = [case for case in CASES if wanted & {"all", case.group, case.name}]
    if options.write and (options.no_baselines or PLOTTED not in {case.name for case in cases}):
        parser.error(f"--write plots {PLOTTED} with its baselines, so it has to run them.")
    return options, cases


def main(argv: list[str] | None = None) -> int:
    options, cases = _parse(argv)
    device, backends = options.device, ["jax", "numpy"]
    if options.no_baselines:
        backends = []
    elif not find_spec("jax"):
        print("JAX is not installed, so its baselines are left out: pip install '.[benchmark]'")
        backends = ["numpy"]

    @cache
    def steps(index: int, order: int) -> int:
        # Both backends do the same arithmetic, so the faster one searches for both.
        fixed: int | None = cases[index].arguments.get("steps")
        return fixed or isolated(fewest_steps, cases[index], device, backends[0], order)

    def baseline(index: int, backend: str, order: int, *shares: float) -> list[Timing]:
        counts = tuple(round(share * steps(index, order)) for share in shares)
        return isolated(time_baseline, cases[index], device, backend, order, counts)

    rows: list[Row] = []
    curves: dict[str, list[Timing]] = {}
    print(f"{report.machine(device)}\n\n{report.header()}", flush=True)
    for index, case in enumerate(cases):
        library = partial(isolated, time_library, case, device)
        rivals = [rival for rival in case.baselines if rival[0] in backends]
        new = [_row(case, LIBRARY, partial(library, (None,)))]
        new += [_row(case, solver_name(*r), partial(baseline, index, *r, 1)) for r in rivals]
        rows += new
        print(*(report.line(row, rows) for row in new), sep="\n", flush=True)
        if options.write and case.name == PLOTTED:
            curves[LIBRARY] = library(_PLOTTED_TOLS)
            for rival in rivals:
                curves[solver_name(*rival)] = baseline(index, *rival, *_PLOTTED_SHARES[rival[1]])
    if options.write:
        report.rewrite(report.PAGE, rows, curves, device)
        print(f"\nRewrote {report.PAGE}")
    return int(any(isinstance(row.timing, str) for row in rows))


def _row(case: Case, solver: str, measure: Callable[[], list[Timing]]) -> Row:
    try:
        return Row(case, solver, measure()[0])
    # Whatever goes wrong in one case must not cost the measurements of the others.
    except Exception as error:
        return Row(case, solver, f"{type(error).__name__}: {error}".splitlines()[0])


if __name__ == "__main__":
    sys.exit(main())
