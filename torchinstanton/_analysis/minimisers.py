"""The search for other minimisers, which a probability must count and a rate must beat."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._methods.collocation import Collocation
from .._problem.problem import Problem
from .._result import Instanton
from .branch import Branch
from .symmetry import images, is_new

_SMALL_STATE = 32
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
    problem: Problem, first: Instanton, solve: Callable[..., Instanton]
) -> list[Minimiser]:
    """The distinct minimisers that can be found from a converged one, the lowest first.

    Args:
        first: A result of `Collocation`.
        solve: Solves the problem again, with the keywords it is given.
    """
    found, fruitless = [_describe(problem, first)], 0
    budget: dict[str, Any] = {"max_iterations": 50 + 3 * first.iterations, "throw": False}
    for guess in _guesses(problem, first, found[0].branches):
        fruitless += 1
        try:
            with warnings.catch_warnings(action="ignore"):
                result = solve(guess=guess, method=Collocation(), **budget)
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
    return sorted(
        found, key=lambda other: lowest.exponent if other.ties(lowest) else other.exponent
    )


def _describe(problem: Problem, result: Instanton) -> Minimiser:
    branch = Branch.of(problem, result)
    exponent = branch.action
    if problem.end.level is None:
        exponent -= problem.end.gain * float(problem.observe(branch.end)[0])
    return Minimiser(result, exponent, images(problem, branch))


def _guesses(problem: Problem, first: Instanton, known: list[Branch]) -> Iterator[Instanton]:
    """The path turned about the start: reversed, and for a small state in random ways."""
    space, start, branch = problem.space, problem.start, known[0]
    if branch.action == 0:
        return

    def turned(move: Callable[[Tensor], Tensor]) -> Instanton:
        x, p = (space.flatten(values.detach()) for values in (first.x, first.p))
        return replace(
            first, x=space.unflatten(start + move(x - start)), p=space.unflatten(move(p))
        )

    base, reached, opposite = (
        problem.observe(start + share * (branch.end - start))[0] for share in (0, 1, -1)
    )
    reverse = replace(branch, x=2 * start - branch.x, p=-branch.p)
    if (opposite - base) * (reached - base) > 0 and is_new(problem, reverse, known):
        yield turned(torch.neg)
    for seed in range(_MOST_SOLVES if 1 < space.size <= _SMALL_STATE else 0):
        # The polar factor of a normal matrix is uniform among the orthogonal ones.
        left, _, right = torch.linalg.svd(space.random(space.size, space.size, seed=seed))
        yield turned((left @ right).T.__rmatmul__)
