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

pytestmark = [pytest.mark.cpu, pytest.mark.slow, pytest.mark.usefixtures("kernels_at_once")]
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


def with_variables(**variables):
    return os.environ | {name: str(value) for name, value in variables.items()}


FIRST_CALLS = """
import sys, torch, torch_hopfield as hop
torch.manual_seed(0)
network = hop.HopfieldNetwork(hop.Hebbian(hop.patterns.random(5, 100)))
cue = torch.randn(100).sign()
def run():
    return network.run(cue, generator=torch.Generator().manual_seed(0))
results = [run()]
print("numba" in sys.modules)
while results[-1].engine.name == "portable":
    results.append(run())
print(len(results), all(torch.equal(each.state, results[0].state) for each in results))
"""


def test_a_toy_waits_for_no_kernel_until_one_repays_it_and_then_says_so_once(tmp_path):
    def first_calls():
        command, variables = (
            [sys.executable, "-c", FIRST_CALLS],
            with_variables(NUMBA_CACHE_DIR=tmp_path),
        )
        done = subprocess.run(command, check=True, capture_output=True, text=True, env=variables)
        loaded, calls, alike = done.stdout.split()
        assert (loaded, alike) == ("False", "True")
        return int(calls), done.stderr.count("is compiling")

    (cold, announced), (warm, silent) = first_calls(), first_calls()
    assert (announced, silent) == (1, 0)
    assert 1 < warm < cold / 3


LARGE_BATCH = """
import torch_hopfield as hop
patterns = hop.patterns.random(100, 1024)
network, cues = hop.HopfieldNetwork(hop.Hebbian(patterns)), patterns.repeat(3, 1)[:256]
print(network.run(hop.patterns.corrupt(cues, 0.1)).engine.name)
"""


def test_a_long_run_takes_its_kernel_at_once_with_or_without_a_cache(tmp_path):
    for _ in range(2):
        assert python(LARGE_BATCH, env=with_variables(NUMBA_CACHE_DIR=tmp_path)) == "lanes"


def test_importing_loads_no_compiler_and_no_extra():
    heavy = "numba", "triton", "matplotlib", "scipy", "pytorch_lightning", "torch._dynamo"
    assert python(f"import sys, torch_hopfield; print(sys.modules.keys() & {heavy})") == "set()"


SMALL_AND_LARGE_BATCH = """
import sys, torch_hopfield as hop
pattern = hop.patterns.random(1, 50)
memory = hop.AssociativeMemory(50, dynamics=hop.Asynchronous(backend="numba")).store(pattern)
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
        "import torch_hopfield as hop; kernels = hop.Asynchronous(backend='numba'); "
        "memory = hop.AssociativeMemory(3, dynamics=kernels).store([1, 1, -1])\n"
        "print(memory([1, 1, 0]), hop.__file__)"
    )
    output = python(code, cwd=tmp_path, env=environment)
    assert output == f"tensor([ 1.,  1., -1.]) {package / '__init__.py'}"


ENDLESS = """
import signal, torch, torch_hopfield as hop
signal.signal(signal.SIGINT, signal.default_int_handler)
couplings, cues = hop.Hebbian(hop.patterns.random(50, 2000)), hop.patterns.random({batch}, 2000)
def run(steps):
    dynamics = hop.Asynchronous(temperature=2, max_steps=steps, backend="numba")
    hop.HopfieldNetwork(couplings, None, dynamics)(cues)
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


ONE_KERNEL = """
import numpy as np
from torch_hopfield.engines.cpu.support.arrays import _integer_bound_of as kernel
print(kernel(np.array([{number}], np.{kind})), sum(kernel.stats.cache_hits.values()))
"""


def one_kernel(folder, kind="float32", number=3, before=""):
    code = before + ONE_KERNEL.format(kind=kind, number=number)
    return python(code, env=with_variables(NUMBA_CACHE_DIR=folder))


def test_a_damaged_cache_is_rebuilt(tmp_path):
    assert one_kernel(tmp_path) == "3.0 0"
    (file,) = tmp_path.rglob("*.nb?")
    sound = file.read_bytes()
    for damaged in (b"", sound[:-900] + bytes(800) + sound[-100:]):
        file.write_bytes(damaged)
        assert one_kernel(tmp_path) == "3.0 0"
    assert one_kernel(tmp_path) == "3.0 1"


@posix
def test_a_full_disk_does_not_stop_a_run(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert one_kernel(tmp_path, before=limit) == "3.0 0"
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_processes_that_save_at_once_never_mix_their_kernels(tmp_path):
    cases = [("float32", 3), ("float64", 7)]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda case: one_kernel(tmp_path, *case), cases))
    assert [one_kernel(tmp_path, *case) for case in cases] == ["3.0 1", "7.0 1"]
    first, second = tmp_path.rglob("*.nb?")
    first.write_bytes(second.read_bytes())
    assert sorted(one_kernel(tmp_path, *case)[:3] for case in cases) == ["3.0", "7.0"]


SEEDED_RECALL = """
import torch, torch_hopfield as hop
torch.manual_seed(0)
dynamics = hop.Asynchronous(backend="numba")
network = hop.HopfieldNetwork(hop.Hebbian(hop.patterns.random(9, 30)), None, dynamics)
print(network(hop.patterns.random(2, 30)).tolist())
"""
WITHOUT = {
    "the compiler": "import os; os.environ['NUMBA_DISABLE_JIT'] = '1'",
    "numba": "import sys; sys.modules['numba'] = None",
    "a private name of numba": "import numba.core.caching as c; del c.Cache._load_overload",
    "private names of torch": "import torch; del torch._C._are_functorch_transforms_active",
}


@pytest.mark.parametrize("missing", WITHOUT)
def test_a_run_gives_the_same_result_without(missing):
    found = {}
    exec(SEEDED_RECALL.replace("print(", "result = str("), found)
    assert python(WITHOUT[missing] + SEEDED_RECALL) == found["result"]


LARGE_RECALL = """
import os, threading, torch, torch_hopfield as hop
torch.set_num_threads(3)
def recall():
    patterns = hop.patterns.random(10, 512).repeat(10, 1)
    kernels = hop.Asynchronous(backend="numba")
    network = hop.HopfieldNetwork(hop.Hebbian(patterns[:10]), None, kernels)
    print(torch.equal(network(patterns), patterns))
"""


def test_a_thread_that_outlives_the_main_one_can_run_a_network():
    late = "threading.Thread(target=lambda: (threading.main_thread().join(), recall())).start()"
    assert python(LARGE_RECALL + late) == "True"


@pytest.mark.skipif(sys.platform != "linux" or os.cpu_count() < 2, reason="needs two Linux cores")
def test_workers_leave_the_core_to_which_openmp_binds_the_main_thread():
    report = (
        "recall(); workers = [t for t in threading.enumerate() if t.name == 'torch_hopfield']; "
        "print([os.sched_getaffinity(t.native_id) & os.sched_getaffinity(0) for t in workers])"
    )
    output = python(LARGE_RECALL + report, env=with_variables(OMP_PROC_BIND="true"))
    assert output.splitlines() == ["True", "[set(), set()]"]
