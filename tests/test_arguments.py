"""Bad arguments and hopeless problems get an error that gives the cause and a remedy."""

import math
import pickle

import numpy as np
import pytest
import torch

import torchinstanton as ti
from torchinstanton._problem.memory import container_memory
from torchinstanton.models import Burgers, NavierStokes2D, Phi4

MODEL = ti.Model(lambda x: -x - x**3)
ORIGIN = [0.0, 0.0]
EVENT = ti.Event(lambda x: x[:, 0], 1.0)

BAD_ARGUMENTS = [
    ({"duration": 0}, ValueError, "duration must be positive"),
    ({"duration": -math.inf}, ValueError, "duration must be positive"),
    ({"duration": math.nan}, ValueError, "duration must be positive"),
    ({"duration": "1"}, TypeError, "duration must be one number"),
    ({"tol": 0}, ValueError, "between 0 and 1"),
    ({"tol": math.nan}, ValueError, "between 0 and 1"),
    ({"tol": 1e-16}, ValueError, "cannot be reached.*float64"),
    ({"tol": 1e-9, "start": torch.zeros(2)}, ValueError, "Pass a float64 start"),
    ({"max_iterations": 0}, ValueError, "whole number of at least 1"),
    ({"max_iterations": 2.5}, ValueError, "whole number of at least 1"),
    ({"method": "collocation"}, TypeError, r"ti\.Collocation\(\)"),
    ({"method": ti.Collocation}, TypeError, "with the parentheses"),
    ({"model": torch.nn.Linear(2, 2)}, TypeError, r"ti\.Model\(drift"),
    ({"end": [1.0, 0.0]}, TypeError, r"ti\.Point\(x\)"),
    ({"end": ti.Point([1.0, 0.0, 0.0])}, ValueError, r"shape \(3,\).*shape \(2,\)"),
    ({"start": [0.0, math.nan]}, ValueError, "start contains NaN"),
    ({"end": ti.Point([1j, 0j])}, TypeError, "end point is complex.*Pass a complex start"),
    ({"start": (torch.zeros(2), torch.zeros(3))}, TypeError, "one tensor"),
    ({"start": []}, ValueError, "empty"),
    ({"guess": torch.zeros(5, 3)}, ValueError, r"guess has shape \(5, 3\)"),
    ({"model": Burgers(64)}, ValueError, r"grid has \(64,\) points"),
]


@pytest.mark.parametrize(("change", "kind", "message"), BAD_ARGUMENTS)
def test_a_bad_argument_is_named(change, kind, message):
    with pytest.raises(kind, match=message):
        ti.solve(**{"model": MODEL, "start": ORIGIN, "end": EVENT} | change)


def test_numbers_may_come_from_numpy_or_torch():
    options = {"duration": np.float32(1), "tol": torch.tensor(1e-7), "max_iterations": 1e3}
    result = ti.solve(ti.Model(lambda x: -x), np.zeros(2), EVENT, **options)
    assert float(result.action) == pytest.approx(1 / (1 - math.exp(-2)), rel=1e-7)


@pytest.mark.parametrize(
    "covariance",
    [-1.0, [1.0, -1e-9], [[1, 2], [2, 1]], [[1, 0], [1, 1]], lambda x: -torch.eye(2)],
    ids=["number", "diagonal", "indefinite", "amplitude", "function"],
)
def test_a_covariance_must_be_positive_semi_definite(covariance):
    with pytest.raises(ValueError, match="not positive semi-definite"):
        ti.solve(ti.Model(MODEL, covariance), ORIGIN, EVENT)


def test_a_covariance_that_turns_negative_on_the_way_gives_no_answer():
    model = ti.Model(lambda x: -x, lambda x: 1 - 2 * x[..., None])
    with pytest.raises((ValueError, ti.ConvergenceError)):
        ti.solve(model, [0.0], ti.Point([1.0]), max_iterations=100)


def test_a_spectrum_may_be_a_float32_network():
    layer = torch.nn.Linear(1, 1)
    layer.weight.data.zero_(), layer.bias.data.fill_(2)
    spectrum = ti.Spectrum(lambda k: layer(k[:, None])[:, 0])
    model = ti.Model(lambda u: -u, spectrum, grid=ti.Grid(8, 3.0))
    result = ti.solve(model, [0.0] * 8, ti.Point([1.0] * 8))
    result.action.backward()
    assert [float(result.action), float(layer.bias.grad)] == pytest.approx([1.5, -0.75], rel=1e-5)


def test_an_exhausted_budget_gives_the_last_iterate_to_go_on_from():
    with pytest.raises(ti.ConvergenceError, match=r"ran out.*Raise max_iterations") as caught:
        ti.solve(MODEL, ORIGIN, EVENT, max_iterations=2)
    last = pickle.loads(pickle.dumps(caught.value)).result
    assert (last.converged, last.status, last.iterations) == (False, "max_iterations", 2)
    assert not ti.solve(MODEL, ORIGIN, EVENT, max_iterations=2, throw=False).converged
    assert float(ti.solve(MODEL, ORIGIN, EVENT, guess=last).action) == pytest.approx(1.5, rel=2e-6)


def test_a_cost_without_a_minimum_is_a_blow_up():
    with pytest.raises(ti.ConvergenceError, match=r"blew up.*bounded below"):
        ti.solve(ti.Model(lambda x: -x), [0.0], ti.Cost(lambda x: -torch.exp(3 * x[:, 0])))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance", "end"),
    [([0.0, 1.0], EVENT), (0.0, EVENT), (1.0, ti.Event(lambda x: x[:, 0] ** 2, -1.0))],
    ids=["unforced", "no noise", "out of range"],
)
def test_an_event_that_noise_cannot_reach_is_an_error(covariance, end):
    with pytest.raises(ti.ConvergenceError, match="cannot reach"):
        ti.solve(ti.Model(MODEL, covariance), ORIGIN, end)


@pytest.mark.parametrize("start", [math.sqrt(2), 1.414])
def test_an_end_that_holds_at_the_start_costs_nothing(start):
    model = ti.Model(lambda x: 2 - x**2)
    for end in ti.Event(lambda x: x[:, 0], start), ti.Point([start]):
        assert float(ti.solve(model, [start], end).action) == pytest.approx(0, abs=1e-25)


@pytest.mark.parametrize(
    ("size", "covariance", "method"),
    [(10**11, 1.0, None), (10**6, torch.diag_embed, None), (512, 1.0, ti.ArclengthSweep(10**10))],
    ids=["state", "covariance", "steps"],
)
def test_a_problem_too_large_for_memory_is_refused_before_any_work(size, covariance, method):
    def drift(x):
        raise AssertionError("The drift must not be called.")

    start = torch.zeros(1).expand(size)
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*GB are free"):
        ti.solve(ti.Model(drift, covariance), start, EVENT, method=method)


CONTROL_GROUPS = {
    "0::/job/step": {
        "job/step/memory.max": "max",
        "job/memory.max": "1000",
        "job/memory.current": "700",
        "job/memory.stat": "anon 500\nactive_file 150\ninactive_file 50",
    },
    "4:memory:/elsewhere\n3:cpu,cpuacct:/": {
        "memory/memory.limit_in_bytes": "1000",
        "memory/memory.usage_in_bytes": "700",
        "memory/memory.stat": "total_active_file 150\ntotal_inactive_file 50",
    },
}


@pytest.mark.parametrize(("membership", "files"), CONTROL_GROUPS.items(), ids=["v2", "v1"])
def test_a_containers_limit_counts(membership, files, tmp_path):
    assert container_memory(tmp_path) == math.inf
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert container_memory(tmp_path) == 500


def burgers(points, value):
    model = Burgers(points)
    return ti.solve(model, [0.0] * points, ti.Event(model.gradient(), value))


def phi4(points):
    end = ti.Cost(lambda phi: -2 * phi[:, points // 2])
    return ti.solve(Phi4(points), [0.0] * points, end)


def vortex(points, value):
    model = NavierStokes2D(points)
    return ti.solve(model, np.zeros((points, points)), ti.Event(model.strain(), value))


@pytest.mark.slow
@pytest.mark.parametrize(
    "solve",
    [lambda: burgers(128, -10.0), lambda: phi4(16), lambda: vortex(16, 3.0)],
    ids=["front", "kink", "dealiased"],
)
def test_a_grid_that_is_too_coarse_gives_a_warning(solve):
    with pytest.warns(RuntimeWarning, match="does not resolve.*more points") as caught:
        assert solve().converged
    assert caught[0].filename == __file__


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "solve", [lambda: burgers(512, -20.0), lambda: phi4(128)], ids=["front", "kink"]
)
def test_a_grid_that_is_fine_enough_gives_no_warning(solve):
    assert solve().converged
