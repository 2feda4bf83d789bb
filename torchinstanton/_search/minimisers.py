"""The search for other minimisers, which a probability must count and a rate must beat."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._arguments import DOMAIN_ERRORS
from .._ends import End, Gaussian, Momentum
from .._fluctuations.minimiser import MOST_IMAGES, Minimiser
from .._inputs import TensorLike
from .._model import Model
from .._problem.build import build_problem
from .._result import Instanton
from .._run import solver_mode
from .._solve import solve

_SMALL_STATE, _TURNS = 32, 128
# The search ends after this many solves in a row that find nothing new, or this many in all.
_PATIENCE, _MOST_SOLVES = 3, 24
_MOST_RESCALINGS, _OCTAVES, _PER_OCTAVE = 4, 50, 8
# An action so small that the path's direction may be lost in rounding.
_NUDGE = 1e-8


class Search:
    """Solves again from a known path, scaled, reversed and turned about the path without noise.

    Args:
        first: A converged result of a solver with error control.
        options: Those that `solve` was given.
        counting: Whether paths that tie matter, and not only lower ones.

    Attributes:
        minimisers: The distinct ones, the lowest first. Among ties `first` stays first.
        doubts: Reasons to believe that some are missing.
    """

    def __init__(
        self,
        model: Model,
        start: TensorLike | Gaussian,
        end: End,
        first: Instanton,
        options: dict[str, Any],
        counting: bool,
    ) -> None:
        options = options | {"method": None, "throw": False}
        options["max_iterations"] = 50 + 3 * first.iterations
        self._solver: Callable[..., Instanton] = partial(solve, model, start, **options)
        self._end = end
        self._differentiable, self._counting = torch.is_grad_enabled(), counting
        self.doubts: list[str] = []
        with solver_mode():
            duration, end_time = options.get("duration", math.inf), options.get("end_time", 0.0)
            self.problem = build_problem(model, start, end, duration, options.get("tol"), end_time)
            self.minimisers = [self._describe(first)]
            if not self.problem.end.fixed:
                self._calm = self._calm_path()
                self._centre = self._calm.last if self._calm else self.problem.origin
                self._rescale()
                self._turn()

    @property
    def typical(self) -> float:
        """The observable at the end of the path without noise."""
        return float(self._observe(self._centre[None]))

    def _calm_path(self) -> Minimiser | None:
        """The path without noise, unless it stays at the start."""
        problem, dynamics = self.problem, self.problem.dynamics
        resting = dynamics.autonomous and not dynamics.flow(0.0, problem.origin).any()
        if problem.duration.stationary or resting:
            return None
        result = self._solve(Momentum(problem.space.unflatten(0 * problem.origin)), None)
        return Minimiser.of(problem, result) if result and result.converged else None

    def _rescale(self) -> None:
        """Looks along the line through the lowest path's end, where a solve may overshoot."""
        for _ in range(_MOST_RESCALINGS):
            lowest = self.minimisers[0]
            guess = self._scaled_guess(lowest.result)
            if not guess and not self.problem.end.constrained and lowest.action < _NUDGE:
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
        strength = float(
            (p * (problem.covariance.apply(p) + problem.start.covariance.apply(p))).sum()
        )
        if not strength > 0:
            return None
        p = math.sqrt(_NUDGE / strength) / problem.space.cell_volume * p[0]
        return self._solve(Momentum(problem.space.unflatten(p)), None)

    def _scaled_guess(self, result: Instanton | None) -> Instanton | None:
        """A multiple of the path that would be cheaper if the action grew with its square."""
        if not (result and result.converged and result.action.item() > 0):
            return None
        branch = Minimiser.of(self.problem, result)
        end, steps = self.problem.end, _OCTAVES * _PER_OCTAVE
        powers = torch.arange(-steps, 0 if end.constrained else steps, device=branch.last.device)
        scales = 2 ** (powers.double() / _PER_OCTAVE)
        scales = torch.cat([-scales.flip(0), scales])
        (values,) = self.problem.space.chunked(
            lambda s: (self._observe(torch.lerp(self._centre, branch.last, s)),), scales[:, None]
        )
        exponents = scales**2 * branch.action
        if not end.constrained:
            exponents = exponents - self.problem.end.gain * values
            own = exponents[scales == 1]
            slack = 1e-3 * branch.action + 1e3 * self.problem.rounding * own.abs()
            # Only another valley counts: in its own, the square is merely inexact.
            valleys = (exponents > own + slack).cumsum(0)
            cheaper = (exponents < own - slack) & (valleys != valleys[scales == 1])
        else:
            cheaper = end.miss(values) * end.miss(values.new_tensor(self.typical)) < 0
        if not cheaper.any():
            return None
        cheaper &= scales.abs() <= 2 * scales[cheaper].abs().min()
        scale = scales[cheaper][exponents[cheaper].argmin()]
        return self._moved(result, partial(torch.mul, other=scale))

    def _turn(self) -> None:
        """Tries ends that come close to the event, and lie far from every known or tried one."""
        space, lowest = self.problem.space, self.minimisers[0]
        branch, typical = lowest, self.typical
        if branch.action == 0:
            return
        offset = branch.last - self._centre

        def gains(offsets: Tensor) -> Tensor:
            change = self._observe(self._centre + offsets) - typical
            return (change / (self._observe(branch.last[None]) - typical)).nan_to_num(0, 0, 0)

        if gains(-offset[None]) > 0:
            reverse = self._moved(lowest.result, torch.neg)
            if not lowest.contains(Minimiser.of(self.problem, reverse)):
                self._is_fruitful(reverse)
        if not 1 < space.size <= _SMALL_STATE:
            return
        # The polar factor of a normal matrix is uniform among the orthogonal ones.
        left, _, right = torch.linalg.svd(space.random(_TURNS, space.size, space.size))
        turns = left @ right
        ends = offset @ turns
        promise, fruitless = gains(ends).clamp(0.05, 1), 0
        tried: list[Tensor] = []
        for _ in range(_MOST_SOLVES):
            known = [end - self._centre for other in self.minimisers for end in other.ends]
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
        new = Minimiser.of(self.problem, result)
        if any(known.contains(new) for known in self.minimisers):
            return False
        found = [*self.minimisers, self._describe(result)]
        lowest = min(found, key=lambda minimiser: minimiser.exponent)
        self.minimisers = sorted(found, key=lambda m: (lowest if m.ties(lowest) else m).exponent)
        return True

    def _describe(self, result: Instanton) -> Minimiser:
        minimiser = Minimiser.of(self.problem, result)
        return minimiser.with_symmetries() if self._counting else minimiser

    def _exponent(self, result: Instanton) -> float:
        last = self.problem.space.flatten(result.x[-1:].detach())
        return result.action.item() + float(self.problem.end.cost(self._observe(last)))

    def _moved(self, result: Instanton, move: Callable[[Tensor], Tensor]) -> Instanton:
        """A guess: the linear map `move` of p, and of the departure from the path without noise."""
        space = self.problem.space
        x, p = (space.flatten(values.detach()) for values in (result.x, result.p))
        calm = (
            self._calm.path.at((result.t - result.t[-1]).double())[0]
            if self._calm
            else self.problem.origin
        )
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
        try:
            with solver_mode():
                return self.problem.end.observable(x)
        except DOMAIN_ERRORS:
            return torch.full_like(x[:, 0], math.nan)
