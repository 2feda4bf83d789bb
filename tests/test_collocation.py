"""The default method against exact solutions and independently computed actions."""

import math
from decimal import Decimal

import pytest
import torch

import torchinstanton as ti
from torchinstanton.models import Burgers, KdV, NavierStokes2D, OrnsteinUhlenbeck, Phi4

# Gradient, action and multiplier, from a direct minimisation over the forcing in JAX.
BURGERS = [
    (1.0, "1.7803098", 4.065090),
    (-0.3, "0.10760463", -0.683023),
    (-1.0, "0.95985546", -1.628048),
    (-3.0, "5.2014852", -2.407181),
    (-10.0, "25.272441", -3.271056),
    (-20.0, "63.65163", -4.42034),
]
# Points, λ, φ(0) and action, from a static Newton solve on the same grid.
PHI4 = [
    (512, 2.0, 1.18845886, "0.78037384"),
    (2048, 2.0, 1.19083342, "0.78274835"),
    (512, 10.0, 2.64369293, "8.76725884"),
]


def rest(*shape):
    return torch.zeros(shape, dtype=torch.float64)


def assert_action(result, reference, tol=1e-6):
    """Within the tolerance, and within three error estimates. A string has rounded digits."""
    rounding = 10.0 ** Decimal(reference).as_tuple().exponent if isinstance(reference, str) else 0
    error = (abs(result.action.item() - float(reference)) - rounding) / float(reference)
    assert result.converged
    assert result.error_estimate <= tol
    assert error <= min(tol, 3 * result.error_estimate + 1e-13)


def burgers_shock(value, points=512, **options):
    model = Burgers(points)
    return ti.solve(model, rest(points), ti.Event(model.gradient(), value), **options)


def test_the_spiral_follows_its_exact_path():
    model = OrnsteinUhlenbeck()
    result = ti.solve(model, [0, 0], ti.Momentum([4, 1]))
    assert_action(result, 4.25)
    x, p = model.exact([4, 1], result.t)
    torch.testing.assert_close(result.x, x, atol=1e-4, rtol=0)
    torch.testing.assert_close(result.p, p, atol=1e-3, rtol=0)
    assert result.length == pytest.approx(8.5, rel=1e-3)
    assert result.t[-1] == 0
    assert (result.t.diff() > 0).all()
    assert (result.s[0], result.s[-1]) == (0, 1)
    assert result.hamiltonian.abs().max() < 1e-4 * result.action_density.max()


def test_a_non_normal_system_with_a_full_covariance_agrees_with_lyapunov():
    matrix = [[1.0, -30.0, 2.0], [0.0, 1.5, 8.0], [0.0, 0.0, 0.4]]
    model = OrnsteinUhlenbeck(matrix, [[2.0, 0.5, -0.3], [0.5, 1.0, 0.2], [-0.3, 0.2, 0.5]])
    momentum = torch.tensor([0.1, -1.0, 2.0], dtype=torch.float64)
    end = model.stationary_covariance() @ momentum
    result = ti.solve(model, rest(3), ti.Momentum(momentum))
    assert_action(result, float(end @ momentum) / 2)
    torch.testing.assert_close(result.x[-1], end, rtol=1e-5, atol=0)


def test_a_large_non_normal_system_is_solved_by_its_linear_response():
    size = 100
    noise = torch.randn(size + 1, size, dtype=torch.float64) / math.sqrt(size)
    model, v = OrnsteinUhlenbeck(torch.eye(size) + 0.7 * noise[1:]), noise[0]
    result = ti.solve(model, rest(size), ti.Event(lambda x: x @ v, 2.0))
    assert_action(result, 2 / float(v @ model.stationary_covariance() @ v))
    assert result.iterations <= 8


@pytest.mark.parametrize(("value", "action", "multiplier"), BURGERS)
def test_burgers_gives_the_reference(value, action, multiplier):
    result = burgers_shock(value)
    assert_action(result, action)
    assert result.multiplier == pytest.approx(multiplier, rel=1e-4)
    assert Burgers().gradient()(result.x[-1:]).item() == pytest.approx(value, rel=1e-6)
    assert result.hamiltonian.abs().max() < 1e-3 * result.action_density.max()


@pytest.mark.slow
@pytest.mark.parametrize(("points", "strength", "center", "action"), PHI4)
def test_phi4_gives_the_reference(points, strength, center, action):
    model = Phi4(points)
    result = ti.solve(model, rest(points), ti.Cost(lambda x: -strength * model.center()(x)))
    assert_action(result, action)
    assert model.center()(result.x[-1]).item() == pytest.approx(center, rel=1e-6)


@pytest.mark.slow
def test_phi4_between_walls_ends_at_its_stationary_solution():
    model = Phi4(128, boundary="dirichlet")
    result = ti.solve(model, rest(128), ti.Cost(lambda x: -2 * model.center()(x)))
    stationary = model.stationary(2.0)
    assert_action(result, model.energy(stationary).item())
    torch.testing.assert_close(result.x[-1], stationary, atol=1e-4, rtol=0)


def test_a_deadline_gives_the_planar_reference():
    def drift(state):
        x, y = state.unbind(-1)
        return torch.stack([-x - x * y, -4 * y + x**2], -1)

    event = ti.Event(lambda x: x[:, 0] + 2 * x[:, 1], 3.0)
    result = ti.solve(ti.Model(drift, [1, 0.25]), [0, 0], event, duration=1)
    assert_action(result, "4.610382")
    assert result.multiplier == pytest.approx(2.668784, rel=1e-5)
    assert result.t[0] == pytest.approx(-1)
    assert result.hamiltonian.std() < 1e-4 * result.hamiltonian.mean()


@pytest.mark.slow
def test_a_cold_start_finds_the_lowest_kdv_wave():
    model = KdV()
    result = ti.solve(model, rest(256), ti.Event(model.height(), 8.39125), duration=1)
    # Another local minimum has the action 105.1.
    assert result.action.item() == pytest.approx(34.6955, rel=1e-4)
    assert result.multiplier == pytest.approx(7.870, rel=1e-3)


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-8, 1e-10])
@pytest.mark.parametrize(
    ("end", "action"),
    [(ti.Event(lambda x: x[:, 0], 2.0), 12), (ti.Momentum([20.0]), 12), (ti.Point([2.0]), 12)],
    ids=["event", "momentum", "point"],
)
def test_any_tolerance_is_met_and_the_estimate_holds(end, action, tol):
    assert_action(ti.solve(ti.Model(lambda x: -x - x**3), [0], end, tol=tol), action, tol)


@pytest.mark.slow
@pytest.mark.parametrize(("decay", "momentum"), [(1.0, 1e7), (1e-5, 2.0)])
def test_a_linear_response_that_overshoots_a_millionfold_still_leads_to_the_answer(decay, momentum):
    result = ti.solve(ti.Model(lambda x: -decay * x - x**3), [0], ti.Momentum([momentum]))
    x = result.x[-1].item()
    assert 2 * (decay * x + x**3) == pytest.approx(momentum, rel=1e-4)
    assert result.action.item() == pytest.approx(decay * x**2 + x**4 / 2, rel=1e-5)


@pytest.mark.slow
def test_a_first_step_that_cannot_be_taken_is_not_mistaken_for_rest():
    model = ti.Model(lambda x: -x - 1e300 * x**3)
    assert not ti.solve(model, [0], ti.Momentum([1.0]), throw=False, max_iterations=8).converged


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_a_loose_tolerance_holds_on_a_field(tol):
    assert_action(burgers_shock(-10.0, tol=tol), "25.272441", tol)


@pytest.mark.parametrize("value", [0.9, -0.999])
def test_a_periodic_observable_is_met_at_its_nearest_root(value):
    result = ti.solve(ti.Model(lambda x: -x), [0], ti.Event(lambda x: x[:, 0].sin(), value))
    assert_action(result, math.asin(value) ** 2)


@pytest.mark.slow
def test_iterations_do_not_grow_with_the_grid():
    coarse, fine = burgers_shock(-3.0, 512), burgers_shock(-3.0, 2048)
    assert fine.iterations <= coarse.iterations + 3
    assert fine.action.item() == pytest.approx(coarse.action.item(), rel=1e-6)


@pytest.mark.parametrize("method", [None, ti.ArclengthSweep(32)], ids=repr)
@pytest.mark.slow
def test_a_guess_from_any_method_leads_to_the_same_answer_sooner(method):
    cold = burgers_shock(-6.0, 256)
    warm = burgers_shock(-6.0, 256, guess=burgers_shock(-6.0, 256, method=method, tol=1e-3))
    assert warm.action.item() == pytest.approx(cold.action.item(), rel=2e-6)
    assert warm.iterations < cold.iterations


@pytest.mark.parametrize("cost", [lambda x: x[:, 0] ** 2, lambda x: -(x[:, 0] ** 3) / 10])
def test_a_guess_may_collapse_onto_the_start(cost):
    model = ti.Model(lambda x: -x - x**3)
    guess = ti.solve(model, [0], ti.Momentum([2.5]))
    assert ti.solve(model, [0], ti.Cost(cost), guess=guess).action == 0


@pytest.mark.slow
def test_a_strong_strain_breaks_the_symmetry_of_the_flow():
    model = NavierStokes2D(24)
    with pytest.warns(RuntimeWarning, match="does not resolve"):
        result = ti.solve(model, rest(24, 24), ti.Event(model.strain(), 24.0), tol=1e-3)
    end = result.x[-1]
    # The equation and the observable keep a vorticity odd in x and in y, as the linear response is.
    mirrored = [-end.flip(axis).roll(1, axis) for axis in (0, 1)]
    assert max((end - image).norm() for image in mirrored) > 0.1 * end.norm()


@pytest.mark.slow
def test_a_field_leaves_a_uniform_path_that_is_a_saddle():
    """Noise on many modes favours a bump over the uniform rise that the linear response gives."""
    grid = ti.Grid(64, 2 * math.pi)
    (k,) = grid.wavenumbers()

    def drift(u):
        return torch.fft.irfft(-0.02 * k**2 * torch.fft.rfft(u)) - u + u**2 / (1 + u**2)

    model = ti.Model(drift, ti.Spectrum(lambda k: (k < 4.5).double()), grid=grid)
    event = ti.Event(lambda u: (u**3).mean(-1), 1.0)
    line = torch.linspace(0, 1, 2, dtype=torch.float64)[:, None].expand(2, 64)
    result = ti.solve(model, rest(64), event, guess=line, tol=1e-4)
    uniform = 2 * math.pi * 2 * (0.5 - 1 + math.pi / 4)
    assert result.action < 0.9 * uniform
    assert result.x[-1].std() > 0.1


@pytest.mark.slow
def test_a_very_steep_front_converges_untuned():
    steep, steeper = (burgers_shock(value, 1024, max_iterations=1500) for value in (-49.0, -50.0))
    slope = (steep.action - steeper.action).item()
    assert slope == pytest.approx((steep.multiplier + steeper.multiplier) / 2, rel=1e-3)
