"""The Arnoldi process and the second variation, against dense algebra and exact eigenvalues."""

import math

import pytest
import torch

import torchinstanton as ti
from torchinstanton import models
from torchinstanton._discretisation.path import Path
from torchinstanton._fluctuations.second_variation import SecondVariation
from torchinstanton._linalg.krylov import Arnoldi
from torchinstanton._problem.build import build_problem

DECAY = ti.Model(lambda x: -x)


def zeros(*shape):
    return torch.zeros(shape, dtype=torch.float64)


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def path_of(problem, result):
    x, p = (problem.space.flatten(rows.detach()) for rows in (result.x, result.p))
    return Path.from_nodes(result._edges, x, p * problem.space.cell_volume, result.multiplier)


@pytest.mark.parametrize("block", [1, 3])
def test_arnoldi_keeps_its_relation_in_a_metric(block):
    matrix, weights = normal(20, 20), 1 + normal(20).square()
    process = Arnoldi(lambda rows: rows @ matrix.T, normal(block, 20), 12, lambda v: v * weights)
    while process.extend():
        pass
    identity = torch.eye(12, dtype=torch.float64)
    torch.testing.assert_close(process.basis @ process.duals.T, identity)
    inside = process.projection.T @ process.basis
    torch.testing.assert_close(process.duals @ matrix.T, inside + process.residuals(identity))


def test_lanczos_stops_in_an_invariant_space_with_its_eigenvalues():
    values = torch.tensor([-2.0, 0.5, 3.0], dtype=torch.float64).repeat(5)
    process = Arnoldi(lambda rows: rows * values, normal(1, 15), 15)
    while process.extend():
        pass
    torch.testing.assert_close(process.ritz_pairs()[0], values[:3])


def test_lanczos_bounds_the_share_of_an_eigenvector_that_it_has_not_found():
    values, start = torch.linspace(-0.5, 0.5, 50, dtype=torch.float64), normal(1, 50)
    values[0], start[0, 0] = 1.01, 1e-4
    process, share = Arnoldi(lambda rows: rows * values, start, 6), 1e-4 / start.norm()
    while process.extend():
        assert process.component_bound(1.0) >= share
    assert process.component_bound(1.0) < 1e-2


@torch.no_grad()
def largest_eigenvalue(problem, path):
    operator = SecondVariation(problem, path, 1e-5)
    lanczos = Arnoldi(operator, operator.project(normal(1, operator.size)), 12)
    while lanczos.extend():
        pass
    return lanczos.ritz_pairs()[0][-1].item()


@pytest.mark.parametrize("bend", [0.5, 1.5])
def test_the_eigenvalue_on_a_parabola_is_its_curvature(bend):
    problem = build_problem(
        DECAY, zeros(2), ti.Event(lambda x: x[:, 0] + bend * x[:, 1] ** 2 / 2, 1), math.inf
    )
    path = path_of(problem, ti.solve(DECAY, zeros(2), ti.Event(lambda x: x[:, 0], 1)))
    assert largest_eigenvalue(problem, path) == pytest.approx(bend, rel=1e-3)


@pytest.mark.slow
def test_a_rotation_is_a_zero_mode_under_noise_that_depends_on_the_state():
    model = ti.Model(
        lambda x: -x, lambda x: torch.eye(2, device=x.device) + x[:, :, None] * x[:, None] / 2
    )
    path = ti.solve(model, zeros(2), ti.Event(lambda x: x[:, 0], 1))
    problem = build_problem(
        model, zeros(2), ti.Event(lambda x: x.square().sum(1) / 2, 0.5), math.inf
    )
    assert largest_eigenvalue(problem, path_of(problem, path)) == pytest.approx(1, abs=3e-3)


def test_the_operator_of_a_field_is_symmetric_and_acts_on_each_row_alone():
    model = models.Burgers(64, length=math.tau)
    event = ti.Event(model.gradient(), -2)
    problem = build_problem(model, zeros(64), event, 2.0)
    path = path_of(problem, ti.solve(model, zeros(64), event, duration=2))
    with torch.no_grad():
        operator = SecondVariation(problem, path, 1e-8)
        rows = normal(3, operator.size)
        images = operator(rows)
        torch.testing.assert_close(rows @ images.T, images @ rows.T, atol=1e-6, rtol=1e-5)
        torch.testing.assert_close(operator(rows[:1]), images[:1], atol=1e-7, rtol=0)
    assert images.norm() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, ti.Marching()], ids=["minimum action", "marching"])
@pytest.mark.parametrize("excess", [1.02, 1.035, 1.1])
def test_a_weak_instability_among_many_stable_directions_is_found(excess, method):
    """The symmetric path has the action 1. It is a saddle once the coupling exceeds 0.917623."""

    def solve(size, **options):
        def drift(x):
            return torch.cat([0.917623 * excess * x[:, 1:2] ** 2 - x[:, :1], -x[:, 1:]], 1)

        return ti.solve(ti.Model(drift), zeros(size), ti.Event(lambda x: x[:, 0], 1), **options)

    least = solve(2).action.item()
    assert least < 1 - 3e-4
    assert solve(40, method=method).action.item() == pytest.approx(least, rel=2e-6)
