"""What a newcomer waits for: new processes, with no kernel on disk."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from .harness import Setting, at_most, heading, note

TOY = """
import time; start = time.perf_counter()
import torch; middle = time.perf_counter()
import torch_hopfield as hop
patterns = hop.patterns.random(5, 100)
hop.AssociativeMemory(100).store(patterns)(hop.patterns.corrupt(patterns[0], 0.1))
print((time.perf_counter() - middle) / (middle - start))
"""
DEMO = """
import time, torch_hopfield as hop
patterns, dynamics = hop.patterns.random(100, 784), hop.Asynchronous(backend="numba")
memory = hop.AssociativeMemory(784, "projection", dynamics=dynamics).store(patterns)
start = time.perf_counter(); memory(patterns); print(time.perf_counter() - start)
"""


def _with_an_empty_cache(code: str, rounds: int) -> float:
    figures = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as folder:
            output = subprocess.check_output(
                [sys.executable, "-c", code],
                cwd=Path(__file__).parent.parent,
                env=os.environ | {"NUMBA_CACHE_DIR": folder},
                stderr=subprocess.DEVNULL,
            )
        figures.append(float(output))
    return statistics.median(figures)


def run(setting: Setting) -> None:
    heading("The first call, with an empty cache")
    at_most("our import and a toy run, over `import torch`", _with_an_empty_cache(TOY, 5), 1)
    note("compiling the kernels for `make demo`", f"{_with_an_empty_cache(DEMO, 3):.1f} s")
