"""The forward-backward iteration against exact solutions."""

import math

import numpy as np
import pytest
import torch

import torchinstanton as ti
from torchinstanton import models
from torchinstanton._discretisation.mesh import Mesh
from torchinstanton._problem.build import build_problem
from torchinstanton._solvers.forward_backward import ForwardBackward
from torchinstanton._solvers.forward_backward.equations import Equations, nonlinear_term

GRID = ti.Grid(256, math.tau)
LONG_WAVES = ti.Spectrum(lambda k: (k < 2.5).double())
REST = torch.zeros(256, dtype=torch.float64)


def solve(*problem, **options):
    return ti.solve(*problem, method=ForwardBackward(), **options)


@pytest.mark.parametrize(("points", "counts"), [(2, (8, 16, 32)), (3, (8, 16, 32)), (4, (2, 4, 8))])
def test_the_action_has_the_order_of_the_galerkin_method(points, counts):
    """With y = sinh x this is dy = −y dt + dW, so that S = y²/(1 − e⁻²) after one unit of time."""
    model = ti.Model(lambda x: -x.tanh(), lambda x: x.cosh()[..., None] ** -2)
    problem = build_problem(model, [0.0], ti.Event(lambda x: x[:, 0], math.asinh(0.8)), 1.0)
    errors = []
    for count in counts:
        edges = torch.linspace(-1, 0, count + 1, dtype=torch.float64)
        with torch.no_grad():
            equations, multiplier = Equations(nonlinear_term(problem), Mesh(edges, points)), 1.0
            modes = equations.linear_solution()
            for _ in range(40):
                modes, multiplier, susceptibility = equations.image(modes, float(multiplier), 1.0)
        errors.append(abs(multiplier**2 * susceptibility / 2 - 0.64 / (1 - math.exp(-2))).item())
    order = -np.polyfit(np.log(counts), np.log(errors), 1)[0]
    assert order == pytest.approx(2 * points - 1, abs=0.4)


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_a_random_start_of_a_field_shares_the_cost_with_the_noise(noise):
    spectrum = ti.Spectrum(lambda k: noise * (k < 2.5).double())
    model = ti.Model(lambda u: GRID.derivative(u, 2) - u, spectrum, grid=GRID)
    result = solve(
        model, ti.Gaussian(REST, LONG_WAVES), ti.Event(lambda u: u[:, 0], 1), duration=0.4
    )
    rates = 1.0 + torch.arange(-2, 3, dtype=torch.float64) ** 2
    left = torch.exp(-0.8 * rates)
    variance = (left + noise * (1 - left) / (2 * rates)).sum().item() / math.tau
    assert result.action.item() == pytest.approx(1 / (2 * variance), rel=1e-6)
    start = (-0.4 * rates).exp().sum().item() / math.tau / variance
    assert result.x[0, 0].item() == pytest.approx(start, rel=1e-5)


def test_the_drift_gets_the_time_of_each_node():
    """The mean obeys dm = −m/t dt + noise from t = 1 to 3, so its variance is 26/27 over 2π."""
    model = ti.Model(
        lambda t, u: GRID.derivative(u, 2) - u / t[:, None],
        LONG_WAVES,
        grid=GRID,
        time_dependent=True,
    )
    result = solve(model, REST, ti.Event(lambda u: u.mean(1), 1.0), duration=2, end_time=3)
    assert result.action.item() == pytest.approx(math.pi * 27 / 26, rel=1e-6)


def test_a_spectrum_that_couples_two_channels_gives_the_exact_action():
    matrix = torch.tensor([[2.0, 0.5 + 1j], [0.5 - 1j, 1.0]], dtype=torch.complex128)
    spectrum = ti.Spectrum(lambda k: matrix[..., None] * ((k > 0.5) & (k < 1.5)))
    rates = torch.tensor([[1.0], [3.0]], dtype=torch.float64)
    model = ti.Model(lambda u: -rates * u, spectrum, grid=GRID)
    event = ti.Event(lambda u: u[:, 0, 0] + u[:, 1, 0], 1.0)
    variance = 2 * (matrix.real / (rates + rates.T)).sum().item() / math.tau
    result = solve(model, REST.expand(2, -1), event)
    assert result.action.item() == pytest.approx(1 / (2 * variance), rel=1e-6)


@pytest.mark.slow
def test_the_history_names_the_phases():
    model = models.Burgers()
    result = solve(model, torch.zeros(512).double(), ti.Event(model.gradient(), -6.0))
    names = [phase.removeprefix("forward-backward: ") for phase in result.phases]
    assert names[:3] == ["linear response", "continuation", "adapting"]
    assert names[-1] == "confirming"


@pytest.mark.slow
def test_a_guess_that_is_too_far_off_is_given_up_for_the_continuation():
    model, rest = models.Burgers(), torch.zeros(512, dtype=torch.float64)
    guess = solve(model, rest, ti.Event(model.gradient(), 1.0))
    guess = type(guess)(**vars(guess) | {"x": 300 * guess.x})
    result = solve(model, rest, ti.Event(model.gradient(), -3.0), guess=guess)
    assert "forward-backward: linear response" in result.phases[1:]
    assert result.action.item() == pytest.approx(5.2014852, rel=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The grid of")
def test_mhd_without_magnetic_forcing_is_navier_stokes():
    mhd, fluid = models.MHD2D(14, magnetic_forcing=0), models.NavierStokes2D(14)
    strain, rest = fluid.strain(), torch.zeros(2, 14, 14, dtype=torch.float64)
    result = ti.solve(mhd, rest, ti.Event(lambda x: strain(x[:, 0]), 3.0))
    expected = ti.solve(fluid, rest[0], ti.Event(strain, 3.0)).action.item()
    assert result.action.item() == pytest.approx(expected, rel=1e-6)
    assert abs(expected / fluid.linear_action(strain, 3.0) - 1) > 1e-3
    assert result.x[:, 1].abs().max() < 1e-12
