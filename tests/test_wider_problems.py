"""Drives, random starts, time integrals, free durations, cycles and jumps, against known values."""

import math

import pytest
import torch

import torchinstanton as ti
from torchinstanton.models import AllenCahn

DECAY = ti.Model(lambda x: -x)


def first(x):
    return x[:, 0]


def field(function):
    return lambda state: torch.stack(function(*state.unbind(-1)), -1)


def assert_action(result, action, rel=1e-6):
    assert result.converged
    assert result.action.item() == pytest.approx(action, rel=rel)


def slope(action, parameter):
    return torch.autograd.grad(action, parameter)[0].item()


def parameter(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


# The actions are from SciPy's solve_bvp.
@pytest.mark.parametrize(("rate", "action"), [(0.5, 0.3422077), (1.0, 0.02703511)])
def test_a_ramp_tips_at_the_known_cost(rate, action):
    def drift(t, x):
        return (x + 1.5 * (1 + torch.tanh(1.5 * rate * t[:, None]))) ** 2 - 1

    model = ti.Model(drift, time_dependent=True)
    result = ti.solve(model, [-1.0], ti.Point([-2.0]), duration=40, end_time=20)
    assert_action(result, action)
    assert result.t[[0, -1]].tolist() == pytest.approx([-20, 20])


@pytest.mark.parametrize("end", [ti.Point([1.5]), ti.Event(first, 1.5)], ids=["point", "event"])
def test_a_random_start_shares_the_cost(end):
    variance = parameter(2.0)
    result = ti.solve(DECAY, ti.Gaussian([0.0], variance), end, duration=1)
    exact = 2.25 / (2 * variance * math.exp(-2) + 1 - math.exp(-2))
    assert_action(result, exact.item())
    assert slope(result.action, variance) == pytest.approx(slope(exact, variance), rel=1e-5)


def test_without_dynamics_the_action_is_that_of_the_design_point():
    def margin(s):
        return (s[:, 0] + s[:, 1]) / math.sqrt(2) - 0.1 * (s[:, 0] - s[:, 1]) ** 2

    model, start = ti.Model(lambda x: 0 * x, 0.0), ti.Gaussian([0, 0], 1.0)
    assert_action(ti.solve(model, start, ti.Event(margin, 2.5), duration=1), 3.125)


def variance_of_the_integral(duration):
    return duration - 2 * (1 - math.exp(-duration)) + (1 - math.exp(-2 * duration)) / 2


@pytest.mark.slow
def test_a_time_integral_as_an_event_and_as_a_cost():
    variance, level = variance_of_the_integral(5), parameter(2.0)
    event = ti.solve(DECAY, [0.0], ti.Event(ti.Integral(first), level), duration=5)
    assert_action(event, 2 / variance)
    assert event.x.shape[1:] == (1,)
    assert slope(event.action, level) == pytest.approx(2 / variance, rel=1e-5)
    cost = ti.solve(DECAY, [0.0], ti.Cost(ti.Integral(lambda x: -3 * first(x))), duration=5)
    assert_action(cost, 9 * variance / 2)
    assert cost.x[-1] > 0
    warm = ti.solve(DECAY, [0.0], ti.Event(ti.Integral(first), 2.0), duration=5, guess=event)
    assert warm.iterations < event.iterations


@pytest.mark.slow
def test_a_cubed_integral_is_made_by_one_pulse():
    event = ti.Event(ti.Integral(lambda x: first(x) ** 3), 1.0)
    assert_action(ti.solve(DECAY, [0.0], event, duration=30), 1.6 * (15 / 32) ** (2 / 3), 2e-6)


@pytest.mark.slow
def test_a_time_integral_of_a_fields_mean_is_that_of_one_component():
    event = ti.Event(ti.Integral(lambda u: u.mean(1)), 1.6)
    whole = ti.solve(AllenCahn(64), torch.ones(64).double(), event, duration=2)
    single = ti.solve(ti.Model(lambda x: x - x**3, 1 / math.pi), [1.0], event, duration=2)
    assert_action(whole, single.action.item(), 2e-6)


def test_a_free_duration_may_wait_at_an_attractor():
    model = ti.Model(lambda x: -x, lambda x: (1 + 0.3 * x * x)[..., None])
    assert_action(ti.solve(model, [1.0], ti.Point([-1.0]), duration="free"), math.log(1.3) / 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("end", [ti.Point([2.0]), ti.Event(first, 2.0)], ids=["point", "event"])
def test_a_free_duration_may_be_finite(end):
    result = ti.solve(DECAY, [1.0], end, duration="free")
    assert_action(result, 3)
    assert result.t[0].item() == pytest.approx(-math.log(2), rel=2e-3)


def test_what_the_drift_passes_is_free_at_the_right_duration():
    result = ti.solve(DECAY, [2.0], ti.Point([1.0]), duration="free")
    assert result.action < 1e-12
    assert result.t[0].item() == pytest.approx(-math.log(2), rel=1e-4)


def hopf(growth=1.0):
    def drift(x, y):
        rate = growth * (1 - x * x - y * y)
        return rate * x - y, rate * y + x

    return ti.Model(field(drift))


@pytest.mark.slow
def test_a_cycle_has_its_period_and_multipliers():
    cycle = ti.limit_cycle(hopf(0.1), [0.5, 0])
    assert cycle.stable
    assert cycle.period == pytest.approx(math.tau, rel=1e-8)
    assert cycle.multipliers.real.tolist() == pytest.approx([1, math.exp(-0.2 * math.tau)])
    torch.testing.assert_close(cycle.x.norm(dim=1), torch.ones(len(cycle.x)).double())


@pytest.mark.slow
def test_a_relaxation_oscillation_has_its_known_period():
    model = ti.Model(field(lambda x, y: (y, 10 * (1 - x * x) * y - x)))
    assert ti.limit_cycle(model, [1.0, 0]).period == pytest.approx(19.07837, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "end", [ti.Point([1.3, 0]), ti.Event(lambda s: s[:, 1], 1.3)], ids=["point", "event"]
)
def test_a_path_leaves_a_cycle_at_the_best_phase(end):
    growth = parameter(1.0)
    model = hopf(growth)
    result = ti.solve(model, ti.limit_cycle(model, [0.5, 0]), end)
    assert_action(result, 0.69**2 / 2)
    assert result.x[0].norm().item() == pytest.approx(1, abs=1e-7)
    assert slope(result.action, growth) == pytest.approx(0.69**2 / 2, rel=1e-4)


@pytest.mark.slow
def test_an_unstable_cycle_is_found_and_refused_as_a_start():
    cycle = ti.limit_cycle(model := hopf(-0.2), [0.9, 0])
    assert not cycle.stable
    with pytest.raises(ValueError, match="stable cycle, but it is unstable"):
        ti.solve(model, cycle, ti.Point([2.0, 0]))


@pytest.mark.slow
def test_a_drift_without_a_cycle_says_so():
    with pytest.raises(RuntimeError, match="No periodic orbit"):
        ti.limit_cycle(ti.Model(field(lambda x, y: (-x - y, x - y))), [1.0, 0])


def epidemic(infection=2.0):
    return ti.Reactions(lambda x: torch.cat([infection * x * (1 - x), x], 1), [[1], [-1]])


@pytest.mark.slow
def test_an_epidemic_dies_out_at_the_exact_cost():
    infection = parameter(2.0)
    result = ti.solve(epidemic(infection), [0.5], ti.Point([0.0]))
    assert_action(result, math.log(2) - 0.5)
    late = result.p[(result.x[:, 0] < 1e-2).nonzero()[0]]
    assert late.item() == pytest.approx(-math.log(2), rel=0.02)
    assert slope(result.action, infection) == pytest.approx(0.25, rel=1e-4)


@pytest.mark.slow
def test_a_hamiltonian_gives_what_its_reactions_give():
    model = ti.Hamiltonian(lambda x, p: (2 * x * (1 - x) * p.expm1() + x * (-p).expm1())[:, 0])
    # S = −∫ log(2(1 − x)) dx from ½.
    exact = 0.8 * math.log(1.6) - 0.3
    for dynamics in model, epidemic():
        assert_action(ti.solve(dynamics, [0.5], ti.Event(first, 0.2)), exact)


@pytest.mark.slow
def test_a_conserved_total_is_kept():
    model = ti.Reactions(lambda x: x * x.new_tensor([1, 2]), [[-1, 1], [1, -1]])
    result = ti.solve(model, [2 / 3, 1 / 3], ti.Event(first, 0.2))
    assert_action(result, 0.2 * math.log(0.3) + 0.8 * math.log(2.4))
    assert (result.x.sum(1) - 1).abs().max() < 1e-5


@pytest.mark.slow
def test_two_schloegl_cells_switch_at_the_known_cost():
    changes = [[1, 0], [0, 1], [-1, 0], [0, -1], [-1, 1], [1, -1]]
    model = ti.Reactions(lambda x: torch.cat([6 + 6 * x * x, 11 * x + x**3, 0.15 * x], 1), changes)
    result = ti.solve(model, [3, 3], ti.Point([2.907000189, 1.834619660]))
    # SciPy's solve_bvp gives 0.007871, and the code of Gagrani and Smith 0.0078752.
    assert_action(result, 0.00787, rel=2e-4)
    assert result.hamiltonian.abs().max() < 1e-4 * result.action_density.max()


DRIVEN = ti.Model(lambda t, x: t.sin()[:, None] - x, time_dependent=True)
BACKWARD = ti.Reactions(lambda x: torch.cat([1 - 2 * x, x], 1), [[1], [-1]])


@pytest.mark.parametrize(
    ("model", "start", "end", "options", "message"),
    [
        (DRIVEN, [0.0], ti.Point([1.0]), {}, "time-dependent model needs a finite duration"),
        (DRIVEN, [0.0], ti.Point([1.0]), {"duration": "free"}, "needs a finite duration"),
        (DECAY, ti.Gaussian([0.0], 1.0), ti.Point([1.0]), {}, "Gaussian start needs a finite"),
        (DECAY, [0.0], ti.Event(ti.Integral(first), 1), {}, "Integral needs a finite duration"),
        (DECAY, [1.0], ti.Point([2.0]), {}, 'duration="free"'),
        (BACKWARD, [1.0], ti.Point([0.2]), {"duration": 1}, "Reaction 0 has the negative rate"),
        (BACKWARD, [1 / 3], ti.Point([0.8]), {}, "Reaction 0 has the negative rate"),
        (epidemic(), [0.5, 0.5], ti.Point([0.2, 0]), {}, "stoichiometry has shape"),
        (
            ti.Hamiltonian(lambda x, p: first(-x * p - p * p)),
            [0.0],
            ti.Point([1.0]),
            {},
            "not convex",
        ),
        (
            ti.Hamiltonian(lambda x, p: first(p * p - x * p - p**4)),
            [0.0],
            ti.Point([3.0]),
            {"max_iterations": 20},
            "not convex",
        ),
        (
            ti.Hamiltonian(lambda x, p: first(p * p - x * p + x)),
            [0.0],
            ti.Point([1.0]),
            {},
            "at p = 0",
        ),
        (epidemic(), [0.5], ti.Event(first, 0.2), {"method": ti.Marching()}, "Leave method=None"),
        (
            DECAY,
            [1.0],
            ti.Event(first, 2),
            {"duration": "free", "method": ti.ArclengthSweep(8)},
            "Leave method",
        ),
    ],
)
def test_impossible_input_is_refused_with_its_cause(model, start, end, options, message):
    with pytest.raises(ValueError, match=message):
        ti.solve(model, start, end, **options)
