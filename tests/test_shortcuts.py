"""The shortcuts of the forward-backward iteration change its speed, and never its answer."""

import io
import math

import pytest
import torch

import torchinstanton as ti
from torchinstanton._discretisation import modes
from torchinstanton._discretisation.term import Term
from torchinstanton._fluctuations.second_variation import SecondVariation
from torchinstanton._linalg.krylov import Arnoldi
from torchinstanton._solve import begin
from torchinstanton._solvers.forward_backward import (
    acceleration,
    discretisation,
    stability,
)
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


DRIFTS = {
    "conservative": lambda u: linear(u) - derivative(u**2) / 2,
    "advective": lambda u: linear(u) - u * derivative(u),
    "dealiased": lambda u: linear(u) - dealiased(derivative(dealiased(u) ** 2)) / 2,
    "cubic": lambda u: linear(u) + derivative(u**3, 2) / 20,
    "dispersive": lambda u: linear(u) + 0.02 * derivative(u, 3) + u**2 / 2 - u**3,
    "gradient squared": lambda u: linear(u) + derivative(u) ** 2,
}


def posed(drift, points=128, observable=lambda u: u[:, 0], value=1.5):
    noise = ti.Spectrum(lambda k: (k < 3.5).double())
    model = ti.Model(drift, noise, grid=ti.Grid(points, math.tau))
    return model, torch.zeros(points, dtype=torch.float64), ti.Event(observable, value)


def watched_solve(model, start, end, **options):
    """Returns the result, and the numbers of points that the drift was called with."""
    sizes = set()
    with model.register_forward_pre_hook(lambda _, inputs: sizes.add(inputs[0].shape[-1])):
        return ti.solve(model, start, end, **options), sizes


def without_shortcuts(model, start, end):
    """Has no coarse grid, tape, unaccelerated step or clearing of rounding errors."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(discretisation, "coarsen", lambda *_: None)
        patch.setattr(Term, "taped", lambda self, _: self)
        patch.setattr(acceleration, "_NEAR", 0.0)
        patch.setattr(modes, "_FAINT", 0.0)
        result, sizes = watched_solve(model, start, end)
    assert sizes == {len(start)}
    return result


@pytest.mark.slow
@pytest.mark.parametrize("name", DRIFTS)
def test_the_shortcuts_leave_the_answer(name):
    problem = posed(DRIFTS[name], 256)
    (result, sizes), expected = watched_solve(*problem), without_shortcuts(*problem)
    assert min(sizes) == 128
    assert result.action.item() == pytest.approx(expected.action.item(), rel=1e-6)
    torch.testing.assert_close(result.x[-1], expected.x[-1], atol=1e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("strength", [1e-3, 3.0])
def test_a_term_that_only_the_users_grid_has_is_in_the_answer(strength):
    """It sets in where the mean is large, which that of the probes is not."""

    def drift(u):
        extra = (u.mean(1, keepdim=True) - 1).relu() ** 3 * (u.shape[1] == 256)
        return linear(u) - u**3 / 10 - strength * extra

    result, sizes = watched_solve(*posed(drift, 256, lambda u: u.mean(1), 2.0))
    assert min(sizes) == 128
    exact = math.tau * 2 * (2 + 2**4 / 40 + strength / 4)
    assert result.action.item() == pytest.approx(exact, rel=1e-6)


@pytest.mark.slow
def test_a_stiff_nonlinearity_does_not_make_a_finer_mesh_begin_again():
    def cahn_hilliard(u):
        return derivative(u + u**3 - derivative(u, 2) / 20, 2) - u / 10

    result, _ = watched_solve(*posed(cahn_hilliard, 256, value=1.8), duration=1.5)
    assert result.phases[0] == "forward-backward: linear response"
    assert (result.history["phase"] == 0).sum() == 1


def test_a_drift_that_refuses_the_probes_is_solved_all_the_same():
    def drift(u):
        if (u < -1).any() and len(u) > 3:
            raise ValueError("a concentration is negative")
        return linear(u) - u**3 / 10

    result = ti.solve(*posed(drift, 256, lambda u: u.mean(1), 4.0))
    assert result.action.item() == pytest.approx(math.tau * 2 * (8 + 6.4), rel=1e-6)


@pytest.mark.slow
def test_an_observable_that_is_linear_at_first_is_followed_past_its_kink():
    """Only the nonlinearity excites the fourth mode, so the linear response is before the kink."""

    def observable(u):
        return u[:, 0] + (torch.fft.rfft(u, norm="forward")[:, 4].real - 1e-3).relu()

    problem = posed(lambda u: linear(u) + u**2 / 4, 256, observable=observable)
    result, expected = ti.solve(*problem), without_shortcuts(*problem)
    assert result.x[-1, 0] < 1.5 - 1e-3
    assert result.action.item() == pytest.approx(expected.action.item(), rel=2e-6)


@pytest.mark.parametrize("largest", [0.5, 0.8, 0.95, 1.0, 1.02, 1.5, 4.0])
@pytest.mark.parametrize("double", [False, True])
def test_the_quick_test_finds_real_eigenvalues_and_passes_over_complex_ones(largest, double):
    size = 60
    values = 0.4 * torch.linspace(-1, 1, size, dtype=torch.float64) ** 5
    values[: 1 + double] = largest
    matrix = values.diag() + torch.randn(size, size, dtype=torch.float64).tril(-1) / size
    matrix[-2:, -2:] = torch.tensor([[1.4, -1.0], [1.0, 1.4]])
    start = torch.randn(1, size, dtype=torch.float64).sign()
    found, _ = stability.largest_real_eigenpair(
        lambda v: v @ matrix.T, start, 1 / (8 * size**0.5), 1.0
    )
    assert found == pytest.approx(largest, rel=0.01) or max(found, largest) < 0.9


@pytest.mark.slow
@pytest.mark.parametrize("varying", [False, True], ids=["additive", "a(x)"])
@pytest.mark.parametrize(("value", "is_minimum"), [(0.02, False), (1.0, False), (None, True)])
def test_the_quick_test_agrees_with_the_second_variation(value, is_minimum, varying, monkeypatch):
    """A uniform rise is a saddle for the mean of u³, and a minimum for the mean of u."""
    verdicts = []

    def both(equations, iterate, multiplier, limit):
        operator = SecondVariation(equations.problem, equations.path(iterate, multiplier), 1e-3)
        lanczos = Arnoldi(operator, torch.randn(1, operator.size, dtype=torch.float64), 15)
        while lanczos.extend():
            pass
        eigenvalues = quick(equations, iterate, multiplier, limit)[0], lanczos.ritz_pairs()[0][-1]
        verdicts.append(tuple(eigenvalue < 1 for eigenvalue in eigenvalues))
        return 0.0, iterate

    quick = stability.leading_mode
    monkeypatch.setattr(stability, "leading_mode", both)
    end = (lambda u: (u**3).mean(1), value) if value else (lambda u: u.mean(1), 1.0)
    model, start, end = posed(lambda u: linear(u) - u**3 / 10, 64, *end)
    if varying:
        model = ti.Model(model, diffusion=lambda u: 1 + u / 5, grid=model.grid)
    uniform = torch.linspace(0, 1, 2, dtype=torch.float64)[:, None].expand(2, 64)
    guess = ti.solve(model, start, ti.Event(lambda u: u.mean(1), (value or 1.0) ** (1 / 3)))
    ti.solve(model, start, end, guess=guess if value else uniform, tol=1e-2)
    assert verdicts[-1] == (is_minimum, is_minimum)


@pytest.mark.slow
def test_a_saddle_is_pushed_off_and_handed_over():
    """A uniform rise to the mean u³ = 1 has the action 2π(1 + 1/20)."""
    model, start, end = posed(lambda u: linear(u) - u**3 / 10, 64, lambda u: (u**3).mean(1), 1.0)
    uniform = ti.solve(model, start, ti.Event(lambda u: u.mean(1), 1.0))
    result = ti.solve(model, start, end, guess=uniform)
    assert result.phases[-1] == "marching: refinement"
    assert result.action.item() == pytest.approx(ti.solve(model, start, end).action.item())
    assert result.action < 0.9 * math.tau * 1.05


@pytest.mark.slow
def test_a_solve_that_is_stored_after_every_iteration_takes_the_same_steps():
    model = Burgers(512)
    problem = model, torch.zeros(512, dtype=torch.float64), ti.Event(model.gradient(), -6.0)
    run = begin(*problem)
    while not run.done:
        run.step()
        torch.save(run.state_dict(), file := io.BytesIO())
        run.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert run.history["action"] == pytest.approx(ti.solve(*problem).history["action"].tolist())
