"""Paths between two points, with default settings and no guess unless one is the subject."""

import math

import pytest
import torch

import torchinstanton as ti
from torchinstanton.models import AllenCahn, MaierStein


def assert_transition(result, action, end):
    assert result.action.item() == pytest.approx(action, rel=2e-6)
    end = torch.as_tensor(end, dtype=torch.float64).expand_as(result.x[-1])
    torch.testing.assert_close(result.x[-1], end, atol=1e-5, rtol=0)
    assert result.hamiltonian.abs().max() < 1e-2 * result.action_density.max()


def double_well(x):
    return x - x**3


def underdamped(state, friction=1.0):
    x, v = state.unbind(-1)
    return torch.stack([v, x - x**3 - friction * v], -1)


def muller_brown(state):
    height, a, b, c, x0, y0 = state.new_tensor(
        [
            [-200, -100, -170, 15],
            [-1, -1, -6.5, 0.7],
            [0, 0, 11, 0.6],
            [-10, -10, -6.5, 0.7],
            [1, 0, -0.5, -1],
            [0, 0.5, 1.5, 1],
        ]
    )
    dx, dy = state[:, :1] - x0, state[:, 1:] - y0
    terms = height * torch.exp(a * dx**2 + b * dx * dy + c * dy**2)
    slopes = terms * (2 * a * dx + b * dy), terms * (b * dx + 2 * c * dy)
    return -torch.stack(slopes, -1).sum(1)


# Above β = 4 the actions come from shooting.
@pytest.mark.slow
@pytest.mark.parametrize(("beta", "action"), [(10, 0.3400414), (5, 0.4830697), (3, 0.5)])
@pytest.mark.parametrize("end", [[0, 0], [1, 0]], ids=["saddle", "well"])
def test_maier_stein_gives_the_minimum(beta, action, end):
    assert_transition(ti.solve(MaierStein(beta), [-1, 0], ti.Point(end)), action, end)


@pytest.mark.slow
def test_a_straight_guess_does_not_stay_on_the_symmetric_saddle():
    line = [[-1, 0], [-0.5, 0], [0, 0]]
    result = ti.solve(MaierStein(10), [-1, 0], ti.Point([0, 0]), guess=line)
    assert_transition(result, 0.3400414, [0, 0])


@pytest.mark.slow
def test_an_event_on_the_axis_of_symmetry_leaves_it():
    result = ti.solve(MaierStein(10), [-1, 0], ti.Event(lambda x: x[:, 0], -0.3))
    on_the_axis = (1 - 0.3**2) ** 2 / 2
    assert result.action < 0.9 * on_the_axis
    same_end = ti.solve(MaierStein(10), [-1, 0], ti.Point(result.x[-1]))
    assert result.action.item() == pytest.approx(same_end.action.item(), rel=2e-6)


@pytest.mark.slow
def test_muller_brown_costs_twice_its_two_barriers():
    end = [0.623499, 0.028038]
    result = ti.solve(ti.Model(muller_brown), [-0.558224, 1.441726], ti.Point(end))
    assert_transition(result, 229.1071, end)


@pytest.mark.parametrize(("end", "action"), [(-0.5, 9 / 32), (0, 0.5), (1, 0.5), (2, 5)])
def test_only_the_uphill_legs_of_a_double_well_cost(end, action):
    assert_transition(ti.solve(ti.Model(double_well), [-1], ti.Point([end])), action, [end])


@pytest.mark.slow
def test_a_washboard_costs_each_of_its_barriers():
    result = ti.solve(ti.Model(lambda x: -x.sin()), [0], ti.Point([6 * math.pi]))
    assert_transition(result, 12, [6 * math.pi])


@pytest.mark.slow
@pytest.mark.parametrize(("height", "tilt"), [(8, 1), (1, 0.03)])
@pytest.mark.parametrize(
    "end", [ti.Point([1, 0]), ti.Event(lambda x: x[:, 0], 0.9)], ids=["point", "event"]
)
def test_a_path_goes_around_a_hilltop_and_not_across(height, tilt, end):
    def hat(z):
        return height * z * (1 - z.square().sum(1, keepdim=True)) - z * z.new_tensor([0, tilt])

    result = ti.solve(ti.Model(hat), [-1, 0], end)
    assert result.action.item() == pytest.approx(tilt - tilt**2 / (2 * height), rel=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("degrees", [0, 30])
def test_noise_on_the_velocity_alone_works_in_any_basis(degrees):
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    turn = torch.tensor([[cos, -sin], [sin, cos]], dtype=torch.float64)
    model = ti.Model(lambda z: underdamped(z @ turn) @ turn.T, 2 * turn[:, 1:] @ turn[:, 1:].T)
    assert_transition(ti.solve(model, -turn[:, 0], ti.Point([0, 0])), 0.25, [0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("friction", [0.1, 10])
def test_the_barrier_of_a_particle_does_not_depend_on_its_friction(friction):
    model = ti.Model(lambda z: underdamped(z, friction), [0, 2 * friction])
    assert_transition(ti.solve(model, [-1, 0], ti.Point([0, 0])), 0.25, [0, 0])


def test_components_may_have_very_different_units():
    units = torch.tensor([1e3, 1e-3], dtype=torch.float64)
    model = ti.Model(lambda z: MaierStein(10)(z / units) * units, units**2)
    assert_transition(ti.solve(model, [-1e3, 0], ti.Point([0, 0])), 0.3400414, [0, 0])


def test_noise_may_depend_on_the_state():
    model = ti.Model(double_well, lambda x: (1 + x**2 / 2)[:, :, None])
    assert_transition(ti.solve(model, [-1], ti.Point([0])), 6 * math.log(1.5) - 2, [0])


@pytest.mark.parametrize("duration", [0.01, 1, 30])
def test_a_deadline_raises_the_cost(duration):
    result = ti.solve(ti.Model(lambda x: -x), [0], ti.Point([2]), duration=duration)
    assert result.action.item() == pytest.approx(4 / -math.expm1(-2 * duration), rel=1e-6)
    assert result.t[0].item() == pytest.approx(-duration)


def test_a_point_that_the_drift_itself_reaches_costs_nothing():
    result = ti.solve(ti.Model(lambda x: -x), [1], ti.Point([math.exp(-2)]), duration=2)
    assert result.action < 1e-12


@pytest.mark.slow
def test_allen_cahn_takes_as_many_iterations_on_a_finer_grid():
    results = []
    for points in 64, 256:
        well = torch.ones(points, dtype=torch.float64)
        results.append(ti.solve(AllenCahn(points), well, ti.Point(0 * well)))
        assert_transition(results[-1], math.pi / 2, 0)
    assert abs(results[0].iterations - results[1].iterations) <= 2


@pytest.mark.slow
def test_allen_cahn_on_a_long_domain_crosses_at_the_droplet():
    model, well = AllenCahn(64, 10.0), torch.ones(64, dtype=torch.float64)
    wave = 0.9 * torch.cos(torch.arange(64, dtype=torch.float64) * 2 * math.pi / 64)
    droplet = ti.fixed_point(model, wave).x
    assert droplet.std() > 0.5
    result = ti.solve(model, well, ti.Point(-well))
    assert_transition(result, 2 * model.energy(droplet).item(), -1)


@pytest.mark.parametrize("duration", [math.inf, 1])
def test_a_point_off_the_forced_subspace_is_an_error(duration):
    model = ti.Model(lambda x: -x, [1, 0])
    with pytest.raises(ti.ConvergenceError, match="noise cannot reach"):
        ti.solve(model, [0, 0], ti.Point([1, 1]), duration=duration)
