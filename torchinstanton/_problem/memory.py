"""Refusing a problem that would not fit in memory."""

import math
import os
from contextlib import suppress
from pathlib import Path

import psutil
import torch

# Asking the system takes longer than a small solve can spare.
_ALWAYS_FITS = 2**26
_OVERRIDE = "TORCHINSTANTON_MEMORY_GB"
# The files with a control group's limit and use, and the parts of that use which are caches. The
# kernel drops these before it refuses memory, whether or not they have been active of late.
_CONTROL_GROUPS = (
    ("", "memory.max", "memory.current", ("active_file", "inactive_file", "slab_reclaimable")),
    (
        "memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
)


def require_memory(need: float, size: int, device: torch.device) -> None:
    """Raises MemoryError unless `need` bytes are free on the device."""
    if need > _ALWAYS_FITS and need > (free := free_memory(device)):
        raise MemoryError(
            f"This problem needs about {need / 1e9:,.1f} GB of memory for states of {size:,} "
            f"numbers, but {free / 1e9:,.1f} GB are free on {device}. Use fewer grid points, "
            "fewer steps for a sweep, or a device with more memory. If more is free, set "
            f"{_OVERRIDE} to that amount."
        )


def free_memory(device: torch.device) -> float:
    """Returns the bytes that this process can still allocate, or those that the user names."""
    if stated := os.environ.get(_OVERRIDE):
        with suppress(ValueError):
            if float(stated) > 0:
                return 1e9 * float(stated)
        raise ValueError(f"{_OVERRIDE} is {stated!r}. Set it to a number such as 16, or to inf.")
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free = min(float(psutil.virtual_memory().available), container_memory(Path("/")))
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            free = min(free, limit - process.memory_info().vms)
    return free


def container_memory(root: Path) -> float:
    """What the Linux control groups of a container or a batch job leave free."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return math.inf
    paths = dict(line.split(":", 2)[1:] for line in memberships)
    free = math.inf
    for controller, limit, usage, reclaimable in _CONTROL_GROUPS:
        own = Path(paths.get(controller, "").lstrip("/"))
        for group in own, *own.parents:
            folder = root / "sys/fs/cgroup" / controller / group
            # Most groups lack the files, or give "max" as their limit.
            with suppress(OSError, ValueError):
                statistics = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                cached = sum(int(statistics.get(name, 0)) for name in reclaimable)
                used = int((folder / usage).read_text()) - cached
                free = min(free, int((folder / limit).read_text()) - used)
    return free


def raise_if_out_of_memory(error: Exception) -> None:
    """PyTorch reports that as a RuntimeError, which must not pass for a state outside a domain."""
    if isinstance(error, torch.cuda.OutOfMemoryError) or "can't allocate memory" in str(error):
        raise error
