"""Passes that make a list of recorded operations cheaper, and leave its results as they were."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._problem.user.derivatives import apply
from .recording import Operation, UnrecordableError, Value, mapped

_COPIES = {"clone", "_to_copy", "view", "_unsafe_view", "unsqueeze", "squeeze", "expand"}
# The names that ATen gives to arguments that are shapes.
_SIZES = {"size", "sizes", "input_sizes", "shape"}
# The power of the number of points by which each of ATen's normalisations divides a transform.
_NORMALISATIONS = 0.0, 0.5, 1.0


def simplified(operations: list[Operation], inputs: list[Value]) -> list[Operation]:
    """Returns the operations that depend on the inputs, with needless copies made trivial."""
    changed = {value.storage for operation in operations for value in operation.written}
    varying, kept = set(inputs), []
    for operation in operations:
        results = [value for value in operation.results if isinstance(value, Value)]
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
            operation = replace(operation, pure=False)
        elif operation.name in _COPIES and _layout(operation.args[0]) == _layout(results[0]):
            operation = Operation("same", _same, operation.args[:1], {}, results)
        varying.update(results)
        kept.append(operation)
    return kept


def _layout(value: Value) -> tuple[Any, ...]:
    sample = value.sample
    strides = [
        stride for stride, size in zip(sample.stride(), sample.shape, strict=True) if size > 1
    ]
    return sample.shape, strides, sample.dtype, sample.device, sample.is_conj(), sample.is_neg()


def _same(tensor: Tensor) -> Tensor:
    return tensor


def with_cheap_transforms(operations: list[Operation]) -> list[Operation]:
    """Drops each real transform of an inverse one, and gives the rest `_Transform`'s gradient."""
    inverses: dict[Value, Operation] = {}
    kept = []
    for operation in operations:
        source, result = operation.args[0] if operation.args else None, operation.results[0]
        inverse = inverses.get(source) if isinstance(source, Value) and operation.pure else None
        if inverse and operation.name in (*_COPIES, "same"):
            if result.sample.dtype == operation.args[0].sample.dtype:
                inverses[result] = inverse
        elif operation.name == "_fft_c2r" or (operation.name == "_fft_r2c" and operation.args[3]):
            forward = operation.name == "_fft_r2c"
            field, axes = (operation.args[0] if forward else result).sample, operation.args[1]
            points = [field.shape[axis] for axis in axes]
            scale = math.prod(points) ** (1 - forward - _NORMALISATIONS[operation.args[2]])
            arguments = source, axes, points, scale
            operation = Operation("", _transform, arguments, {}, [result], pure=operation.pure)
            if not forward and operation.pure:
                inverses[result] = operation
            elif forward and inverse and inverse.args[2] == points:
                scale, modes = scale * inverse.args[3], inverse.args[0]
                # The pair is the identity only on modes with the symmetry of a real field.
                if modes.sample.numel() == result.sample.numel() and _agree(
                    _rescaled(modes.sample, result.sample.shape, scale), result.sample
                ):
                    operation = Operation(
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


@dataclass(frozen=True)
class PerRow:
    """A size that is `count` times that of the batch."""

    count: int


def for_any_batch(operations: list[Operation], rows: int) -> list[Operation]:
    """Makes the sizes that are multiples of the recorded `rows` follow the batch."""

    def follow(size: int) -> int | PerRow:
        return PerRow(size // rows) if size > 0 and not size % rows else size

    def general(operation: Operation) -> Operation:
        args = list(operation.args)
        schema = getattr(operation.function, "_schema", None)
        for place, argument in enumerate(schema.arguments[: len(args)] if schema else []):
            if argument.name in _SIZES:
                args[place] = mapped(follow, args[place])
        return replace(operation, args=tuple(args))

    return operations if rows == 1 else list(map(general, operations))


def needed(operations: list[Operation], outputs: Sequence[Value]) -> list[Operation]:
    wanted, kept = set(outputs), []
    for operation in reversed(operations):
        if operation.written or not wanted.isdisjoint(operation.results):
            wanted.update(operation.inputs)
            kept.append(operation)
    return kept[::-1]


def fused(
    operations: list[Operation], inputs: list[Value], outputs: list[Value]
) -> list[Operation]:
    """Merges each chain of sums and constant factors into one multiply-add for each term."""
    varying = {*inputs, *(value for operation in operations for value in operation.results)}
    uses = Counter([*outputs, *(value for operation in operations for value in operation.inputs)])
    sums: dict[Value, dict[Value, Any]] = {}
    products: dict[tuple[Any, ...], Value] = {}
    kept = []
    for operation in operations:
        result, terms = operation.results[0], _linear_terms(operation, varying)
        if operation.name == "mul" and operation.pure and not terms:
            # The gradient of a square has the same product twice.
            first = products.setdefault(operation.args, result)
            terms = [] if first is result else [(first, 1)]
        if not terms:
            kept.append(operation)
            continue
        total = sums[result] = {}
        for value, factor in terms:
            inner = sums[value] if value in sums and uses[value] == 1 else {value: 1}
            for base, weight in inner.items():
                total[base] = total.get(base, 0) + factor * weight
        kept += _multiply_adds(total, result)
    return needed(kept, outputs)


def _linear_terms(operation: Operation, varying: set[Value]) -> list[tuple[Value, Any]]:
    """Returns the values that an operation sums and their factors, if that is all it does."""
    args, scale = operation.args, next(iter(operation.kwargs.values()), 1)
    products: list[tuple[Any, ...]]
    if operation.name in ("add", "sub") and len(args) == 2:
        products = [(args[0], 1), (args[1], scale if operation.name == "add" else -scale)]
    elif operation.name == "addcmul":
        products = [(args[0], 1), (args[1], args[2], scale)]
    else:
        products = {"mul": [args], "neg": [(*args, -1)]}.get(operation.name, [])
    terms, like = [], operation.results[0].sample
    for factors in products:
        found = [v for v in factors if v in varying]
        if [(v.sample.shape, v.sample.dtype) for v in found] != [(like.shape, like.dtype)]:
            return []
        constants = (v.sample if isinstance(v, Value) else v for v in factors if v not in varying)
        terms.append((found[0], math.prod(constants)))
    return terms if operation.pure and (like.is_floating_point() or like.is_complex()) else []


def _multiply_adds(total: dict[Value, Any], result: Value) -> list[Operation]:
    like, plain = result.sample, [v for v, c in total.items() if type(c) is int and c == 1][:1]
    steps: list[Operation] = []
    for value in (value for value in total if value not in plain):
        factor = Value(torch.as_tensor(total[value], dtype=like.dtype, device=like.device))
        so_far = steps[-1].results if steps else plain
        function = Tensor.addcmul_ if steps else torch.addcmul if plain else torch.mul
        steps.append(Operation("", function, (*so_far, factor, value), {}, [Value(like)]))
    last = steps.pop() if steps else Operation("same", _same, (*plain,), {}, [])
    return [*steps, replace(last, results=[result])]
