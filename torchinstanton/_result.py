"""The result of a solve."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ._storage import PathLike, atomic_file, check_format, read_arrays, write_arrays

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ._model import Model

# Entries may be added within a version. A change to the meaning of one raises it.
_FORMAT_VERSION = 1
_TENSORS = ("x", "p", "t", "s", "action", "action_density", "hamiltonian", "_weights")
_SCALARS = {
    "length": float,
    "error_estimate": float,
    "converged": bool,
    "status": str,
    "iterations": int,
}


@dataclass(frozen=True, repr=False, eq=False)
class Instanton:
    """The most likely path to a rare event, and its action.

    Attributes:
        x: The path, `(nodes, *state_shape)`, with the end point last.
        p: The momentum, in the shape of `x`. The optimal forcing is a·p.
        t: The times of the nodes, which end at `end_time`. For `ArclengthSweep` the first is −∞.
        s: The fraction of `length` travelled at each node, from 0 to 1.
        action: S = ½∫⟨p,ap⟩dt, a scalar that is differentiable in the model's parameters.
            It includes the cost of a `Gaussian` start.
        action_density: ½⟨p,ap⟩ at each node: action per unit time.
        hamiltonian: H at each node. It is constant, and zero for an infinite duration.
        length: The length of the path in the noise norm.
        multiplier: dS/dvalue for an `Event`, and None for other end conditions.
        error_estimate: The estimated relative error of `action`.
        converged: Whether the tolerance was met.
        status: "converged", "running", or the name of the failure.
        iterations: The number of iterations done.
        history: "action", "residual", "nodes", "seconds" and "phase", with one entry an iteration.
        phases: The names of what the solver did. `history["phase"]` holds indices into them.
    """

    x: Tensor
    p: Tensor
    t: Tensor
    s: Tensor
    action: Tensor
    action_density: Tensor
    hamiltonian: Tensor
    length: float
    multiplier: float | None
    error_estimate: float
    converged: bool
    status: str
    iterations: int
    history: dict[str, Tensor]
    # Float64 quadrature weights in time, and the intervals of a collocation mesh.
    _weights: Tensor
    _edges: Tensor | None = field(default=None)
    phases: tuple[str, ...] = ()
    # For pictures: the periods of the grid, and whether the path starts in the infinite past.
    _lengths: tuple[float, ...] = ()
    _stationary: bool = True

    def __repr__(self) -> str:
        multiplier = "" if self.multiplier is None else f"multiplier={self.multiplier:.6g}, "
        return (
            f"Instanton(action={self.action.item():.8g}, {multiplier}"
            f"error_estimate={self.error_estimate:.1e}, status={self.status!r}, "
            f"iterations={self.iterations}, path={tuple(self.x.shape)})"
        )

    def plot(self, model: "Model | None" = None, *, against: str | None = None) -> "Figure":
        """Draws the path as suits its states, and its action density, on a new figure of pyplot.

        Args:
            model: With it, a planar path lies over the streamlines of the drift.
            against: "s" for the arclength or "t" for the time. By default it is the time, or for an
                infinite duration the arclength, which on a grid is then that of the plain norm.
        """
        from ._plots.overview import overview

        return overview(self, model, against=against, pyplot=True)

    def animate(
        self,
        path: PathLike,
        model: "Model | None" = None,
        *,
        against: str | None = None,
        frames: int = 60,
        overwrite: bool = False,
    ) -> None:
        """Saves the path of a field as a .gif, or as an .mp4 if ffmpeg is installed.

        The frames are equally spaced in `against`, which is as in `plot`. Of a field in three
        dimensions they show the plane z = 0.

        Raises:
            FileExistsError: If the file exists and `overwrite` is false.
        """
        from ._plots.animation import save_animation

        save_animation(self, path, model, against, frames, overwrite)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Writes a NumPy archive (.npz) under exactly this name, with one array an attribute.

        Raises:
            FileExistsError: If the file exists and `overwrite` is false.
        """
        with atomic_file(path, overwrite=overwrite) as file:
            write_arrays(file, to_entries(self))

    @staticmethod
    def load(path: PathLike, *, device: torch.device | str = "cpu") -> "Instanton":
        """Reads what `save` wrote, in this release or an earlier one. It runs no pickled code.

        Raises:
            ValueError: If the file is damaged, of another kind, or from a later release.
        """
        return from_entries(read_arrays(path), path, device)


def to_entries(result: Instanton) -> dict[str, Any]:
    """The stored form, which result files and checkpoints share."""
    tensors = {name: getattr(result, name) for name in _TENSORS}
    tensors |= {f"history_{name}": series for name, series in result.history.items()}
    if result._edges is not None:
        tensors["_edges"] = result._edges
    entries: dict[str, Any] = {"format": "torchinstanton.Instanton", "version": _FORMAT_VERSION}
    for name, tensor in tensors.items():
        plain = tensor.as_subclass(Tensor).detach().cpu()
        # NumPy has no bfloat16.
        entries[name] = plain.float() if plain.dtype == torch.bfloat16 else plain
    entries |= {name: kind(getattr(result, name)) for name, kind in _SCALARS.items()}
    if result._lengths:
        entries["_lengths"] = torch.tensor(result._lengths, dtype=torch.float64, device="cpu")
    if not result._stationary:
        entries["_stationary"] = False
    if result.phases:
        entries["phases"] = "\n".join(result.phases)
    if result.multiplier is not None:
        entries["multiplier"] = float(result.multiplier)
    return entries


def from_entries(
    entries: Mapping[str, Any], source: object, device: torch.device | str
) -> Instanton:
    """The inverse of `to_entries`. Errors name `source`."""
    check_format(entries, "Instanton", _FORMAT_VERSION, source)
    if missing := [name for name in (*_TENSORS, *_SCALARS) if name not in entries]:
        raise ValueError(f"{source} is damaged: it lacks {', '.join(missing)}. Compute it anew.")
    attributes = {name: entries[name].to(device) for name in _TENSORS}
    attributes |= {name: kind(entries[name]) for name, kind in _SCALARS.items()}
    return Instanton(
        **attributes,
        multiplier=float(entries["multiplier"]) if "multiplier" in entries else None,
        history={
            name.removeprefix("history_"): series.cpu()
            for name, series in entries.items()
            if name.startswith("history_")
        },
        _edges=entries["_edges"].to(device) if "_edges" in entries else None,
        phases=tuple(entries.get("phases", "").splitlines()),
        _lengths=tuple(entries["_lengths"].tolist()) if "_lengths" in entries else (),
        _stationary=bool(entries.get("_stationary", True)),
    )
