"""Vector-Jacobian products by autograd."""

from collections.abc import Sequence

import torch
from torch import Tensor


def gradient(
    output: Tensor, x: Tensor, weights: Tensor | None = None, create_graph: bool = False
) -> Tensor:
    """Returns the gradient of Σ weights·output, which is zero where autograd sees no dependence.

    The weights must not depend on `x`.
    """
    return gradients(output, (x,), weights, create_graph)[0]


def gradients(
    output: Tensor,
    inputs: tuple[Tensor, ...],
    weights: Tensor | None = None,
    create_graph: bool = False,
) -> tuple[Tensor, ...]:
    """Does the same for several inputs."""
    if not output.requires_grad:
        return tuple(torch.zeros_like(x) for x in inputs)
    with torch.enable_grad():
        # Passing the weights as grad_outputs would make PyTorch import SymPy, for half a second.
        total = output.sum() if weights is None else output.flatten() @ weights.flatten()
    # Retaining the graph protects tensors that the user computed outside and closes over.
    return torch.autograd.grad(
        total, inputs, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )


def variable(values: Tensor) -> Tensor:
    """Returns the same numbers as a new leaf of the graph."""
    return values.detach().requires_grad_()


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
