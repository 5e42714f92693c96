"""The project's files install it, around whatever torch a user has."""

import runpy
import subprocess
import sys
import tarfile
import tomllib
from pathlib import Path

import pytest
import torch
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
pytestmark = pytest.mark.cpu


def pins(name):
    lines = (ROOT / name).read_text().splitlines()
    return dict(line.split("==") for line in lines if line and not line.startswith("#"))


def test_the_lowest_constraints_are_the_floors_of_the_dependencies():
    lowest = pins("constraints-lowest.txt")
    for requirement in map(Requirement, PROJECT["dependencies"]):
        (floor,) = (part.version for part in requirement.specifier if part.operator == ">=")
        assert (floor + ".0.0").startswith(lowest[requirement.name])


@pytest.mark.parametrize("required_by_torch", ["3.2.0", "3.7.1"])
def test_no_file_argues_with_torch_over_triton(required_by_torch):
    (triton,) = map(Requirement, PROJECT["optional-dependencies"]["cuda"])
    assert required_by_torch in triton.specifier
    assert "triton" not in pins("constraints.txt") | pins("constraints-lowest.txt")
    assert "triton" not in pins("constraints-2.11.txt")


@pytest.mark.parametrize("share", [True, False])
@pytest.mark.slow
def test_a_new_environment_keeps_the_torch_that_is_there(share, tmp_path, monkeypatch):
    monkeypatch.setattr("venv.EnvBuilder._setup_pip", lambda *_: None)
    script = runpy.run_path(str(ROOT / ".ci" / "install.py"))
    python = script["create"](tmp_path / "venv", share)
    kept = script["pins_for"](python, ROOT / "constraints.txt", False)
    assert ("torch==" in kept) != share
    assert "numba==" in kept
    if share:
        assert script["ask"](python, "import torch; print(torch.__file__)") == torch.__file__


def test_the_sdist_holds_all_that_the_tests_read(tmp_path):
    command = [sys.executable, "-m", "build", "--sdist", "--no-isolation", "--outdir", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as archive:
        packed = {name.partition("/")[2] for name in archive.getnames()}
    folders = ("tests", "examples", "docs", "torch_hopfield", ".ci")
    files = [path for folder in folders for path in (ROOT / folder).rglob("*") if path.is_file()]
    needed = {p.relative_to(ROOT).as_posix() for p in files if "__pycache__" not in p.parts}
    assert needed | {"conftest.py", "Makefile", "constraints.txt"} <= packed
