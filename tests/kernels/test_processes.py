"""Threads, forks, read-only installs and signals."""

import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import torch_hopfield as hop

pytestmark = pytest.mark.cpu
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and POSIX signals")


@pytest.fixture
def recall():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    patterns = hop.patterns.random(10, 512)
    targets = patterns.repeat(10, 1)
    yield hop.AssociativeMemory(512).store(patterns), hop.patterns.corrupt(targets, 0.1), targets
    torch.set_num_threads(before)


def test_two_threads_can_call_one_module(recall):
    memory, cues, targets = recall
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda shift: memory(cues.roll(shift, 0)), range(40)))
    for shift, result in enumerate(results):
        assert torch.equal(result, targets.roll(shift, 0))


@posix
def test_forked_data_loader_workers_recall_after_the_parent_has(recall):
    memory, cues, targets = recall
    memory(cues)
    loader = torch.utils.data.DataLoader(
        [cues] * 4,
        batch_size=None,
        collate_fn=memory,
        num_workers=2,
        multiprocessing_context="fork",
        timeout=120,
    )
    assert [torch.equal(result, targets) for result in loader] == [True] * 4


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True, **options
    ).stdout.strip()


def test_importing_loads_no_compiler_and_no_extra():
    heavy = "numba", "triton", "matplotlib", "scipy", "pytorch_lightning", "torch._dynamo"
    assert python(f"import sys, torch_hopfield; print(sys.modules.keys() & {heavy})") == "set()"


SMALL_AND_LARGE_BATCH = """
import sys, torch_hopfield as hop
pattern = hop.patterns.random(1, 50)
memory = hop.AssociativeMemory(50).store(pattern)
right = all((memory(pattern.repeat(batch, 1)) == pattern).all() for batch in (1, 9))
print(right, "numba.np.arraymath" in sys.modules)
"""


def test_a_new_process_loads_the_kernels_from_the_cache_without_the_compiler():
    python(SMALL_AND_LARGE_BATCH)
    assert python(SMALL_AND_LARGE_BATCH) == "True False"


@posix
def test_an_install_without_any_writable_cache_folder_works(tmp_path):
    # Permissions do not bind root, so files stand where the cache folders would go.
    package = tmp_path / "torch_hopfield"
    shutil.copytree(Path(hop.__file__).parent, package, ignore=shutil.ignore_patterns("__py*"))
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    environment = os.environ | {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull}
    environment.pop("NUMBA_CACHE_DIR", None)
    code = (
        "import torch_hopfield as hop; "
        "print(hop.AssociativeMemory(3).store([1, 1, -1])([1, 1, 0]), hop.__file__)"
    )
    output = python(code, cwd=tmp_path, env=environment)
    assert output == f"tensor([ 1.,  1., -1.]) {package / '__init__.py'}"


ENDLESS = """
import signal, torch, torch_hopfield as hop
signal.signal(signal.SIGINT, signal.default_int_handler)
couplings, cues = hop.Hebbian(hop.patterns.random(50, 2000)), hop.patterns.random({batch}, 2000)
def run(steps):
    hop.HopfieldNetwork(couplings, None, hop.Asynchronous(temperature=2, max_steps=steps))(cues)
run(1)
try:
    print("running", flush=True)
    run(1_000_000)
except KeyboardInterrupt:
    print("stopped")
"""


@posix
@pytest.mark.parametrize("batch", [2, 2000])
def test_ctrl_c_stops_a_run_that_would_take_hours(batch):
    command = [sys.executable, "-c", ENDLESS.format(batch=batch)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "running\n"
            time.sleep(0.5)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0] == "stopped\n"
        finally:
            child.kill()
