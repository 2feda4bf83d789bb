"""Seeded random problems whose least action is known.

Gradient systems with a transverse part, b = −(a + Q)∇U with Q antisymmetric, have the
quasipotential 2U. A linear system dy = −By dt + σ dW has the action ½⟨y,W⁻¹y⟩ with its Gramian W,
and keeps it under the change of variables y = g(x), which makes the noise depend on the state.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.optimize import minimize
from torch import Tensor

import torchinstanton as ti

Array = Any
Function = Callable[[Tensor], Tensor]

_SIZES = (1, 2, 2, 2, 3, 3, 4, 5, 8, 12, 20, 40, 100)
_ENDS = ("point", "event", "cost", "ball")
# Draws whose linearised path turns by more radians than this in a relaxation time are redrawn.
_MOST_RADIANS = 60.0
# The lowest point on a sphere is first found with the squared radius in so many equal shares.
_SHARES = 300


@dataclass(frozen=True)
class Draw:
    """The arguments of `ti.solve`, the least action, and what was drawn."""

    arguments: dict[str, Any]
    action: float
    traits: dict[str, Any]


@dataclass(frozen=True)
class _System:
    """A problem in natural units. Its `target` is the end point unless the end is a ball."""

    drift: Function
    covariance: Array | Function
    target: Array
    observable: Function
    action: float
    duration: float = math.inf


def draw(seed: int) -> Draw:
    """The problem with this number."""
    rng = np.random.default_rng(seed)
    n, end = int(rng.choice(_SIZES)), str(rng.choice(_ENDS))
    family = str(rng.choice(["gibbs", "gibbs", "linear", "transformed"]))
    while True:
        traits = {
            "family": family,
            "end": end,
            "size": n,
            "rank": int(rng.choice([n, n, n, max(1, n - 1), (n + 1) // 2])),
            "stiffness": float(rng.choice([1, 3, 10, 100, 1000])),
            "rotation": float(rng.choice([0, 0.3, 1, 5, 20])),
        }
        rates = traits["stiffness"] ** np.linspace(0, 1, n)
        axes, mobility, a = _linear_algebra(rng, n, traits["rank"], traits["rotation"])
        matrix = mobility @ axes @ np.diag(rates) @ axes.T
        eigenvalues = np.linalg.eigvals(matrix)
        decay = eigenvalues.real.min()
        if decay > 0.02 and (abs(eigenvalues.imag) < _MOST_RADIANS * eigenvalues.real).all():
            break
    if family == "gibbs":
        system = _gibbs(rng, rates, axes, mobility, a, end)
    else:
        duration = float(rng.choice([math.inf, 0.3, 2, 20])) / decay
        system = _linear(rng, matrix, a, duration, end, bent=family == "transformed")
    spread = float(rng.choice([0, 0, 3]))
    units, speed = 10 ** rng.uniform(-spread, spread, n), 10 ** rng.uniform(-spread, spread)
    traits |= {"duration": system.duration * decay, "decades": spread}
    return Draw(_in_units(system, end, torch.tensor(units), float(speed)), system.action, traits)


def _linear_algebra(
    rng: np.random.Generator, n: int, rank: int, rotation: float
) -> tuple[Array, Array, Array]:
    """Principal axes of the well, a + Q, and a."""
    axes, forced = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
    a = forced[:, :rank] * rng.uniform(0.5, 2, rank) @ forced[:, :rank].T
    twist = rng.normal(size=(n, n))
    twist -= twist.T
    return axes, a + rotation * twist / max(np.linalg.norm(twist, 2), 1e-9), (a + a.T) / 2


def _gibbs(
    rng: np.random.Generator, rates: Array, axes: Array, mobility: Array, a: Array, end: str
) -> _System:
    """U = Σ rate·(y²/2 + c₃y³/3 + c₄y⁴/4) on the principal axes. It is convex, as c₃² < 3c₄."""
    n = len(rates)
    quartic = rng.uniform(0.2, 2, n)
    cubic = rng.uniform(-0.8, 0.8, n) * np.sqrt(3 * quartic)

    def energy(y: Array) -> float:
        return float(rates @ (y**2 * (1 / 2 + y * (cubic / 3 + y * quartic / 4))))

    def slope(y: Array) -> Array:
        return rates * y * (1 + y * (cubic + y * quartic))

    k, c3, c4, to_axes, push = map(torch.tensor, (rates, cubic, quartic, axes, mobility @ axes))

    def drift(x: Tensor) -> Tensor:
        y = x @ to_axes
        return -(k * y * (1 + y * (c3 + y * c4))) @ push.T

    y = rng.normal(size=n) / np.sqrt(rates)
    y *= rng.uniform(0.5, 2) / np.linalg.norm(y * np.sqrt(rates))
    if end != "ball":
        momentum = torch.tensor(2 * axes @ slope(y))
        return _System(drift, a, axes @ y, lambda x: x @ momentum, 2 * energy(y))
    radius = rng.uniform(0.5, 2)

    def on_sphere(v: Array) -> tuple[float, Array]:
        size = np.linalg.norm(v)
        force = slope(radius * v / size)
        return energy(radius * v / size), radius / size * (force - v * (v @ force) / size**2)

    lengths = -np.sign(cubic)[:, None] * radius * np.linspace(0, 1, _SHARES + 1) ** 0.5
    parts = lengths**2 * (1 / 2 + lengths * (cubic[:, None] / 3 + lengths * quartic[:, None] / 4))
    best = lengths[range(n), _least_split(rates[:, None] * parts)]
    corners = np.concatenate([[best], np.eye(n), -np.eye(n), rng.normal(size=(20, n))])
    least = min(minimize(on_sphere, v, jac=True, method="L-BFGS-B", tol=1e-15).fun for v in corners)
    return _System(drift, a, radius * axes[:, 0], lambda x: x.square().sum(1), 2 * least)


def _least_split(costs: Array) -> list[int]:
    """One column for each row, with the sum `_SHARES` and least cost, by dynamic programming."""
    shares = np.arange(_SHARES + 1)
    rest, least, choices = shares[:, None] - shares, costs[0], []
    for row in costs[1:]:
        totals = np.where(rest >= 0, least[rest] + row, np.inf)
        least, choices = totals.min(1), [totals.argmin(1), *choices]
    split: list[int] = []
    for choice in choices:
        split.insert(0, choice[_SHARES - sum(split)])
    return [_SHARES - sum(split), *split]


def _linear(
    rng: np.random.Generator, matrix: Array, a: Array, duration: float, end: str, bent: bool
) -> _System:
    """The system for y, or if `bent` that for x with y = sinh x."""
    gramian = solve_continuous_lyapunov(matrix, a)
    if math.isfinite(duration):
        flow = expm(-duration * matrix)
        gramian = gramian - flow @ gramian @ flow.T
    p = rng.normal(size=len(a))
    p *= rng.uniform(0.5, 2) / math.sqrt(p @ gramian @ p)
    y = gramian @ p
    action = (y @ y / np.linalg.eigvalsh(gramian)[-1] if end == "ball" else p @ y) / 2
    rates, noise, momentum = map(torch.tensor, (matrix, a, p))
    forward = torch.sinh if bent else torch.positive

    def observable(x: Tensor) -> Tensor:
        return forward(x).square().sum(1) if end == "ball" else forward(x) @ momentum

    if not bent:
        return _System(lambda x: -x @ rates.T, a, y, observable, float(action), duration)
    return _System(
        lambda x: -x.sinh() @ rates.T / x.cosh(),
        lambda x: noise / (x.cosh()[:, :, None] * x.cosh()[:, None]),
        np.arcsinh(y),
        observable,
        float(action),
        duration,
    )


def _in_units(system: _System, end: str, units: Tensor, speed: float) -> dict[str, Any]:
    """The arguments of `ti.solve` for the state units·x and the time t/speed."""
    scale, given = speed * torch.outer(units, units), system.covariance
    covariance = (
        (lambda x: scale * given(x / units)) if callable(given) else scale * torch.tensor(given)
    )

    def observable(x: Tensor) -> Tensor:
        return system.observable(x / units)

    target = units * torch.tensor(system.target)
    level = float(observable(target[None]))
    ends = {"point": ti.Point(target), "cost": ti.Cost(lambda x: -observable(x))}
    return {
        "model": ti.Model(lambda x: speed * units * system.drift(x / units), covariance),
        "start": torch.zeros_like(units),
        "end": ends.get(end) or ti.Event(observable, level),
        "duration": system.duration / speed,
    }
