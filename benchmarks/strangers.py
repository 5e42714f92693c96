"""The cases in which `OrbitMemory` takes a picture that it does not hold for one that it does."""

import numpy as np
import torch
from sklearn.datasets import load_digits

import torch_hopfield as hop
from tests import pictures, scenes
from tests.memories.test_locate_fine_parts import button

from .harness import Setting, heading, note

STORED, CUES, NOISE = 40, 200, 0.15


def _accepted(label: str, stored: np.ndarray, cues: np.ndarray, device: torch.device) -> None:
    memories = (
        hop.OrbitMemory(stored.shape[1:], x, device=device) for x in (hop.Poses(), "shifts")
    )
    shares = ((x.store(stored).recognize(cues).index >= 0).float().mean() for x in memories)
    note(label, "{:.1%} under Poses, {:.1%} under shifts".format(*shares))


def run(setting: Setting) -> None:
    rng, device = np.random.default_rng(0), setting.device
    heading(f"Of {CUES} pictures that are not among the {STORED} stored, the share accepted")
    tiny = np.stack([pictures.texture(rng, (6, 6)) for _ in range(STORED + CUES)])
    _accepted("textures of 6 × 6", tiny[:STORED], tiny[STORED:], device)
    small = rng.permutation(load_digits().images / 16)
    _accepted("digits of 8 × 8", small[:STORED], small[-CUES:], device)
    shapes = pictures.silhouette_scene(rng, STORED, CUES, stored=False)
    _accepted("noisy silhouettes", shapes.patterns, rng.normal(shapes.cues, NOISE), device)
    stored, others = (scenes.digit_scene(rng, STORED, 48, CUES, 6, noise=NOISE) for _ in range(2))
    _accepted("noisy digits", stored.patterns, others.cues, device)

    heading("The overlap of a button with one that has another word")
    memory = hop.OrbitMemory(button("Save").shape, hop.Poses(), device=device).store(button("Save"))
    words = np.stack([button(word) for word in ("Delete", "Open", "Cancel", "Send", "OK")])
    overlaps = memory.candidates(words, 1).overlap
    note("five words", f"{overlaps.min():.2f} to {overlaps.max():.2f}")
