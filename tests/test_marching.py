"""`Marching`, against exact solutions and independent computations."""

import math
import subprocess
import sys
from functools import partial

import pytest
import torch
from test_devices import traffic_of_a_step

import torchinstanton as ti
from torchinstanton._problem.build import build_problem
from torchinstanton._solve import begin
from torchinstanton._solvers.marching import march, runge_kutta
from torchinstanton._solvers.marching.grids import Grids
from torchinstanton._solvers.marching.translation import translations
from torchinstanton.models import (
    Burgers,
    KdV,
    MaierStein,
    NavierStokes2D,
    NavierStokes3D,
    OrnsteinUhlenbeck,
    Phi4,
)

QUARTIC = ti.Model(lambda x: -x - x**3)
WELL = ti.Model(lambda x: x - x**3, lambda x: (1 + x * x / 2)[..., None])
slow = pytest.mark.slow


def first(x):
    return x[:, 0]


def rest(*shape):
    return torch.zeros(shape, dtype=torch.float64)


def solve(*problem, **options):
    return ti.solve(*problem, method=ti.Marching(), **options)


def check(result, exact, tol=1e-6, known_to=1e-14):
    assert result.converged
    assert abs(result.action.item() / exact - 1) <= result.error_estimate + known_to
    assert result.error_estimate <= tol


def burgers(value, points, viscosity=0.5):
    model = Burgers(points, viscosity=viscosity)
    return model, rest(points), ti.Event(model.gradient(), value)


EXACT = {
    "event": (QUARTIC, [0.0], ti.Event(first, 1), math.inf, 1.5),
    "cost": (QUARTIC, [0.0], ti.Cost(lambda x: (x[:, 0] - 3) ** 2), math.inf, 1.5),
    "spiral": (OrnsteinUhlenbeck(), [0, 0], ti.Momentum([4, 1]), math.inf, 4.25),
    "no slope": (QUARTIC, [0.0], ti.Event(lambda x: x[:, 0] ** 2, 1), math.inf, 1.5),
    "neutral": (ti.Model(lambda x: -(x**3)), [0.0], ti.Event(first, 1), math.inf, 0.5),
    # S = −2∫b/a dx from −1 to −0.3.
    "a(x)": (WELL, [-1], ti.Event(first, -0.3), math.inf, 6 * math.log(1.5 / 1.045) - 1.82),
    "underdamped": (
        ti.Model(lambda s: torch.stack([s[:, 1], -s[:, 0] - s[:, 0] ** 3 - s[:, 1]], 1), [0, 2]),
        *([0, 0], ti.Event(first, 1), math.inf, 0.75),
    ),
    "unstable start": (ti.Model(lambda x: x), [1.0], ti.Event(first, 0), 2, 1 / (1 - math.exp(-4))),
    # The noise-free path ends at ½ − exp(−2)(cos 2 − sin 2)/2.
    "driven": (
        ti.Model(lambda t, x: t[:, None].cos() - x, time_dependent=True),
        *([0.0], ti.Event(first, 2), 2),
        (1.5 + math.exp(-2) * (math.cos(2) - math.sin(2)) / 2) ** 2 / (1 - math.exp(-4)),
    ),
    "random start": (
        *(ti.Model(lambda x: -x), ti.Gaussian([0.0], 0.3), ti.Event(first, 2), 1),
        4 / (1 - 0.4 * math.exp(-2)),
    ),
    "no dynamics": (
        *(ti.Model(lambda x: 0 * x, 0.0), ti.Gaussian([0.0, 0.0], 1.0)),
        *(ti.Event(lambda x: x.sum(1) / 2**0.5 - 0.1 * x.diff()[:, 0] ** 2, 2.5), 1, 3.125),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "tol", [1e-6, pytest.param(1e-3, marks=slow), pytest.param(1e-9, marks=slow)]
)
@pytest.mark.parametrize("name", EXACT)
def test_the_action_is_exact_to_an_estimate_within_the_tolerance(name, tol):
    *problem, duration, exact = EXACT[name]
    check(solve(*problem, duration=duration, tol=tol), exact, tol)


def test_the_path_is_the_exact_one_at_gauss_points():
    result = solve(QUARTIC, [0.0], ti.Event(first, 1))
    x, p = result.x[:, 0], result.p[:, 0]
    # The path climbs by ẋ = x + x³.
    assert (x - (2 * (-2 * result.t).exp() - 1) ** -0.5).abs().max() < 3e-4
    assert (p - 2 * (x + x**3)).abs().max() < 1e-3
    assert x[-1] == pytest.approx(1, abs=1e-5)
    assert result.multiplier == pytest.approx(4, rel=2e-4)
    assert result.action_density @ result._weights == pytest.approx(1.5, rel=2e-4)
    phases = [phase.removeprefix("marching: ") for phase in result.phases]
    assert (phases[0], *phases[-2:]) == ("approach", "test for a minimum", "refinement")


def marched(model, start, end, counts):
    problem = build_problem(model, start, end, 1.0)
    edges = torch.linspace(-1, 0, len(counts) + 1, dtype=torch.float64)
    return Grids(problem).equations(0, edges, counts)


def kdv():
    model = KdV(32, viscosity=0.5)
    return model, ti.Gaussian(rest(32), 0.1), ti.Event(model.height(), 1)


@pytest.mark.slow
@pytest.mark.parametrize("case", [kdv(), (WELL, [-1], ti.Event(first, 0))], ids=["kdv", "a(x)"])
@torch.no_grad()
def test_the_responses_are_the_gradients_and_checkpoints_do_not_change_them(case, monkeypatch):
    equations = marched(*case, [20, 17])
    unknown = equations.evaluate(equations.zero()).responses[0]
    at, change = (
        equations.evaluate(unknown, estimate=True),
        1e-6 * unknown * torch.rand_like(unknown),
    )
    ahead, behind = (equations.evaluate(unknown + sign * change) for sign in (1, -1))
    slopes = equations.metric(at, at.gradients()) @ change
    differences = [(ahead.energy - behind.energy) / 2, float(ahead.value - behind.value) / 2]
    # Under a(x) the metric takes the covariance at the Gauss points, and not at the stages.
    exact = equations.problem.dynamics.additive
    assert slopes.tolist() == pytest.approx(differences, rel=1e-7 if exact else 1e-3, abs=0)
    monkeypatch.setattr(march, "KEPT_BYTES", 0)
    cut = equations.evaluate(unknown, estimate=True)
    for name in "responses", "y", "adjoints":
        assert torch.allclose(getattr(cut, name), getattr(at, name), rtol=0, atol=1e-11)
    assert torch.allclose(cut.errors.moves, at.errors.moves, rtol=1e-4, atol=1e-15)
    assert torch.allclose(cut.errors.edges, at.errors.edges)


@torch.no_grad()
def test_the_steps_are_of_fourth_order_and_their_local_errors_add_up_to_the_global_one():
    def march_with(steps):
        equations = marched(QUARTIC, [0.5], ti.Event(first, 1), [steps])
        return equations.evaluate(equations.zero() + 3, estimate=True)

    coarse, fine, finest = map(march_with, (16, 32, 64))
    gap = float(fine.value - coarse.value)
    assert math.log2(gap / (finest.value - fine.value)) == pytest.approx(4, abs=0.2)
    assert coarse.errors.moves.sum() == pytest.approx(gap, rel=1e-3)


@torch.no_grad()
def test_a_long_march_holds_about_the_root_of_its_steps(monkeypatch):
    monkeypatch.setattr(march, "KEPT_BYTES", 0)
    equations = marched(QUARTIC, [0.5], ti.Event(first, 1), [15] * 20)
    p, noise = equations.split(equations.zero()[None])
    long = march.March(equations.steps, equations.first_state(noise), p)
    assert (len(long._checkpoints), len(long._segment.stages)) == (29, 4 * 10)


@slow
def test_a_march_never_waits_for_the_device(monkeypatch):
    def waits(factor):
        run = begin(*burgers(-1, 64), method=ti.Marching())
        run.state.edges, run.state.counts = (
            run.state.edges + 0,
            [factor * 4] * len(run.state.counts),
        )
        run.step(), run.step()
        return traffic_of_a_step(run, monkeypatch).waits

    assert waits(1) == waits(2) < 40


@pytest.mark.slow
def test_no_tensor_is_made_on_the_default_device(device):
    field = burgers(-1, 128)
    with torch.device("meta"):
        assert solve(*field).x.device == device


@slow
def test_a_symmetric_saddle_of_the_action_is_left():
    problem = MaierStein(10), [-1.0, 0.0], ti.Event(first, -0.2)
    result = solve(*problem)
    check(result, ti.solve(*problem, tol=1e-9).action.item(), known_to=1e-9)
    # On the axis the action is (1 − x²)²/2 = 0.4608.
    assert result.action < 0.31


@torch.no_grad()
def test_a_translated_march_is_that_of_the_translated_forcing_and_serves_the_end_best():
    model = NavierStokes2D(24, cutoff=2.5)
    equations = marched(model, rest(24, 24), ti.Event(model.strain(), 1), [4, 4])
    slope = equations.problem.end.observe(rest(24 * 24))[1].view(24, 24)
    aside = slope.roll((1, -1), (0, 1)).flatten() + slope.std() * torch.randn(24 * 24) / 20
    unknown = 30 * equations.evaluate(equations.zero(), aside).responses[0]
    best = partial(translations(equations.problem).best, 1.0)
    plain, moved = equations.evaluate(unknown), equations.evaluate(unknown, translate=best)
    again = equations.evaluate(moved.unknown, translate=best)
    assert moved.value > 1.05 * plain.value > 0
    assert again.value.item() == pytest.approx(moved.value.item(), rel=1e-6)
    direct = equations.evaluate(moved.unknown)
    for name in "value", "responses", "y", "adjoints":
        own, expected = getattr(moved, name), getattr(direct, name)
        # The Nyquist modes, which cannot be moved between the points, have a share of 1e-9.
        assert (own - expected).abs().max() < 1e-8 * expected.abs().max()


@pytest.mark.parametrize("fault", ["drift", "noise", "start"])
def test_an_inhomogeneous_problem_is_not_translated(fault):
    model, wave = Burgers(64), (torch.arange(64).double() * math.tau / 64).sin()
    drift = (lambda u: model(u) + wave * u**2) if fault == "drift" else model
    noise = 2 + wave if fault == "noise" else model.covariance
    problem = ti.Model(drift, noise, grid=model.grid), wave * (fault == "start")
    assert translations(build_problem(*problem, ti.Event(first, 1), 1.0)) is None


def test_a_field_that_is_homogeneous_along_a_diagonal_only_is_not_translated():
    x = torch.arange(8).double() * math.tau / 8
    model = ti.Model(lambda u: (x - x[:, None]).cos() * u**2 - u, grid=ti.Grid((8, 8), math.tau))
    assert translations(build_problem(model, rest(8, 8), ti.Momentum(rest(8, 8)), 1.0)) is None


@slow
def test_a_front_without_a_mirror_symmetry_takes_few_more_iterations():
    """A mean flow moves the whole path along, which leaves the action as it is."""
    model, start, event = burgers(-20, 512)
    moving = ti.Model(
        lambda u: model(u) + 0.2 * model.grid.derivative(u), model.covariance, grid=model.grid
    )
    result = solve(moving, start, event)
    check(result, 63.65163, known_to=1e-7)
    assert result.iterations < 50


@slow
def test_a_finer_grid_gets_stable_steps_and_does_not_begin_again():
    model = NavierStokes2D(48)
    result = solve(model, rest(48, 48), ti.Event(model.vorticity(), 80))
    assert "marching: approach" not in result.phases
    assert result.iterations < 25


@pytest.mark.slow
def test_a_continuous_symmetry_is_no_saddle():
    event = ti.Event(lambda x: x.square().sum(1), 1)
    check(solve(ti.Model(lambda x: -x), [0.0, 0.0], event), 1.0)


@pytest.mark.slow
def test_any_guess_picks_between_mirror_images():
    problem = QUARTIC, [0.0], ti.Event(lambda x: x[:, 0] ** 2, 1)
    for side, method in (-1.0, ti.ArclengthSweep(32)), (1.0, ti.Marching()):
        earlier = ti.solve(*problem, method=method, guess=[[0.0], [side]])
        assert solve(*problem, guess=earlier).x[-1, 0] == pytest.approx(side, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("end", [ti.Event(first, 1), ti.Momentum([4])], ids=["event", "momentum"])
def test_the_action_has_its_derivative(end):
    k = torch.ones((), dtype=torch.float64, requires_grad=True)
    solve(ti.Model(lambda x: -k * x - x**3), [0.0], end).action.backward()
    # S = kx² + x⁴/2, and a momentum 2(kx + x³) = 4 moves the end by dx/dk = −1/4.
    assert k.grad == pytest.approx(1 if isinstance(end, ti.Event) else 0, abs=5e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The grid")
def test_a_stored_state_goes_on_to_the_same_numbers(tmp_path):
    def run():
        model = NavierStokes2D(48, cutoff=2.5)
        problem = model, rest(48, 48), ti.Event(model.strain(), 2)
        return begin(*problem, duration=1, method=ti.Marching(), tol=1e-4)

    whole, resumed = run(), run()
    assert not whole.snapshot().converged
    whole.step(), whole.step()
    assert whole.phases[-1] == "marching: approach on 24 × 24 points"
    assert whole.snapshot().x.shape[1:] == (48, 48)
    assert whole.snapshot().error_estimate == math.inf
    torch.save(whole.state_dict(), tmp_path / "state")
    resumed.load_state_dict(torch.load(tmp_path / "state", weights_only=True))
    for each in whole, resumed:
        while not each.done:
            each.step()
    assert whole.phases[-1] == "marching: refinement"
    assert resumed.history["action"] == whole.history["action"]


@pytest.mark.slow
def test_paths_in_single_precision_change_no_action(monkeypatch):
    double = solve(*burgers(-1, 128), duration=1)
    monkeypatch.setattr(runge_kutta, "_LARGE_BYTES", 0)
    single = solve(*burgers(-1, 128), duration=1)
    assert single.action == double.action
    assert 0 < (single.x - double.x).abs().max() < 1e-6


def test_an_event_that_the_start_meets_costs_nothing():
    for guess in None, [[0.0], [0.5], [0.0]]:
        result = solve(QUARTIC, [0.0], ti.Event(first, 0), guess=guess)
        assert result.action == 0


def test_failures_are_reported():
    with pytest.raises(ValueError, match=r"Marching cannot end at a Point.*Collocation"):
        solve(QUARTIC, [0.0], ti.Point([1.0]))
    blind = ti.Model(lambda x: -x, [0, 1]), [0, 0], ti.Event(first, 1)
    assert solve(*blind, throw=False).status == "unreachable"
    short = solve(QUARTIC, [0.0], ti.Event(first, 1), max_iterations=3, throw=False)
    assert short.status == "max_iterations"
    assert short.error_estimate > abs(short.action / 1.5 - 1)


@slow
@pytest.mark.parametrize(
    ("drift", "end", "status"),
    [
        (lambda x: -x, ti.Cost(lambda x: -x[:, 0] - x[:, 0] ** 4), "diverged"),
        (lambda x: -x, ti.Event(lambda x: x[:, 0].tanh(), 2), "unreachable"),
        # Free diffusion gets there ever more cheaply, the longer it takes.
        (lambda x: 0 * x, ti.Event(first, 1), "unresolved"),
    ],
)
def test_a_problem_without_a_minimum_is_reported(drift, end, status):
    assert solve(ti.Model(drift), [0.0], end, throw=False).status == status


@slow
@pytest.mark.parametrize(
    ("problem", "action", "most"),
    # From benchmarks/baseline.py, refined in time until these digits held.
    [
        ((-20, 512), 63.65163, 40),
        ((-50, 1024), 257.20787, 70),
        ((-100, 2048), 946.8879, 100),
        ((-20, 2048, 0.1), 7.575103, 100),
    ],
)
def test_strong_fronts_take_few_iterations(problem, action, most):
    result = solve(*burgers(*problem))
    check(result, action, known_to=2e-7)
    assert result.iterations <= most


@slow
@pytest.mark.filterwarnings("ignore:The grid")
@pytest.mark.parametrize(
    ("points", "observable", "value", "action"),
    # From a separate solver with integrating factors, which is good to 3e-6.
    [(16, "strain", -15, 6215.319), (32, "vorticity", 40, 10602.05)],
)
def test_navier_stokes_in_three_dimensions(points, observable, value, action):
    model = NavierStokes3D(points)
    event = ti.Event(getattr(model, observable)(), value)
    check(solve(model, rest(3, points, points, points), event, duration=1), action, known_to=3e-6)


@slow
def test_white_noise_and_a_neutral_mode_give_the_stationary_solution():
    model = Phi4(64)
    center = model.center()
    result = solve(model, rest(64), ti.Cost(lambda x: -2 * center(x)), tol=1e-5)
    check(result, model.energy(model.stationary(2)).item(), 1e-5)


MEMORY = """
import psutil, torch
import torchinstanton as ti

def solve(n):
    model, rest = ti.models.NavierStokes3D(n), torch.zeros(3, n, n, n, dtype=torch.float64)
    ti.solve(model, rest, ti.Event(model.strain(), -5), duration=1, method=ti.Marching(), tol=1e-4)

torch.set_num_threads(1)
import torchinstanton.models
solve(16)
before = psutil.Process().memory_info().rss
solve(48)
# Unlike ru_maxrss, this does not start from the parent's peak.
peak = 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
print((peak - before) / ti.Marching().memory(3 * 48**3))
"""


@slow
@pytest.mark.skipif(sys.platform != "linux", reason="It reads Linux's /proc.")
def test_the_formula_bounds_the_peak_within_a_factor_of_three():
    output = subprocess.run([sys.executable, "-c", MEMORY], capture_output=True, check=True)
    assert 1 / 3 < float(output.stdout) < 1
