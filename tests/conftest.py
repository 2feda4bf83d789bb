"""Settings shared by all tests."""

import os

import pytest
import torch
from hypothesis import HealthCheck, settings

os.environ["MPLBACKEND"] = "Agg"
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)

DEVICE = torch.device("cuda", 0) if torch.cuda.is_available() else torch.device("cpu")

settings.register_profile(
    "quick",
    max_examples=8,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("quick")


def pytest_configure():
    # Set before collection, so that tensors made at import or in wide fixtures are on it too.
    if DEVICE.type == "cuda":
        torch.set_default_device(DEVICE)


def pytest_report_header():
    return f"device: {DEVICE}"


@pytest.fixture(scope="session")
def device():
    """CUDA when there is one, else the CPU. It is also torch's default device."""
    return DEVICE


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
