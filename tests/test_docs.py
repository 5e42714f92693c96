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
    misuse = ['hop.Graded("tan")', "stochastic.run(object())", "weights.dense().indexx"]
    misuse.append("stochastic.run(cues).stat")
    lines = "".join(blocks(ROOT / "README.md", "python")).splitlines()
    (tmp_path / "readme.py").write_text("\n".join(lines + misuse), "utf-8")
    command = [sys.executable, "-m", "mypy", tmp_path / "readme.py"]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    refused = {int(line) - len(lines) for line in re.findall(r":(\d+): error", report)}
    assert refused == {1, 2, 3, 4}, report


def test_commands_name_scripts_and_targets_that_exist():
    text = "\n".join(page.read_text("utf-8") for page in PAGES)
    targets = set(re.findall(r"^(\w[\w.-]*):(?!=)", (ROOT / "Makefile").read_text(), re.M))
    assert set(re.findall(r"(?:`|^)make ([\w.-]*\w)", text, re.M)) == targets
    assert [x for x in re.findall(r"examples/[\w/]+\.\w+", text) if not (ROOT / x).exists()] == []


def test_the_index_links_every_example_and_shows_every_picture():
    folder = ROOT / "examples"
    linked = re.findall(r"[(\"]([\w/]+\.(?:py|png))", (folder / "README.md").read_text("utf-8"))
    paths = [*folder.rglob("*.py"), *folder.glob("pictures/**/*.png")]
    files = {path.relative_to(folder).as_posix() for path in paths}
    assert set(linked) == {name for name in files if not name.startswith("gallery/")}


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"^::: torch_hopfield\.(\w+)$", (ROOT / "docs/reference.md").read_text(), re.M
    )
    assert sorted(listed) == sorted(hop.__all__)


@pytest.mark.cpu
@pytest.mark.slow
def test_the_site_is_typeset_linked_and_whole_without_a_network(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    pages = {path: path.read_text("utf-8") for path in tmp_path.rglob("*.html")}
    del pages[tmp_path / "404.html"]
    for path, text in pages.items():
        assert not re.findall(r'<(?:script|link|img)\b[^>]*="(?:https?:)?//', text), path
        assert "$<code>" not in text, path
        targets = set(re.findall(r'<\w[^>]* (?:href|src)="([^":#]+)[#"]', text))
        assert [each for each in targets if not (path.parent / each).is_file()] == [], path

    assert all(tmp_path / "api" / f"{name}.html" in pages for name in hop.__all__)
    guide, entry = pages[tmp_path / "models.html"], pages[tmp_path / "api/SequenceMemory.html"]
    assert "<math" in guide and '<a href="api/Hebbian.html"><code>Hebbian' in guide
    assert "<code>nn.Module</code>" in entry and "SequenceMemory.forget" in entry
    assert "source/torch_hopfield/memories/sequence.py.html" in entry
