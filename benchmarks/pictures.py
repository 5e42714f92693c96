"""Photographs in bad light, strangers, and parts in scenes, beside SIFT and plain torch."""

from functools import partial

import cv2
import numpy as np
import torch
from skimage.transform import resize

import torch_hopfield as hop
from tests import pictures, scenes

from .harness import (
    Setting,
    at_least,
    at_most,
    heading,
    in_new_process,
    note,
    peak_megabytes,
    side_by_side,
    timed,
)
from .picture_peers import Sift, correlated, slid

SEED, CUES, SEARCHES = 11, 200, 60
# Plain torch takes about a second for each cue or scene, so it gets only the first ones.
PLAIN_CUES = 10


def _memory(patterns: np.ndarray, device: torch.device, **ranges: float) -> hop.OrbitMemory:
    return hop.OrbitMemory(patterns.shape[1:], hop.Poses(**ranges), device=device).store(patterns)


def _named(title: str, scene: scenes.Scene, least: float | None, device: torch.device) -> None:
    """`least` is the target for the share that is right; strangers have none."""
    heading(f"40 stored in 64 × 64, {len(scene.cues)} cues: {title}")
    memory, sift = _memory(scene.patterns, device), Sift(scene.patterns)
    memory.recognize(scene.cues[:2])
    contenders = {
        "ours": lambda: memory.recognize(scene.cues).index.tolist(),
        "SIFT": lambda: [sift.match(cue)[0] for cue in scene.cues],
        "plain torch": lambda: correlated(scene.patterns, scene.cues[:PLAIN_CUES], device).tolist(),
    }
    shares = {}
    for name, work in contenders.items():
        seconds, index = timed(work)
        accepted, same = np.array(index) >= 0, index == scene.which[: len(index)]
        shares[name] = 100 * (accepted & same).mean(), 100 * (accepted & ~same).mean()
        time = seconds / len(index) * 1e3
        note(name, "{:.1f}% right, {:.1f}% wrong, {:.0f} ms a cue".format(*shares[name], time))
    if least is not None:
        at_least("right", shares["ours"][0], least, "%")
    at_most("wrong but accepted", shares["ours"][1], 5, "%")


def _centre(matrix: np.ndarray | None, side: int) -> np.ndarray:
    """The row and column to which a matrix takes the centre of a square."""
    middle = (side - 1) / 2
    return np.full(2, np.inf) if matrix is None else (matrix @ [middle, middle, 1])[::-1]


def _large_pattern(rng: np.random.Generator, device: torch.device) -> None:
    heading("One pattern of 1024 × 1024")
    pattern = resize(pictures.photograph("astronaut"), (1024, 1024), order=3)
    memory, sift = _memory(pattern[None], device), Sift(pattern[None])
    corners, times, errors = np.array([[0, 1023] * 2, [0, 0, 1023, 1023], [1] * 4]), [], []
    for _, angle, scale, shift in zip(*scenes.random_poses(rng, 1, 5, 60), strict=True):
        cue = scenes.warped(pattern, angle, scale, shift)
        truth = cv2.getRotationMatrix2D((511.5, 511.5), angle, scale)
        truth[:, 2] += shift[::-1]
        calls = {"ours": partial(memory.recognize, cue), "SIFT": partial(sift.match, cue)}
        ours, theirs = side_by_side(1, **calls).values()
        times.append([ours.seconds, theirs.seconds])
        matrices = ours.result.matrix.cpu().numpy(), theirs.result[1]
        errors.append([np.linalg.norm((m - truth) @ corners, axis=0).max() for m in matrices])
    note("time", "{:.0f} ms, and SIFT {:.0f} ms".format(*1e3 * np.median(times, 0)))
    note("SIFT's worst error at a corner", f"{np.max(errors, 0)[1]:.3f} pixel")
    at_most("worst error at a corner", np.max(errors, 0)[0], 0.3, " pixel")
    at_most("time over SIFT's", np.median(np.divide(*np.transpose(times))), 1)


def _searches(rng: np.random.Generator, device: torch.device) -> None:
    heading(f"A crop of 96 × 96 in a turned, scaled and noisy 512 × 512, {SEARCHES} times")
    results: dict[str, list[tuple[float, np.ndarray]]] = {"ours": [], "SIFT": [], "plain torch": []}

    def ours(part: np.ndarray, scene: np.ndarray) -> np.ndarray:
        return _memory(part[None], device).locate(scene).position.cpu().numpy()

    def sift(part: np.ndarray, scene: np.ndarray) -> np.ndarray:
        matrix = Sift(part[None]).match(scene)[1]
        return np.empty((0, 2)) if matrix is None else _centre(matrix, 96)[None]

    contenders = {"ours": ours, "SIFT": sift, "plain torch": lambda *x: slid(*x, device)[None]}
    for trial in range(SEARCHES):
        part, scene, position, *_ = pictures.search(rng)
        for name in list(contenders)[: 3 if trial < PLAIN_CUES else 2]:
            seconds, found = timed(partial(contenders[name], part, scene))
            results[name].append((seconds, np.linalg.norm(found - position, axis=1)))
    figures = {}
    for name, trials in results.items():
        near = 100 * np.mean([(errors < 1).any() for _, errors in trials])
        false = sum((errors > 5).sum() for _, errors in trials)
        figures[name] = near, false, 1e3 * np.median([seconds for seconds, _ in trials])
        note(name, "{:.0f}% within a pixel, {} false, {:.0f} ms".format(*figures[name]))
    at_least("within a pixel", figures["ours"][0], 95, "%")
    at_most("false matches", figures["ours"][1], 0, "")
    at_most("time over SIFT's, with storing", figures["ours"][2] / figures["SIFT"][2], 2)


def _icons(device: torch.device) -> None:
    heading("An icon at one angle and scale in 512 × 512, beside cv2.matchTemplate")
    scene = pictures.photograph("astronaut").astype(np.float32)
    for side in (16, 32, 64):
        icon = scene[100 : 100 + side, 200 : 200 + side]
        ours, theirs = side_by_side(
            7,
            ours=partial(_memory(icon[None], device, angle=0, scale=1).locate, scene),
            theirs=partial(cv2.matchTemplate, scene, icon, cv2.TM_CCOEFF_NORMED),
        ).values()
        note(f"{side} pixels", f"{ours.seconds * 1e3:.0f} ms, {len(ours.result.index)} found")
        at_most("time over matchTemplate's", ours.seconds / theirs.seconds, 20)


def large_scene(rows: int, columns: int, device: str) -> tuple[float, float, bool]:
    scene = pictures.texture(np.random.default_rng(SEED), (rows, columns))
    memory = _memory(np.rot90(scene[700:796, 900:996])[None], torch.device(device), scale=1)
    memory.locate(scene[:200, :200])
    seconds, found = timed(lambda: memory.locate(scene))
    return seconds, peak_megabytes(), found.position.floor().tolist() == [[747, 947]]


def _growth(device: torch.device) -> None:
    heading("A scene of 12 megapixels beside one of 3, at one scale")
    small, large = (in_new_process(large_scene, 1500 * k, 2000 * k, str(device)) for k in (1, 2))
    note("time", f"{large[0]:.1f} s beside {small[0]:.1f} s")
    at_least("found, and nothing else", small[2] + large[2], 2, " of 2")
    at_most("time over the smaller scene's", large[0] / small[0], 4)
    at_most("peak memory of the process", large[1], 2000, " MB")


def run(setting: Setting) -> None:
    rng, device = np.random.default_rng(SEED), setting.device
    cv2.setNumThreads(torch.get_num_threads())
    for title, damage, least in (
        ("a ramp of gain and offset", pictures.ramp, 90),
        ("half in shadow", pictures.shadow, 85),
        ("a quarter covered", pictures.cover, 70),
    ):
        _named(title, pictures.crop_scene(rng, 40, CUES, damage), least, device)
    _named("other crops", pictures.crop_scene(rng, 40, CUES, stored=False), None, device)
    _named("silhouettes", pictures.silhouette_scene(rng, 40, CUES), None, device)
    others = pictures.silhouette_scene(rng, 40, CUES, stored=False)
    _named("other silhouettes", others, None, device)
    _large_pattern(rng, device)
    _searches(rng, device)
    _icons(device)
    _growth(device)
