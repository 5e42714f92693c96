"""The tutorials' pictures, each made by the code on its page."""

import contextlib
import re
from pathlib import Path

PAGES = Path(__file__).parents[2] / "docs" / "tutorials"


def draw(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for page in sorted(PAGES.glob("*.md")):
        blocks = re.findall(r"^```python\n(.*?)^```$", page.read_text("utf-8"), re.S | re.M)
        with contextlib.chdir(folder):
            exec(compile("\n".join(blocks), str(page), "exec"), {"__name__": "__main__"})
