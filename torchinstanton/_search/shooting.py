"""Starts for dynamics that wind: an extremal, integrated out of the fixed point.

Where the frequency depends on the amplitude, any path that is written down has the wrong phase
after a few turns, and Newton's method takes hundreds of steps to mend that. An integration of
Hamilton's equations has the right phase by construction. It follows the unstable manifold of
(origin, 0) from the linear theory outward, and is cut where it comes closest to its aim. As it
passes every phase on each turn, it needs no aiming as long as only a few modes take part.
"""

from collections.abc import Callable
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from .._discretisation.mesh import Mesh
from .._discretisation.path import Path
from .linear_theory import LinearTheory

# Maps states, and the actions spent on the way to them, to `(states, aims)` misses.
Miss = Callable[[Tensor, Tensor], Tensor]

_TOLERANCE, _MOST_STEPS = 1e-4, 4000
# The integrator's steps, each of which becomes an interval, between two looks at the misses.
_STEPS_PER_LOOK = 8
# It ends when the action has grown by this factor since every miss was least, or a sixth of the
# linear theory's time has passed.
_OVERSHOOT = 3.0
# The linear theory covers this share of its own mesh's time.
_LINEAR_SHARE = 0.55


def shoot(theory: LinearTheory, xi: Tensor, miss: Miss, enough: float) -> list[tuple[float, Path]]:
    """Returns, for each aim, the least miss and the extremal up to there.

    Args:
        xi: Gives the end of the linear part, which must be small.
        enough: A miss that need not be improved.
    """
    from scipy.integrate import DOP853, OdeSolution

    problem, n, points = theory.problem, len(theory.problem.origin), theory.mesh.points
    first = torch.cat([xi @ theory.root, xi @ theory.dual_root, (xi @ xi / 2)[None]])

    def rates(_: float, values: NDArray[Any]) -> NDArray[Any]:
        x, p = first.new_tensor(values[:-1]).view(2, 1, n)
        velocity, force = problem.dynamics.gradient(0.0, problem.origin + x, p)
        # Since H = 0, the action grows at the rate ⟨p, ẋ⟩.
        return torch.cat([velocity[0], -force[0], velocity[0] @ p.T]).cpu().numpy()

    sizes = (
        torch.cat([theory.root.norm(dim=0), theory.dual_root.norm(dim=0), xi.norm()[None]])
        * xi.norm()
    )
    floors = _TOLERANCE * (sizes + problem.rounding * sizes.max()).cpu().numpy()
    integrator = DOP853(
        rates,
        0.0,
        first.cpu().numpy(),
        3 * float(theory.span),
        rtol=_TOLERANCE,
        atol=floors,
        first_step=float(theory.mesh.widths[-1]),
    )
    times = [0.0]
    pieces: list[Any] = []

    def sample(t: Tensor) -> Tensor:
        values = OdeSolution(times, pieces)(t.flatten().cpu().numpy())
        return first.new_tensor(values.T).view(*t.shape, -1)

    # For each aim: the least miss, and the time and the action there.
    best = None
    while integrator.status == "running" and len(pieces) < _MOST_STEPS:
        looked = len(times) - 1
        for _ in range(_STEPS_PER_LOOK):
            if integrator.status == "running" and integrator.step() is None:
                times.append(integrator.t)
                pieces.append(integrator.dense_output())
        if len(times) - 1 == looked:
            break
        t = Mesh(first.new_tensor(times[looked:]), points).times.flatten()
        values = sample(t)
        least, where = (
            miss(problem.origin + values[:, :n], values[:, -1]).nan_to_num(torch.inf).min(0)
        )
        new = torch.stack([least, t[where], values[where, -1]])
        best = new if best is None else new.where(least < best[0], best)
        stale = (values[-1, -1] > _OVERSHOOT * best[2]) | (t[-1] > best[1] + theory.span / 6)
        if ((best[0] < enough) | stale).all():
            break
    early = int((theory.mesh.edges < -_LINEAR_SHARE * theory.span).sum()) - 1
    linear_x, linear_p = (part[0, early:] for part in theory.paths(xi[None]))
    found = []
    for least, end in [] if best is None else best[:2].T.tolist():
        # The last interval is neither a sliver nor longer than two others.
        inner = [t for t in times if t < end][:-1] or [0.0]
        edges = first.new_tensor([*inner, end])
        values = sample(Mesh(edges, points).times)
        x, p = torch.cat([linear_x, values[..., :n]]), torch.cat([linear_p, values[..., n:-1]])
        edges = torch.cat([theory.mesh.edges[early:-1], edges]) - end
        found.append((least, Path(edges, problem.origin + x, p)))
    return found
