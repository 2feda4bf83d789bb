"""Finding the tensors with gradients that a computation takes from outside."""

from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from ._problem.derivatives import graph_nodes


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
