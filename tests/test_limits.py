"""A long solve can be watched, bounded and interrupted."""

import io
import sys
from itertools import count

import pytest

import torchinstanton as ti
from torchinstanton import _deadline, _progress, _run

WELL = ti.Model(lambda x: x - x**3), [-1.0], ti.Point([0.0])


class Clock:
    """It advances by a second whenever it is read."""

    def __init__(self):
        self.perf_counter = count(1.0).__next__


@pytest.mark.slow
def test_running_out_of_time_is_a_status_with_the_last_iterate():
    result = ti.solve(*WELL, max_seconds=1e-9, throw=False)
    assert (result.status, result.converged) == ("max_seconds", False)
    assert ti.solve(*WELL, guess=result).action.item() == pytest.approx(0.5, rel=1e-6)
    with pytest.raises(ti.ConvergenceError, match="Raise max_seconds"):
        ti.solve(*WELL, max_seconds=1e-9)


def test_the_limit_ends_an_iteration_from_within(monkeypatch):
    clock = Clock()
    for module in _deadline, _run:
        monkeypatch.setattr(module, "time", clock)
    began = clock.perf_counter()
    result = ti.solve(*WELL, max_seconds=12, throw=False)
    assert result.status == "max_seconds"
    assert result.iterations < ti.solve(*WELL).iterations / 2
    assert result.history["seconds"].sum() < clock.perf_counter() - began


@pytest.mark.parametrize("seconds", [0, -1, "soon"])
def test_a_limit_must_be_a_positive_number(seconds):
    with pytest.raises((ValueError, TypeError), match="max_seconds"):
        ti.solve(*WELL, max_seconds=seconds)


def test_after_ctrl_c_the_last_iterate_can_be_had():
    calls = count()

    def drift(x):
        if next(calls) == 45:
            raise KeyboardInterrupt
        return x - x**3

    with pytest.raises(KeyboardInterrupt) as caught:
        ti.solve(ti.Model(drift), *WELL[1:])
    result = caught.value.result
    assert (result.status, result.converged) == ("interrupted", False)
    assert result.action.item() == pytest.approx(0.5, rel=0.1)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("progress", "stream", "delay", "shown"),
    [
        (True, io.StringIO, 1e9, True),
        (False, Terminal, 0, False),
        (None, Terminal, 0, True),
        (None, Terminal, 1e9, False),
        (None, io.StringIO, 0, False),
    ],
)
def test_a_bar_appears_if_asked_for_or_on_a_terminal_after_a_while(
    progress, stream, delay, shown, monkeypatch
):
    monkeypatch.setattr(sys, "stderr", output := stream())
    monkeypatch.setattr(_progress, "_DELAY", delay)
    ti.solve(*WELL, progress=progress)
    assert ("action=" in output.getvalue()) == shown


def test_the_history_names_the_phase_of_each_iteration():
    result = ti.solve(*WELL)
    phases = [result.phases[index] for index in result.history["phase"]]
    assert len(phases) == result.iterations
    assert (phases[0], phases[-1]) == ("minimum action: adapting", "minimum action: confirming")
