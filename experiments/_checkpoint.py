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

from .._inputs import TensorLike, state_tensor
from .._problem.build import CheckedProblem
from .._result import Instanton, from_entries, to_entries
from .._run import Run, solver_mode
from .._solve import begin
from .._solvers.method import Method
from .._storage import PathLike, atomic_file, check_format

KEY = "torchinstanton"
_FORMAT_VERSION = 1
_TIMES_OF_A_DRIVE = 32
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


def _fingerprint(problem: CheckedProblem, path: Tensor, guess: _Guess) -> dict[str, Tensor]:
    """Values that tell problems apart: functions cannot be compared, but their values can.

    Those for what release 0.1.0 did not have are left out unless the problem uses it.
    """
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
        if problem.end_time:
            values["end_time"] = x.new_tensor([problem.end_time])
        if problem.duration.free:
            values["kind of duration"] = x.new_ones(1)
        if not problem.start.fixed:
            values["kind of start"] = problem.start.signature(wiggle[0])[-1]
        if not problem.dynamics.autonomous:
            values["dependence on time"] = _drive(problem, x[0], wiggle)
        # Another guess may lead to another minimum.
        points = guess.x if isinstance(guess, Instanton) else guess
        points = state_tensor([0] if points is None else points, "The guess")
        values["guess"] = points.to(torch.promote_types(points.dtype, torch.float64)).mean(0)
        return {name: value.detach().cpu() for name, value in values.items()}


def _drive(problem: CheckedProblem, x: Tensor, wiggle: Tensor) -> Tensor:
    """One component of ∂H/∂p at times that fall on no round share of the duration."""
    shares = (torch.arange(_TIMES_OF_A_DRIVE, dtype=x.dtype, device=x.device) * 0.5**0.5) % 1
    x, p = (row.expand(len(shares), -1) for row in (x, wiggle[0]))
    return problem.dynamics.gradient(-problem.duration.horizon(1.0) * shares, x, p)[0] @ wiggle[1]


def _differences(
    problem: CheckedProblem, path: Tensor, guess: _Guess, stored: dict[str, Tensor]
) -> list[str]:
    if path.shape[1:] != problem.space.shape or path.is_complex() != problem.space.complex:
        return ["shape of the state"]

    def same(new: Tensor, old: Tensor) -> bool:
        old = old.cpu()
        slack = max(1e-10, 64 * problem.rounding) * float(old.abs().nan_to_num(0, 0).max())
        alike = new.shape == old.shape and new.dtype == old.dtype
        return alike and torch.allclose(new, old, 0, slack, equal_nan=True)

    values = _fingerprint(problem, path, guess)
    changed = [name for name in values if name in stored and not same(values[name], stored[name])]
    return changed + sorted(values.keys() ^ stored.keys())


def portable(value: Any, seen: set[int]) -> Any:
    """Returns a checkpoint with all tensors on the CPU, so that any machine can load it.

    Views are copied, since `torch.save` refuses real views of complex tensors, and writes a
    slice's whole base. `seen` collects the storages met so far.
    """
    if isinstance(value, dict):
        return {name: portable(item, seen) for name, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(portable(item, seen) for item in value)
    if isinstance(value, Tensor):
        value = value.cpu()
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
        "run": run.state_dict() if with_state else None,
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
    same_method = entry["solver"] == _solver_settings(run)
    # Release 0.1.0 recorded this where no method was given.
    former_default = {"method": "Collocation", "tol": run.tol}
    same_solver = same_method or (arguments["method"] is None and entry["solver"] == former_default)
    if same_solver:
        if result.converged:
            return run, result
        version = entry["run"] and entry["run"]["state_version"]
        if same_method and version == run.method.state_version:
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
