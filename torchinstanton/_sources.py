"""The tensors that a computation takes from outside, and gradients with respect to them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ._problem.user.derivatives import graph_nodes


def outside_tensors(result: Tensor, compute: Callable[[], Tensor]) -> list[Tensor]:
    """The parameters, and the tensors in closures, on which `result` = `compute()` depends.

    They are what two runs of the computation have in common.
    """
    if not result.requires_grad:
        return []
    shared = graph_nodes([result]) & graph_nodes([compute()])
    derived = []
    if not all(hasattr(node, "variable") for node in shared):
        # A graph leads back to leaves only. A tensor such as log_k.exp() must be seen in use.
        first, second = _Arguments(), _Arguments()
        for recorder in first, second:
            with recorder:
                compute()
        derived = [t for key, t in first.seen.items() if key in second.seen and t.grad_fn in shared]
    reached = graph_nodes([result], {tensor.grad_fn for tensor in derived}) & shared
    return derived + [node.variable for node in reached if hasattr(node, "variable")]


def flat_gradient(terms: Iterator[Tensor], sources: tuple[Tensor, ...]) -> Tensor:
    """The sum of the terms' gradients as one vector, with one term's graph in memory at a time."""
    totals = [torch.zeros_like(source, memory_format=torch.contiguous_format) for source in sources]
    with ExitStack() as stack:
        stack.enter_context(torch.enable_grad())
        for source in sources:
            if source.grad_fn is not None:
                # What flows on from one source to another is the outer backward's to add.
                stack.enter_context(source.grad_fn.register_prehook(_blocked))
            if source.retains_grad:
                earlier = None if source.grad is None else source.grad.clone()
                stack.callback(setattr, source, "grad", earlier)
        for term in terms:
            if term.requires_grad:
                parts = torch.autograd.grad(term, sources, retain_graph=True, allow_unused=True)
                for total, part in zip(totals, parts, strict=True):
                    total += 0 if part is None else part
    device = sources[0].device
    return torch.cat([_real(total).flatten().to(device, torch.float64) for total in totals])


def split_like(flat: Tensor, sources: tuple[Tensor, ...]) -> list[Tensor]:
    """A vector from `flat_gradient`, as one tensor for each source."""
    parts = [torch.empty_like(source, memory_format=torch.contiguous_format) for source in sources]
    views = [_real(part).view(-1) for part in parts]
    for view, piece in zip(views, flat.split([len(view) for view in views]), strict=True):
        view.copy_(piece)
    return parts


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _blocked(gradients: tuple[Tensor | None, ...]) -> tuple[Tensor | None, ...]:
    return tuple(None if part is None else torch.zeros_like(part) for part in gradients)


class _Arguments(TorchFunctionMode):
    """Collects the tensors that operations are given."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: dict[int, Tensor] = {}

    def __torch_function__(
        self,
        func: Any,
        types: Iterable[type],
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        for argument in (*args, *(kwargs or {}).values()):
            items = argument if isinstance(argument, list | tuple) else (argument,)
            self.seen |= {id(item): item for item in items if isinstance(item, Tensor)}
        return func(*args, **kwargs or {})
