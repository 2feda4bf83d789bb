"""The path of a field as a film."""

import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib import animation
from matplotlib.axes import Axes

from .._model import Model
from .._result import Instanton
from .._storage import PathLike, atomic_file
from .axes import Array, new_figure
from .fields import Field, colours
from .overview import moment, require_drawable

_FRAMES_PER_SECOND = 15


def save_animation(
    result: Instanton,
    path: PathLike,
    model: Model | None,
    against: str | None,
    frames: int,
    overwrite: bool,
) -> None:
    """Writes the film that `Instanton.animate` describes."""
    require_drawable([result])
    if not (isinstance(frames, int) and frames >= 2):
        raise ValueError(f"frames must be a whole number of at least 2, not {frames!r}.")
    suffix = Path(path).suffix.lower()
    writer = {".gif": "pillow", ".mp4": "ffmpeg"}.get(suffix)
    if writer is None or not animation.writers.is_available(writer):
        raise ValueError(f"Cannot write {path}. Use .gif, or .mp4 if ffmpeg is installed.")
    with atomic_file(path, overwrite=overwrite) as file, tempfile.TemporaryDirectory() as folder:
        film, field = Path(folder, f"film{suffix}"), Field(result, model)
        shares = np.linspace(0, 1, frames)
        # One state at a time, since all frames of a field in three dimensions would be large.
        values, stills = zip(*(_still(field, share, against) for share in shares), strict=True)
        figure, axes = new_figure(len(stills[0]))
        updates = [
            _panel(field, ax, name, np.stack([still[name] for still in stills]))
            for ax, name in zip(axes, stills[0], strict=True)
        ]
        title = figure.suptitle(moment(field, against, values[0]))
        # A layout that is worked out once is faster, and does not jitter.
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
        movie = animation.writers[writer](fps=_FRAMES_PER_SECOND)
        with movie.saving(figure, film, dpi=80):
            for index, value in enumerate(values):
                title.set_text(moment(field, against, value))
                for update in updates:
                    update(index)
                movie.grab_frame()
        with film.open("rb") as finished:
            shutil.copyfileobj(finished, file)


def _still(field: Field, share: float, against: str | None) -> tuple[float, dict[str, Array]]:
    """Returns the parameter, and each quantity on the line or on the first plane."""
    (value,), states = field.at(np.array([share]), against)
    line = len(field.points) == 1
    return value, {
        name: state if line else field.planes(state)[0][0]
        for name, (state,) in field.quantities(states).items()
    }


def _panel(field: Field, ax: Axes, name: str, frames: Array) -> Callable[[int], object]:
    """Draws a quantity on a scale that suits all its frames, and returns what shows a frame."""
    if frames.ndim == 3:
        image = field.draw_plane(ax, frames[0], (0, 1), colours(frames), mesh=True)
        ax.figure.colorbar(image, ax=ax, label=name)
        return lambda index: image.set_array(frames[index].T)
    x = field.coordinates[0]
    (line,) = ax.plot(x, frames[0])
    ax.update_datalim([(x[0], frames.min()), (x[0], frames.max())])
    ax.autoscale_view()
    ax.set(xlabel=field.labels[0], ylabel=name)
    return lambda index: line.set_ydata(frames[index])
