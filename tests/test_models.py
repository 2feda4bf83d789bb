"""The built-in equations, against closed forms."""

import math
import pickle

import pytest
import torch

import torchinstanton as ti
from torchinstanton import models
from torchinstanton._problem.build import build_problem

SMALL = {
    "AllenCahn": ((16,), (16,)),
    "Burgers": ((32,), (32,)),
    "KdV": ((16,), (16,)),
    "MaierStein": ((), (2,)),
    "MHD2D": ((16,), (2, 16, 16)),
    "NavierStokes2D": ((16,), (16, 16)),
    "NavierStokes3D": ((8, 1.0, 2.1), (3, 8, 8, 8)),
    "OrnsteinUhlenbeck": ((), (2,)),
    "Phi4": ((16,), (16,)),
}


def positions(points, length=math.tau):
    return torch.arange(points, dtype=torch.float64) * length / points


def drift(model, state):
    return model(state[None])[0]


def assert_close(actual, expected, tol=1e-10):
    assert (actual - expected).abs().max() < tol


@pytest.mark.parametrize("name", models.__all__)
def test_a_model_survives_pickling_and_a_change_of_precision(name):
    arguments, shape = SMALL[name]
    model, x = getattr(models, name)(*arguments), torch.randn(3, *shape, dtype=torch.float64)
    expected = model(x)
    single = pickle.loads(pickle.dumps(model)).to(torch.float32)(x.float())
    assert single.dtype == torch.float32
    assert_close(single, expected, 1e-5 * expected.abs().max())
    assert_close(drift(model, x[1]), expected[1])


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("AllenCahn", {"points": 1}, "points"),
        ("AllenCahn", {"length": -1}, "length"),
        ("Burgers", {"points": (8, 8)}, "points"),
        ("Burgers", {"viscosity": 0}, "viscosity"),
        ("Burgers", {"viscosity": math.inf}, "viscosity"),
        ("Burgers", {"cutoff": 0.1}, "forces no mode"),
        ("KdV", {"dispersion": math.nan}, "dispersion"),
        ("KdV", {"viscosity": -1}, "viscosity"),
        ("MaierStein", {"beta": "ten"}, "beta must be a number"),
        ("NavierStokes2D", {"points": 8}, "cutoff"),
        ("OrnsteinUhlenbeck", {"matrix": [1, 2]}, "square"),
        ("Phi4", {"points": 33}, "even"),
        ("Phi4", {"boundary": "open"}, "boundary"),
    ],
)
def test_bad_arguments_are_named(name, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        getattr(models, name)(**arguments)


@pytest.mark.parametrize("model", [models.MaierStein, models.OrnsteinUhlenbeck])
def test_a_state_of_another_size_is_refused(model):
    with pytest.raises(ValueError, match="2 components"):
        model()(torch.zeros(1, 3, dtype=torch.float64))


def test_the_default_ornstein_uhlenbeck_path_ends_where_the_paper_says():
    x, p = models.OrnsteinUhlenbeck().exact([4, 1])
    assert x.tolist() == pytest.approx([2, 0.5])
    assert x @ p / 2 == pytest.approx(4.25)


@pytest.mark.parametrize("a", [[[2.0, 0.5], [0.5, 1.0]], [0.0, 3.0]])
def test_the_exact_ornstein_uhlenbeck_path_solves_hamiltons_equations(a):
    model = models.OrnsteinUhlenbeck([[1, 7], [-0.5, 2]], a)
    a = model.covariance if model.covariance.ndim == 2 else model.covariance.diag()
    x, p = model.exact([1, -2], [-math.inf, -0.7 - 1e-5, -0.7, -0.7 + 1e-5])
    assert not x[0].any()
    assert_close((x[3] - x[1]) / 2e-5, drift(model, x[2]) + a @ p[2], 1e-7)
    assert_close((p[3] - p[1]) / 2e-5, model.matrix.T @ p[2], 1e-7)


def test_an_unstable_matrix_has_no_stationary_covariance():
    with pytest.raises(ValueError, match="no stationary state"):
        models.OrnsteinUhlenbeck([[-1, -4], [4, -1]]).stationary_covariance()


@pytest.mark.parametrize(
    ("strength", "center", "action", "continuum"),
    # From an independent Newton solve on 512 points.
    [(2, 1.18845886, 0.78037384, 1.19162499), (10, 2.64369293, 8.76725884, 2.65952039)],
)
def test_the_stationary_phi4_field_has_the_known_values(strength, center, action, continuum):
    model = models.Phi4()
    phi = model.stationary(strength)
    assert model.center()(phi) == pytest.approx(center, abs=1e-8)
    assert model.energy(phi) == pytest.approx(action, abs=1e-8)
    assert model.center()(model.stationary(strength, True)) == pytest.approx(continuum, abs=1e-8)


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet"])
def test_the_stationary_phi4_field_tends_to_its_closed_form_at_first_order(boundary):
    grids = [models.Phi4(points, boundary=boundary) for points in (64, 128)]
    coarse, fine = ((m.stationary(-2) - m.stationary(-2, True)).abs().max() for m in grids)
    assert coarse / fine == pytest.approx(2, abs=0.1)


def test_phi4_between_walls_has_sine_modes():
    model = models.Phi4(32, boundary="dirichlet")
    k = 3 * math.pi / 8
    phi = torch.sin(k * (model.positions + 4))
    assert_close(drift(model, phi), -(k**2) * phi - phi**3)


@pytest.mark.parametrize(
    "make", [models.AllenCahn, models.Phi4, lambda n: models.Phi4(n, boundary="dirichlet")]
)
def test_a_gradient_flow_descends_its_energy(make):
    model, x = make(16), torch.randn(2, 16, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(model.energy(x).sum(), x)
    assert_close(model(x), -slope / model.grid.cell_volume)


def test_the_allen_cahn_barrier_is_a_quarter_of_the_length():
    model, well = models.AllenCahn(16, 3.0), torch.ones(16, dtype=torch.float64)
    assert_close(drift(model, well), 0)
    assert model.energy(0 * well) - model.energy(well) == pytest.approx(0.75)


def test_burgers_follows_the_cole_hopf_solution():
    model, x, viscosity = models.Burgers(128, math.tau, 0.3), positions(128), 0.3
    # u = −2ν ∂ₓ log(2 + exp(−νt) cos x), at t = 0.
    u = 2 * viscosity * x.sin() / (2 + x.cos())
    assert_close(drift(model, u), -2 * viscosity * u / (2 + x.cos()))


def test_the_burgers_gradient_is_filtered_by_a_gaussian():
    model, x = models.Burgers(64), positions(64, 8 * math.pi)
    gradient = model.gradient(0.5)((2 * x).sin() + x.cos())
    assert gradient == pytest.approx(2 * math.exp(-0.5))


def test_a_kdv_soliton_travels_at_a_third_of_its_height():
    model, x = models.KdV(viscosity=1e-14), positions(256) - math.pi
    height = 12.0
    k = math.sqrt(height / (12 * 0.04))
    u = height / (k * x).cosh() ** 2
    assert_close(drift(model, u), height / 3 * 2 * k * u * (k * x).tanh(), 1e-6)
    assert model.height()(u.roll(128)) == pytest.approx(height)


def test_maier_stein_is_a_gradient_flow_only_for_beta_1():
    point = torch.tensor([[0.5, 2.0]], dtype=torch.float64)
    for beta in (1, 10):
        jacobian = torch.autograd.functional.jacobian(models.MaierStein(beta), point)[0, :, 0]
        assert jacobian[0, 1] - jacobian[1, 0] == pytest.approx(2 * (1 - beta))
    assert models.MaierStein()(point)[0].tolist() == pytest.approx([-19.625, -2.5])


def test_navier_stokes_advects_two_crossed_shear_flows():
    model, x, y = models.NavierStokes2D(16), positions(16)[:, None], positions(16)
    # The velocity is (−sin(2y)/2, sin x).
    omega = x.cos() + (2 * y).cos()
    diffusion = -0.5 * (x.cos() + 4 * (2 * y).cos())
    assert_close(drift(model, omega), 1.5 * x.sin() * (2 * y).sin() + diffusion)


def test_navier_stokes_advection_conserves_energy_and_enstrophy_of_a_rough_field():
    model, omega = models.NavierStokes2D(24), torch.randn(24, 24, dtype=torch.float64)
    advection = (drift(model, omega) + drift(model, -omega)) / 2
    kx, ky = model.grid.wavenumbers()
    stream = torch.fft.irfft2(torch.fft.rfft2(omega) / (kx**2 + ky**2).clamp(min=1))
    assert advection.norm() > 1
    assert_close((advection * torch.stack([omega, stream])).sum((1, 2)), 0)


def test_the_navier_stokes_observables_are_those_of_a_taylor_green_cell():
    model, x, y = models.NavierStokes2D(16), positions(16)[:, None], positions(16)
    smoothing = math.exp(-(0.3**2))
    # This has u = sin x cos y.
    assert model.strain(0.3)(2 * x.sin() * y.sin()) == pytest.approx(smoothing)
    assert model.vorticity(0.3)(x.cos() * y.cos()) == pytest.approx(smoothing)


def flow(points, name, value):
    """The action of an event, and that of the linear response."""
    model = models.NavierStokes2D(points)
    observable, rest = getattr(model, name)(), torch.zeros(points, points, dtype=torch.float64)
    result = ti.solve(model, rest, ti.Event(observable, value))
    return result.action.item(), model.linear_action(observable, value)


@pytest.mark.parametrize("name", ["vorticity", "strain"])
def test_weak_navier_stokes_flows_follow_the_linear_response(name):
    variance = 0.0
    for kx in range(-4, 5):
        for ky in range(-4, 5):
            if 0 < (square := kx**2 + ky**2) <= 4.1**2:
                symbol = 1 if name == "vorticity" else kx * ky / square
                noise = square**2 * math.exp(-square / 2) / math.tau**2
                variance += symbol**2 * math.exp(-(0.2**2) * square) * noise / (2 * 0.5 * square)
    action, linear = flow(16, name, 1e-3)
    assert linear == pytest.approx(1e-6 / (2 * variance), rel=1e-12)
    assert action == pytest.approx(linear, rel=2e-6)


def curved_strain(points, value):
    """The action for −Δ∂ₓu(0), which feels the short waves that only advection excites."""
    model = models.NavierStokes2D(points, cutoff=2.1)
    kx, ky = model.grid.wavenumbers()
    strain = model.strain()

    def observable(omega):
        return strain(torch.fft.irfft2((kx**2 + ky**2) * torch.fft.rfft2(omega)))

    rest = torch.zeros(points, points, dtype=torch.float64)
    result = ti.solve(model, rest, ti.Event(observable, value))
    return result.action.item(), model.linear_action(observable, value)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The grid of")
def test_a_strong_navier_stokes_flow_converges_with_the_grid():
    (coarse, _), (middle, linear), (fine, _) = (curved_strain(n, 12) for n in (16, 24, 36))
    assert abs(middle / linear - 1) > 0.2
    assert abs(middle / fine - 1) < min(1e-3, abs(coarse / fine - 1) / 10)


def smooth_field(*shape, axes):
    """Random, with wavenumbers up to 2, so that no product is cut off on 16 points."""
    waves = ti.Grid(shape[-axes:], math.tau).wavenumbers()
    modes = torch.fft.rfftn(torch.randn(shape, dtype=torch.float64), shape[-axes:])
    return torch.fft.irfftn(modes * (sum(k**2 for k in waves) < 5), shape[-axes:])


def test_mhd_agrees_with_the_equations_of_the_stream_function_and_the_potential():
    model = models.MHD2D(16, viscosity=0.3, resistivity=0.7)
    d, (stream, potential) = model.grid.derivative, smooth_field(2, 16, 16, axes=2)

    def laplacian(f):
        return d(f, 2, 0) + d(f, 2, 1)

    def along(psi, f):
        return d(psi, 1, 1) * d(f, 1, 0) - d(psi, 1, 0) * d(f, 1, 1)

    omega, j = -laplacian(stream), -laplacian(potential)
    flow = -along(stream, omega) + along(potential, j) + 0.3 * laplacian(omega)
    field = -laplacian(-along(stream, potential) + 0.7 * laplacian(potential))
    assert_close(drift(model, torch.stack([omega, j])), torch.stack([flow, field]))


def curl(grid, u):
    d = grid.derivative
    return torch.stack([d(u[j], 1, i) - d(u[i], 1, j) for i, j in [(1, 2), (2, 0), (0, 1)]])


def test_navier_stokes_in_three_dimensions_obeys_the_vorticity_equation():
    model = models.NavierStokes3D(16, viscosity=0.3)
    grid, d = model.grid, model.grid.derivative
    u = curl(grid, smooth_field(3, 16, 16, 16, axes=3))
    omega, rate = curl(grid, u), drift(model, u)
    expected = sum(
        omega[i] * d(u, 1, i) - u[i] * d(omega, 1, i) + 0.3 * d(omega, 2, i) for i in range(3)
    )
    assert_close(curl(grid, rate), expected)
    assert_close(sum(d(rate[i], 1, i) for i in range(3)), 0)
    assert_close(model.vorticity()(u), omega[2, 0, 0, 0])
    assert_close(model.strain()(u), d(u[2])[0, 0, 0])


@pytest.mark.parametrize(
    ("name", "value", "action"), [("strain", 15, 9185.84), ("vorticity", 40, 12878.0)]
)
def test_the_solenoidal_noise_gives_the_known_linear_response(name, value, action):
    """The actions are from an independent marching code, for one unit of time."""
    model, rest = models.NavierStokes3D(14), torch.zeros(3, 14, 14, 14, dtype=torch.float64)
    problem = build_problem(model, rest, ti.Event(getattr(model, name)(), value), 1.0)
    basis, slope = problem.basis, problem.end.observe(problem.origin)[1]
    assert basis.exact
    assert basis.vectors is None
    memory = (torch.expm1(2 * basis.rates) / (2 * basis.rates)).nan_to_num(1)
    response = basis.from_modes(memory * basis.to_modes(problem.covariance.apply(slope)))
    assert value**2 / (2 * slope @ response) == pytest.approx(action, rel=1e-5)
    assert (
        sum(model.grid.derivative(response.view_as(rest)[i], 1, i) for i in range(3)).norm() < 1e-12
    )


@pytest.mark.parametrize(("name", "damping", "noise"), [("vorticity", 0.5, 1), ("current", 0.8, 3)])
def test_weak_mhd_follows_the_linear_response_of_each_channel(name, damping, noise):
    model = models.MHD2D(14, cutoff=2.1, resistivity=0.8, magnetic_forcing=3.0)
    fluid, observable = models.NavierStokes2D(14, damping, 2.1), getattr(model, name)()
    exact = fluid.linear_action(fluid.vorticity(), 1e-3) / noise
    result = ti.solve(model, torch.zeros(2, 14, 14).double(), ti.Event(observable, 1e-3))
    assert model.linear_action(observable, 1e-3) == pytest.approx(exact, rel=1e-12)
    assert result.action.item() == pytest.approx(exact, rel=2e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The grid of")
def test_a_current_sheet_converges_with_the_grid():
    actions = []
    for points in 16, 24, 32:
        model = models.MHD2D(points, magnetic_forcing=0.01)
        rest, event = torch.zeros(2, points, points).double(), ti.Event(model.current(), 2.0)
        actions.append(ti.solve(model, rest, event, tol=1e-5).action.item())
    coarse, middle, fine = actions
    assert fine < 0.8 * model.linear_action(model.current(), 2.0)
    assert abs(middle / fine - 1) < min(1e-3, abs(coarse / fine - 1) / 5)
