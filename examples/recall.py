"""Store 100 MNIST digits, or a folder of your own images, and recall them from damaged cues."""

import sys
import time
from pathlib import Path

import common
import numpy as np
import torch
from PIL import ImageOps
from torch import Tensor

import torch_hopfield as hop

NOISE, HIDDEN = 0.1, 0.35


def read_image(path: Path, side: int) -> Tensor:
    """A picture as ±1, cropped to a square and cut at its mean brightness."""
    grey = torch.tensor(np.asarray(ImageOps.fit(common.read_grey(path), (side, side))))
    return hop.patterns.binarize(grey, float(grey.mean()))


def read_folder(folder: Path, side: int) -> Tensor:
    if not folder.is_dir():
        sys.exit(f"{folder} is not a folder; pass one that holds PNG or JPEG files")
    images = []
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() in (".png", ".jpg", ".jpeg"):
            try:
                images.append(read_image(path, side))
            except common.UNREADABLE as error:
                print(f"Skipping {path}, which cannot be read: {error}", file=sys.stderr)
    if not images:
        sys.exit(f"{folder} holds no readable PNG or JPEG file")
    return torch.stack(images)


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("folder", nargs="?", type=Path, help="PNG or JPEG files to store")
    arguments.add_argument("--side", type=common.positive, default=64, help="their side in pixels")
    options = common.parse(arguments)
    own = options.folder is not None
    images = read_folder(options.folder, options.side) if own else common.binary_digits(100)

    memory = hop.AssociativeMemory(images.shape[1:], rule="projection").store(images)
    print(f"Stored {len(memory)} images in {memory.size} neurons")
    cues = {
        f"{NOISE:.0%} noise": hop.patterns.corrupt(images, NOISE),
        f"{HIDDEN:.0%} hidden": hop.patterns.occlude(images, HIDDEN),
    }
    memory(images)  # The very first call compiles the kernel, which is then cached on disk.
    rows = {"stored": images}
    for name, cue in cues.items():
        start = time.perf_counter()
        recalled = memory(cue)
        milliseconds = 1000 * (time.perf_counter() - start)
        print(f"{name}: {common.exact(recalled, images)} recalled exactly in {milliseconds:.0f} ms")
        rows |= {f"cue, {name}": cue, f"recalled from\n{name}": recalled}
    common.save_rows(options.output / "recall.png", rows)


if __name__ == "__main__":
    main()
