"""Compile the Triton kernel for real GPUs, and print the target of each binary."""

import re

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

import torch_hopfield as hop
from tests.kernels.cases import real_couplings
from torch_hopfield.kernels.cuda import engine, sweeps
from torch_hopfield.plan.job import Job, Sweeps

if __name__ == "__main__":
    for kind, neurons, dtype in (
        ("dense", hop.Binary(), torch.float32),
        ("hebbian", hop.Graded(), torch.float32),
        ("sparse", hop.Binary(), torch.float64),
        ("sum", hop.Quantized([0, 1, 2]), torch.float64),
    ):
        terms = [term.lowered() for term in real_couplings(kind, 300).terms(dtype)]
        job, state = Job(terms, neurons.rules(), None, None, "random", [0], 0), torch.ones(2, 300)
        one = Sweeps(np.zeros((1, 300), np.uint32), np.zeros(1), np.zeros(1), 0)
        values = engine.arguments(job, state.to(dtype), 0)
        values |= engine.sweep_arguments(one, 1, False, state.device)
        constants = {name: value for name, value in values.items() if name.isupper()}
        signature = {
            name: "constexpr" if name in constants else mangle_type(values[name])
            for name in sweeps.advance.arg_names
        }
        for capability in (80, 90):
            source, target = (
                ASTSource(sweeps.advance, signature, constants),
                GPUTarget("cuda", capability, 32),
            )
            binary = triton.compile(source, target=target, options=engine.OPTIONS)
            assert binary.asm["cubin"]
            print(re.search(r"\.target (\w+)", binary.asm["ptx"])[1])
