"""Mirror images of a path under the discrete symmetries of its problem."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._model import StateFunction
from .._old.problem import Problem
from .arguments import DOMAIN_ERRORS
from .branch import Branch

MOST_IMAGES = 256
_FEW_COMPONENTS, _TESTED_STATES = 6, 6


def images(problem: Problem, branch: Branch) -> list[Branch]:
    """The branch itself, and the distinct paths that symmetries turn it into."""
    start = problem.start
    holds = _symmetry_test(problem, branch)
    symmetries = [move for move in _candidates(problem) if holds(move)]
    found = [branch]
    # The list grows while it is walked, so products of symmetries are reached too.
    for known in found:
        # A symmetry may be local, as those of a maximum are, so each image tests it anew.
        holds = _symmetry_test(problem, known)
        for move in symmetries:
            x, end = (start + move(states - start) for states in (known.x, known.end))
            image = replace(known, x=x, p=move(known.p), end=end)
            if is_new(problem, image, found) and holds(move):
                found.append(image)
            if len(found) == MOST_IMAGES:
                return found
    return found


def is_new(problem: Problem, branch: Branch, known: list[Branch]) -> bool:
    """Whether the forcing differs from that of every known branch by more than its error."""
    ends = torch.stack([other.end for other in known])
    reach = (branch.x - problem.start).norm(dim=-1).max()
    # Comparing ends first keeps hundreds of images affordable.
    near = ((ends - branch.end).norm(dim=1) <= reach / 4 + problem.eps**0.5 * ends.norm()).tolist()
    x = branch.x.flatten(0, 1)
    for other in itertools.compress(known, near):
        p = other.p if other.mesh is branch.mesh else other.at(branch.mesh.times)[1]
        gap = (branch.p - p).flatten(0, 1)
        distance = branch.mesh.weights.flatten() @ (gap * problem.noise.apply(x, gap)).sum(-1) / 2
        resolution = max(0.05, 5 * (branch.accuracy + other.accuracy))
        if distance <= resolution**2 * max(branch.action, other.action):
            return False
    return True


def _symmetry_test(problem: Problem, branch: Branch) -> Callable[[StateFunction], bool]:
    """Tests beside the path too, so that an image has the same fluctuations as its original."""
    start, observable = problem.start, problem.end.observable
    assert observable is not None
    states = branch.x[:, 0].flip(0)[:: max(1, len(branch.x) // _TESTED_STATES)]
    offsets = torch.cat([states, branch.end[None]]) - start
    probes = problem.space.random(*offsets.shape)
    offsets = offsets + 0.01 * offsets[-1].square().mean().sqrt() * probes
    x, slack = start + offsets, max(1e-7, 1e3 * problem.eps)
    gains = observable(x) - observable(start[None])
    drift, forcing = problem.drift(x), problem.noise.apply(x, probes)

    def close(first: Tensor, second: Tensor) -> bool:
        return bool((first - second).norm() <= slack * second.norm())

    def holds(move: StateFunction) -> bool:
        moved = start + move(offsets)
        try:
            return (
                close(observable(moved) - observable(start[None]), gains)
                and close(problem.drift(moved), move(drift))
                and close(problem.noise.apply(moved, move(probes)), move(forcing))
            )
        except DOMAIN_ERRORS:
            return False

    return holds


def _candidates(problem: Problem) -> Iterator[StateFunction]:
    """Orthogonal maps: changes of sign, combined with reflections, shifts and swaps."""
    space, ones = problem.space, torch.ones_like(problem.start)
    index = torch.arange(space.size, device=space.device).view(space.shape or (1,))
    orders = [index, index.flip(tuple(range(index.ndim)))]
    for axis, length in enumerate(index.shape):
        orders += [index.flip(axis), index.flip(axis).roll(1, axis)]
        orders += [index.roll(length // k, axis) for k in (2, 3, 4, length) if length % k == 0]
    if index.ndim > 1 and index.shape[-1] == index.shape[-2]:
        orders.append(index.mT)
    # Components of a small state, or channels of a field, change sign and place on their own.
    parts = index.view(-1, 1) if space.size <= _FEW_COMPONENTS else index.view(len(index), -1)
    signs = [ones, -ones]
    if len(parts) <= _FEW_COMPONENTS:
        choices = itertools.product((1.0, -1.0), repeat=len(parts))
        signs = [ones.new_tensor(choice).repeat_interleave(parts.shape[1]) for choice in choices]
        for first, second in itertools.combinations(range(len(parts)), 2):
            orders.append(parts.clone())
            orders[-1][[first, second]] = parts[[second, first]]
    for order in torch.stack([order.flatten() for order in orders]).unique(dim=0):
        for sign in signs:
            yield partial(_rearrange, order, sign)


def _rearrange(order: Tensor, signs: Tensor, rows: Tensor) -> Tensor:
    return rows[..., order] * signs
