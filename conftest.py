"""Settings shared by the tests and the doctests."""

import gc
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

import torch_hopfield as hop
from tests import standin
from torch_hopfield.engines import compiling

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Importing and compiling make millions of objects, which the default would scan again and again.
gc.set_threshold(200_000, 20, 20)


def pytest_addoption(parser):
    parser.addoption(
        "--device", default="cpu", help="create tensors on this device, such as cuda or standin"
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "cpu: about the CPU itself, whatever --device says")
    config.addinivalue_line("markers", "hardware: too long for the stand-in device, or beyond it")
    config.addinivalue_line("markers", "slow: left out of `make test`, and run by `make test-slow`")
    if config.getoption("--device") == standin.NAME:
        standin.register()
    if config.getoption("--device") != "cuda":
        os.environ["TRITON_INTERPRET"] = "1"
    if config.getoption("--device") != "cpu":
        config.addinivalue_line("filterwarnings", "ignore:this Asynchronous run takes the CPU")
    if os.environ.get("PYTEST_XDIST_WORKER"):
        torch.set_num_threads(1)
        # The idle threads of a script that a test starts would spin on the other workers' cores.
        os.environ.setdefault("OMP_WAIT_POLICY", "passive")


@pytest.fixture
def kernels_at_once(monkeypatch):
    """Make even the smallest run take a kernel, if there is one for it."""
    monkeypatch.setattr(compiling, "AT_ONCE", 0.0)


@pytest.fixture(autouse=True)
def _seeded_on_device(request, doctest_namespace):
    doctest_namespace.update(hop=hop, torch=torch, nn=torch.nn)
    torch.manual_seed(0)
    device = request.config.getoption("--device")
    printed = isinstance(request.node, pytest.DoctestItem)
    if device == "cpu" or printed or request.node.get_closest_marker("cpu"):
        yield
    else:
        with torch.device(device):
            yield
