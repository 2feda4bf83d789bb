"""Importance sampling, against exact tails, direct counts and the asymptotic formula."""

import math

import pytest
import torch
from scipy import integrate, linalg, stats

import torchinstanton as ti
from torchinstanton import models

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PLANAR = ti.Model(
    lambda s: torch.stack([-s[:, 0] - s[:, 0] * s[:, 1], -4 * s[:, 1] + s[:, 0] ** 2], 1), [1, 0.25]
)


def zeros(*shape):
    return torch.zeros(shape, dtype=torch.float64)


def first(x):
    return x[:, 0]


def planar_tail(value):
    return ti.tail(PLANAR, zeros(2), ti.Event(lambda s: s[:, 0] + 2 * s[:, 1], value), duration=1)


@pytest.fixture(scope="module")
def planar():
    return planar_tail(3)


def assert_covers(sampled, exact, exact_error=0.0):
    assert abs(sampled.estimate - exact) < 3.5 * math.hypot(sampled.standard_error, exact_error)
    assert sampled.relative_bias < sampled.relative_error < 0.05


@pytest.mark.parametrize(("value", "duration"), [(3, math.inf), (-3, 1)])
def test_a_linear_system_covers_the_gaussian_tail_at_one_in_a_trillion(value, duration):
    matrix = torch.tensor([[1, -30], [0, 2]], dtype=torch.float64, device="cpu").numpy()
    spread = linalg.solve_continuous_lyapunov(matrix, [[1, 0], [0, 1]])
    flow = linalg.expm(-min(duration, 50) * matrix)
    eps = (value / stats.norm.isf(1e-12)) ** 2 / (spread - flow @ spread @ flow.T)[0, 0]
    model = models.OrnsteinUhlenbeck(matrix)
    tail = ti.tail(model, zeros(2), ti.Event(first, value), duration=duration)
    assert_covers(tail.sample(eps), 1e-12)


@pytest.mark.slow
def test_a_driven_system_from_a_random_start_has_its_gaussian_tail():
    # From t = 1 to 2 the relaxation rate 2t integrates to 3.
    model = ti.Model(lambda t, x: t[:, None] * (4 - 2 * x), 0.5, time_dependent=True)
    start, decay = ti.Gaussian(zeros(1) + 1, 30), math.exp(-3)
    mean = 2 - decay
    variance = 30 * decay**2 + 0.5 * integrate.quad(lambda t: math.exp(2 * t * t - 8), 1, 2)[0]
    tail = ti.tail(model, start, ti.Event(first, 3), duration=1, end_time=2)
    assert tail.prefactor == pytest.approx(math.sqrt(variance) / (3 - mean), rel=1e-4)
    assert_covers(tail.sample(0.2), stats.norm.sf(3, mean, math.sqrt(0.2 * variance)))
    t, x = ti.simulate(model, start, 0.2, 1, samples=5000, frames=1, steps=50, end_time=2)
    assert t.tolist() == [1, 2]
    assert x.mean((1, 2)).tolist() == pytest.approx([1, mean], rel=0.1)
    assert x[-1].mean().item() == pytest.approx(mean, abs=0.01)
    assert x.var((1, 2)).tolist() == pytest.approx([6, 0.2 * variance], rel=0.07)


@pytest.mark.slow
def test_a_stratonovich_model_has_its_own_prefactor_and_samples():
    class Growth:
        noise_type, sde_type = "diagonal", "stratonovich"
        f, g = staticmethod(lambda t, x: 0 * x), staticmethod(lambda t, x: x)

    # log x is normal, with the mean 0 and the variance ε.
    tail = ti.tail(ti.Model.from_sde(Growth()), zeros(1) + 1, ti.Event(first, math.e), duration=1)
    assert tail.prefactor == pytest.approx(1, rel=1e-3)
    assert_covers(tail.sample(0.1, 4000), stats.norm.sf(1 / math.sqrt(0.1)))


@pytest.mark.slow
def test_ten_thousand_samples_of_the_planar_case_reach_five_percent(planar):
    sampled = planar.sample(0.5, 10_000, 0)
    assert sampled.relative_bias < sampled.standard_error / sampled.estimate < 0.05
    assert 500 < sampled.effective_sample_size < 5000


@pytest.mark.slow
def test_weighted_and_direct_samples_agree_where_both_reach():
    ends = ti.simulate(PLANAR, zeros(2), 0.5, 1, samples=60_000, frames=1, steps=32).x[-1]
    share = (ends[:, 0] + 2 * ends[:, 1] >= 1.2).double().mean().item()
    assert share > 1e-2
    assert_covers(planar_tail(1.2).sample(0.5), share, math.sqrt(share / len(ends)))


@pytest.mark.slow
def test_sampled_over_asymptotic_tends_to_one(planar):
    def gap(eps):
        sampled = planar.sample(eps, 100_000)
        assert sampled.relative_error < 0.015
        return abs(math.exp(sampled.log_estimate - planar.log_probability(eps)) - 1)

    assert gap(2) > gap(0.5) + 0.05
    assert gap(0.05) < 0.04


@pytest.mark.slow
def test_the_standard_error_is_the_scatter_over_seeds():
    tail = ti.tail(ti.Model(lambda x: -x - x**3), zeros(1), ti.Event(first, 1))
    inside, total = (
        integrate.quad(lambda x: math.exp(-(x**2 + x**4 / 2) / 0.2), low, 5)[0] for low in (1, -5)
    )
    runs = [tail.sample(0.2, 2000, seed) for seed in range(30)]
    scores = torch.tensor([(run.estimate - inside / total) / run.standard_error for run in runs])
    assert abs(scores.mean()) < 0.8
    assert 0.65 < scores.std() < 1.4


def test_both_twins_are_sampled():
    tail = ti.tail(ti.Model(lambda x: -x), zeros(1), ti.Event(lambda x: x[:, 0] ** 2, 4))
    assert_covers(tail.sample(0.2), math.erfc(2 / math.sqrt(0.2)))


@pytest.mark.slow
def test_state_dependent_noise_gives_the_gamma_distribution():
    model = ti.Model(lambda x: 1 - x, lambda x: x[:, :, None])
    tail = ti.tail(model, zeros(1) + 1, ti.Event(first, 0.3))
    assert_covers(tail.sample(0.1, 4000), stats.gamma.cdf(0.3, 20, scale=0.05))


@pytest.mark.slow
def test_burgers_gradients_are_sampled_at_the_asymptotic_probability():
    model = models.Burgers(64, length=2 * math.pi)
    tail = ti.tail(model, zeros(64), ti.Event(model.gradient(), -2), duration=2)
    eps = tail.exponent / 100
    sampled = tail.sample(eps, 4000)
    assert sampled.relative_error < 0.08
    assert sampled.log_estimate == pytest.approx(tail.log_probability(eps), abs=0.25)


@pytest.mark.slow
def test_a_seed_repeats_the_estimate_and_leaves_the_global_generator_alone(planar):
    state = torch.get_rng_state()
    one, same, other = (planar.sample(0.5, 1000, seed) for seed in (1, 1, 2))
    assert one == same
    assert one.estimate != other.estimate
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.slow
def test_the_reported_bias_is_the_size_of_the_true_one():
    model = ti.Model(lambda x: 0 * x, lambda x: (x * x)[:, :, None])
    tail = ti.tail(model, zeros(1) + 1, ti.Event(first, math.e**2), duration=1)
    with pytest.warns(RuntimeWarning, match="time-step bias"):
        sampled = tail.sample(0.2, 100_000, 1, steps=30)
    # log x is normal, with mean −ε/2 and variance ε.
    error = abs(sampled.estimate - stats.norm.sf(2.1 / math.sqrt(0.2)))
    assert 0.8 * error < sampled.bias < 2 * error


def test_too_few_steps_and_degenerate_weights_are_reported(planar):
    with pytest.warns(RuntimeWarning, match="time-step bias"):
        assert planar.sample(0.5, steps=6).relative_bias > 0.03
    with pytest.warns(RuntimeWarning, match="weights degenerate"):
        planar.sample(0.5, 40)


@pytest.mark.parametrize(
    ("name", "value"), [("eps", -1), ("samples", 1), ("seed", 0.5), ("steps", 0)]
)
def test_bad_arguments_are_named(planar, name, value):
    with pytest.raises(ValueError, match=name):
        planar.sample(**{"eps": 0.5, name: value})
