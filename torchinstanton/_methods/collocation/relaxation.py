"""Accelerated relaxation of the whole path, for fields with any covariance.

Each iteration evaluates drift and adjoint on the whole path, and then solves the linear part of
Hamilton's equations exactly, p first. The nonlinearity is switched on in steps, which keeps the
iteration stable and on the branch that grows out of the linear response.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor

from ..._problem.problem import Problem
from ..anderson import Anderson
from .mesh import Mesh
from .modal_noise import modal_variances
from .path import Iteration, Path, Solver
from .propagator import Propagator

import os
P = lambda k, d: float(os.environ.get(k, d))
_HISTORY_BYTES = 2**30
_LONGEST_HISTORY = int(P("MEM", 60))


class _Operators:
    """What depends on the problem and the mesh alone."""

    def __init__(self, problem: Problem, mesh: Mesh) -> None:
        rates = problem.linear.rates
        # Growth is left to the nonlinear term, which also knows how it saturates.
        self.rates = rates - rates.real.clamp(min=0)
        self.propagator = Propagator(mesh, self.rates)
        self.variances, self.diagonal = modal_variances(problem)
        self.weights = mesh.weights[..., None] * problem.linear.weights

    def dot(self, p: Tensor, x: Tensor) -> Tensor:
        return torch.vdot((self.weights * p).flatten(), x.flatten()).real


@dataclass
class Relaxation(Solver):
    """Attributes:
    modes: `(2, intervals, points, modes)`: x − start, and p divided by the multiplier.
    """

    points: ClassVar[int] = int(P("Q", 5))

    edges: Tensor
    modes: Tensor
    multiplier: float
    strength: float
    anderson: Anderson
    reached: list[float] = field(default_factory=list)
    anchors: list[Tensor] = field(default_factory=list)
    norms: Tensor | None = None
    steps: int = 0
    best: float = math.inf
    best_step: int = 0
    last_action: float = math.inf
    _operators: _Operators | None = field(default=None, init=False)

    @staticmethod
    def memory(size: int) -> float:
        return 8.0 * size * 150 * 40

    @classmethod
    def begin(cls, problem: Problem, path: Path, cold: bool) -> Self:
        solver = cls._at(problem, path, 0.0 if cold else 1.0)
        return solver

    @classmethod
    def _at(cls, problem: Problem, path: Path, strength: float) -> Self:
        linear = problem.linear
        multiplier = path.multiplier if problem.end.level is not None else problem.end.gain
        x, p = linear.to_modes(path.x - problem.start), linear.to_modes(path.p, dual=True)
        modes = torch.stack([x, p / (multiplier or 1.0)])
        memory = min(_LONGEST_HISTORY, max(8, _HISTORY_BYTES // modes.nbytes))
        return cls(path.edges, modes, multiplier, strength, Anderson(memory))

    def moved(self, problem: Problem, path: Path) -> Self:
        return self._at(problem, path, 1.0)

    @cached_property
    def mesh(self) -> Mesh:
        return Mesh(self.edges, self.points)

    def path(self, problem: Problem) -> Path:
        x = problem.start + problem.linear.from_modes(self.modes[0])
        p = self.multiplier * problem.linear.from_modes(self.modes[1], dual=True)
        return Path(self.edges, x, p, self.multiplier)

    def ends(self, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
        linear, unit = problem.linear, self.mesh.element
        first_p = self.multiplier * unit.left @ linear.from_modes(self.modes[1, 0], dual=True)
        last_x = problem.start + unit.right @ linear.from_modes(self.modes[0, -1])
        return first_p, last_x, self.multiplier * problem.observe(last_x)[1]

    def _image(self, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
        if self._operators is None:
            self._operators = _Operators(problem, self.mesh)
        ops, linear, unit = self._operators, problem.linear, self.mesh.element
        x_modes, p_modes = self.modes
        x = problem.start + linear.from_modes(x_modes)
        p = linear.from_modes(p_modes, dual=True)
        drift, adjoint = problem.drift_and_adjoint(x.flatten(0, 1), p.flatten(0, 1))
        nonlinear = self.strength * (linear.to_modes(drift.view_as(x)) - ops.rates * x_modes)
        coupling = linear.to_modes(adjoint.view_as(x), dual=True) - ops.rates.conj() * p_modes
        last = unit.right @ x[-1]
        value, slope = problem.observe(last)
        slope_modes = linear.to_modes(slope, dual=True)
        new_p = ops.propagator.backward(self.strength * coupling, slope_modes)
        forcing = ops.variances * new_p
        power = ops.dot(new_p, forcing)
        level = problem.end.level
        multiplier = power.new_tensor(problem.end.gain)
        # ∫⟨p, b − ẋ⟩ by the adjoint equation
        free = ops.dot(new_p, nonlinear) - self.strength * ops.dot(coupling, x_modes) - slope @ (last - problem.start)
        if level is not None:
            if P("LIN", 0):
                response = ops.propagator.backward(torch.zeros_like(new_p), slope_modes)
                multiplier = (level - value + slope @ (last - problem.start) - ops.dot(response, nonlinear)) / ops.dot(response, forcing)
            else:
                multiplier = (level - value - free) / power
            action = multiplier * (level - value - free) - multiplier**2 * power / 2
        else:
            action = multiplier**2 * power / 2
        new_x = ops.propagator.forward(nonlinear + multiplier * forcing)
        return torch.stack([new_x, new_p]), multiplier, action

    def iterate(self, problem: Problem, accuracy: float, final: bool) -> Iteration:
        image, multiplier, action_t = self._image(problem)
        ops = self._operators
        if self.norms is None or self.strength == 0:
            w = ops.weights ** P("WP", 0.5)
            self.norms = w / (w * image).flatten(1).norm(dim=1).view(2, 1, 1, 1)
        difference = torch.view_as_real((image - self.modes) * self.norms).flatten()
        residual, self.multiplier, action = torch.stack([difference.norm(), multiplier, action_t]).tolist()
        if P("V", 0): print(f"  th={self.strength:.3f} K={len(self.mesh)} r={residual:.2e} S={action:.9f} mu={self.multiplier:.7f}")
        self.steps += 1
        if self.steps == 1: self.first = residual
        if residual < self.best:
            self.best, self.best_step = residual, self.steps
        goal = P("GOAL", 0.03) if self.strength < 1 else math.sqrt(accuracy) * (0.1 if final else 0.3)
        if self.strength == 0 or (self.strength < 1 and residual < goal):
            self.modes = image
            self.reached, self.anchors = [*self.reached[-1:], self.strength], [*self.anchors[-1:], image]
            stride = 1 if self.strength == 0 else (self.reached[1] - self.reached[0]) * min(3, (P("R0", 0.5) / self.first))
            self._aim(self.strength + stride)
            return Iteration(action, action, residual, 1.0)
        if self.reached and ((self.steps == 1 and residual > 1.5 * P("R0", 0.5)) or not residual < 1e3 or self.steps > self.best_step + 30):
            shrink = P("R0", 0.5) / residual if self.steps == 1 else 0.5
            self._aim(self.reached[-1] + (self.strength - self.reached[-1]) * shrink)
            return Iteration(action, action, residual, 1.0)
        if self.strength == 1 and residual < goal:
            self.modes = image
            self.anderson.forget_last()
            return Iteration(action, action, residual, residual**2, settled=True)
        beta = P("BETA", 1)
        mixed = self.anderson.mix(torch.view_as_real(torch.lerp(self.modes, image, beta)).flatten(), difference)
        self.modes = torch.view_as_complex(mixed.view(*image.shape, 2))
        return Iteration(action, action, residual, 1.0)

    def _aim(self, strength: float) -> None:
        self.strength = min(1.0, strength)
        self.modes = self.anchors[-1]
        if len(self.anchors) == 2:
            share = (self.strength - self.reached[0]) / (self.reached[1] - self.reached[0])
            self.modes = torch.lerp(self.anchors[0], self.anchors[1], share)
        self.steps, self.best, self.best_step = 0, math.inf, 0
        if P("KEEP", 0):
            self.anderson.forget_last()
        else:
            self.anderson = Anderson(self.anderson.memory)
            self.norms = None
