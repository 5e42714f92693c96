"""Compile the Triton kernel for real GPUs, and print what each binary holds, as lines of JSON."""

import json
import linecache
import re

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

import torch_hopfield as hop
from tests.engines.cases import real_couplings
from torch_hopfield.engines.cuda import engine, sweeps
from torch_hopfield.run.loop import Span
from torch_hopfield.run.plan import plan_for
from torch_hopfield.run.temperatures import TemperatureSchedule
from torch_hopfield.run.update_orders import Sweep


def source(couplings, neurons, dtype):
    terms = [term.lowered() for term in couplings.terms(dtype)]
    temperatures = TemperatureSchedule((1.0, 0.0), 2)
    plan = plan_for(terms, neurons, update_order=Sweep("random"), temperatures=temperatures)
    unbuilt = engine.TritonEngine(plan, torch.ones(2, 300).to(dtype), build=False)
    values = unbuilt.arguments | unbuilt.timing(Span(0, (0.0,), None, 0, 0))
    constants = {name: value for name, value in values.items() if name.isupper()}
    signature = {
        name: "constexpr" if name in constants else mangle_type(values[name])
        for name in sweeps.advance.arg_names
    }
    return ASTSource(sweeps.advance, signature, constants)


def barriers(ptx):
    """The line of source behind each barrier."""
    files, found, place = dict(re.findall(r'\.file\s+(\d+)\s+"([^"]+)"', ptx)), [], None
    for line in ptx.splitlines():
        if located := re.match(r"\s*\.loc\s+(\d+)\s+(\d+)", line):
            place = files[located[1]], int(located[2])
        elif re.match(r"\s*(bar|barrier)\.", line):
            found.append(linecache.getline(*place).strip())
    return found


if __name__ == "__main__":
    cases = {
        "spins": (hop.Hebbian(hop.patterns.random(100, 300)), hop.Binary(), torch.float32),
        "dense": (real_couplings("dense", 300), hop.Binary(), torch.float32),
        "graded": (real_couplings("hebbian", 300), hop.Graded(), torch.float32),
        "sparse": (real_couplings("sparse", 300), hop.Binary(), torch.float64),
        "sum": (real_couplings("sum", 300), hop.Quantized([0, 1, 2]), torch.float64),
    }
    for name, case in cases.items():
        for capability in (80, 90):
            target = GPUTarget("cuda", capability, 32)
            binary = triton.compile(source(*case), target=target, options=engine.OPTIONS)
            ptx = binary.asm["ptx"]
            facts = {"case": name, "target": re.search(r"\.target (\w+)", ptx)[1]}
            facts |= {"bytes": len(binary.asm["cubin"]), "float64": ".f64" in ptx}
            print(json.dumps(facts | {"barriers": barriers(ptx)}))
