"""The state of a solver, in a form that a checkpoint can hold."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar

import torch
from torch import Tensor


@dataclass
class Record:
    """A dataclass of tensors, numbers, strings, lists and other records.

    Anything derived belongs in a `functools.cached_property` or in a field with `init=False`,
    neither of which is stored. Checkpoints refer to a record by its package and class.
    """

    _kinds: ClassVar[dict[str, type["Record"]]] = {}

    def __init_subclass__(cls) -> None:
        Record._kinds[_kind(cls)] = cls

    def stored(self) -> dict[str, Any]:
        """Returns the arguments that make this record again."""
        return {f.name: getattr(self, f.name) for f in fields(self) if f.init}


def _kind(cls: type) -> str:
    return f"{cls.__module__.rpartition('.')[0]}.{cls.__name__}"


def pack(value: Any) -> Any:
    """Turns records into plain dictionaries, which `torch.load(weights_only=True)` accepts."""
    if isinstance(value, Record):
        stored = {name: pack(item) for name, item in value.stored().items()}
        return {"record": _kind(type(value)), "fields": stored}
    return [pack(item) for item in value] if isinstance(value, list) else value


def unpack(value: Any, device: torch.device) -> Any:
    """Inverts `pack`, and puts the tensors on `device`."""
    if isinstance(value, dict):
        stored = {name: unpack(item, device) for name, item in value["fields"].items()}
        return Record._kinds[value["record"]](**stored)
    if isinstance(value, list):
        return [unpack(item, device) for item in value]
    return value.to(device, copy=True) if isinstance(value, Tensor) else value
