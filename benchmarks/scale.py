"""Very large networks, and the first call. Memory is measured in processes of its own."""

import statistics
import time
from collections.abc import Callable

import torch

from .harness import (
    Setting,
    at_least,
    at_most,
    heading,
    in_new_process,
    note,
    peak_megabytes,
    resident_megabytes,
    side_by_side,
    timed,
)


def _recall(size: int, count: int, cues: int, device: str) -> Callable[[], float]:
    """One recall from 15% noise, which gives the mean overlap."""
    import torch_hopfield as hop

    patterns = hop.patterns.random(count, size, device=device)
    memory = hop.AssociativeMemory(size).to(device).store(patterns)
    noisy = hop.patterns.corrupt(patterns[:cues], 0.15)
    return lambda: float((memory(noisy) * patterns[:cues]).mean())


def large_recall(size: int, count: int, cues: int, device: str) -> dict[str, float]:
    with_torch, overlap = resident_megabytes(), _recall(size, count, cues, device)()
    return {"peak": peak_megabytes(), "added": peak_megabytes() - with_torch, "overlap": overlap}


def first_call(device: str) -> tuple[float, float]:
    start = time.perf_counter()
    import torch_hopfield as hop

    imported = time.perf_counter() - start
    patterns = torch.randn(5, 100, device=device).sign()
    call = timed(lambda: hop.AssociativeMemory(100).to(device).store(patterns)(patterns))
    return imported, call.seconds


def run(setting: Setting) -> None:
    device = str(setting.device)
    heading("Large networks (host memory of the whole process, patterns included)")
    runs = {}
    for size, count, cues in ((200_000, 50, 8), (100_000, 100, 4), (1_000_000, 100, 4)):
        runs[size] = found = in_new_process(large_recall, size, count, cues, device)
        note(
            f"N={size:,}, p={count}, {cues} cues",
            f"peak {found['peak']:.0f} MB, {found['added']:.0f} MB on top of torch",
        )
    small, large = runs[100_000], runs[1_000_000]
    at_least("lowest mean overlap", min(found["overlap"] for found in runs.values()), 1, "")
    at_most("N=200,000: memory on top of torch", runs[200_000]["added"], 1000, " MB")
    at_most("N=1,000,000: peak memory", large["peak"], 2000, " MB")
    quick, slow = side_by_side(
        11, small=_recall(100_000, 100, 4, device), large=_recall(1_000_000, 100, 4, device)
    ).values()
    note("N=100,000 and N=1,000,000", f"{quick.seconds * 1e3:.0f} and {slow.seconds * 1e3:.0f} ms")
    at_most("time at N=1,000,000 over N=100,000", slow.seconds / quick.seconds, 12)
    at_most("memory at N=1,000,000 over N=100,000", large["added"] / small["added"], 12)

    heading("A new process, kernel cache warm")
    imports, calls = zip(*[in_new_process(first_call, device) for _ in range(6)][1:], strict=True)
    at_most("import on top of torch", statistics.median(imports), 0.3, " s")
    at_most("first store and recall", statistics.median(calls), 1.5, " s")
