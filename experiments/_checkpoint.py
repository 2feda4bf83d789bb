"""What a checkpoint holds, and how a run goes on from it.

The current path is stored in the stable format of results, beside the method's own state. A
release that cannot use that state starts from the path instead.
"""

import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor

from .._inputs import TensorLike, real_tensor
from .._problem.problem import Problem
from .._result import Instanton, from_entries, to_entries
from .._run import Run, solver_mode
from .._solve import begin
from .._solvers.method import Method
from .._storage import PathLike, atomic_file, check_format

KEY = "torchinstanton"
_FORMAT_VERSION = 1
_Guess = Instanton | TensorLike | None


def method_settings(method: Method[Any]) -> dict[str, Any]:
    """The method's name and arguments."""
    arguments = {
        name: value if isinstance(value, int | float) else str(value)
        for name, value in vars(method).items()
        if not name.startswith("_")
    }
    return {"method": type(method).__name__, **arguments}


def _solver_settings(run: Run) -> dict[str, Any]:
    return {**method_settings(run.method), "tol": run.tol}


def _fingerprint(problem: Problem, path: Tensor, guess: _Guess) -> dict[str, Tensor]:
    """Values that tell problems apart: functions cannot be compared, but their values can."""
    space, end = problem.space, problem.end
    with solver_mode():
        x = space.flatten(path[[len(path) // 2, -1]]).nan_to_num(0, 0, 0)
        # Off the path too, since two drifts may agree on a line of symmetry. A random generator
        # would give other numbers on other devices.
        counter = torch.arange(x.numel(), dtype=x.dtype, device=x.device).reshape(x.shape)
        wiggle = torch.sin(1 + counter**2 % 1009)
        x = x + 0.01 * wiggle * (float((x - problem.origin).abs().max()) or 1.0)
        ends = [end.nearest(x[0])] if end.fixed else end.signature(x)
        values = {
            "duration": x.new_tensor([problem.duration.length]),
            "drift": problem.dynamics.drift(0.0, x),
            "start": problem.origin,
            "covariance": problem.dynamics.forcing(0.0, x, wiggle) * space.cell_volume,
            "grid": x.new_tensor([space.cell_volume]),
            "end condition": torch.cat([part.flatten() for part in ends]),
        }
        # Another guess may lead to another minimum.
        points = guess.x if isinstance(guess, Instanton) else guess
        values["guess"] = real_tensor([0] if points is None else points, "guess").double().mean(0)
        return {name: value.detach().cpu() for name, value in values.items()}


def _differences(
    problem: Problem, path: Tensor, guess: _Guess, stored: dict[str, Tensor]
) -> list[str]:
    if path.shape[1:] != problem.space.shape:
        return ["shape of the state"]

    def same(new: Tensor, old: Tensor) -> bool:
        slack = max(1e-10, 64 * problem.rounding) * float(old.nan_to_num(0, 0, 0).abs().max())
        return new.shape == old.shape and torch.allclose(new, old, 0, slack, equal_nan=True)

    values = _fingerprint(problem, path, guess)
    return [name for name, old in stored.items() if not same(values[name], old.cpu())]


def _unshared(value: Any, seen: set[int]) -> Any:
    """`torch.save` refuses real views of complex tensors, and writes a slice's whole base."""
    if isinstance(value, dict):
        return {name: _unshared(item, seen) for name, item in value.items()}
    if isinstance(value, list):
        return [_unshared(item, seen) for item in value]
    if isinstance(value, Tensor):
        storage = value.untyped_storage()
        if storage.data_ptr() in seen or storage.nbytes() != value.nbytes:
            return value.clone()
        seen.add(storage.data_ptr())
    return value


def checkpoint_entry(
    run: Run, result: Instanton, guess: _Guess, with_state: bool
) -> dict[str, Any]:
    """Our part of a Lightning checkpoint."""
    return {
        "format": "torchinstanton.checkpoint",
        "version": _FORMAT_VERSION,
        "problem": _fingerprint(run.problem, result.x, guess),
        "solver": _solver_settings(run),
        "result": to_entries(result),
        "run": _unshared(run.state_dict(), set()) if with_state else None,
    }


def resume(
    entry: dict[str, Any], arguments: dict[str, Any], source: object
) -> tuple[Run, Instanton | None]:
    """The run that goes on from a checkpoint, and its result if nothing is left to do.

    Args:
        entry: From `checkpoint_entry`.
        arguments: Those of `solve`.
        source: The name of the checkpoint, for errors.
    """
    check_format(entry, "checkpoint", _FORMAT_VERSION, source)
    run = begin(**arguments)
    result = from_entries(entry["result"], source, run.problem.space.device)
    if differences := _differences(run.problem, result.x, arguments["guess"], entry["problem"]):
        raise ValueError(
            f"{source} belongs to a different problem (other {', '.join(differences)}). Write to "
            "another folder; to start from its path, pass the saved result as the guess."
        )
    same_solver = entry["solver"] == _solver_settings(run)
    if same_solver:
        if result.converged:
            return run, result
        if entry["run"] and entry["run"]["state_version"] == run.method.state_version:
            # These arise if the state has records or fields that this release does not know.
            with suppress(KeyError, TypeError):
                run.load_state_dict(entry["run"])
                return run, None
    if result.x.isfinite().all() and result.p.isfinite().all():
        warm: dict[str, Any] = {**arguments, "guess": result}
        run = begin(**warm)
    if same_solver:
        # It is still the same solve, so its history and its curves in TensorBoard go on.
        run.inherit_history(result)
    return run, None


class CheckpointFiles(TorchCheckpointIO):
    """Writes checkpoints atomically, and reads them without running pickled code.

    Lightning's own writer goes through the system's temporary folder, and a move between file
    systems can be cut short.
    """

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: PathLike, storage_options: Any = None
    ) -> None:
        with atomic_file(path, overwrite=True) as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: PathLike, *args: Any, **kwargs: Any) -> dict[str, Any]:
        with Path(path).open("rb") as file:
            try:
                checkpoint = torch.load(file, map_location="cpu", weights_only=True)
            except (RuntimeError, EOFError, OSError, LookupError, pickle.UnpicklingError) as error:
                raise ValueError(
                    f"{path} is truncated or damaged. Delete it to start this run anew."
                ) from error
        entry = checkpoint.get(KEY, {}) if isinstance(checkpoint, dict) else {}
        check_format(entry, "checkpoint", _FORMAT_VERSION, path)
        return dict(checkpoint)
