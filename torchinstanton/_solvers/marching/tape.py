"""A function's tensor operations, recorded once and replayed without the function or autograd.

A march calls the drift for one state at a time. On a small field, most of such a call is spent in
Python and in autograd's engine. On a large one, half of it is Fourier transforms that undo each
other: the march takes its modes to the grid, and a spectral drift at once takes them back.

`differentiated` records the function, drops those pairs, and records the rest again together with
its backward pass. Operations on constants are done once, and unused ones are left out. This is the
tape of operator-overloading differentiation; see Griewank and Walther, Evaluating Derivatives,
chapter 6. It knows no equation, and refuses any function whose course depends on its numbers.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from ..._problem.user.derivatives import apply

Function = Callable[..., tuple[Tensor, ...]]

_COPIES = {"clone", "_to_copy", "view", "_unsafe_view", "unsqueeze", "squeeze", "expand"}
# These hand numbers to Python, out of the dispatcher's sight.
_ESCAPES = {"tolist", "numpy", "__array__", "__dlpack__"}
# The power of the number of points by which each of ATen's normalisations divides a transform.
_NORMALISATIONS = 0.0, 0.5, 1.0


class UnrecordableError(Exception):
    """The function might do other operations on other numbers."""


@dataclass(frozen=True, eq=False)
class _Value:
    """A tensor, with its numbers during the recording."""

    sample: Tensor

    @property
    def storage(self) -> int:
        return self.sample.untyped_storage().data_ptr()


@dataclass(frozen=True, eq=False)
class _Operation:
    """A call whose tensors are `_Value`s. It changes those in `written` in place."""

    name: str
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    results: list[_Value]
    written: Sequence[_Value] = ()
    unpacked: bool = False

    @property
    def inputs(self) -> list[_Value]:
        return [
            leaf for leaf in _leaves([self.args, *self.kwargs.values()]) if isinstance(leaf, _Value)
        ]


def _leaves(tree: Any) -> Iterator[Any]:
    if isinstance(tree, list | tuple):
        for branch in tree:
            yield from _leaves(branch)
    else:
        yield tree


def _mapped(function: Callable[[Any], Any], tree: Any) -> Any:
    if isinstance(tree, list | tuple):
        return [_mapped(function, branch) for branch in tree]
    return function(tree)


class _Recorder(TorchDispatchMode):
    """Lists the operations that PyTorch dispatches. It keeps their tensors alive."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.operations: list[_Operation] = []
        self._values: dict[tuple[Any, ...], _Value] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Otherwise the first recording imports the compiler, which takes a second.
        return False

    def value(self, tensor: Any) -> Any:
        """Returns the one `_Value` of all tensors that show the same memory in the same way."""
        if not isinstance(tensor, Tensor):
            return tensor
        key = tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype
        return self._values.setdefault((*key, tensor.is_conj(), tensor.is_neg()), _Value(tensor))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        given = tuple(_mapped(self.value, args))
        named = {name: _mapped(self.value, item) for name, item in kwargs.items()}
        arguments = zip(func._schema.arguments, given, strict=False)
        written = [item for kind, item in arguments if kind.alias_info and kind.alias_info.is_write]
        written = list(_leaves([written, named.get("out", [])]))
        known, output = len(self._values), func(*args, **kwargs)
        results = [self.value(leaf) for leaf in _leaves(output)]
        unpacked = isinstance(output, list | tuple)
        if written or len(self._values) > known or not isinstance(output, Tensor):
            name = func.overloadpacket.__name__
            self.operations.append(_Operation(name, func, given, named, results, written, unpacked))
        return output


class _Escapes(TorchFunctionMode):
    found = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.found |= getattr(func, "__name__", "") in _ESCAPES
        return func(*args, **(kwargs or {}))


def _simplified(operations: list[_Operation], inputs: list[_Value]) -> list[_Operation]:
    """Returns the operations that depend on the inputs, with needless copies made trivial."""
    changed = {value.storage for operation in operations for value in operation.written}
    varying, kept = set(inputs), []
    for operation in operations:
        results = [value for value in operation.results if isinstance(value, _Value)]
        rewritten = any(value.storage in changed for value in [*results, *operation.inputs])
        if not varying.issuperset(operation.written):
            raise UnrecordableError
        if varying.isdisjoint(operation.inputs) and not any(v.storage in changed for v in results):
            continue
        masks = (v in varying and v.sample.dtype == torch.bool for v in operation.inputs)
        dynamic = torch.Tag.dynamic_output_shape in getattr(operation.function, "tags", ())
        if len(results) < len(operation.results) or (
            dynamic and (operation.name != "index" or any(masks))
        ):
            raise UnrecordableError
        if rewritten:
            operation = replace(operation, name="")
        elif operation.name in _COPIES and _layout(operation.args[0]) == _layout(results[0]):
            operation = _Operation("same", _same, operation.args[:1], {}, results)
        varying.update(results)
        kept.append(operation)
    return kept


def _layout(value: _Value) -> tuple[Any, ...]:
    sample = value.sample
    strides = [
        stride for stride, size in zip(sample.stride(), sample.shape, strict=True) if size > 1
    ]
    return sample.shape, strides, sample.dtype, sample.device, sample.is_conj(), sample.is_neg()


def _same(tensor: Tensor) -> Tensor:
    return tensor


def _with_cheap_transforms(operations: list[_Operation]) -> list[_Operation]:
    """Drops each real transform of an inverse one, and gives the rest `_Transform`'s gradient."""
    inverses: dict[_Value, _Operation] = {}
    kept = []
    for operation in operations:
        source, result = operation.args[0] if operation.args else None, operation.results[0]
        inverse = inverses.get(source) if isinstance(source, _Value) else None
        if inverse and operation.name in (*_COPIES, "same"):
            if result.sample.dtype == operation.args[0].sample.dtype:
                inverses[result] = inverse
        elif operation.name == "_fft_c2r" or (operation.name == "_fft_r2c" and operation.args[3]):
            forward = operation.name == "_fft_r2c"
            field, axes = (operation.args[0] if forward else result).sample, operation.args[1]
            points = [field.shape[axis] for axis in axes]
            scale = math.prod(points) ** (1 - forward - _NORMALISATIONS[operation.args[2]])
            arguments = source, axes, points, scale
            operation = _Operation("", _transform, arguments, {}, [result])
            if not forward:
                inverses[result] = operation
            elif inverse and inverse.args[2] == points:
                scale, modes = scale * inverse.args[3], inverse.args[0]
                # The pair is the identity only on modes with the symmetry of a real field.
                if modes.sample.numel() == result.sample.numel() and _agree(
                    _rescaled(modes.sample, result.sample.shape, scale), result.sample
                ):
                    operation = _Operation(
                        "", _rescaled, (modes, result.sample.shape, scale), {}, [result]
                    )
        kept.append(operation)
    return kept


def _agree(first: Tensor, second: Tensor) -> bool:
    return bool((first - second).norm() <= 16 * torch.finfo(first.dtype).eps * second.norm())


def _rescaled(values: Tensor, shape: Sequence[int], scale: float) -> Tensor:
    return values.reshape(*shape) if scale == 1 else scale * values.reshape(*shape)


def _transform(values: Tensor, axes: list[int], points: list[int], scale: float) -> Tensor:
    result = apply(_Transform, values, axes, points)
    return _rescaled(result, result.shape, scale)


class _Transform(torch.autograd.Function):
    """A real Fourier transform or its inverse, each with the other as its transpose.

    That holds in the inner product that counts the mirror image of each mode, which is that of a
    `FourierBasis`. PyTorch's own transpose takes a complex transform of twice the size.
    """

    @staticmethod
    def forward(ctx: Any, values: Tensor, axes: list[int], points: list[int]) -> Any:
        ctx.axes, ctx.points = axes, points
        return (torch.fft.irfftn if values.is_complex() else torch.fft.rfftn)(values, points, axes)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> Any:
        return _Transform.forward(ctx, weights, ctx.axes, ctx.points), None, None


def _needed(operations: list[_Operation], outputs: Sequence[_Value]) -> list[_Operation]:
    wanted, kept = set(outputs), []
    for operation in reversed(operations):
        if operation.written or not wanted.isdisjoint(operation.results):
            wanted.update(operation.inputs)
            kept.append(operation)
    return kept[::-1]


def _program(operations: list[_Operation], inputs: list[_Value], outputs: list[_Value]) -> Function:
    """Returns a Python function with one line for each operation that the outputs need."""
    operations = _needed(operations, outputs)
    names, constants = {value: f"v{i}" for i, value in enumerate(inputs)}, dict[str, Any]()
    last_use = {value: operation for operation in operations for value in operation.inputs}
    lines = [f"def program({', '.join(names.values())}):"]

    def text(item: Any) -> str:
        if isinstance(item, list | tuple):
            return f"[{', '.join(map(text, item))}]"
        if isinstance(item, _Value) and item in names:
            return names[item]
        name = f"c{len(constants)}"
        constants[name] = item.sample.detach() if isinstance(item, _Value) else item
        return name

    for operation in operations:
        arguments = [*map(text, operation.args)]
        arguments += [f"{key}={text(item)}" for key, item in operation.kwargs.items()]
        call = f"{text(_binding(operation))}({', '.join(arguments)})"
        targets = [names.setdefault(value, f"v{len(names)}") for value in operation.results]
        call = arguments[0] if operation.name == "same" else call
        lines.append(f"{', '.join(targets)}{',' * operation.unpacked} = {call}")
        done = {v for v in operation.inputs if v in names and last_use[v] is operation}
        lines += [f"del {names[value]}" for value in done - set(outputs)]
    lines.append(f"return ({''.join(text(value) + ',' for value in outputs)})")
    exec("\n    ".join(lines), constants)
    program: Function = constants.pop("program")
    return program


def _binding(operation: _Operation) -> Callable[..., Any]:
    """Returns the operation's function. The commonest have one with half the dispatcher's cost."""
    plain = operation.name in ("add", "sub", "mul", "addcmul", "_fft_r2c", "_fft_c2r")
    function: Callable[..., Any] = getattr(torch, operation.name) if plain else operation.function
    return function


@dataclass(frozen=True)
class Tape:
    """Replays a function, for inputs of the shapes that it was recorded with.

    Attributes:
        forward: Gives the outputs, followed by what `backward` needs.
        remember: Gives only the latter.
        backward: Maps weights of the outputs, and those, to the gradient in the first input.
        size: The bytes that `backward` needs.
    """

    forward: Function
    remember: Function
    backward: Function
    size: int


def differentiated(function: Function, given: Sequence[Tensor], weights: Sequence[Tensor]) -> Tape:
    """Records a function at the `given` inputs, and its gradient for these weights of its outputs.

    The gradient is in the inner product of `_Transform`, and is wrong for a function that mixes
    modes of different weight. The caller must compare it with autograd's.
    """
    with _Escapes() as escapes, _Recorder() as recorder:
        results = function(*given)
    if escapes.found:
        raise UnrecordableError
    inputs, outputs = (_mapped(recorder.value, part) for part in (given, results))
    operations = _with_cheap_transforms(_simplified(recorder.operations, inputs))
    replay = _program(operations, inputs, outputs)
    del recorder, operations, inputs, outputs
    given = given[0].detach().requires_grad_(), *given[1:]
    with torch.enable_grad(), _Recorder() as recorder:
        results = replay(*given)
        count = len(recorder.operations)
        product = pull_back(results, given[0], weights)
    inputs, outputs, ends = (
        _mapped(recorder.value, part) for part in (given, results, [*weights, product])
    )
    early = {value for operation in recorder.operations[:count] for value in operation.results}
    operations = _simplified(recorder.operations, [*inputs, *ends[:-1]])
    forward = [operation for operation in operations if operation.results[0] in early]
    backward = _needed(operations[len(forward) :], ends[-1:])
    known = {*inputs, *(value for operation in forward for value in operation.results)}
    saved = list(dict.fromkeys(v for operation in backward for v in operation.inputs if v in known))
    return Tape(
        _program(forward, inputs, [*outputs, *saved]),
        _program(forward, inputs, saved),
        _program(backward, [*ends[:-1], *saved], ends[-1:]),
        sum(value.sample.nbytes for value in saved),
    )


def pull_back(outputs: Sequence[Tensor], x: Tensor, weights: Sequence[Tensor]) -> Tensor:
    """Returns the gradient of Σ weights·outputs.

    It calls autograd's engine directly. The checks of `torch.autograd.grad` import SymPy, and
    cost a third of the product on a small field.
    """
    pairs = [pair for pair in zip(outputs, weights, strict=True) if pair[0].requires_grad]
    if not pairs:
        return torch.zeros_like(x)
    engine = torch.autograd.Variable._execution_engine
    (product,) = engine.run_backward(*zip(*pairs, strict=True), True, False, (x,), True, False)
    return torch.zeros_like(x) if product is None else product
