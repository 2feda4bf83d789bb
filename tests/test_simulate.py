import math

import pytest
import torch

import torchinstanton as ti


def tensor(values, device):
    return torch.tensor(values, dtype=torch.float64, device=device)


def test_non_normal_linear_system_has_the_exact_mean_and_covariance(device):
    matrix = tensor([[-1, 5, 0], [0, -1, 2], [0, 0, -1]], device)
    a = tensor([[0, 0, 0], [0, 1, 1], [0, 1, 1]], device)
    start = tensor([1, 2, -1], device)
    model = ti.Model(lambda x: x @ matrix.T, a)
    end = ti.simulate(model, start, 0.5, 1.0, samples=40_000, frames=1, steps=8).x[-1]
    top, bottom = torch.cat([matrix, a], 1), torch.cat([0 * a, -matrix.T], 1)
    flow = torch.matrix_exp(torch.cat([top, bottom]))
    torch.testing.assert_close(end.mean(0), flow[:3, :3] @ start, atol=0.03, rtol=0)
    torch.testing.assert_close(end.T.cov(), 0.5 * flow[:3, 3:] @ flow[:3, :3].T, atol=0, rtol=0.04)


@pytest.mark.slow
def test_default_steps_give_the_stationary_moment_of_the_quartic_well(device):
    x = torch.linspace(-5, 5, 2001, dtype=torch.float64, device=device)
    density = torch.softmax(-(x**2) - x**4 / 2, 0)
    paths = ti.simulate(ti.Model(lambda x: -x - x**3), tensor(0, device), 1.0, 10.0, samples=4000)
    assert paths.x[30:].square().mean().item() == pytest.approx((density @ x**2).item(), rel=0.015)


@pytest.mark.slow
def test_state_dependent_noise_is_read_as_ito(device):
    model = ti.Model(lambda x: -x, lambda x: (x**2)[:, :, None])
    end = ti.simulate(model, tensor([1], device), 0.5, 1.0, samples=10_000, frames=1).x[-1]
    assert end.mean().item() == pytest.approx(math.exp(-1), rel=0.03)
    assert end.log().mean().item() == pytest.approx(-1.25, abs=0.03)


@pytest.mark.parametrize("cutoff", [math.inf, 2.5])
def test_stiff_modes_keep_their_variance_with_long_steps(device, cutoff):
    grid = ti.Grid(64, math.tau)
    (k,) = grid.wavenumbers(device)
    covariance = 1.0 if cutoff == math.inf else ti.Spectrum(lambda k: 1.0 * (k < cutoff))
    model = ti.Model(
        lambda u: torch.fft.irfft(-(1 + k**2) * torch.fft.rfft(u)), covariance, grid=grid
    )
    start = tensor([0] * 64, device)
    end = ti.simulate(model, start, 1.0, 8.0, samples=4000, frames=1, steps=8).x[-1]
    power = torch.fft.rfft(end, norm="forward").abs().square().mean(0)
    exact = (k < cutoff) / (2 * math.tau * (1 + k**2))
    torch.testing.assert_close(power, exact, rtol=0.08, atol=1e-20)


def test_without_noise_the_error_is_of_second_order(device):
    model, start = ti.Model(lambda x: x - x**3), tensor([0.1], device)
    exact = 1 / math.sqrt(1 + 99 * math.exp(-6))
    coarse, fine = (
        ti.simulate(model, start, 0, 3.0, frames=1, steps=steps).x[-1].item() - exact
        for steps in (64, 128)
    )
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.1)


def test_seed_repeats_the_paths_and_leaves_the_global_generator_alone(device):
    model, start = ti.Model(lambda x: -x), torch.ones(2, 3, device=device)
    before = torch.get_rng_state()
    first, again, other = (
        ti.simulate(model, start, 0.1, 2.0, samples=5, frames=4, seed=seed) for seed in (1, 1, 2)
    )
    assert torch.equal(before, torch.get_rng_state())
    assert torch.equal(first.x, again.x)
    assert not torch.equal(first.x, other.x)
    assert (first.x.shape, first.x.dtype) == ((5, 5, 2, 3), torch.float32)
    assert first.t.tolist() == [0, 0.5, 1, 1.5, 2]


def test_complex_states_and_lists_go_to_the_models_device():
    model = ti.Model(lambda z: 1j * z)
    end = ti.simulate(model, [1 + 0j], 0, math.pi / 2, frames=1).x[-1]
    assert end.item() == pytest.approx(1j)
    with torch.device("meta"):
        network = ti.Model(torch.nn.Linear(1, 1, device="cpu"))
        assert ti.simulate(network, [0.0], 0.1, 0.1, frames=1).x.device.type == "cpu"
        assert ti.action(network, [[0.0], [1.0]], [0, 1]).device.type == "cpu"


def test_too_few_steps_and_blow_ups_are_reported(device):
    start = tensor([0.0], device)
    with pytest.warns(RuntimeWarning, match="do not resolve"):
        ti.simulate(ti.Model(torch.sin), start, 1.0, 20.0, samples=50, frames=10, steps=10)
    with pytest.raises(FloatingPointError, match="blew up"):
        ti.simulate(ti.Model(lambda x: 1 + x**2), start, 0.01, 5.0, steps=100)


@pytest.mark.parametrize(
    ("name", "value"),
    [("eps", -1), ("duration", math.inf), ("samples", 0), ("frames", 2.5), ("steps", 0)],
)
def test_bad_arguments_are_named(name, value):
    arguments = {"eps": 1.0, "duration": 1.0, name: value}
    with pytest.raises(ValueError, match=name):
        ti.simulate(ti.Model(lambda x: -x), [0.0], **arguments)
