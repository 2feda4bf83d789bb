"""A closed form that stands in for the drift on all meshes but the last.

Many equations on a circle are Fourier multipliers applied to the field, its square and its cube.
If probing shows that the drift is one of them, its nonlinear term and adjoint take four transforms
and no autograd, and can be evaluated on as few points as the path needs.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._old.linear import LinearPart
from ..._old.problem import Problem
from ..base import Record

_MISFIT = 1e-4
# With fewer, the cost is all overhead.
_FEWEST_MODES = 64


def _remainder(problem: Problem, modes: Tensor) -> tuple[Tensor, Tensor]:
    """The drift less its linear part at states given in `modes`, and its rounding error."""
    linear = problem.linear
    x = linear.from_modes(modes)
    drift = linear.to_modes(problem.velocity(problem.start + x))
    terms = drift.abs().max() + linear.rates.abs().max() * modes.abs().max()
    return drift - linear.rates * modes, 64 * problem.eps * terms


@dataclass
class StandIn(Record):
    """b = Lu + Σ symbol · uᵈ for u = x − start, with one row of `symbols` for each degree d."""

    degrees: list[int]
    symbols: Tensor

    @classmethod
    def fitted(cls, problem: Problem, amplitude: Tensor) -> "StandIn | None":
        """The closed form, if it reproduces the drift on random fields of this amplitude."""
        linear, size = problem.linear, problem.space.size
        if linear.points != (size,) or not linear.exact or problem.noise.depends_on_state:
            return None
        # The squares of these do not alias, so u·uₓ and ½(u²)ₓ are the same on them.
        modes = linear.to_modes(problem.space.random(3, size))
        modes[:, (size + 3) // 4 :] = 0
        modes *= amplitude / linear.from_modes(modes).abs().max()
        try:
            terms, rounding = _remainder(problem, torch.cat([modes, -modes]))
        except Exception:  # The user may guard a domain that the path never leaves.
            return None
        ahead, behind = terms.chunk(2)
        parts, fields = torch.stack([ahead + behind, ahead - behind]) / 2, linear.from_modes(modes)
        powers = linear.to_modes(torch.stack([fields**2, fields**3]))
        squares = powers.abs().square().sum(1)
        symbols = (powers.conj() * parts).sum(1) / (squares + 1e-12 * squares.mean(1, keepdim=True))
        sizes = parts.abs().amax((1, 2))
        misfit = (parts - symbols[:, None] * powers).abs().max()
        checks = torch.cat([misfit[None] < _MISFIT * sizes.max(), sizes > rounding])
        fits, *present = checks.tolist()
        rows = [row for row, matters in enumerate(present) if matters]
        return cls([2 + row for row in rows], symbols[rows]) if fits and rows else None

    def holds(self, problem: Problem, modes: Tensor, slack: float) -> bool:
        """Whether it still agrees with the drift at the states `modes`, which may be truncated."""
        linear = problem.linear
        modes = pad(modes, (0, len(linear.rates) - modes.shape[-1]))
        (terms, rounding), fields = _remainder(problem, modes), linear.from_modes(modes)
        powers = linear.to_modes(torch.stack([fields**degree for degree in self.degrees]))
        misfit = (terms - (self.symbols[:, None] * powers).sum(0)).abs().max()
        return bool(misfit <= slack * terms.abs().max() + rounding)


class Products:
    """The nonlinear terms of x and p from their lowest `count` modes, on a grid that holds them."""

    def __init__(self, stand_in: StandIn, linear: LinearPart, count: int) -> None:
        (points,) = linear.points
        self.points = min(2 * count, points)
        scale = self.points / points
        growth = linear.rates.real[:count].clamp(min=0)
        self.growth = growth if growth.max() > linear.resolution else None
        self.terms = []
        for degree, symbol in zip(stand_in.degrees, stand_in.symbols[:, :count], strict=True):
            ones = torch.ones_like(symbol)
            inward = torch.stack([ones, symbol.conj()]) * scale
            outward = torch.stack([symbol, degree * ones]) / scale
            self.terms.append((degree, inward[:, None, None], outward[:, None, None]))

    def __call__(self, modes: Tensor, strength: float) -> Tensor:
        total = None if self.growth is None else strength * self.growth * modes
        for degree, inward, outward in self.terms:
            fields = torch.fft.irfft(modes * inward, self.points)
            products = fields * (fields[0] if degree == 2 else fields[0].square())
            factors = outward if strength == 1 else strength * outward
            term: Tensor = torch.fft.rfft(products)[..., : modes.shape[-1]] * factors
            total = term if total is None else total.add_(term)
        assert total is not None
        return total


def modes_needed(modes: Tensor, error: float) -> float:
    """How many modes leave this relative `error` in the action of the path `modes`.

    The action is of the size of Σ|x̂||p̂|. Beyond the modes at hand that is taken to go on decaying
    exponentially. The last quarter of them is spoilt by aliasing.
    """
    x, p = torch.view_as_real(modes).abs().flatten(1, 2).amax(1).amax(-1)
    density = x * (x / x.max() + p / p.max())
    tails = density.flip(0).cumsum(0).flip(0) / density.sum()
    sound = 3 * len(tails) // 4
    enough, left = torch.stack([(tails > error).sum(), tails[sound]]).tolist()
    if left > error:
        return sound * math.log(error) / math.log(min(left, 0.5))
    return float(enough)


def fast_count(needed: float, available: int) -> int:
    """The next count of modes whose transform is fast, unless that would save little."""
    power = 2 ** math.ceil(math.log2(min(max(needed, _FEWEST_MODES), available)))
    count = 3 * power // 4 if power > _FEWEST_MODES and needed <= 3 * power // 4 else power
    return count if count < 0.8 * available else available
