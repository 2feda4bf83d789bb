"""The options of each command. What imports Lightning waits until they have been parsed."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torchinstanton as ti

from .._solvers.method import Method
from ._config import CASES, Parser, add_device, add_problem, build, checked_device
from ._folder import claim_folder, default_folder, view_hint
from ._yaml import Config

_FIGURES = (
    "ou-convergence",
    "action-density",
    "phi4-profile",
    "burgers-convergence",
    "burgers-profiles",
    "burgers-spacetime",
    "error-vs-seconds",
)
_LIST_FLAGS = ("--values", "--scan.values", "--tail.values", "--eps", "--tail.eps", "--rate.eps")


def _solve(parser: Parser, argv: list[str]) -> None:
    add_problem(parser)
    config, claim = _parse_problem(parser, argv, "result.npz")
    problem = build(parser, config)
    from ._fit import fit

    folder = claim()
    result, failure = fit(folder, "solve", **problem)
    print(f"{result}\n{view_hint(folder)}")
    if failure:
        raise ti.ConvergenceError(failure, result)


def _compare(parser: Parser, argv: list[str]) -> None:
    add_problem(parser, method=False)
    add = _section(parser, "compare")
    add("steps", int, "The steps of the two sweeps.", default=512)
    add("t_min", float | None, "The start of the time sweep. By default it suits the steps.")
    add("methods", list[Method] | None, "Methods in place of the three.")  # type: ignore[type-arg]
    config, claim = _parse_problem(parser, argv, "compare.csv")
    problem = build(parser, config)
    from ._compare import compare

    compare(**problem, out=claim())


def _scan(parser: Parser, argv: list[str]) -> None:
    add_problem(parser)
    add = _section(parser, "scan")
    add("key", str, "The entry to vary, such as end.value or model.viscosity.", required=True)
    add("values", list, "Its values, as in --values 1 2 3.", required=True)
    add("devices", int | None, "Processes on each node. torchrun and SLURM set this themselves.")
    add("num_nodes", int | None, "The number of nodes. torchrun and SLURM set this themselves.")
    config, claim = _parse_problem(parser, argv, None)
    from ._scan import scan

    scan(parser, config, claim, argv)


def _tail(parser: Parser, argv: list[str]) -> None:
    add_problem(parser)
    add = _section(parser, "tail")
    add("values", list[float] | None, "The event's values. By default 8, up to its own.")
    add("eps", list[float], "The noise strengths, as in --eps 0.5 0.1.", required=True)
    add("samples", int, "Importance samples for each value; 0 for none.", default=1000)
    add("direct_samples", int, "Plain samples for all values together; 0 for none.", default=10000)
    add("seed", int, "The seed of the samples.", default=0)
    config, claim = _parse_problem(parser, argv, "tail.csv")
    problem = build(parser, config)
    from ._tail import tail

    tail(problem, claim, **config["tail"])


def _rate(parser: Parser, argv: list[str]) -> None:
    add_problem(parser)
    add = _section(parser, "rate")
    add("eps", list[float], "The noise strengths, as in --eps 0.2 0.1.", required=True)
    add("samples", int, "Trajectories at each eps; 0 for none.", default=1000)
    add("max_steps", int, "The most time steps of a trajectory.", default=50_000)
    add("seed", int, "The seed of the trajectories.", default=0)
    config, claim = _parse_problem(parser, argv, "rate.csv")
    problem = build(parser, config)
    from ._rate import rate

    rate(problem, claim, **config["rate"])


def _reproduce(parser: Parser, argv: list[str]) -> None:
    parser.add_argument("name", nargs="?", choices=_FIGURES, help="One figure. Default: all.")
    add_device(parser)
    _add_out(parser)
    parsed = parser.parse_args(argv)
    names, device = [parsed.name] if parsed.name else _FIGURES, checked_device(parsed.device)
    from ._paper import reproduce

    reproduce(names, Path(parsed.out or default_folder("paper")), device)


def _learn(parser: Parser, argv: list[str]) -> None:
    parser.add_argument("--trajectories", type=int, default=4096, help="How many to simulate.")
    parser.add_argument("--steps", type=int, default=3000, help="Steps of the optimizer.")
    parser.add_argument("--seed", type=int, default=0, help="The seed of data and weights.")
    add_device(parser)
    _add_out(parser)
    parsed = parser.parse_args(argv)
    device = checked_device(parsed.device)
    if min(parsed.trajectories, parsed.steps) < 1:
        parser.error("--trajectories and --steps must be at least 1.")
    config = parser.plain(parsed)
    folder = claim_folder(config, config.pop("out", None), "learn", "learn.csv")
    from ._learn import learn

    learn(folder, parsed.trajectories, parsed.steps, parsed.seed, device)


def run(name: str, summary: str, argv: list[str]) -> None:
    """Runs one of `_cli.COMMANDS`, which is the function of that name in this module."""
    globals()[f"_{name}"](Parser(prog=f"torchinstanton {name}", description=summary), argv)


def _section(parser: Parser, section: str) -> Callable[..., None]:
    def add(name: str, kind: Any, meaning: str, **options: Any) -> None:
        parser.add_argument(f"--{section}.{name}", f"--{name}", type=kind, help=meaning, **options)

    return add


def _add_out(parser: Parser) -> None:
    meaning = "The folder to write to, or to go on in. By default it is in runs/."
    parser.add_argument("--out", type=str | None, metavar="DIR", help=meaning)


def _parse_problem(
    parser: Parser, argv: list[str], last_file: str | None
) -> tuple[Config, Callable[[], Path]]:
    """The resolved config, and a function that claims the folder for it."""
    _add_out(parser)
    parser.usage = f"{parser.prog} [CONFIG | {' | '.join(CASES)}] [--KEY VALUE ...]"
    if not argv:
        parser.error(f"Give a YAML config, or one of the cases {', '.join(CASES)}.")
    files, flags = _split(argv)
    config = parser.plain(parser.parse_args([f"--config={file}" for file in files] + flags))
    out = config.pop("out", None)
    name = config["model"]["class_path"].split(".")[-1]
    if files and files[0].stem != "config":
        name = files[0].stem
    command = parser.prog.split()[-1]
    return config, lambda: claim_folder(
        config, out, f"{command}-{name}", last_file, parser.resolved
    )


def _split(argv: list[str]) -> tuple[list[Path], list[str]]:
    """Config files, and flags as --KEY=VALUE, since argparse would take -1e-3 for a flag."""
    names, flags, rest = [], [], list(argv)
    while rest:
        word = rest.pop(0)
        flag, equals, value = word.partition("=")
        values = [value] if equals else []
        while rest and not rest[0].startswith("--") and (not values or flag in _LIST_FLAGS):
            if not word.startswith("--") or flag in ("--help", "--print_config"):
                break
            values.append(rest.pop(0))
        if not word.startswith("-"):
            names.append(word)
        elif flag == "--config" and values:
            names += values
        elif flag in _LIST_FLAGS and values:
            items = ", ".join(item.strip(",") for item in values)
            whole = len(values) == 1 and items.startswith("[")
            flags.append(f"{flag}={items if whole else f'[{items}]'}")
        else:
            flags.append("=".join([flag, *values]))
    files = [Path(name) if Path(name).is_file() else CASES.get(name, Path(name)) for name in names]
    for file in files:
        if not file.is_file():
            raise FileNotFoundError(
                f"The config file {file} does not exist. The cases are {', '.join(CASES)}."
            )
    return files, flags
