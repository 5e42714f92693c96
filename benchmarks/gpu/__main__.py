"""Check every kernel and layer on a GPU against the CPU, time them, and write one report.

It needs no network and no package beyond the core's. The items run in a second process, which
starts anew after one that crashes or hangs.
"""

import argparse
import json
import os
import platform
import queue
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import TextIO

import torch

import torch_hopfield as hop

from . import checks, timings
from .items import Item, Setting, Skipped

ITEMS: list[Item] = [*checks.ITEMS, *timings.ITEMS, *checks.LAST_ITEMS]
MOST_SECONDS, MOST_SECONDS_PER_ITEM = 450, 90
MARK = "result: "


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--device", default="cuda", help="cuda, cuda:1, mps, or standin")
    parser.add_argument("--report", type=Path, default=Path("gpu-report.md"))
    parser.add_argument("--small", action="store_true", help="tiny sizes, whose times mean nothing")
    parser.add_argument("--only", default="", help="just the items whose section or name has this")
    parser.add_argument("--worker", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    items = [
        item for item in ITEMS if options.only.lower() in f"{item.section} {item.name}".lower()
    ]
    if not items:
        parser.error(f"no section and no item is called {options.only!r}")
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("it needs a GPU and a CUDA build of torch; try --device standin --small")
    if options.worker is not None:
        return work(items[options.worker :], options.device, options.small)
    try:
        report = options.report.open("w", encoding="utf-8")
    except OSError as error:
        parser.error(f"cannot write {options.report} ({error.strerror}); choose another --report")
    with report:
        failures = write(report, items, options.device)
    print(f"\nThe report is in {options.report}.")
    raise SystemExit(1 if failures else 0)


def write(report: TextIO, items: list[Item], device: str) -> int:
    """Write each line as soon as it is known, and count the failures."""

    def say(line: str) -> None:
        print(line, flush=True)
        print(line, file=report, flush=True)

    start, section, verdicts = time.monotonic(), None, []
    say(f"# torch_hopfield {hop.__version__} on {hardware(device)}\n")
    versions = ", ".join(f"{name} {version_of(name)}" for name in ("torch", "triton", "fla-core"))
    say(f"{versions}, Python {platform.python_version()}, {platform.system()}")
    for item, (verdict, text) in zip(items, results(len(items), start + MOST_SECONDS), strict=True):
        if item.section != section:
            section = item.section
            say(f"\n## {section}\n\n| Item | Verdict | Result |\n| --- | --- | --- |")
        say(f"| {item.name} | {verdict} | {' '.join(text.replace('|', '/').split())[:400]} |")
        verdicts.append(verdict)
    counts = ", ".join(f"{verdicts.count(each)} {each}" for each in ("ok", "FAILED", "skipped"))
    say(f"\n{counts}, in {time.monotonic() - start:.0f} s.")
    return verdicts.count("FAILED")


def results(count: int, deadline: float) -> Iterator[tuple[str, str]]:
    """The verdict and the text of each item, from as many workers as it takes."""
    done = 0
    while done < count and time.monotonic() < deadline:
        command = [sys.executable, "-m", __package__, *sys.argv[1:], "--worker", str(done)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8") as worker:
            lines: queue.Queue[str | None] = queue.Queue()
            threading.Thread(target=listen, args=(worker.stdout, lines), daemon=True).start()
            usable = True
            try:
                while usable and done < count:
                    patience = min(MOST_SECONDS_PER_ITEM, deadline - time.monotonic())
                    verdict, text, usable = next_result(lines, max(0, patience))
                    done += 1
                    yield verdict, text
            finally:
                worker.kill()
    yield from [("skipped", "the time was up")] * (count - done)


def listen(output: TextIO, lines: "queue.Queue[str | None]") -> None:
    for line in output:
        if line.startswith(MARK):
            lines.put(line.removeprefix(MARK))
    lines.put(None)


def next_result(lines: "queue.Queue[str | None]", seconds: float) -> tuple[str, str, bool]:
    """A verdict, its text, and whether the worker can go on."""
    try:
        line = lines.get(timeout=seconds)
    except queue.Empty:
        late = seconds < MOST_SECONDS_PER_ITEM
        return ("skipped", "the time was up", False) if late else ("FAILED", "it hangs", False)
    return ("FAILED", "the process crashed", False) if line is None else tuple(json.loads(line))


def work(items: list[Item], name: str, small: bool) -> None:
    if name == "standin":
        from tests import standin

        os.environ["TRITON_INTERPRET"] = "1"
        standin.register()
        warnings.simplefilter("ignore", RuntimeWarning)
    # A kernel that fails its check must fail its item.
    warnings.filterwarnings("error", "the GPU kernel", hop.HopfieldWarning)
    for item in items:
        torch.manual_seed(0)
        try:
            result = "ok", item.run(Setting(torch.device(name), small)), True
        except Skipped as reason:
            result = "skipped", str(reason), True
        except Exception as error:  # after a fault of the GPU, the process is of no more use
            result = "FAILED", f"{type(error).__name__}: {error}", isinstance(error, AssertionError)
        print(f"\n{MARK}{json.dumps(result)}", flush=True)


def hardware(device: str) -> str:
    if not device.startswith("cuda"):
        return "the stand-in device, whose times mean nothing" if device == "standin" else device
    card = torch.cuda.get_device_properties(torch.device(device))
    return (
        f"{card.name} (sm_{card.major}{card.minor}, {card.multi_processor_count} multiprocessors)"
    )


def version_of(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "missing"


if __name__ == "__main__":
    main()
