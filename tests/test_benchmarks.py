"""The baseline solves the problem that the library is timed on, and the command runs."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.fixture(autouse=True)
def _importable(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)


@pytest.mark.slow
@pytest.mark.parametrize(("order", "steps", "tol"), [(4, 96, 1e-6), (2, 512, 1e-4)])
def test_the_numpy_baseline_gives_the_known_action(order, steps, tol):
    from benchmarks.baseline import BurgersSweeps

    assert BurgersSweeps("numpy", order).solve(-3, steps).action == pytest.approx(5.2014852, tol)


@pytest.mark.slow
def test_the_baseline_in_three_dimensions_gives_the_known_action():
    from benchmarks.baseline_3d import NavierStokesMarch

    result = NavierStokesMarch(16, "strain").solve(-15, 12)
    assert result.action == pytest.approx(6215.319, 2e-5)


@pytest.mark.slow
def test_rewriting_the_page_replaces_its_table_and_keeps_its_prose(tmp_path):
    from benchmarks import cases, measure, report

    page = Path(shutil.copy(report.PAGE, tmp_path))
    prose = page.read_text(encoding="utf-8").partition("<!-- benchmark -->")[0]
    for seconds in (7.0, 3.0):
        outcome = measure.Outcome(1, 2, 3)
        ours, theirs = (measure.Timing(outcome, 1e-7, time, None, 10**8) for time in (0.5, seconds))
        timings = {cases.LIBRARY: ours, "rival": theirs}
        rows = [report.Row(cases.CASES[0], *item, ours) for item in timings.items()]
        report.rewrite(page, rows, {name: [timing] for name, timing in timings.items()}, "cpu")
    text = page.read_text(encoding="utf-8")
    assert text.startswith(prose)
    assert "| 6.00 " in text
    assert "| 14.00 " not in text
    assert (tmp_path / "figures" / "benchmark.png").exists()


@pytest.mark.slow
def test_the_command_times_a_case_that_is_named():
    command = [sys.executable, "-X", "utf8", "-m", "benchmarks", "finite-duration"]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8", check=True)
    cells = [cell.strip() for cell in output.stdout.splitlines()[-1].split("|")]
    assert cells[1] == "finite-duration"
    assert float(cells[5]) < 1e-6
