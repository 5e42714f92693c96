"""KeyValueMemory beside scikit-learn and plain torch. Intents need clinc150.csv in --data."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from torch import Tensor

import torch_hopfield as hop
from examples.applications import texts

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

DRAWS, CUES = 5, 1000

# From keys, their labels and cues, to each cue's label and novelty.
Method = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


def _ours(keys: Tensor, labels: Tensor, cues: Tensor, **options: object) -> tuple[Tensor, Tensor]:
    memory = hop.KeyValueMemory(keys.shape[1], device=keys.device, **options).store(keys, labels)
    return memory.predict(cues), memory.novelty(cues)


def _logistic(keys: Tensor, labels: Tensor, cues: Tensor) -> tuple[Tensor, Tensor]:
    model = LogisticRegression(C=100, max_iter=1000).fit(keys.cpu(), labels.cpu())
    best = torch.tensor(model.predict_proba(cues.cpu())).max(1)
    return best.indices, -best.values


def _nearest(keys: Tensor, labels: Tensor, cues: Tensor) -> tuple[Tensor, Tensor]:
    best = (cues @ keys.T).max(1)
    return labels[best.indices], -best.values


def _solved(keys: Tensor, labels: Tensor, cues: Tensor) -> tuple[Tensor, Tensor]:
    """The projection rule in single precision, with a β and a λ that suit these data."""
    gram = (keys @ keys.T).sub_(1).mul_(2).exp_().fill_diagonal_(1.02)
    weights = torch.cholesky_solve(F.one_hot(labels).float(), torch.linalg.cholesky(gram))
    best = ((2 * (cues @ keys.T - 1)).exp() @ weights).max(1)
    return best.indices, -best.values


def _intents(sentences: list[texts.Sentence], device: torch.device) -> None:
    names = sorted({x.label for x in sentences} - {texts.OUT_OF_SCOPE})
    splits = [[x for x in sentences if x.split == split] for split in ("train", "test")]
    keys, cues = (texts.embedded([x.text for x in split], device) for split in splits)
    labels, truth = (
        torch.tensor([names.index(x.label) if x.label in names else -1 for x in split])
        for split in splits
    )
    labels = labels.to(device)

    def scored(method: Method, rows: Tensor | slice = slice(None)) -> tuple[float, float, float]:
        seconds, (found, novelty) = timed(partial(method, keys[rows], labels[rows], cues))
        right = (found.cpu() == truth)[truth >= 0].float().mean()
        return 100 * float(right), 100 * roc_auc_score(truth < 0, novelty.cpu()), seconds

    heading(f"{len(keys):,} intents, and {len(cues):,} cues")
    methods = {
        "projection": _ours,
        "projection, solved locally": partial(_ours, max_exact=0),
        "softmax": partial(_ours, rule="softmax"),
        "logistic regression": _logistic,
        "plain torch, nearest key": _nearest,
        "plain torch, projection": _solved,
    }
    results = []
    for name, method in methods.items():
        results.append(scored(method))
        note(name, "{:.2f}% right, AUROC {:.2f}%, {:.1f} s".format(*results[-1]))
    at_least("right", results[0][0], 95.7, "%")
    at_least("out-of-scope AUROC", results[0][1], 97.4, "%")
    at_most("lost by solving locally", results[0][0] - results[1][0], 1, " points")
    heading(f"Ten random examples a class, the mean of {DRAWS} draws")
    classes = [(labels == label).nonzero()[:, 0] for label in range(len(names))]
    draws = [torch.cat([x[torch.randperm(len(x))[:10]] for x in classes]) for _ in range(DRAWS)]
    ours, theirs = (np.mean([scored(f, rows)[0] for rows in draws]) for f in (_ours, _logistic))
    note("projection, and logistic regression", f"{ours:.2f}% and {theirs:.2f}% right")
    at_most("behind logistic regression", theirs - ours, 1, " points")


def store_and_ask(count: int, max_exact: int, device: str) -> tuple[float, float, float]:
    """Seconds in all, seconds for one more key and cue, and the peak memory."""
    torch.manual_seed(0)
    labels = torch.randint(150, (count + CUES,), device=device)
    keys = torch.randn(150, 384, device=device)[labels] + 2 * torch.randn(
        len(labels), 384, device=device
    )
    memory = hop.KeyValueMemory(384, max_exact=max_exact, device=device)
    whole = timed(lambda: memory.store(keys[:count], labels[:count]).predict(keys[count:]))
    more = [
        timed(lambda k=k: memory.store(keys[k], labels[k]).predict(keys[0])) for k in range(-5, 0)
    ]
    return whole.seconds, float(np.median([each.seconds for each in more])), peak_megabytes()


def _growth(device: torch.device) -> None:
    heading(f"Storing keys of 384, and asking {CUES:,} cues")
    sizes = {
        "15,000": (15_000, 16_384),
        "15,000, locally": (15_000, 0),
        "150,000": (150_000, 16_384),
    }
    found = [in_new_process(store_and_ask, *size, str(device)) for size in sizes.values()]
    for name, figures in zip(sizes, found, strict=True):
        note(name, "{:.1f} s; one more key and cue {:.3f} s; {:.0f} MB".format(*figures))
    at_most("150,000 over 15,000", found[2][0] / min(found[0][0], found[1][0]), 12)
    at_most("peak memory of the process", max(each[2] for each in found), 4000, " MB")


def _one_more_key(device: torch.device) -> None:
    heading("One more key and one cue, at 400 keys of 64")
    keys, labels = torch.randn(420, 64, device=device), torch.randint(5, (420,), device=device)
    chosen, frozen = (
        hop.KeyValueMemory(64, device=device).store(keys[:400], labels[:400]) for _ in range(2)
    )
    frozen.beta, frozen.ridge = frozen.beta, frozen.ridge

    def grow(memory: hop.KeyValueMemory) -> Tensor:
        return memory.store(keys[len(memory)], labels[len(memory)]).predict(keys[0])

    times = side_by_side(9, chosen=partial(grow, chosen), frozen=partial(grow, frozen))
    note("with β and λ frozen", f"{times['frozen'].seconds * 1e3:.1f} ms")
    note("with both chosen anew", f"{times['chosen'].seconds / times['frozen'].seconds:.0f}× that")


def run(setting: Setting) -> None:
    if setting.data is not None and (setting.data / "clinc150.csv").exists():
        _intents(texts.read_csv(setting.data / "clinc150.csv"), setting.device)
    _one_more_key(setting.device)
    _growth(setting.device)
