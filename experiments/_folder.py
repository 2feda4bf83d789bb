"""The folder of a command, which belongs to the config that it was made for."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._storage import PathLike
from ._output import write_bytes
from ._yaml import Config, config_text, read_config

# These change how much of a run is done, and where, but not its answers.
_FREE_KEYS = (
    "max_iterations",
    "max_seconds",
    "device",
    "scan.values",
    "scan.devices",
    "scan.num_nodes",
)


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


def claim_folder(
    config: Config,
    out: str | None,
    name: str,
    last_file: str | None,
    resolve: Callable[[Config], Config] = dict,
) -> Path:
    """A folder that is new or was made for this config, with the config saved in it.

    Without `out`, it is in runs/. There a run is taken up again only if it lacks its `last_file`.

    Args:
        resolve: Fills in defaults, of which an earlier release may have known fewer.
    """

    def differences(folder: Path) -> list[str] | None:
        saved = folder / "config.yaml"
        return _differences(resolve(read_config(saved)), config) if saved.exists() else None

    def reusable(folder: Path) -> bool:
        if last_file is not None and (folder / last_file).exists():
            return False
        return (keys := differences(folder)) is not None and set(keys) <= set(_FREE_KEYS)

    folder = default_folder(name, reusable) if out is None else Path(out)
    if folder.is_file():
        raise NotADirectoryError(f"{folder} is a file. Give a folder to --out.")
    # A run that was refused before it began leaves nothing that a corrected one could harm.
    used = any(path.suffix in (".ckpt", ".npz", ".csv", ".pt") for path in folder.rglob("*"))
    keys = differences(folder) if used else None
    if changes := [key for key in keys or () if key not in _FREE_KEYS]:
        raise FileExistsError(
            f"{folder} holds a run with other settings: its config.yaml differs in "
            f"{', '.join(changes[:4])}. Choose another --out, or delete that folder."
        )
    if keys != []:
        write_bytes(folder / "config.yaml", config_text(config).encode())
    return folder


def view_hint(folder: PathLike) -> str:
    """The closing lines of a command."""
    name = str(folder)
    quoted = name if all(c.isalnum() or c in "/\\._-:" for c in name) else f'"{name}"'
    return f"Saved in {name}. To view the runs:\n  tensorboard --logdir {quoted}"


def _differences(saved: Config, config: Config) -> list[str]:
    old, new = _flat(saved), _flat(config)
    if "method" not in config and old.get("method.class_path") == "torchinstanton.Collocation":
        # Release 0.1.0 wrote this for a config that names no method.
        del old["method.class_path"]
    return [key for key in new | old if old.get(key) != new.get(key)]


def _flat(config: Config, prefix: str = "") -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, value in config.items():
        name = f"{prefix}{key}"
        entries |= _flat(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return entries
