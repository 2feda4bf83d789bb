"""`Marching`: the forcing is the unknown, and the state equation is integrated outright.

An iteration marches x forward and its adjoint backward (`runge_kutta`), and takes a quasi-Newton
step (`descent`). A solve goes through three phases:

1. "coarse mesh": it converges roughly, on the coarsest grid and mesh that can follow the path.
2. "test for a minimum": at a saddle of the action it is pushed off, and goes back to 1.
3. "refinement": the mesh is refined until the error in time is within the tolerance (`adaptivity`).
   Then the grid is refined in stages, up to the user's.

The quasi-Newton pairs move along to each finer mesh and grid, which then needs few iterations.

After a blow-up the forcing is cut back, and if that is not enough the time steps are shortened. A
failure on a coarse grid leads to the next finer one, and only one on the user's grid is final. The
solve has converged on that grid once the errors of the mesh and of the iteration are within their
shares of the tolerance, and an event's level is met. Unlike `ErrorControl`, it relies on its local
estimates, and does not solve again on a finer mesh. `phases` makes all these decisions.
"""

import math

import torch
from torch import Tensor

from ..._discretisation.interpolation import interpolate
from ..._discretisation.mesh import Mesh
from ..._discretisation.path import Path
from ..._problem.problem import Problem
from ..method import Guess, Method, Progress, Solution
from . import adaptivity
from .descent import Descent
from .grids import Grids
from .guess import refusal, timed
from .phases import (
    TEST,
    MarchingState,
    corrected_action,
    iterate_once,
    leave_saddle,
    peak_bytes,
    relative_error,
)
from .runge_kutta import Marched
from .steps import POINTS

# The nodes that a large field usually ends with. Each finer grid is checked with their true number.
_USUAL_NODES = 30


class Marching(Method[MarchingState]):
    """Integrates x forward and p backward in time, with the forcing as the unknown.

    It picks its own steps so that the action is within the tolerance, and has no settings. It suits
    strongly nonlinear fields with few forced modes, and large grids. It ends at a `Momentum`, a
    `Cost` or an `Event`.
    """

    default_iterations = 2000

    def __repr__(self) -> str:
        return "Marching()"

    def memory(self, size: int) -> float:
        return peak_bytes(size, _USUAL_NODES)

    def refusal(self, problem: Problem) -> str:
        return refusal("Marching", problem)

    def init(self, problem: Problem, tol: float, guess: Guess | None) -> MarchingState:
        grids = Grids(problem)
        level, path = grids.coarsest(), None if guess is None else timed(problem, guess)
        mesh = adaptivity.first_mesh(grids.term(level).modes, -float(path[0][0]) if path else 0.0)
        equations = grids.equations(level, *mesh)
        unknown = equations.zero()
        if path:
            t, _, p = path
            p = interpolate(t, p, times := torch.cat([t[:1], equations.times]), 3)
            p = grids.moved(p * (times >= t[0])[:, None], 0, level, dual=True)
            modes = equations.modes.basis.to_modes(p, True)
            forced = equations.modes.without_rounding(equations.modes.forced(modes[1:]))
            unknown = equations.responses(forced[None], modes[:1])[0]
        state = MarchingState(*mesh, level, Descent.begin(unknown), level)
        state.grids = grids
        return state

    def step(self, problem: Problem, tol: float, state: MarchingState) -> Progress:
        phase, grids = f"marching: {state.phase}", _grids(problem, state)
        equations = grids.equations(state.level, state.edges, state.counts)
        if state.level:
            phase += f" on {' × '.join(map(str, grids.points(state.level)))} points"
        status, detail = "running", ""
        if state.phase == TEST:
            status = leave_saddle(state, equations, tol)
        else:
            status = iterate_once(state, grids, equations, tol)
        iterate, nodes = state.descent.iterate, equations.mesh.node_count
        if status == "unresolved":
            detail = f"It has {sum(state.counts)} steps over a time of {-state.edges[0]:.3g}."
        if iterate is None:
            return Progress(0.0, 1.0, nodes, phase, status, detail)
        error = relative_error(problem, state, iterate)
        return Progress(
            corrected_action(state, iterate), iterate.residual, nodes, phase, status, detail, error
        )

    def finish(self, problem: Problem, state: MarchingState) -> Solution:
        iterate, grids = state.descent.iterate, _grids(problem, state)
        if iterate is None:
            x = problem.origin.repeat(len(state.counts), POINTS, 1)
            ends, p = (problem.origin,) * 2, torch.zeros_like(x)
            return Solution.of(Path(state.edges, x, p), ends, (p[0, 0],) * 2, 0.0, math.inf)
        at, level = iterate.at, state.iterate_level
        assert isinstance(at, Marched)
        modes = grids.term(level).modes

        def physical(y: Tensor, adjoints: Tensor) -> tuple[Tensor, Tensor]:
            y, adjoints = y.to(modes.zero), adjoints.to(modes.zero)
            p = modes.basis.from_modes(iterate.momentum(adjoints.transpose(0, 1)), True)
            x = problem.origin + grids.moved(modes.basis.from_modes(y), level, 0)
            return x, grids.moved(p, level, 0, dual=True)

        x, p = problem.space.chunked(physical, at.y, at.adjoints.transpose(0, 1))
        weights = torch.nn.functional.pad(Mesh(at.edges, POINTS).weights.flatten(), (1, 1))
        action, error = corrected_action(state, iterate), relative_error(problem, state, iterate)
        return Solution(
            x, p, at.t.clone(), weights, action, iterate.multiplier, error, edges=at.edges
        )


def _grids(problem: Problem, state: MarchingState) -> Grids:
    if state.grids is None or state.grids.problem is not problem:
        state.grids = Grids(problem)
    return state.grids
