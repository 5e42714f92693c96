"""Find which crop of a photograph a turned, zoomed and shifted view shows."""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import ndimage
from sklearn.datasets import load_sample_image

import torch_hopfield as hop

arguments = argparse.ArgumentParser(description=__doc__)
arguments.add_argument("--output", type=Path, default=Path("outputs"))
arguments.add_argument("--seed", type=int, default=0)
options = arguments.parse_args()
photo, rng = load_sample_image("china.jpg") / 255, np.random.default_rng(options.seed)
centres = [(row, column) for row in (140, 210, 280, 350) for column in range(100, 320, 70)]


def view(centre: tuple[int, int], angle: float = 0, zoom: float = 1) -> torch.Tensor:
    """64 × 64 pixels around `centre`, with the channels first."""
    around = photo[centre[0] - 70 : centre[0] + 70, centre[1] - 70 : centre[1] + 70]
    cos, sin = np.cos(np.radians(angle)) / zoom, np.sin(np.radians(angle)) / zoom
    back = np.array([[cos, sin], [-sin, cos]])
    start = 69.5 - back @ [31.5, 31.5]
    planes = [
        ndimage.affine_transform(p, back, start, (64, 64), order=1)
        for p in around.transpose(2, 0, 1)
    ]
    return torch.tensor(np.stack(planes)).float()


memory = hop.OrbitMemory((3, 64, 64), hop.Poses()).store([view(centre) for centre in centres])
angles, zooms = rng.uniform((-180, 0.7), (180, 1.4), (len(centres), 2)).T
moved = centres + rng.integers(-8, 9, (len(centres), 2))
cues = 0.7 * torch.stack([view(*pose) for pose in zip(moved, angles, zooms, strict=True)]) + 0.1
found = memory.recognize(cues)

print(f"{(found.index == torch.arange(len(cues))).sum()} of {len(cues)} recognised")
for k in range(3):
    truth = f"turned by {angles[k]:.1f}° and zoomed {zooms[k]:.2f} times"
    print(f"{truth}: found {found.angle[k]:.1f}° and {found.scale[k]:.2f}")
covered = memory.transform(
    torch.nn.functional.pad(torch.ones(3, 62, 62), (1,) * 4).expand_as(cues), found.element
)
rows = {"cue": cues, "recognised": found.state, "in the cue's pose": found.posed * covered}
figure, shown = Figure((10.4, 3.5)), torch.cat([row[::2] for row in rows.values()])
hop.plot.patterns(shown, columns=8, row_labels=list(rows), ax=figure.subplots())
options.output.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output / "photograph.png", bbox_inches="tight")
print(f"Saved {options.output / 'photograph.png'}")
