"""Tables and figures, on the screen and in files."""

import csv
import io
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from .._result import Instanton, to_entries
from .._storage import atomic_file, rename, write_arrays

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = Mapping[str, Any]


def write_bytes(path: Path, content: bytes) -> bool:
    """Writes a file, unless it already has this content, and tells whether it did.

    Other content under that name is kept, as NAME.1.EXT, NAME.2.EXT, ...
    """
    if path.exists():
        if path.read_bytes() == content:
            return False
        names = (path.with_suffix(f".{number}{path.suffix}") for number in itertools.count(1))
        rename(path, kept := next(name for name in names if not name.exists()))
        print(f"The earlier {path} is kept as {kept.name}.")
    with atomic_file(path, overwrite=False) as file:
        file.write(content)
    return True


def write_result(path: Path, result: Instanton) -> bool:
    buffer = io.BytesIO()
    write_arrays(buffer, to_entries(result))
    return write_bytes(path, buffer.getvalue())


def as_png(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def write_figure(path: Path, figure: "Figure") -> None:
    write_bytes(path, as_png(figure))


def write_weights(path: Path, module: torch.nn.Module) -> None:
    buffer = io.BytesIO()
    torch.save({name: value.cpu() for name, value in module.state_dict().items()}, buffer)
    write_bytes(path, buffer.getvalue())


def log_figure(folder: Path, tag: str, figure: "Figure") -> None:
    """Adds a picture to the TensorBoard run in `folder`."""
    from torch.utils.tensorboard import SummaryWriter

    from ._tensorboard import log_png

    with SummaryWriter(str(folder)) as writer:
        log_png(writer, tag, as_png(figure))


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list({name: None for row in rows for name in row}))
    writer.writeheader()
    writer.writerows(rows)
    write_bytes(path, text.getvalue().encode())


def format_table(rows: Sequence[Row], formats: Mapping[str, str]) -> str:
    """Aligned columns, one for each key of `formats`. Missing values show as a dash."""
    lines = [list(formats)] + [
        ["-" if row.get(key) is None else format(row[key], spec) for key, spec in formats.items()]
        for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    sides = [">" if spec else "<" for spec in formats.values()]
    return "\n".join(
        "  ".join(f"{c:{s}{w}}" for c, s, w in zip(line, sides, widths, strict=True)).rstrip()
        for line in lines
    )
