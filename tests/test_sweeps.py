"""The paper's two iterations, against exact solutions."""

import math
from functools import cache

import numpy as np
import pytest
import torch

import torchinstanton as ti
from torchinstanton._discretisation.exponential import HEUN
from torchinstanton._discretisation.modes import modes_of
from torchinstanton._discretisation.term import Term
from torchinstanton._problem.build import build_problem
from torchinstanton._solvers.sweeps import equations, windows
from torchinstanton._solvers.sweeps.mesh import move_momenta
from torchinstanton.models import Burgers, KdV, OrnsteinUhlenbeck, Phi4

KINDS = ["arclength", "time"]
ORDERS = {"euler": 1, "heun": 2}
QUARTIC = ti.Model(lambda x: -x - x**3)
# By direct minimisation over the forcing; `benchmarks/baseline.py` gives the same.
BURGERS = {-3: 5.2014852, -10: 25.272441}


def sweep(kind, steps, scheme="heun", t_min=-8):
    if kind == "arclength":
        return ti.ArclengthSweep(steps, scheme)
    return ti.TimeSweep(steps, t_min, scheme)


def first(x):
    return x[:, 0]


def rest(size):
    return torch.zeros(size, dtype=torch.float64)


def error(result, exact):
    """The relative error of the action, which the estimate has to cover."""
    true = abs(result.action.item() / exact - 1)
    assert result.converged
    assert true <= result.error_estimate < math.inf
    return true


def order(steps, errors):
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


@cache
def spiral(kind, steps, scheme="heun"):
    method = sweep(kind, steps, scheme)
    return ti.solve(OrnsteinUhlenbeck(), [0, 0], ti.Momentum([4, 1]), method=method)


@cache
def quartic(kind):
    return ti.solve(QUARTIC, [0.0], ti.Event(first, 1), method=sweep(kind, 512))


def burgers(value, method, points=512):
    model = Burgers(points)
    return ti.solve(model, rest(points), ti.Event(model.gradient(), value), method=method)


def phi4(method, points, boundary="periodic"):
    """The result for λ = 2, and its exact action on this grid."""
    model = Phi4(points, boundary=boundary)
    center = model.center()
    result = ti.solve(model, rest(points), ti.Cost(lambda x: -2 * center(x)), method=method)
    return result, model.energy(model.stationary(2)).item()


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_linear_problem_converges_at_the_order_of_the_scheme(kind, scheme):
    steps = [512, 1024, 2048]
    errors = [error(spiral(kind, count, scheme), 4.25) for count in steps]
    assert order(steps, errors) == pytest.approx(ORDERS[scheme], abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["heun", pytest.param("euler", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", KINDS)
def test_state_dependent_noise_converges_at_the_order_of_the_scheme(kind, scheme):
    model = ti.Model(lambda x: x - x**3, lambda x: (1 + x * x / 2)[..., None])
    # S = −2∫b/a dx from −1 to −0.3.
    exact = 6 * math.log(1.5 / 1.045) - 2 * (1 - 0.3**2)
    steps = {"heun": [512, 1024], "euler": [1024, 2048]}[scheme]
    methods = [sweep(kind, count, scheme) for count in steps]
    errors = [error(ti.solve(model, [-1], ti.Event(first, -0.3), method=m), exact) for m in methods]
    assert order(steps, errors) == pytest.approx(ORDERS[scheme], abs=0.2)


@pytest.mark.parametrize("kind", KINDS)
def test_the_path_is_the_exact_one_at_its_physical_times(kind):
    result = spiral(kind, 1024)
    x, p = OrnsteinUhlenbeck().exact([4, 1], result.t)
    assert result.x.shape == (1025, 2)
    assert result.t[-1] == 0
    # The first steps of equal arclength span whole turns, so their error is of their own size.
    assert (result.x - x).abs().max() < 8.5 / 1024
    assert (result.x - x)[128:].abs().max() < 1e-3
    assert (result.p - p).abs().max() < 1e-9
    assert result.hamiltonian.abs().max() < 1e-3 * result.action_density.max()
    assert result.multiplier is None


def test_the_length_of_a_spiral_converges():
    coarse, fine = (abs(spiral("arclength", steps).length / 8.5 - 1) for steps in (512, 2048))
    # The winding first steps of equal arclength limit this to first order.
    assert fine < min(2e-3, coarse / 3)
    assert spiral("time", 1024).length == pytest.approx(8.5, rel=2e-3)


def test_arclength_nodes_are_evenly_spaced_and_their_times_are_physical():
    result = quartic("arclength")
    x, t = result.x[:, 0], result.t
    assert t[0] == -math.inf
    assert (x - torch.linspace(0, 1, 513)).abs().max() < 0.01
    assert (result.s - x).abs().max() < 1e-5
    # The path climbs by ẋ = x + x³.
    assert (t - (2 * x**2 / (1 + x**2)).log() / 2)[32:].abs().max() < 2e-3


def test_time_nodes_are_evenly_spaced():
    assert torch.allclose(quartic("time").t, torch.linspace(-8, 0, 513, dtype=torch.float64))


@pytest.mark.parametrize("kind", KINDS)
def test_an_event_is_met_and_its_multiplier_is_the_slope_of_the_action(kind):
    result = quartic(kind)
    assert error(result, 1.5) < 1e-3
    assert result.x[-1, 0] == pytest.approx(1, abs=1e-5)
    assert result.multiplier == pytest.approx(4, rel=3e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_cost_sets_the_end_momentum(kind):
    # S = x² + x⁴/2 and this cost have their least sum at x = 1.
    cost = ti.Cost(lambda x: (x[:, 0] - 3) ** 2)
    result = ti.solve(QUARTIC, [0.0], cost, method=sweep(kind, 512))
    assert error(result, 1.5) < 3e-3
    assert result.p[-1, 0] == pytest.approx(2 * (3 - result.x[-1, 0].item()), rel=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_band_limited_noise_gives_the_exact_linear_response(kind):
    grid = ti.Grid(16, math.tau)
    (k,) = grid.wavenumbers()
    model = ti.Model(
        lambda u: torch.fft.irfft(-(1 + k**2) * torch.fft.rfft(u)),
        ti.Spectrum(lambda k: 1.0 * ((k > 0.5) & (k < 2.5))),
        grid=grid,
    )
    result = ti.solve(model, rest(16), ti.Event(first, 1), method=sweep(kind, 512, t_min=-4))
    variance = sum(2 / math.tau / (2 * (1 + wave**2)) for wave in (1, 2))
    assert error(result, 1 / (2 * variance)) < 1e-6
    assert torch.fft.rfft(result.x)[:, 3:].abs().max() < 1e-10


def test_a_non_normal_drift_with_a_full_covariance_gives_the_lyapunov_action():
    model = OrnsteinUhlenbeck([[1, 6, 0], [0, 2, 3], [0, -1, 1]], [[2, 1, 0], [1, 1, 0], [0, 0, 3]])
    result = ti.solve(model, rest(3), ti.Event(first, 1), method=ti.ArclengthSweep(512))
    assert error(result, 0.5 / model.stationary_covariance()[0, 0].item()) < 1e-3


@pytest.mark.slow
def test_noise_on_the_velocity_alone_gives_the_energy():
    model = ti.Model(lambda s: torch.stack([s[:, 1], -s[:, 0] - s[:, 0] ** 3 - s[:, 1]], 1), [0, 2])
    result = ti.solve(model, [0, 0], ti.Event(first, 1), method=ti.ArclengthSweep(512))
    assert error(result, 0.75) < 1e-3


def test_a_finite_duration_may_start_away_from_a_fixed_point():
    model, method = ti.Model(lambda x: -x), ti.TimeSweep(256, -1)
    result = ti.solve(model, [1.0], ti.Event(first, 2), duration=1, method=method)
    assert error(result, (2 - math.exp(-1)) ** 2 / (1 - math.exp(-2))) < 1e-12
    assert (result.t[0], result.x[0, 0]) == (-1, 1)


def test_a_nonlinear_finite_duration_gives_the_direct_minimum():
    def drift(state):
        x, y = state.unbind(-1)
        return torch.stack([-x - x * y, x * x - 4 * y], -1)

    model, event = ti.Model(drift, [1, 0.25]), ti.Event(lambda s: s[:, 0] + 2 * s[:, 1], 3)
    result = ti.solve(model, [0, 0], event, duration=1, method=ti.TimeSweep(512, -1))
    assert error(result, 4.610382) < 2e-5


def test_the_estimate_counts_a_time_sweep_that_starts_too_late():
    result = ti.solve(QUARTIC, [0.0], ti.Event(first, 1), method=ti.TimeSweep(512, -1.5))
    assert error(result, 1.5) > 0.01


@pytest.mark.slow
def test_the_estimate_covers_a_mesh_that_overstates_the_action():
    result = ti.solve(QUARTIC, [0.0], ti.Event(first, 2), method=ti.TimeSweep(100, -6))
    assert error(result, 12) > 0.1


def test_an_event_that_the_start_meets_costs_nothing():
    result = ti.solve(QUARTIC, [0.0], ti.Event(first, 0), method=ti.ArclengthSweep(64))
    assert result.converged
    assert result.action == 0


@pytest.mark.slow
def test_an_observable_without_slope_at_the_start_is_reached():
    event = ti.Event(lambda x: x[:, 0] ** 2, 1)
    assert error(ti.solve(QUARTIC, [0.0], event, method=ti.ArclengthSweep(128)), 1.5) < 1e-3


def test_a_guess_picks_between_mirror_images():
    event, method = ti.Event(lambda x: x[:, 0] ** 2, 1), ti.ArclengthSweep(128)
    for side in (-1.0, 1.0):
        result = ti.solve(QUARTIC, [0.0], event, method=method, guess=[[0.0], [side]])
        assert result.x[-1, 0] == pytest.approx(side, abs=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_point_is_refused_with_the_method_that_can_do_it(kind):
    with pytest.raises(ValueError, match=r"cannot end at a Point.*Collocation"):
        ti.solve(QUARTIC, [0.0], ti.Point([1.0]), method=sweep(kind, 64))


@pytest.mark.parametrize(
    ("kind", "remedy"), [("arclength", "TimeSweep.*Collocation"), ("time", "t_min=-10")]
)
def test_a_duration_that_a_sweep_cannot_cover_is_refused(kind, remedy):
    with pytest.raises(ValueError, match=remedy):
        ti.solve(QUARTIC, [0.0], ti.Event(first, 1), duration=10, method=sweep(kind, 64))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((3, -1), "steps"), ((64.5, -1), "steps"), ((64, 1), "t_min"), ((64, -1, "rk4"), "scheme")],
)
def test_bad_settings_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ti.TimeSweep(*arguments)


@pytest.mark.parametrize("kind", KINDS)
def test_an_exhausted_budget_is_not_called_converged(kind):
    with pytest.raises(ti.ConvergenceError, match="max_iterations") as caught:
        ti.solve(QUARTIC, [0.0], ti.Event(first, 1), method=sweep(kind, 512), max_iterations=4)
    assert not caught.value.result.converged
    assert caught.value.result.error_estimate > 0.1


@pytest.mark.parametrize("kind", KINDS)
def test_an_end_that_the_noise_cannot_reach_is_reported(kind):
    model = ti.Model(lambda x: -x, [0, 1])
    result = ti.solve(model, [0, 0], ti.Event(first, 1), method=sweep(kind, 64), throw=False)
    assert (result.converged, result.status) == (False, "unreachable")


@pytest.mark.slow
def test_a_cost_that_is_unbounded_below_is_reported():
    model, cost = ti.Model(lambda x: -x), ti.Cost(lambda x: -x[:, 0] - x[:, 0] ** 4)
    result = ti.solve(model, [0.0], cost, method=ti.ArclengthSweep(32), throw=False)
    assert (result.converged, result.status) == (False, "diverged")


def heun_march(drift, h, guess):
    """Returns the paths from guess[0] by windows, and by single steps."""
    size = guess.shape[1]
    modes = modes_of(build_problem(ti.Model(drift), rest(size), ti.Momentum(rest(size)), 1.0))
    term, t = Term(modes, modes.basis.rates), h.new_zeros(len(h) + 1)
    weights = HEUN.weights(term.rates * h[:, None], h[:, None])
    steps = windows.Steps(
        HEUN, weights, None, [t], lambda term, t: lambda y: term.evaluate(y, t, y)[0]
    )
    guess = modes.basis.to_modes(guess)
    steps.singly(term, single := guess.clone(), 0)
    return windows.Windows(term, 1e-11, 10**6).march(steps, guess[0], guess), single


@pytest.mark.parametrize("size", [2, 100])
def test_windows_give_the_result_of_single_steps_from_a_poor_guess(size):
    h, guess = torch.linspace(0.5, 2, 200).double(), 1e3 * torch.randn(201, size).double()
    path, single = heun_march(lambda x: 0.1 * x.roll(1, -1).cos() - x, h, guess)
    assert (path - single).abs().max() < 1e-9


def test_a_march_reports_a_blow_up():
    assert heun_march(torch.square, rest(32) + 1, rest(33)[:, None] + 2)[0] is None


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_windows_and_stored_weights_give_the_path_of_single_steps(kind, monkeypatch):
    def solve():
        model = KdV(32, viscosity=0.5)
        event, method = ti.Event(model.height(), 0.5), sweep(kind, 16, t_min=-4)
        return ti.solve(model, rest(32), event, method=method, tol=1e-8)

    monkeypatch.setattr(windows, "_WORTHWHILE", 0)
    batched = solve()
    monkeypatch.setattr(windows, "_MOST_PASSES", 0)
    monkeypatch.setattr(equations, "WEIGHTS_BYTES", 0)
    single = solve()
    # Equal arclength fixes the times only roughly, so two runs may stop on different meshes.
    gap = (batched.t - single.t)[1:].abs().max()
    assert gap < 0.01
    assert (batched.x - single.x).abs().max() < 1e-7 + gap
    assert (batched.p - single.p).abs().max() < 1e-7 + gap


def uneven_times(steps):
    return -(2 * torch.linspace(1, 0, steps + 1, dtype=torch.float64)).sinh()


def test_momenta_are_moved_exactly_if_linear_and_else_at_fourth_order():
    rates = torch.tensor([0, -1, -1000], dtype=torch.float64)
    problem = build_problem(ti.Model(lambda x: rates * x), rest(3), ti.Momentum([1, 1, 1]), 4.0)
    modes = modes_of(problem)

    def miss(steps, source):
        t, times = uneven_times(steps), uneven_times(4 * steps)[2 * steps :]
        given, exact = (
            (-modes.rates * at[:, None]).exp() + source * (at * at.exp())[:, None]
            for at in (t, times)
        )
        return (move_momenta(modes, t, given[None], times)[0] - exact).abs().max()

    assert miss(64, 0) < 1e-12
    assert order([64, 256], [miss(64, 1), miss(256, 1)]) > 3.8


@pytest.mark.slow
def test_extrapolation_starts_a_fine_mesh_closer_than_the_last_mesh_was():
    def first_residual(history, steps):
        return history["residual"][history["nodes"] == steps + 1][0]

    method = ti.TimeSweep(4096, -2)
    result = ti.solve(QUARTIC, [0.0], ti.Momentum([4]), duration=2, method=method, tol=1e-9)
    # Without it, each mesh would start 16 times closer than the one before.
    assert first_residual(result.history, 4096) < first_residual(result.history, 256) / 16**2 / 10


@pytest.mark.slow
def test_rounding_does_not_break_the_symmetry_of_a_steep_front():
    result = burgers(-10, ti.ArclengthSweep(128))
    assert (result.x + result.x.flip(1).roll(1, 1)).abs().max() < 1e-9
    assert result.iterations < 45


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "steps", "points"), [("arclength", 512, 256), ("time", 4096, 512)]
)
def test_a_neutral_mode_does_not_derail_the_finer_meshes(kind, steps, points):
    result, exact = phi4(sweep(kind, steps, t_min=-100), points)
    assert error(result, exact) < 0.01
    assert result.iterations < 60


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ORDERS)
def test_burgers_is_stable_with_64_steps_on_512_points(scheme):
    assert (
        error(burgers(-10, ti.ArclengthSweep(64, scheme)), BURGERS[-10])
        < {1: 0.15, 2: 0.01}[ORDERS[scheme]]
    )
    assert error(burgers(-3, ti.TimeSweep(64, -20, scheme)), BURGERS[-3]) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_phi4_is_stable_with_64_steps_on_512_points(kind):
    assert error(*phi4(sweep(kind, 64, t_min=-10), 512)) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.parametrize("kind", KINDS)
def test_burgers_converges_at_the_order_of_the_scheme(kind, scheme):
    # Differences cancel the errors of the coarse grid and of t_min.
    steps = [1024, 2048, 4096]
    actions = [burgers(-1, sweep(kind, n, scheme, -10), 96).action.item() for n in steps]
    assert order(steps[1:], np.abs(np.diff(actions))) == pytest.approx(ORDERS[scheme], abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_burgers_reaches_the_known_action(kind):
    assert error(burgers(-3, sweep(kind, 1024, t_min=-100)), BURGERS[-3]) < 3e-3


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["periodic", "dirichlet"])
def test_phi4_converges_to_the_stationary_solution(boundary):
    steps = [256, 1024]
    errors = [error(*phi4(ti.ArclengthSweep(count), 64, boundary)) for count in steps]
    assert order(steps, errors) == pytest.approx(2, abs=0.3)


@pytest.mark.slow
def test_euler_steps_follow_the_neutral_mode_of_phi4_at_first_order():
    steps = [64, 256]
    errors = [error(*phi4(ti.ArclengthSweep(count, "euler"), 64)) for count in steps]
    assert order(steps, errors) == pytest.approx(1, abs=0.3)


@pytest.mark.slow
def test_a_dispersive_equation_gives_the_action_of_collocation():
    model = KdV(64)
    posed = (model, rest(64), ti.Event(model.height(), 2))
    result = ti.solve(*posed, duration=1, method=ti.TimeSweep(256, -1))
    assert error(result, ti.solve(*posed, duration=1).action.item()) < 1e-3
