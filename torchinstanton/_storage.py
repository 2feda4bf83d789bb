"""Files that appear whole or not at all, and hold no pickled code."""

import os
import time
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np
import torch
from torch import Tensor

PathLike: TypeAlias = str | os.PathLike[str]

# The pauses between attempts to rename a file, in seconds. They add up to 5.
_PAUSES = tuple(0.01 * 2**doubling for doubling in range(9))


@contextmanager
def atomic_file(path: PathLike, *, overwrite: bool) -> Iterator[BinaryIO]:
    """A file to write, which takes the name `path` only once it is complete."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    refusal = FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")
    if path.exists() and not overwrite:
        raise refusal
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        # Another process may have taken the name during a long write.
        if path.exists() and not overwrite:
            raise refusal
        rename(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def rename(old: Path, new: Path) -> None:
    """Gives a file another name, and replaces any file of that name.

    Windows refuses this while a reader, such as a virus scanner, has either file open.
    """
    for pause in _PAUSES:
        with suppress(PermissionError):
            old.replace(new)
            return
        time.sleep(pause)
    old.replace(new)


def write_arrays(file: BinaryIO, entries: Mapping[str, Any]) -> None:
    """Writes tensors on the CPU, numbers and strings as a NumPy archive."""
    arrays: dict[str, Any] = {
        name: value.numpy() if isinstance(value, Tensor) else value
        for name, value in entries.items()
    }
    np.savez(file, **arrays)


def read_arrays(path: PathLike) -> dict[str, Any]:
    """The entries of `write_arrays`. Numbers come back as tensors."""
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = {name: np.asarray(archive[name]) for name in archive.files}
            return {
                name: str(array) if array.dtype.kind in "SU" else torch.from_numpy(array)
                for name, array in arrays.items()
            }
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, TypeError, ValueError) as error:
            raise ValueError(
                f"{path} is truncated or damaged, or is not a saved Instanton ({error}). "
                "Copy it again from its source, or compute it anew."
            ) from error


def check_format(entries: Mapping[str, Any], kind: str, version: int, source: object) -> None:
    """Raises unless `entries` are marked as this kind of file, in a version that is known."""
    if entries.get("format") != f"torchinstanton.{kind}" or "version" not in entries:
        raise ValueError(f"{source} is not a saved {kind} of torchinstanton. Check the file name.")
    if entries["version"] > version:
        raise ValueError(
            f"{source} has format version {int(entries['version'])}, but this release reads only "
            f"up to version {version}. Upgrade torchinstanton."
        )
