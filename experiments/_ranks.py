"""The processes of a scan, whether it starts them itself or torchrun or SLURM's srun does."""

import importlib.util
import math
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
from lightning.fabric import Fabric
from lightning.fabric.plugins.environments.cluster_environment import ClusterEnvironment
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.fabric.plugins.environments.slurm import SLURMEnvironment
from lightning.fabric.plugins.environments.torchelastic import TorchElasticEnvironment
from lightning.fabric.strategies.ddp import DDPStrategy

from ._config import checked_device
from ._fit import quiet_lightning

# SLURM numbers the batch script and the shell of an allocation as steps from here on.
_SPECIAL_STEPS = 0xFFFFFFF0


class _Step(SLURMEnvironment):
    """The tasks of one srun. Lightning's own class takes those of the whole allocation."""

    def __init__(self, tasks: int) -> None:
        # The base class would refuse any allocation without --ntasks-per-node.
        self.tasks = tasks

    @property
    def main_address(self) -> str:
        hosts = os.environ.get("SLURM_STEP_NODELIST")
        if hosts is None or "MASTER_ADDR" in os.environ:
            return super().main_address
        return self.resolve_root_node_address(hosts)

    @property
    def main_port(self) -> int:
        # Steps of one job may run on the same node at once.
        step = f"{os.environ.get('SLURM_JOB_ID')}.{os.environ.get('SLURM_STEP_ID')}"
        return _count("MASTER_PORT", default=15000 + zlib.crc32(step.encode()) % 10000)

    def world_size(self) -> int:
        return self.tasks

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """Accepts any placement of the tasks."""


def _count(*names: str, default: int = 1) -> int:
    """Returns the first of these environment variables that is a whole number."""
    counts = (os.environ.get(name, "") for name in names)
    return next((int(count) for count in counts if count.isdigit()), default)


def _srun_tasks() -> int:
    """Returns how many copies of this command srun has started, which is 1 without srun."""
    step = _count("SLURM_STEP_ID", "SLURM_STEPID", default=_SPECIAL_STEPS)
    # What is typed into the shell of `srun --pty` runs once, however many tasks that step has.
    typed = "SLURM_PTY_PORT" in os.environ and any(map(os.isatty, range(3)))
    if step >= _SPECIAL_STEPS or typed:
        return 1
    return _count("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS")


def plan(devices: int | None, nodes: int | None) -> tuple[ClusterEnvironment | None, int, int]:
    """Returns the launcher, the processes on each node, and the nodes, given the user's flags."""
    if any(count is not None and count < 1 for count in (devices, nodes)):
        raise ValueError("--devices and --num_nodes must be at least 1.")
    if TorchElasticEnvironment.detect():
        local, groups = _count("LOCAL_WORLD_SIZE"), _count("GROUP_WORLD_SIZE")
        return TorchElasticEnvironment(), devices or local, nodes or groups
    if (tasks := _srun_tasks()) > 1:
        nodes = nodes or _count("SLURM_STEP_NUM_NODES", "SLURM_NNODES")
        if devices is not None and devices * nodes != tasks:
            raise ValueError(
                f"srun has started {tasks} tasks on {nodes} nodes, but --devices is {devices}. "
                "Leave out --devices, or srun."
            )
        # Some nodes may have more tasks than others.
        return _Step(tasks), max(math.ceil(tasks / nodes), _count("SLURM_LOCALID") + 1), nodes
    if devices is None and (allocated := _count("SLURM_NTASKS")) > 1:
        print(
            f"This allocation has {allocated} tasks, but the scan runs as one process. To use "
            "them, start it with srun, or pass --devices."
        )
    # Outside SLURM, Lightning may know the launcher, as it does for LSF and MPI.
    in_slurm = "SLURM_NTASKS" in os.environ
    return LightningEnvironment() if in_slurm else None, devices or 1, nodes or 1


def device_of(name: str, local_rank: int, shared: bool) -> torch.device:
    """Returns the device of a process. GPUs are taken in turn, from the one that is named.

    Args:
        shared: Whether to wrap around, since a launcher may show each process just its own GPU.
    """
    first = checked_device(name)
    if first.type == "cpu":
        return first
    index = (first.index or 0) + local_rank
    return checked_device(f"cuda:{index % torch.cuda.device_count() if shared else index}")


def launch(
    argv: list[str], device: str, devices: int | None, nodes: int | None
) -> tuple[Fabric, torch.device]:
    """Joins or starts the processes of `torchinstanton scan ARGV`, and picks this one's device."""
    launcher, devices, nodes = plan(devices, nodes)
    shared = isinstance(launcher, _Step | TorchElasticEnvironment)
    device_of(device, devices - 1, shared)
    # Only rows of the table travel, so gloo will do. A rank may wait long for the slowest one.
    ranks = DDPStrategy(process_group_backend="gloo", timeout=timedelta(days=365))
    strategy: DDPStrategy | str = ranks if nodes * devices > 1 else "auto"
    if nodes > 1 or isinstance(launcher, _Step):
        print("Waiting for the other processes of the scan.", flush=True)
    with quiet_lightning(), _relaunching(argv):
        fabric = Fabric(
            accelerator="cpu", strategy=strategy, devices=devices, num_nodes=nodes, plugins=launcher
        )
        fabric.launch()
    return fabric, device_of(device, fabric.local_rank, shared)


@contextmanager
def _relaunching(argv: list[str]) -> Iterator[None]:
    """Makes Lightning start further processes as `python -m torchinstanton.experiments scan`.

    It would repeat the main program, which may be pip's .exe or a script that calls `main`.
    """
    main = sys.modules["__main__"]
    saved = main.__spec__, sys.argv, os.environ.get("PYTHONSAFEPATH")
    main.__spec__ = importlib.util.find_spec(f"{__package__}.__main__")
    sys.argv = ["torchinstanton", "scan", *argv]
    # With -m, files in the working folder would hide installed packages.
    os.environ["PYTHONSAFEPATH"] = "1"
    try:
        yield
    finally:
        main.__spec__, sys.argv = saved[:2]
        if saved[2] is None:
            del os.environ["PYTHONSAFEPATH"]
