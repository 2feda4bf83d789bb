"""A function's tensor operations, recorded once and replayed without the function or autograd.

On a small field, most of a call of the drift is spent in Python and in autograd's engine. On a
large one, half of it is Fourier transforms that undo each other: a solver takes its modes to the
grid, and a spectral drift at once takes them back.

`differentiated` records the function, drops those pairs, and records the rest again together with
its backward pass. Operations on constants are done once, and unused ones are left out. This is the
tape of operator-overloading differentiation; see Griewank and Walther, Evaluating Derivatives,
chapter 6. It knows no equation, and refuses any function whose course depends on its numbers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._problem.autodiff import pull_back
from .recording import Escapes, Operation, Recorder, UnrecordableError, Value, mapped
from .rewriting import (
    PerRow,
    for_any_batch,
    fused,
    needed,
    simplified,
    with_cheap_transforms,
)

__all__ = ["Tape", "UnrecordableError", "differentiated"]

Function = Callable[..., tuple[Tensor, ...]]


def _program(operations: list[Operation], inputs: list[Value], outputs: list[Value]) -> Function:
    """Returns a Python function with one line for each operation."""
    names, constants = {value: f"v{i}" for i, value in enumerate(inputs)}, dict[str, Any]()
    last_use = {value: operation for operation in operations for value in operation.inputs}
    lines = [f"def program({', '.join(names.values())}):", "batch = v0.shape[0]"]

    def text(item: Any) -> str:
        if isinstance(item, list | tuple):
            return f"[{', '.join(map(text, item))}]"
        if isinstance(item, Value) and item in names:
            return names[item]
        if isinstance(item, PerRow):
            return f"{item.count} * batch"
        name = f"c{len(constants)}"
        constants[name] = item.sample.detach() if isinstance(item, Value) else item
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
    # `text` refers to itself, and would keep every recorded tensor until the next collection.
    names.clear()
    program: Function = constants.pop("program")
    return program


def _binding(operation: Operation) -> Callable[..., Any]:
    """Returns the operation's function. The commonest have one with half the dispatcher's cost."""
    plain = operation.name in ("add", "sub", "mul", "addcmul", "_fft_r2c", "_fft_c2r")
    function: Callable[..., Any] = getattr(torch, operation.name) if plain else operation.function
    return function


@dataclass(frozen=True)
class Tape:
    """Replays a function whose inputs and outputs have a row for each member of a batch.

    Attributes:
        forward: Gives the outputs, followed by what `backward` needs.
        remember: Gives only the latter.
        backward: Maps weights of the outputs, and those, to the gradient in the first input.
        size: The bytes that `backward` needs for each row.
    """

    forward: Function
    remember: Function
    backward: Function
    size: int


def differentiated(function: Function, given: Sequence[Tensor], weights: Sequence[Tensor]) -> Tape:
    """Records a function at the `given` inputs, and its gradient for these weights of its outputs.

    The gradient is in the inner product of a `FourierBasis`, and is wrong for a function that mixes
    modes of different weight. Sizes that are multiples of a batch of several rows are taken to grow
    with the batch. The caller must check both against the function itself.
    """
    with Escapes() as escapes, Recorder() as recorder:
        results = function(*given)
    if escapes.found:
        raise UnrecordableError
    inputs, outputs = (mapped(recorder.value, part) for part in (given, results))
    operations = with_cheap_transforms(simplified(recorder.operations, inputs))
    replay = _program(needed(operations, outputs), inputs, outputs)
    del recorder, operations, inputs, outputs
    given = given[0].detach().requires_grad_(), *given[1:]
    with torch.enable_grad(), Recorder() as recorder:
        results = replay(*given)
        count = len(recorder.operations)
        product = pull_back(results, given[0], weights)
    inputs, outputs, ends = (
        mapped(recorder.value, part) for part in (given, results, [*weights, product])
    )
    early = {value for operation in recorder.operations[:count] for value in operation.results}
    operations = simplified(recorder.operations, [*inputs, *ends[:-1]])
    forward = [operation for operation in operations if operation.results[0] in early]
    backward = needed(operations[len(forward) :], ends[-1:])
    known = {*inputs, *(value for operation in forward for value in operation.results)}
    saved = list(dict.fromkeys(v for operation in backward for v in operation.inputs if v in known))
    rows = len(given[0])

    def program(operations: list[Operation], inputs: list[Value], outputs: list[Value]) -> Function:
        operations = fused(needed(operations, outputs), inputs, outputs)
        return _program(for_any_batch(operations, rows), inputs, outputs)

    return Tape(
        program(forward, inputs, [*outputs, *saved]),
        program(forward, inputs, saved),
        program(backward, [*ends[:-1], *saved], ends[-1:]),
        sum(value.sample.nbytes for value in saved) // rows,
    )
