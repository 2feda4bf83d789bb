"""The shortcuts of the default method on fields change its speed, and never its answer."""

import io
import math

import pytest
import torch

import torchinstanton as ti
from torchinstanton._methods.collocation import relaxation
from torchinstanton._methods.collocation.screening import _shrinks
from torchinstanton._methods.collocation.stand_in import Products, StandIn
from torchinstanton._old.build import old
from torchinstanton._solve import begin
from torchinstanton.models import Burgers


def derivative(u, order=1):
    points = u.shape[-1]
    k = torch.arange(points // 2 + 1, dtype=u.dtype, device=u.device)
    return torch.fft.irfft((1j * k) ** order * (2 * k < points) * torch.fft.rfft(u), points)


def dealiased(u):
    modes = torch.fft.rfft(u)
    kept = torch.arange(modes.shape[-1], device=u.device) < u.shape[-1] / 3
    return torch.fft.irfft(modes * kept, u.shape[-1])


def linear(u):
    return 0.1 * derivative(u, 2) - u


POLYNOMIAL = {
    "conservative": (lambda u: linear(u) - derivative(u**2) / 2, [2]),
    "advective": (lambda u: linear(u) - u * derivative(u), [2]),
    "dealiased": (lambda u: linear(u) - dealiased(derivative(dealiased(u) ** 2)) / 2, [2]),
    "cubic": (lambda u: linear(u) + derivative(u**3, 2) / 20, [3]),
    "both": (lambda u: linear(u) + 0.02 * derivative(u, 3) + u**2 / 2 - u**3, [2, 3]),
}
OTHER = {
    "linear": linear,
    "sine": lambda u: linear(u) + u.sin() - u,
    "gradient squared": lambda u: linear(u) + derivative(u) ** 2,
    "varying": lambda u: linear(u) + torch.linspace(0, 1, u.shape[-1]).to(u) * u**2,
    "quartic": lambda u: linear(u) + u**2 - u**4 / 100,
}


def posed(drift, points=128, observable=lambda u: u[:, 0], value=1.5):
    noise = ti.Spectrum(lambda k: (k < 3.5).double())
    model = ti.Model(drift, noise, grid=ti.Grid(points, math.tau))
    return model, torch.zeros(points, dtype=torch.float64), ti.Event(observable, value)


def fitted(drift, points):
    problem = old(begin(*posed(drift, points)).problem)
    return problem, StandIn.fitted(problem, problem.start.new_ones(()))


def finished(run):
    while not run.done:
        run.step()
    assert run.status == "converged"
    return run.snapshot()


def without_shortcuts(*problem, **options):
    run = begin(*problem, **options)
    run.state.solver.plain = run.state.solver.plain.exact(old(run.problem))
    return finished(run)


@pytest.mark.parametrize(("points", "count"), [(128, 65), (128, 32), (75, 38), (75, 24)])
@pytest.mark.parametrize("name", POLYNOMIAL)
def test_the_closed_form_gives_the_drift_and_the_adjoint_of_autograd(name, points, count):
    drift, degrees = POLYNOMIAL[name]
    problem, stand_in = fitted(drift, points)
    assert stand_in.degrees == degrees
    linear = problem.linear
    modes = linear.to_modes(torch.randn(2, 1, 5, points, dtype=torch.float64))
    modes[..., 7:] = 0
    x, p = linear.from_modes(modes).flatten(1, 2)
    velocity, adjoint = problem.drift_and_adjoint(x, p)
    expected = torch.stack([velocity - linear.apply(x), adjoint - linear.apply(p, dual=True)])
    actual = Products(stand_in, linear, count)(modes[..., :count], 1.0)
    torch.testing.assert_close(linear.lowest(count).from_modes(actual)[:, 0], expected)


@pytest.mark.parametrize("name", OTHER)
def test_other_drifts_get_no_closed_form(name):
    assert fitted(OTHER[name], 128)[1] is None


@pytest.mark.parametrize("name", POLYNOMIAL)
def test_a_closed_form_on_fewer_modes_leaves_the_answer(name):
    problem = posed(POLYNOMIAL[name][0], 256)
    run = begin(*problem)
    run.step(), run.step()
    assert run.state.solver.plain.count == 64
    result, expected = finished(run), without_shortcuts(*problem)
    assert run.state.solver.plain.stand_in is None
    assert result.action.item() == pytest.approx(expected.action.item(), rel=1e-6)
    torch.testing.assert_close(result.x[-1], expected.x[-1], atol=1e-3, rtol=0)


@pytest.mark.parametrize("strength", [1e-3, 3.0])
def test_a_term_that_the_probes_miss_is_in_the_answer(strength):
    """It sets in where the mean is large, which that of a random field is not."""

    def drift(u):
        return linear(u) - u**3 / 10 - strength * (u.mean(1, keepdim=True) - 1).relu() ** 3

    model, start, end = posed(drift, observable=lambda u: u.mean(1), value=2.0)
    run = begin(model, start, end)
    run.step(), run.step()
    assert run.state.solver.plain.stand_in is not None
    exact = math.tau * 2 * (2 + 2**4 / 40 + strength / 4)
    assert finished(run).action.item() == pytest.approx(exact, rel=1e-6)


def test_a_stiff_nonlinearity_does_not_make_a_finer_mesh_begin_again():
    def cahn_hilliard(u):
        return derivative(u + u**3 - derivative(u, 2) / 20, 2) - u / 10

    run = begin(*posed(cahn_hilliard, 256, value=1.8), duration=1.5)
    finished(run)
    assert run.state.solver.restarts == 1


def test_a_drift_that_refuses_the_probes_is_solved_all_the_same():
    def drift(u):
        if (u < -1).any() and len(u) > 3:
            raise ValueError("a concentration is negative")
        return linear(u) - u**3 / 10

    model, start, end = posed(drift, observable=lambda u: u.mean(1), value=4.0)
    with torch.no_grad():
        run = begin(model, start, end)
    assert finished(run).action.item() == pytest.approx(math.tau * 2 * (8 + 6.4), rel=1e-6)


def test_an_observable_that_is_linear_at_first_is_followed_past_its_kink():
    """Only the nonlinearity excites the fourth mode, so the linear response is before the kink."""

    def observable(u):
        return u[:, 0] + (torch.fft.rfft(u, norm="forward")[:, 4].real - 1e-3).relu()

    problem = posed(lambda u: linear(u) + u**2 / 4, observable=observable)
    result, expected = ti.solve(*problem), without_shortcuts(*problem)
    assert result.x[-1, 0] < 1.5 - 1e-3
    assert result.action.item() == pytest.approx(expected.action.item(), rel=2e-6)


@pytest.mark.parametrize("largest", [0.5, 0.8, 0.95, 1.0, 1.02, 1.5, 4.0])
@pytest.mark.parametrize("double", [False, True])
def test_the_quick_test_clears_a_map_only_if_its_eigenvalues_are_well_below_one(largest, double):
    size = 60
    values = 0.4 * torch.linspace(-1, 1, size, dtype=torch.float64) ** 5
    values[: 1 + double] = largest
    causal = torch.randn(size, size, dtype=torch.float64).tril(-1) / size
    start = torch.randn(size, dtype=torch.float64).sign()
    matrix = values.diag() + causal
    assert _shrinks(lambda v: matrix @ v, start, 1 / (8 * size**0.5), 24) == (largest < 0.9)


@pytest.mark.parametrize(("value", "is_minimum"), [(0.02, False), (1.0, False), (None, True)])
def test_the_quick_test_agrees_with_the_full_one(value, is_minimum, monkeypatch):
    """A uniform rise is a saddle for the mean of u³, and a minimum for the mean of u."""
    verdicts = []

    def both(problem, plain, path, modes):
        ratio, _ = relaxation.largest_ratio(plain.equations(problem).system, path, 30, False)
        verdicts.append((quick(problem, plain, path, modes), ratio < 1))
        return True

    quick = relaxation.is_clearly_stable
    monkeypatch.setattr(relaxation, "is_clearly_stable", both)
    end = (lambda u: (u**3).mean(1), value) if value else (lambda u: u.mean(1), 1.0)
    model, start, end = posed(lambda u: linear(u) - u**3 / 10, 64, *end)
    uniform = torch.linspace(0, 1, 2, dtype=torch.float64)[:, None].expand(2, 64)
    guess = ti.solve(model, start, ti.Event(lambda u: u.mean(1), (value or 1.0) ** (1 / 3)))
    ti.solve(model, start, end, guess=guess if value else uniform, tol=1e-2)
    assert verdicts[-1] == (is_minimum, is_minimum)


def test_a_solve_that_is_stored_after_every_iteration_takes_the_same_steps():
    model = Burgers(512)
    problem = model, torch.zeros(512, dtype=torch.float64), ti.Event(model.gradient(), -6.0)
    run = begin(*problem)
    while not run.done:
        run.step()
        torch.save(run.state_dict(), file := io.BytesIO())
        run.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert run.history["action"] == pytest.approx(ti.solve(*problem).history["action"].tolist())
