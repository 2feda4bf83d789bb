"""Threads are used where they pay, and the user's setting is left as it was."""

import threading

import pytest
import torch

import torchinstanton as ti
from torchinstanton import _threads
from torchinstanton._threads import threads

LARGE = 10**6


@pytest.fixture(autouse=True)
def _three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize(("work", "free", "used"), [(512, 8, 1), (LARGE, 8, 3), (LARGE, 2, 2)])
def test_a_block_gets_what_its_work_the_load_and_the_user_allow(work, free, used, monkeypatch):
    monkeypatch.setattr(_threads._load, "free_cores", lambda: free)
    with threads(1), threads(work), threads(1):
        assert torch.get_num_threads() == used
    assert torch.get_num_threads() == 3


@pytest.mark.parametrize(("others", "free"), [(0.1, 4), (0.7, 3), (2.0, 2), (9.0, 1)])
def test_only_the_work_of_other_processes_counts_as_load(others, free, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(_threads.time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(_threads.time, "process_time", lambda: 2 * clock[0])
    monkeypatch.setattr(_threads, "_busy_seconds", lambda: (4, (2 + others) * clock[0]))
    monkeypatch.setattr(_threads, "_quota", lambda: 64)
    load = _threads._Load()
    assert load.free_cores() == 1
    clock[0] = 1.0
    assert load.free_cores() == free


def test_a_containers_quota_limits_the_cores(tmp_path):
    (tmp_path / "cpu.max").write_text("250000 100000\n")
    assert _threads._quota(tmp_path / "cpu.max") == 2


def test_a_small_solve_runs_on_one_thread_and_restores_the_setting_even_if_it_fails():
    seen = set()

    def drift(x):
        seen.add(torch.get_num_threads())
        return -x - x**3

    with pytest.raises(ti.ConvergenceError):
        ti.solve(ti.Model(drift), [0.0], ti.Momentum([9.0]), max_iterations=2)
    assert seen == {1}
    assert torch.get_num_threads() == 3


def test_a_python_thread_that_starts_during_a_solve_ends_with_the_users_setting():
    after = []

    def other():
        with threads(1):
            pass
        after.append(torch.get_num_threads())

    with threads(1):
        (thread := threading.Thread(target=other)).start()
        thread.join()
    assert after == [3]
