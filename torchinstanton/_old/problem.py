"""The checked problem that every method receives."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._model import StateFunction
from .._problem.space import Space
from .linear import LinearPart
from .noise import Noise
from .terminal import Terminal

# Numbers per batched call. It bounds autograd's memory, and keeps intermediates in the cache.
_CHUNK_SIZE = 2**17


def gradient(
    output: Tensor, x: Tensor, weights: Tensor | None = None, create_graph: bool = False
) -> Tensor:
    """The gradient of Σ weights·output, which is zero where autograd sees no dependence.

    The weights must not depend on `x`.
    """
    return gradients(output, (x,), weights, create_graph)[0]


def gradients(
    output: Tensor,
    inputs: tuple[Tensor, ...],
    weights: Tensor | None = None,
    create_graph: bool = False,
) -> tuple[Tensor, ...]:
    """The same for several inputs."""
    if not output.requires_grad:
        return tuple(torch.zeros_like(x) for x in inputs)
    with torch.enable_grad():
        # Passing the weights as grad_outputs would make PyTorch import SymPy, for half a second.
        total = output.sum() if weights is None else output.flatten() @ weights.flatten()
    # Retaining the graph protects tensors that the user computed outside and closes over.
    return torch.autograd.grad(
        total, inputs, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )


@dataclass(frozen=True)
class Dynamics:
    """Drift and noise on flat rows `(batch, n)`.

    Attributes:
        drift: One differentiable call of the user's drift.
        eps: The rounding error of the least precise function of the user's.
    """

    space: Space
    drift: StateFunction
    noise: Noise
    eps: float

    @property
    def chunk(self) -> int:
        """The most rows that go into one call."""
        return max(1, _CHUNK_SIZE // self.space.size)

    def chunked(self, function: Callable[..., tuple[Tensor, ...]], *rows: Tensor) -> list[Tensor]:
        """Applies a row-wise function a chunk at a time, and joins its outputs."""
        if len(rows[0]) <= self.chunk:
            return list(function(*rows))
        outputs: list[Tensor] = []
        for first in range(0, len(rows[0]), self.chunk):
            window = slice(first, first + self.chunk)
            parts = function(*(tensor[window] for tensor in rows))
            outputs = outputs or [part.new_empty(len(rows[0]), *part.shape[1:]) for part in parts]
            for output, part in zip(outputs, parts, strict=True):
                output[window] = part
        return outputs

    def velocity(self, x: Tensor) -> Tensor:
        """The drift b(x), without a graph."""
        with torch.no_grad():
            return self.chunked(lambda rows: (self.drift(rows),), x)[0]

    def hamiltonian(self, x: Tensor, p: Tensor) -> Tensor:
        """H = ⟨b,p⟩ + ½⟨p,ap⟩ for each row, from one differentiable call."""
        return ((self.drift(x) + self.noise.apply(x, p) / 2) * p).sum(-1)

    def drift_and_adjoint(self, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        """b(x) and ∂H/∂x = (∇b)ᵀp + ½∂ₓ⟨p,ap⟩, without a graph."""

        def evaluate(x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
            with torch.enable_grad():
                x = x.detach().requires_grad_()
                drift = output = self.drift(x)
                if self.noise.depends_on_state:
                    output = drift + self.noise.apply(x, p) / 2
                return drift.detach(), gradient(output, x, p)

        drift, adjoint = self.chunked(evaluate, x, p.detach())
        return drift, adjoint


@dataclass(frozen=True)
class Problem(Dynamics):
    """Dynamics with a start, an end and a duration.

    Attributes:
        start: `(n,)`. For an infinite duration, a stable fixed point to rounding.
        linear: The stiff linear part, acting on x − start.
    """

    start: Tensor
    end: Terminal
    duration: float
    linear: LinearPart

    def observe(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The end condition's observable and its gradient at one state `(n,)`, without a graph."""
        assert self.end.observable is not None
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            value = self.end.observable(x[None])[0]
            return value.detach(), gradient(value, x)
