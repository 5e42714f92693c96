"""Find every instance of a part in a scene. Without files, find a coin in a heap of coins."""

import argparse
import sys
from pathlib import Path

import common
import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

import torch_hopfield as hop

# A cut-out whose grey levels vary by less than this is known by its outline, which needs a rim.
PLAIN, RIM = 0.05, 6


def read(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """A picture's grey levels, and where it is opaque."""
    try:
        grey, opacity = common.read_picture(path)
    except common.UNREADABLE as error:
        sys.exit(f"{path} cannot be read as a picture: {error}")
    return grey, opacity > 0.5


def on_ground(part: np.ndarray, opaque: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """A plain cut-out with a rim of the scene's background, and the mask that holds both."""
    part, opaque = np.pad(part, RIM), np.pad(opaque, RIM)
    shape = ndimage.gaussian_filter(opaque.astype(np.float32), 0.6)
    rimmed = ndimage.binary_dilation(opaque, iterations=RIM)
    return level + shape * (np.median(part[opaque]) - level), rimmed


def from_files(options: argparse.Namespace) -> tuple[np.ndarray, ...]:
    (part, mask), (scene, known) = read(options.part), read(options.scene)
    if options.mask is not None:
        grey, opaque = read(options.mask)
        return part, opaque & (grey > grey.max() / 2), scene, known
    if mask.any() and not mask.all() and part[mask].std() < PLAIN:
        part, mask = on_ground(part, mask, float(np.median(scene)))
    return part, mask, scene, known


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
    arguments = common.parser(__doc__)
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
    options = common.parse(arguments)
    if options.scene is None and (options.part or options.mask):
        arguments.error("give both a part and a scene")
    own = options.scene is not None
    part, mask, scene, known = (
        from_files(options) if own else coins(np.random.default_rng(options.seed))
    )
    try:
        poses = hop.Poses(angle=options.angle, scale=options.scale, mirror=options.mirror)
        memory = hop.OrbitMemory(part.shape, poses).store(part, mask=mask)
        found = memory.locate(
            scene, min_overlap=options.min_overlap, known=None if known.all() else known
        )
    except ValueError as error:
        sys.exit(f"Cannot search: {error}")

    print(f"Found {len(found.index)}")
    fields = found.position, found.angle, found.scale, found.overlap, found.mirrored
    for (row, column), angle, scale, overlap, mirrored in zip(*fields, strict=True):
        pose = f"angle {angle:6.1f}°, scale {scale:.3f}" + ", mirrored" * bool(mirrored)
        print(f"row {row:7.1f}, column {column:7.1f}, {pose}, overlap {overlap:.2f}")
    figure = Figure((10, 10), layout="constrained")
    hop.plot.matches(scene, found, ax=figure.subplots())
    common.save(figure, options.output / "locate.png")


if __name__ == "__main__":
    main()
