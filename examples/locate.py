"""Find every instance of a part in a scene. Without files, find a coin in a heap of coins."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from applications import image_files
from matplotlib.figure import Figure
from scipy import ndimage

import torch_hopfield as hop

# A cut-out that is known by its outline needs a rim of so many pixels.
RIM = 6


def read(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """A picture's grey levels and opacity."""
    try:
        return image_files.read(path)
    except image_files.UNREADABLE as error:
        sys.exit(f"{path} cannot be read as a picture: {error}")


def from_files(options: argparse.Namespace) -> tuple[np.ndarray, ...]:
    (part, opacity), (scene, known) = read(options.part), read(options.scene)
    if options.mask is not None:
        grey, shown = read(options.mask)
        opacity = shown * (grey > grey.max() / 2)
    return part, opacity, scene, known > 0.5


def versions(part: np.ndarray, opacity: np.ndarray, level: float) -> Iterator[tuple]:
    """The part and its mask. A cut-out may be too plain or too thin to be known by its inside, so
    it comes again with its outline, on a ground of this grey `level`."""
    mask = opacity > 0.5
    cut_out = mask.any() and not mask.all()
    if not cut_out or np.ptp(part[mask]) > 0:
        yield part, mask
    if cut_out:
        rimmed = ndimage.binary_dilation(np.pad(mask, RIM), iterations=RIM)
        yield level + ndimage.gaussian_filter(np.pad(opacity * (part - level), RIM), 0.6), rimmed


def coins(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """One coin of scikit-image's photograph, and that photograph with three more, badly lit."""
    from skimage import data, transform

    scene = data.coins() / 255
    part, mask = scene[156:217, 317:378].copy(), np.hypot(*np.mgrid[-30:31, -30:31]) < 30
    for place in (75, 85), (190, 160), (275, 230):
        pose = transform.SimilarityTransform(translation=(-30, -30))
        turn, scale = rng.uniform((-np.pi, 0.8), (np.pi, 1.3))
        pose += transform.SimilarityTransform(scale=scale, rotation=turn, translation=place)
        coin, cover = (
            transform.warp(x, pose.inverse, output_shape=scene.shape) for x in (part, 1.0 * mask)
        )
        scene += cover * (coin - scene)
    return part, mask, scene * np.linspace(0.4, 1, scene.shape[1]), np.array(True)


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--output", type=Path, default=Path("outputs"))
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("part", nargs="?", type=Path, help="clear pixels do not count")
    arguments.add_argument("scene", nargs="?", type=Path)
    arguments.add_argument(
        "--mask", type=Path, help="a picture that is white where the part counts"
    )
    arguments.add_argument("--angle", type=float, default=180, help="the largest turn, in degrees")
    arguments.add_argument(
        "--scale", type=float, nargs=2, default=(0.7, 1.4), metavar=("LOW", "HIGH")
    )
    arguments.add_argument("--mirror", action="store_true", help="the part may lie face down")
    arguments.add_argument("--min-overlap", type=float, help="accept from this overlap on")
    options = arguments.parse_args()
    if options.scene is None and (options.part or options.mask):
        arguments.error("give both a part and a scene")
    own = options.scene is not None
    part, opacity, scene, known = (
        from_files(options) if own else coins(np.random.default_rng(options.seed))
    )
    try:
        poses = hop.Poses(angle=options.angle, scale=options.scale, mirror=options.mirror)
        for pattern, mask in versions(part, opacity, float(np.median(scene))):
            memory = hop.OrbitMemory(pattern.shape, poses).store(pattern, mask=mask)
            found = memory.locate(
                scene, min_overlap=options.min_overlap, known=None if known.all() else known
            )
            if len(found.index):
                break
    except ValueError as error:
        sys.exit(f"Cannot search: {error}")

    print(f"Found {len(found.index)}")
    fields = found.position, found.angle, found.scale, found.overlap, found.mirrored
    for (row, column), angle, scale, overlap, mirrored in zip(*fields, strict=True):
        pose = f"angle {angle:6.1f}°, scale {scale:.3f}" + ", mirrored" * bool(mirrored)
        print(f"row {row:7.1f}, column {column:7.1f}, {pose}, overlap {overlap:.2f}")
    figure = Figure((10, 10), layout="constrained")
    hop.plot.matches(scene, found, ax=figure.subplots())
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "locate.png", bbox_inches="tight")
    print(f"Saved {options.output / 'locate.png'}")


if __name__ == "__main__":
    main()
