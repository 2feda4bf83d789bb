"""What a march can start from: the problems that it accepts, and the momentum of a guess."""

import torch
from torch import Tensor

from ..._discretisation.interpolation import interpolate
from ..._problem.problem import Problem
from ..method import Guess

# Bare points are cut into at least so many pieces, so that the drift is sampled between them too.
_PIECES = 64


def refusal(name: str, problem: Problem) -> str:
    """Returns why the method of this name cannot march, or else nothing."""
    if problem.end.fixed:
        return (
            f"{name} cannot end at a Point: its backward sweep needs the momentum at the end. "
            "Use Collocation(), the default method."
        )
    if not problem.dynamics.quadratic:
        return f"{name} needs Gaussian noise. Use Collocation() for other Hamiltonians."
    return ""


def timed(problem: Problem, guess: Guess) -> tuple[Tensor, Tensor, Tensor]:
    """Returns finite times, states and momenta. Bare points get those that drive them."""
    if guess.t is not None and guess.p is not None:
        finite = guess.t.isfinite()
        return guess.t[finite], guess.x[finite], guess.p[finite]
    corners, shares = (
        torch.linspace(-1, 0, count, dtype=guess.x.dtype, device=guess.x.device)
        for count in (len(guess.x), max(len(guess.x), _PIECES + 1))
    )
    x, span = interpolate(corners, guess.x, shares), problem.duration.horizon(0.0)
    moves, middles, times = x.diff(dim=0), (x[:-1] + x[1:]) / 2, span * shares[1:]
    drift, noise = (
        problem.dynamics.flow(times, middles),
        problem.dynamics.covariance(times, middles),
    )

    def norm(rows: Tensor) -> Tensor:
        return (rows * noise.solve(rows)).sum(-1).clamp(min=0).sqrt()

    # Where H = 0, a path moves as fast as the drift. A given duration is divided equally instead.
    h = (norm(moves) / norm(drift)).nan_to_num(0, 0, 0)
    typical = float(h.median()) or 1 / len(h)
    h = problem.duration.divided(h.clamp(typical / 100, typical * 100))
    p = noise.solve(moves / h[:, None] - drift)
    t = torch.nn.functional.pad(-h.flip(0).cumsum(0).flip(0), (0, 1))
    p = torch.cat([p[:1], (p[:-1] + p[1:]) / 2, p[-1:]])
    return t, x, p
