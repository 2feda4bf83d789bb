"""Using PyTorch's threads only where they pay.

Threads meet at a barrier after every operation. On small tensors that costs more than it saves,
and if another process holds one of the cores, every barrier waits for the scheduler.
"""

import functools
import math
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import torch
from torch.nn.parameter import is_lazy

from ._problem.build import CheckedProblem

# Each thread needs this many numbers of a state, or 8 times as many parameters of a network.
_NUMBERS_PER_THREAD = 2**13
# The system counts busy time in ticks of 10 ms. A measurement that is much older says little.
_SHORTEST_SAMPLE, _LONGEST_SAMPLE = 0.1, 60.0
# A core on which other processes take more than this share counts as taken.
_NEGLIGIBLE_LOAD = 0.3


class _Load:
    """How many of this process's cores the other processes have lately left free."""

    def __init__(self) -> None:
        self._time, self._others, self._free = -math.inf, 0.0, 1

    def free_cores(self) -> int:
        if (elapsed := time.monotonic() - self._time) >= _SHORTEST_SAMPLE:
            cores, busy = _busy_seconds()
            others = busy - time.process_time()
            free = int(cores - (others - self._others) / elapsed + _NEGLIGIBLE_LOAD)
            self._free = min(free, _quota()) if elapsed < _LONGEST_SAMPLE else 1
            self._time, self._others = time.monotonic(), others
        return max(1, self._free)


def _busy_seconds() -> tuple[int, float]:
    """Returns the number of cores that this process may use, and the time they have been busy."""
    times = dict(enumerate(psutil.cpu_times(percpu=True)))
    own = getattr(os, "sched_getaffinity", lambda _: times)(0)
    kinds = "user", "nice", "system", "steal"
    return len(own), sum(getattr(times.get(core), kind, 0.0) for core in own for kind in kinds)


@functools.cache
def _quota(limit: Path = Path("/sys/fs/cgroup/cpu.max")) -> int:
    """Returns the number of cores that a container may keep busy."""
    with suppress(OSError, ValueError):
        allowed, period = map(int, limit.read_text().split())
        return allowed // period
    return os.cpu_count() or 1


_load, _lock = _Load(), threading.Lock()
# For each Python thread, the work of its open blocks and the settings that they found.
_open: dict[int, list[tuple[int, int]]] = {}


@contextmanager
def threads(work: int) -> Iterator[None]:
    """Runs a block on as many threads as suit it, and never on more than the user has set.

    A block inside another one looks at the load again, and counts as at least as much work.

    Args:
        work: The numbers in a typical operation.
    """
    with _lock:
        # PyTorch starts a new Python thread with the latest setting, which may be one of ours.
        user = next((blocks[0][1] for blocks in _open.values()), torch.get_num_threads())
        blocks = _open.setdefault(threading.get_ident(), [])
        work, found = (
            (max(work, blocks[-1][0]), torch.get_num_threads()) if blocks else (work, user)
        )
        blocks.append((work, found))
    try:
        useful = min(user, work // _NUMBERS_PER_THREAD)
        _use(min(useful, _load.free_cores()) if useful > 1 else 1)
        yield
    finally:
        with _lock:
            blocks.pop()
            if not blocks:
                _use(found)
                del _open[threading.get_ident()]


def _use(count: int) -> None:
    if count != torch.get_num_threads():
        torch.set_num_threads(count)


def work_of(problem: CheckedProblem) -> int:
    """Returns the size of a state, or its equivalent in the parameters of the user's networks."""
    modules = (module for function in problem.functions for module in function._call.modules)
    parameters = sum(
        p.numel() for m in modules for p in m.parameters(recurse=False) if not is_lazy(p)
    )
    return max(problem.space.size, parameters // 8)
