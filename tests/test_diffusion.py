"""Noise that is given by its amplitude, directly or by an object for torchsde."""

import math

import pytest
import torch
import torchsde

import torchinstanton as ti
from torchinstanton._problem.amplitude import FactoredCovariance
from torchinstanton._problem.covariance import DenseCovariance, DiagonalCovariance
from torchinstanton._problem.examine import build_dynamics

MIXING = torch.tensor([[1.0, 0.5, 0.0], [0.0, 1.0, 2.0]], dtype=torch.float64)
ORIGIN = [0.0, 0.0]


def sinh_drift(y):
    """With `sinh_noise`, y = sinh(z) for a linear z, in the sense of Stratonovich."""
    return -sinh_noise(y) * y.asinh()


def sinh_noise(y):
    return (1 + y**2).sqrt()


def event(value=2.0):
    return ti.Event(lambda y: y[:, 0], value)


# The diffusion for each noise type of torchsde, and the variance that it gives to dz₀.
NOISES = {
    "diagonal": (sinh_noise, 1.0),
    "scalar": (lambda y: sinh_noise(y)[:, :, None], 1.0),
    "general": (lambda y: sinh_noise(y)[:, :, None] * MIXING.to(y), 1.25),
}


class Sde(torchsde.BaseSDE):
    def __init__(self, noise_type, f, g, sde_type="ito"):
        super().__init__(noise_type, sde_type)
        self.drift, self.diffusion = f, g

    def f(self, t, y):
        return self.drift(t, y)

    def g(self, t, y):
        return self.diffusion(t, y)


def sinh_sde(noise_type, sde_type="ito"):
    noise = NOISES[noise_type][0]
    return Sde(noise_type, lambda t, y: sinh_drift(y), lambda t, y: noise(y), sde_type)


@pytest.mark.slow
@pytest.mark.parametrize("noise_type", NOISES)
def test_a_diffusion_and_its_sde_give_the_exact_action(noise_type):
    noise, variance = NOISES[noise_type]
    for model in ti.Model(sinh_drift, diffusion=noise), ti.Model.from_sde(sinh_sde(noise_type)):
        action = ti.solve(model, ORIGIN, event()).action
        assert action.item() == pytest.approx(math.asinh(2) ** 2 / variance, rel=1e-6)


def test_additive_noise_is_recognised_and_keeps_its_gradient():
    size = torch.nn.Parameter(torch.tensor(2.0, dtype=torch.float64))
    sde = Sde("additive", lambda t, y: -y, lambda t, y: size * MIXING.expand(y.size(0), 2, 3))
    model = ti.Model.from_sde(sde)
    assert build_dynamics(model, ORIGIN)[0].additive
    action = ti.solve(model, ORIGIN, event()).action
    action.backward()
    assert (action.item(), size.grad.item()) == pytest.approx((0.8, -0.8), rel=1e-5)


@pytest.mark.parametrize(
    ("diffusion", "additive"),
    [
        (lambda x: torch.full_like(x, 2.0), True),
        (lambda x: MIXING, True),
        (lambda x: MIXING[:, 0].to(x).expand_as(x), True),
        (lambda x: torch.where(x > 50, 2.0, 1.0), False),
        (lambda x: x.new_ones(2) * (2 if x[0] > 50 else 1), False),
    ],
)
def test_noise_counts_as_additive_only_if_it_cannot_vary(diffusion, additive):
    model = ti.Model(lambda x: -x, diffusion=diffusion)
    assert build_dynamics(model, ORIGIN)[0].additive == additive


@pytest.mark.slow
def test_diagonal_noise_on_a_field_builds_no_matrix():
    grid, u = ti.Grid((256, 256), 4.0), torch.rand(256, 256, dtype=torch.float64)
    dynamics, x = build_dynamics(ti.Model(lambda u: -u, diffusion=sinh_noise, grid=grid), u)
    covariance = dynamics.covariance(0.0, x)
    assert isinstance(covariance, DiagonalCovariance)
    torch.testing.assert_close(covariance.variances, (1 + x**2) / grid.cell_volume)


@pytest.mark.parametrize("shape", [(4, 2), (3, 4, 1), (3, 4, 4), (3, 4, 6)])
def test_a_factored_covariance_acts_as_its_matrix(shape):
    sigma, v = torch.randn(shape, dtype=torch.float64), torch.randn(3, 4, dtype=torch.float64)
    sigma[..., -1] = sigma[..., 0]
    factored = FactoredCovariance(sigma)
    dense = DenseCovariance(sigma @ sigma.mT, factored.rounding)
    torch.testing.assert_close(factored.variances.flip(-1), dense.variances)
    torch.testing.assert_close(factored.amplitude(factored.amplitude_transpose(v)), dense.apply(v))
    torch.testing.assert_close(factored.solve(v), dense.solve(v))
    shifted = [a.apply_function(lambda values: 1 / (values + 0.1), v) for a in (factored, dense)]
    torch.testing.assert_close(*shifted)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The grid of")
def test_diagonal_noise_on_a_field_has_its_prefactor():
    # The points are independent, and each has the variance 1/(cell volume) = 4.
    model = ti.Model(sinh_drift, diffusion=sinh_noise, grid=ti.Grid(512, 128.0))
    tail = ti.tail(model, torch.zeros(512, dtype=torch.float64), event())
    assert tail.exponent == pytest.approx(math.asinh(2) ** 2 / 4, rel=1e-6)
    assert tail.prefactor == pytest.approx(math.sqrt(2 / 5) / math.asinh(2), rel=5e-3)


def test_a_subclass_keeps_an_attribute_named_diffusion():
    class Heat(ti.Model):
        def __init__(self):
            super().__init__(None, 2.0)
            self.register_buffer("diffusion", torch.tensor(3.0))

        def forward(self, x):
            return -self.diffusion * x

    assert ti.solve(Heat(), ORIGIN, event()).action.item() == pytest.approx(6, rel=1e-6)


def test_an_sde_is_time_dependent_only_if_it_uses_the_time():
    def autonomous(f, g):
        model = ti.Model.from_sde(Sde("diagonal", f, g))
        return build_dynamics(model, ORIGIN, (0.0, 1.0))[0].autonomous

    def unit(t, y):
        return torch.ones_like(y, dtype=t.dtype, device=t.device)

    assert autonomous(lambda t, y: -y, unit)
    assert not autonomous(lambda t, y: -y + math.sin(t), unit)
    assert not autonomous(lambda t, y: -y if t < 1e9 else y, unit)
    assert not autonomous(lambda t, y: -y, lambda t, y: t.expand_as(y))


def test_an_sde_that_uses_the_time_only_far_from_the_start_is_not_solved_wrongly():
    def drift(t, y):
        return -y + (t if (y > 50).any() else 0)

    model = ti.Model.from_sde(Sde("diagonal", drift, lambda t, y: torch.ones_like(y)))
    with pytest.raises(Exception, match=r"model\.time_dependent = True"):
        ti.solve(model, ORIGIN, event(100.0))


def test_an_sde_may_give_both_terms_at_once():
    class Both(torchsde.SDEIto):
        def f_and_g(self, t, y):
            return sinh_drift(y), sinh_noise(y)

    action = ti.solve(ti.Model.from_sde(Both("diagonal")), ORIGIN, event()).action
    assert action.item() == pytest.approx(math.asinh(2) ** 2, rel=1e-6)


@pytest.mark.parametrize("noise_type", NOISES)
def test_stratonovich_noise_shifts_the_drift_as_the_chain_rule_says(noise_type):
    y = torch.randn(5, 2, dtype=torch.float64)
    variances = MIXING.square().sum(1) if noise_type == "general" else 1
    for sde_type, shift in ("ito", 0), ("stratonovich", 0.3 / 2 * variances * y):
        dynamics, _ = build_dynamics(ti.Model.from_sde(sinh_sde(noise_type, sde_type)), ORIGIN)
        torch.testing.assert_close(dynamics.ito_drift(0.0, y, 0.3), sinh_drift(y) + shift)


def test_diagonal_stratonovich_noise_may_depend_on_other_components():
    sde = Sde("diagonal", lambda t, y: 0 * y, lambda t, y: y * y.flip(1), "stratonovich")
    y = torch.randn(5, 2, dtype=torch.float64)
    dynamics, _ = build_dynamics(ti.Model.from_sde(sde), ORIGIN)
    torch.testing.assert_close(dynamics.ito_drift(0.0, y, 2.0), y * y.flip(1) ** 2)


@pytest.mark.parametrize(
    ("make", "kind", "message"),
    [
        (lambda: ti.Model(sinh_drift, 2.0, diffusion=sinh_noise), TypeError, "not both"),
        (lambda: ti.Model(sinh_drift, diffusion=0.5), TypeError, r"covariance=σ\*\*2"),
        (lambda: ti.Model(sinh_drift, diffusion=lambda y: y[:, :1]), ValueError, r"\(3, 1\)"),
        (lambda: ti.Model.from_sde(torch.nn.Linear(2, 2)), ValueError, "noise_type is None"),
        (
            lambda: ti.Model.from_sde(Sde("general", lambda t, y: -y, lambda t, y: 1 + y)),
            ValueError,
            "an axis for the Brownian motions",
        ),
    ],
)
def test_a_mistake_is_named(make, kind, message):
    with pytest.raises(kind, match=message):
        ti.solve(make(), ORIGIN, event())


@pytest.mark.parametrize("noise_type", NOISES)
@pytest.mark.slow
def test_the_prefactor_of_a_stratonovich_model_is_that_of_its_linear_form(noise_type):
    variance = NOISES[noise_type][1]
    exact = math.sqrt(variance / 2) / math.asinh(2)
    tail = ti.tail(ti.Model.from_sde(sinh_sde(noise_type, "stratonovich")), ORIGIN, event())
    assert tail.prefactor == pytest.approx(exact, rel=1e-3)


def test_the_prefactor_of_an_ito_model_differs():
    # Its stationary density lacks a factor σ(y) of that in the sense of Stratonovich.
    tail = ti.tail(ti.Model.from_sde(sinh_sde("diagonal")), [0.0], event())
    assert tail.prefactor == pytest.approx(10**-0.5 / math.asinh(2), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("noise_type", NOISES)
def test_the_samples_of_a_stratonovich_model_are_those_of_its_linear_form(noise_type):
    model = ti.Model.from_sde(sinh_sde(noise_type, "stratonovich"))
    variance, eps = NOISES[noise_type][1] * -math.expm1(-2) / 2, 0.3
    z = ti.simulate(model, [1.0, 0.0], eps, 1.0, samples=10000, frames=1).x[-1, :, 0].asinh()
    assert z.mean().item() == pytest.approx(math.asinh(1) / math.e, abs=0.015)
    assert z.var().item() == pytest.approx(eps * variance, rel=0.05)
    sampled = ti.tail(model, ORIGIN, event(), duration=1.0).sample(eps, 4000, 0)
    exact = math.erfc(math.asinh(2) / math.sqrt(2 * eps * variance)) / 2
    assert sampled.estimate == pytest.approx(exact, rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize(("sde_type", "scheme"), [("ito", "euler"), ("stratonovich", "midpoint")])
def test_trajectories_agree_with_those_of_torchsde(sde_type, scheme):
    def drift(t, y):
        return math.cos(3 * t) - y.flip(1)

    sde = Sde("general", drift, lambda t, y: y.cos()[:, :, None] * MIXING.to(y) / 2, sde_type)
    start = torch.ones(20000, 2, dtype=torch.float64)
    theirs = torchsde.sdeint(sde, start, start.new_tensor([0, 1]), method=scheme, dt=0.005)[-1]
    ours = ti.simulate(ti.Model.from_sde(sde), start[0], 1.0, 1.0, samples=20000, frames=1).x[-1]
    torch.testing.assert_close(ours.mean(0), theirs.mean(0), rtol=0, atol=0.03)
    torch.testing.assert_close(ours.T.cov(), theirs.T.cov(), rtol=0, atol=0.04)
