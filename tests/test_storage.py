"""Results survive a trip through a file, and files that cannot be trusted are refused."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
import torch

import torchinstanton as ti
from torchinstanton._storage import atomic_file

MODEL, EVENT = ti.Model(lambda x: -x), ti.Event(lambda x: x[:, 0], 1.0)


@pytest.fixture(scope="module")
def result():
    return ti.solve(MODEL, torch.zeros(2, dtype=torch.float64), EVENT)


@pytest.fixture
def saved(result, tmp_path):
    result.save(tmp_path / "result.npz")
    return tmp_path / "result.npz"


def rewritten(path, drop=(), **changes):
    with np.load(path) as archive:
        arrays = {name: archive[name] for name in archive.files if name not in drop}
    np.savez(path, **arrays | changes)
    return path


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("end", [EVENT, ti.Momentum([1, 2])], ids=["event", "momentum"])
def test_every_attribute_comes_back(end, dtype, tmp_path, device):
    result = ti.solve(MODEL, torch.zeros(2, dtype=dtype), end)
    result.save(tmp_path / "a folder" / "no suffix")
    loaded = ti.Instanton.load(tmp_path / "a folder" / "no suffix", device=device)
    for field in dataclasses.fields(result):
        new, old = getattr(loaded, field.name), getattr(result, field.name)
        if isinstance(old, torch.Tensor | dict):
            torch.testing.assert_close(new, old, rtol=0, atol=0)
        else:
            assert (new, type(new)) == (old, type(old)), field.name


def test_a_differentiable_action_is_saved_without_its_graph(tmp_path):
    rate = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    ti.solve(ti.Model(lambda x: -rate * x), rate.new_zeros(1), EVENT).save(tmp_path / "r")
    action = ti.Instanton.load(tmp_path / "r").action
    assert not action.requires_grad
    assert action.item() == pytest.approx(2, rel=1e-6)


def test_a_loaded_result_serves_as_a_guess(saved):
    again = ti.solve(MODEL, torch.zeros(2).double(), EVENT, guess=ti.Instanton.load(saved))
    assert again.action.item() == pytest.approx(1, rel=1e-6)


def test_numpy_reads_the_file_without_pickle(saved, result):
    with np.load(saved, allow_pickle=False) as archive:
        arrays = dict(archive)
    assert np.array_equal(arrays["x"], result.x.cpu().numpy())
    assert (arrays["action"], arrays["status"]) == (result.action.item(), "converged")


def test_an_existing_file_is_replaced_only_on_request(result, tmp_path):
    path = tmp_path / "result.npz"
    path.write_text("earlier")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        result.save(path)
    assert path.read_text() == "earlier"
    result.save(path, overwrite=True)
    assert ti.Instanton.load(path).converged


def test_a_write_that_is_cut_short_leaves_the_earlier_file(saved):
    def interrupted():
        with atomic_file(saved, overwrite=True) as file:
            file.write(b"half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert ti.Instanton.load(saved).converged
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("fraction", [0, 0.01, 0.5, 0.99])
def test_a_truncated_file_is_named(saved, fraction):
    content = saved.read_bytes()
    saved.write_bytes(content[: int(fraction * len(content))])
    with pytest.raises(ValueError, match=r"result\.npz is truncated"):
        ti.Instanton.load(saved)


def test_a_changed_byte_is_noticed(saved):
    content = bytearray(saved.read_bytes())
    content[content.index(b"x.npy") + 400] ^= 1
    saved.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        ti.Instanton.load(saved)


def test_pickled_code_does_not_run(saved, tmp_path):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "touched",)

    with pytest.raises(ValueError, match="not a saved Instanton"):
        ti.Instanton.load(rewritten(saved, x=np.array([Touch()])))
    assert not (tmp_path / "touched").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 99}, "Upgrade torchinstanton"),
        ({"drop": ["format"]}, "not a saved Instanton"),
        ({"drop": ["p"]}, "lacks p"),
    ],
)
def test_a_file_of_another_kind_or_release_is_refused(saved, changes, message):
    with pytest.raises(ValueError, match=message):
        ti.Instanton.load(rewritten(saved, **changes))


def test_entries_that_a_later_release_adds_are_passed_over(saved):
    assert ti.Instanton.load(rewritten(saved, novelty=np.ones(3))).converged
