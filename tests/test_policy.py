"""Which solver `method=None` picks, and when it changes over."""

import math

import pytest
import torch

import torchinstanton as ti
from torchinstanton import models
from torchinstanton._problem.build import build_problem
from torchinstanton._solve import begin
from torchinstanton._solvers import policy


def burgers(points, value):
    model = models.Burgers(points)
    return model, torch.zeros(points, dtype=torch.float64), ti.Event(model.gradient(), value)


def box():
    model = models.NavierStokes3D(8, cutoff=2.1)
    return model, torch.zeros(3, 8, 8, 8, dtype=torch.float64), ti.Event(model.strain(), -1.0)


def decay(variances):
    return ti.Model(lambda x: -x, variances), [0.0] * 200, ti.Event(lambda x: x.sum(1), 1.0)


@pytest.mark.parametrize(
    ("problem", "names"),
    [
        (lambda: burgers(32, -1), ["MinimumAction"]),
        (lambda: burgers(128, -1), ["ForwardBackward", "Marching", "MinimumAction"]),
        (lambda: burgers(512, -1), ["ForwardBackward", "Marching"]),
        (lambda: burgers(2**15, -1), ["Marching"]),
        (box, ["Marching"]),
        (lambda: decay([1.0] * 200), ["MinimumAction"]),
        (lambda: decay([0.0] + [1.0] * 199), ["ForwardBackward", "MinimumAction"]),
    ],
)
def test_no_large_state_falls_back_on_a_slow_solver(problem, names):
    solvers = policy.Automatic().solvers(build_problem(*problem(), math.inf))
    assert [type(solver).__name__ for solver in solvers] == names


@pytest.mark.parametrize(("value", "points"), [(-50, 1024), (-200, 2048)])
def test_a_strong_event_changes_over_early(value, points):
    run = begin(*burgers(points, value))
    while not run.phases or run.phases[-1].startswith("forward-backward"):
        run.step()
    assert run.phases[-2] == "forward-backward: continuation, stalled"
    assert run.iterations < 100


@pytest.mark.slow
def test_the_change_over_keeps_to_the_branch_of_the_continuation(monkeypatch):
    """Other local minima have the actions 62.9 and 105.1."""
    monkeypatch.setattr(policy, "_BREAK_EVEN", 40)
    model = models.KdV()
    event = ti.Event(model.height(), 8.39125)
    result = ti.solve(model, torch.zeros(256, dtype=torch.float64), event, duration=1, tol=1e-4)
    assert "forward-backward: continuation, stalled" in result.phases
    assert result.action.item() == pytest.approx(34.6955, rel=2e-4)


@pytest.mark.slow
def test_a_free_duration_is_not_given_to_a_solver_that_integrates():
    model, _, event = burgers(64, -1)
    problem = begin(model, torch.arange(64).double().sin(), event, duration="free").problem
    assert [type(s).__name__ for s in policy.Automatic().solvers(problem)] == ["MinimumAction"]


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(200,), (2, 20)])
def test_an_integral_over_a_large_state_is_solved_in_a_few_passes(shape):
    """For b = −x, the action of ∫x dt = 1 over the time T is 1/(2T − 4(1 − e⁻ᵀ) + 1 − e⁻²ᵀ)."""
    event = ti.Event(ti.Integral(lambda x: x.flatten(1)[:, 0]), 1.0)
    result = ti.solve(ti.Model(lambda x: -x), torch.zeros(shape).double(), event, duration=2)
    assert result.action.item() == pytest.approx(
        1 / (1 + 4 * math.exp(-2) - math.exp(-4)), rel=1e-6
    )
    assert result.iterations < 10
