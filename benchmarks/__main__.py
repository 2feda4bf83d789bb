"""The command: `python -m benchmarks`, from the root of the checkout."""

import argparse
import sys
from dataclasses import replace
from importlib.util import find_spec

from . import report
from .cases import CASES, LIBRARY, PLOTTED, Case, Solver
from .measure import Timing, fewest_steps, process, time_curve, time_in_turns

_PLOTTED_TOLS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
_PLOTTED_SHARES = {2: (1 / 16, 1 / 4, 1), 4: (0.7, 1, 2)}


def _parse(argv: list[str] | None) -> tuple[argparse.Namespace, list[Case]]:
    groups = {case.group: [c.name for c in CASES if c.group == case.group] for case in CASES}
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Times torchinstanton and hand-written baselines, side by side.",
        epilog="groups and their cases:\n"
        + "\n".join(f"  {group}: {' '.join(names)}" for group, names in groups.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", help="cases or groups (default: all)")
    parser.add_argument("--device", default="cpu", help="for PyTorch and JAX, such as cuda")
    parser.add_argument("--no-baselines", action="store_true", help="time the library alone")
    parser.add_argument(
        "--write", action="store_true", help="rewrite the table and plot of docs/performance.md"
    )
    parser.add_argument(
        "--search", action="store_true", help="print the fewest steps that each baseline needs"
    )
    options = parser.parse_args(argv)
    if unknown := set(options.names) - {"all", *groups, *(case.name for case in CASES)}:
        parser.error(f"there is no case or group {', '.join(sorted(unknown))}. --help lists them.")
    wanted = set(options.names) or {"all"}
    cases = [case for case in CASES if wanted & {"all", case.group, case.name}]
    if options.write and (options.no_baselines or PLOTTED not in {case.name for case in cases}):
        parser.error(f"--write plots {PLOTTED} with its baselines, so it has to run them.")
    return options, cases


def main(argv: list[str] | None = None) -> int:
    options, cases = _parse(argv)
    device, backends = options.device, {LIBRARY, "JAX", "NumPy", "PyTorch"}
    if options.no_baselines:
        backends = {LIBRARY}
    elif not find_spec("jax"):
        print("JAX is not installed, so its baselines are left out: pip install '.[benchmark]'")
        backends.remove("JAX")
    solvers = {case.name: [s for s in case.solvers if s.backend in backends] for case in cases}
    if options.search:
        _search(solvers, device)
        return 0
    rows: list[report.Row] = []
    print(f"{report.machine(device)}\n\n{report.header()}", flush=True)
    for case in cases:
        timings = time_in_turns(case, solvers[case.name], device)
        for solver, timing in zip(solvers[case.name], timings, strict=True):
            rows.append(report.Row(case, solver.name, timing, timings[0]))
            print(report.line(rows[-1]), flush=True)
    if options.write:
        curves = {solver.name: _curve(solver, device) for solver in solvers[PLOTTED]}
        report.rewrite(report.PAGE, rows, curves, device)
        print(f"\nRewrote {report.PAGE}")
    return int(any(isinstance(row.timing, str) for row in rows))


def _search(solvers: dict[str, list[Solver]], device: str) -> None:
    for name, rivals in solvers.items():
        # Backends do the same arithmetic, so the first of each order searches for all.
        for solver in {s.order: s for s in reversed(rivals) if s.backend != LIBRARY}.values():
            with process() as pool:
                steps = pool.submit(fewest_steps, name, solver, device).result()
            print(f"{name}, order {solver.order}: {steps} steps", flush=True)


def _curve(solver: Solver, device: str) -> list[Timing]:
    variants = [replace(solver, tol=tol) for tol in _PLOTTED_TOLS]
    if solver.backend != LIBRARY:
        shares = _PLOTTED_SHARES[solver.order]
        variants = [replace(solver, steps=round(share * solver.steps)) for share in shares]
    with process() as pool:
        return pool.submit(time_curve, PLOTTED, variants, device).result()


if __name__ == "__main__":
    sys.exit(main())
