"""The problems that the library is timed on. Each gives the arguments of `ti.solve`."""

import math
from typing import Any

import torch
from torch import Tensor

import torchinstanton as ti
from torchinstanton import models

Arguments = dict[str, Any]


def _posed(model: ti.Model, start: Any, end: Any, **options: Any) -> Arguments:
    start = torch.as_tensor(start, dtype=torch.float64)
    return {"model": model, "start": start, "end": end} | options


def burgers(
    value: float, points: int, viscosity: float = 0.5, steps: int | None = None
) -> Arguments:
    model = models.Burgers(points, viscosity=viscosity)
    method = None if steps is None else ti.ArclengthSweep(steps)
    return _posed(model, torch.zeros(points), ti.Event(model.gradient(), value), method=method)


def phi4() -> Arguments:
    model = models.Phi4()
    center = model.center()
    return _posed(model, torch.zeros(512), ti.Cost(lambda phi: -2 * center(phi)))


def kdv() -> Arguments:
    model = models.KdV()
    return _posed(model, torch.zeros(256), ti.Event(model.height(), 8.39125), duration=1)


def navier_stokes(points: int, observable: str = "strain", value: float = 15) -> Arguments:
    model = models.NavierStokes2D(points)
    return _posed(model, torch.zeros(points, points), ti.Event(getattr(model, observable)(), value))


def navier_stokes_3d(points: int, observable: str, value: float) -> Arguments:
    model = models.NavierStokes3D(points)
    event = ti.Event(getattr(model, observable)(), value)
    return _posed(model, torch.zeros(3, *model.grid.points), event, duration=1)


def mhd(points: int, value: float) -> Arguments:
    model = models.MHD2D(points, magnetic_forcing=0.01)
    return _posed(model, torch.zeros(2, points, points), ti.Event(model.current(), value))


def planar() -> Arguments:
    def drift(state: Tensor) -> Tensor:
        x, y = state.unbind(-1)
        return torch.stack([-x - x * y, x * x - 4 * y], -1)

    event = ti.Event(lambda state: state[:, 0] + 2 * state[:, 1], 3)
    return _posed(ti.Model(drift, [1, 0.25]), [0, 0], event, duration=1)


def maier_stein(beta: float) -> Arguments:
    return _posed(models.MaierStein(beta), [-1, 0], ti.Point([0, 0]))


def mueller_brown() -> Arguments:
    height, a, b, c, x0, y0 = torch.tensor(
        [
            [-200, -100, -170, 15],
            [-1, -1, -6.5, 0.7],
            [0, 0, 11, 0.6],
            [-10, -10, -6.5, 0.7],
            [1, 0, -0.5, -1],
            [0, 0.5, 1.5, 1],
        ],
        dtype=torch.float64,
    )

    def drift(state: Tensor) -> Tensor:
        x, y = state[:, :1] - x0, state[:, 1:] - y0
        terms = height * torch.exp(a * x * x + b * x * y + c * y * y)
        slopes = torch.stack([2 * a * x + b * y, b * x + 2 * c * y], 1)
        return -(terms[:, None] * slopes).sum(-1)

    return _posed(ti.Model(drift), [-0.558224, 1.441726], ti.Point([0.623499, 0.028038]))


def underdamped() -> Arguments:
    def drift(state: Tensor) -> Tensor:
        x, v = state.unbind(-1)
        return torch.stack([v, x - x**3 - v], -1)

    return _posed(ti.Model(drift, [0, 2]), [-1, 0], ti.Point([0, 0]))


def state_noise() -> Arguments:
    model = ti.Model(lambda x: x - x**3, lambda x: (1 + x * x / 2)[..., None])
    return _posed(model, [-1], ti.Point([0]))


def finite_duration() -> Arguments:
    return _posed(ti.Model(lambda x: -x), [0], ti.Point([2]), duration=1)


def allen_cahn(length: float = math.pi) -> Arguments:
    return _posed(models.AllenCahn(64, length), torch.ones(64), ti.Point(torch.zeros(64).double()))
