"""Files that any release has written stay readable."""

import runpy
import shutil
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Trainer

import torchinstanton as ti
from torchinstanton import _result
from torchinstanton._run import Run
from torchinstanton.experiments import Experiment, _checkpoint
from torchinstanton.experiments._cli import main

FIXTURES = Path(__file__).parent / "fixtures"
PROBLEM = runpy.run_path(str(FIXTURES / "regenerate.py"))["PROBLEM"]
RESULTS = [f"result-v{n + 1}.npz" for n in range(_result._FORMAT_VERSION)]
CHECKPOINTS = [f"checkpoint-v{n + 1}.ckpt" for n in range(_checkpoint._FORMAT_VERSION)]


def resumed(path):
    experiment = Experiment(**PROBLEM)
    off = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(devices=1, max_epochs=-1, **off).fit(experiment, ckpt_path=path)
    return experiment.result


def edited(folder, edit):
    checkpoint = torch.load(FIXTURES / CHECKPOINTS[-1], weights_only=True)
    edit(checkpoint["torchinstanton"])
    torch.save(checkpoint, folder / "edited.ckpt")
    return folder / "edited.ckpt"


@pytest.mark.parametrize("name", RESULTS)
def test_a_stored_result_keeps_its_meaning(name):
    result = ti.Instanton.load(FIXTURES / name)
    assert result.converged
    assert (result.action.item(), result.multiplier) == pytest.approx((1.5, 4), rel=1e-4)
    torch.testing.assert_close(result.p, 2 * (result.x + result.x**3), rtol=0, atol=1e-2)
    assert len(result.history["action"]) == result.iterations
    assert ti.solve(**PROBLEM, guess=result).action.item() == pytest.approx(1.5, rel=1e-6)


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_stored_checkpoint_leads_to_the_answer(name):
    result = resumed(FIXTURES / name)
    assert result.converged
    assert result.action.item() == pytest.approx(1.5, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [{"state_version": 0}, {"state": {"record": "Unknown", "fields": {}}}],
    ids=["version", "fields"],
)
def test_a_checkpoint_with_another_solver_state_goes_on_from_its_path(change, tmp_path, device):
    path = edited(tmp_path, lambda entry: entry["run"].update(change))
    entries = torch.load(path, weights_only=True)["torchinstanton"]["result"]
    stored = _result.from_entries(entries, path, device)
    warm, result = ti.solve(**PROBLEM, guess=stored), resumed(path)
    both = torch.cat([stored.history["action"], warm.history["action"]])
    assert result.history["action"].tolist() == pytest.approx(both.tolist())
    assert (result.history["seconds"].diff() > 0).all()
    assert warm.history["action"][0] != ti.solve(**PROBLEM).history["action"][0]
    assert result.action.item() == pytest.approx(1.5, rel=1e-6)


def test_a_checkpoint_of_a_later_release_is_refused(tmp_path):
    with pytest.raises(ValueError, match="Upgrade torchinstanton"):
        resumed(edited(tmp_path, lambda entry: entry.update(version=99)))


@pytest.fixture
def released(tmp_path, monkeypatch):
    """Folders of `torchinstanton solve` from release 0.1.0, without their pictures and logs."""
    shutil.copytree(FIXTURES / "runs-0.1.0", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.usefixtures("released")
@pytest.mark.parametrize("config", ["ou", "finished/config.yaml"])
def test_a_finished_folder_of_the_first_release_is_not_solved_again(config, monkeypatch):
    saved = {path: path.read_bytes() for path in Path("finished").iterdir()}
    monkeypatch.delattr(Run, "step")
    assert main(["solve", config, "--out", "finished"]) == 0
    assert {path: path.read_bytes() for path in saved} == saved


@pytest.mark.slow
@pytest.mark.usefixtures("released")
def test_an_unfinished_folder_of_the_first_release_goes_on_with_its_history():
    earlier = ti.Instanton.load("unfinished/result.npz").history["action"]
    line = "solve maier-stein --model.beta 1 --end.x [-0.5,0.5] --out unfinished"
    assert main(line.split()) == 0
    result = ti.Instanton.load("unfinished/result.npz")
    # For β = 1 the drift is a gradient, and the action is twice the rise of the potential.
    assert result.action.item() == pytest.approx(19 / 32, rel=1e-6)
    assert torch.equal(result.history["action"][:2], earlier)
    assert main(line.split()) == 0
    assert ti.Instanton.load("unfinished/result.npz").iterations == result.iterations


@pytest.mark.usefixtures("released")
@pytest.mark.slow
def test_a_saved_config_may_lack_arguments_that_came_later():
    Path("own.yaml").write_text(
        "model: {class_path: torchinstanton.Model, init_args: {drift: operator.neg}}\n"
        "start: [0]\nend: {class_path: Point, init_args: {x: [1]}}\n"
    )
    shutil.copy("own.yaml", "finished/config.yaml")
    Path("finished/last.ckpt").unlink()
    assert main(["solve", "own.yaml", "--out", "finished"]) == 0
