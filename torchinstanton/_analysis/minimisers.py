"""The search for other minimisers, which a probability must count and a rate must beat."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._ends import End, Momentum
from .._inputs import TensorLike
from .._model import Model
from .._old.build import build_problem
from .._result import Instanton
from .._run import solver_mode
from .._solve import solve
from .._solvers.policy import Collocation
from .arguments import DOMAIN_ERRORS
from .branch import Branch
from .symmetry import MOST_IMAGES, images, is_new

_SMALL_STATE, _TURNS = 32, 128
# The search ends after this many solves in a row that find nothing new, or this many in all.
_PATIENCE, _MOST_SOLVES = 3, 24
_MOST_RESCALINGS, _OCTAVES, _PER_OCTAVE = 4, 50, 8
# An action so small that the path's direction may be lost in rounding.
_NUDGE = 1e-8


def tolerance(first: Instanton, second: Instanton) -> float:
    """The relative difference up to which two actions count as equal."""
    return max(3 * (first.error_estimate + second.error_estimate), 1e-6)


@dataclass(frozen=True)
class Minimiser:
    """A local minimiser, with its mirror images.

    Attributes:
        exponent: The action, plus the cost at the end if there is one.
        branches: The path itself first.
    """

    result: Instanton
    exponent: float
    branches: list[Branch]

    def ties(self, lowest: "Minimiser") -> bool:
        """Whether the two exponents agree within their errors."""
        slack = tolerance(self.result, lowest.result) * lowest.branches[0].action
        return self.exponent - lowest.exponent <= slack


class Search:
    """Solves again from a known path, scaled, reversed and turned about the path without noise.

    Args:
        first: A converged result of `Collocation`.
        options: Those that `solve` was given.
        counting: Whether paths that tie matter, and not only lower ones.

    Attributes:
        minimisers: The distinct ones, the lowest first. Among ties `first` stays first.
        doubts: Reasons to believe that some are missing.
    """

    def __init__(
        self,
        model: Model,
        start: TensorLike,
        end: End,
        first: Instanton,
        options: dict[str, Any],
        counting: bool,
    ) -> None:
        options = options | {"method": Collocation(), "throw": False}
        options["max_iterations"] = 50 + 3 * first.iterations
        self._solver: Callable[..., Instanton] = partial(solve, model, start, **options)
        self._end = end
        self._differentiable, self._counting = torch.is_grad_enabled(), counting
        self.doubts: list[str] = []
        with solver_mode():
            self.problem = build_problem(model, start, end, options.get("duration", math.inf))
            self._calm = self._calm_path()
            self._centre = self._calm.end if self._calm else self.problem.start
            self.minimisers = [self._describe(first)]
            self._rescale()
            self._turn()

    @property
    def typical(self) -> float:
        """The observable at the end of the path without noise."""
        return float(self._observe(self._centre[None]))

    def _calm_path(self) -> Branch | None:
        """The path without noise, unless it stays at the start."""
        start = self.problem.start
        if math.isinf(self.problem.duration) or not self.problem.velocity(start[None]).any():
            return None
        result = self._solve(Momentum(self.problem.space.unflatten(0 * start)), None)
        return Branch.of(self.problem, result) if result and result.converged else None

    def _rescale(self) -> None:
        """Looks along the line through the lowest path's end, where a solve may overshoot."""
        for _ in range(_MOST_RESCALINGS):
            lowest = self.minimisers[0]
            guess = self._scaled_guess(lowest.result)
            if not guess and self.problem.end.level is None and lowest.branches[0].action < _NUDGE:
                guess = self._scaled_guess(self._nudged_path())
            if not guess:
                return
            found = self._solve(self._end, guess)
            if found and found.converged:
                self._add(found)
            elif not (found and self._exponent(found) >= lowest.exponent - _NUDGE):
                self.doubts.append(
                    "A path that ends elsewhere promises a lower exponent, but the solve from it "
                    "failed. The minimum found may be only local, or there may be no lowest one. "
                    "Try other guesses, and check that the cost cannot outgrow the action."
                )
            if self.minimisers[0] is lowest:
                return

    def _nudged_path(self) -> Instanton | None:
        """A direction to look in, for a cost that does not pull on the path without noise."""
        problem = self.problem
        p = problem.space.random(1, problem.space.size)
        strength = float((p * problem.noise.apply(problem.start[None], p)).sum())
        if not strength > 0:
            return None
        p = math.sqrt(_NUDGE / strength) / problem.space.cell_volume * p[0]
        return self._solve(Momentum(problem.space.unflatten(p)), None)

    def _scaled_guess(self, result: Instanton | None) -> Instanton | None:
        """A multiple of the path that would be cheaper if the action grew with its square."""
        if not (result and result.converged and result.action.item() > 0):
            return None
        branch = Branch.of(self.problem, result)
        level, steps = self.problem.end.level, _OCTAVES * _PER_OCTAVE
        powers = torch.arange(-steps, steps if level is None else 0, device=branch.end.device)
        scales = 2 ** (powers.double() / _PER_OCTAVE)
        scales = torch.cat([-scales.flip(0), scales])
        (values,) = self.problem.chunked(
            lambda s: (self._observe(torch.lerp(self._centre, branch.end, s)),), scales[:, None]
        )
        exponents = scales**2 * branch.action
        if level is None:
            exponents = exponents - self.problem.end.gain * values
            own = exponents[scales == 1]
            slack = 1e-3 * branch.action + 1e3 * self.problem.eps * own.abs()
            # Only another valley counts: in its own, the square is merely inexact.
            valleys = (exponents > own + slack).cumsum(0)
            cheaper = (exponents < own - slack) & (valleys != valleys[scales == 1])
        else:
            cheaper = (values - level) * (level - self.typical) > 0
        if not cheaper.any():
            return None
        cheaper &= scales.abs() <= 2 * scales[cheaper].abs().min()
        scale = scales[cheaper][exponents[cheaper].argmin()]
        return self._moved(result, partial(torch.mul, other=scale))

    def _turn(self) -> None:
        """Tries ends that come close to the event, and lie far from every known or tried one."""
        space, lowest = self.problem.space, self.minimisers[0]
        branch, typical = lowest.branches[0], self.typical
        if branch.action == 0:
            return
        offset = branch.end - self._centre

        def gains(offsets: Tensor) -> Tensor:
            change = self._observe(self._centre + offsets) - typical
            return (change / (self._observe(branch.end[None]) - typical)).nan_to_num(0, 0, 0)

        reverse = replace(branch, p=-branch.p, end=self._centre - offset)
        if gains(-offset[None]) > 0 and is_new(self.problem, reverse, lowest.branches):
            self._is_fruitful(self._moved(lowest.result, torch.neg))
        if not 1 < space.size <= _SMALL_STATE:
            return
        # The polar factor of a normal matrix is uniform among the orthogonal ones.
        left, _, right = torch.linalg.svd(space.random(_TURNS, space.size, space.size))
        turns = left @ right
        ends = offset @ turns
        promise, fruitless = gains(ends).clamp(0.05, 1), 0
        tried: list[Tensor] = []
        for _ in range(_MOST_SOLVES):
            known = [other.end - self._centre for other in self._branches()]
            best = (promise * torch.cdist(ends, torch.stack(known + tried)).amin(1)).argmax()
            tried.append(ends[best])
            guess = self._moved(lowest.result, partial(torch.matmul, other=turns[best]))
            fruitless = 0 if self._is_fruitful(guess) else fruitless + 1
            if fruitless == _PATIENCE or len(known) >= MOST_IMAGES:
                return
        self.doubts.append(
            f"{_MOST_SOLVES} solves from other guesses kept finding new minimisers, so some are "
            "missing, and the probability may be too low. Split the event into simpler ones."
        )

    def _is_fruitful(self, guess: Instanton) -> bool:
        lowest, result = self.minimisers[0], self._solve(self._end, guess)
        added = result is not None and result.converged and self._add(result)
        return added and (self._counting or self.minimisers[0] is not lowest)

    def _add(self, result: Instanton) -> bool:
        if not is_new(self.problem, Branch.of(self.problem, result), self._branches()):
            return False
        found = [*self.minimisers, self._describe(result)]
        lowest = min(found, key=lambda minimiser: minimiser.exponent)
        self.minimisers = sorted(found, key=lambda m: (lowest if m.ties(lowest) else m).exponent)
        return True

    def _branches(self) -> list[Branch]:
        return [branch for minimiser in self.minimisers for branch in minimiser.branches]

    def _describe(self, result: Instanton) -> Minimiser:
        branch = Branch.of(self.problem, result)
        branches = images(self.problem, branch) if self._counting else [branch]
        return Minimiser(result, self._exponent(result), branches)

    def _exponent(self, result: Instanton) -> float:
        end, last = self.problem.end, self.problem.space.flatten(result.x[-1:].detach())
        gain = end.gain * float(self._observe(last)) if end.level is None else 0.0
        return result.action.item() - gain

    def _moved(self, result: Instanton, move: Callable[[Tensor], Tensor]) -> Instanton:
        """A guess: the linear map `move` of p, and of the departure from the path without noise."""
        space = self.problem.space
        x, p = (space.flatten(values.detach()) for values in (result.x, result.p))
        calm = self._calm.at(result.t.double())[0] if self._calm else self.problem.start
        return replace(result, x=space.unflatten(calm + move(x - calm)), p=space.unflatten(move(p)))

    def _solve(self, end: End, guess: Instanton | None) -> Instanton | None:
        try:
            with (
                warnings.catch_warnings(action="ignore"),
                torch.set_grad_enabled(self._differentiable),
            ):
                return self._solver(end, guess=guess)
        except DOMAIN_ERRORS:
            # A guess of ours may lie outside the model's domain.
            return None

    def _observe(self, x: Tensor) -> Tensor:
        """The observable, with NaN outside its domain."""
        observable = self.problem.end.observable
        assert observable is not None
        try:
            with solver_mode():
                return observable(x)
        except DOMAIN_ERRORS:
            return torch.full_like(x[:, 0], math.nan)
