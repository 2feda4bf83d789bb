"""The commands, as users type them."""

import csv
import math
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torchinstanton as ti
from torchinstanton.experiments import _experiment
from torchinstanton.experiments._cli import COMMANDS, main

OWN_CODE = """
import os, pathlib, signal
import torch
import torchinstanton as ti

class Well(ti.Model):
    def __init__(self, stiffness: float | None = 1.0):
        super().__init__(None)
        self.stiffness = 5 if stiffness is None else stiffness

    def forward(self, x):
        if self.stiffness == 13:
            raise KeyError("the user's own")
        fuse = pathlib.Path("fuse")
        if fuse.exists() and list(pathlib.Path("out").glob("*.ckpt")):
            number = int(fuse.read_text())
            fuse.unlink()
            signal.raise_signal(number)
        return -self.stiffness * x - x**3

def decay(x):
    return -x

def spiral(z):
    return (2j - 1) * z

def unit(x):
    return torch.ones_like(x)

def ramp(t, x):
    return t - x

def circling(s):
    x, y = s.unbind(-1)
    return s * (1 - x**2 - y**2)[:, None] + torch.stack([-y, x], -1)

def square(x):
    return x.square().sum(-1)

def births_and_deaths(x):
    return torch.cat([torch.ones_like(x), x], -1)

def first(x):
    return x[:, 0]

def spectrum(k):
    return 4 + 0 * k

class Network(torch.nn.Module):
    def __init__(self, size: int):
        super().__init__()
        self.layer = torch.nn.Linear(size, size, bias=False)

    def forward(self, x):
        return -2 * x + self.layer(x).tanh()
"""
# Its action is stiffness·value² + value⁴/2.
CONFIG = """# Ein Töpfchen
model:
  class_path: own_code.Well
  init_args:
    stiffness: 2
start: [0]
end:
  class_path: Event
  init_args:
    observable: own_code.first
    value: 1
tol: 1e-6
"""


@pytest.fixture(autouse=True)
def _working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("own_code.py").write_text(OWN_CODE)
    Path("well.yaml").write_text(CONFIG, encoding="utf-8")
    # Drawing would take most of the time, and other tests look at the pictures.
    monkeypatch.setattr(_experiment, "overview", lambda *_, **__: Figure((1, 1)))
    monkeypatch.setattr(_experiment, "draw_state", lambda *_: None)
    yield
    sys.modules.pop("own_code", None)


def run(line):
    return main(line.split())


def launch(*arguments):
    loopback = {"MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
    if sys.platform == "linux":
        loopback["GLOO_SOCKET_IFNAME"] = "lo"
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=os.environ | loopback, capture_output=True, timeout=600)


def action(folder="out"):
    return ti.Instanton.load(f"{folder}/result.npz").action.item()


def table(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_a_model_in_the_working_folder_runs_and_its_saved_config_repeats_it():
    assert run("solve well.yaml --end.value -2e0 --model.stiffness 3") == 0
    assert action("runs/solve-well") == pytest.approx(20, rel=1e-6)
    assert run("solve runs/solve-well/config.yaml --out out") == 0
    assert action() == action("runs/solve-well")


@pytest.mark.slow
def test_compare_takes_methods_by_their_names():
    assert run("compare well.yaml --methods [Collocation,Marching] --out out") == 0
    assert [action("out/Collocation"), action("out/Marching")] == pytest.approx([2.5] * 2, rel=1e-6)


@pytest.mark.slow
def test_null_reaches_the_model_and_does_not_mean_its_default():
    assert run("solve well.yaml --model.stiffness null --out out") == 0
    assert action() == pytest.approx(5.5, rel=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The grid of")
@pytest.mark.parametrize(
    ("model", "rest", "expected"),
    [
        ("drift: own_code.decay, covariance: [4, 1]", "--start [0,0] --end.observable [1,0]", 0.25),
        ("drift: own_code.decay, covariance: [[2, 1], [1, 2]]", "--start start.npy", 0.5),
        ("drift: own_code.decay, diffusion: own_code.unit", "", 1),
        ("drift: own_code.spiral", "--start [0j] --end.observable [1+1i]", 0.5),
        ("drift: own_code.decay", "--duration 1 --dtype float32 --tol 1e-4", 1 / -math.expm1(-2)),
        (
            "drift: own_code.decay, grid: {points: 8, length: 16}, covariance: "
            "{class_path: torchinstanton.Spectrum, init_args: {function: own_code.spectrum}}",
            "--start 0",
            0.5,
        ),
    ],
    ids=["diagonal", "matrix", "diffusion", "complex", "float32", "spectrum"],
)
def test_a_plain_function_needs_no_subclass(model, rest, expected):
    np.save("start.npy", np.zeros(2))
    head = f"model: {{class_path: Model, init_args: {{{model}}}}}\n"
    Path("plain.yaml").write_text(head + CONFIG[CONFIG.index("start") :])
    assert run(f"solve plain.yaml {rest} --out out") == 0
    assert action() == pytest.approx(expected, rel=1e-4)
    dtype = ti.Instanton.load("out/result.npz").x.real.dtype
    assert dtype == (torch.float32 if "float32" in rest else torch.float64)


DRIVEN = """
model: {class_path: Model, init_args: {drift: own_code.ramp, time_dependent: true}}
start: {class_path: Gaussian, init_args: {mean: [0], covariance: 0.5}}
end: {class_path: Event, init_args: {observable: [1], value: 3}}
duration: 1
end_time: 2
"""


@pytest.mark.slow
def test_a_config_may_have_a_drive_and_a_random_start():
    # The end is normal with the mean 1 and the variance ε/2.
    Path("driven.yaml").write_text(DRIVEN)
    assert run("solve driven.yaml --out out") == 0
    assert action() == pytest.approx(4, rel=1e-6)
    assert run("scan driven.yaml --key start.covariance --values 0 --out scan") == 0
    assert float(table("scan/scan.csv")[0]["action"]) == pytest.approx(4 / -math.expm1(-2))


@pytest.mark.slow
def test_tail_and_compare_take_a_drive_and_a_random_start():
    Path("driven.yaml").write_text(DRIVEN)
    assert run("tail driven.yaml --eps 1 --values 2 --out out") == 0
    (row,) = table("out/tail.csv")
    sampled = [float(row[name]) for name in ("importance", "direct")]
    assert sampled == pytest.approx([math.erfc(1) / 2] * 2, rel=0.12)
    assert run("compare driven.yaml --out compared") == 0
    actions = [float(row["action"]) for row in table("compared/compare.csv")]
    assert actions == pytest.approx([4] * len(actions), rel=1e-4)


AVERAGE = """
model: {class_path: Model, init_args: {drift: own_code.decay}}
start: [0]
end:
  class_path: Event
  init_args: {observable: {class_path: Integral, init_args: {f: [1]}}, value: 1}
duration: 2
"""
# The variance of that integral, over ε.
SPREAD = 2 - 2 * (1 - math.exp(-2)) + (1 - math.exp(-4)) / 2
WIDER_PROBLEMS = {
    "integral": (AVERAGE, 1 / (2 * SPREAD)),
    "free": (
        "model: {class_path: Model, init_args: {drift: own_code.decay}}\nstart: [1]\n"
        "end: {class_path: Point, init_args: {x: [2]}}\nduration: free",
        3,
    ),
    "cycle": (
        "model: {class_path: Model, init_args: {drift: own_code.circling}}\n"
        "start: {class_path: limit_cycle, init_args: {guess: [1.1, 0]}}\n"
        "end: {class_path: Event, init_args: {observable: own_code.square, value: 2}}",
        0.5,
    ),
    "reactions": (
        "model: {class_path: Reactions, init_args: {rates: own_code.births_and_deaths, "
        "stoichiometry: [[1], [-1]]}}\nstart: [1]\nend: {class_path: Point, init_args: {x: [2]}}",
        2 * math.log(2) - 1,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", WIDER_PROBLEMS)
def test_a_wider_problem_is_compared_from_a_config_and_a_checkpoint(kind):
    config, exact = WIDER_PROBLEMS[kind]
    Path("wide.yaml").write_text(config)
    assert run("solve wide.yaml --max_iterations 1 --out out") == 1
    assert run("solve wide.yaml --out out") == run("compare wide.yaml --out compared") == 0
    assert [action(), action("compared/Collocation")] == pytest.approx([exact] * 2, rel=1e-5)


@pytest.mark.slow
def test_tail_samples_an_integral():
    Path("wide.yaml").write_text(AVERAGE)
    assert run("tail wide.yaml --eps 1 --values 1 --out out") == 0
    (row,) = table("out/tail.csv")
    sampled = [float(row[name]) for name in ("importance", "direct")]
    assert sampled == pytest.approx([math.erfc((2 * SPREAD) ** -0.5) / 2] * 2, rel=0.12)


@pytest.mark.slow
def test_a_network_with_random_weights_is_the_same_in_every_run():
    drift = "{class_path: own_code.Network, init_args: {size: 1}}"
    head = f"model: {{class_path: Model, init_args: {{drift: {drift}}}}}\n"
    Path("net.yaml").write_text(head + CONFIG[CONFIG.index("start") :])
    assert run("solve net.yaml --dtype float64 --out out") == 0
    assert run("solve out/config.yaml --out again") == 0
    assert action() == action("again")


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp932"])
def test_configs_as_windows_saves_them_give_the_same_result(encoding):
    pasted = CONFIG.replace(": ", ":\xa0")
    if encoding == "cp932":
        pasted = CONFIG.replace("Ein Töpfchen", "井戸の表").replace("[0]", "[0]  # 能")
    Path("my well.yaml").write_text(pasted, encoding=encoding, newline="\r\n")
    assert main(["solve", "my well.yaml", "--out", "my out"]) == 0
    assert action("my out") == pytest.approx(2.5, rel=1e-6)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve", "Give a YAML config"),
        ("solv ou", "Unknown command 'solv'"),
        ("solve absent.yaml", "absent.yaml does not exist"),
        ("solve well.yaml --tool 1", "--tool"),
        ("solve well.yaml --model.stifness 1", "stifness"),
        ("solve well.yaml --model absent.Well", "absent"),
        ("solve well.yaml --end.observable own_code.second", "own_code.second"),
        ("solve well.yaml --end.p 1", "takes the init_args observable and value"),
        ("solve well.yaml --start absent.npy", "absent.npy"),
        ("solve well.yaml --guess well.yaml", "not a saved Instanton"),
        ("solve well.yaml --device cuda:99", "cuda:99 is absent"),
        ("solve well.yaml --device gpu", "Use cpu, cuda"),
        ("solve well.yaml --out well.yaml", "is a file"),
        ("solve burgers --model.viscosity -1", "viscosity must be positive"),
        ("compare ou --steps many", "steps"),
        ("scan well.yaml --key model.stifness --values 1 2", "stifness"),
        ("scan well.yaml --key modle.stiffness --values 1 2", "modle"),
        ("tail ou --eps 1", "needs an Event"),
        ("tail well.yaml --eps 0", "eps"),
        ("learn --steps 0", "at least 1"),
        ("reproduce figure-7", "figure-7"),
    ],
)
def test_a_mistake_gets_a_short_message_and_leaves_no_folder(line, cause, capsys):
    assert run(line) != 0
    message = capsys.readouterr().err
    assert cause in message
    assert len(message.splitlines()) < 8
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CONFIG.replace("first", "Höhe").encode("cp1252"), "not UTF-8 text, on line 10"),
        (CONFIG.replace("tol:", "toll:").encode(), "toll"),
        (CONFIG.replace("  init_args", "\tinit_args").encode(), "line 4"),
        ((CONFIG + "tol: 1\n").encode(), "repeats the key tol on line 13"),
        (CONFIG.replace("value: 1", "value: 1,5").encode(), "1,5"),
        (CONFIG.replace("stiffness: 2", "stiffness:").encode(), "no value for stiffness on line 5"),
        (b"", "holds no settings"),
    ],
    ids=["code page", "misspelt", "tab", "twice", "comma", "no value", "empty"],
)
def test_a_config_that_cannot_be_read_is_refused_with_the_cause(content, cause, capsys):
    Path("well.yaml").write_bytes(content)
    assert run("solve well.yaml") == 1
    assert cause in capsys.readouterr().err


def test_an_exception_in_the_users_code_keeps_its_traceback():
    with pytest.raises(KeyError, match="the user's own"):
        run("solve well.yaml --model.stiffness 13")


@pytest.mark.slow
def test_a_run_that_does_not_converge_fails_and_can_be_given_more_iterations(capsys):
    assert run("solve well.yaml --max_iterations 2 --out out") == 1
    assert "Raise max_iterations" in capsys.readouterr().err
    assert run("solve well.yaml --out out") == 0
    assert action() == pytest.approx(2.5, rel=1e-6)
    assert ti.Instanton.load("out/result.1.npz").iterations == 2


@pytest.mark.slow
def test_a_run_that_is_out_of_time_fails_and_goes_on_later(capsys):
    assert run("solve well.yaml --max_seconds 1e-9 --out out") == 1
    assert ti.Instanton.load("out/result.npz").status == "max_seconds"
    assert "max_seconds" in capsys.readouterr().err
    assert run("solve well.yaml --out out") == 0
    assert action() == pytest.approx(2.5, rel=1e-6)


@pytest.mark.slow
def test_an_earlier_run_is_never_overwritten(capsys):
    assert run("solve well.yaml") == run("solve well.yaml --end.value 2") == 0
    assert run("solve well.yaml --end.value 3 --out runs/solve-well") == 1
    assert "differs in end.init_args.value" in capsys.readouterr().err
    actions = [action("runs/solve-well"), action("runs/solve-well-2")]
    assert actions == pytest.approx([2.5, 16], rel=1e-6)


@pytest.mark.slow
def test_a_corrected_config_may_use_the_folder_of_a_refused_one(capsys):
    assert run("solve well.yaml --model.stiffness -1 --out out") == 1
    assert "stable" in capsys.readouterr().err
    assert run("solve well.yaml --out out") == 0


@pytest.mark.slow
def test_a_truncated_checkpoint_is_named(capsys):
    run("solve well.yaml --max_iterations 1 --out out")
    os.truncate("out/last.ckpt", 3000)
    assert run("solve well.yaml --out out") == 1
    assert "last.ckpt is truncated" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It has no SIGKILL.")
@pytest.mark.parametrize(
    "name", ["SIGINT", "SIGTERM", pytest.param("SIGKILL", marks=pytest.mark.slow)]
)
def test_a_run_that_is_killed_resumes_and_ends_at_the_same_answer(name, capsys):
    number, line = getattr(signal, name), "solve well.yaml --out out"
    Path("fuse").write_text(str(number.value))
    if name == "SIGKILL":
        assert launch("-m", "torchinstanton.experiments", *line.split()).returncode == -number
    else:
        handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        with pytest.raises(SystemExit, match=str(128 + number)):
            sys.exit(run(line))
        assert signal.signal(signal.SIGINT, handler) is signal.default_int_handler
    assert not Path("out/result.npz").exists()
    assert run(line) == run("solve well.yaml --out whole") == 0
    assert "going on from" in capsys.readouterr().out
    resumed, whole = (ti.Instanton.load(f"{folder}/result.npz") for folder in ("out", "whole"))
    assert torch.equal(resumed.history["action"], whole.history["action"])
    assert torch.equal(resumed.x, whole.x)


def test_help_and_version_import_no_torch():
    script = (
        "import sys; from torchinstanton.experiments._cli import main\n"
        "main(['--version']); main(['--help']); main(['solv']); assert 'torch' not in sys.modules"
    )
    done = launch("-c", script)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_help_and_version_import_neither_lightning_nor_matplotlib():
    script = (
        "import contextlib, sys; from torchinstanton.experiments._cli import main, COMMANDS\n"
        "main(['--version']); main(['--help'])\n"
        "for command in COMMANDS:\n"
        "    with contextlib.suppress(SystemExit): main([command, '--help'])\n"
        "assert not {'lightning', 'matplotlib'} & set(sys.modules)"
    )
    done = launch("-c", script)
    assert done.returncode == 0, done.stderr
    assert done.stdout.decode().startswith(f"torchinstanton {ti.__version__}")
    assert done.stdout.count(b"usage: torchinstanton") == 1 + len(COMMANDS)


@pytest.mark.slow
def test_compare_prints_a_table_and_ends_with_the_tensorboard_command(capsys):
    assert run("compare ou --steps 128 --out out") == 0
    printed = capsys.readouterr().out
    assert printed.endswith("tensorboard --logdir out\n")
    header = next(line for line in printed.splitlines() if line.startswith("method"))
    columns = ["method", "nodes", "action", "error", "max|H|", "iterations", "seconds", "status"]
    assert header.split() == columns
    actions = [float(row["action"]) for row in table("out/compare.csv")]
    assert actions == pytest.approx([4.25] * 3, rel=0.01)
    assert Path("out/compare.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_scan_reports_failed_points_and_skips_finished_ones(capsys):
    line = "scan well.yaml --key model.stiffness --out out --values 1 13 -1 3"
    assert run(line) == 1
    assert "2 of 4 points failed" in capsys.readouterr().err
    rows = table("out/scan.csv")
    assert [row["status"] for row in rows] == ["converged", "error", "error", "converged"]
    assert [float(row["action"]) for row in rows[::3]] == pytest.approx([1.5, 3.5], rel=1e-6)
    assert run(line.replace("13 -1", "2")) == 0
    assert capsys.readouterr().out.count("in an earlier run") == 2
    assert table("out/scan.csv")[::2] == rows[::3]
    assert table("out/scan.1.csv") == rows


@pytest.mark.parametrize(
    ("launcher", "flags"),
    [
        pytest.param("", "--devices 2", id="devices"),
        pytest.param(
            "-m torch.distributed.run --nproc-per-node 2 --rdzv-backend c10d "
            "--rdzv-endpoint 127.0.0.1:0 --local-addr 127.0.0.1",
            "",
            id="torchrun",
        ),
    ],
)
@pytest.mark.slow
def test_two_ranks_give_the_table_of_one_process(launcher, flags):
    line = "scan well.yaml --key end.value --values -1 0.5 2 --out"
    done = launch(*f"{launcher} -m torchinstanton.experiments {line} two {flags}".split())
    assert done.returncode == 0, done.stderr.decode()
    assert run(f"{line} one") == 0
    assert table("two/scan.csv") == table("one/scan.csv")
    writers = {path.name.split(".")[-2] for path in Path("two").rglob("events.*")}
    assert len(writers) == 2
