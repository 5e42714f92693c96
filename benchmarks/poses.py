"""Recognition in any pose, beside imreg_dft and an exhaustive search in plain torch."""

import warnings
from functools import partial

import imreg_dft
import numpy as np
import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor

import torch_hopfield as hop
from tests import scenes

from .harness import (
    Setting,
    at_least,
    at_most,
    heading,
    note,
    side_by_side,
    tensor_megabytes,
    timed,
)
from .picture_peers import correlated

# The search's constants were chosen on scenes from other seeds.
SEED = 2


def _memory(scene: scenes.Scene, device: torch.device) -> hop.OrbitMemory:
    memory = hop.OrbitMemory(scene.patterns.shape[1:], hop.Poses(), device=device)
    return memory.store(scene.patterns)


def _percent(index: Tensor | np.ndarray, scene: scenes.Scene) -> float:
    return 100 * float((np.array(index.tolist()) == scene.which[: len(index)]).mean())


def _row(title: str, scene: scenes.Scene, target: float, device: torch.device) -> float:
    heading(f"{title}: {len(scene.cues)} cues at any angle and a scale of 0.7 to 1.4")
    memory = _memory(scene, device)
    memory.recognize(scene.cues[:16])
    seconds, found = timed(lambda: memory.recognize(scene.cues))
    angle, scale, shift = (x.cpu().numpy() for x in (found.angle, found.scale, found.shift))
    errors = (
        np.median(abs((angle - scene.angle + 180) % 360 - 180)),
        100 * np.median(abs(scale / scene.scale - 1)),
        np.median(np.linalg.norm(shift - scene.shift, axis=1)),
    )
    note("median errors", "{:.2f}°, {:.2f}% and {:.3f} pixel".format(*errors))
    note("time", f"{seconds / len(angle) * 1e3:.1f} ms a cue")
    at_least("recognised", _percent(found.index, scene), target, "%")
    return seconds / len(angle) * 1e3


def _imreg(scene: scenes.Scene, cues: int) -> np.ndarray:
    def fit(cue: np.ndarray, pattern: np.ndarray) -> float:
        try:
            posed = imreg_dft.similarity(cue, pattern, numiter=3)["timg"]
        except ValueError:  # it refuses scales that it finds unlikely
            return -1.0
        return float(np.nan_to_num(np.corrcoef(cue.ravel(), posed.ravel())[0, 1]))

    with warnings.catch_warnings(action="ignore"):
        return np.array([np.argmax([fit(c, p) for p in scene.patterns]) for c in scene.cues[:cues]])


def _beside_peers(label: str, scene: scenes.Scene, device: torch.device) -> None:
    heading(f"20 digits in 64 × 64, {label}")
    memory, count = _memory(scene, device), len(scene.cues)
    contenders = {
        "ours": lambda: memory.recognize(scene.cues).index,
        "plain torch": lambda: correlated(scene.patterns, scene.cues, device),
        "imreg_dft": lambda: _imreg(scene, count),
    }
    for name, work in contenders.items():
        seconds, index = timed(work)
        note(name, f"{_percent(index, scene):.0f}% right, {seconds / count * 1e3:.0f} ms a cue")


def _growth(rng: np.random.Generator, device: torch.device) -> None:
    heading("10,000 patterns over 1,000, with 32 cues")
    scene, calls, memories = scenes.digit_scene(rng, 5000, 48, 32, 6), {}, []
    patterns = np.concatenate([scene.patterns, scene.patterns[:, :, ::-1]])
    for count in (1000, 10_000):
        memory = _memory(scene._replace(patterns=patterns[:count]), device)
        calls[str(count)] = partial(memory.recognize, scene.cues)
        memories.append(tensor_megabytes(calls[str(count)], device))
    few, many = side_by_side(3, **calls).values()
    note("beyond the patterns", "{:.0f} and {:.0f} MB".format(*memories))
    at_most("time", many.seconds / few.seconds, 10)
    at_most("memory", memories[1] / memories[0], 10)


def _vote(rng: np.random.Generator, device: torch.device) -> None:
    heading("The class of 1,000 freely turned digits, from 4,000 other digits")
    images, labels = np.pad(scenes.grey_digits(), [(0, 0), (6, 6), (6, 6)]), scenes.digit_labels()
    asked, stored = np.split(rng.permutation(5000), [1000])
    memory = hop.OrbitMemory((40, 40), hop.Poses(), device=device).store(images[stored])
    cues = np.stack([scenes.warped(images[k], rng.uniform(-180, 180), 1, 0) for k in asked])
    named = torch.tensor(labels[stored])[memory.candidates(cues, 5).index.cpu()]
    for name, answers in {
        "the best candidate": named[:, 0],
        "a vote of five": named.mode()[0],
    }.items():
        note(name, f"{(answers.numpy() == labels[asked]).mean():.1%} right")


def run(setting: Setting) -> None:
    rng, device = np.random.default_rng(SEED), setting.device
    scene = scenes.digit_scene(rng, 1000, 48, 1000, 6, noise=0.15)
    at_most("time for a cue", _row("1,000 digits, noise of 0.15", scene, 95, device), 20, " ms")
    _row("1,000 digits", scenes.digit_scene(rng, 1000, 48, 1000, 6), 99, device)
    _row("50 digits among fragments", scenes.digit_scene(rng, 50, 64, 300, 8, 0, 3), 85, device)
    _row("50 crops of photographs", scenes.photograph_scene(rng, 50, 300), 95, device)
    heading("100 stored digits and 100 others")
    for noise in (0, 0.15):
        scene = scenes.digit_scene(rng, 200, 48, 300, 6, noise)
        found = _memory(scene._replace(patterns=scene.patterns[:100]), device).recognize(scene.cues)
        area = roc_auc_score(scene.which < 100, found.overlap.tolist())
        if noise:
            note(f"AUC of the overlap, with noise of {noise}", f"{area:.3f}")
        else:
            at_least("AUC of the overlap", area, 0.98, "")
    for label, damage in {
        "clean": (0, 0),
        "noise of 0.2": (0.2, 0),
        "three fragments": (0, 3),
    }.items():
        _beside_peers(label, scenes.digit_scene(rng, 20, 64, 30, 8, *damage), device)
    _growth(rng, device)
    _vote(rng, device)
