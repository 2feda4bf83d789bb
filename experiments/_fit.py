"""Running an experiment in a folder, which holds its logs, its checkpoint and its result."""

import logging
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import torch
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import SIGTERMException
from tqdm.auto import tqdm

from .._errors import ConvergenceError
from .._result import Instanton
from ._checkpoint import CheckpointFiles
from ._experiment import LEAF_SPEC, Experiment
from ._output import write_bytes, write_result


class _Progress(Callback):
    """One line for the whole fit, where Lightning's bar would restart with each epoch."""

    def __init__(self, label: str) -> None:
        self.label = label
        self.bar: tqdm[NoReturn] | None = None

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        limit = trainer.max_steps if trainer.max_steps > 0 else None
        self.bar = tqdm(desc=self.label, initial=trainer.global_step, total=limit, mininterval=0.5)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        shown = ("action", "residual", "loss")
        metrics = {k: float(v) for k, v in trainer.callback_metrics.items() if k in shown}
        assert self.bar is not None
        self.bar.set_postfix(metrics, refresh=False)
        self.bar.update()

    def on_train_end(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()


class _Checkpoints(Callback):
    """Saves every few seconds, but spends at most a twentieth of the time on it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.due = 0.0

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        began = time.monotonic()
        if began >= self.due or trainer.should_stop or trainer.received_sigterm:
            try:
                trainer.save_checkpoint(self.path, weights_only=False)
            except PermissionError as error:
                # On Windows a reader can hold the earlier one. That is no reason to stop.
                warnings.warn(f"The checkpoint was not updated: {error}", stacklevel=1)
            self.due = time.monotonic() + max(2.0, 20 * (time.monotonic() - began))


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Without Lightning's notes on hardware, which the inputs have already settled."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(PU available but not used|`srun` command)")
            warnings.filterwarnings("ignore", LEAF_SPEC)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def train(
    module: LightningModule,
    folder: Path,
    label: str | None,
    checkpoint: Path | None = None,
    device: torch.device | None = None,
    **options: Any,
) -> None:
    """Fits in this process alone, with `folder` as a TensorBoard run. `label` shows progress."""
    callbacks: list[Callback] = [_Progress(label)] if label else []
    callbacks += [_Checkpoints(checkpoint)] if checkpoint else []
    index = device.index or 0 if device is not None and device.type == "cuda" else None
    # In a scan every rank has folders of its own, but Lightning would let only the first write.
    gate: Any = rank_zero_only
    rank, gate.rank = gate.rank, 0
    try:
        with quiet_lightning():
            trainer = Trainer(
                accelerator="cpu" if index is None else "cuda",
                devices=1 if index is None else [index],
                logger=TensorBoardLogger(folder, name="", version="", default_hp_metric=False),
                callbacks=callbacks,
                plugins=[CheckpointFiles(), LightningEnvironment()],
                # Under SLURM, Lightning would resume from any hpc_ckpt_N.ckpt that lies there.
                default_root_dir=folder / "lightning",
                max_epochs=-1,
                enable_checkpointing=False,
                enable_model_summary=False,
                enable_progress_bar=False,
                **options,
            )
            trainer.fit(
                module, ckpt_path=checkpoint if checkpoint and checkpoint.exists() else None
            )
    except SIGTERMException:
        # Lightning's own exit status would say that all went well.
        raise SystemExit(143) from None
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise error.__context__ from None
        raise
    finally:
        gate.rank = rank


def fit(
    folder: Path, label: str | None, progress: bool | None = None, **arguments: Any
) -> tuple[Instanton, str]:
    """Solves, or goes on from the folder's checkpoint, and saves the result and its picture.

    Returns:
        The result, and the cause and remedy if it has not converged.
    """
    checkpoint, picture = folder / "last.ckpt", folder / "path.png"
    if label and checkpoint.exists():
        print(f"{label}: going on from {checkpoint}", flush=True)
    experiment, failure = Experiment(**arguments), ""
    try:
        train(experiment, folder, None if progress is False else label, checkpoint)
    except ConvergenceError as error:
        failure = str(error)
    result = experiment.result
    changed = write_result(folder / "result.npz", result)
    if (changed or not picture.exists()) and result.x.isfinite().all():
        write_bytes(picture, experiment._picture())
    return result, failure
