"""The search for other minimisers, which a probability must count and a rate must beat."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._ends import End
from .._inputs import TensorLike
from .._methods.collocation import Collocation
from .._model import Model
from .._problem.build import build_problem
from .._problem.problem import Problem
from .._result import Instanton
from .._run import solver_mode
from .._solve import solve
from .branch import Branch
from .symmetry import images, is_new

_SMALL_STATE, _TURNS = 32, 128
# The search ends after this many solves in a row that find nothing new, or this many in all.
_PATIENCE, _MOST_SOLVES = 3, 16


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
        error = 3 * (self.result.error_estimate + lowest.result.error_estimate)
        return self.exponent - lowest.exponent <= error * lowest.branches[0].action


def find_minimisers(
    model: Model, start: TensorLike, end: End, first: Instanton, options: dict[str, Any]
) -> tuple[Problem, list[Minimiser]]:
    """The problem, and the distinct minimisers that can be found from one, the lowest first.

    Args:
        first: A converged result of `Collocation`.
        options: Those that `solve` was given.
    """
    options = options | {"method": Collocation(), "throw": False}
    options["max_iterations"] = 50 + 3 * first.iterations
    differentiable, fruitless = torch.is_grad_enabled(), 0
    with solver_mode():
        problem = build_problem(model, start, end, options.get("duration", math.inf))
        found = [_describe(problem, first)]
        for guess in _guesses(problem, found):
            fruitless += 1
            try:
                with (
                    warnings.catch_warnings(action="ignore"),
                    torch.set_grad_enabled(differentiable),
                ):
                    result = solve(model, start, end, **options | {"guess": guess})
            except (ValueError, torch.linalg.LinAlgError):
                # A guess of ours may lie outside the model's domain.
                result = first
            known = [branch for minimiser in found for branch in minimiser.branches]
            if result.converged and is_new(problem, Branch.of(problem, result), known):
                found.append(_describe(problem, result))
                fruitless = 0
            if fruitless == _PATIENCE:
                break
    lowest = min(found, key=lambda minimiser: minimiser.exponent)
    # Among ties the caller's own path stays first.
    return problem, sorted(found, key=lambda m: (lowest if m.ties(lowest) else m).exponent)


def _describe(problem: Problem, result: Instanton) -> Minimiser:
    branch = Branch.of(problem, result)
    exponent = branch.action
    if problem.end.level is None:
        exponent -= problem.end.gain * float(problem.observe(branch.end)[0])
    return Minimiser(result, exponent, images(problem, branch))


def _guesses(problem: Problem, found: list[Minimiser]) -> Iterator[Instanton]:
    """The first path, turned about the start. `found` may grow between the guesses."""
    space, start, observable = problem.space, problem.start, problem.end.observable
    assert observable is not None
    first, branch = found[0].result, found[0].branches[0]
    offset, base = branch.end - start, observable(start[None])
    if branch.action == 0:
        return
    x, p = (space.flatten(values.detach()) for values in (first.x, first.p))

    def turned(turn: Callable[[Tensor], Tensor]) -> Instanton:
        return replace(
            first, x=space.unflatten(start + turn(x - start)), p=space.unflatten(turn(p))
        )

    def gains(offsets: Tensor) -> Tensor:
        """The change of the observable, relative to that at the end of the path."""
        try:
            change = observable(start + offsets) - base
        except ValueError:
            change = torch.zeros_like(offsets[:, 0])
        return (change / (observable(branch.end[None]) - base)).nan_to_num(0, 0, 0)

    reverse = replace(branch, x=2 * start - branch.x, p=-branch.p)
    if gains(-offset[None]) > 0 and is_new(problem, reverse, found[0].branches):
        yield turned(torch.neg)
    if not 1 < space.size <= _SMALL_STATE:
        return
    # The polar factor of a normal matrix is uniform among the orthogonal ones.
    left, _, right = torch.linalg.svd(space.random(_TURNS, space.size, space.size))
    turns = left @ right
    ends = offset @ turns
    promise = gains(ends).clamp(0.05, 1)
    tried: list[Tensor] = []
    for _ in range(_MOST_SOLVES):
        # An end that comes close to the event, and lies far from every known or tried one.
        known = [other.end - start for minimiser in found for other in minimiser.branches]
        best = (promise * torch.cdist(ends, torch.stack(known + tried)).amin(1)).argmax()
        tried.append(ends[best])
        yield turned(partial(torch.matmul, other=turns[best]))
