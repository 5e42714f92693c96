"""Bring the examples' index, and a highlighted copy of each source file, into the site."""

import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from mkdocs.utils import get_relative_url

ROOT = Path(__file__).parents[2]
LISTING = """---
search:
  exclude: true
hide: [toc]
---
# {name}

``````python linenums="1"
{code}``````
"""


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in (*ROOT.glob("examples/**/*.py"), *ROOT.glob("torch_hopfield/**/*.py")):
        name = path.relative_to(ROOT).as_posix()
        listing = LISTING.format(name=f"`{name}`", code=path.read_text("utf-8"))
        files.append(File.generated(config, f"source/{name}.md", content=listing))
    for path in ROOT.glob("examples/pictures/**/*.png"):
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))

    index = (ROOT / "examples/README.md").read_text("utf-8").replace("(../docs/", "(../")
    index = re.sub(r"\(([\w/]+\.py)\)", r"(../source/examples/\1.md)", index)
    index = index.replace("[gallery/](gallery)", "`gallery/`")
    files.append(File.generated(config, "examples/README.md", content=index))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """In the repository the examples lie beside this folder, and in the site within it."""
    markdown = markdown.replace("../examples/", "examples/")

    def link(match: re.Match[str]) -> str:
        target = get_relative_url(f"source/{match[1]}.md", page.file.src_uri)
        return f"[{match[0]}]({target})"

    listing = page.file.src_uri.startswith("source/")
    return markdown if listing else re.sub(r"`(examples/[\w/]+\.py)[^`]*`", link, markdown)
