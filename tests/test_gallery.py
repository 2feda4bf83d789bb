"""Each script of the gallery gives the value that is known for it, and draws its picture."""

import math
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import torchinstanton as ti

DOCS = Path(__file__).parent.parent / "docs"
PAGE = (DOCS / "gallery.md").read_text("utf-8")
PICTURES = {
    script: picture
    for picture, script in re.findall(r"\(figures/(.+)\)\n\nScript: \[(\w+)\.py\]", PAGE)
}
# The action, and its relative tolerance.
ACTIONS = {
    "event": (4.610382, 2e-6),
    "maier_stein": (0.3400414, 2e-6),
    "burgers_shock": (25.272441, 2e-6),
    "allen_cahn": (3.7319245, 2e-6),
    "navier_stokes": (3716.46, 1e-5),
    "navier_stokes_3d": (6130.70, 1e-5),
    "driven": (0.027035, 1e-4),
    "time_average": (0.96549, 1e-5),
    "limit_cycle": ((1.3**2 - 1) ** 2 / 2, 1e-5),
    "extinction": (math.log(2) - 0.5, 1e-5),
    "learned_drift": (0.3400414, 0.1),
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(script, picture=None):
        names = runpy.run_path(str(DOCS / "examples" / f"{script}.py"))
        assert (tmp_path / (picture or PICTURES[script])).exists()
        return names

    monkeypatch.chdir(tmp_path)
    yield run
    plt.close("all")


def test_every_script_has_a_test():
    assert set(PICTURES) == {*ACTIONS, "multiplicative_noise", "rogue_wave"}


@pytest.mark.slow
@pytest.mark.parametrize("script", ACTIONS)
def test_a_script_gives_its_known_action(run, script):
    action, tolerance = ACTIONS[script]
    assert run(script)["result"].action.item() == pytest.approx(action, rel=tolerance)


@pytest.mark.slow
def test_the_detour_to_stronger_noise_is_cheaper_than_the_axis(run):
    names = run("multiplicative_noise")
    result = names["result"]
    curve = ti.geometric_action(names["model"], result.x)
    assert result.action.item() == pytest.approx(curve.item(), rel=1e-4)
    assert result.action < 0.4
    assert result.x[:, 1].max() > 0.2


@pytest.mark.slow
def test_the_extreme_wave_is_sampled_at_its_asymptotic_probability(run):
    names = run("rogue_wave")
    wave, sampled = names["wave"], names["sampled"]
    assert wave.zero_modes == 1
    assert abs(sampled.estimate / wave.probability(0.1) - 1) < 3 * sampled.relative_error < 0.3


@pytest.mark.slow
def test_the_ocean_collapses_as_the_exact_theory_of_one_variable_says(run):
    names = run("ocean", "ocean.png")
    drift = np.polynomial.Polynomial([1.1, -7.2, 12.4, -6.2])
    potential = -drift.integ()
    strong, saddle, weak = drift.roots()
    barrier = 2 * (potential(saddle) - potential(strong))
    kramers = math.sqrt(-drift.deriv()(strong) * drift.deriv()(saddle)) / math.tau
    assert names["formula"].exponent == pytest.approx(barrier, rel=1e-5)
    assert names["formula"].prefactor == pytest.approx(kramers, rel=1e-3)
    # The temperature is fast, so the two boxes are close to that limit.
    assert names["collapse"].exponent == pytest.approx(barrier, rel=0.03)
    assert names["freshwater"].grad.item() == pytest.approx(2 * (strong - saddle), rel=0.02)
    y = np.linspace(-0.3, weak, 4000)
    for eps, (time, count) in names["simulated"].items():
        density = np.exp(-2 * potential(y) / eps)
        slope = 2 / eps * cumulative_trapezoid(density, y, initial=0) / density
        exact = cumulative_trapezoid(slope * (y > strong), y)[-1]
        assert time == pytest.approx(exact, rel=4 / math.sqrt(count))
