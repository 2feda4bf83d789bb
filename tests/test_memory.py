"""The memory formula against measurement."""

import subprocess
import sys

import pytest

SCRIPT = """
import psutil, torch
import torchinstanton as ti
from torchinstanton._solvers.forward_backward import ForwardBackward
from torchinstanton.models import NavierStokes2D

def solve(points):
    model, rest = NavierStokes2D(points), torch.zeros(points, points, dtype=torch.float64)
    return ti.solve(model, rest, ti.Event(model.strain(), 5.0), method=ti.Collocation())

torch.set_num_threads(1)
solve(32)
before = psutil.Process().memory_info().rss
result = solve(192)
# Unlike ru_maxrss, this does not start from the parent's peak.
peak = 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
print((peak - before) / ForwardBackward().memory(192**2, len(result._edges) - 1))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It reads Linux's /proc.")
def test_the_formula_bounds_the_peak_within_a_factor_of_three():
    output = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, check=True)
    assert 1 / 3 < float(output.stdout) < 1
