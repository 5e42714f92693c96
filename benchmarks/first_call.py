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


LOOP = """
import statistics, time, torch, torch_hopfield as hop
patterns, times = hop.patterns.random(100, 1024), []
network = hop.HopfieldNetwork(hop.Hebbian(patterns))
cues = hop.patterns.corrupt(patterns[torch.arange(256) % 100], 0.15)
for _ in range(20):
    time.sleep(0.03); start = time.perf_counter(); network(cues)
    times.append(time.perf_counter() - start)
print(times[0], times[1] / statistics.median(times[10:]))
"""


def _figures(code: str, cache: str) -> list[float]:
    output = subprocess.check_output(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parent.parent,
        env=os.environ | {"NUMBA_CACHE_DIR": cache},
        stderr=subprocess.DEVNULL,
    )
    return list(map(float, output.split()))


def _from_an_empty_cache(code: str, rounds: int, processes: int = 1) -> list[float]:
    """The medians of what `code` prints, in so many processes that share the cache in turn."""
    figures = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as folder:
            figures.append([x for _ in range(processes) for x in _figures(code, folder)])
    return list(map(statistics.median, zip(*figures, strict=True)))


def run(setting: Setting) -> None:
    heading("The first call, with an empty cache")
    at_most("our import and a toy run, over `import torch`", _from_an_empty_cache(TOY, 5)[0], 1)
    heading("256 cues, N=1024, called in a loop")
    compiling, second, loading, _ = _from_an_empty_cache(LOOP, 3, processes=2)
    note("the first call, which compiles", f"{compiling:.1f} s")
    at_most("the second call over later ones", second, 1.5)
    note("the first call of the next process, which loads", f"{loading:.2f} s")
