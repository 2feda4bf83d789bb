"""The networks that people have, with nothing declared, against answers found another way."""

import copy
import math

import pytest
import torch
from torch import nn

import torchinstanton as ti
from torchinstanton.models import Burgers

DTYPES = {torch.float64: 2e-6, torch.float32: 1e-4}
ACTIVATIONS = [nn.Tanh, nn.SiLU, nn.ReLU]


def mlp(size, activation, out=None, width=32):
    return nn.Sequential(
        nn.Linear(size, width),
        activation(),
        nn.Linear(width, width),
        activation(),
        nn.Linear(width, out or size),
    )


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_a_scalar_network_costs_twice_the_integral_of_its_drift(activation, dtype):
    network = mlp(1, activation).to(dtype)
    model = ti.Model(lambda x: 3 * network(x) - x)
    well = ti.fixed_point(model, torch.zeros(1, dtype=dtype)).x
    result = ti.solve(model, well, ti.Point(well + 2))
    x = well.double() + torch.linspace(0, 2, 20001, dtype=torch.float64)
    exact = -2 * torch.trapezoid(3 * network.double()(x[:, None])[:, 0] - x, x)
    assert float(result.action) == pytest.approx(exact.item(), rel=DTYPES[dtype])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_learned_potential_with_a_swirl_costs_twice_its_rise(dtype):
    network = mlp(2, nn.SiLU, out=1).to(dtype)

    def potential(x):
        return (x**2).sum(1) / 2 + 3 * network(x)[:, 0]

    def drift(x):
        (slope,) = torch.autograd.grad(potential(x).sum(), x, create_graph=True)
        return slope @ x.new_tensor([[-1.0, 1.0], [-1.0, -1.0]])

    model = ti.Model(drift)
    well = ti.fixed_point(model, torch.zeros(2, dtype=dtype)).x
    result = ti.solve(model, well, ti.Point(well + 1))
    exact = 2 * potential(torch.stack([well, well + 1])).diff()
    assert float(result.action) == pytest.approx(exact.item(), rel=DTYPES[dtype])


def forced_end(model, result):
    """Drives the model with the result's forcing, and returns the end that this reaches."""
    from scipy.integrate import solve_ivp
    from scipy.interpolate import CubicSpline

    forcing = CubicSpline(result.t.cpu().double(), result.p.cpu().double())

    def velocity(t, x):
        with torch.no_grad():
            return model(torch.as_tensor(x)[None])[0].cpu().numpy() + forcing(t)

    start = result.x[0].cpu().double()
    return solve_ivp(velocity, (float(result.t[0]), 0), start, rtol=1e-6, atol=1e-8).y[:, -1]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_physics_with_a_correction_follows_hamiltons_equations(activation, dtype):
    network = mlp(2, activation).to(dtype)

    def corrected(network):
        def drift(x):
            u, v = x.unbind(1)
            return torch.stack([-u - u * v, u**2 - 4 * v], 1) + 2 * network(x)

        return ti.Model(drift)

    model = corrected(network)
    well = ti.fixed_point(model, torch.zeros(2, dtype=dtype)).x
    result = ti.solve(model, well, ti.Event(lambda x: x[:, 0] + 2 * x[:, 1], 2.0))
    end = forced_end(corrected(copy.deepcopy(network).double()), result)
    assert end[0] + 2 * end[1] == pytest.approx(2.0, rel=1e-3)
    assert result.hamiltonian.abs().median() < 1e-3 * result.action_density.max()


class FourierLayer(nn.Module):
    def __init__(self, channels=2, width=4, modes=6):
        super().__init__()
        self.lift, self.project = nn.Conv1d(channels, width, 1), nn.Conv1d(width, channels, 1)
        self.weights = nn.Parameter(torch.randn(width, width, modes, 2) / width)

    def forward(self, u):
        lifted = self.lift(u)
        modes = torch.fft.rfft(lifted)
        weights, mixed = torch.view_as_complex(self.weights), torch.zeros_like(modes)
        count = weights.shape[-1]
        mixed[..., :count] = torch.einsum("bik,iok->bok", modes[..., :count], weights)
        return self.project(nn.functional.gelu(lifted + torch.fft.irfft(mixed)))


def convolution():
    return nn.Sequential(
        nn.Conv1d(2, 6, 5, padding=2, padding_mode="circular"),
        nn.Tanh(),
        nn.Conv1d(6, 2, 3, padding=1, padding_mode="circular"),
    )


@pytest.mark.slow
@pytest.mark.parametrize("layer", [convolution, FourierLayer])
def test_a_network_on_a_grid_with_channels_agrees_across_precisions_and_methods(layer):
    grid, single = ti.Grid(48, 2 * math.pi), layer()
    (k,) = grid.wavenumbers()
    end = ti.Event(lambda u: u[:, 0, :6].mean(1), 1.5)

    def action(network, dtype, **options):
        def drift(u):
            return torch.fft.irfft(-(1 + k**2 / 4).to(u) * torch.fft.rfft(u)) + network(u)

        model = ti.Model(drift, ti.Spectrum(lambda k: torch.exp(-(k**2) / 4)), grid=grid)
        rest = ti.fixed_point(model, torch.zeros(2, 48, dtype=dtype))
        assert rest.stable
        result = ti.solve(model, rest.x, end, **options)
        assert result.x.shape[1:] == (2, 48)
        return float(result.action)

    double = copy.deepcopy(single).double()
    exact = action(double, torch.float64)
    assert action(single, torch.float32) == pytest.approx(exact, rel=1e-4)
    sweep = ti.ArclengthSweep(128)
    assert action(double, torch.float64, method=sweep) == pytest.approx(exact, rel=1e-3)


class PlainBurgers(nn.Module):
    def __init__(self, dtype):
        super().__init__()
        self.register_buffer("k", torch.arange(257, dtype=dtype) / 4)

    def forward(self, u):
        modes = torch.fft.rfft(u.to(self.k))
        slope = torch.fft.irfft(1j * self.k * modes)
        return -u * slope + 0.5 * torch.fft.irfft(-(self.k**2) * modes)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("value", "reference"),
    [(-3.0, 5.2014852), pytest.param(-10.0, 25.272441, marks=pytest.mark.slow)],
)
def test_burgers_as_one_plain_forward_gives_the_reference(value, reference, dtype):
    """The references come from a direct minimisation over the forcing."""
    built_in = Burgers()
    model = ti.Model(PlainBurgers(dtype), built_in.covariance, grid=built_in.grid)
    result = ti.solve(model, torch.zeros(512, dtype=dtype), ti.Event(built_in.gradient(), value))
    assert float(result.action) == pytest.approx(reference, rel=DTYPES[dtype])


@pytest.mark.parametrize("share", [1.0, 0.8])
def test_a_declared_linear_part_is_used_and_does_not_change_the_answer(share):
    built_in, calls = Burgers(256), []

    def diffusion(u):
        calls.append(u)
        return share * torch.fft.irfft(
            -0.5 * built_in.grid.wavenumbers()[0] ** 2 * torch.fft.rfft(u)
        )

    model = ti.Model(built_in, built_in.covariance, grid=built_in.grid, linear=diffusion)
    result = ti.solve(model, [0.0] * 256, ti.Event(built_in.gradient(), -3.0))
    assert calls
    assert float(result.action) == pytest.approx(5.2014852, rel=2e-6)


@pytest.mark.parametrize("size", [2, 200])
def test_a_declared_linear_part_cannot_hide_an_instability(size):
    rates = torch.linspace(-5, 0.1, size, dtype=torch.float64)
    model = ti.Model(lambda x: rates * x, linear=lambda x: -x)
    with pytest.raises(ValueError, match="unstable"):
        ti.solve(model, [0.0] * size, ti.Event(lambda x: x[:, 0], 1.0))
