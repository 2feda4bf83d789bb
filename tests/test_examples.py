"""The built-in cases and the worked examples give the values that are known for them."""

import csv
import math
import runpy
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchinstanton as ti
from torchinstanton.experiments._cli import main
from torchinstanton.experiments._commands import _FIGURES
from torchinstanton.experiments._paper.errors import Errors
from torchinstanton.experiments._paper.lab import Outcome
from torchinstanton.models import AllenCahn, NavierStokes2D

EXAMPLES = Path(__file__).parent.parent / "docs" / "examples"


@pytest.fixture(autouse=True)
def _working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    return main([*line.split(), "--out", "out"])


def table(name):
    with open(f"out/{name}.csv", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def column(rows, name):
    return [float(row[name] or "nan") for row in rows]


def logged_pictures(folder="out"):
    return set(EventAccumulator(folder).Reload().Tags()["images"])


@pytest.mark.parametrize(
    ("case", "action"),
    [("ou", 4.25), ("phi4", 0.78037384), ("burgers", 25.272441), ("maier-stein", 0.3400414)],
)
@pytest.mark.slow
def test_a_case_gives_its_known_action(case, action):
    assert run(f"solve {case}") == 0
    assert ti.Instanton.load("out/result.npz").action.item() == pytest.approx(action, rel=2e-6)


@pytest.mark.slow
def test_the_allen_cahn_case_passes_a_saddle_that_is_not_uniform():
    assert run("solve allen-cahn") == 0
    result = ti.Instanton.load("out/result.npz")
    barrier = AllenCahn(length=10).cpu().energy(result.x).max().item()
    assert result.action.item() == pytest.approx(2 * barrier, rel=1e-4)
    assert result.action < 0.8 * (10 / 2)


@pytest.mark.slow
def test_the_navier_stokes_case_at_a_small_strain_is_the_linear_response():
    assert run("compare navier-stokes --model.points 16 --end.value 0.01 --steps 32") == 0
    model = NavierStokes2D(16)
    actions = column(table("compare"), "action")
    assert actions[0] == pytest.approx(model.linear_action(model.strain(), 0.01), rel=1e-4)
    assert actions == pytest.approx([actions[0]] * 3, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1], ids=["upper", "lower"])
def test_tail_matches_a_gaussian_and_keeps_the_values_that_work(sign, capsys):
    ends = "--end.class_path Event --end.observable [1,0] --end.value 1"
    problem = f"--model OrnsteinUhlenbeck --model.matrix [[1,0],[0,2]] --start [0,0] {ends}"
    assert run(f"tail {problem} --eps 0.5 --direct_samples 4000 --values 0 {sign} {4 * sign}") == 1
    assert "1 of 3 values failed" in capsys.readouterr().err
    rows = [{name: float(cell or "nan") for name, cell in row.items()} for row in table("tail")]
    assert [row["value"] for row in rows] == [sign, 4 * sign]
    for row in rows:
        # The variance is eps/2.
        score = abs(row["value"]) / 0.5
        exact = math.erfc(score / math.sqrt(2)) / 2
        leading = math.exp(-(score**2) / 2) / (score * math.sqrt(math.tau))
        assert row["asymptotic"] / leading == pytest.approx(1, rel=5e-3)
        assert abs(row["importance"] - exact) < 4 * row["importance_error"] < 0.5 * exact
        assert math.isnan(row["direct"]) == (score > 4)
        assert not abs(row["direct"] - exact) > 4 * row["direct_error"]
    assert logged_pictures() == {"tail"}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.slow
def test_trajectories_that_blow_up_do_not_lose_the_asymptotic_curve(capsys):
    Path("cliff.py").write_text("def drift(x):\n    return x**3 - x\n")
    ends = "--end.class_path Event --end.observable [1] --end.value 0.5"
    problem = f"--model Model --model.drift cliff.drift --start [0] {ends}"
    assert run(f"tail {problem} --eps 1 --values 0.5 --samples 0 --direct_samples 100") == 1
    assert "Direct samples at eps = 1: A trajectory blew up" in capsys.readouterr().err
    assert column(table("tail"), "action") == pytest.approx([0.5**2 - 0.5**4 / 2], rel=1e-6)


@pytest.mark.slow
def test_the_planar_example_ends_at_its_published_prefactor(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    flags = ["--eps", "0.5", "--samples", "0", "--direct_samples", "0", "--out", "out"]
    assert main(["tail", str(EXAMPLES / "planar.yaml"), *flags]) == 0
    rows = table("tail")
    assert column(rows, "value") == pytest.approx([3 * n / 8 for n in range(1, 9)])
    assert column(rows, "prefactor")[-1] == pytest.approx(0.32295, rel=5e-3)


@pytest.mark.slow
def test_the_learned_drift_gives_the_true_action_within_five_percent():
    assert run("learn") == 0
    true, learned = column(table("learn"), "action")
    assert true == pytest.approx(0.3400414, rel=1e-5)
    assert 1e-6 < abs(learned / true - 1) < 0.05
    assert "0.weight" in torch.load("out/network.pt", weights_only=True)
    assert logged_pictures("out/training") == {"instantons"}
    assert logged_pictures("out/learned") == logged_pictures("out/true") == {"path"}


@pytest.fixture
def _coarse(monkeypatch):
    """The paper's figures with few steps."""
    from torchinstanton.experiments._paper import burgers, lab, ou, phi4

    monkeypatch.setattr(ou, "_STEPS", [256, 512, 1024])
    monkeypatch.setattr(ou, "_T_MINS", (-4, -10, -100))
    monkeypatch.setattr(phi4, "_FEW", 64)
    monkeypatch.setattr(phi4, "_MANY", 256)
    monkeypatch.setattr(phi4, "_T_MINS", (-10, -30))
    monkeypatch.setattr(burgers, "_STEPS", [128, 256, 512])
    monkeypatch.setattr(burgers, "_OTHER_T_MINS", ())
    monkeypatch.setattr(burgers, "_STATED", (-10, -30))
    monkeypatch.setattr(lab, "BURGERS_GRADIENT", -0.3)


@pytest.mark.slow
@pytest.mark.usefixtures("_coarse")
def test_reproduce_measures_first_order_for_euler():
    assert run("reproduce ou-convergence") == 0
    errors = column([row for row in table("ou-convergence") if not row["t_min"]], "error")
    assert errors[0] / errors[2] == pytest.approx(4, rel=0.2)
    assert table("ou-convergence-claims")[0]["holds"] == "True"


def test_claims_are_judged_at_the_start_that_suits_the_time_sweep_best():
    class Known:
        """Errors of 1/steps² in arclength, and |t_min|/steps in time, which fails from -1."""

        def outcome(self, model, method):
            t_min = getattr(method, "t_min", None)
            error = method.steps**-2.0 if t_min is None else -t_min / method.steps
            return Outcome(torch.zeros(1), 0, math.nan if t_min == -1 else error, 0, "")

    meshes = {None: (8, 16, 32), -1: (32,), -2: (32,), -9: (16, 32)}
    known = Errors(Known(), None, "heun", meshes, lambda outcome: outcome.max_h)
    assert (known.order(), known.order(-9)) == pytest.approx((2, 1))
    words, least = known.factors(8, 32, (-9,))
    assert (words, least) == ("factor 18 at t_min = -9, 4 at t_min = -2 (the best)", 4)


@pytest.mark.slow
def test_the_area_under_each_reproduced_action_density_is_the_action():
    assert run("reproduce action-density") == 0
    rows = table("action-density")
    for curve in (rows[: len(rows) // 2], rows[len(rows) // 2 :]):
        density, parameter = (torch.tensor(column(curve, n)) for n in ("density", "parameter"))
        assert torch.trapezoid(density, parameter).item() == pytest.approx(4.25, rel=0.05)


@pytest.mark.slow
@pytest.mark.usefixtures("_coarse")
def test_reproduce_writes_and_logs_every_figure():
    assert run("reproduce") == 0
    assert logged_pictures() == set(_FIGURES) == {path.stem for path in Path("out").glob("*.png")}
    assert all(table(name) for name in _FIGURES)
    assert len(table("claims")) == 8
    profile = table("phi4-profile")
    assert column(profile, "arclength") == pytest.approx(column(profile, "exact"), abs=0.02)


@pytest.mark.slow
def test_a_neural_operator_predicts_fronts_beyond_its_data():
    pytest.importorskip("neuralop")
    actions = runpy.run_path(str(EXAMPLES / "neural_operator.py"))["table"]
    assert actions["learned"][:2] == pytest.approx(actions["true"][:2], rel=0.02)
