"""Families of instantons under continuous symmetries, against exact distributions."""

import math

import pytest
import torch
from scipy import integrate, special, stats

import torchinstanton as ti

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

DECAY, ROOT_TAU = ti.Model(lambda x: -x), math.sqrt(math.tau)


def zeros(*shape):
    return torch.zeros(shape, dtype=torch.float64)


def squared(x):
    return x.square().sum(1)


@pytest.fixture(scope="module")
def circle():
    return ti.tail(DECAY, zeros(2), ti.Event(squared, 1))


@pytest.mark.slow
def test_the_circle_has_its_exact_tail(circle):
    assert (circle.zero_modes, circle.multiplicity) == (1, 1)
    for eps in 0.2, 0.05:
        assert circle.probability(eps) == pytest.approx(math.exp(-1 / eps), rel=1e-4, abs=0)


def test_samples_cover_the_whole_circle(circle):
    sampled = circle.sample(0.02, 4000)
    assert sampled.relative_error < 0.06
    assert abs(sampled.log_estimate + 50) < 3.5 * sampled.relative_error


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, pytest.param(5, marks=pytest.mark.slow)])
def test_a_sphere_has_the_tail_of_chi_squared(n):
    tail = ti.tail(DECAY, zeros(n), ti.Event(squared, 2))
    assert (tail.zero_modes, tail.multiplicity) == (n - 1, 1)
    assert tail.prefactor == pytest.approx(
        ROOT_TAU * 2 ** (n / 2 - 1) / math.gamma(n / 2), rel=1e-3
    )
    if n == 3:
        sampled = tail.sample(0.2, 2000)
        assert abs(sampled.estimate - stats.chi2.sf(20, n)) < 3.5 * sampled.standard_error


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ellipsoid", "spiral", "cylinder", "two circles", "complex"])
def test_families_in_other_coordinates(name):
    turn = torch.tensor([[-1.0, 2], [-2, -1]], dtype=torch.float64)
    spiral, axes = ti.Model(lambda x: x @ turn), torch.tensor([1, 4, 0.25], dtype=torch.float64)
    model, start, observable, modes, multiplicity, prefactor = {
        "ellipsoid": (
            ti.Model(torch.neg, axes),
            zeros(3),
            lambda x: x**2 @ (1 / axes),
            2,
            1,
            8**0.5,
        ),
        "spiral": (spiral, zeros(2), squared, 1, 1, ROOT_TAU),
        "cylinder": (DECAY, zeros(4), lambda x: squared(x[:, :2]), 1, 1, ROOT_TAU),
        "two circles": (
            DECAY,
            zeros(4),
            lambda x: squared(x[:, :2]) ** 2 + squared(x[:, 2:]) ** 2,
            1,
            2,
            2 * ROOT_TAU,
        ),
        "complex": (DECAY, zeros(1) + 0j, lambda z: squared(z.abs()), 1, 1, ROOT_TAU),
    }[name]
    tail = ti.tail(model, start, ti.Event(observable, 1))
    assert tail.zero_modes == modes
    assert tail.multiplicity == multiplicity
    assert tail.prefactor == pytest.approx(prefactor, rel=1e-3)


@pytest.mark.slow
def test_a_torus():
    # The product of two exponential variables has the tail 2√z·K₁(2√z).
    event = ti.Event(lambda x: squared(x[:, :2]) * squared(x[:, 2:]), 1)
    tail, eps = ti.tail(DECAY, zeros(4), event), 1e-3
    assert (tail.zero_modes, tail.multiplicity) == (2, 1)
    exact = math.log(2 / eps * special.k1e(2 / eps)) - 2 / eps
    assert tail.log_probability(eps) == pytest.approx(exact, abs=3e-3)


@pytest.mark.slow
def test_an_expectation_over_a_ring():
    result, eps = ti.expectation(DECAY, zeros(2), lambda x: (squared(x) - 2) ** 2), 1e-2
    exact = integrate.quad(lambda u: math.exp((1.75 - u - (u - 2) ** 2) / eps) / eps, 0, 4)[0]
    assert result.zero_modes == 1
    assert result.log_value(eps) == pytest.approx(math.log(exact) - 1.75 / eps, abs=2e-3)


def highest(u):
    """The maximum of the trigonometric interpolant of a field with period 2π."""
    modes, n = torch.fft.rfft(u, norm="forward"), u.shape[-1]
    k = torch.arange(modes.shape[-1], device=u.device)
    modes, place = (
        modes * (1 + (k > 0)) * (2 * k < n),
        u.argmax(1) * (math.tau / n) * u.new_ones(()),
    )
    for _ in range(4):
        terms = modes * torch.exp(1j * k * place[:, None])
        place = place - (k * terms).imag.sum(1) / ((k * k * terms).real.sum(1) + 1e-12)
    return (modes * torch.exp(1j * k * place[:, None])).real.sum(1)


@pytest.mark.slow
@pytest.mark.parametrize(("points", "stride"), [(16, 1), (64, 1), (64, 2)])
def test_a_peak_anywhere_in_a_gaussian_field_follows_rices_formula(points, stride):
    spectrum = ti.Spectrum(lambda k: 1.0 * ((k == stride) | (k == 2 * stride)))
    model = ti.Model(torch.neg, spectrum, grid=ti.Grid(points, math.tau))

    def observable(u):
        # Where the field repeats, equal peaks must not make a kink.
        return highest(u + u.roll(points // stride, 1)) / 2

    tail = ti.tail(model, zeros(points), ti.Event(observable, 1))
    # The variance is ε/π, and the mean square of k is 5/2 in units of the field's own period.
    assert (tail.zero_modes, tail.multiplicity) == (1, 1)
    assert tail.exponent == pytest.approx(math.pi / 2, rel=1e-5)
    assert tail.prefactor == pytest.approx(math.sqrt(2.5) * ROOT_TAU, rel=3e-3)
    sampled = tail.sample(0.05, 2000)
    assert abs(sampled.estimate - tail.probability(0.05)) < 3.5 * sampled.standard_error


@pytest.mark.slow
def test_peaks_at_neighbouring_grid_points_are_not_summed_silently():
    model = ti.Model(torch.neg, ti.Spectrum(lambda k: 1.0 * (k == 1)), grid=ti.Grid(48, math.tau))
    tail = ti.tail(model, zeros(48), ti.Event(lambda u: u.amax(1), 1))
    assert (tail.zero_modes, tail.multiplicity) == (0, 48)
    with pytest.warns(RuntimeWarning, match="overlap"):
        tail.probability(0.05)


@pytest.mark.slow
def test_a_family_that_no_symmetry_explains_is_refused():
    rates = torch.tensor([1.0, 2.0], dtype=torch.float64)
    with pytest.raises(ti.PrefactorError, match="no rotation or shift explains"):
        ti.tail(ti.Model(lambda x: -rates * x, rates), zeros(2), ti.Event(squared, 1))
