"""Compile the Triton kernels for real GPUs, and print what each binary holds, as lines of JSON.

Runs take the ordinary way to the kernels, but each launch becomes a build for each target.
"""

import json
import linecache
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import torch
import triton
from triton.backends.compiler import GPUTarget

import torch_hopfield as hop
from tests.engines.cases import real_couplings
from torch_hopfield.engines import first_use, table
from torch_hopfield.engines.cuda import engine, step_engine

CAPABILITIES = 80, 86, 90
CUOBJDUMP = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"


def built(kernel, arguments, capability):
    driver = SimpleNamespace(
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
        get_current_device=lambda: capability,
        get_current_stream=lambda device: 0,
    )
    triton.runtime.driver.set_active(driver)
    return kernel.warmup(**arguments, grid=(1,))


def barriers(ptx):
    """The line of source behind each barrier."""
    files, found, place = dict(re.findall(r'\.file\s+(\d+)\s+"([^"]+)"', ptx)), set(), None
    for line in ptx.splitlines():
        if located := re.match(r"\s*\.loc\s+(\d+)\s+(\d+)", line):
            place = files[located[1]], int(located[2])
        elif re.match(r"\s*(bar|barrier)\.", line):
            found.add(linecache.getline(*place).strip())
    return sorted(found)


def facts_of(binary):
    with tempfile.NamedTemporaryFile() as file:
        file.write(binary.asm["cubin"])
        file.flush()
        usage = subprocess.check_output([CUOBJDUMP, "--dump-resource-usage", file.name], text=True)
    ptx, numbers = binary.asm["ptx"], dict(re.findall(r"(REG|STACK|LOCAL):(\d+)", usage))
    return {
        "target": re.search(r"\.target (\w+)", ptx)[1],
        "registers": int(numbers["REG"]),
        "spilled": int(numbers["STACK"]) + int(numbers["LOCAL"]),
        "shared": binary.metadata.shared,
        "float64": bool(re.search(r"(add|mul|fma|div)[.\w]*\.f64", ptx)),
        "tensor_cores": "mma" in ptx,
        "barriers": barriers(ptx),
    }


def sweeps(couplings, neurons, dtype=torch.float32):
    dynamics = hop.Asynchronous(temperature=[float(neurons.discrete), 0.0], backend="triton")
    hop.HopfieldNetwork(couplings, neurons, dynamics).to(dtype)(torch.ones(2, 300, dtype=dtype))


def steps(couplings, neurons, dynamics, samples, dtype=torch.float32, **settings):
    network = hop.HopfieldNetwork(couplings, neurons, dynamics(backend="triton", **settings))
    start, size = torch.ones(samples, couplings.size, dtype=dtype), couplings.size
    call = {"inputs": torch.randn(3, samples, size, requires_grad=True), "record": True}
    call |= {"clamp": torch.rand(size) < 0.1, "lengths": torch.full((samples,), 2)}
    network.to(dtype).run(start, **call).trajectory.sum().backward()


def recurrent(name, size, samples):
    dynamics = (hop.Continuous if name == "hebbian" else hop.Synchronous)(backend="triton")
    layer = hop.HopfieldRNN(4, size, couplings=name, dynamics=dynamics)
    layer(torch.randn(3, samples, 4))[0].sum().backward()


def six_terms(size):
    parts = [real_couplings(kind, size) for kind in ("dense", "hebbian", "sum")]
    parts += [hop.LowRank(*torch.randn(2, 40, size)), hop.Transformation.shift(size, 3)]
    return sum([torch.nn.Parameter(torch.ones(())) * part for part in parts[1:]], parts[0])


def rate_form(**settings):
    return hop.Continuous(form="rate", **settings)


CASES = {
    "sweeps": {
        "spins": lambda: sweeps(hop.Hebbian(hop.patterns.random(100, 300)), hop.Binary()),
        "dense": lambda: sweeps(real_couplings("dense", 300), hop.Binary()),
        "graded": lambda: sweeps(real_couplings("hebbian", 300), hop.Graded()),
        "sparse": lambda: sweeps(real_couplings("sparse", 300), hop.Binary(), torch.float64),
        "sum": lambda: sweeps(real_couplings("sum", 300), hop.Quantized([0, 1, 2]), torch.float64),
    },
    "steps": {
        "rings": lambda: recurrent("transformation", 256, 32),
        "leaky": lambda: recurrent("hebbian", 1024, 1000),
        "dense": lambda: recurrent("nonsymmetric", 512, 32),
        "noisy": lambda: steps(
            real_couplings("sum", 100), hop.Graded(), rate_form, 8, temperature=1
        ),
        "thermal": lambda: steps(six_terms(300), hop.Binary(), hop.Synchronous, 999, temperature=1),
        "ties": lambda: steps(six_terms(256), hop.Binary(tie="random"), hop.Synchronous, 32),
        "double": lambda: steps(six_terms(256), hop.Graded(), hop.Continuous, 999, torch.float64),
    },
}


def main(group):
    def build(kernel, programs, device, arguments):
        if arguments.get("sweeps") == 0:
            return
        for name in {"statuses", "steps"} & arguments.keys():
            arguments[name].fill_(1)
        for capability in CAPABILITIES:
            facts = facts_of(built(kernel, arguments, capability))
            print(json.dumps({"case": case, "kernel": kernel.__name__} | facts), flush=True)

    engine.launch = step_engine.launch = build
    step_engine.why_it_cannot_run = lambda *_: None
    step_engine.multiprocessors, table._lacks_a_gpu = lambda device: 100, lambda plan, cue: False
    first_use.start_checked = lambda entry, plan, cue: entry.start(plan, cue)
    for case, run in CASES[group].items():  # noqa: B007 (`build` reads it)
        run()


if __name__ == "__main__":
    main(sys.argv[1])
