"""Timing, peak memory and the report."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch

# OpenMP threads spin for a while after their work; a pause keeps that out of the next timing.
PAUSE = 0.03


class Setting(NamedTuple):
    device: torch.device
    data: Path | None


class Timing(NamedTuple):
    seconds: float
    result: Any


def timed(work: Callable[[], Any]) -> Timing:
    time.sleep(PAUSE)
    start = time.perf_counter()
    result = work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return Timing(time.perf_counter() - start, result)


def side_by_side(rounds: int, **contenders: Callable[[], Any]) -> dict[str, Timing]:
    """Median times after one warm-up. Contenders take turns, so drift hits all alike."""
    results = {name: work() for name, work in contenders.items()}
    times = [[timed(work).seconds for work in contenders.values()] for _ in range(rounds)]
    medians = map(statistics.median, zip(*times, strict=True))
    return {name: Timing(t, results[name]) for name, t in zip(contenders, medians, strict=True)}


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a module-level function in a new interpreter; arguments and result go as JSON."""
    code = (
        f"import json; from {function.__module__} import {function.__name__} as call; "
        f"print(json.dumps(call(*json.loads({json.dumps(arguments)!r}))))"
    )
    root = Path(__file__).parent.parent
    output = subprocess.check_output([sys.executable, "-c", code], cwd=root, text=True)
    return json.loads(output.splitlines()[-1])


def _status_megabytes(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def resident_megabytes() -> float:
    return _status_megabytes("VmRSS")


def peak_megabytes() -> float:
    """The most memory that this process has held. Linux only."""
    return _status_megabytes("VmHWM")


def tensor_megabytes(work: Callable[[], Any], device: torch.device) -> float:
    """The most tensor memory that `work` holds at once."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        work()
        return (torch.cuda.max_memory_allocated() - before) / 2**20
    with torch.profiler.profile(profile_memory=True) as profile:
        work()
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = torch.tensor([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())])
    return float(changes.cumsum(0).max()) / 2**20


def heading(text: str) -> None:
    print(f"\n{text}", flush=True)


def note(label: str, text: str) -> None:
    print(f"  {label:<46} {text}", flush=True)


def report(times: dict[str, Timing]) -> list[Timing]:
    for name, timing in times.items():
        note(name, f"{timing.seconds * 1e3:.1f} ms")
    return list(times.values())


def at_least(label: str, value: float, target: float, unit: str = "x") -> None:
    _verdict(label, f"{value:.5g}{unit}", f">= {target:g}{unit}", value >= target)


def at_most(label: str, value: float, target: float, unit: str = "x") -> None:
    _verdict(label, f"{value:.4g}{unit}", f"<= {target:g}{unit}", value <= target)


def _verdict(label: str, value: str, target: str, met: bool) -> None:
    note(label, f"{value:<12} target {target:<12} {'met' if met else 'MISSED'}")
