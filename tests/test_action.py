import math

import pytest
import torch

import torchinstanton as ti
from torchinstanton import models

DOUBLE_WELL = ti.Model(lambda x: x - x**3)


def underdamped():
    return ti.Model(lambda s: torch.stack([s[:, 1], s[:, 0] - s[:, 0] ** 3 - s[:, 1]], 1), [0, 2])


def line(first, last, points):
    return torch.linspace(first, last, points, dtype=torch.float64)


def problem(name):
    def tensor(*values):
        return torch.tensor(values, dtype=torch.float64)

    burgers, field = models.Burgers(128), tensor(*[0] * 128)
    multiplicative = ti.Model(lambda x: x - x**3, lambda x: (1 + x**2 / 2)[:, :, None])
    tiny = ti.Model(lambda s: torch.stack([1e-6 * s[:, 1], -1e6 * s[:, 0] - s[:, 1]], 1), [0, 1])
    return {
        "spiral": (models.OrnsteinUhlenbeck(), tensor(0, 0), ti.Momentum([4, 1])),
        "over a saddle": (models.MaierStein(), tensor(-1, 0), ti.Point([1, 0])),
        "singular": (underdamped(), tensor(-1, 0), ti.Point([0, 0])),
        "badly scaled": (tiny, tensor(0, 0), ti.Event(lambda s: s[:, 0], 1e-6)),
        "multiplicative": (multiplicative, tensor(-1), ti.Point([0])),
        "white field": (models.Phi4(32), field[:32], ti.Cost(lambda u: -2 * u[:, 16])),
        "band-limited": (burgers, field, ti.Event(burgers.gradient(), -3)),
    }[name]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The grid of")
@pytest.mark.parametrize(
    "name",
    [
        *["spiral", "over a saddle", "singular", "badly scaled", "multiplicative", "band-limited"],
        pytest.param("white field", marks=pytest.mark.slow),
    ],
)
def test_both_actions_of_an_instanton_are_its_own(name):
    model, start, end = problem(name)
    # The speed on the curve comes from modes so faint that the default leaves them rough.
    result = ti.solve(model, start, end, tol=1e-10 if name == "band-limited" else None)
    expected = pytest.approx(result.action.item(), rel=1e-5)
    assert ti.action(model, result.x, result.t).item() == expected
    assert ti.geometric_action(model, result.x).item() == expected


def test_timed_action_of_a_straight_line_is_exact():
    # ½∫(2 + 2t)²/4 dt over one unit of time.
    t = line(0, 1, 2)
    assert ti.action(ti.Model(lambda x: -x, 4.0), 2 * t, t).item() == pytest.approx(7 / 6)


def test_a_driven_model_reads_the_paths_own_clock():
    model, t = ti.Model(lambda t, x: t[:, None] + 0 * x, time_dependent=True), line(1, 2, 5)
    assert ti.action(model, 0 * t[:, None], t).item() == pytest.approx(7 / 6)
    with pytest.raises(ValueError, match="depends on time"):
        ti.geometric_action(model, t[:, None])


def test_a_path_may_start_at_minus_infinity_from_a_fixed_point_only():
    t = torch.cat([line(0, 0, 1) - math.inf, line(-3, 0, 40)])
    model = ti.Model(lambda x: -x)
    assert ti.action(model, t.exp(), t).item() == pytest.approx(1, rel=1e-7)
    with pytest.raises(ValueError, match="fixed point"):
        ti.action(model, t.exp() + 1, t)


def test_geometric_action_ignores_spacing_and_repeated_points():
    x = torch.cat([line(0, 1, 30) ** 3 - 1, line(0, 0, 3), line(0, 1, 7)])
    assert ti.geometric_action(DOUBLE_WELL, x).item() == pytest.approx(0.5, rel=1e-6)
    assert ti.geometric_action(DOUBLE_WELL, [0.3, 0.3]).item() == 0


def test_corners_are_not_rounded_off():
    # With a constant drift each leg costs |v||b| − ⟨v,b⟩.
    model = ti.Model(lambda x: 0 * x + x.new_tensor([-1, 0]))
    s = line(0, 1, 11)
    path = torch.cat([torch.stack([s, 0 * s], 1), torch.stack([1 + 0 * s, s], 1)[1:]])
    assert ti.geometric_action(model, path).item() == pytest.approx(3, rel=1e-9)


def test_a_path_that_the_noise_cannot_produce_costs_infinity():
    t = line(0, 1, 50)
    sliding = torch.stack([t - 1, 0 * t], 1)
    backward = torch.stack([t - 1, -1 + 0 * t], 1)
    for cost in (
        lambda: ti.action(underdamped(), sliding, t),
        lambda: ti.geometric_action(underdamped(), sliding),
        lambda: ti.geometric_action(underdamped(), backward),
    ):
        with pytest.warns(RuntimeWarning, match="cannot produce"):
            assert cost().item() == math.inf


def test_a_mode_outside_the_band_of_the_noise_costs_infinity():
    t, angle = line(0, 1, 20), line(0, math.tau, 65)[:-1]
    with pytest.warns(RuntimeWarning, match="cannot produce"):
        cost = ti.action(models.KdV(64), t[:, None] * torch.cos(5 * angle), t)
    assert cost.item() == math.inf


def test_gradients_in_the_path_and_the_parameters_match_differences():
    t = line(0, 1, 6)
    x = torch.stack([t, t.sin()], 1).requires_grad_()
    k = line(1.5, 1.5, 1).requires_grad_()

    def cost(x, k):
        return ti.action(ti.Model(lambda y: -k * y - y**3, k * k.new_tensor([1, 2])), x, t)

    assert torch.autograd.gradcheck(cost, (x, k), fast_mode=True)


@pytest.mark.parametrize(
    ("x", "t", "cause"),
    [
        ([0.0], [0.0], "two or more"),
        ([0.0, 1.0], [0.0, 1.0, 2.0], "one time for each"),
        ([0.0, 1.0], [1.0, 0.0], "increase"),
        ([0.0, 1.0], [0.0, math.nan], "NaN"),
    ],
)
def test_bad_paths_are_named(x, t, cause):
    with pytest.raises(ValueError, match=cause):
        ti.action(DOUBLE_WELL, x, t)
