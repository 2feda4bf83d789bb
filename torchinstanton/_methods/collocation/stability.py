"""Whether a solution of Hamilton's equations is a minimum of the action.

A change a·q of the forcing changes the action by ½(⟨q,aq⟩ − ⟨δx,Hₓₓ δx⟩), where δx is the
linearised response. The path is a minimum if the second term, over the first, stays below 1.
Lanczos' method looks for the largest such ratio.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..._linalg.anderson import Anderson
from ..._old.problem import Problem
from .modal import ModalEquations, ModalSystem, as_modes, as_real
from .path import Path

# A symmetry of the problem gives a ratio of 1, to the accuracy of the fine measurement.
CLEARLY_STABLE, NEUTRAL, CLEARLY_UNSTABLE = 0.97, 1.003, 1.05
_MOST_DIRECTIONS = 30
_MOST_SWEEPS = 100


def _norm(rows: Tensor) -> Tensor:
    # A dot product is several times as fast as Tensor.norm.
    return (rows.flatten() @ rows.flatten()).sqrt()


class _Linearisation:
    """Second derivatives of H along the path, by differences of first ones in bounded chunks."""

    def __init__(self, system: ModalSystem, path: Path, memory: int, tolerance: float) -> None:
        problem = system.problem
        self.problem, self.path, self.tolerance = problem, path, tolerance
        self.equations = ModalEquations(system, path.mesh)
        self.x, self.p = path.x.flatten(0, 1), path.p.flatten(0, 1)
        self.last = path.mesh.element.right @ path.x[-1]
        self.slope = problem.observe(self.last)[1]
        drift, self.force = problem.drift_and_adjoint(self.x, self.p)
        self.flow = self._with_noise(drift, self.x)
        self.nudge, self.p_nudge = math.sqrt(problem.eps) * _norm(self.x), 1e-2 * _norm(self.p)
        # Both maps are affine, so what one solve has learnt serves the next.
        self.forward_history, self.backward_history = Anderson(memory), Anderson(memory)

    def respond(self, forcing: Tensor) -> Tensor:
        """δx in modes."""
        equations = self.equations

        def image(modes: Tensor) -> Tensor:
            change = equations.linear.from_modes(modes).flatten(0, 1)
            step = self.nudge / _norm(change)
            x = torch.addcmul(self.x, step, change)
            rate = (self._with_noise(self.problem.velocity(x), x) - self.flow) / step
            return equations.propagator.forward(equations.remainder(rate, modes) + forcing)

        first = equations.propagator.forward(forcing)
        return self._solve(image, first, self.forward_history, self.tolerance)

    def curvature(self, modes: Tensor) -> tuple[Tensor, Tensor]:
        """Hₓₓ δx along the path, and its counterpart from the observable at the end."""
        linear = self.equations.linear
        change = linear.from_modes(modes).flatten(0, 1)
        step = self.nudge / _norm(change)
        force = self.problem.drift_and_adjoint(self.x + step * change, self.p)[1]
        slope = self.problem.observe(self.last + step * self.equations.last(modes))[1]
        along = linear.to_modes((force - self.force) / step, dual=True).view_as(modes)
        return along, self.path.multiplier * (slope - self.slope) / step

    def pull_back(self, along: Tensor, at_end: Tensor) -> Tensor:
        """δp in modes. It only proposes the next direction, so it may be rougher."""
        equations = self.equations
        end = equations.linear.to_modes(at_end, dual=True)

        def image(modes: Tensor) -> Tensor:
            change = equations.linear.from_modes(modes, dual=True).flatten(0, 1)
            step = self.p_nudge / _norm(change)
            force = self.problem.drift_and_adjoint(self.x, self.p.addcmul(step, change))[1]
            source = equations.remainder((force - self.force) / step, modes, dual=True)
            return equations.propagator.backward(source + along, end)

        first = equations.propagator.backward(along, end)
        return self._solve(image, first, self.backward_history, 3 * self.tolerance)

    def _with_noise(self, drift: Tensor, x: Tensor) -> Tensor:
        noise = self.problem.noise
        return drift + noise.apply(x, self.p) if noise.depends_on_state else drift

    def _solve(
        self, image: Callable[[Tensor], Tensor], modes: Tensor, history: Anderson, tolerance: float
    ) -> Tensor:
        history.forget_last()
        roots = self.equations.weights.sqrt()
        for _ in range(_MOST_SWEEPS if modes.any() else 0):
            new = image(modes)
            residual, whole = as_real((new - modes).mul_(roots)), as_real(new * roots)
            modes = as_modes(history.mix(as_real(new), residual), new)
            if not residual @ residual > tolerance**2 * (whole @ whole):
                break
        return modes


def largest_ratio(system: ModalSystem, path: Path, memory: int, rough: bool) -> tuple[float, Path]:
    """The largest ratio found, and the path pushed in its direction.

    Args:
        rough: Whether to settle for a few percent. Any looser, and instabilities are missed.
    """
    problem = system.problem
    part = _forced_part(problem, path)
    part = part.with_points(3) if rough else part
    linearisation = _Linearisation(system, part, memory, 0.025 if rough else 1e-3)
    equations, linear = linearisation.equations, problem.linear
    p = linear.to_modes(part.p, dual=True)
    norm = equations.dot(p, equations.forcing(p, part.x)).sqrt()
    # An event's observable stays put, to first order, along directions orthogonal to p.
    fixed = [] if problem.end.level is None else [p / norm]
    directions: list[Tensor] = []
    responses: list[Tensor] = []
    ends: list[Tensor] = []
    ratios = norm.new_zeros(_MOST_DIRECTIONS, _MOST_DIRECTIONS)
    values, mixtures = norm.new_zeros(0), ratios[:1, :1]
    direction, sizes, component = random_direction(problem, part), 1.0, least_component(problem)
    for count in range(_MOST_DIRECTIONS):
        forcing = equations.forcing(direction, part.x)
        if earlier := fixed + directions:
            overlaps = torch.stack(equations.dots(forcing, *earlier)).to(direction.dtype)
            direction = direction - torch.tensordot(overlaps, torch.stack(earlier), 1)
        forcing = equations.forcing(direction, part.x)
        size = float(equations.dot(direction, forcing).sqrt())
        sizes *= size if count else 1.0
        # Lanczos' polynomial at 1 is the factor by which an unstable direction has been amplified.
        amplified = float((1 - values).prod()) * component > sizes
        if not size > 0 or amplified or (count and values[-1] > 1.5):
            break
        directions.append(direction / size)
        responses.append(linearisation.respond(forcing / size))
        along, at_end = linearisation.curvature(responses[-1])
        ends.append(equations.last(responses[-1]))
        row = torch.stack(equations.dots(along, *responses)) + torch.stack(ends) @ at_end
        ratios[count, : count + 1] = row.nan_to_num(0, 0, 0)
        values, mixtures = torch.linalg.eigh(ratios[: count + 1, : count + 1])
        direction = linearisation.pull_back(along, at_end)
    if not directions:
        return 0.0, path
    weights = (0.2 * norm * mixtures[:, -1]).to(p.dtype)
    x = linear.from_modes(torch.tensordot(weights, torch.stack(responses), 1))
    p = linear.from_modes(torch.tensordot(weights, torch.stack(directions), 1), dual=True)
    push = Path(part.edges, x, p).with_points(path.mesh.points)
    pushed = replace(path, x=path.x.clone(), p=path.p.clone())
    pushed.x[-len(x) :] += push.x
    pushed.p[-len(x) :] += push.p
    return float(values[-1]), pushed


def _forced_part(problem: Problem, path: Path) -> Path:
    p = path.p.flatten(0, 1)
    power = (p * problem.noise.apply(path.x.flatten(0, 1), p)).sum(1).view_as(path.mesh.weights)
    spent = (power * path.mesh.weights).sum(1).cumsum(0)
    first = int((spent < 1e-3 * spent[-1]).sum())
    return Path(path.edges[first:], path.x[first:], path.p[first:], path.multiplier)


def least_component(problem: Problem) -> float:
    """An eighth of the share that `random_direction` typically has of any one direction."""
    variances = problem.noise.variances(problem.start)
    forced_modes = float(variances.sum() ** 2 / variances.square().sum())
    return 1 / (8 * math.sqrt(2 * forced_modes))


def random_direction(problem: Problem, path: Path) -> Tensor:
    """A momentum in modes that has no symmetry, and is large while the path is forced."""
    p = path.p.flatten(0, 1)
    power = (p * problem.noise.apply(path.x.flatten(0, 1), p)).sum(1, keepdim=True).clamp(min=0)
    spent = (power * path.mesh.weights.view(-1, 1)).cumsum(0)
    early, late = problem.space.random(2, problem.space.size)
    direction = power.sqrt() * torch.lerp(early, late, spent / spent[-1])
    return problem.linear.to_modes(direction.view_as(path.p), dual=True)
