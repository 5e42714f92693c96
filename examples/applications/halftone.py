"""Turn a photograph into dots by energy descent, beside thresholding and Floyd-Steinberg."""

import argparse
from pathlib import Path

import image_files
import numpy as np
import torch
from matplotlib import cbook
from matplotlib.figure import Figure
from PIL import Image, ImageOps
from scipy.ndimage import gaussian_filter

import torch_hopfield as hop

BLUR, SIDE = 1.2, 300

arguments = argparse.ArgumentParser(description=__doc__)
arguments.add_argument("--output", type=Path, default=Path("outputs"))
arguments.add_argument("--seed", type=int, default=0)
arguments.add_argument(
    "image", nargs="?", type=Path, help="by default Matplotlib's sample portrait"
)
options = arguments.parse_args()
torch.manual_seed(options.seed)
path = options.image or cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)
try:
    photograph = ImageOps.contain(image_files.read_on_white(path), (SIDE, SIDE))
except image_files.UNREADABLE as error:
    arguments.error(f"{path} cannot be read: {error}")
grey = np.asarray(photograph).clip(0, 1)

pictures = {
    "threshold": grey > 0.5,
    "Floyd-Steinberg": np.asarray(
        Image.fromarray((255 * grey).round().astype(np.uint8)).convert("1")
    ),
    "network": hop.optimize.halftone(grey, blur=BLUR).solution.numpy(),
}

figure = Figure((10.5, 4))
for ax, (name, dots) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
    error = np.sqrt(np.mean(gaussian_filter(dots - grey, BLUR, mode="constant") ** 2))
    print(f"{name}: blurred error {error:.4f} (root mean square)")
    hop.plot.patterns(dots[None], ax=ax).set_title(f"{name}, error {error:.4f}")
figure.subplots_adjust(0, 0, 1, 1, 0.02)
options.output.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output / "halftone.png", bbox_inches="tight")
print(f"Saved {options.output / 'halftone.png'}")
