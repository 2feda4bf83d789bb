"""Whatever users' functions do, the answer is right or the function is refused."""

import copy
import math

import numpy as np
import pytest
import torch
from torch import nn

import torchinstanton as ti

ORIGIN = [0.0, 0.0]
# Both x² + x⁴/2 and y² cost what they say, so reaching x = 1 costs 1.5.
QUARTIC = 1.5


def first(x):
    return x[:, 0]


def potential(x):
    return (x**2 / 2 + x**4 / 4).sum()


def quartic(x):
    return -x - x**3


def action(drift, observable=first, start=ORIGIN, covariance=1.0, value=1.0, **options):
    model = ti.Model(drift, covariance)
    return float(ti.solve(model, start, ti.Event(observable, value), **options).action)


def bare_gradient(x):
    return -torch.autograd.grad(potential(x), x, create_graph=True)[0]


def gradient_without_graph(x):
    with torch.enable_grad():
        x.requires_grad_()
        return -torch.autograd.grad(potential(x), x)[0]


def gradient_of_a_detached_copy(x):
    with torch.enable_grad():
        y = x.detach().clone()
        y.requires_grad = True
        return -x - torch.autograd.grad((y**4).sum() / 4, y, create_graph=True)[0]


def gradient_for_one_state(x):
    x.requires_grad_()
    return -torch.autograd.grad((x @ x) / 2 + x[0] ** 4 / 4, x)[0]


def overwrites_what_backward_needs(x):
    cube = x**3
    return x.mul_(-1) - cube


def assigns_components(x):
    drift = torch.zeros_like(x)
    drift[0] = -x[0] - x[0] ** 3
    drift[1] = -2 * x[1]
    return drift


def branches_on_the_state(x):
    return -x - x**3 if x[0] > 0 else -x


class NumpyCube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.x = x.detach().cpu().numpy()
        return x.new_tensor(ctx.x**3)

    @staticmethod
    def backward(ctx, weights):
        return weights.new_tensor(3 * ctx.x**2 * weights.detach().cpu().numpy())


QUARTIC_DRIFTS = {
    "autograd.grad": bare_gradient,
    "no create_graph": gradient_without_graph,
    "detached copy": gradient_of_a_detached_copy,
    "autograd.grad, one state": gradient_for_one_state,
    "func.grad": lambda x: -torch.func.grad(potential)(x),
    "vmap of func.grad": lambda x: -torch.vmap(torch.func.grad(potential))(x),
    "functional.jacobian": lambda x: -torch.autograd.functional.jacobian(potential, x),
    "partly detached": lambda x: -x - x.detach() ** 3,
    ".data": lambda x: -x - x.data**3,
    "in place": lambda x: x.mul_(-1) + x**3,
    "in place after use": overwrites_what_backward_needs,
    "one state": lambda x: torch.stack([-x[0] - x[0] ** 3, -x[1]]),
    "one state, assigned": assigns_components,
    "one state, branching": branches_on_the_state,
    "one state, summed": lambda x: -x * (1 + (x**2).sum()),
    "one state, matrix": lambda x: -torch.eye(2, dtype=x.dtype) @ x - x**3,
    "batch of one": lambda x: -x * (1 + (x[:, 0] ** 2).sum()),
    "backward in NumPy": lambda x: -x - NumpyCube.apply(x),
}


@pytest.mark.parametrize("drift", QUARTIC_DRIFTS.values(), ids=QUARTIC_DRIFTS)
def test_every_way_of_writing_a_drift_gives_its_action(drift):
    assert action(drift) == pytest.approx(QUARTIC, rel=2e-6)


OBSERVABLES = {
    "one state": lambda x: x[0],
    "column": lambda x: x[:, :1],
    "in place": lambda x: x.mul_(2)[:, 0] / 2,
    "detached": lambda x: (x[:, 0] + x[:, 0].detach()) / 2,
    "inner gradient": lambda x: torch.autograd.grad((x**2).sum() / 2, x)[0][:, 0],
    "square": lambda x: x[:, 0] ** 2,
    "backward in NumPy": lambda x: (x + NumpyCube.apply(x))[:, 0] / 2,
}


@pytest.mark.parametrize("observable", OBSERVABLES.values(), ids=OBSERVABLES)
def test_every_way_of_writing_an_observable_gives_its_action(observable):
    assert action(quartic, observable) == pytest.approx(QUARTIC, rel=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "radius",
    [lambda x: (x**2).sum(), lambda x: x.norm(dim=1), lambda x: (x**2).sum(1).sqrt()],
    ids=["energy", "norm", "root"],
)
def test_an_observable_may_be_flat_or_pointed_at_the_start(radius):
    rates = torch.tensor([3.0, 2.0], dtype=torch.float64)
    assert action(lambda x: -rates * x, radius) == pytest.approx(2.0, rel=2e-6)


@pytest.mark.parametrize(
    "size", [lambda x: x.norm(dim=1), lambda x: (x**2).sum(1).sqrt()], ids=["norm", "root"]
)
def test_a_drift_may_lack_second_derivatives_at_the_start(size):
    assert action(lambda x: -x * (1 + size(x)[:, None])) == pytest.approx(1 + 2 / 3, rel=2e-6)


COVARIANCES = {
    "batched": lambda x: (1 + x**2 / 2)[..., None],
    "no matrix axes": lambda x: 1 + x[:, 0] ** 2 / 2,
    "one state": lambda x: torch.eye(1, dtype=x.dtype) * (1 + x[0] ** 2 / 2),
    "in place": lambda x: x.square_().div_(2).add_(1)[..., None],
    "detached": lambda x: (1 + x * x.detach() / 2)[..., None],
}


@pytest.mark.parametrize("covariance", COVARIANCES.values(), ids=COVARIANCES)
def test_every_way_of_writing_a_covariance_gives_its_action(covariance):
    result = ti.solve(ti.Model(lambda x: x - x**3, covariance), [-1.0], ti.Point([0.0]))
    assert float(result.action) == pytest.approx(6 * math.log(1.5) - 2, rel=2e-6)


@pytest.mark.parametrize("size", [2, 3, 4, 6])
def test_a_function_of_one_state_is_never_applied_across_a_batch(size):
    def ring(axis):
        return lambda x: -2 * x + x.roll(1, axis) - x**3

    start = [0.0] * size
    assert action(ring(0), lambda x: x[0], start) == pytest.approx(action(ring(1), first, start))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("drift", [quartic, bare_gradient, gradient_without_graph])
def test_the_callers_grad_mode_makes_no_difference(mode, drift):
    with mode():
        result = ti.solve(ti.Model(drift), torch.zeros(2).double(), ti.Point(torch.eye(2)[0]))
        assert not torch.is_grad_enabled()
    assert float(result.action) == pytest.approx(QUARTIC, rel=2e-6)
    assert not result.action.requires_grad


@pytest.mark.slow
@pytest.mark.parametrize("inside", [True, False])
def test_everything_may_be_made_in_inference_mode(inside):
    with torch.inference_mode():
        layer = nn.Linear(2, 2, bias=False).double()
        layer.weight.copy_(-torch.eye(2))
        weights, start = torch.eye(2).double()[0], torch.zeros(2).double()
        model = ti.Model(lambda x: layer(x + x**3), torch.ones(2).double())
        ends = ti.Event(lambda x: x @ weights, weights[0]), ti.Momentum(4 * weights)
    with torch.inference_mode(inside):
        for end in ends:
            assert float(ti.solve(model, start, end).action) == pytest.approx(QUARTIC, rel=2e-6)


@pytest.mark.slow
def test_a_solve_works_in_a_validation_step():
    import lightning

    class Validated(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.rate = nn.Parameter(torch.tensor(2.0))

        def drift(self, x):
            return self.rate * quartic(x)

        def validation_step(self, batch):
            self.log("action", action(self.drift, start=batch))

    trainer = lightning.Trainer(logger=False, devices=1, enable_progress_bar=False)
    (metrics,) = trainer.validate(Validated(), [torch.zeros(2)], verbose=False)
    assert metrics["action"] == pytest.approx(2 * QUARTIC, rel=1e-5)


def regularised_network():
    network = nn.Sequential(
        nn.Linear(2, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Dropout(0.5), nn.Linear(8, 2)
    ).double()
    network(torch.randn(16, 2).double()).sum().backward()
    network[0].bias.requires_grad_(False)
    network[2].eval()
    return network


class Corrected(nn.Module):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, x):
        return -2 * x + self.network(x)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [Corrected, lambda net: lambda x: -2 * x + net(x)])
def test_a_network_in_training_mode_is_evaluated_and_left_as_it_was(wrap):
    network = regularised_network()
    state = copy.deepcopy(network.state_dict())
    gradients = [parameter.grad.clone() for parameter in network.parameters()]
    expected = action(Corrected(copy.deepcopy(network)).eval(), duration=2)
    generator = torch.get_rng_state()

    assert action(wrap(network), duration=2) == pytest.approx(expected, rel=1e-12)
    assert [module.training for module in network] == [True, True, False, True, True]
    assert [p.requires_grad for p in network.parameters()] == [True, False, *[True] * 4]
    torch.testing.assert_close(network.state_dict(), state, rtol=0, atol=0)
    torch.testing.assert_close([p.grad for p in network.parameters()], gradients, rtol=0, atol=0)
    assert torch.get_rng_state().equal(generator)


def test_a_leading_in_place_relu_leaves_the_callers_tensors_intact():
    def solve(inplace):
        layer = nn.Sequential(nn.ReLU(inplace), nn.Tanh())
        model = ti.Model(lambda x: -x - layer(x))
        return float(ti.solve(model, start, ti.Point(end), guess=guess, duration=1).action)

    start, end = torch.tensor([-1.0, 0.5]).double(), torch.tensor([-2.0, 2.0]).double()
    guess = torch.stack([start, end])
    assert solve(True) == pytest.approx(solve(False), rel=1e-12)
    assert torch.stack([start, end]).tolist() == guess.tolist() == [[-1, 0.5], [-2, 2]]


def test_a_changed_parameter_gives_the_new_answer():
    layer = nn.Linear(2, 2, bias=False).double()
    model = ti.Model(layer)
    for rate in 1.0, 3.0:
        layer.weight.data = -rate * torch.eye(2).double()
        result = ti.solve(model, ORIGIN, ti.Event(first, 1.0))
        assert float(result.action) == pytest.approx(rate, rel=2e-6)


@pytest.mark.parametrize("network_dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("start_dtype", [torch.float32, torch.float64])
def test_network_and_start_may_differ_in_dtype(network_dtype, start_dtype):
    layer = nn.Linear(2, 2, bias=False, dtype=network_dtype)
    layer.weight.data = -torch.eye(2, dtype=network_dtype)
    model = ti.Model(lambda x: layer(x + x**3))
    result = ti.solve(model, torch.zeros(2, dtype=start_dtype), ti.Event(first, 1))
    tolerance = 1e-4 if network_dtype == torch.float32 else 2e-6
    assert float(result.action) == pytest.approx(QUARTIC, rel=tolerance)
    assert result.x.dtype == result.action.dtype == start_dtype
    assert layer.weight.dtype == network_dtype


def test_float32_hidden_inside_a_float64_drift_sets_the_tolerance():
    def drift(x):
        return -x - (x.float() ** 3).double()

    assert action(drift) == pytest.approx(QUARTIC, rel=1e-4)
    with pytest.raises(ValueError, match=r"drift computes in float32.*\.double\(\)"):
        action(drift, tol=1e-8)


def test_autocast_does_not_lower_the_precision(device):
    matrix = -torch.eye(2)
    with torch.autocast(device.type, torch.bfloat16):
        assert action(lambda x: (x + x**3) @ matrix) == pytest.approx(QUARTIC, rel=1e-4)


def test_a_half_precision_network_is_refused():
    with pytest.raises(ValueError, match="half precision"):
        action(nn.Linear(2, 2).bfloat16(), duration=1)


@pytest.mark.parametrize("start", [[0, 0], (0, 0), np.zeros(2, int), torch.zeros(2, dtype=int)])
def test_integer_starts_become_float64(start):
    result = ti.solve(ti.Model(quartic), start, ti.Point([1, 0]))
    assert result.x.dtype == torch.float64
    assert float(result.action) == pytest.approx(QUARTIC, rel=2e-6)


@pytest.mark.parametrize("observable", [lambda x: x, first])
def test_a_state_may_be_a_scalar(observable):
    layer = nn.Linear(1, 1, bias=False).double()
    layer.weight.data.fill_(-1)
    for drift in quartic, lambda x: layer(x + x**3):
        result = ti.solve(ti.Model(drift), 0, ti.Event(observable, 1))
        assert result.x.ndim == 1
        assert float(result.action) == pytest.approx(QUARTIC, rel=2e-6)


def test_a_guarded_domain_is_no_obstacle():
    def drift(x):
        if (x < 0).any():
            raise ArithmeticError("negative concentration")
        return 1e-3 - x

    result = ti.solve(ti.Model(drift), [1e-3], ti.Point([2e-3]))
    assert float(result.action) == pytest.approx(1e-6, rel=2e-6)


@pytest.mark.slow
def test_a_steep_float32_network_is_not_taken_for_a_cut_graph():
    for _ in range(30):
        network = nn.Sequential(nn.Linear(40, 128), nn.Tanh(), nn.Linear(128, 40))
        model = ti.Model(lambda x, network=network: 1e-4 * network(x / 1e-4) - x)
        assert model(ti.fixed_point(model, torch.zeros(40)).x[None]).abs().max() < 1e-10


def without_a_graph(x):
    with torch.no_grad():
        cube = x**3
    return -x - cube


CUT_DRIFTS = {
    "torch.tensor": lambda x: torch.tensor([-x[0] - x[0] ** 3, -x[1]]),
    "NumPy": lambda x: x.new_tensor(-np.sinh(x.cpu().numpy())),
    "NumPy result": lambda x: -np.sinh(x.detach().cpu().numpy()),
    "partly NumPy": lambda x: -x - x.new_tensor(x.detach().cpu().numpy() ** 3) / 100,
    "math": lambda x: torch.stack([-x[0] - math.sin(x[0]), -x[1]]),
    "no_grad": without_a_graph,
}


@pytest.mark.parametrize("drift", CUT_DRIFTS.values(), ids=CUT_DRIFTS)
def test_a_cut_graph_is_refused_before_iterating(drift):
    with pytest.raises(ValueError, match=r"drift (near|because).*graph is cut.*torch\.stack"):
        action(drift)


def test_a_cut_graph_is_refused_in_observable_cost_and_covariance():
    def cut(x):
        return x[:, 0] + x.new_tensor(x[:, 0].tolist()) ** 2

    with pytest.raises(ValueError, match=r"observable.*graph is cut"):
        action(quartic, cut)
    with pytest.raises(ValueError, match=r"cost.*graph is cut"):
        ti.solve(ti.Model(quartic), ORIGIN, ti.Cost(cut))
    with pytest.raises(ValueError, match=r"covariance.*graph is cut"):
        action(quartic, start=[0.0], covariance=lambda x: 1 + cut(x))


@pytest.mark.slow
def test_a_graph_that_is_cut_only_far_from_the_start_is_refused():
    def drift(x):
        return -x - (x.new_tensor(x.tolist()) - 20).clamp(min=0) ** 3 / 100

    with pytest.raises(ValueError, match=r"on the path.*graph is cut"):
        action(drift, value=30.0, max_iterations=30)


def test_a_detached_term_that_only_matters_far_from_the_start_is_repaired():
    huge = action(lambda x: -x - x.detach() ** 3 / 1e8, value=1e4)
    assert huge == pytest.approx(1e8 * QUARTIC, rel=2e-6)


@pytest.mark.slow
def test_rows_that_mix_only_far_from_the_start_are_refused():
    with pytest.raises(ValueError, match="mixes the rows of a batch on the path"):
        action(lambda x: -x * ((x**2).sum() / 400).clamp(min=1), value=30.0, max_iterations=10)


class TimeDependent(nn.Module):
    def forward(self, t, x):
        return -x


REFUSED_DRIFTS = {
    "random": (lambda x: -x + 1e-6 * torch.randn_like(x), ValueError, "random"),
    "functional dropout": (lambda x: -nn.functional.dropout(x), ValueError, "random"),
    "forward(t, x)": (TimeDependent(), TypeError, r"takes \(t, x\).*lambda x"),
    "f(t, x)": (lambda t, x: -x, TypeError, r"takes \(t, x\)"),
    "tuple": (lambda x: (-x[:, 0], -x[:, 1]), TypeError, "one tensor, not tuple"),
    "complex": (lambda x: -x + 0j, TypeError, "complex"),
    "broadcasting": (lambda x: -x[:, :1], ValueError, r"shape \(3, 1\).*shape \(3, 2\)"),
    "float32 broadcasting": (nn.Linear(2, 1), ValueError, r"shape \(3, 1\).*shape \(3, 2\)"),
    "NaN": (lambda x: x / x, ValueError, "NaN or infinite at the start"),
    "batch statistics": (
        nn.BatchNorm1d(2, track_running_stats=False).double(),
        ValueError,
        "mixes the rows",
    ),
}


@pytest.mark.parametrize(("drift", "kind", "message"), REFUSED_DRIFTS.values(), ids=REFUSED_DRIFTS)
def test_an_unusable_drift_is_refused_with_its_cause(drift, kind, message):
    with pytest.raises(kind, match=message):
        action(drift)


def test_unusable_observables_and_covariances_are_refused_with_their_cause():
    with pytest.raises(ValueError, match=r"observable returned shape \(3, 2\).*shape \(3,\)"):
        action(quartic, lambda x: x)
    with pytest.raises(TypeError, match=r"torch.bool"):
        action(quartic, lambda x: x[:, 0] > 1)
    with pytest.raises(ValueError, match=r"shape \(3, 2, 2\).*diag_embed"):
        action(quartic, covariance=lambda x: 1 + x**2)


@pytest.mark.parametrize("kind", [KeyError, RuntimeError, ValueError, TypeError])
@pytest.mark.parametrize("beyond", [-1.0, 5.0], ids=["at once", "on the way"])
def test_the_users_own_exception_passes_through_unchanged(kind, beyond):
    error, network = kind("mine"), nn.Sequential(nn.Dropout(), nn.Linear(2, 2))

    def drift(x):
        correction = network(x)
        if x.abs().max() > beyond:
            raise error
        return -x + 0 * correction

    with pytest.raises(kind) as caught:
        action(drift, value=10.0)
    assert caught.value is error
    assert network[0].training
