"""A stand-in accelerator for machines without one: `pytest --device standin`.

It shows that tensors stay on their device, forward and backward, and counts waits. It says nothing
about speed, streams or Triton. It needs a C++ compiler, and has no sparse tensors.
"""

import ctypes
import hashlib
import os
import subprocess
import types
from contextlib import contextmanager, nullcontext
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import patch

import torch
from torch.utils import cpp_extension
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_hopfield._support import precision, tensors

NAME = "standin"
SOURCE = Path(__file__).with_name("device.cpp")


def _built():
    digest = hashlib.sha256(SOURCE.read_bytes() + torch.__version__.encode()).hexdigest()[:12]
    path = SOURCE.parent / "__pycache__" / f"device-{digest}.so"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        draft, (folder, *_) = path.with_suffix(f".{os.getpid()}"), cpp_extension.library_paths()
        command = [os.environ.get("CXX", "c++"), "-std=c++20", "-shared", "-fPIC", SOURCE]
        command += [f"-D_GLIBCXX_USE_CXX11_ABI={int(torch.compiled_with_cxx11_abi())}"]
        command += [f"-I{include}" for include in cpp_extension.include_paths()]
        subprocess.run([*command, f"-L{folder}", "-ltorch_cpu", "-lc10", "-o", draft], check=True)
        draft.replace(path)
    return path


@cache
def register():
    """Add the device to torch, for the rest of the process."""
    library = ctypes.CDLL(_built())
    module = types.ModuleType(NAME)
    module.is_available = module.is_initialized = lambda: True
    module._is_in_bad_fork = lambda: False
    module.device_count, module.current_device = lambda: 1, lambda: 0
    module.device = lambda _: nullcontext()
    module.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    # Its random numbers are the CPU's, so it has no state of its own.
    module.get_rng_state = lambda *_, **__: torch.get_rng_state()
    for name in ("manual_seed_all", "set_rng_state", "set_device", "synchronize"):
        setattr(module, name, lambda *_, **__: None)
    torch.utils.rename_privateuse1_backend(NAME)
    torch._register_device_module(NAME, module)
    tensors._STAGES_COPIES.add(NAME)  # it stands in for CUDA
    return library


def host_waits():
    """Reads from the device and blocking copies to it, so far."""
    return ctypes.c_long.in_dll(register(), "host_waits").value


class _Launches(TorchDispatchMode):
    """Notes each operation on the device that is neither a view nor a bare allocation."""

    def __init__(self):
        super().__init__()
        self.names, self.in_kernel = [], False

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result = operation(*arguments, **options or {})
        tensors = [x for x in tree_leaves((arguments, result)) if isinstance(x, torch.Tensor)]
        name = operation.overloadpacket.__name__
        idle = operation.is_view or "empty" in name or name == "_unsafe_view"
        if not (idle or self.in_kernel) and any(x.device.type == NAME for x in tensors):
            self.names.append(name)
        return result


def launches_and_waits(work):
    """What a GPU would launch and wait for in `work`, after a first call."""
    work()
    launches = _Launches()
    with _kernels_as_one_launch(launches):
        before = host_waits()
        work()
        waits = host_waits() - before
        launches.names.clear()
        with launches:
            work()
    return len(launches.names), waits


@contextmanager
def _kernels_as_one_launch(launches):
    """Triton's interpreter copies its arguments to the host and back, which a GPU would not."""
    if find_spec("triton") is None:
        yield
        return
    from triton.runtime.interpreter import GridExecutor

    interpret, waits = GridExecutor.__call__, ctypes.c_long.in_dll(register(), "host_waits")

    def launch(executor, *arguments, **options):
        before, launches.in_kernel = waits.value, True
        try:
            return interpret(executor, *arguments, **options)
        finally:
            waits.value, launches.in_kernel = before, False
            launches.names.append(executor.fn.__name__)

    with patch.object(GridExecutor, "__call__", launch):
        yield


@contextmanager
def without_double():
    """Refuse float64, as Apple's MPS does."""
    flag = ctypes.c_bool.in_dll(register(), "has_double")
    try:
        flag.value = False
        precision._has_double.pop(NAME, None)
        yield
    finally:
        flag.value = True
        precision._has_double.pop(NAME, None)
