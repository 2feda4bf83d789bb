"""The entry point of the command line: it picks the command, and reports failures."""

import contextlib
import gc
import os
import sys
import traceback
from collections.abc import Sequence

import torchinstanton as ti

from ._console import spelling_out

COMMANDS = {
    "solve": "Compute one instanton.",
    "compare": "Run several methods on one problem, and print a table.",
    "scan": "Solve for each value of a config entry, on one process or many.",
    "tail": "Draw the probability of an Event against its value, and check it by sampling.",
    "rate": "Draw the mean time of a transition against the noise, and check it by simulation.",
    "reproduce": "Make the figures of the paper, and measure its claims.",
    "learn": "Fit a network to trajectories, and compare its instanton with the true one.",
}
_RESUMABLE = ("solve", "compare", "scan")


def _usage() -> str:
    commands = "\n".join(f"  {name:<10} {summary}" for name, summary in COMMANDS.items())
    return (
        f"usage: torchinstanton COMMAND [...]\n\n{ti.__doc__}\n\n{commands}\n\n"
        "  --version  Show the version.\n\n"
        "Start with `torchinstanton compare burgers`. Each command has its own --help."
    )


def _is_ours(error: Exception) -> bool:
    """Whether this is a refusal of the library's, and not a fault in the user's code."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    ours = frame.f_globals.get("__name__", "").startswith(("torchinstanton.", "jsonargparse."))
    deliberate = (traceback.extract_tb(error.__traceback__)[-1].line or "").startswith("raise ")
    return isinstance(error, OSError) or (ours and deliberate)


def program() -> int:
    """Runs `main` in a process of its own, which ends with it."""
    # Imports make a million objects that live to the end. The collector would search them again
    # and again while they load, and once more at the exit.
    gc.set_threshold(100_000, 20, 20)
    try:
        return main()
    finally:
        gc.freeze()


@spelling_out()
def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command, and returns its exit status."""
    name, *rest = (sys.argv[1:] if argv is None else argv) or [""]
    if name in ("--version", "--help", "-h"):
        print(f"torchinstanton {ti.__version__}" if name == "--version" else _usage())
        return 0
    if name not in COMMANDS:
        unknown = f"Unknown command {name!r}. Use one of {', '.join(COMMANDS)}, or --help."
        print(unknown if name else _usage(), file=sys.stderr)
        return 2
    # Last, so that the user's files are found but hide no installed package.
    sys.path.append(os.getcwd())
    try:
        from ._commands import run

        run(name, COMMANDS[name], rest)
    except KeyboardInterrupt:
        hint = " The same command goes on from the last checkpoint." * (name in _RESUMABLE)
        print(f"\nInterrupted.{hint}", file=sys.stderr)
        return 130
    except Exception as error:
        if not _is_ours(error):
            raise
        print(f"error: {error}", file=sys.stderr)
        return 1
    finally:
        with contextlib.suppress(ValueError):
            sys.path.remove(os.getcwd())
    return 0
