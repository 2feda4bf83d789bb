"""The Lightning module under a stock trainer: its numbers, its logs and its checkpoints."""

import csv
import inspect
import math
import warnings
from pathlib import Path

import pytest
import torch
import yaml
from lightning.pytorch import Callback, Trainer, callbacks
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams.backend_context import Context
from tensorboard.plugins.hparams.metadata import (
    SESSION_START_INFO_TAG,
    parse_session_start_info_plugin_data,
)

import torchinstanton as ti
from torchinstanton.experiments import Experiment, compare
from torchinstanton.models import Burgers, OrnsteinUhlenbeck

TAGS = {"action", "residual", "max_abs_hamiltonian", "path_length", "observable", "seconds"}
METHODS = {
    "collocation": lambda: ti.Collocation(),
    "marching": lambda: ti.Marching(),
    "arclength": lambda: ti.ArclengthSweep(32),
    "time": lambda: ti.TimeSweep(32, -4.0),
}


def quartic(value=1.0, stiffness=1.0, covariance=1.0, **options):
    """Its action is value² + value⁴/2 with the defaults."""
    model = ti.Model(lambda x: -stiffness * x - x**3, covariance)
    start = torch.zeros(1, dtype=torch.float64)
    return {"model": model, "start": start, "end": ti.Event(lambda x: x[:, 0], value), **options}


def front(**options):
    model = Burgers(64, length=12.0)
    start = torch.zeros(64, dtype=torch.float64)
    return {"model": model, "start": start, "end": ti.Event(model.gradient(), -0.5), **options}


def trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    stock = {"max_epochs": -1, "devices": 1, "enable_model_summary": False}
    return Trainer(**stock | quiet | options)


def fitted(problem, ckpt_path=None, **options):
    experiment = Experiment(**problem)
    trainer(**options).fit(experiment, ckpt_path=ckpt_path)
    return experiment.result


def checkpoint(problem, folder, **options):
    stock = trainer(**options)
    stock.fit(Experiment(**problem))
    stock.save_checkpoint(folder / "saved.ckpt", weights_only=False)
    return folder / "saved.ckpt"


def assert_same(result, expected):
    assert result.iterations == expected.iterations
    assert torch.equal(result.history["action"], expected.history["action"])
    assert torch.equal(result.x, expected.x)
    assert result.converged


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("problem", [quartic, front])
def test_a_run_that_is_stopped_and_resumed_gives_the_numbers_of_solve(problem, method, tmp_path):
    problem = problem(method=METHODS[method]())
    saved = checkpoint(problem, tmp_path, max_steps=2)
    assert torch.load(saved, weights_only=True)["torchinstanton"]["result"]["iterations"] == 2
    assert_same(fitted(problem, saved), ti.solve(**problem))


@pytest.mark.slow
def test_a_stock_trainer_with_stock_callbacks_runs_without_warnings(tmp_path):
    best = callbacks.ModelCheckpoint(tmp_path / "best", monitor="residual", save_last=True)
    stock = [best, callbacks.EarlyStopping("residual", patience=99), callbacks.Timer()]
    loggers = [CSVLogger(tmp_path), TensorBoardLogger(tmp_path / "board")]
    experiment = Experiment(**quartic())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Trainer(max_epochs=-1, devices=1, callbacks=stock, logger=loggers).fit(experiment)
    assert [str(w.message) for w in caught if not issubclass(w.category, ResourceWarning)] == []
    assert_same(experiment.result, ti.solve(**quartic()))
    assert best.best_model_score == pytest.approx(experiment.result.history["residual"].min())
    with open(Path(loggers[0].log_dir, "metrics.csv")) as file:
        logged = [float(row["action"]) for row in csv.DictReader(file) if row["action"]]
    assert logged == experiment.result.history["action"].tolist()


def test_a_run_that_the_trainer_stops_is_not_called_converged():
    result = fitted(quartic(), callbacks=callbacks.EarlyStopping("nodes", patience=1))
    assert (result.status, result.converged) == ("running", False)


def test_the_action_of_an_experiment_is_differentiable():
    stiffness = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    fitted(quartic(stiffness=stiffness)).action.backward()
    assert stiffness.grad.item() == pytest.approx(1, rel=1e-4)


def test_a_failure_raises_unless_told_otherwise():
    with pytest.raises(ti.ConvergenceError, match="max_iterations=2"):
        fitted(quartic(max_iterations=2))
    assert fitted(quartic(max_iterations=2, throw=False)).status == "max_iterations"


def test_there_is_no_result_before_the_fit():
    with pytest.raises(RuntimeError, match=r"trainer\.fit"):
        _ = Experiment(**quartic()).result


@pytest.mark.slow
def test_an_exhausted_budget_can_be_raised(tmp_path):
    saved = checkpoint(quartic(max_iterations=2, throw=False), tmp_path)
    assert_same(fitted(quartic(), saved), ti.solve(**quartic()))


@pytest.mark.slow
def test_a_checkpoint_saved_in_the_middle_of_an_iteration_goes_on_from_its_path(tmp_path):
    armed = []

    class Arm(Callback):
        def on_train_batch_start(self, trainer, *_):
            armed.extend([True] * (trainer.global_step == 2))

    def drift(x):
        if armed and armed.pop():
            raise InterruptedError
        return -x - x**3

    problem = quartic() | {"model": ti.Model(drift)}
    stock = trainer(callbacks=Arm())
    with pytest.raises(InterruptedError):
        stock.fit(Experiment(**problem))
    stock.save_checkpoint(tmp_path / "saved.ckpt", weights_only=False)
    assert torch.load(tmp_path / "saved.ckpt", weights_only=True)["torchinstanton"]["run"] is None
    assert fitted(problem, tmp_path / "saved.ckpt").action.item() == pytest.approx(1.5, rel=1e-6)


@pytest.mark.slow
def test_a_tighter_tolerance_reopens_a_converged_checkpoint(tmp_path):
    saved = checkpoint(quartic(tol=1e-3), tmp_path)
    assert fitted(quartic(tol=1e-8), saved).error_estimate <= 1e-8


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"value": 1.01}, "end condition"),
        ({"stiffness": 1.01}, "drift"),
        ({"covariance": 2.0}, "covariance"),
        ({"duration": 3.0}, "duration"),
        ({"guess": [[0.0], [1.0]]}, "guess"),
        ({"end_time": 1.0}, "end_time"),
    ],
)
def test_the_checkpoint_of_another_problem_is_refused(change, cause, tmp_path):
    saved = checkpoint(quartic(), tmp_path, max_steps=1)
    with pytest.raises(ValueError, match=rf"different problem \(other {cause}\)"):
        fitted(quartic(**change), saved)


def driven(spread=0.5, frequency=math.tau, start=(0j,)):
    """At both ends of the path, the drive is the same for any whole number of periods."""
    model = ti.Model(lambda t, z: torch.sin(frequency * t) - z, time_dependent=True)
    start = ti.Gaussian(start, spread) if spread else start
    return {"model": model, "start": start, "end": ti.Point([1.0]), "duration": 1, "end_time": 3}


@pytest.mark.slow
def test_a_checkpoint_knows_a_drive_and_a_complex_random_start(tmp_path):
    saved = checkpoint(driven(), tmp_path, max_steps=1)
    assert_same(fitted(driven(), saved), ti.solve(**driven()))
    for change, cause in (
        ({"spread": 0.6}, "kind of start"),
        ({"spread": 0}, "kind of start"),
        ({"frequency": 2 * math.tau}, "dependence on time"),
        ({"start": [0.0]}, "shape of the state"),
    ):
        with pytest.raises(ValueError, match=rf"different problem \(other {cause}\)"):
            fitted(driven(**change), saved)


@pytest.mark.slow
def test_an_integral_is_logged_as_the_observable_and_told_apart_by_checkpoints(tmp_path):
    def average(f):
        return quartic(duration=2) | {"end": ti.Event(ti.Integral(f), 0.5)}

    stock = trainer()
    stock.fit(Experiment(**average(lambda x: x[:, 0])))
    assert stock.callback_metrics["observable"].item() == pytest.approx(0.5, rel=1e-4)
    stock.save_checkpoint(tmp_path / "saved.ckpt", weights_only=False)
    with pytest.raises(ValueError, match="different problem"):
        fitted(average(lambda x: 2 * x[:, 0]), tmp_path / "saved.ckpt")


def test_an_experiment_takes_the_arguments_of_solve():
    solve, experiment = (inspect.signature(f).parameters.values() for f in (ti.solve, Experiment))
    assert {p.name: p.default for p in experiment} == {p.name: p.default for p in solve}


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    return folder, compare(**quartic(), steps=32, out=folder)


@pytest.mark.slow
def test_each_method_is_one_tensorboard_run_with_the_same_tags(compared):
    folder, results = compared
    kinds = [name.split("_")[0] for name in results]
    assert kinds == ["Collocation", "ArclengthSweep", "TimeSweep"]
    assert {path.parent.name for path in folder.rglob("events.*")} == set(results)
    for (name, result), kind in zip(results.items(), kinds, strict=True):
        events = EventAccumulator(str(folder / name)).Reload()
        assert set(events.Tags()["scalars"]) >= TAGS
        actions = events.Scalars("action")
        assert [event.step for event in actions] == list(range(1, result.iterations + 1))
        assert [e.value for e in actions] == pytest.approx(result.history["action"].tolist())
        assert events.Scalars("observable")[-1].value == pytest.approx(1, rel=1e-4)
        assert events.Scalars("path_length")[-1].value == pytest.approx(1, rel=0.02)
        assert events.Scalars("final/action")[-1].value == pytest.approx(result.action.item())
        pictures = [event.step for event in events.Images("path")]
        assert (pictures[0], pictures[-1]) == (1, result.iterations)
        content = events.PluginTagToContent("hparams")[SESSION_START_INFO_TAG]
        assert parse_session_start_info_plugin_data(content).hparams["method"].string_value == kind


@pytest.mark.slow
def test_the_hparams_table_has_the_columns_of_all_runs(compared):
    folder, results = compared
    runs = EventMultiplexer().AddRunsFromDirectory(str(folder)).Reload()
    board = Context(TBContext(data_provider=MultiplexerDataProvider(runs, str(folder))))
    request = RequestContext(), ""
    tags, others = board.hparams_metadata(*request), board.hparams_from_data_provider(*request, 99)
    table = board.experiment_from_metadata(*request, True, tags, others)
    assert {"method", "steps", "scheme", "t_min"} <= {info.name for info in table.hparam_infos}
    assert "final/action" in {info.name.tag for info in table.metric_infos}
    saved = [yaml.safe_load((folder / name / "hparams.yaml").read_text()) for name in results]
    assert [settings.get("steps") for settings in saved] == [None, 32, 32]


@pytest.mark.slow
def test_the_phase_of_each_iteration_is_logged(compared):
    folder, results = compared
    events, result = EventAccumulator(str(folder / "Collocation")).Reload(), results["Collocation"]
    indices = result.history["phase"]
    assert [event.value for event in events.Scalars("phase")] == indices.tolist()
    names = [
        e.tensor_proto.string_val[0].decode() for e in events.Tensors("phase_name/text_summary")
    ]
    assert names == [result.phases[index] for index in indices.unique_consecutive()]


@pytest.mark.slow
def test_the_table_of_compare_gives_the_true_errors(compared):
    folder, results = compared
    with open(folder / "compare.csv") as file:
        rows = list(csv.DictReader(file))
    for row, (name, result) in zip(rows, results.items(), strict=True):
        assert ti.Instanton.load(folder / name / "result.npz").action == result.action.cpu()
        assert float(row["error"]) == pytest.approx(abs(result.action.item() / 1.5 - 1), abs=2e-6)


@pytest.mark.slow
def test_a_second_compare_in_one_folder_changes_nothing(compared):
    folder, results = compared
    saved = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    again = compare(**quartic(), steps=32, out=folder)
    assert [r.action.item() for r in again.values()] == [r.action.item() for r in results.values()]
    assert {path: path.read_bytes() for path in saved} == saved
    actions = EventAccumulator(str(folder / "Collocation")).Reload().Scalars("action")
    assert len(actions) == results["Collocation"].iterations


@pytest.mark.slow
def test_compare_saves_every_method_before_it_raises(tmp_path):
    methods = [ti.Collocation(), ti.ArclengthSweep(16)]
    with pytest.raises(ti.ConvergenceError, match=r"(?s)Collocation: .*ArclengthSweep_16_heun: "):
        compare(**quartic(max_iterations=1), methods=methods, out=tmp_path)
    assert len(list(tmp_path.glob("*/result.npz"))) == 2


@pytest.mark.slow
def test_compare_leaves_out_a_method_that_cannot_do_the_problem(tmp_path, capsys):
    results = compare(OrnsteinUhlenbeck(), [0, 0], ti.Point([1, 0]), duration=1, out=tmp_path)
    assert "ArclengthSweep is left out" in capsys.readouterr().out
    assert results["Collocation"].converged
