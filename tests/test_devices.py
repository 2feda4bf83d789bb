"""What can be shown about a GPU without one: tensors stay put, and iterations rarely wait."""

import math
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchinstanton as ti
from torchinstanton._discretisation.mesh import split
from torchinstanton._solve import begin
from torchinstanton._solvers.method import Solution
from torchinstanton.models import AllenCahn, Burgers, MaierStein, OrnsteinUhlenbeck, Phi4

METHODS = [ti.Collocation(), ti.ArclengthSweep(32), ti.TimeSweep(32, -6.0)]
# On CUDA these wait for the device: for a value, an output's shape, or an error flag.
WAITING = {
    "_local_scalar_dense",
    "equal",
    "nonzero",
    "masked_select",
    "repeat_interleave",
    "_linalg_check_errors",
    "_linalg_eigh",
    "linalg_eig",
    "_linalg_svd",
}


def burgers(points=128):
    model = Burgers(points)
    return model, torch.zeros(points, dtype=torch.float64), ti.Event(model.gradient(0.5), -1.0)


def spiral():
    return OrnsteinUhlenbeck(), torch.zeros(2, dtype=torch.float64), ti.Momentum([4, 1])


def phi4():
    model = Phi4(64, boundary="dirichlet")
    return model, torch.zeros(64, dtype=torch.float64), ti.Cost(lambda x: -x[:, 32])


def multiplicative():
    model = ti.Model(lambda x: -x, lambda x: (1 + x**2 / 2)[:, :, None])
    return model, torch.zeros(1, dtype=torch.float64), ti.Event(lambda x: x[:, 0], 2.0)


def quartic():
    return ti.Model(lambda x: -x - x**3), torch.zeros(2, dtype=torch.float64), ti.Momentum([9, 1])


def maier_stein():
    return MaierStein(), torch.tensor([-1, 0], dtype=torch.float64), ti.Point([1, 0])


def allen_cahn():
    well = torch.ones(64, dtype=torch.float64)
    return AllenCahn(), well, ti.Point(0 * well)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "method"),
    [(case, method) for case in (burgers, spiral, phi4, multiplicative) for method in METHODS]
    + [(maier_stein, METHODS[0]), (allen_cahn, METHODS[0])],
    ids=lambda value: getattr(value, "__name__", type(value).__name__),
)
def test_no_tensor_is_made_on_the_default_device(case, method, device):
    problem = case()
    with torch.device("meta"):
        result = ti.solve(*problem, method=method)
    assert result.x.device == result.action.device == device
    assert result.converged
    assert result.action > 0


class Traffic(TorchDispatchMode):
    """Counts operators, waits for the device, and the most numbers that one wait brings back."""

    def __init__(self, monkeypatch):
        super().__init__()
        self.launches = self.waits = self.largest = 0
        # On the CPU these bypass the dispatcher.
        for name in "tolist", "numpy", "cpu":
            monkeypatch.setattr(torch.Tensor, name, self._counted(getattr(torch.Tensor, name)))

    def _counted(self, method):
        def counted(tensor, *args, **kwargs):
            self.waits += 1
            self.largest = max(self.largest, tensor.numel())
            return method(tensor, *args, **kwargs)

        return counted

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        masked = name.startswith("index") and any(
            getattr(leaf, "dtype", None) == torch.bool for leaf in tree_leaves(args[1:2])
        )
        self.launches += not func.is_view
        self.waits += name in WAITING or masked
        return func(*args, **(kwargs or {}))


def traffic_of_a_step(run, monkeypatch):
    with monkeypatch.context() as patch, Traffic(patch) as record:
        run.step()
    return record


def test_the_counter_sees_waits_and_transfers(monkeypatch):
    x = torch.ones(100)
    with Traffic(monkeypatch) as record:
        _ = float(x.sum()), x[x > 0], x.tolist()
    assert (record.waits, record.largest) == (3, 100)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
@pytest.mark.parametrize("case", [burgers, spiral])
def test_no_path_goes_to_the_host(case, method, monkeypatch):
    run = begin(*case(), method=method)
    while not run.done:
        assert traffic_of_a_step(run, monkeypatch).largest <= 16
    assert run.status == "converged"


@pytest.mark.slow
@pytest.mark.parametrize(("case", "most"), [(burgers, 1), (quartic, 8), (phi4, 12)])
def test_a_finer_mesh_adds_no_waits_and_few_launches(case, most, monkeypatch):
    run, counts = begin(*case()), []
    problem, solver = run.problem, ti.Collocation().solvers(run.problem)[0]
    with torch.no_grad():
        state = solver.init(problem, 1e-9, None)
        solver.step(problem, 1e-9, state)
        rough = solver.finish(problem, state)
        for pieces in 1, 8:
            path = rough.as_path().on(split(rough.edges, pieces))
            fine = Solution.of(path, rough.x[[0, -1]], rough.p[[0, -1]], 0.0, 0.0)
            state = solver.init(problem, 1e-9, replace(fine.as_guess(), confirmed=False))
            steps = SimpleNamespace(step=partial(solver.step, problem, 1e-9, state))
            # Setting up a mesh and retrying a step come on top of the plain iteration.
            records = [traffic_of_a_step(steps, monkeypatch) for _ in range(4)]
            record = min(records[1:], key=lambda record: record.launches)
            assert record.waits <= most
            counts.append((len(fine.x), record.launches))
    (few, launches), (many, more_launches) = counts
    assert many > 7 * few
    assert more_launches <= launches * math.log(many) / math.log(few)


@pytest.mark.slow
def test_a_whole_solve_of_a_field_waits_a_few_times_an_iteration(monkeypatch):
    model = Burgers(256)
    run = begin(model, torch.zeros(256, dtype=torch.float64), ti.Event(model.gradient(), -6.0))
    waits = 0
    while not run.done:
        waits += traffic_of_a_step(run, monkeypatch).waits
    assert run.status == "converged"
    assert waits <= 6 * run.iterations
