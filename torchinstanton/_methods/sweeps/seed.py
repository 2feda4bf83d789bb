"""The first momentum: from a guess, or from the linearised problem."""

import math

import torch
from torch import Tensor

from ..._old.problem import Problem
from ..base import Guess
from ..reach import aim_at_level
from .equations import Equations


def timed(problem: Problem, guess: Guess) -> tuple[Tensor, Tensor, Tensor]:
    """The finite times, states and momenta of a guess. Bare points get those that drive them."""
    if guess.t is not None and guess.p is not None:
        finite = guess.t.isfinite()
        return guess.t[finite], guess.x[finite], guess.p[finite]
    # Corners are cut into pieces, so that the drift is sampled between them too.
    count = max(len(guess.x), 65)
    x = torch.nn.functional.interpolate(guess.x.T[None], count, mode="linear", align_corners=True)
    x = x[0].T.contiguous()
    moves = x.diff(dim=0)
    middles = x[:-1] + moves / 2
    drift = problem.velocity(middles)

    def norm(rows: Tensor) -> Tensor:
        return (rows * problem.noise.solve(middles, rows)).sum(-1).clamp(min=0).sqrt()

    if math.isfinite(problem.duration):
        h = x.new_full((len(moves),), problem.duration / len(moves))
    else:
        # Where H = 0, a path moves as fast as the drift.
        h = (norm(moves) / norm(drift)).nan_to_num(0, 0, 0)
        typical = float(h.median()) or 1 / len(h)
        h = h.clamp(typical / 100, typical * 100)
    p = problem.noise.solve(middles, moves / h[:, None] - drift)
    t = torch.nn.functional.pad(-h.flip(0).cumsum(0).flip(0), (0, 1))
    return t, x, torch.cat([p[:1], (p[:-1] + p[1:]) / 2, p[-1:]])


def escape_momentum(equations: Equations, origin: Tensor, horizon: float) -> Tensor:
    """An end momentum that leads away from `origin`, where the observable has no slope to follow.

    It is zero if a cost has no reason to leave.
    """
    problem, linear, forced = equations.problem, equations.linear, equations.forced
    rates = forced.rates - forced.rates.real.clamp(min=0) - 1 / (2 * horizon)

    def respond(momentum: Tensor) -> Tensor:
        modes = linear.to_modes(momentum, dual=True)[forced.index]
        return linear.from_modes(forced.embed(forced.response(modes, rates)))

    def with_unit_action(momentum: Tensor) -> Tensor:
        return (momentum * (2 / (momentum @ respond(momentum))).sqrt()).nan_to_num(0, 0, 0)

    momentum = with_unit_action(problem.space.random(len(origin)))
    if problem.end.level is not None:
        aimed = aim_at_level(problem, origin, respond)
        # What the linearised noise cannot reach, the nonlinearity still may.
        return aimed if aimed.any() else momentum
    # The curvature of the cost is shifted so that power iteration finds its most negative part.
    for _ in range(20):
        slope = problem.observe(origin + respond(1e-3 * momentum))[1] * (problem.end.gain / 1e-3)
        size = (slope @ respond(slope) / 2).sqrt()
        gain, momentum = slope @ respond(momentum) / 2, with_unit_action(slope + size * momentum)
    return momentum * 0.1 * (gain > 0.5)
