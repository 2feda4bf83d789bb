"""The table and the plot."""

import os
import platform
import re
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from .cases import ACCURACY, LIBRARY, Case
from .measure import Timing

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"
_PLOT = "figures/benchmark.png"
_BLOCK = re.compile(r"(?<=<!-- benchmark -->\n).*(?=<!-- /benchmark -->)", re.DOTALL)
_COLUMNS = {
    "Case": 17,
    "Solver": 16,
    "Nodes": 5,
    "Iterations": 10,
    "Error": 12,
    "Seconds": 7,
    "First call": 10,
    "Ratio": 5,
    "Peak MB": 7,
}


@dataclass(frozen=True)
class Row:
    """One solver on one case, with its timing or the reason that it has none.

    Attributes:
        standard: The same for the first solver of the case, which the ratio refers to.
    """

    case: Case
    solver: str
    timing: Timing | str
    standard: Timing | str


def header() -> str:
    return "\n".join(map(_line, (list(_COLUMNS), ["-" * width for width in _COLUMNS.values()])))


def line(row: Row) -> str:
    """The row as Markdown."""
    timing, standard = row.timing, row.standard
    if isinstance(timing, str):
        return _line([row.case.name, row.solver, f"failed: {timing}"] + [""] * 6)
    numbers = [
        str(timing.outcome.nodes),
        str(timing.outcome.iterations),
        f"{timing.error:.0e}" + (" (est.)" if row.case.reference is None else ""),
        f"{timing.seconds:.3g}",
        "" if timing.first is None else f"+{timing.first:.2f}",
        ""
        if standard is timing or isinstance(standard, str)
        else f"{timing.seconds / standard.seconds:.2f}",
        f"{timing.peak / 1e6:.0f}",
    ]
    return _line([row.case.name, row.solver, *numbers])


def _line(cells: list[str]) -> str:
    padded = (cell.ljust(width) for cell, width in zip(cells, _COLUMNS.values(), strict=True))
    return f"| {' | '.join(padded)} |"


def machine(device: str) -> str:
    """The hardware and the versions, as a sentence."""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = [f"Python {platform.python_version()}"]
    for package in ("torch", "numpy", "jax"):
        versions += [f"{package} {found.version}" for found in metadata.distributions(name=package)]
    threads = os.environ.get("OMP_NUM_THREADS")
    return (
        f"Measured on device `{device}`: {named[1] if named else platform.machine()}, "
        f"{os.cpu_count()} cores{f', OMP_NUM_THREADS={threads}' if threads else ''}; "
        f"{', '.join(versions)}."
    )


def rewrite(page: Path, rows: list[Row], curves: dict[str, list[Timing]], device: str) -> None:
    """Replaces the marked block of the page, and the plot that it shows."""
    _draw(curves, page.parent / _PLOT)
    table = "\n".join([header(), *map(line, rows)])
    picture = f"![Error against seconds for Burgers at a gradient of −10]({_PLOT})"
    block = f"{machine(device)}\n\n{table}\n\n{picture}\n"
    text, found = _BLOCK.subn(lambda _: block, page.read_text(encoding="utf-8"))
    if not found:
        raise ValueError(f"{page} lacks the lines <!-- benchmark --> and <!-- /benchmark -->.")
    page.write_text(text, encoding="utf-8")


def _draw(curves: dict[str, list[Timing]], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    ax = figure.subplots()
    for solver, timings in curves.items():
        style = "ko-" if solver == LIBRARY else "s--"
        ax.loglog([t.seconds for t in timings], [t.error for t in timings], style, label=solver)
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.axhline(ACCURACY, color="0.7", linewidth=1, zorder=0)
    ax.set(xlabel="seconds, without compiling", ylabel="relative error of the action")
    ax.legend(fontsize="small")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=120)
