"""One solve for each value of a config entry, spread over processes."""

import copy
import hashlib
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning.fabric import Fabric
from matplotlib.figure import Figure

from ._config import Parser, build
from ._fit import fit
from ._folder import view_hint
from ._output import Row, format_table, write_csv, write_figure
from ._plots import new_figure
from ._ranks import launch
from ._yaml import Config

_COLUMNS = {
    "action": ".9g",
    "multiplier": ".6g",
    "error_estimate": ".1e",
    "iterations": "d",
    "status": "",
}


def scan(parser: Parser, config: Config, claim: Callable[[], Path], argv: list[str]) -> None:
    """Solves every point, and raises at the end if any failed. The first rank calls `claim`."""
    key, values = config["scan"]["key"], config["scan"]["values"]
    if not values:
        raise ValueError("There are no values to scan. Give some, as in --values 1 2 3.")
    points = [parser.plain(parser.parse_object(_with_entry(config, key, v))) for v in values]
    devices, nodes = (config["scan"].get(name) for name in ("devices", "num_nodes"))
    fabric, device = launch(argv, config["device"], devices, nodes)
    folder = _on_first_rank(fabric, claim)
    # A value that is listed twice is solved once, since two ranks must not share a folder.
    distinct = {_folder_name(v): (v, p) for v, p in zip(values, points, strict=True)}
    rows: dict[str, Row] = {}
    for name, (value, point) in list(distinct.items())[fabric.global_rank :: fabric.world_size]:
        if fabric.world_size > 1:
            point["device"] = str(device)
        rows[name] = _solve_point(parser, point, folder / "points" / name, f"{key} = {value}")
    if fabric.world_size > 1:
        gathered: list[Any] = [None] * fabric.world_size
        torch.distributed.all_gather_object(gathered, rows)
        # A worker thread that still holds these tensors while Python exits aborts the process.
        torch.distributed.barrier()
        torch.distributed.destroy_process_group()
        rows = {name: row for part in gathered for name, row in part.items()}
    if fabric.is_global_zero:
        _report([{key: value, **rows[_folder_name(value)]} for value in values], key, folder)


def _with_entry(config: Config, key: str, value: Any) -> Config:
    """A copy with one entry replaced. The key may skip "init_args", and may index lists."""
    config = copy.deepcopy(config)
    *parents, last = key.split(".")

    def holder(node: Any, part: str) -> tuple[Any, str | int]:
        if isinstance(node, list) and part.isdigit() and int(part) < len(node):
            return node, int(part)
        if not isinstance(node, dict):
            raise KeyError(part)
        own = "class_path" not in node or part in ("class_path", "init_args", "scale")
        return node if own else node.setdefault("init_args", {}), part

    try:
        node: Any = config
        for part in parents:
            node, index = holder(node, part)
            node = node[index]
        node, index = holder(node, last)
    except KeyError as error:
        raise ValueError(
            f"The key {key} names no entry: the config has no {error} there. "
            "--print_config shows its entries."
        ) from None
    node[index] = value
    return config


def _folder_name(value: Any) -> str:
    # 3 and 3.0 are the same point.
    text = repr(float(value)) if type(value) in (int, float) else json.dumps(value).strip('"')
    safe = re.sub(r"[^\w.+-]+", "_", text).strip("_")[:40]
    digest = hashlib.sha256(text.encode()).hexdigest()[:8]
    return text.removesuffix(".0") if safe == text and text.strip(".") else f"{safe}-{digest}"


def _on_first_rank(fabric: Fabric, function: Callable[[], Path]) -> Path:
    """The value for all ranks. All get its error too, so that none is left waiting."""
    outcome: Path | Exception | None = None
    if fabric.is_global_zero:
        try:
            outcome = function()
        except (OSError, ValueError) as error:
            outcome = error
    outcome = fabric.broadcast(outcome)
    if isinstance(outcome, Exception):
        raise OSError(str(outcome))
    assert outcome is not None
    return outcome


def _solve_point(parser: Parser, point: Config, folder: Path, label: str) -> Row:
    saved = folder / "result.npz"
    before = saved.stat().st_mtime_ns if saved.exists() else None
    try:
        result, failure = fit(folder, None, **build(parser, point))
    except Exception as error:  # Whatever one point does, the others go on.
        print(f"{label}: error", flush=True)
        return {"status": "error", "message": f"{type(error).__name__}: {error}"}
    earlier = ", in an earlier run" if before == saved.stat().st_mtime_ns else ""
    print(f"{label}: {result.status}{earlier}", flush=True)
    numbers = {
        "action": result.action.item(),
        "multiplier": result.multiplier,
        "error_estimate": result.error_estimate,
    }
    known = numbers if result.converged else {}
    return {**known, "iterations": result.iterations, "status": result.status, "message": failure}


def _report(rows: list[Row], key: str, folder: Path) -> None:
    rows = [{name: row.get(name) for name in (key, *_COLUMNS, "message")} for row in rows]
    write_csv(folder / "scan.csv", rows)
    write_figure(folder / "scan.png", _figure(rows, key))
    print(f"\n{format_table(rows, {key: '', **_COLUMNS})}\n\n{view_hint(folder)}")
    if failed := [f"{key} = {row[key]}: {row['message']}" for row in rows if row["message"]]:
        raise ValueError("\n".join([f"{len(failed)} of {len(rows)} points failed.", *failed]))


def _figure(rows: list[Row], key: str) -> Figure:
    figure, (ax,) = new_figure()
    numeric = all(type(row[key]) in (int, float) for row in rows)
    rows = sorted(rows, key=lambda row: row[key]) if numeric else rows
    x = [row[key] if numeric else str(row[key]) for row in rows]
    ax.plot(x, [torch.nan if row["message"] else row["action"] for row in rows], "o-")
    if failed := [place for place, row in zip(x, rows, strict=True) if row["message"]]:
        bottom = ax.get_xaxis_transform()
        ax.plot(failed, [0.03] * len(failed), "rx", transform=bottom, label="failed")
        ax.legend()
    ax.set(xlabel=key, ylabel="action")
    return figure
