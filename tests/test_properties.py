"""Random systems with exact answers, their invariances, and extreme scales."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchinstanton as ti

seeds, sizes = st.integers(0, 2**31), st.integers(1, 4)
factors = st.floats(-4, 4).map(lambda exponent: 10**exponent)


def normals(seed, *shape):
    generator = torch.Generator(torch.get_default_device()).manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def positive(matrix):
    return matrix @ matrix.T / len(matrix) + 0.3 * torch.eye(len(matrix), dtype=matrix.dtype)


def linear_system(seed, size):
    """Any stable matrix B and covariance a, with the C that solves BC + CBᵀ = a."""
    first, second, third, vectors = normals(seed, 4, size, size)
    a, stationary = positive(first), positive(second)
    return (a / 2 + (third - third.T) / 2) @ stationary.inverse(), a, stationary, vectors[0]


def transverse_system(seed, size):
    """b = −(a + J)∇U with J antisymmetric, whose quasipotential is 2U."""
    first, second, third, vectors = normals(seed, 4, size, size)
    a, hessian = positive(first), positive(second)
    mobility = a + (third - third.T) / 2
    end = vectors[0] / vectors[0].norm()
    action = float(end @ hessian @ end + (end**4).sum() / 2)
    return (lambda x: -(x @ hessian + x**3) @ mobility.T), a, end, action


def reach(drift, a, end):
    return float(ti.solve(ti.Model(drift, a), torch.zeros_like(end), ti.Point(end)).action)


@pytest.mark.slow
@given(seeds, sizes)
def test_a_linear_system_agrees_with_its_stationary_covariance(seed, size):
    matrix, a, stationary, v = linear_system(seed, size)
    model, variance = ti.Model(lambda x: -x @ matrix.T, a), float(v @ stationary @ v)
    exact = {
        ti.Momentum(v): variance / 2,
        ti.Cost(lambda x: x @ v): variance / 2,
        ti.Event(lambda x: x @ v, 2.0): 2 / variance,
        ti.Point(stationary @ v): variance / 2,
    }
    for end, action in exact.items():
        result = ti.solve(model, torch.zeros_like(v), end)
        assert float(result.action) == pytest.approx(action, rel=2e-6)


@pytest.mark.slow
@given(seeds, sizes)
def test_a_transverse_system_costs_twice_its_potential_in_any_orientation(seed, size):
    drift, a, end, action = transverse_system(seed, size)
    turn = torch.linalg.qr(normals(seed + 1, size, size)).Q
    assert reach(drift, a, end) == pytest.approx(action, rel=2e-6)
    turned = reach(lambda x: drift(x @ turn) @ turn.T, turn @ a @ turn.T, turn @ end)
    assert turned == pytest.approx(action, rel=2e-6)


@pytest.mark.slow
@given(seeds, sizes, factors)
def test_stronger_noise_divides_the_action(seed, size, factor):
    drift, a, end, action = transverse_system(seed, size)
    assert reach(drift, factor * a, end) == pytest.approx(action / factor, rel=2e-6)


@pytest.mark.slow
@given(seeds, sizes, factors)
def test_the_unit_of_time_makes_no_difference(seed, size, factor):
    drift, a, end, action = transverse_system(seed, size)
    assert reach(lambda x: factor * drift(x), factor * a, end) == pytest.approx(action, rel=2e-6)


@pytest.mark.slow
@given(seeds, sizes, factors)
def test_the_unit_of_the_state_makes_no_difference(seed, size, factor):
    drift, a, end, action = transverse_system(seed, size)
    scaled = reach(lambda x: factor * drift(x / factor), factor**2 * a, factor * end)
    assert scaled == pytest.approx(action, rel=2e-6)


@pytest.mark.parametrize("rate", [1e-4, 1e4])
@pytest.mark.parametrize("size", [1e-4, 1e4])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 2e-6), (torch.float32, 1e-4)])
def test_extreme_rates_and_sizes_need_no_settings(rate, size, dtype, tolerance):
    model = ti.Model(lambda x: -rate * (x + size * torch.sin(x.to(dtype) / size) / 2))
    exact = rate * size**2 * (2 - math.cos(1))
    slope = rate * size * (2 + math.sin(1))
    for end in ti.Event(lambda x: x[:, 0], size), ti.Momentum([slope]), ti.Point([size]):
        assert float(ti.solve(model, [0.0], end).action) == pytest.approx(exact, rel=tolerance)


def test_time_scales_may_be_a_thousand_apart():
    rates, end = torch.tensor([[1.0, 1000.0], [1.0, 0.03]], dtype=torch.float64)
    exact = float(rates @ (end**2 + end**4 / 2))
    assert reach(lambda x: -rates * (x + x**3), 1.0, end) == pytest.approx(exact, rel=2e-6)


@pytest.mark.slow
def test_a_weakly_damped_spiral_may_take_twenty_turns():
    mobility = torch.tensor([[1.0, 40.0], [-40.0, 1.0]], dtype=torch.float64)
    model = ti.Model(lambda x: -(x * (1 + (x**2).sum(1, keepdim=True) / 4)) @ mobility)
    result = ti.solve(model, [0.0, 0.0], ti.Event(lambda x: x[:, 0], 1.0))
    assert float(result.action) == pytest.approx(1 + 1 / 8, rel=2e-6)
    assert (result.x[:, 0].sign().diff() != 0).sum() > 40
