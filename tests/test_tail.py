"""Prefactors of tails and expectations, against exact values and direct minimisations."""

import math
import pickle
import warnings

import pytest
import torch
from scipy import integrate, linalg, stats

import torchinstanton as ti
from torchinstanton import models
from torchinstanton._fluctuations.fredholm import fredholm_determinant
from torchinstanton._fluctuations.minimiser import Minimiser
from torchinstanton._fluctuations.prefactor import weigh
from torchinstanton._fluctuations.riccati import riccati_determinant
from torchinstanton._fluctuations.tail import _require_rare
from torchinstanton._problem.build import build_problem

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

# Its stationary variance is ε/2, so that P(x ≥ z) has the prefactor √½/z.
DECAY, ROOT_HALF = ti.Model(lambda x: -x), math.sqrt(0.5)
QUARTIC = ti.Model(lambda x: -x - x**3)
PLANAR = ti.Model(
    lambda s: torch.stack([-s[:, 0] - s[:, 0] * s[:, 1], -4 * s[:, 1] + s[:, 0] ** 2], 1), [1, 0.25]
)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def zeros(*shape):
    return torch.zeros(shape, dtype=torch.float64)


def first(x):
    return x[:, 0]


def assert_tail(tail, action, multiplier, prefactor, action_tolerance=1e-5):
    assert tail.instanton.action.item() == pytest.approx(action, rel=action_tolerance)
    assert tail.instanton.multiplier == pytest.approx(multiplier, rel=1e-3)
    assert tail.prefactor == pytest.approx(prefactor, rel=5e-3)
    assert tail.error_estimate < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, ti.TimeSweep(200, -1)], ids=["default", "sweep"])
def test_planar_case_of_schorlepp_tong_grafke_and_stadler(method):
    # The case is from arXiv:2303.11919; the values are from a direct minimisation.
    event = ti.Event(lambda s: s[:, 0] + 2 * s[:, 1], 3)
    tail = ti.tail(PLANAR, zeros(2), event, duration=1, method=method)
    assert_tail(tail, 4.610382, 2.668784, 0.32295)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("side", [1, -1])
def test_both_stationary_tails_of_the_quartic_well(side, dtype):
    tail = ti.tail(QUARTIC, zeros(1).to(dtype), ti.Event(first, side))
    assert_tail(tail, 1.5, 4 * side, math.sqrt(2) / 4)
    assert tail.upper == (side > 0)
    assert tail.instanton.x.dtype == dtype


@pytest.mark.slow
def test_kdv_finds_the_lowest_minimum_from_a_cold_start():
    # From a direct minimisation. Another local minimum has S = 105.1.
    kdv = models.KdV()
    tail = ti.tail(kdv, zeros(256), ti.Event(kdv.height(), 8.39125), duration=1)
    assert_tail(tail, 34.6955, 7.870, 0.01079, action_tolerance=1e-4)


@pytest.mark.slow
def test_the_burgers_prefactor_does_not_depend_on_the_grid():
    fine, coarse = (
        ti.tail(model, zeros(*model.grid.points), ti.Event(model.gradient(), -3))
        for model in (models.Burgers(), models.Burgers(256))
    )
    assert_tail(fine, 5.2014852, -2.407181, coarse.prefactor)
    assert not fine.upper


@pytest.mark.parametrize(
    ("matrix", "covariance", "start", "value", "duration"),
    [
        pytest.param([[1, -30], [0, 2]], [1, 1], [0, 0], 3, math.inf, id="non-normal"),
        pytest.param([[1, -30], [0, 2]], [1, 1], [1, 1], 1, 1, id="below a moving mean"),
        pytest.param([[1, -5], [0, 1]], [0, 1], [0, 0], -3, math.inf, id="defective, singular"),
        pytest.param([[-1, 0], [1, 2]], [1, 1], [0, 0], 2, 3, id="unstable"),
        pytest.param([[1, -1e6], [0, 2]], [1e6, 1e-6], [0, 0], 5e3, math.inf, id="badly scaled"),
    ],
)
def test_linear_systems_have_the_gaussian_prefactor(matrix, covariance, start, value, duration):
    matrix, start = tensor(matrix), tensor(start)
    spread = tensor(
        linalg.solve_continuous_lyapunov(matrix.cpu().numpy(), tensor(covariance).diag().cpu())
    )
    flow = torch.linalg.matrix_exp(-duration * matrix) if duration < math.inf else 0 * matrix
    variance = (spread - flow @ spread @ flow.T)[0, 0].item()
    gap = value - (flow @ start)[0].item()
    model = ti.Model(lambda x: -x @ matrix.T, covariance)
    tail = ti.tail(model, start, ti.Event(first, value), duration=duration)
    assert tail.prefactor == pytest.approx(math.sqrt(variance) / abs(gap), rel=1e-4)
    assert tail.upper == (gap > 0)


def exact_case(name):
    """Model, start, observable, value, duration, prefactor and multiplicity."""
    underdamped = ti.Model(
        lambda s: torch.stack([s[:, 1], -s[:, 0] - s[:, 0] ** 3 - s[:, 1]], 1), [0, 2]
    )
    growing = ti.Model(lambda x: 0 * x, lambda x: (x * x)[:, :, None])
    root_noise = ti.Model(lambda x: 1 - x, lambda x: x[:, :, None])
    unequal, steady = ti.Model(lambda x: -x, [1, 0.8]), ti.Model(lambda x: 1 + 0 * x)
    pendulum, inf = ti.Model(lambda x: -x.sin()), math.inf

    def fivefold(x):
        return (torch.complex(x[:, 0], x[:, 1]) ** 5).real

    return {
        "concave rate": (pendulum, [0], first, 2.5, inf, ROOT_HALF / math.sin(2.5), 1),
        "singular noise": (underdamped, [0, 0], first, 1, inf, 0.5, 1),
        # Itô's rule shifts the mean of log x by −ε/2.
        "log-normal": (growing, [1], first, math.e**2, 1, 1 / (2 * math.e), 1),
        "gamma": (root_noise, [1], first, 0.3, inf, ROOT_HALF / 0.7, 1),
        "twins": (DECAY, [0], lambda x: x[:, 0] ** 2, 4, inf, ROOT_HALF, 2),
        "twins about a moving mean": (steady, [-1], lambda x: x[:, 0] ** 2, 4, 1, 1, 2),
        "twins off the axis": (
            DECAY,
            [0, 0],
            lambda x: x[:, 0] + x[:, 1] ** 2,
            2,
            inf,
            2 / 3**0.5,
            2,
        ),
        "curved": (unequal, [0, 0], lambda x: x.square().sum(1), 4, inf, math.sqrt(2.5), 2),
        "maximum": (DECAY, [0, 0, 0], lambda x: x.amax(1), 2, inf, 3 * ROOT_HALF / 2, 3),
        "fivefold": (DECAY, [0, 0], fivefold, 32, inf, math.sqrt(2.5) / 2, 5),
        "many roots": (
            DECAY,
            [0],
            lambda x: x[:, 0].sin(),
            0.9,
            inf,
            ROOT_HALF / math.asin(0.9),
            1,
        ),
    }[name]


@pytest.mark.parametrize(
    "name",
    [
        *["concave rate", "log-normal", "gamma", "twins", "twins about a moving mean"],
        *["twins off the axis", "curved", "maximum", "fivefold", "many roots"],
        pytest.param("singular noise", marks=pytest.mark.slow),
    ],
)
def test_prefactors_known_from_the_exact_density(name):
    model, start, observable, value, duration, prefactor, multiplicity = exact_case(name)
    tail = ti.tail(model, tensor(start), ti.Event(observable, value), duration=duration)
    assert tail.multiplicity == multiplicity
    assert abs(tail.prefactor / prefactor - 1) <= tail.error_estimate < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "points", [12, *(pytest.param(n, marks=pytest.mark.slow) for n in (48, 160))]
)
def test_a_field_under_white_noise_has_the_prefactor_of_its_gibbs_measure(points):
    # The exact value is that of the same grid, however coarse.
    warnings.filterwarnings("ignore", "The grid of")
    step = 4 / points

    def drift(u):
        return (u.roll(1, 1) + u.roll(-1, 1) - 2 * u) / step**2 - u - u**3

    def twice_the_energy(u):
        return step * (((u.roll(1) - u) / step) ** 2 + u**2 + u**4 / 2).sum()

    tail = ti.tail(ti.Model(drift, grid=ti.Grid(points, 4)), zeros(points), ti.Event(first, 1))
    peak = tail.instanton.x[-1]
    free, held = (torch.autograd.functional.hessian(twice_the_energy, u) for u in (0 * peak, peak))
    exact = ((free.logdet() - held[1:, 1:].logdet()) / 2).exp().item() / tail.instanton.multiplier
    assert tail.prefactor == pytest.approx(exact, rel=5e-3)
    assert abs(tail.prefactor / exact - 1) <= tail.error_estimate < 1e-2


def test_the_logarithm_survives_where_the_probability_underflows():
    tail = ti.tail(DECAY, zeros(1), ti.Event(first, 2))
    exact = torch.special.log_ndtr(tensor(-2 / math.sqrt(0.5e-3))).item()
    assert tail.log_probability(1e-3) == pytest.approx(exact, abs=0.01)
    assert tail.probability(1e-3) == 0
    assert tail.probability(0.1) == pytest.approx(math.erfc(2 / 0.1**0.5) / 2, rel=0.02, abs=0)
    with pytest.warns(RuntimeWarning, match="not rare"):
        tail.probability(100)
    with pytest.raises(ValueError, match="eps must be one positive number"):
        tail.probability(0)


def test_a_path_that_is_nearly_as_cheap_is_reported_where_it_matters():
    tail = ti.tail(DECAY, zeros(1), ti.Event(lambda x: (x[:, 0] + 0.01) ** 2, 4))
    assert tail.exponent == pytest.approx(1.99**2, rel=2e-6)
    tail.log_probability(0.01)
    with pytest.warns(RuntimeWarning, match="Another path costs only 0.08 more"):
        tail.log_probability(0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "start", "observable", "value", "cause"),
    [
        (torch.neg, [0, 0], lambda x: x[:, 0] + x[:, 1] ** 2, 0.5, "zero mode"),
        (lambda x: x - x**3, [-1], first, 0.5, "zero mode"),
        (lambda x: -(x**3), [0], first, 1, "no linear restoring force"),
        (lambda x: -x - (x - 0.5).relu(), [0], first, 1, "kink on the path"),
        (torch.neg, [0], first, 0, "not rare"),
    ],
    ids=["bifurcation", "past a saddle", "neutral start", "kink", "typical"],
)
def test_where_the_formula_fails_the_cause_is_named(drift, start, observable, value, cause):
    with pytest.raises(ti.PrefactorError, match=cause) as caught:
        ti.tail(ti.Model(drift), tensor(start), ti.Event(observable, value))
    assert pickle.loads(pickle.dumps(caught.value)).result.converged


@pytest.mark.parametrize("route", [riccati_determinant, fredholm_determinant])
def test_each_route_tells_a_minimum_from_a_zero_mode_and_a_saddle(route):
    # The solver leaves saddles by itself, so the path on the axis is brought from another event.
    path = ti.solve(DECAY, zeros(2), ti.Event(first, 1))

    @torch.no_grad()
    def weight(bend, typical=0):
        event = ti.Event(lambda x: x[:, 0] + bend * x[:, 1] ** 2 / 2, 1)
        minimiser = Minimiser.of(build_problem(DECAY, zeros(2), event, math.inf), path)
        _require_rare(minimiser, typical)
        return weigh(minimiser, route)

    assert weight(0.5).value == pytest.approx(1, rel=1.5e-3)
    assert weight(0.98).gap == pytest.approx(0.02, rel=0.1)
    for arguments, cause in ([1], "zero mode"), ([2], "not a minimiser"), ([0, 2], "beyond it"):
        with pytest.raises(ti.PrefactorError, match=cause):
            weight(*arguments)


@pytest.mark.slow
def test_state_dependent_noise_on_a_large_state_has_its_prefactor():
    # Independent log-normal components, of which the event concerns one.
    model = ti.Model(lambda x: 0 * x, diffusion=lambda x: x)
    tail = ti.tail(model, zeros(200) + 1, ti.Event(first, math.e**2), duration=1)
    assert abs(tail.prefactor * 2 * math.e - 1) < min(tail.error_estimate, 5e-3)


@pytest.mark.slow
def test_three_dimensional_flow_has_the_gaussian_prefactor_in_the_linear_limit():
    model = models.NavierStokes3D(12, cutoff=2.1)
    tail = ti.tail(model, zeros(3, 12, 12, 12), ti.Event(model.strain(), -1e-3), duration=1)
    assert tail.prefactor == pytest.approx(1 / math.sqrt(2 * tail.exponent), rel=1e-3)


@pytest.mark.slow
def test_breitungs_formula_without_dynamics():
    # Problem RP22 of otbenchmark.
    def margin(x):
        return x.sum(1) / math.sqrt(2) - 0.1 * (x[:, 0] - x[:, 1]) ** 2

    start = ti.Gaussian(zeros(2), 1)
    tail = ti.tail(ti.Model(lambda x: 0 * x, 0), start, ti.Event(margin, 2.5), duration=1)
    assert_tail(tail, 3.125, 2.5, 1 / (2.5 * math.sqrt(2)))
    exact = integrate.quad(lambda v: stats.norm.pdf(v) * stats.norm.sf(2.5 + 0.2 * v * v), -9, 9)[0]
    sampled = tail.sample(1.0)
    assert abs(sampled.estimate - exact) < 3.5 * sampled.standard_error < 0.1 * exact


@pytest.mark.slow
def test_a_random_field_without_noise_has_breitungs_prefactor():
    spectrum, grid = ti.Spectrum(lambda k: 1.0 * (k < 8.5)), ti.Grid(200, math.tau)
    event = ti.Event(lambda u: u[:, 0] - u[:, 100] ** 2 / 2, 1)
    model = ti.Model(lambda u: 0 * u, 0, grid=grid)
    tail = ti.tail(model, ti.Gaussian(zeros(200), spectrum), event, duration=1)
    # The two values that matter are jointly normal.
    pair = ti.Gaussian(zeros(2), tensor([[17, 1], [1, 17]]) / math.tau)
    event = ti.Event(lambda x: x[:, 0] - x[:, 1] ** 2 / 2, 1)
    small = ti.tail(ti.Model(lambda x: 0 * x, 0), pair, event, duration=1)
    assert_tail(tail, small.exponent, small.instanton.multiplier, small.prefactor)


def test_wrong_arguments_are_named():
    with pytest.raises(TypeError, match="use expectation"):
        ti.tail(DECAY, zeros(1), ti.Cost(first))
    with pytest.raises(ValueError, match="converged instanton"):
        ti.tail(DECAY, zeros(1), ti.Event(first, 1), throw=False)


@pytest.mark.parametrize(
    ("cost", "exponent", "prefactor"),
    [
        (lambda x: (x[:, 0] - 1) ** 2, 0.5, ROOT_HALF),
        (lambda x: x[:, 0] ** 2, 0, ROOT_HALF),
        (lambda x: x[:, 0] ** 4 - 3 * x[:, 0] ** 2, -1, 1),
        (ti.Momentum([2]), -1, 1),
    ],
    ids=["shifted", "no pull", "twins", "momentum"],
)
def test_expectations_of_a_gaussian(cost, exponent, prefactor):
    result = ti.expectation(DECAY, zeros(1), cost)
    assert result.exponent == pytest.approx(exponent, abs=2e-6)
    assert result.prefactor == pytest.approx(prefactor, rel=1e-4)
    assert result.value(0.5) == pytest.approx(prefactor * math.exp(-2 * exponent), rel=1e-4)
    assert result.log_value(1e-4) == pytest.approx(math.log(prefactor) - 1e4 * exponent, abs=0.02)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: -10 * torch.exp(-4 * (x[:, 0] - 2) ** 2),
        lambda x: x[:, 0] ** 2 - 20 * torch.exp(-((x[:, 0] ** 2 - 4) ** 2)),
    ],
    ids=["faint pull", "no pull"],
)
def test_an_expectation_finds_a_distant_valley_of_the_cost(cost):
    x, eps = torch.linspace(-4, 4, 40_001, dtype=torch.float64), 1e-3
    weights = -(x**2) / eps
    exact = (weights - cost(x[:, None]) / eps).logsumexp(0) - weights.logsumexp(0)
    result = ti.expectation(DECAY, zeros(1), cost)
    assert result.log_value(eps) == pytest.approx(exact.item(), abs=0.02)


@pytest.mark.slow
def test_a_cost_that_outgrows_the_action_is_reported():
    with pytest.warns(RuntimeWarning, match="outgrow the action"):
        ti.expectation(DECAY, zeros(1), lambda x: -(x[:, 0] ** 3))
    assert ti.expectation(QUARTIC, zeros(1), lambda x: -(x[:, 0] ** 3)).exponent == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.device("meta")]
)
def test_the_callers_mode_and_default_device_change_nothing(mode):
    start = zeros(1)

    def numbers():
        tail = ti.tail(QUARTIC, start, ti.Event(first, 1), duration=1)
        return tail.prefactor, tail.sample(0.2, 500, steps=60).estimate

    expected = numbers()
    with mode():
        assert numbers() == pytest.approx(expected, rel=1e-9, abs=0)
