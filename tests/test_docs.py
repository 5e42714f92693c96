"""Every Python block of the README and the manual runs. Blocks of one page share their names."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import torch_hopfield as hop

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.cpu
@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)


@pytest.mark.cpu
@pytest.mark.slow
def test_the_readme_passes_mypy_and_misuse_does_not(tmp_path):
    misuse = ['hop.Graded("tan")', "memory(object())", "memory(images).indexx", "found.angel"]
    lines = "".join(blocks(ROOT / "README.md", "python")).splitlines()
    (tmp_path / "readme.py").write_text("\n".join(lines + misuse), "utf-8")
    command = [sys.executable, "-m", "mypy", tmp_path / "readme.py"]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    refused = {int(line) - len(lines) for line in re.findall(r":(\d+): error", report)}
    assert refused == {1, 2, 3, 4}, report


def test_commands_name_scripts_and_targets_that_exist():
    text = "\n".join(page.read_text("utf-8") for page in PAGES)
    targets = set(re.findall(r"^([\w-]+):(?!=)", (ROOT / "Makefile").read_text(), re.M))
    assert set(re.findall(r"(?:`|^)make ([\w-]+)", text, re.M)) == targets
    paths = [*ROOT.glob("examples/*.py"), *ROOT.glob("examples/training/*.py")]
    scripts = {path.relative_to(ROOT).as_posix() for path in paths}
    helpers = {"examples/common.py", "examples/texts.py", "examples/training.py"}
    assert set(re.findall(r"examples/(?:training/)?\w+\.py", text)) == scripts - helpers


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"^::: torch_hopfield\.(\w+)$", (ROOT / "docs/reference.md").read_text(), re.M
    )
    assert sorted(listed) == sorted(hop.__all__)
