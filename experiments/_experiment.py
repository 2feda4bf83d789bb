"""A solve as a Lightning module."""

import math
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure

from .. import _solve
from .._cycle import Cycle
from .._ends import End, Gaussian, StartLike
from .._inputs import TensorLike, state_tensor
from .._model import Model
from .._problem.boundary import LevelSet
from .._progress import ProgressBar
from .._result import Instanton
from .._run import Run, solver_mode
from .._solvers.method import Method
from ._checkpoint import KEY, checkpoint_entry, method_settings, portable, resume
from ._output import as_png
from ._plots import draw_state, overview
from ._tensorboard import log_png, log_settings

# Some releases of Lightning set off this warning of PyTorch's, whatever the module does.
LEAF_SPEC = r"`isinstance\(treespec, LeafSpec\)` is deprecated"
# Pictures on the way are for solves that last long enough to be watched.
_PICTURED_ITERATIONS, _WATCHED_SECONDS = (8, 64, 512, 4096), 10.0


class _OneBatch:
    """An epoch of one step. It has no length, or Lightning would warn that it is short."""

    def __iter__(self) -> Iterator[int]:
        yield 0


class _StepCounter(torch.optim.Optimizer):
    """Lightning counts optimizer steps, for `max_steps` and for checkpoints."""

    def __init__(self) -> None:
        super().__init__([{"params": []}], {"lr": 0.0})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        return closure and closure()


class Experiment(LightningModule):
    """`solve` under a Lightning `Trainer`. One step, and one epoch, is one iteration.

    It takes the arguments of `solve`, and stops the trainer when the solve ends. If the trainer
    runs on a GPU, the model and the start move there.

    Loggers and callbacks get "action", "residual", "seconds", "nodes", "phase",
    "max_abs_hamiltonian", "path_length" and "observable". The last three need the whole path, so
    after 32 iterations they are measured ever less often. TensorBoard also gets figures of the
    path, the name of each phase, and the hyperparameters with the final metrics.
    """

    def __init__(
        self,
        model: Model,
        start: StartLike,
        end: End,
        *,
        duration: float | Literal["free"] = math.inf,
        end_time: float = 0.0,
        method: Method[Any] | None = None,
        guess: Instanton | TensorLike | None = None,
        tol: float | None = None,
        max_iterations: int | None = None,
        max_seconds: float | None = None,
        progress: bool | None = None,
        throw: bool = True,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        # In a dictionary the model is no submodule, so a checkpoint cannot change its weights.
        self._arguments: dict[str, Any] = {
            "model": model,
            "start": start,
            "end": end,
            "duration": duration,
            "end_time": end_time,
            "method": method,
            "guess": guess,
            "tol": tol,
            "max_iterations": max_iterations,
            "max_seconds": max_seconds,
        }
        # The trainer has a bar of its own, so ours shows only if it is asked for.
        self._bar = ProgressBar(progress or False)
        self._throw = throw
        self._started: Run | None = None
        self._restored: dict[str, Any] | None = None
        self._snapshot: Instanton | None = None
        self._drawn: bytes | None = None
        self._mid_step = False

    @property
    def result(self) -> Instanton:
        """What `solve` returns, or the current iterate if the solve has not ended."""
        if self._snapshot is None:
            run = self._run
            self._snapshot = _solve.conclude(run, throw=False) if run.done else run.snapshot()
        return self._snapshot

    @property
    def _run(self) -> Run:
        if self._started is None:
            raise RuntimeError("The experiment has not run. Call trainer.fit(experiment) first.")
        return self._started

    @property
    def _done(self) -> bool:
        return self._run.done or (self._snapshot is not None and self._snapshot.converged)

    def train_dataloader(self) -> _OneBatch:
        return _OneBatch()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return _StepCounter()

    def setup(self, stage: str) -> None:
        warnings.filterwarnings("ignore", LEAF_SPEC)
        if self.trainer.world_size > 1:
            raise ValueError(
                "One solve runs on one device: pass devices=1 to the Trainer. "
                "`torchinstanton scan` spreads many solves over devices."
            )

    def on_fit_start(self) -> None:
        arguments, self._drawn = self._arguments, None
        if self.device.type == "cuda":
            arguments["model"].to(self.device)
            arguments["start"] = _moved(arguments["start"], self.device)
        if self._restored is not None:
            entry, self._restored = self._restored, None
            self._started, self._snapshot = resume(entry, arguments, self.trainer.ckpt_path)
        elif self._started is None or self.trainer.global_step == 0:
            self._started, self._snapshot = _solve.begin(**arguments), None
        self.trainer.should_stop = self._done
        settings = self._settings()
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                # Lightning is about to write hparams.yaml, and never writes it again.
                logger.hparams.update(settings)
                log_settings(logger.experiment, settings)
            else:
                logger.log_hyperparams(settings)

    def training_step(self, batch: int) -> None:
        optimizer = self.optimizers()
        assert not isinstance(optimizer, list)
        with self._signals_deferred():
            optimizer.step(self._iterate)
            self.trainer.should_stop |= self._done

    @contextmanager
    def _signals_deferred(self) -> Iterator[None]:
        """Holds back the signals of schedulers, whose handlers save a checkpoint on the spot."""
        cluster = self.trainer._accelerator_connector.cluster_environment
        numbers = {getattr(signal, name, None) for name in ("SIGUSR1", "SIGUSR2", "SIGTERM")}
        numbers.add(getattr(cluster, "requeue_signal", None))
        if threading.current_thread() is not threading.main_thread():
            numbers.clear()
        arrived: list[int] = []
        handlers = {
            number: signal.signal(number, lambda number, _: arrived.append(number))
            for number in numbers
            if number is not None and callable(signal.getsignal(number))
        }
        try:
            yield
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
            for received in arrived:
                signal.raise_signal(received)

    def _iterate(self) -> None:
        if self._done:
            return
        run = self._run
        self._mid_step, self._snapshot, self._drawn = True, None, None
        before = run.iterations
        run.step()
        # Whatever has asked for the result in the meantime got that of the last iteration.
        self._mid_step, self._snapshot = False, None
        if (count := run.iterations) == before:
            # The time ran out within the iteration.
            return
        phase = run.phases[-1]
        self._bar.show(count, run.seconds, phase)
        metrics = {name: series[-1] for name, series in run.history.items()}
        metrics["phase"] = list(dict.fromkeys(run.phases)).index(phase)
        # 16 measurements for each doubling of the count.
        if run.done or count % 2 ** max(0, count.bit_length() - 5) == 0:
            metrics |= self._path_metrics()
        for name, value in metrics.items():
            self.log(name, float(value), prog_bar=name in ("action", "residual"), logger=False)
        # `log` would round to float32 and keep only every 50th step.
        for logger in self.loggers:
            logger.log_metrics(metrics, count)
            if isinstance(logger, TensorBoardLogger) and run.phases[-2:-1] != [phase]:
                logger.experiment.add_text("phase_name", phase, count)
        watched = count in _PICTURED_ITERATIONS and run.seconds > _WATCHED_SECONDS
        if not run.done and (count == 1 or watched):
            self._log_figure()

    def _path_metrics(self) -> dict[str, float]:
        problem, result = self._run.problem, self.result
        with solver_mode():
            last = problem.space.flatten(result.x[-1:])[0]
            if problem.unextended is not None:
                # A result does not hold the value of an Integral.
                last = self._run.solution().x[-1]
            end = problem.end
            observable = (last - end.nearest(last)).norm() if end.fixed else end.observable(last)
        return {
            "max_abs_hamiltonian": float(result.hamiltonian.abs().max()),
            "path_length": result.length,
            "observable": float(observable),
        }

    def _log_figure(self) -> None:
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger) and self.result.x.isfinite().all():
                log_png(logger.experiment, "path", self._picture(), self.result.iterations)

    def _picture(self) -> bytes:
        """A PNG, drawn once for all that show it, since that takes longer than a small solve."""
        if self._drawn is None and self._done:
            self._drawn = as_png(overview(self.result, self._arguments["model"]))
        elif self._drawn is None:
            figure = Figure((4.8, 3.6))
            figure.subplots_adjust(left=0.16, bottom=0.14)
            draw_state(self.result, None, figure.subplots())
            self._drawn = as_png(figure)
        return self._drawn

    def _settings(self) -> dict[str, Any]:
        """The hyperparameters."""
        run, arguments, end = self._run, self._arguments, self._run.problem.end
        return {
            "model": type(arguments["model"]).__name__,
            "end": type(arguments["end"]).__name__,
            **({"value": end.level.item()} if isinstance(end, LevelSet) else {}),
            "duration": "free" if run.problem.duration.free else str(run.problem.duration.length),
            **({"end_time": run.problem.end_time} if run.problem.end_time else {}),
            **method_settings(run.method),
            "tol": run.tol,
        }

    def on_train_end(self) -> None:
        result = self.result
        self._bar.close()
        self._log_figure()
        final = {
            "final/action": result.action.item(),
            "final/error_estimate": result.error_estimate,
            "final/converged": float(result.converged),
            "final/iterations": result.iterations,
            "final/seconds": self._run.seconds,
        }
        for logger in self.loggers:
            logger.log_metrics(final, result.iterations)

    def on_fit_end(self) -> None:
        if self._throw:
            self._run.raise_if_failed(self.result)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # An interrupted step leaves the method's state half updated. A converged run needs none.
        with self._signals_deferred():
            with_state = not self._mid_step and not self.result.converged
            guess = self._arguments["guess"]
            checkpoint[KEY] = checkpoint_entry(self._run, self.result, guess, with_state)
            # Callbacks keep their scores on the device too.
            checkpoint.update(portable(checkpoint, set()))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._restored = checkpoint.get(KEY, {})


def _moved(start: StartLike, device: torch.device) -> Any:
    if isinstance(start, Cycle):
        return replace(start, x=start.x.to(device))
    if isinstance(start, Gaussian):
        spread = start.covariance
        return Gaussian(_moved(start.mean, device), spread.to(device))
    return state_tensor(start, "The start", device)
