"""What an experiment writes to TensorBoard besides scalars."""

import struct
from typing import Any

from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard.summary import hparams


def log_png(writer: Any, tag: str, png: bytes, step: int | None = None) -> None:
    """Adds a finished picture, where `add_figure` would draw it once more."""
    width, height = struct.unpack(">II", png[16:24])
    image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
    writer._get_file_writer().add_summary(Summary(value=[{"tag": tag, "image": image}]), step)


def log_settings(writer: Any, settings: dict[str, Any]) -> None:
    """Adds a row to the HParams table.

    `add_hparams` would also declare the table's columns, and TensorBoard heeds that of one run
    alone. Without any such declaration it shows the columns of all runs.
    """
    _, row, _ = hparams(settings, {})
    writer._get_file_writer().add_summary(row)
