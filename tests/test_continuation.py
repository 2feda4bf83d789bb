import math

import pytest
import torch

import torchinstanton as ti
from torchinstanton import models


def zeros(*shape):
    return torch.zeros(shape, dtype=torch.float64)


def first(x):
    return x[:, 0]


@pytest.mark.slow
def test_rate_function_keeps_the_order_and_passes_where_it_is_not_convex():
    # S = 2U with U = 1 − cos x is concave beyond π/2.
    values = [2.8, -1.0, 0.5, 2.0, 0.0, 1.5, -2.5]
    results = ti.rate_function(ti.Model(lambda x: -x.sin()), zeros(1), first, values)
    assert [r.action.item() for r in results] == pytest.approx(
        [2 - 2 * math.cos(z) for z in values], rel=2e-6
    )
    assert [r.multiplier for r in results] == pytest.approx(
        [2 * math.sin(z) for z in values], rel=1e-3
    )


@pytest.mark.slow
def test_rate_function_changes_to_the_branch_that_becomes_cheaper():
    # x² = z is met on the left first, and on the right for z > 1.
    model = ti.Model(lambda x: -x * (1 + 0.3 * x * (1 - 5 / 3 * x**2) / (1 + x**4)))
    values = torch.linspace(0.2, 3, 8, dtype=torch.float64)
    results = ti.rate_function(model, zeros(1), lambda x: x[:, 0] ** 2, values)
    sides = [
        [ti.geometric_action(model, [0, sign * math.sqrt(z)]).item() for sign in (-1, 1)]
        for z in values
    ]
    assert sides[0][0] < sides[0][1]
    assert sides[-1][0] > sides[-1][1]
    assert [r.action.item() for r in results] == pytest.approx(list(map(min, sides)), rel=1e-5)


@pytest.mark.slow
def test_a_failed_value_warns_and_does_not_lose_the_others():
    arguments = ti.Model(lambda x: -x), zeros(1), lambda x: x[:, 0].tanh(), [0.5, 2.0, 0.9]
    with pytest.warns(RuntimeWarning, match="1 of 3 values failed"):
        results = ti.rate_function(*arguments, max_iterations=100)
    assert [r.converged for r in results] == [True, False, True]
    assert results[2].action.item() == pytest.approx(math.atanh(0.9) ** 2, rel=2e-6)
    with pytest.raises(ti.ConvergenceError, match="position 1"):
        ti.rate_function(*arguments, max_iterations=100, throw=True)


def test_a_value_at_which_the_drift_raises_does_not_lose_the_others():
    def drift(x):
        if (x > 5).any():
            raise ValueError("beyond the table")
        return -x

    with pytest.warns(RuntimeWarning, match="Position 1 raised .*beyond the table"):
        results = ti.rate_function(ti.Model(drift), zeros(1), first, [0.5, 9, 1])
    actions = [result.action.item() for result in results]
    assert actions == pytest.approx([0.25, math.nan, 1], rel=2e-6, nan_ok=True)
    assert [result.converged for result in results] == [True, False, True]


@pytest.mark.slow
def test_burgers_rate_function_matches_a_direct_minimisation():
    model = models.Burgers()
    results = ti.rate_function(model, zeros(512), model.gradient(), [1, -0.3, -1, -3, -10, -20])
    assert [r.action.item() for r in results] == pytest.approx(
        [1.7803098, 0.10760463, 0.95985546, 5.2014852, 25.272441, 63.65163], rel=2e-6
    )
    assert [r.multiplier for r in results] == pytest.approx(
        [4.065090, -0.683023, -1.628048, -2.407181, -3.271056, -4.42034], rel=1e-4
    )


@pytest.mark.parametrize("progress", [True, False])
def test_progress_is_shown_unless_switched_off(capsys, progress):
    ti.rate_function(ti.Model(lambda x: -x), zeros(1), first, [1, 2], progress=progress)
    assert ("/2" in capsys.readouterr().err) == progress


@pytest.mark.slow
def test_quasipotential_of_a_transverse_drift_is_twice_the_potential():
    def drift(x):
        slope = x + x**3
        return -slope + 0.7 * torch.stack([-slope[:, 1], slope[:, 0]], 1)

    axis = torch.linspace(-1, 1, 5, dtype=torch.float64)
    points = torch.stack(torch.meshgrid(axis[::2], axis[1:4], indexing="ij"), -1)
    values = ti.quasipotential(ti.Model(drift), zeros(2), points)
    torch.testing.assert_close(values, (points**2 + points**4 / 2).sum(-1), rtol=3e-6, atol=1e-12)


@pytest.mark.slow
def test_quasipotential_takes_the_cheaper_side_of_a_switching_line():
    points = [[-0.15, y] for y in (0.3, 0.15, 0.05, -0.05, -0.15, -0.3)]
    values = ti.quasipotential(models.MaierStein(), zeros(2) - torch.eye(2)[0], points)
    torch.testing.assert_close(values, values.flip(0), rtol=3e-6, atol=0)


def test_a_point_that_cannot_be_reached_is_nan():
    model = ti.Model(lambda x: -x, [1, 0])
    with pytest.warns(RuntimeWarning, match="1 of 2 points failed"):
        values = ti.quasipotential(model, zeros(2), [[1, 0], [0, 1]])
    assert values[0].item() == pytest.approx(1, rel=2e-6)
    assert values[1].isnan()


def test_shapes_that_do_not_fit_are_named():
    model = ti.Model(lambda x: -x)
    with pytest.raises(ValueError, match="attractor's shape"):
        ti.quasipotential(model, zeros(2), zeros(4, 3))
    with pytest.raises(ValueError, match="list of numbers"):
        ti.rate_function(model, zeros(1), first, zeros(2, 2))
    assert ti.rate_function(model, zeros(1), first, []) == []
