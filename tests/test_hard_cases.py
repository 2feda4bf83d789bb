"""Ordinary problems of the kinds that defeat a plain minimisation, with default settings."""

import math

import pytest
import torch

import torchinstanton as ti


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


def field(function):
    return lambda state: torch.stack(function(*state.unbind(-1)), -1)


def assert_action(result, action, rel=1e-6):
    assert result.converged
    assert result.action.item() == pytest.approx(action, rel=rel)


# The actions are the closed form of Forde and Jacquier.
@pytest.mark.parametrize(
    ("guard", "level", "action"), [(torch.positive, 0.15, 0.4610723), (torch.abs, 0.3, 1.6339853)]
)
def test_a_heston_path_keeps_its_variance_positive(guard, level, action):
    def covariance(state):
        return guard(state[:, 1, None, None]) * vector([1, -0.35], [-0.35, 0.25])

    model, event = ti.Model(lambda s: 0 * s, covariance), ti.Event(lambda s: s[:, 0], level)
    result = ti.solve(model, [0, 0.04], event, duration=1.0)
    assert_action(result, action)
    assert result.x[:, 1].min() > 0


def test_a_first_path_is_shortened_where_the_drift_is_not_finite():
    # The linear response to this event ends at x = 1 − 1.5 < 0.
    model = ti.Model(lambda x: -x.log())
    result = ti.solve(model, [1.0], ti.Event(lambda x: x[:, 0].log(), -1.5))
    end = math.exp(-1.5)
    assert_action(result, 2 * (end * math.log(end) - end + 1))


@pytest.mark.slow
def test_an_absorbing_boundary_is_reached_with_few_nodes():
    # S = 2∫(1 − 2x)/(3 − 2x) dx from 0 to ½.
    model = ti.Model(lambda x: x * (1 - 2 * x), lambda x: (x * (3 - 2 * x))[..., None])
    result = ti.solve(model, [0.5], ti.Point([0.0]))
    assert_action(result, 1 - 2 * math.log(1.5))
    assert len(result.x) < 500


@pytest.mark.slow
def test_a_competitor_goes_extinct_with_few_nodes():
    def drift(x, y):
        return x * (x - 0.1) * (1 - x) - 0.18 * x * y, y * (y - 0.3) * (1 - y) - 0.1 * x * y

    model = ti.Model(field(drift), lambda s: torch.diag_embed(s * s))
    result = ti.solve(model, ti.fixed_point(model, [0.8, 0.85]).x, ti.Point([1, 0]))
    assert_action(result, 0.0315118, rel=2e-6)
    assert len(result.x) < 1000


@pytest.mark.slow
@pytest.mark.parametrize("damping", [0.03, 0.1])
def test_a_macrospin_pays_its_gain_in_energy(damping):
    def drift(m):
        turn = torch.linalg.cross(m, m * vector(0, 0, 1))
        return -turn - damping * torch.linalg.cross(m, turn)

    def covariance(m):
        square = m.square().sum(1)[:, None, None] * torch.eye(3, dtype=m.dtype)
        return 2 * damping * (square - m[:, :, None] * m[:, None])

    result = ti.solve(ti.Model(drift, covariance), [0, 0, 1], ti.Event(lambda m: m[:, 2], 0.0))
    assert_action(result, 0.5)


@pytest.mark.slow
def test_an_observable_with_no_linear_response_is_reached():
    # The path is a multiple of sech²(t/2). The ends of the duration add about e^−15.
    model = ti.Model(field(lambda x, total: (-x, x**3)), [1, 0])
    result = ti.solve(model, [0, 0], ti.Event(lambda s: s[:, 1], 1.0), duration=30.0)
    assert_action(result, 1.6 * (15 / 32) ** (2 / 3), rel=2e-6)


@pytest.mark.slow
def test_a_chain_is_switched_from_one_wall():
    def drift(u):
        wide = torch.cat([u[:, :1], u, u[:, -1:]], 1)
        return 16 * (wide[:, 2:] - 2 * u + wide[:, :-2]) + u - u**3

    result = ti.solve(ti.Model(drift, [16] + [0] * 7), [-1] * 8, ti.Point([1] * 8))
    # The reference is from a solve with weak noise on all cells.
    assert_action(result, 1.428, rel=1e-2)


@pytest.mark.slow
def test_a_path_of_many_turns_costs_twice_the_potential():
    def drift(x, y):
        return -(x + 3 * x**3) - 30 * (y + 3 * y**3), 30 * (x + 3 * x**3)

    result = ti.solve(ti.Model(field(drift), [1, 0]), [0, 0], ti.Point([3, 2]))
    assert_action(result, 13 + 1.5 * 97)


@pytest.mark.slow
def test_a_kink_in_the_drift_is_crossed():
    # The one-box model of Stommel. The barrier lies between the two roots below y = 1.
    model = ti.Model(lambda y: 0.2 - (1 - y).abs() * y)
    result = ti.solve(model, [(1 - 0.2**0.5) / 2], ti.Point([(1 + 1.8**0.5) / 2]))
    assert_action(result, 0.2**1.5 / 3)


@pytest.mark.slow
@pytest.mark.parametrize("radius", [1.0, 2.0])
def test_an_escape_over_a_saddle_cycle_costs_its_radial_barrier(radius):
    def drift(x, y):
        rate = -(1 - x * x - y * y) * (1 - (x * x + y * y) / 4)
        return rate * x - 3 * y, rate * y + 3 * x

    result = ti.solve(ti.Model(field(drift)), [0, 0], ti.Point([radius, 0]))
    assert_action(result, 1 - 5 / 8 + 1 / 12)


@pytest.mark.slow
def test_a_slide_along_a_ring_of_minima_is_free():
    """Two concentric rings of minima, with a barrier between them."""

    def drift(x):
        r = x.norm(dim=1, keepdim=True)
        return -(r - 1) * (r - 2) * (r - 3) * x / r

    end = [3 * math.cos(1), 3 * math.sin(1)]
    result = ti.solve(ti.Model(drift), [1, 0], ti.Point(end))
    assert_action(result, 0.5)
    torch.testing.assert_close(result.x[-1], vector(*end))
    assert result.x.diff(dim=0).norm(dim=1).max() < 0.5


def lennard_jones():
    first, second = torch.triu_indices(7, 7, 1)

    def energy(x):
        squares = (x[..., first, :] - x[..., second, :]).square().sum(-1)
        return 4 * (squares**-6 - squares**-3).sum()

    ring = ([math.cos(k * math.pi / 3), math.sin(k * math.pi / 3)] for k in range(6))
    hexagon = 1.12 * vector([0, 0], *ring)
    slid = hexagon.clone()
    slid[2:4, 0] += 1.12
    model = ti.Model(lambda x: -torch.func.grad(energy)(x))
    return model, ti.fixed_point(model, hexagon), ti.fixed_point(model, slid)


def test_rigid_motions_do_not_make_a_cluster_unstable():
    _, hexagon, slid = lennard_jones()
    assert hexagon.stable
    assert slid.stable


@pytest.mark.slow
def test_a_cluster_rearranges_for_twice_its_barrier():
    model, hexagon, slid = lennard_jones()
    assert_action(ti.solve(model, hexagon.x, ti.Point(slid.x)), 2.9892272)


def test_a_level_just_out_of_range_is_not_met_by_rest():
    event = ti.Event(lambda x: x[:, 0] ** 2, -1e-5)
    assert not ti.solve(ti.Model(lambda x: -x), [0.0], event, throw=False).converged


def test_an_end_close_to_where_the_noise_vanishes():
    """A Wright-Fisher diffusion, whose quasipotential is −2∫b/a."""
    model = ti.Model(lambda x: 0.3 - 0.8 * x, lambda x: (x * (1 - x))[..., None])
    exact = 0.6 * math.log(0.375 / 0.995) + math.log(0.625 / 0.005)
    assert_action(ti.solve(model, [0.375], ti.Point([0.995]), max_iterations=60), exact)


@pytest.mark.slow
def test_a_transition_keeps_a_conserved_total():
    def rates(s):
        return torch.cat([0.8 + 3.1 * s[:, :1] ** 2, 2.9 * s[:, :1] + (3 - s[:, 1:]) ** 3], 1)

    model = ti.Reactions(rates, [[1, -1], [-1, 1]])
    assert_action(ti.solve(model, [0.5, 2.5], ti.Point([1.6, 1.4])), 0.007271657)
