"""Fixed points, and what an infinite duration asks of the start and the end."""

import math

import pytest
import torch
from torch import nn

import torchinstanton as ti
from torchinstanton.models import AllenCahn, Burgers, MaierStein, Phi4

SCALES = [(1, 1), (1e-4, 1), (1e4, 1), (1, 1e-4), (1, 1e4)]


def first(x):
    return x[:, 0]


def double_well(rate=1.0, size=1.0):
    """Wells at ±√2·size, which cost 2 to leave."""
    return ti.Model(lambda x: rate * x * (2 - (x / size) ** 2), rate * size**2)


def wave(points):
    return torch.cos(torch.arange(points, dtype=torch.float64) * math.tau / points)


@pytest.mark.parametrize(("rate", "size"), SCALES)
def test_newton_finds_wells_and_saddles_at_any_scale(rate, size):
    model = double_well(rate, size)
    well, saddle = ti.fixed_point(model, [3 * size]), ti.fixed_point(model, [0.3 * size])
    assert (well.stable, saddle.stable) == (True, False)
    assert float(well.x) == pytest.approx(math.sqrt(2) * size, rel=1e-14)
    assert abs(float(saddle.x)) < 1e-14 * size
    assert complex(well.eigenvalues) == pytest.approx(-4 * rate)


def test_components_may_have_very_different_units():
    units = torch.tensor([1e4, 1e-4], dtype=torch.float64)
    model = ti.Model(lambda x: units * (MaierStein()(x / units) + 0.1))
    plain = ti.fixed_point(ti.Model(lambda x: MaierStein()(x) + 0.1), [1.0, 0.0])
    scaled = ti.fixed_point(model, [1e4, 0.0])
    torch.testing.assert_close(scaled.x / units, plain.x, rtol=1e-10, atol=0)
    assert scaled.stable


@pytest.mark.slow
def test_a_float32_networks_fixed_point_is_found_to_its_precision():
    network = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 2))
    network[2].bias.data -= network(torch.zeros(2)).detach() - 1e-3
    model = ti.Model(lambda x: network(x) - x)
    point = ti.fixed_point(model, torch.zeros(2))
    assert point.x.dtype == torch.float32
    assert model(point.x[None]).abs().max() < 3e-7 < point.x.abs().min()
    rounded, exact = (ti.solve(model, x, ti.Event(first, 1.0)) for x in (0 * point.x, point.x))
    assert float(rounded.action) == pytest.approx(float(exact.action), rel=1e-5)


@pytest.mark.parametrize("points", [64, 256, 2048])
def test_the_saddle_of_a_field_has_one_unstable_mode(points):
    model = AllenCahn(points, length=10.0)
    saddle = ti.fixed_point(model, wave(points))
    assert model(saddle.x[None]).abs().max() < 1e-8
    assert not saddle.stable
    # The Lamé equation: its modes are known from the amplitude, and one is the translation.
    m = float(saddle.x.max() ** 2 / (2 - saddle.x.max() ** 2))
    growth = 2 * math.sqrt(1 - m + m**2) / (1 + m) - 1
    assert saddle.eigenvalues[:2].real.tolist() == pytest.approx([growth, 0], abs=1e-5)


@pytest.mark.parametrize(("shift", "stable"), [(-0.1, True), (0.1, False)])
def test_a_localised_mode_decides_the_stability_of_a_large_field(shift, stable):
    grid = ti.Grid(4200, 40.0)
    (k,) = grid.wavenumbers()
    # This well has one bound state, which grows at the rate 1.
    potential = 2 / torch.cosh(torch.arange(-2100, 2100, dtype=k.dtype) * grid.cell_volume) ** 2

    def drift(u):
        return torch.fft.irfft(-(k**2) * torch.fft.rfft(u)) + (potential - 1 + shift) * u

    point = ti.fixed_point(ti.Model(drift, grid=grid), torch.zeros_like(potential))
    assert point.stable == stable
    assert float(point.eigenvalues[0].real) == pytest.approx(shift, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("points", [64, 512])
def test_newton_keeps_a_conserved_quantity(points):
    point = ti.fixed_point(Burgers(points), 0.3 + 0.01 * wave(points))
    torch.testing.assert_close(point.x, torch.full_like(point.x, 0.3), rtol=1e-9, atol=0)
    assert point.stable


def test_a_closed_reaction_keeps_its_total():
    model = ti.Model(lambda x: (x[:, 1] - x[:, 0] ** 2)[:, None] * x.new_tensor([2.0, -1.0]))
    assert ti.fixed_point(model, [2.0, 0.5]).x.tolist() == pytest.approx([1.0, 1.0])


@pytest.mark.parametrize("drift", [lambda x: 1 + x**2, lambda x: 1e-9 + x**2, torch.ones_like])
def test_a_drift_without_a_zero_is_reported(drift):
    with pytest.raises(RuntimeError, match="no fixed point"):
        ti.fixed_point(ti.Model(drift), [0.7])
    with pytest.raises(ValueError, match="not a fixed point"):
        ti.solve(ti.Model(drift), [0.0], ti.Point([1.0]))


@pytest.mark.parametrize(("rate", "size"), SCALES)
def test_a_rounded_start_is_polished_at_any_scale(rate, size):
    result = ti.solve(double_well(rate, size), [1.41 * size], ti.Point([0.0]))
    assert float(result.x[0]) == pytest.approx(math.sqrt(2) * size, rel=1e-14)
    assert float(result.action) == pytest.approx(2.0, rel=2e-6)


@pytest.mark.parametrize("size", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("kind", ["point", "event", "square", "momentum"])
def test_zero_stands_for_a_fixed_point_that_is_near_compared_with_the_end(size, kind):
    end = {
        "point": ti.Point([size]),
        "event": ti.Event(first, size),
        "square": ti.Event(lambda x: x[:, 0] ** 2, size**2),
        "momentum": ti.Momentum([2 * size]),
    }[kind]
    result = ti.solve(ti.Model(lambda x: 1e-3 * size - x), [0.0], end)
    assert float(result.x[0]) == pytest.approx(1e-3 * size)
    with pytest.raises(ValueError, match=r"not a fixed point.*ti\.fixed_point.*finite duration"):
        ti.solve(ti.Model(lambda x: 0.2 * size - x), [0.0], end)


def test_a_start_that_is_off_in_an_unobserved_component_is_refused():
    with pytest.raises(ValueError, match=r"not a fixed point.*leads to \[-?0, -?0\]"):
        ti.solve(ti.Model(lambda x: -x), [0.0, 0.5], ti.Event(first, 1.0))


@pytest.mark.parametrize(("rate", "size"), SCALES)
def test_an_unstable_start_is_refused_at_any_scale(rate, size):
    with pytest.raises(ValueError, match=r"unstable.*finite duration"):
        ti.solve(double_well(rate, size), [0.0], ti.Point([size]))


@pytest.mark.parametrize("matrix", [[[1e-4, 0], [0, -1e4]], [[1e-3, 1], [-1, 1e-3]]])
def test_slow_growth_is_not_mistaken_for_a_marginal_mode(matrix):
    model = ti.Model(lambda x: x @ x.new_tensor(matrix))
    with pytest.raises(ValueError, match="unstable"):
        ti.solve(model, [0.0, 0.0], ti.Event(first, 1.0))


@pytest.mark.slow
def test_a_marginal_start_with_rounding_errors_is_accepted():
    model = Phi4(64)
    end = ti.Cost(lambda phi: -2 * model.center()(phi))
    result = ti.solve(model, 1e-7 * torch.randn(64, dtype=torch.float64), end)
    exact = model.energy(model.stationary(2.0))
    assert float(result.action) == pytest.approx(float(exact), rel=2e-6)


@pytest.mark.slow
def test_a_rounded_saddle_is_polished_only_if_the_action_stays_within_the_tolerance():
    model = ti.Model(lambda x: x - x**3)
    close, far = (ti.solve(model, [-1.0], ti.Point([-miss])) for miss in (1e-5, 5e-3))
    assert abs(float(close.x[-1])) < 1e-15
    assert float(far.x[-1]) == -5e-3
    assert float(close.action) == pytest.approx(0.5, rel=1e-6)
    assert float(far.action) == pytest.approx((1 - 5e-3**2) ** 2 / 2, rel=1e-6)
