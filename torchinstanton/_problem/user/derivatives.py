"""Tests of a user's function's gradient, and differences where it has no second derivatives."""

from collections.abc import Container, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node

from ..._model import StateFunction
from ..autodiff import gradient


def apply(function: Any, *arguments: Any) -> Tensor:
    """`torch.autograd.Function.apply`, which PyTorch leaves untyped."""
    result: Tensor = function.apply(*arguments)
    return result


def graph_nodes(tensors: Iterable[Tensor], stop: Container[Node | None] = ()) -> set[Node]:
    """The nodes that these tensors were computed through, up to and with those in `stop`."""
    waiting = [tensor.grad_fn for tensor in tensors]
    nodes: set[Node] = set()
    while waiting:
        node = waiting.pop()
        if node is not None and node not in nodes:
            nodes.add(node)
            if node not in stop:
                waiting += [earlier for earlier, _ in node.next_functions]
    return nodes


def gradient_and_rounding(values: Tensor, x: Tensor, weights: Tensor) -> tuple[Tensor, float]:
    """The gradient, and the rounding error of the least precise step from `x` to `values`."""
    dtypes = {x.dtype}

    def note(gradients: tuple[Tensor | None, ...]) -> None:
        dtypes.update(part.dtype for part in gradients if part is not None)

    handles = [node.register_prehook(note) for node in graph_nodes([values])]
    try:
        slopes = gradient(values, x, weights)
    finally:
        for handle in handles:
            handle.remove()
    return slopes, max(torch.finfo(dtype).eps for dtype in dtypes)


def misses_a_dependence(
    function: StateFunction,
    x: Tensor,
    values: Tensor,
    weights: Tensor,
    slopes: Tensor,
    directions: Tensor,
    rounding: float,
) -> bool:
    """Whether differences along `directions` contradict `slopes`, the gradient of weights·values.

    Kinks, curvature and noise all show in the second difference, so a row is only blamed if its
    mismatch is far larger than that, and lasts as the step shrinks. Rows with NaN never are.
    """
    x, values, weights = x.detach(), values.detach().reshape(len(x), -1), weights.view(len(x), -1)
    noise = 8 * rounding * ((weights * values).norm(dim=1) + (slopes * x).norm(dim=1))

    def compare(size: float) -> tuple[Tensor, Tensor]:
        """The mismatch of the slopes, and whether it is significant."""
        step = size * directions
        with torch.no_grad():
            ahead, behind = (function(moved).reshape(len(x), -1) for moved in (x + step, x - step))
        change = weights * (ahead - behind) / 2
        bend = (weights * (ahead + behind - 2 * values)).norm(dim=1)
        mismatch = (change.sum(1) - (slopes * step).sum(1)).abs()
        slack = max(1e-4, 30 * rounding**0.5) * change.norm(dim=1) + 4 * bend + noise
        return mismatch / size, mismatch > slack

    coarse, blamed = compare(rounding ** (1 / 3))
    if not blamed.any():
        return False
    (fine, again), (finest, _) = (compare(rounding ** (1 / 3) / factor) for factor in (30, 900))
    lasting = ((fine / coarse).log().abs() < 0.3) & (finest > 0.7 * fine)
    return bool((blamed & again & lasting).any())


def differentiable_twice(values: Tensor, x: Tensor, weights: Tensor) -> bool:
    """Whether autograd's second derivatives exist, and are finite wherever the values are."""
    # The backward of a custom Function may leave the graph without any sign of it.
    if any(isinstance(node, torch.autograd.function.FunctionCtx) for node in graph_nodes([values])):
        return False
    try:
        slopes = gradient(values, x, weights, create_graph=True)
        both = slopes + gradient(slopes, x)
    except RuntimeError:
        return False
    defined = values.reshape(len(x), -1).isfinite().all(1)
    return bool((both.isfinite().all(1) | ~defined).all())


def with_differenced_curvature(function: StateFunction, x: Tensor, rounding: float) -> Tensor:
    """`function(x)`, with second derivatives in x that are differences of first ones."""
    return apply(_Value, function(x.detach()), x, function, rounding)


def _slopes(function: StateFunction, x: Tensor, weights: Tensor, rounding: float) -> Tensor:
    def at(x: Tensor) -> Tensor:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return gradient(function(x), x, weights)

    slopes = at(x)
    if slopes.isfinite().all():
        return slopes
    # The chain rule gives 0/0 at points such as the origin of √(x² + y²), but not beside them.
    return torch.where(slopes.isfinite(), slopes, at(x + 4 * rounding * x.abs() + rounding**2))


class _Value(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, values: Tensor, x: Tensor, function: StateFunction, rounding: float
    ) -> Tensor:
        ctx.save_for_backward(x)
        ctx.settings = function, rounding
        return values.clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        return weights, apply(_Slopes, *ctx.saved_tensors, weights, *ctx.settings), None, None


class _Slopes(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weights: Tensor, function: StateFunction, rounding: float
    ) -> Any:
        ctx.save_for_backward(x, weights)
        ctx.settings = function, rounding
        return _slopes(function, x, weights, rounding)

    @staticmethod
    def backward(ctx: Any, directions: Tensor) -> tuple[Tensor | None, ...]:
        (x, weights), (function, rounding) = ctx.saved_tensors, ctx.settings
        # Each component moves by a small part of its own size, since units may differ.
        sizes = x.abs().amax(0)
        largest = torch.where(sizes.max() > 0, sizes.max(), rounding ** (1 / 3))
        extent = (
            (directions / torch.maximum(sizes, rounding**0.25 * largest))
            .abs()
            .amax(1, keepdim=True)
        )
        length = rounding ** (1 / 3) / torch.where(extent > 0, extent, 1.0)
        ahead, behind = x + length * directions, x - length * directions
        curvature = _slopes(function, ahead, weights, rounding) - _slopes(
            function, behind, weights, rounding
        )
        tangent = (function(ahead) - function(behind)).reshape(len(x), -1)
        return curvature / (2 * length), (tangent / (2 * length)).view_as(weights), None, None
