"""What CUDA, MPS, SLURM, Windows and containers do, with stand-ins for what is not here."""

import io
import math
import os
import signal
import socket
import subprocess
import sys
import zipapp
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.trainer.connectors import signal_connector
from matplotlib.figure import Figure

import torchinstanton as ti
from torchinstanton import _storage
from torchinstanton._problem.memory import free_memory
from torchinstanton._run import Run
from torchinstanton.experiments import Experiment, _experiment, _ranks
from torchinstanton.experiments._cli import COMMANDS, main

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
SCAN = "scan ou --key end.p.0 --values 1 2 --out out"
LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
LOOPBACK |= {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
# What sbatch sets for a script. Only srun sets the variables of a step.
ALLOCATION = {"JOB_ID": 7, "JOB_NAME": "job", "NNODES": 1, "PROCID": 0, "LOCALID": 0, "NODEID": 0}


@pytest.fixture(autouse=True)
def _working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_experiment, "overview", lambda *_: Figure((1, 1)))
    monkeypatch.setattr(_experiment, "draw_state", lambda *_: None)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


def slurm(**variables):
    return {f"SLURM_{name}": str(value) for name, value in (ALLOCATION | variables).items()}


@pytest.fixture
def allocate(monkeypatch):
    return lambda **variables: [monkeypatch.setenv(*pair) for pair in slurm(**variables).items()]


def quartic(drift=lambda x: -x - x**3):
    return {"model": ti.Model(drift), "start": [0.0], "end": ti.Event(lambda x: x[:, 0], 1.0)}


def test_a_recurrent_layer_runs_without_cudnn():
    def refuse(_):
        raise RuntimeError("cudnn RNN backward can only be called in training mode")

    class LikeCudnn(torch.nn.GRU):
        def forward(self, x):
            output = super().forward(x[None])[0][0]
            if torch.backends.cudnn.enabled and output.requires_grad and not self.training:
                output.register_hook(refuse)
            return output

    layer = LikeCudnn(1, 1, bias=False, dtype=torch.float64)
    action = ti.solve(**quartic(lambda x: -2 * x + layer(x))).action
    x = torch.linspace(0, 1, 1001, dtype=torch.float64)[:, None]
    exact = 2 * torch.trapezoid(2 * x - layer(x), x, dim=0)
    assert action.item() == pytest.approx(exact.item(), rel=1e-5)
    assert torch.backends.cudnn.enabled
    assert layer.training


def test_a_checkpoint_holds_no_tensor_of_a_gpu(monkeypatch):
    class OnGpu(torch.Tensor):
        """Like a CUDA tensor on a host without one, it cannot be loaded."""

        def cpu(self):
            return self.as_subclass(torch.Tensor)

    class Scoring(Callback):
        def state_dict(self):
            return {"best": (torch.ones(1).as_subclass(OnGpu),)}

    stored = Run.state_dict
    extra = {"more": [torch.ones(1).as_subclass(OnGpu)]}
    monkeypatch.setattr(Run, "state_dict", lambda run: stored(run) | extra)
    trainer = Trainer(max_steps=1, devices=1, callbacks=Scoring(), **QUIET)
    trainer.fit(Experiment(**quartic()))
    trainer.save_checkpoint("saved.ckpt", weights_only=False)
    assert torch.load("saved.ckpt", weights_only=True)["torchinstanton"]["run"]["more"] == [1]


def test_mps_is_refused_for_its_lack_of_float64(capsys):
    class OnMps(torch.Tensor):
        device = torch.device("mps")

    state, model = torch.zeros(1).as_subclass(OnMps), ti.Model(lambda x: -x)
    with pytest.raises(ValueError, match=r"float64.*MPS"):
        ti.solve(**quartic() | {"start": state})
    model.register_buffer("weight", state)
    with pytest.raises(ValueError, match=r"float64.*MPS"):
        ti.fixed_point(model, [0.0])
    assert main(["solve", "ou", "--device", "mps"]) == 1
    assert "float64" in capsys.readouterr().err


def test_processes_take_gpus_in_turn_from_the_one_named(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    assert [_ranks.device_of("cuda:2", rank, False).index for rank in (0, 1)] == [2, 3]
    with pytest.raises(ValueError, match="cuda:4 is absent"):
        _ranks.launch([], "cuda:2", 3, None)
    # With --gpus-per-task=1 each task sees one GPU.
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    assert _ranks.device_of("cuda", 3, True) == torch.device("cuda:0")


@pytest.mark.parametrize(
    ("variables", "devices", "expected"),
    [
        ({"NTASKS": 2, "NTASKS_PER_NODE": 2}, None, (False, 1, 1)),
        ({"NTASKS": 1}, 2, (False, 2, 1)),
        ({"NTASKS": 4, "NNODES": 2}, 3, (False, 3, 1)),
        ({"NTASKS": 4, "STEP_ID": 0xFFFFFFFA, "STEP_NUM_TASKS": 4}, None, (False, 1, 1)),
        ({"NTASKS": 4, "STEP_ID": 0, "STEP_NUM_TASKS": 1}, 2, (False, 2, 1)),
        ({"NTASKS": 4, "STEP_ID": 0, "STEP_NUM_TASKS": 4}, None, (True, 4, 1)),
        ({"NTASKS": 4, "STEP_ID": 0, "NNODES": 2, "LOCALID": 2}, None, (True, 3, 2)),
    ],
    ids=["per node", "one task", "two nodes", "salloc", "srun -n 1", "srun -n 4", "uneven"],
)
def test_only_the_tasks_that_srun_has_started_count(variables, devices, expected, allocate):
    allocate(**variables)
    launcher, *counts = _ranks.plan(devices, None)
    assert (launcher.creates_processes_externally, *counts) == expected


def test_the_shell_of_srun_counts_as_one_task(allocate, monkeypatch):
    allocate(NTASKS=2, STEP_ID=0, PTY_PORT=1)
    with pytest.raises(ValueError, match="Leave out --devices, or srun"):
        _ranks.plan(3, None)
    monkeypatch.setattr(os, "isatty", lambda _: True)
    assert _ranks.plan(3, None)[1:] == (3, 1)


@pytest.mark.slow
def test_a_scan_in_an_allocation_runs_and_ignores_a_stray_checkpoint(allocate, capsys):
    allocate(NTASKS=4)
    Path("hpc_ckpt_1.ckpt").write_text("of another program")
    assert main(SCAN.split()) == main(["solve", "ou", "--out", "."]) == 0
    assert "start it with srun, or pass --devices" in capsys.readouterr().out


def ranks_that_wrote():
    return len({path.name.split(".")[-2] for path in Path("out").rglob("events.*")})


@pytest.mark.slow
def test_two_tasks_of_srun_share_a_scan():
    with socket.create_server(("127.0.0.1", 0)) as free:
        meeting = os.environ | LOOPBACK | {"MASTER_PORT": str(free.getsockname()[1])}
    command = [sys.executable, "-m", "torchinstanton.experiments", *SCAN.split()]
    tasks = [
        subprocess.Popen(command, env=meeting | slurm(NTASKS=2, STEP_ID=0, PROCID=n, LOCALID=n))
        for n in (0, 1)
    ]
    try:
        assert [task.wait(600) for task in tasks] == [0, 0]
    finally:
        for task in tasks:
            task.kill()
    assert ranks_that_wrote() == 2


@pytest.mark.slow
def test_a_program_like_pips_exe_starts_further_processes_in_an_allocation():
    # On Windows, pip makes a command a zip archive with a __main__.py.
    Path("empty").mkdir()
    zipapp.create_archive("empty", "program.exe", main="torchinstanton.experiments._cli:program")
    Path("yaml.py").write_text("raise ImportError('This hides an installed package.')")
    command = [sys.executable, "program.exe", *SCAN.split(), "--devices", "2"]
    subprocess.run(command, env=os.environ | LOOPBACK | slurm(NTASKS=1), check=True, timeout=600)
    assert ranks_that_wrote() == 2


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It has no SIGUSR1.")
@pytest.mark.parametrize("last", [False, True], ids=["second iteration", "last iteration"])
def test_a_requeue_in_mid_iteration_saves_a_whole_one(last, allocate, monkeypatch):
    expected, armed, commands = ti.solve(**quartic()), [], []
    iteration = expected.iterations if last else 2

    class Arm(Callback):
        def on_train_batch_start(self, trainer, *_):
            armed.extend([True] * (trainer.global_step == iteration - 1))

    def drift(x):
        if armed and armed.pop():
            signal.raise_signal(signal.SIGUSR1)
        return -x - x**3

    allocate(NTASKS=1)
    monkeypatch.setattr(signal_connector, "call", lambda command: commands.append(command) or 0)
    # The first job goes on until SLURM ends it, and the second finds its checkpoint.
    for callbacks in Arm(), None:
        experiment = Experiment(**quartic(drift))
        Trainer(max_epochs=-1, devices=1, callbacks=callbacks, **QUIET).fit(experiment)
        assert experiment.result.converged
        assert torch.equal(experiment.result.history["action"], expected.history["action"])
    assert commands == [["scontrol", "requeue", "7"]]
    saved = torch.load("hpc_ckpt_1.ckpt", weights_only=True)["torchinstanton"]
    assert saved["result"]["iterations"] == iteration


@pytest.mark.slow
def test_output_in_a_code_page_spells_out_what_it_lacks(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", stream)
    for arguments in *([command] for command in COMMANDS), ["solve", "--model.help", "Model"]:
        with pytest.raises(SystemExit, match="0"):
            main(arguments if len(arguments) > 1 else [*arguments, "--help"])
    assert main(["solve", "φ⁴ ≤ 波.yaml"]) == 1
    assert rb"phi^4 <= \u6ce2.yaml does not exist" in stream.buffer.getvalue()
    assert stream.errors == "strict"


@pytest.fixture
def reader(monkeypatch):
    """Windows refuses to replace a file that is open. This one is, for `reader.refusals` tries."""
    replace = Path.replace

    def refusing(old, new):
        if Path(new).suffix == ".ckpt" and refusing.refusals > 0:
            refusing.refusals -= 1
            raise PermissionError(13, "Access is denied")
        return replace(old, new)

    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr(_storage.time, "sleep", lambda _: None)
    return refusing


def test_a_file_is_replaced_once_its_reader_lets_go(reader):
    reader.refusals = 5
    with _storage.atomic_file("held.ckpt", overwrite=True) as file:
        file.write(b"new")
    assert [path.read_bytes() for path in Path().iterdir()] == [b"new"]


@pytest.mark.slow
def test_a_solve_outlasts_a_reader_that_holds_its_checkpoint(reader):
    reader.refusals = math.inf
    with pytest.warns(UserWarning, match="checkpoint was not updated"):
        assert main(["solve", "ou", "--out", "out"]) == 0
    assert ti.Instanton.load("out/result.npz").converged


def test_the_free_memory_can_be_stated(monkeypatch, device):
    monkeypatch.setenv("TORCHINSTANTON_MEMORY_GB", "0.001")
    with pytest.raises(MemoryError, match="set TORCHINSTANTON_MEMORY_GB"):
        ti.solve(**quartic() | {"start": torch.zeros(10**6)})
    monkeypatch.setenv("TORCHINSTANTON_MEMORY_GB", "inf")
    assert free_memory(device) == math.inf
    monkeypatch.setenv("TORCHINSTANTON_MEMORY_GB", "16G")
    with pytest.raises(ValueError, match="a number such as 16"):
        free_memory(device)
