"""Run the benchmarks: python -m benchmarks [suite ...]."""

import argparse
import importlib
import os
import platform
import warnings
from pathlib import Path

import torch

import torch_hopfield as hop
from torch_hopfield.engines import compiling

from .harness import Setting

SUITES = (
    "first_call",
    "engines",
    "overhead",
    "launches",
    "recall",
    "dynamics",
    "driven",
    "training",
    "estimates",
    "recurrent",
    "transformations",
    "memories",
    "basins",
    "research",
    "poses",
    "pictures",
    "strangers",
    "acceptance",
    "sampling",
    "scale",
    "layers",
    "fast_weights",
    "vectors",
    "keys",
    "optimization",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="suite", help=f"any of {', '.join(SUITES)}")
    parser.add_argument("--device", default="cpu", type=torch.device)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--data", type=Path, help="a folder of Gset, TSPLIB and CLINC150 files")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"no suite is called {unknown.pop()}; choose from {', '.join(SUITES)}")
    if arguments.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda needs a GPU and a CUDA build of torch")
    torch.set_num_threads(arguments.threads)
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")
    os.environ["OMP_NUM_THREADS"] = str(arguments.threads)
    # The recall benchmark loads its memory on purpose to where some patterns are not stable.
    warnings.filterwarnings("ignore", ".*patterns are not stable", hop.HopfieldWarning)
    # Only `first_call` is about the wait for a kernel, and it starts processes of its own.
    compiling.AT_ONCE = 0.0
    on_gpu = arguments.device.type == "cuda"
    hardware = torch.cuda.get_device_name(arguments.device) if on_gpu else platform.machine()
    print(f"torch {torch.__version__} on {hardware}, {arguments.threads} threads")
    print("dwave-samplers is single-threaded; hopfieldkit has NumPy's threads")
    for suite in arguments.suites or SUITES:
        torch.manual_seed(0)
        importlib.import_module(f"benchmarks.{suite}").run(
            Setting(arguments.device, arguments.data)
        )


if __name__ == "__main__":
    main()
