"""Recording the operations that PyTorch dispatches during a call."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

_SEQUENCES = list, tuple
# These hand numbers to Python, out of the dispatcher's sight.
_ESCAPES = {"tolist", "numpy", "__array__", "__dlpack__"}


class UnrecordableError(Exception):
    """The function might do other operations on other numbers."""


@dataclass(frozen=True, eq=False)
class Value:
    """A tensor, with its numbers during the recording."""

    sample: Tensor

    @cached_property
    def storage(self) -> int:
        return self.sample.untyped_storage().data_ptr()


@dataclass(frozen=True, eq=False)
class Operation:
    """A call whose tensors are `Value`s.

    Attributes:
        written: The values that it changes in place.
        unpacked: Whether it returns a sequence.
        pure: Whether no operation ever changes its inputs or results, so that it may be rewritten.
    """

    name: str
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    results: list[Value]
    written: Sequence[Value] = ()
    unpacked: bool = False
    pure: bool = True

    @cached_property
    def inputs(self) -> list[Value]:
        return [
            leaf for leaf in _leaves([self.args, *self.kwargs.values()]) if isinstance(leaf, Value)
        ]


def _leaves(tree: Any) -> Iterator[Any]:
    if isinstance(tree, _SEQUENCES):
        for branch in tree:
            yield from _leaves(branch)
    else:
        yield tree


def mapped(function: Callable[[Any], Any], tree: Any) -> Any:
    if isinstance(tree, _SEQUENCES):
        return [mapped(function, branch) for branch in tree]
    return function(tree)


class Recorder(TorchDispatchMode):
    """Lists the operations that PyTorch dispatches. It keeps their tensors alive."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.operations: list[Operation] = []
        self._values: dict[tuple[Any, ...], Value] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Otherwise the first recording imports the compiler, which takes a second.
        return False

    def value(self, tensor: Any) -> Any:
        """Returns the one `Value` of all tensors that show the same memory in the same way."""
        if not isinstance(tensor, Tensor):
            return tensor
        key = tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype
        return self._values.setdefault((*key, tensor.is_conj(), tensor.is_neg()), Value(tensor))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        given = tuple(mapped(self.value, args))
        named = {name: mapped(self.value, item) for name, item in kwargs.items()}
        arguments = zip(func._schema.arguments, given, strict=False)
        written = [item for kind, item in arguments if kind.alias_info and kind.alias_info.is_write]
        written = list(_leaves([written, named.get("out", [])]))
        known, output = len(self._values), func(*args, **kwargs)
        results = [self.value(leaf) for leaf in _leaves(output)]
        unpacked = isinstance(output, _SEQUENCES)
        if written or len(self._values) > known or not isinstance(output, Tensor):
            name = func.overloadpacket.__name__
            self.operations.append(Operation(name, func, given, named, results, written, unpacked))
        return output


class Escapes(TorchFunctionMode):
    """Notes whether numbers have left PyTorch."""

    found = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.found |= getattr(func, "__name__", "") in _ESCAPES
        return func(*args, **(kwargs or {}))
