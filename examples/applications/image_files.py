"""Reads picture files of any colour mode and depth."""

import sys
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

UNREADABLE = OSError, ValueError, SyntaxError, Image.DecompressionBombError
# A TIFF tag, and its value where 0 means white.
PHOTOMETRIC, WHITE_IS_ZERO = 262, 0


def read(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The grey levels and the opacity, upright, from 0 to 1."""
    with Image.open(path) as file:
        # The further pages of a camera's JPEG are previews.
        if (pages := getattr(file, "n_frames", 1)) > 1 and file.format != "MPO":
            print(f"{path} has {pages} pages, and only the first is read", file=sys.stderr)
        inverted = getattr(file, "tag_v2", {}).get(PHOTOMETRIC) == WHITE_IS_ZERO
        image = ImageOps.exif_transpose(file)
    if image.mode.startswith(("I", "F")):
        # Pillow would clip deep images on the way to 8 bits, and inverts only shallow ones.
        grey, opacity = _deep(image)
        return 1 - grey if inverted else grey, opacity
    image = image.getchannel("L") if image.mode == "LAB" else image
    grey, opacity = image.convert("RGBA").convert("LA").split()
    return np.asarray(grey, np.float32) / 255, np.asarray(opacity, np.float32) / 255


def read_on_white(path: Path) -> Image.Image:
    """The picture on a white ground, as floats from 0 to 1."""
    grey, opacity = read(path)
    flat = 1 - opacity * (1 - grey)
    # A white drawing on a clear background shows only in its opacity.
    return Image.fromarray(opacity if flat.min() == 1 else flat)


def _deep(image: Image.Image) -> tuple[np.ndarray, np.ndarray]:
    """Floats and 32-bit integers have no agreed range, so theirs is stretched. NaN is clear."""
    values = np.asarray(image, np.float64)
    opaque = np.isfinite(values) & (values != image.info.get("transparency", np.nan))
    low, high = 0, 65535
    if not image.mode.startswith("I;16") and opaque.any():
        low, high = values[opaque].min(), values[opaque].max()
    grey = (values - low) / (high - low) if high > low else values > 0
    return np.where(opaque, grey, 0).astype(np.float32), opaque.astype(np.float32)
