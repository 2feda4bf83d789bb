"""The derivative of the action, against exact values and finite differences."""

import copy
import gc
import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from torch import nn

import torchinstanton as ti

ORIGIN = [0.0, 0.0]


def leaf(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def first(x):
    return x[:, 0]


def relaxing(k, **options):
    """Its action is k."""
    return ti.solve(ti.Model(lambda x: -k * x), [0.0], ti.Event(first, 1.0), **options)


def assert_matches_differences(solve, theta, rel, step=1e-3, **exact):
    """Compares backward at the default tolerance with differences of accurate solves."""
    theta = leaf(theta)
    solve(theta).action.backward()
    with torch.no_grad():
        differences = [
            (solve(theta + shift, **exact).action - solve(theta - shift, **exact).action) / 2 / step
            for shift in step * torch.eye(len(theta), dtype=theta.dtype)
        ]
    expected = torch.stack(differences)
    assert expected.abs().min() > 0
    torch.testing.assert_close(theta.grad, expected, rtol=rel, atol=rel * expected.abs().max() / 3)


def test_the_action_of_a_linear_drift_grows_like_its_rate():
    k = leaf(1.3)
    relaxing(k).action.backward()
    assert float(k.grad) == pytest.approx(1.0, rel=1e-6)


def planar(theta):
    """θ₀ turns the flow, θ₁ moves the fixed point, and θ₂ is in the noise."""

    def drift(x):
        u, v = x.unbind(1)
        return torch.stack([-u - u**3 + theta[0] * v + theta[1], -2 * v + u**2 - u], 1)

    return ti.Model(drift, torch.stack([theta[2], 0.5 + 0 * theta[2]]))


ENDS = {
    "event": lambda c: ti.Event(lambda x: x[:, 0] + c * x[:, 1] ** 2, 1 + c),
    "point": lambda c: ti.Point(torch.stack([1 + c, -c])),
    "cost": lambda c: ti.Cost(lambda x: 2 * (x[:, 0] - 1 - c) ** 2 + c * x[:, 1]),
    "momentum": lambda c: ti.Momentum(torch.stack([2 + c, 3 * c])),
}
THETA = [0.7, 0.2, 1.1, 0.4]


@pytest.mark.slow
@pytest.mark.parametrize("end", ENDS.values(), ids=ENDS)
def test_the_derivative_is_right_when_the_fixed_point_moves(end):
    def solve(theta, **options):
        model = planar(theta)
        return ti.solve(model, ti.fixed_point(model, ORIGIN).x, end(theta[3]), **options)

    assert_matches_differences(solve, THETA, 1e-4, tol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("end", ENDS.values(), ids=ENDS)
def test_the_derivative_includes_the_start_of_a_finite_duration(end):
    def solve(theta, **options):
        start = torch.stack([theta[4], theta[4] / 2])
        return ti.solve(planar(theta), start, end(theta[3]), duration=1.0, **options)

    assert_matches_differences(solve, [*THETA, -0.3], 1e-4, tol=1e-10)


SWEEPS = {"arclength": ti.ArclengthSweep, "time": lambda steps: ti.TimeSweep(steps, -8.0)}


@pytest.mark.slow
@pytest.mark.parametrize(("sweep", "end"), [("arclength", "event"), ("time", "cost")])
def test_the_derivative_from_a_sweep_converges_at_the_order_of_its_action(sweep, end):
    def derivative(method):
        scale = leaf(1.0)
        model = planar(scale * scale.new_tensor(THETA))
        start = ti.fixed_point(model, ORIGIN).x
        ti.solve(model, start, ENDS[end](scale / 2), method=method).action.backward()
        return float(scale.grad)

    exact = derivative(ti.Collocation())
    coarse, fine = (abs(derivative(SWEEPS[sweep](steps)) - exact) for steps in (128, 256))
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.3)


def test_the_derivative_is_right_when_the_saddle_at_the_end_moves():
    tilt, depth = leaf(0.1), leaf(1.0)
    model = ti.Model(lambda x: depth * x - x**3 + tilt)
    well, saddle = (ti.fixed_point(model, [guess]).x for guess in (-1.0, 0.0))
    ti.solve(model, well, ti.Point(saddle)).action.backward()
    assert float(tilt.grad) == pytest.approx(float(2 * (well - saddle)), rel=1e-5)
    assert float(depth.grad) == pytest.approx(float(well**2 - saddle**2), rel=1e-5)


def test_a_conserved_quantity_carries_the_derivative_to_the_start():
    exchange = torch.tensor([[1.0, -1.0], [-1.0, 1.0]], dtype=torch.float64)
    level = leaf(0.2)
    model = ti.Model(lambda x: -x @ exchange, exchange)
    result = ti.solve(model, level.expand(2), ti.Event(first, 1.0))
    result.action.backward()
    assert float(result.action) == pytest.approx(2 * 0.8**2, rel=2e-6)
    assert float(level.grad) == pytest.approx(-4 * 0.8, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("end", [ti.Point([1.0]), ti.Momentum([1.5])], ids=["point", "momentum"])
def test_the_derivative_covers_noise_that_depends_on_the_state(end):
    def solve(theta, **options):
        model = ti.Model(lambda x: -theta[0] * x - x**3, lambda x: 1 + theta[1] * x[..., None] ** 2)
        return ti.solve(model, [0.0], end, **options)

    assert_matches_differences(solve, [1.0, 0.5], 1e-4, tol=1e-10)


def test_the_derivative_covers_a_covariance_matrix():
    root, end = leaf([[1.0, 0.3], [-0.2, 0.8]]), torch.tensor([1.0, 0.5], dtype=torch.float64)
    ti.solve(ti.Model(lambda x: -x, root @ root.T), ORIGIN, ti.Point(end)).action.backward()
    (expected,) = torch.autograd.grad(end @ torch.linalg.solve(root @ root.T, end), root)
    torch.testing.assert_close(root.grad, expected, rtol=1e-5, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "end", [ti.Event(first, 1.0), ti.Cost(lambda u: -2 * u[:, 0])], ids=["event", "cost"]
)
def test_the_derivative_covers_a_field_and_its_spectrum(end):
    grid = ti.Grid(48, 2 * math.pi)
    (k,) = grid.wavenumbers()

    def solve(theta, **options):
        def drift(u):
            modes = -theta[0] * k**2 * torch.fft.rfft(u) - 0.5j * k * torch.fft.rfft(u * u)
            return torch.fft.irfft(modes)

        spectrum = ti.Spectrum(lambda k: k**2 * torch.exp(-theta[1] * k**2))
        return ti.solve(ti.Model(drift, spectrum, grid=grid), [0.0] * 48, end, **options)

    assert_matches_differences(solve, [0.5, 0.5], 2e-4, tol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("end", [ti.Event(first, 1.0), ti.Momentum([2, 1])], ids=["event", "p"])
def test_the_derivative_lands_in_a_network(end, dtype):
    def solve(network, **options):
        model = ti.Model(lambda x: network(x) - x)
        return ti.solve(model, ti.fixed_point(model, ORIGIN).x, end, **options).action

    network = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Dropout(), nn.Linear(8, 2)).to(dtype)
    solve(network).backward()
    slope = torch.cat([parameter.grad.flatten() for parameter in network.parameters()]).double()
    direction, step = slope / slope.norm() + torch.randn_like(slope) / 10, 1e-3
    actions = []
    for sign in 1, -1:
        moved = copy.deepcopy(network).double()
        weights = nn.utils.parameters_to_vector(moved.parameters()).detach()
        nn.utils.vector_to_parameters(weights + sign * step * direction, moved.parameters())
        actions.append(float(solve(moved, tol=1e-10)))
    tolerance = 1e-4 if dtype == torch.float64 else 3e-3
    expected = (actions[0] - actions[1]) / (2 * step)
    assert float(slope @ direction) == pytest.approx(expected, rel=tolerance)
    assert network.training


def test_the_derivative_passes_through_an_inner_gradient():
    k = leaf(1.3)
    model = ti.Model(lambda x: -torch.autograd.grad((k * x**2).sum() / 2, x)[0])
    ti.solve(model, [0.0], ti.Event(first, 1.0)).action.backward()
    assert float(k.grad) == pytest.approx(1.0, rel=1e-6)


def test_the_derivative_covers_complex_parameters():
    weight = torch.tensor(1 + 0.5j, dtype=torch.complex128, requires_grad=True)
    relaxing(weight.abs() ** 2).action.backward()
    assert complex(weight.grad) == pytest.approx(2 + 1j, rel=1e-6)


@pytest.mark.slow
def test_the_derivative_follows_an_end_that_moves_along_a_drift_with_a_kink():
    k = leaf(1.0)
    model = ti.Model(lambda x: -x - k * (x - 0.5).relu())
    ti.solve(model, [0.0], ti.Momentum([3.0])).action.backward()
    # The end is at ½ + 1/(1 + k), so S = ¼ + 2/(1 + k).
    assert float(k.grad) == pytest.approx(-0.5, rel=2e-3)


@pytest.mark.slow
def test_a_cost_on_the_verge_of_having_no_minimum_has_no_derivative():
    k = leaf(1.0)
    cost = ti.Cost(lambda x: -0.999 * x[:, 0] ** 2 - 0.002 * x[:, 0])
    result = ti.solve(ti.Model(lambda x: -k * x), [0.0], cost)
    with pytest.raises(RuntimeError, match=r"no derivative.*Use an Event"):
        result.action.backward()


def test_derived_tensors_get_their_derivative_and_pass_it_on_once():
    root = leaf(1.5)
    square = root**2
    square.retain_grad()
    result = ti.solve(ti.Model(lambda x: -square * x - root * x), [0.0], ti.Point([1.0]))
    (direct,) = torch.autograd.grad(result.action, square, retain_graph=True)
    square.grad = None
    (2 * result.action).backward()
    assert [float(direct), float(square.grad), float(root.grad)] == pytest.approx([1, 2, 8])


def test_the_derivative_in_the_events_value_is_the_multiplier():
    value = leaf(1.0)
    result = ti.solve(ti.Model(lambda x: -x - x**3), [0.0], ti.Event(first, value))
    result.action.backward()
    assert float(value.grad) == pytest.approx(result.multiplier) == pytest.approx(4, rel=1e-5)


@pytest.mark.slow
def test_an_event_that_already_holds_has_zero_derivative():
    k = leaf(1.0)
    for end in ti.Event(first, 0.0), ti.Momentum([0.0]), ti.Point([0.0]):
        ti.solve(ti.Model(lambda x: -k * x), [0.0], end).action.backward()
        assert k.grad == 0


def test_a_parameter_changed_in_place_is_an_error():
    k = leaf(1.0)
    result = relaxing(k)
    with torch.no_grad():
        k += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        result.action.backward()


def test_a_parameter_changed_behind_autograds_back_is_an_error():
    k = leaf(1.0)
    result = relaxing(k)
    k.data += 1e-6
    with pytest.raises(RuntimeError, match="changed since the solve"):
        result.action.backward()


@pytest.mark.parametrize("value", [1.0, 2.0])
def test_a_closure_that_has_moved_on_is_an_error(value):
    k = leaf(1.0)
    result = ti.solve(ti.Model(lambda x: -k * x), [0.0], ti.Point([1.0]))
    k = leaf(value)
    with pytest.raises(RuntimeError, match="changed since the solve"):
        result.action.backward()


def test_changing_the_results_path_does_not_change_the_derivative():
    k = leaf(1.3)
    result = relaxing(k)
    result.x.zero_()
    result.action.backward()
    assert float(k.grad) == pytest.approx(1.0, rel=1e-6)


def test_what_has_no_derivative_says_so():
    k = leaf(1.3)
    with pytest.raises(RuntimeError, match="ended as 'max_iterations'"):
        relaxing(k, max_iterations=1, throw=False).action.backward()
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(relaxing(k).action, k, create_graph=True)
    with pytest.raises(TypeError, match="not differentiable in duration"):
        relaxing(1.0, duration=k)


@pytest.mark.slow
def test_nothing_is_solved_or_kept_for_a_backward_that_is_never_called():
    def cost(k):
        rows = []

        def drift(x):
            rows.append(len(x))
            return -k * x - x**3

        return ti.solve(ti.Model(drift), [0.0], ti.Momentum([2.0])), sum(rows)

    (plain, without), (result, with_graph) = cost(1.0), cost(leaf(1.0))
    assert not plain.action.requires_grad
    assert with_graph - without < len(result.x) / 2
    gc.collect()
    states = [item for item in gc.get_objects() if type(item).__name__ == "CollocationState"]
    assert not any(state.action == float(result.action) for state in states)


def test_the_action_and_the_path_need_no_ceremony():
    result = relaxing(leaf(1.25))
    with warnings.catch_warnings(action="error"):
        assert float(result.action) == pytest.approx(1.25)
        assert result.action == pytest.approx(1.25)
        assert f"{result.action:.2f}" == "1.25"
        assert repr(result.action).startswith("tensor(1.25")
        assert math.exp(-float(result.action)) == pytest.approx(math.exp(-1.25))
        assert np.array([result.action, result.action]) == pytest.approx([1.25, 1.25])
        axes = Figure().subplots()
        axes.plot(result.t.cpu(), result.x.cpu())
        axes.plot([1], [result.action])
    assert type(result.action + 1) is torch.Tensor
    for clone in pickle.loads(pickle.dumps(result)), copy.deepcopy(result):
        assert clone.action == result.action


@pytest.mark.slow
def test_polishing_and_backward_make_no_tensor_on_the_default_device():
    k = leaf(2.0)
    with torch.device("meta"):
        start = k.detach().new_zeros(2)
        result = ti.solve(ti.Model(lambda x: 1e-3 - k * x), start, ti.Momentum([2.0, 0.0]))
        result.action.backward()
    assert float(k.grad) == pytest.approx(-0.25, rel=1e-5)
