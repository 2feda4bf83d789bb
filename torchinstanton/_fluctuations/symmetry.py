"""Discrete symmetries: linear maps of x − origin that leave H and both ends as they are."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._arguments import DOMAIN_ERRORS
from .._discretisation.path import Path
from .._problem.problem import Problem
from .._problem.space import Space

Map = Callable[[Tensor], Tensor]

# Up to the first number of components, all changes of their signs and all swaps are tried. The
# second is about the number of states at which a candidate is tested.
_FEW_COMPONENTS, _TESTED_STATES = 6, 6


@dataclass(frozen=True)
class Symmetry:
    """A linear map M of x − origin. Momenta go through M⁻ᵀ, and back through Mᵀ."""

    state: Map
    momentum: Map
    inverse_momentum: Map

    def apply(self, path: Path, origin: Tensor) -> Path:
        return replace(path, x=origin + self.state(path.x - origin), p=self.momentum(path.p))

    def after(self, first: "Symmetry") -> "Symmetry":
        return Symmetry(
            lambda x: self.state(first.state(x)),
            lambda p: self.momentum(first.momentum(p)),
            lambda p: first.inverse_momentum(self.inverse_momentum(p)),
        )


@dataclass(frozen=True)
class Permutation(Symmetry):
    """Component i of the image is signs[i] times component order[i]."""

    order: Tensor
    signs: Tensor

    @staticmethod
    def of(order: Tensor, signs: Tensor) -> "Permutation":
        def forward(rows: Tensor) -> Tensor:
            return rows[..., order] * signs

        def backward(rows: Tensor) -> Tensor:
            return (rows * signs)[..., order.argsort()]

        return Permutation(forward, forward, backward, order, signs)

    def after(self, first: Symmetry) -> Symmetry:
        if isinstance(first, Permutation):
            return Permutation.of(first.order[self.order], self.state(first.signs))
        return self if first is IDENTITY else super().after(first)


IDENTITY = Symmetry(*[lambda rows: rows] * 3)


class SymmetryTest:
    """Tests beside the path too, so that an image has the same fluctuations as its original."""

    def __init__(self, problem: Problem, path: Path) -> None:
        self.problem, stride = problem, max(1, len(path.mesh) // _TESTED_STATES)
        self.t, x, p = (values[:, -1].flip(0)[::stride] for values in (path.t, path.x, path.p))
        offsets, noise = x - problem.origin, problem.space.random(2, *x.shape)
        self.offsets = offsets + 0.01 * offsets[0].square().mean().sqrt() * noise[0]
        self.p = p + p.square().mean().sqrt() * noise[1]
        self.expected = None
        with suppress(*DOMAIN_ERRORS):
            self.expected = [part() for part in self._parts(IDENTITY)]

    def holds(self, symmetry: Symmetry) -> bool:
        slack = max(1e-7, 1e3 * self.problem.rounding)
        with suppress(*DOMAIN_ERRORS):
            return self.expected is not None and all(
                (part() - (symmetry.state(value) if value.ndim > 1 else value)).norm()
                <= slack * value.norm()
                for part, value in zip(self._parts(symmetry), self.expected, strict=True)
            )
        return False

    def _parts(self, symmetry: Symmetry) -> list[Callable[[], Tensor]]:
        """Returns what must be invariant, or transform as a state, the cheapest first."""
        problem, end, origin = self.problem, self.problem.end, self.problem.origin
        x, p = origin + symmetry.state(self.offsets), symmetry.momentum(self.p)
        return [
            lambda: end.observable(x[:2]) - end.observable(origin),
            lambda: end.nearest(x) - origin,
            lambda: problem.start.covariance.apply(p),
            lambda: problem.dynamics.drift(self.t, x),
            lambda: problem.dynamics.forcing(self.t, x, p),
        ]


def candidates(space: Space) -> Iterator[Symmetry]:
    """Yields changes of sign, combined with reflections, shifts and swaps."""
    shape = space.real_shape or (1,)
    # Components beyond those of the user's state stay as they are.
    whole, size = torch.arange(space.size, device=space.device), math.prod(shape)
    index, ones = (
        whole[:size].view(shape),
        torch.ones(size, dtype=torch.float64, device=space.device),
    )
    orders = [index, index.flip(tuple(range(index.ndim)))]
    for axis, length in enumerate(index.shape):
        orders += [index.flip(axis), index.flip(axis).roll(1, axis)]
        orders += [index.roll(length // k, axis) for k in (2, 3, 4, length) if length % k == 0]
    if index.ndim > 1 and index.shape[-1] == index.shape[-2]:
        orders.append(index.mT)
    # Components of a small state, or channels of a field, change sign and place on their own.
    parts = index.view(-1, 1) if size <= _FEW_COMPONENTS else index.view(len(index), -1)
    signs = [ones, -ones]
    if len(parts) <= _FEW_COMPONENTS:
        choices = itertools.product((1.0, -1.0), repeat=len(parts))
        signs = [ones.new_tensor(choice).repeat_interleave(parts.shape[1]) for choice in choices]
        for first, second in itertools.combinations(range(len(parts)), 2):
            orders.append(parts.clone())
            orders[-1][[first, second]] = parts[[second, first]]
    rest = whole[size:]
    for order in torch.stack([order.flatten() for order in orders]).unique(dim=0):
        for sign in signs:
            yield Permutation.of(torch.cat([order, rest]), torch.cat([sign, torch.ones_like(rest)]))
