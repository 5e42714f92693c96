"""The scores of true matches and of strangers, beside the bounds of matching/acceptance.py."""

import itertools
from collections.abc import Iterator
from unittest import mock

import numpy as np
import torch
from torch import Tensor

import torch_hopfield as hop
from tests import pictures, scenes
from torch_hopfield.matching import acceptance

from .harness import Setting, heading, note

STORED, CUES, TEXTURES = 40, 100, (0, 0.4, 1.5, 4, 8, 12, 30)


def _scenes(rng: np.random.Generator) -> Iterator[tuple[scenes.Scene, bool]]:
    """Scenes that no other suite reports on, and whether their cues show stored patterns."""
    for damage in (None, pictures.shadow, pictures.cover):
        yield pictures.crop_scene(rng, STORED, CUES, damage, names=pictures.TUNING), True
    yield pictures.crop_scene(rng, STORED, 3 * CUES, stored=False, names=pictures.TUNING), False
    for stored in (True, False):
        yield pictures.silhouette_scene(rng, STORED, CUES, stored=stored), stored
        digits = scenes.digit_scene(rng, STORED, 48, CUES, 6, noise=0.05)
        others = scenes.digit_scene(rng, STORED, 48, 1, 6).patterns
        yield digits if stored else digits._replace(patterns=others), stored


def _measures(scene: scenes.Scene, device: torch.device) -> Tensor:
    """`(cues, 4)`: the `measures` of each cue's closest candidate."""
    memory = hop.OrbitMemory(scene.patterns.shape[1:], hop.Poses(), device=device)
    memory.store(scene.patterns)
    original, rows = acceptance.Windows.accepted, []
    for cue in scene.cues:
        with mock.patch.object(
            acceptance.Windows, "accepted", autospec=True, side_effect=original
        ) as spy:
            memory.recognize(cue)
        seen = [call.args[0] for call in spy.call_args_list]
        table = torch.cat([torch.cat([x.scores()[0], *x.measures()]) for x in seen], 1)
        rows.append(table[1:, table[0].argmax()])
    return torch.stack(rows).cpu()


def run(setting: Setting) -> None:
    found: dict[bool, list[Tensor]] = {True: [], False: []}
    for scene, stored in _scenes(np.random.default_rng(0)):
        found[stored].append(_measures(scene, setting.device))
    bounds = {"PRECISION_NEEDED": 1, "CORRELATION_NEEDED": 3}
    for name, column in bounds.items():
        heading(f"{name}: the highest 1% of strangers, the bound, the lowest 10% of true matches")
        for low, high in itertools.pairwise(TEXTURES):
            true, strange = (
                rows[(low <= rows[:, 0]) & (rows[:, 0] < high), column]
                for rows in map(torch.cat, found.values())
            )
            if len(true) and len(strange):
                line = acceptance.bound(getattr(acceptance, name), torch.tensor((low + high) / 2))
                figures = strange.quantile(0.99), line, true.quantile(0.1)
                label = f"texture {low} to {high} ({len(strange)} and {len(true)} cues)"
                note(label, "{:.2f}, {:.2f}, {:.2f}".format(*figures))
