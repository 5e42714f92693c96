"""scikit-image's photographs, and silhouettes, in known poses and in bad light."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .scenes import Scene, random_poses, warped

# The search's constants were chosen on the first set. Tests and benchmarks take the second.
TUNING = "coffee", "rocket", "gravel", "coins", "hubble_deep_field", "page"
HELD_OUT = "astronaut", "camera", "chelsea", "immunohistochemistry", "grass", "brick"
LEAST_CONTRAST = 0.06


@cache
def photograph(name):
    from skimage import color, data

    image = getattr(data, name)()
    return color.rgb2gray(image) if image.ndim == 3 else image / 255


def _places(rng, names, count, side, margin):
    """The names and centres of crops that are not blank, and that share no pixel."""
    places = []
    while len(places) < count:
        name = rng.choice(names)
        photo = photograph(name)
        top, left = corner = rng.integers(margin, np.array(photo.shape) - side - margin)
        centre = corner + (side - 1) / 2
        apart = all(name != other or abs(centre - at).max() >= side for other, at in places)
        if apart and photo[top : top + side, left : left + side].std() > LEAST_CONTRAST:
            places.append((name, centre))
    return places


def _across(rng, shape):
    """From −1 to 1 across an image, in a random direction."""
    rows, columns = np.meshgrid(*(np.linspace(-1, 1, side) for side in shape), indexing="ij")
    direction = rng.uniform(0, 2 * np.pi)
    slope = np.cos(direction) * rows + np.sin(direction) * columns
    return slope / slope.max()


def ramp(rng, cue, other):
    across = _across(rng, cue.shape)
    return cue * (1 + 0.7 * across) + 0.5 * across


def shadow(rng, cue, other):
    return np.where(_across(rng, cue.shape) > 0, 0.4 * cue, cue)


def cover(rng, cue, other):
    """A quarter of the cue, anywhere in it, shows the other picture."""
    rows, columns = (side // 2 for side in cue.shape)
    (top, left), covered = rng.integers((rows + 1, columns + 1)), cue.copy()
    covered[top : top + rows, left : left + columns] = other[:rows, :columns]
    return covered


def crop_scene(rng, count, cues, damage=None, *, stored=True, names=HELD_OUT):
    """Crops of 64 × 64, and other views around them, or around crops that are not stored."""
    places, frame = _places(rng, names, 2 * count, 64, 36), (64, 64)

    def view(k, angle=0, scale=1, shift=0):
        return warped(photograph(places[k][0]), angle, scale, shift, frame, places[k][1])

    which, *poses = random_poses(rng, count, cues, 6)
    images = [view(k + count * (not stored), *pose) for k, *pose in zip(which, *poses, strict=True)]
    if damage is not None:
        images = [damage(rng, image, view(count + rng.integers(count))) for image in images]
    patterns = np.stack([view(k) for k in range(count)])
    return Scene(patterns, np.stack(images), which if stored else which * 0 - 1, *poses)


def silhouette(rng, side=64):
    """A white blob or polygon on black."""
    rows, columns = np.mgrid[:side, :side] - (side - 1) / 2
    angles, corners = np.arctan2(rows, columns), rng.integers(5, 10)
    if rng.random() < 0.5:
        waves = (
            rng.uniform(0, 0.4 / k) * np.cos(k * angles + rng.uniform(0, 7)) for k in range(2, 7)
        )
        return (np.hypot(rows, columns) < 0.25 * side * (1 + sum(waves))).astype(float)
    from skimage import draw

    turns = (np.arange(corners) + rng.uniform(-0.35, 0.35, corners)) * 2 * np.pi / corners
    points = side * rng.uniform(0.14, 0.34, corners) * np.stack([np.sin(turns), np.cos(turns)])
    return draw.polygon2mask((side, side), points.T + (side - 1) / 2).astype(float)


def silhouette_scene(rng, count, cues, *, stored=True):
    patterns = np.stack([silhouette(rng) for _ in range(count)])
    which, *poses = random_poses(rng, count, cues, 3)
    shown = patterns[which] if stored else [silhouette(rng) for _ in which]
    images = np.stack([warped(image, *pose) for image, *pose in zip(shown, *poses, strict=True)])
    return Scene(patterns, images, which if stored else which * 0 - 1, *poses)


class Search(NamedTuple):
    part: np.ndarray
    scene: np.ndarray
    position: np.ndarray
    angle: float
    scale: float


def search(rng, *, names=HELD_OUT, side=96, noise=0.03):
    """A crop, and its photograph turned, scaled and noisy in 512 × 512, with the crop in view."""
    ((name, centre),) = _places(rng, names, 1, side, 0)
    angle, scale = rng.uniform(-180, 180), rng.uniform(0.7, 1.4)
    shift, photo = rng.uniform(-150, 150, 2), photograph(name)
    scene = warped(photo, angle, scale, shift, (512, 512), centre)
    part = warped(photo, 0, 1, 0, (side, side), centre)
    return Search(part, scene + rng.normal(0, noise, scene.shape), 255.5 + shift, angle, scale)


def texture(rng, shape):
    """A picture of any size with detail at every scale."""
    layers = (ndimage.gaussian_filter(rng.normal(size=shape), w) * w for w in (1, 4, 16))
    return sum(layers).astype(np.float32)
