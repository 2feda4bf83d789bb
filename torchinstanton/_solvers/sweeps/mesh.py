"""Placing the nodes at equal arclength, and moving a momentum to other nodes.

Times here are the finite ones. Lengths count from the fixed point before the first of them.
"""

import math

import torch
from torch import Tensor

from ..._discretisation.exponential import phi_functions
from ..._discretisation.interpolation import interpolate
from ..._discretisation.modes import Modes
from ..._problem.basis import Basis
from .equations import early_rates


def fractions(steps: int, device: torch.device) -> Tensor:
    return torch.linspace(0, 1, steps + 1, dtype=torch.float64, device=device)


def graded_times(basis: Basis, steps: int, horizon: float) -> Tensor:
    """Returns times from −`horizon` to 0 that are even on the fastest scale, then geometric."""
    slowest = basis.slowest_decay or 1.0
    fastest = min(max(float(basis.rates.abs().max()), slowest), 1e4 * slowest)
    shape = torch.sinh(math.asinh(fastest * horizon) * (1 - fractions(steps, basis.rates.device)))
    return -horizon * (shape / shape[0])


def step_lengths(modes: Modes, t: Tensor, y: Tensor) -> Tensor:
    """Returns the length of each step in the noise norm."""
    basis = modes.basis

    def part(t: Tensor, h: Tensor, before: Tensor, after: Tensor) -> tuple[Tensor]:
        chords = after - before
        if basis.rates.is_complex():
            # A mode that turns within a step travels an arc, and not its chord.
            z = basis.rates * h[:, None]
            chords *= (phi_functions(z.real, 1)[0] / phi_functions(z, 1)[0].abs()).clamp(max=4)
        moves, middles = basis.from_modes(chords), modes.states((before + after) / 2)
        noise = modes.problem.dynamics.covariance(t + h / 2, middles)
        return ((moves * noise.solve(moves)).sum(-1).clamp(min=0).sqrt(),)

    return modes.problem.space.chunked(part, t[:-1], t.diff(), y[:-1], y[1:])[0]


def arclength(modes: Modes, t: Tensor, y: Tensor) -> Tensor:
    """Returns the length from the fixed point up to each node."""
    # The infinitely long step may wind. It is about as long as the relaxation back.
    rates = early_rates(modes, t[0])
    ages = fractions(48, t.device) ** 2 * (6 / -rates.real.max())
    relaxation = modes.embed((rates * ages[:, None]).exp() * modes.forced(y[0]))
    relaxation[-1] = 0
    first = step_lengths(modes, 0 * ages, relaxation).sum()
    return torch.cat([first[None], step_lengths(modes, t, y)]).cumsum(0)


def equal_arclength(modes: Modes, t: Tensor, y: Tensor, steps: int, growth: float) -> Tensor | None:
    """Returns the times that cut a path into equal lengths, or None if it has no length.

    Args:
        growth: The most that one step may add to the time before the end, as a share of it.
    """
    s, slowest = arclength(modes, t, y), modes.basis.slowest_decay
    if not (len(t) > 3 and s[-1] > 0):
        return None
    if not (modes.problem.covariance.variances.all() or modes.forced(modes.basis.neutral).any()):
        # In a seminorm a path seems to stop wherever its forced part turns round. It is taken to
        # grow at half the slowest rate at least.
        least = -modes.rates.real.max() / 2 * t.diff() * s[1:]
        s = torch.cat([s[:1], torch.maximum(s.diff(), least)]).cumsum(0)
    # A path leaves a fixed point exponentially, so its time is about linear in log s. The ramp
    # keeps the knots distinct where the path rests.
    knots = (s / s[-1] * (1 - 1e-9) + 1e-9 * fractions(len(t), t.device)[1:]).log()
    wanted = fractions(steps, t.device)[1:].log()
    slope = (t[3] - t[0]) / (knots[3] - knots[0])
    times = interpolate(knots, t[:, None], wanted)[:, 0] + slope * (wanted - knots[0]).clamp(max=0)
    # Along a neutral mode the steps would outgrow what an explicit scheme can follow.
    offset = 2 / slowest if slowest else -times[(steps - 1) // 2]
    ramp = math.log1p(growth) * torch.arange(steps, dtype=t.dtype, device=t.device)
    wanted_age = (offset - times).log().flip(0) - ramp
    age = wanted_age.cummin(0).values
    times = torch.where((age < wanted_age).flip(0), offset - (age + ramp).exp().flip(0), times)
    times[-1] = 0
    return times


def unevenness(t: Tensor, wanted: Tensor) -> float:
    """Returns the largest log ratio of the steps of two meshes."""
    # The first steps are long and hardly matter, so they never settle and need not.
    care = (torch.arange(1, len(t), device=t.device) / 32).clamp(max=1) ** 2
    return float(((wanted.diff() / t.diff()).log().abs() * care).max().nan_to_num(0, 0, 0))


def move_momenta(modes: Modes, t: Tensor, p: Tensor, times: Tensor) -> Tensor:
    """Returns momenta `(batch, nodes, forced)` at other `times`.

    Only what the linear equation leaves out is interpolated, so a sharp end does no harm.
    """
    rates = modes.forced(modes.basis.stable_rates).conj()
    inside = times.clamp(min=t[0])
    old, new = ((-rates * at[:, None]).exp() for at in (t, inside))
    moved = torch.stack([interpolate(t, q - old * q[-1], inside, 3) + new * q[-1] for q in p])
    # Neutral modes fade like a power of t. Too small a momentum is safer than too large one.
    early = times[: int((times < t[0]).sum()), None]
    fading = torch.minimum(rates.real * (t[0] - early), 2 * (t[0] / early).log())
    moved[:, : len(early)] *= ((rates - rates.real) * (t[0] - early) + fading).exp()
    return moved
