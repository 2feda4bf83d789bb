"""One way of calling a user's function on flat float64 rows."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..space import join_complex, split_complex


class Repair(IntEnum):
    """What is done to keep the graph whole. Each level includes those below, and is slower."""

    NONE = 0
    RECONNECT = 1
    COPY_SAVED = 2


@dataclass(frozen=True)
class Call:
    """Gives the function a copy of its input, in its own shape and dtype, in evaluation mode.

    A function of (t, x) also gets the times `t` of the rows, or with one state that state's own.

    Attributes:
        modules: All the modules that the function uses.
        shape: The shape of one state, as the function takes it.
        batching: Whether it takes all rows at once, or one state through `vmap` or in a loop.
        out: The shape of one row of the result.
        by_time: Whether it is called once for each distinct time, with that as a scalar.
        complex_states: Whether it takes the rows as complex numbers.
        complex_values: Whether the result holds the real and the imaginary parts of its values.
        cudnn: Whether it may use cuDNN.
    """

    function: Callable[..., Any]
    modules: list[nn.Module]
    shape: tuple[int, ...]
    dtype: torch.dtype
    batching: Literal["batch", "vmap", "loop"]
    out: tuple[int, ...]
    repair: Repair = Repair.NONE
    by_time: bool = False
    complex_states: bool = False
    complex_values: bool = False
    cudnn: bool = True

    def __call__(self, rows: Tensor, t: Tensor | None = None) -> Tensor:
        values = self.raw(rows, t)
        joined: Tensor = torch.stack(values) if self.batching == "loop" else values
        if joined.requires_grad and not torch.is_grad_enabled():
            joined = joined.detach()
        if self.complex_values:
            joined = split_complex(joined)
        return _shaped(joined, (rows.shape[0], *self.out)).double()

    def raw(self, rows: Tensor, t: Tensor | None) -> Any:
        """What the function returns; from a loop, a list of that."""
        training = [module for module in self.modules if module.training]
        _set_training(training, False)
        try:
            if self.dtype != torch.float64 and torch.is_autocast_enabled(rows.device.type):
                with torch.autocast(rows.device.type, enabled=False):
                    return self.raw(rows, t)
            if not self.cudnn and torch.backends.cudnn.enabled:
                with _without_cudnn():
                    return self.raw(rows, t)
            return self._repaired(rows, t) if self.repair else self._apply(rows, t)
        finally:
            _set_training(training, True)

    def detaches(self, rows: Tensor, t: Tensor | None) -> bool:
        """Whether the function cuts its graph in a way that can be repaired."""
        with torch.enable_grad(), _Reconnect() as mode:
            self.raw(rows.clone().requires_grad_(), t)
        return bool(mode.needed)

    def _apply(self, rows: Tensor, t: Tensor | None) -> Any:
        rows = join_complex(rows) if self.complex_states else rows
        states = _shaped(rows, (rows.shape[0], *self.shape))
        if t is not None and self.by_time:
            return self._apply_by_time(t, states)
        arguments = (states,) if t is None else (t, states)
        if self.batching == "loop":
            return [self.function(*self._copies(*row)) for row in zip(*arguments, strict=True)]
        function = torch.vmap(self.function) if self.batching == "vmap" else self.function
        return function(*self._copies(*arguments))

    def _apply_by_time(self, t: Tensor, states: Tensor) -> Any:
        def apply(time: Tensor, group: Tensor) -> Any:
            if self.batching == "batch":
                return self.function(*self._copies(time, group))
            if len(group) == 1:
                return self.function(*self._copies(time, group[0]))[None]
            return torch.vmap(self.function, (None, 0))(*self._copies(time, group))

        times, places, counts = t.unique(return_inverse=True, return_counts=True)
        if len(times) == 1:
            return apply(times[0], states)
        order = places.argsort()
        groups = states[order].split(counts.tolist())
        values = [apply(*pair) for pair in zip(times, groups, strict=True)]
        return torch.cat(values)[order.argsort()]

    def _copies(self, *arguments: Tensor) -> list[Tensor]:
        return [
            argument.to(self.dtype.to_complex() if argument.is_complex() else self.dtype, copy=True)
            for argument in arguments
        ]

    def _repaired(self, rows: Tensor, t: Tensor | None) -> Any:
        with ExitStack() as stack:
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.enable_grad())
            if not rows.requires_grad:
                rows = rows.clone().requires_grad_()
            if self.repair == Repair.COPY_SAVED:
                stack.enter_context(torch.autograd.graph.saved_tensors_hooks(_copy, lambda t: t))
            stack.enter_context(_Reconnect())
            return self._apply(rows, t)


def _shaped(tensor: Tensor, shape: tuple[int, ...]) -> Tensor:
    # Even a reshape that changes nothing adds a step to every backward pass.
    return tensor if tensor.shape == shape else tensor.reshape(shape)


@contextmanager
def _without_cudnn() -> Iterator[None]:
    # The context `cudnn.flags` would also reset the user's other settings, such as that for TF32.
    torch.backends.cudnn.enabled = False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = True


def _set_training(modules: list[nn.Module], training: bool) -> None:
    for module in modules:
        # Module.__setattr__ is slow, but TorchScript keeps the flag elsewhere.
        if "training" in vars(module):
            vars(module)["training"] = training
        else:
            module.training = training


@contextmanager
def finding_modules(function: object) -> Iterator[list[nn.Module]]:
    """Lists a function's modules, and switches those it calls to evaluation for the time being.

    A plain function may close over a network, which only shows when it is called.
    """
    found: list[nn.Module] = []
    known: set[int] = set()
    switched: list[nn.Module] = []
    thread = threading.get_ident()

    def note(root: object, _: object = None) -> None:
        if (
            isinstance(root, nn.Module)
            and id(root) not in known
            and thread == threading.get_ident()
        ):
            new = [module for module in root.modules() if id(module) not in known]
            known.update(map(id, new))
            found.extend(new)
            switched.extend(module for module in new if module.training)
            _set_training(new, False)

    note(getattr(function, "__self__", function))
    try:
        with nn.modules.module.register_module_forward_pre_hook(note):
            yield found
    finally:
        _set_training(switched, True)


def _copy(tensor: Tensor) -> Tensor:
    return tensor.detach().clone()


def _savable(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_savable, value))
    return _copy(value) if isinstance(value, Tensor) and value.is_inference() else value


class _Reconnect(TorchFunctionMode):
    """Keeps the graph through `detach`, inner gradients, and tensors made in inference mode.

    Attributes:
        needed: Whether the graph would have been cut.
    """

    needed = False

    def __torch_function__(
        self,
        func: Any,
        types: Iterable[type],
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        kwargs = {name: _savable(value) for name, value in (kwargs or {}).items()}
        name = getattr(func, "__name__", "")
        attribute = getattr(getattr(func, "__self__", None), "__name__", "")
        differentiates = func is torch.autograd.grad
        if differentiates:
            self.needed |= not kwargs.get("create_graph")
            return func(*args, **kwargs | {"create_graph": True, "retain_graph": True})
        if name == "detach" or (name, attribute) == ("__get__", "data"):
            self.needed |= args[0].requires_grad
            return args[0].clone()
        if (name, attribute) == ("__set__", "requires_grad") and not args[0].is_leaf:
            return None
        return func(*(args if name == "__get__" else _savable(args)), **kwargs)
