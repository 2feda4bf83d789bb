"""The folder of a command, which belongs to the config that it was made for."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._storage import PathLike
from ._output import write_bytes
from ._yaml import Config, config_text, read_config

# These change how much of a run is done, and where, but not its answers.
_FREE_KEYS = ("max_iterations", "device", "scan.values", "scan.devices", "scan.num_nodes")


def default_folder(name: str, reusable: Callable[[Path], bool] = lambda _: False) -> Path:
    """The first of runs/NAME, runs/NAME-2, ... that is new or `reusable`."""
    number = 1
    while True:
        folder = Path("runs", f"{name}-{number}" if number > 1 else name)
        folder.parent.mkdir(exist_ok=True)
        try:
            # Of two commands that start together, only one succeeds in making it.
            folder.mkdir()
            return folder
        except FileExistsError:
            if reusable(folder):
                return folder
        number += 1


def claim_folder(config: Config, out: str | None, name: str, last_file: str | None) -> Path:
    """A folder that is new or was made for this config, with the config saved in it.

    Without `out`, it is in runs/. There a run is taken up again only if it lacks its `last_file`.
    """

    def reusable(folder: Path) -> bool:
        finished = last_file is not None and (folder / last_file).exists()
        return not finished and (folder / "config.yaml").exists() and not _changes(folder, config)

    folder = default_folder(name, reusable) if out is None else Path(out)
    if folder.is_file():
        raise NotADirectoryError(f"{folder} is a file. Give a folder to --out.")
    # A run that was refused before it began leaves nothing that a corrected one could harm.
    used = any(path.suffix in (".ckpt", ".npz", ".csv", ".pt") for path in folder.rglob("*"))
    if used and (folder / "config.yaml").exists() and (changes := _changes(folder, config)):
        raise FileExistsError(
            f"{folder} holds a run with other settings: its config.yaml differs in "
            f"{', '.join(changes[:4])}. Choose another --out, or delete that folder."
        )
    write_bytes(folder / "config.yaml", config_text(config).encode())
    return folder


def view_hint(folder: PathLike) -> str:
    """The closing lines of a command."""
    name = str(folder)
    quoted = name if all(c.isalnum() or c in "/\\._-:" for c in name) else f'"{name}"'
    return f"Saved in {name}. To view the runs:\n  tensorboard --logdir {quoted}"


def _changes(folder: Path, config: Config) -> list[str]:
    old, new = _flat(read_config(folder / "config.yaml")), _flat(config)
    return [key for key in new | old if key not in _FREE_KEYS and old.get(key) != new.get(key)]


def _flat(config: Config, prefix: str = "") -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, value in config.items():
        name = f"{prefix}{key}"
        entries |= _flat(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return entries
