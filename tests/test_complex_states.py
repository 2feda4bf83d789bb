"""A complex state behaves as its real and imaginary parts do."""

import math

import numpy as np
import pytest
import torch

import torchinstanton as ti
from torchinstanton._problem.basis import FourierBasis
from torchinstanton._problem.build import build_problem
from torchinstanton._problem.examine import build_dynamics

MATRIX = torch.tensor([[2.0, 1.0], [1.0, 3.0]], dtype=torch.float64)


def landau(z):
    """Its quasipotential is |z|² + |z|⁴/2, since the rotation does not change |z|."""
    return (-1 + 2j) * z - (1 + 0.5j) * (z.real**2 + z.imag**2) * z


def ginzburg_landau(points):
    grid = ti.Grid(points, math.tau)
    k = torch.fft.fftfreq(points, 1 / points, dtype=torch.float64)

    def drift(u):
        return landau(u) + (1 + 1j) * torch.fft.ifft(-(k**2) * torch.fft.fft(u))

    return ti.Model(drift, ti.Spectrum(lambda k: torch.exp(-(k**2))), grid=grid)


@pytest.mark.parametrize(
    "start", [[0j], 0j, np.zeros(1, complex), torch.zeros(1, dtype=torch.complex64)], ids=repr
)
def test_a_complex_start_gives_a_complex_path_and_real_numbers(start, tmp_path):
    result = ti.solve(ti.Model(landau), start, ti.Point([0.6 + 0.8j]))
    dtype = start.dtype if isinstance(start, torch.Tensor) else torch.complex128
    result.save(tmp_path / "result.npz")
    for found in result, ti.Instanton.load(tmp_path / "result.npz"):
        assert found.x.dtype == found.p.dtype == dtype
        assert found.action.dtype == found.t.dtype == found.x.real.dtype
        assert found.action.item() == pytest.approx(1.5, rel=1e-6)
        assert found.x[-1].item() == pytest.approx(0.6 + 0.8j, rel=1e-6)
        assert found.p[-1].item() == pytest.approx(4 * (0.6 + 0.8j), rel=1e-3)


@pytest.mark.slow
def test_momenta_and_guesses_may_be_complex():
    model, end = ti.Model(landau), ti.Momentum([4j])
    cold = ti.solve(model, [0j], end)
    for guess in cold, cold.x, [[0], [1j]]:
        assert ti.solve(model, [0j], end, guess=guess).x[-1].item() == pytest.approx(1j, rel=1e-4)


def test_a_fixed_point_is_complex_and_so_is_the_gradient():
    source = torch.tensor(1 + 2j, dtype=torch.complex128, requires_grad=True)
    model = ti.Model(lambda z: source - z)
    rest = ti.fixed_point(model, [0j])
    assert rest.stable
    assert rest.x.item() == pytest.approx(1 + 2j)
    ti.solve(model, rest.x, ti.Point([2])).action.backward()
    assert source.grad.item() == pytest.approx(2 * (1 + 2j - 2), rel=1e-5)


@pytest.mark.parametrize(
    ("noise", "matrix"),
    [
        ({"covariance": 2.0}, 2 * torch.eye(2)),
        ({"covariance": [2.0, 3.0]}, MATRIX.diag().diag()),
        ({"covariance": MATRIX}, MATRIX),
        ({"covariance": lambda z: MATRIX * z.real[:, :1, None] ** 2}, MATRIX),
        ({"diffusion": lambda z: z}, torch.diag(torch.tensor([2.0, 9.0]))),
        ({"diffusion": lambda z: z.real[:, :1, None] * MATRIX}, MATRIX @ MATRIX),
        ({"diffusion": lambda z: z[:, :, None]}, torch.tensor([[2, 3 - 3j], [3 + 3j, 9]])),
    ],
)
def test_both_parts_get_the_covariance_given(noise, matrix):
    dynamics, x = build_dynamics(ti.Model(landau, **noise), [1 + 1j, 3j])
    p, space = torch.randn(4, 2, dtype=torch.complex128), dynamics.space
    forcing = space.unflatten(dynamics.forcing(0.0, x, space.flatten(p)))
    torch.testing.assert_close(forcing, p @ matrix.to(p).T)


@pytest.mark.slow
def test_a_complex_field_is_a_real_one_with_two_channels():
    model, rest = ginzburg_landau(32), torch.zeros(32, dtype=torch.complex128)
    end = ti.Event(lambda u: u[:, 0].real, 0.5)
    basis = build_problem(model, rest, end, math.inf).basis
    assert isinstance(basis, FourierBasis)
    assert basis.exact

    def in_parts(u):
        drift = model(torch.complex(u[:, 0], u[:, 1]))
        return torch.stack([drift.real, drift.imag], 1)

    parts = ti.Model(in_parts, model.covariance, grid=model.grid)
    expected = ti.solve(parts, torch.zeros(2, 32).double(), ti.Event(lambda u: u[:, 0, 0], 0.5))
    result = ti.solve(model, rest, end)
    assert result.action.item() == pytest.approx(expected.action.item(), rel=1e-6)
    torch.testing.assert_close(result.p[-1].imag, expected.p[-1, 1], rtol=0, atol=1e-3)


def test_a_network_with_complex_weights_computes_in_its_precision():
    layer = torch.nn.Linear(1, 1, bias=False, dtype=torch.complex64)
    layer.weight.data.fill_(-1 + 1j)
    action = ti.solve(ti.Model(layer), [0j], ti.Point([1j])).action
    assert action.item() == pytest.approx(1, rel=1e-4)


def test_what_must_be_real_is_named():
    with pytest.raises(TypeError, match=r"observable returned complex.*Take \.real"):
        ti.solve(ti.Model(landau), [0j], ti.Event(lambda z: z[:, 0], 1.0))
    with pytest.raises(TypeError, match="Pass a complex start"):
        ti.solve(ti.Model(lambda z: (1j - 1) * z), [0.0], ti.Point([1.0]))
    with pytest.raises(TypeError, match="covariance is complex"):
        ti.Model(landau, 1j)


@pytest.mark.slow
def test_a_gaussian_start_spreads_both_parts():
    model, start = ti.Model(lambda z: 1j * z, 0.0), ti.Gaussian([1 + 0j], 0.5)
    result = ti.solve(model, start, ti.Point([1 + 2j]), duration=math.pi / 2)
    assert result.action.item() == pytest.approx(2, rel=1e-6)
    assert result.x[0].item() == pytest.approx(2 - 1j, rel=1e-4)
    z = ti.simulate(model, start, 0.1, math.pi / 2, samples=4000, frames=1).x[-1, :, 0]
    assert z.mean().item() == pytest.approx(1j, abs=0.02)
    assert [z.real.var().item(), z.imag.var().item()] == pytest.approx([0.05] * 2, rel=0.1)


@pytest.mark.slow
def test_the_analyses_take_complex_states():
    model = ti.Model(lambda z: (2j - 1) * z)
    tail = ti.tail(model, [0j], ti.Event(lambda z: z[:, 0].imag, 1.0))
    assert tail.prefactor == pytest.approx(0.5**0.5, rel=1e-3)
    path = tail.instanton
    assert ti.action(model, path.x, path.t).item() == pytest.approx(1, rel=0.01)
    assert ti.geometric_action(model, path.x).item() == pytest.approx(1, rel=0.01)
    heights = ti.quasipotential(model, [0j], [[1j], [1 + 1j]], progress=False)
    assert heights.tolist() == pytest.approx([1, 2], rel=1e-5)
