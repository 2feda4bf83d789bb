"""Files that any release has written stay readable."""

import runpy
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Trainer

import torchinstanton as ti
from torchinstanton import _result
from torchinstanton.experiments import Experiment, _checkpoint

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
