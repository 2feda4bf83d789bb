"""Transition rates, against Kramers' formulas and mean passage times from the backward equation."""

import csv
import math

import numpy as np
import pytest
import torch
from scipy import integrate, linalg, sparse

import torchinstanton as ti
from torchinstanton import models
from torchinstanton.experiments._cli import main

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

KRAMERS = math.sqrt(2) / math.tau
DOUBLE_WELL = ti.Model(lambda x: x - x**3)


def planar(function, *arguments, **options):
    return ti.Model(lambda s: torch.stack(function(*s.unbind(1)), 1), *arguments, **options)


def descent(potential):
    def drift(x):
        with torch.enable_grad():
            x = x if x.requires_grad else x.clone().requires_grad_()
            return -torch.autograd.grad(potential(*x.unbind(1)).sum(), x, create_graph=True)[0]

    return ti.Model(drift)


def assert_rate(rate, exponent, prefactor, power=0, multiplicity=1):
    assert rate.exponent == pytest.approx(exponent, rel=1e-5)
    assert abs(rate.prefactor / prefactor - 1) <= max(rate.error_estimate, 1e-5) < 5e-3
    assert (rate.power, rate.multiplicity) == (power, multiplicity)


def slow(*values, id):
    return pytest.param(*values, id=id, marks=pytest.mark.slow)


@pytest.mark.slow
def test_the_double_well_has_kramers_rate_and_a_differentiable_exponent():
    depth = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    rate = ti.transition_rate(ti.Model(lambda x: depth * x - x**3), [-1.02], [0.97])
    assert_rate(rate, 0.5, KRAMERS)
    assert rate.saddle.item() == pytest.approx(0, abs=1e-12)
    assert rate.rate(0.1) == pytest.approx(KRAMERS * math.exp(-5), rel=1e-4)
    assert rate.mean_time(0.1) * rate.rate(0.1) == pytest.approx(1)
    assert rate.log_rate(1e-4) == pytest.approx(math.log(KRAMERS) - 5000, abs=0.02)
    assert (rate.rate(1e-4), rate.mean_time(1e-4)) == (0, math.inf)
    # S = depth²/2.
    assert torch.autograd.grad(rate.instanton.action, depth)[0].item() == pytest.approx(1, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "exponent", "prefactor"),
    [
        # From the Riccati equation on the axis. See Paskal and Cameron, arXiv:2109.03424.
        pytest.param(models.MaierStein(3), 0.5, 1 / 1.163097, id="Maier-Stein 3"),
        slow(models.MaierStein(1), 0.5, 1 / math.pi, id="Maier-Stein 1"),
        slow(
            planar(lambda x, v: (v, x - x**3 - v), [0, 2]),
            0.25,
            (5**0.5 - 1) * KRAMERS / 2,
            id="underdamped",
        ),
        slow(
            planar(lambda x, v: (1e-3 * v, 1e3 * (x - x**3) - v), [0, 2e6]),
            0.25,
            (5**0.5 - 1) * KRAMERS / 2,
            id="badly scaled",
        ),
        slow(planar(lambda x, y: (x - x**3, 0 * y), [1, 0]), 0.5, KRAMERS, id="conserved"),
    ],
)
def test_planar_rates(model, exponent, prefactor):
    assert_rate(ti.transition_rate(model, [-1, 0], [1, 0]), exponent, prefactor)


@pytest.mark.slow
def test_noise_that_depends_on_the_state_is_read_as_ito_or_as_declared():
    def amplitude(x):
        return (1 + x * x / 2).sqrt()

    class Stratonovich:
        noise_type, sde_type = "diagonal", "stratonovich"
        f, g = staticmethod(lambda t, x: x - x**3), staticmethod(lambda t, x: amplitude(x))

    exponent = 6 * math.log(1.5) - 2
    ito = ti.Model(DOUBLE_WELL.drift, diffusion=amplitude)
    assert_rate(ti.transition_rate(ito, [-1], [1]), exponent, KRAMERS * math.sqrt(1.5))
    # The change of variables to additive noise keeps the eigenvalues, and adds no drift.
    assert_rate(ti.transition_rate(ti.Model.from_sde(Stratonovich()), [-1], [1]), exponent, KRAMERS)


def backward_equation(model, amplitude, eps, box, points=(101, 71)):
    """The mean time from (−1, 0) until a trap around (1, 0) takes the trajectory."""
    axes = [np.linspace(-side, side, n) for side, n in zip(box, points, strict=True)]
    grid = torch.tensor(np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2))
    b, a, (x, y) = (v.cpu().numpy() for v in (model(grid), amplitude(grid) ** 2, grid.T))
    generator, offsets = -sparse.diags(20 * np.exp(-((x - 1) ** 2 + y**2) / 0.05)), np.arange(-7, 8)
    # Central differences of order 14, with mirror images at the walls.
    weights = np.linalg.inv(np.vander(offsets / 7, increasing=True))
    for axis, n in enumerate(points):
        unit, other = 7 * (axes[axis][1] - axes[axis][0]), sparse.eye(points[1 - axis])
        rows = np.repeat(np.arange(n), len(offsets))
        columns = n - 1 - abs(n - 1 - abs(rows + np.tile(offsets, n)))
        for order, factor in (1, b[:, axis]), (2, eps * a[:, axis]):
            matrix = sparse.coo_array((np.tile(weights[order], n) / unit**order, (rows, columns)))
            matrix = sparse.kron(other, matrix) if axis else sparse.kron(matrix, other)
            generator += sparse.diags(factor) @ matrix
    band, entries = 7 * points[1], generator.tocoo()
    bands = np.zeros((2 * band + 1, len(x)))
    bands[band + entries.row - entries.col, entries.col] = entries.data
    return linalg.solve_banded((band, band), bands, -np.ones(len(x)))[np.hypot(x + 1, y).argmin()]


def swirl(stiffness):
    return lambda x, y: (
        x - x**3 + y * (0.6 + 0.5 * x) - x * y * y,
        0.7 * (x - x**3) - stiffness * (1 + x * x) * y,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "amplitude", "box"),
    [
        pytest.param(swirl(2.5), torch.ones_like, (1.6, 1.1), id="curved"),
        # The path arrives along the boundary, and the quasipotential is not smooth at the saddle.
        pytest.param(swirl(0.6), torch.ones_like, (1.6, 1.5), id="weakly stable saddle"),
        pytest.param(
            swirl(2), lambda s: 1 + 0.4 * (s + 2 * s.flip(1)).sin(), (1.6, 1.1), id="a(x)"
        ),
        pytest.param(
            lambda x, y: (x - x**3 - 10 * x * y * y, -(1 + x * x) * y),
            torch.ones_like,
            (1.5, 0.9),
            id="twins",
        ),
    ],
)
def test_without_a_potential_the_true_mean_time_tends_to_the_formula(drift, amplitude, box):
    model = planar(drift, diffusion=amplitude)
    rate = ti.transition_rate(model, [-1, 0], [1, 0])
    strong, weak = (
        abs(backward_equation(model, amplitude, eps, box) / rate.mean_time(eps) - 1)
        for eps in (rate.exponent / 10, rate.exponent / 20)
    )
    assert weak < min(0.03, strong / 2)


@pytest.mark.slow
def test_passes_of_equal_height_add_up_though_no_symmetry_relates_them():
    # The wells lie on a circular valley, which is stiffer at the top than at the bottom.
    def potential(x, y):
        r = torch.hypot(x, y)
        return (2 + y / r) * (r - 1) ** 2 * 2 + (y / r) ** 2 / 4

    rate = ti.transition_rate(descent(potential), [-1, 0], [1, 0], guess=arc(1))
    one = 0.5 / math.tau
    assert_rate(rate, 0.5, one * (math.sqrt(2 / 3) + math.sqrt(2)), multiplicity=2)


def arc(side):
    angle = torch.linspace(math.pi, 0, 20, dtype=torch.float64)
    return torch.stack([angle.cos(), side * angle.sin()], 1)


@pytest.mark.slow
@pytest.mark.parametrize("tilt", [0.0, 0.04, -0.04], ids=["level", "downhill", "uphill"])
def test_a_passage_through_an_intermediate_well_has_the_exact_mean_time(tilt):
    def potential(x):
        return x * x * (x * x - 1) ** 2 - tilt * x

    model, eps = ti.Model(lambda x: tilt - 2 * x * (x * x - 1) * (3 * x * x - 1)), 0.002
    with pytest.warns(RuntimeWarning, match="1 intermediate well"):
        rate = ti.transition_rate(model, [-1], [1])
    x = np.linspace(-1.15, 1, 20_001)
    mass = integrate.cumulative_trapezoid(np.exp(-2 * potential(x) / eps), x, initial=0)
    exact = 2 / eps * np.trapezoid((np.exp(2 * potential(x) / eps) * mass)[x > -1], x[x > -1])
    assert rate.mean_time(eps) == pytest.approx(exact, rel=0.02)
    assert rate.instanton.action.item() == rate.exponent


@pytest.mark.slow
def test_a_ring_of_saddles_brings_a_root_of_eps():
    # U′ = r(r² − 1)(r² − 4)/4 has a well at 0, a ring of saddles at 1, and a valley at 2.
    def drift(x):
        square = x.square().sum(1, keepdim=True)
        return -x * (square - 1) * (square - 4) / 4

    rate = ti.transition_rate(ti.Model(drift), [0, 0], [2, 0])
    assert_rate(rate, 11 / 24, math.sqrt(1.5 / math.pi), power=-0.5)


@pytest.mark.slow
def test_twin_paths_that_form_a_ring_around_one_saddle():
    def drift(s):
        x, y = s[:, :1], s[:, 1:]
        return torch.cat([x - x**3 - 10 * x * y.square().sum(1, True), -(1 + x * x) * y], 1)

    rate = ti.transition_rate(ti.Model(drift), [-1, 0, 0], [1, 0, 0])
    assert rate.exponent == pytest.approx(0.3400414, rel=1e-5)
    assert (rate.power, rate.multiplicity) == (-0.5, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("length", "exponent", "prefactor", "power"),
    [(math.pi, math.pi / 2, 0.708323, 0), (10, 3.7319245, 7.64517, -0.5)],
    ids=["uniform", "droplet"],
)
def test_allen_cahn_has_the_rate_of_its_eigenvalues(length, exponent, prefactor, power):
    ones = torch.ones(64, dtype=torch.float64)
    rate = ti.transition_rate(models.AllenCahn(64, length), ones, -ones)
    assert_rate(rate, exponent, prefactor, power)


@pytest.mark.slow
def test_a_droplet_without_detailed_balance_has_the_rate_of_its_gibbs_measure():
    # The two components turn into each other, which breaks detailed balance but keeps the density.
    def drift(state):
        u, v = state.unbind(1)
        return torch.stack([rest(u) + 0.3 * v, 0.3 * rest(u) - v], 1)

    rest, ones = models.AllenCahn(24, 8), torch.ones(24, dtype=torch.float64)
    still = ti.transition_rate(rest, ones, -ones)
    start = torch.stack([ones, 0 * ones])
    rate = ti.transition_rate(ti.Model(drift, grid=rest.grid), start, -start)
    # Only the unstable eigenvalue changes.
    before = torch.linalg.eigvalsh(torch.func.jacrev(rest)(still.saddle))[-1].item()
    after = np.linalg.eigvals([[before, 0.3], [0.3 * before, -1]]).max()
    assert_rate(rate, still.exponent, still.prefactor * after / before, -0.5)


def circling(x, y):
    """The origin attracts the inside of the unit circle, and (2, 0) attracts the outside."""
    r = (x * x + y * y + 1e-30).sqrt()
    radial, turn = -(r * r - 1) * (r * r - 4) / 4, 1 - r**4 / 16 - y * r**4 / 32
    return radial * x - turn * y, radial * y + turn * x


@pytest.mark.parametrize(
    ("model", "start", "end", "cause"),
    [
        slow(models.MaierStein(4), [-1, 0], [1, 0], "bifurcation", id="bifurcation"),
        slow(ti.Model(lambda x: x**3 - x**5), [-1], [1], "degenerate", id="flat saddle"),
        slow(
            planar(lambda x, y: (x - x**3 - x * y * y, -x * x * y - y**3)),
            [-1, 0],
            [1, 0],
            "degenerate",
            id="flat pass",
        ),
        slow(planar(circling), [0, 0], [2, 0], "is a cycle", id="cycle"),
    ],
)
def test_where_the_formula_fails_the_cause_is_named(model, start, end, cause):
    with pytest.raises(ti.PrefactorError, match=cause):
        ti.transition_rate(model, start, end)


@pytest.mark.slow
@pytest.mark.parametrize("beta", [3.9, 4.05])
def test_a_nearby_bifurcation_is_reported(beta):
    with pytest.warns(RuntimeWarning, match="close to a bifurcation"):
        ti.transition_rate(models.MaierStein(beta), [-1, 0], [1, 0])


@pytest.mark.parametrize(
    ("end", "options", "cause"),
    [
        ([0.0], {}, "the end is not one"),
        ([3.0], {}, "the end is not one"),
        ([-1.0], {}, "same attractor"),
        ([1.0, 0.0], {}, "same shape"),
        ([1.0], {"duration": 3}, "leave out duration"),
    ],
)
def test_wrong_arguments_are_named(end, options, cause):
    with pytest.raises(ValueError, match=cause):
        ti.transition_rate(DOUBLE_WELL, [-1.0], end, **options)


@pytest.mark.slow
def test_the_command_compares_the_formula_with_simulation(tmp_path):
    flags = "--model.beta 1 --eps 0.25 1e-3 --samples 400 --max_steps 3000 --out"
    assert main(["rate", "maier-stein", *flags.split(), str(tmp_path)]) == 0
    with open(tmp_path / "rate.csv", newline="") as file:
        strong, weak = csv.DictReader(file)
    exact = backward_equation(models.MaierStein(1), torch.ones_like, 0.25, (1.9, 1.6), (51, 31))
    assert abs(float(strong["direct"]) - exact) < 3.5 * float(strong["direct_error"]) < 0.25 * exact
    assert float(weak["log_asymptotic"]) == pytest.approx(500 + math.log(math.pi), abs=0.01)
    assert not weak["direct"]
    assert (tmp_path / "rate.png").exists()
