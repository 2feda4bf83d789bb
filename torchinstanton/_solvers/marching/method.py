"""`Marching`: the forcing is the unknown, and the state equation is integrated outright.

An iteration marches x forward and its adjoint backward (`runge_kutta`), and takes a quasi-Newton
step (`descent`). A solve goes through four phases, whose decisions are in `phases`:

1. "approach": it takes long steps on the coarsest grid and mesh that can follow the path. A
   homogeneous field is moved to its best place after each march (`translation`).
2. "coarse mesh": it converges roughly there.
3. "test for a minimum": at a saddle of the action it is pushed off, and goes back to 1.
4. "refinement": the mesh is refined until the error in time is within the tolerance (`adaptivity`).
   Then the grid is refined in stages, up to the user's. If a finer grid changes the path much, the
   solve goes back to 1 on that grid.

The quasi-Newton pairs move along to each finer mesh and grid, which then needs few iterations.

After a blow-up the forcing is cut back, and if that is not enough the time steps are shortened. An
iteration that fails on a coarse grid goes on to the next finer one, but a mesh that grows too large
ends the solve. It has converged on the user's grid once the errors of the mesh and of the iteration
are within their shares of the tolerance, and an event's level is met. Unlike `ErrorControl`, it
relies on its local estimates, and does not solve again on a finer mesh.
"""

import math

import torch
from torch import Tensor

from ..._discretisation.interpolation import interpolate
from ..._discretisation.mesh import Mesh
from ..._discretisation.path import Path
from ..._problem.problem import Problem
from ..method import Guess, Method, Progress, Solution
from . import adaptivity, phases
from .descent import Descent
from .grids import Grids
from .guess import refusal, timed
from .runge_kutta import Marched
from .state import TEST, MarchingState, peak_bytes
from .steps import POINTS

# A guess may shorten the first steps in so many rounds, each by up to a factor of 4.
_STABILISATIONS = 3
# The nodes that a large field usually ends with. Each finer grid is checked with their true number.
_USUAL_NODES = 30


class Marching(Method[MarchingState]):
    """Integrates x forward and p backward in time, with the forcing as the unknown.

    It picks its own steps so that the action is within the tolerance, and has no settings. It suits
    strongly nonlinear fields with few forced modes, and large grids. It ends at a `Momentum`, a
    `Cost` or an `Event`.
    """

    default_iterations = 2000
    state_version = 2

    def __repr__(self) -> str:
        return "Marching()"

    def memory(self, size: int) -> float:
        return peak_bytes(size, _USUAL_NODES)

    def refusal(self, problem: Problem) -> str:
        return refusal("Marching", problem)

    def init(self, problem: Problem, tol: float, guess: Guess | None) -> MarchingState:
        grids = Grids(problem)
        halvings, path = grids.coarsest(), None if guess is None else timed(problem, guess)
        span = -float(path[0][0]) if path else 0.0
        mesh = adaptivity.first_mesh(grids.term(halvings).modes, span)
        unknown = grids.equations(halvings, *mesh).zero()
        state = MarchingState(*mesh, Descent.begin(unknown), halvings, halvings)
        state.grids = grids
        if path:
            _follow(state, *path)
        return state

    def step(self, problem: Problem, tol: float, state: MarchingState) -> Progress:
        state.bind(problem)
        phase, nodes = f"marching: {state.phase}", state.equations.mesh.node_count
        if state.halvings:
            phase += f" on {' × '.join(map(str, state.grids.points(state.halvings)))} points"
        status = (phases.test_for_minimum if state.phase == TEST else phases.iterate)(state, tol)
        iterate, detail = state.descent.iterate, ""
        if status == "unresolved":
            detail = f"It has {sum(state.counts)} steps over a time of {-state.edges[0]:.3g}."
        if iterate is None:
            return Progress(0.0, 1.0, nodes, phase, status, detail)
        action, error = state.action(iterate), state.error(iterate)
        return Progress(action, iterate.residual, nodes, phase, status, detail, error)

    def finish(self, problem: Problem, state: MarchingState) -> Solution:
        state.bind(problem)
        iterate, grids = state.descent.iterate, state.grids
        if iterate is None:
            x = problem.origin.repeat(len(state.counts), POINTS, 1)
            ends, p = (problem.origin,) * 2, torch.zeros_like(x)
            return Solution.of(Path(state.edges, x, p), ends, (p[0, 0],) * 2, 0.0, math.inf)
        at, halvings = iterate.at, state.iterate_halvings
        assert isinstance(at, Marched)
        modes = grids.term(halvings).modes

        def physical(y: Tensor, adjoints: Tensor) -> tuple[Tensor, Tensor]:
            y, adjoints = y.to(modes.zero), adjoints.to(modes.zero)
            p = modes.basis.from_modes(iterate.momentum(adjoints.transpose(0, 1)), True)
            x = problem.origin + grids.moved(modes.basis.from_modes(y), halvings, 0)
            return x, grids.moved(p, halvings, 0, dual=True)

        x, p = problem.space.chunked(physical, at.y, at.adjoints.transpose(0, 1))
        weights = torch.nn.functional.pad(Mesh(at.edges, POINTS).weights.flatten(), (1, 1))
        action, error = state.action(iterate), state.error(iterate)
        return Solution(
            x, p, at.t.clone(), weights, action, iterate.multiplier, error, edges=at.edges
        )


def _follow(state: MarchingState, t: Tensor, x: Tensor, p: Tensor) -> None:
    """Starts from the momentum of a guess, with steps that are stable along its states."""
    grids, halvings = state.grids, state.halvings
    for _ in range(_STABILISATIONS):
        equations, modes = state.equations, state.equations.modes
        times = torch.cat([t[:1], equations.times])
        momenta = interpolate(t, p, times, 3) * (times >= t[0])[:, None]
        momenta = modes.basis.to_modes(grids.moved(momenta, 0, halvings, dual=True), True)
        forced = modes.without_rounding(modes.forced(momenta[1:]))
        state.descent = Descent.begin(equations.responses(forced[None], momenta[:1])[0])
        shifts = interpolate(t, x, equations.late_times) - grids.problem.origin
        counts = adaptivity.stable_counts(
            equations, grids.moved(shifts, 0, halvings), state.descent.trial
        )
        if counts == state.counts:
            return
        state.to_mesh(*adaptivity.divided(state.edges, state.edges.new_tensor(counts)))
