"""`python -m benchmarks.gpu`, on the stand-in device."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import torch_hopfield as hop

ROOT = Path(__file__).parents[1]
pytestmark = [pytest.mark.slow, pytest.mark.cpu]
EXTRAS = ["scipy", "matplotlib", "sklearn", "pytest", "PIL", "pytorch_lightning", "transformers"]


def report_of(folder, prelude, *options):
    """Run it with a `prelude` in each of its processes."""
    (folder / "sitecustomize.py").write_text(prelude)
    command = [sys.executable, "-m", "benchmarks.gpu", "--device", "standin", "--small"]
    command += ["--report", folder / "report.md", *options]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    code = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True).returncode
    return code, (folder / "report.md").read_text("utf-8")


def test_it_checks_every_layer_without_any_extra(tmp_path):
    pytest.importorskip("triton", "3.3")
    code, report = report_of(tmp_path, f"import sys; sys.modules.update(dict.fromkeys({EXTRAS}))")
    assert code == 0 and " 0 FAILED, 4 skipped" in report, report
    layers = [name for name in hop.layers.__all__ if hasattr(getattr(hop, name), "forward")]
    assert len(layers) >= 10 and all(f"| {name}" in report for name in layers)


FAULTS = """
import os, torch, torch_hopfield as hop
def forward(self, x):
    if self.rule == "hebb":
        os._exit(3)
    return x * (1 + (self.rule == "delta" and not x.is_cpu))
hop.HebbianAttention.forward = forward
"""


def test_a_crash_and_a_wrong_result_do_not_stop_the_rest(tmp_path):
    code, report = report_of(tmp_path, FAULTS, "--only", "CPU HebbianAttention")
    verdicts = [line.split(" | ")[1:] for line in report.splitlines() if "| Hebbian" in line]
    assert code == 1 and [verdict for verdict, _ in verdicts] == ["FAILED", "FAILED", "ok"]
    assert "crashed" in verdicts[0][1] and "off by 1," in verdicts[1][1]
