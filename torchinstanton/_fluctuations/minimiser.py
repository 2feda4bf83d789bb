"""A local minimiser of the action, with the paths that symmetries turn it into."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from .._discretisation.mesh import lengthened
from .._discretisation.path import Path
from .._problem.problem import Problem
from .._result import Instanton
from .._run import flat_guess
from .second_variation import SecondVariation
from .symmetry import IDENTITY, Symmetry, SymmetryTest, candidates
from .zero_modes import Family, find_family

# The search for symmetric images stops at so many, and `tail` then warns.
MOST_IMAGES = 256


def tolerance(first: Instanton, second: Instanton) -> float:
    """Returns the relative difference up to which two actions count as equal."""
    return max(3 * (first.error_estimate + second.error_estimate), 1e-6)


@dataclass(frozen=True)
class Minimiser:
    """A result of a solver with error control, in flat coordinates.

    Attributes:
        last: The state at the end.
        family: The continuous symmetries that move the path.
        images: One discrete symmetry for each distinct family of paths, the identity first.
    """

    problem: Problem
    result: Instanton
    path: Path
    last: Tensor
    family: Family = field(default_factory=Family)
    images: tuple[Symmetry, ...] = (IDENTITY,)

    @classmethod
    def of(cls, problem: Problem, result: Instanton) -> Self:
        """Returns the path alone, without looking for symmetries."""
        flat = flat_guess(result, problem.space)
        assert flat.edges is not None
        assert flat.p is not None
        multiplier = problem.end.tilt if flat.multiplier is None else flat.multiplier
        path = Path.from_nodes(flat.edges, flat.x, flat.p.detach(), multiplier)
        return cls(problem, result, path, flat.x[-1])

    def with_symmetries(self, family: Family | None = None) -> Self:
        """Returns the minimiser with its `images`, and with its own family unless one is given."""
        problem = self.problem
        known = replace(self, family=family or find_family(problem, self.path, self.accuracy))
        test = SymmetryTest(problem, self.path)
        symmetries = [symmetry for symmetry in candidates(problem.space) if test.holds(symmetry)]
        t, _, p = self._midpoint
        images = [IDENTITY]
        # The list grows while it is walked, so products of symmetries are reached too.
        for image in images:
            # A symmetry may be local, as those of a maximum are, so each image tests it anew.
            test = SymmetryTest(problem, image.apply(self.path, problem.origin))
            for symmetry in symmetries:
                product = symmetry.after(image)
                moved = product.momentum(p)
                near = [other for other in images if known._is_near(other, moved)]
                if near and known._matches(near, product.apply(self.path, problem.origin), t):
                    continue
                if test.holds(symmetry):
                    images.append(product)
                if len(images) == MOST_IMAGES:
                    return replace(known, images=tuple(images))
        return replace(known, images=tuple(images))

    @cached_property
    def action(self) -> float:
        return self.result.action.item()

    @cached_property
    def exponent(self) -> float:
        """The action, plus the cost at the end if there is one."""
        end = self.problem.end
        return self.action + float(end.cost(end.observable(self.last)))

    @property
    def accuracy(self) -> float:
        """The relative error of the path, which is the root of that of the action."""
        return math.sqrt(self.result.error_estimate)

    @property
    def ends(self) -> list[Tensor]:
        """The last state of each image."""
        origin = self.problem.origin
        return [origin + image.state(self.last - origin) for image in self.images]

    @cached_property
    def spent(self) -> Tensor:
        """The action of the noise up to each Gauss point."""
        path, density = self.path, self.problem.dynamics.action_density
        (rate,) = self.problem.space.chunked(lambda *z: (density(*z),), path.t, path.x, path.p)
        return (path.mesh.weights * rate).flatten().cumsum(0)

    def ties(self, lowest: "Minimiser") -> bool:
        """Whether the two exponents agree within their errors."""
        slack = tolerance(self.result, lowest.result) * lowest.action
        return self.exponent - lowest.exponent <= slack

    def contains(self, other: "Minimiser") -> bool:
        """Whether the other's path is this one or a symmetric image, within their errors."""
        t = self._midpoint[0]
        if self.problem.duration.stationary and self.problem.end.fixed:
            # Such a path may be shifted in time.
            t = other._midpoint[0]
        p = other.path.at(t)[1]
        near = [image for image in self.images if self._is_near(image, p)]
        return self._matches(near, other.path, t, other.accuracy)

    def coarse_edges(self, relaxation_times: float) -> Tensor:
        """Returns every other edge of the mesh, or more, as `edges` does."""
        edges = self.path.edges
        return self.edges(relaxation_times, torch.cat([edges[:1], edges[2:-1:2], edges[-1:]]))

    def edges(self, relaxation_times: float, own: Tensor | None = None) -> Tensor:
        """Returns the edges of the mesh. A stationary path gets so many relaxation times."""
        edges, rate = self.path.edges if own is None else own, self.problem.basis.slowest_decay
        if not self.problem.duration.stationary or rate is None:
            return edges
        missing = relaxation_times / rate + float(edges[0])
        return lengthened(edges, missing) if missing > 0 else edges

    def noise(self, p: Tensor) -> Tensor:
        """Returns the vector of standard noise that a momentum on the mesh stands for."""
        return self._operator.noise_along(p)

    def separation(self) -> float:
        """Returns the action of the difference in noise from the nearest image."""
        path, origin = self.path, self.problem.origin
        others = (image.apply(path, origin).p for image in self.images[1:])
        return min((self._cost(path.p - p) for p in others), default=math.inf)

    @property
    def halfway(self) -> Tensor:
        """The time by which half of the action is spent."""
        return self._midpoint[0]

    @cached_property
    def _midpoint(self) -> tuple[Tensor, Tensor, Tensor]:
        """That time, and x and p then."""
        times, spent = self.path.t.flatten(), self.spent
        later = int((spent < spent[-1] / 2).sum().clamp(1, len(times) - 1))
        # The running sum counts each point's weight whole, so it belongs between two points.
        knots = (times + torch.cat([times[1:], self.path.edges[-1:]])) / 2
        share = (spent[-1] / 2 - spent[later - 1]) / (spent[later] - spent[later - 1])
        t = torch.lerp(knots[later - 1], knots[later], share.nan_to_num(0).clamp(0, 1))
        return t, *self.path.at(t)

    @cached_property
    def _align(self) -> Callable[[Tensor], Symmetry]:
        return self.family.aligner(self._midpoint[2])

    def _is_near(self, image: Symmetry, p: Tensor) -> bool:
        """Compares one momentum, which keeps hundreds of images affordable."""
        own = image.momentum(self._midpoint[2])
        return bool(self.family.dimension or (own - p).norm() <= own.norm() / 2)

    def _matches(self, images: list[Symmetry], path: Path, t: Tensor, error: float = 0.0) -> bool:
        """Whether one of `images` has the noise of `path`, whose time t is the midpoint's here."""
        own_time = self.halfway
        same_mesh = path.edges is self.path.edges and t is own_time
        p = path.p if same_mesh else path.at(self.path.t + (t - own_time))[1]
        target, resolution = path.at(t)[1], max(0.05, 5 * (self.accuracy + error))
        for image in images:
            turn = self._align(image.inverse_momentum(target))
            gap = turn.momentum(self.path.p) - image.inverse_momentum(p)
            if self._cost(gap) <= resolution**2 * self.action:
                return True
        return False

    def _cost(self, p: Tensor) -> float:
        return float(self.noise(p).square().sum()) / 2

    @cached_property
    def _operator(self) -> SecondVariation:
        return SecondVariation(self.problem, self.path, self.accuracy)
