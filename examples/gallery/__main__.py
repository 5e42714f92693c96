"""Regenerate the gallery of published results, and the tutorials' pictures."""

import argparse
import inspect
import io
import warnings
from pathlib import Path

import classical
import graded
import index
import ruijgrok_coolen
import sites
import torch
import tutorials
from matplotlib.figure import Figure
from PIL import Image
from table import Row, as_markdown
from tqdm import tqdm

import torch_hopfield as hop

EXPERIMENTS = (
    ruijgrok_coolen.overlap_flow,
    ruijgrok_coolen.line,
    ruijgrok_coolen.plane,
    ruijgrok_coolen.wavelength,
    ruijgrok_coolen.invariance,
    graded.flip_flop,
    graded.clue,
    classical.damage,
    classical.state_space,
    classical.parallel_updates,
    classical.capacity,
    classical.mixtures,
    classical.multilevel,
    sites.potts,
    sites.phases,
    sites.unlearning,
)
INTRODUCTION = """# Gallery

`make gallery` writes this page and its pictures. Dots are simulations. So are lines that go from
dot to dot, and the runs of the flip-flop; other lines are theory. Where a paper gives no number,
the table sets the measurement beside the theory alone.
"""


def save_small(figure: Figure, path: Path) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=80)
    index.save_with_palette(Image.open(buffer).convert("RGB"), path)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python examples/gallery", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[2] / "docs")
    parser.add_argument("--index", action="store_true", help="redraw the examples' index instead")
    options = parser.parse_args()
    if options.index:
        index.draw()
        return
    folder = options.output
    (folder / "gallery").mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", ".*patterns are not stable", hop.HopfieldWarning)
    rows: list[Row] = []
    sections = []
    for experiment in (bar := tqdm(EXPERIMENTS, unit="figure")):
        bar.set_description(experiment.__name__)
        torch.manual_seed(0)
        figure, picture = (
            Figure((11, 3.6), layout="constrained"),
            f"gallery/{experiment.__name__}.png",
        )
        rows += experiment(figure)
        save_small(figure, folder / picture)
        title, _, caption = (inspect.getdoc(experiment) or "").partition(".\n\n")
        sections.append(f"## {title}\n\n{caption}\n\n![{title}]({picture})\n")
    page = "\n".join([INTRODUCTION, as_markdown(rows), *sections])
    (folder / "gallery.md").write_text(page, encoding="utf-8")
    print(f"Saved {folder / 'gallery.md'}")
    tutorials.draw(folder / "tutorials")


if __name__ == "__main__":
    main()
