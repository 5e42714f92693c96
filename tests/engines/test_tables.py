"""An entry that is missing from a table, or from a kernel, raises."""

import re
import shutil
from pathlib import Path
from typing import get_args

import pytest
import torch

import torch_hopfield as hop
from torch_hopfield.engines.cpu.support import cache
from torch_hopfield.fast_weights import RULES
from torch_hopfield.run.activations import ACTIVATIONS, KINDS_BY_NAME

pytestmark = pytest.mark.cpu
PACKAGE = Path(hop.__file__).parent


def test_the_tables_hold_the_names_in_the_hints():
    assert set(get_args(hop.hints.Activation)) == KINDS_BY_NAME.keys()
    assert set(get_args(hop.hints.WritingRule)) == RULES.keys()


def network_with(dynamics):
    neurons = hop.Graded()
    neurons.activation = "new"
    return hop.HopfieldNetwork(hop.Dense([[0.0]]), neurons, dynamics, bias=3)


@pytest.mark.parametrize(
    "dynamics",
    [
        hop.Asynchronous(backend="numba"),
        hop.Synchronous(backend="numba"),
        pytest.param(hop.Asynchronous(backend="triton"), marks=pytest.mark.slow),
    ],
)
def test_a_kernel_refuses_an_activation_that_it_lacks(dynamics, monkeypatch):
    monkeypatch.setitem(KINDS_BY_NAME, "new", 99)
    monkeypatch.setitem(ACTIVATIONS, 99, ACTIVATIONS[KINDS_BY_NAME["relu"]])
    assert network_with(hop.Synchronous(backend="torch"))(torch.zeros(1)) == 3
    with pytest.raises(NotImplementedError, match="kind 99"):
        network_with(dynamics)(torch.zeros(1))


def test_an_activation_that_is_not_in_the_table_raises(monkeypatch):
    monkeypatch.setitem(KINDS_BY_NAME, "new", 98)
    with pytest.raises(KeyError):
        network_with(hop.Synchronous(backend="torch"))(torch.zeros(1))


def test_an_unknown_fast_weight_rule_raises():
    layer = hop.HebbianAttention(4, 2)
    layer.rule = "oja"
    with pytest.raises(ValueError, match="rule must be one of"):
        layer(torch.ones(3, 4))


def test_only_an_edit_to_code_in_run_discards_the_kernels(tmp_path):
    for folder in ("run", "engines"):
        shutil.copytree(PACKAGE / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__py*"))
    before = cache.digest_of_sources(tmp_path)
    for path in (tmp_path / "run").glob("*.py"):
        path.write_text(
            "# A comment.\n" + path.read_text("utf-8").replace('"""', '"""New. ', 1), "utf-8"
        )
    assert cache.digest_of_sources(tmp_path) == before
    noise = tmp_path / "run" / "noise.py"
    noise.write_text(noise.read_text("utf-8").replace("BITS = 23", "BITS = 22"), "utf-8")
    assert cache.digest_of_sources(tmp_path) != before


def test_the_digest_covers_every_constant_that_a_kernel_takes_from_run():
    for path in (PACKAGE / "engines" / "cpu").rglob("*.py"):
        source = path.read_text("utf-8")
        if re.search(r"^@(kernel|inline|helper|overload)", source, re.MULTILINE):
            used = {*re.findall(r"run\.(\w+) import .*\b[A-Z_]{4,}\b", source)}
            used |= {*re.findall(r"\.run import (\w+)", source)}
            # The constant of `terms` serves the packing alone.
            assert used - {"terms"} <= set(cache.COMPILED_IN), path
