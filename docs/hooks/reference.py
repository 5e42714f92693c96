"""Give each entry of reference.md a page, and link every mention of one to it."""

import html
import inspect
import re
from functools import cache
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from mkdocs.utils import get_relative_url
from torch import nn

ROOT, PACKAGE = Path(__file__).parents[2], "torch_hopfield"
ENTRY = re.compile(rf"^::: {PACKAGE}\.([\w.]+)$", re.M)
# Code in running text. The first three alternatives pass over what must not get a link.
MENTION = re.compile(
    r"<pre\b.*?</pre>|<(a|autoref|h\d)\b.*?</\1>|\$<code>.*?</code>\$"
    r"|<code>(?:hop\.)?(?P<name>[\w.]+)(?:\([^<]*)?</code>",
    re.S,
)
# These are more often an argument, or a plain word, than a module.
AMBIGUOUS = {"patterns", "rules", "plot"}


def find(name: str) -> Any:
    return resolve_name(f"{PACKAGE}.{name}")


def members(name: str, kind: Any) -> list[str]:
    """The public classes or functions of a module."""
    names = getattr(find(name), "__all__", ()) if inspect.ismodule(find(name)) else ()
    return [f"{name}.{each}" for each in names if kind(find(f"{name}.{each}"))]


@cache
def sections() -> dict[str, list[str]]:
    """The pages under each heading. A module is followed by its classes."""
    found = {}
    for part in (ROOT / "docs/reference.md").read_text("utf-8").split("\n## ")[1:]:
        names = [[name, *members(name, inspect.isclass)] for name in ENTRY.findall(part)]
        found[part.partition("\n")[0]] = [name for group in names for name in group]
    return found


@cache
def pages() -> list[str]:
    return [name for names in sections().values() for name in names]


@cache
def addresses() -> dict[str, str]:
    """By each way to write a name: with its module, and without it if that is unique."""
    found = {name: f"api/{name}.html" for name in pages()}
    for page in pages():
        for name in members(page, inspect.isfunction):
            found[name] = f"api/{page}.html#{PACKAGE}.{name}"
    short = [name.rpartition(".")[2] for name in found]
    for alias, name in zip(short, list(found), strict=True):
        if short.count(alias) == 1 and ("_" in alias or alias[0].isupper()):
            found.setdefault(alias, found[name])
    return {name: address for name, address in found.items() if name not in AMBIGUOUS}


def table(names: list[str], folder: str) -> str:
    summaries = (" ".join(inspect.getdoc(find(x)).split("\n\n")[0].split()) for x in names)
    rows = (
        f"| [`{name}`]({folder}{name}.md) | {summary} |\n"
        for name, summary in zip(names, summaries, strict=True)
    )
    return f"| Name | Summary |\n| --- | --- |\n{''.join(rows)}"


def page_of(name: str) -> str:
    classes, options = members(name, inspect.isclass), ""
    if classes:
        kept = [x.rpartition(".")[2] for x in members(name, lambda x: not inspect.isclass(x))]
        options = f"    options:\n      members: {kept}\n\n## Classes\n\n{table(classes, '')}"
    return f"---\ntitle: {name}\n---\n::: {PACKAGE}.{name}\n{options}"


def origin(name: str, url: str) -> str:
    """The public base classes and a link to the source."""
    thing = inspect.unwrap(find(name))
    named = {id(find(each)): each for each in pages()} | {id(nn.Module): "nn.Module"}
    named |= {id(each): each.__name__ for each in (tuple, UserWarning, RuntimeError, ValueError)}
    bases = [named[id(base)] for base in getattr(thing, "__mro__", ())[1:] if id(base) in named]
    path = Path(inspect.getfile(thing)).relative_to(ROOT).as_posix()
    line = f'Source: <a href="{get_relative_url(f"source/{path}.html", url)}">{path}</a>'
    listed = ", ".join(f"<code>{base}</code>" for base in bases)
    return f'<p class="origin">{f"Bases: {listed} · " if bases else ""}{line}</p>'


def on_config(config: MkDocsConfig) -> None:
    api = next(entry["API"] for entry in config.nav if "API" in entry)
    api[1:] = [{title: [f"api/{x}.md" for x in names]} for title, names in sections().items()]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name in pages():
        files.append(File.generated(config, f"api/{name}.md", content=page_of(name)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    if page.file.src_uri != "reference.md":
        return markdown
    tables = (f"## {title}\n\n{table(names, 'api/')}" for title, names in sections().items())
    return "\n".join(["# API\n", *tables])


def on_page_content(content: str, page: Page, **_: Any) -> str:
    def link(match: re.Match[str]) -> str:
        name = match["name"] or ""
        address = addresses().get(name) or addresses().get(name.rpartition(".")[0])
        if address is None or address == page.url:
            return match[0]
        return f'<a href="{html.escape(get_relative_url(address, page.url))}">{match[0]}</a>'

    if page.url.startswith("api/"):
        content = content.replace("</h1>", f"</h1>{origin(page.file.name, page.url)}", 1)
    return MENTION.sub(link, content)
