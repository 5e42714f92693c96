"""The pictures of the examples' index, each made by its script."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

EXAMPLES, WIDEST = Path(__file__).parents[1], 640


def save_with_palette(picture: Image.Image, path: Path) -> None:
    picture.quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def draw() -> None:
    """`pictures/training/hebbian.png` comes from `training/hebbian.py`, and so on."""
    for name in re.findall(r"pictures/([\w/]+)\.png", (EXAMPLES / "README.md").read_text("utf-8")):
        script, target = EXAMPLES / f"{name}.py", EXAMPLES / "pictures" / f"{name}.png"
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run([sys.executable, script], cwd=folder, check=True)
            with Image.open(Path(folder, "outputs", target.name)) as file:
                picture = file.convert("RGB")
        picture.thumbnail((WIDEST, WIDEST))
        target.parent.mkdir(parents=True, exist_ok=True)
        save_with_palette(picture, target)
