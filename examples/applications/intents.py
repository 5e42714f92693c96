"""Learn the intents of sentences one class after another, and turn away what is out of scope."""

import argparse
import sys
import zlib
from collections import Counter
from pathlib import Path

import texts
import torch
from sklearn.metrics import roc_auc_score

import torch_hopfield as hop

# Sentences without a split are dealt out in this order within each label.
DEAL = "train", "test", "train", "val", "train"
STAGES = 4


def read(path: Path | None) -> list[texts.Sentence]:
    try:
        sentences = texts.docstrings() if path is None else texts.read_csv(path)
    except (OSError, ValueError) as error:
        sys.exit(f"Cannot read {path}: {error}")
    sentences.sort(key=lambda sentence: zlib.crc32(sentence.text.encode()))
    dealt, found = Counter(), []
    for text, label, split in sentences:
        found.append(texts.Sentence(text, label, split or DEAL[dealt[label] % len(DEAL)]))
        dealt[label] += not split
    if not any(x.split == "train" and x.label != texts.OUT_OF_SCOPE for x in found):
        sys.exit(f"{path} has no sentence to learn from")
    return found


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument(
        "csv", nargs="?", type=Path, help="columns text, label (oos: out of scope) and maybe split"
    )
    arguments.add_argument("--ask", nargs="+", default=[], metavar="SENTENCE")
    arguments.add_argument("--device", default="cpu", type=torch.device)
    options = arguments.parse_args()
    sentences, device = read(options.csv), options.device
    names = sorted({x.label for x in sentences if x.split == "train"} - {texts.OUT_OF_SCOPE})
    numbers = {name: number for number, name in enumerate(names)}
    vectors = texts.embedded([x.text for x in sentences] + options.ask, device)
    keys, asked = vectors[: len(sentences)], vectors[len(sentences) :]
    labels = torch.tensor([numbers.get(x.label, -1) for x in sentences], device=device)
    train, val, test = (
        torch.tensor([x.split == split for x in sentences], device=device)
        for split in ("train", "val", "test")
    )

    memory, known = hop.KeyValueMemory(keys.shape[1], device=device), torch.zeros_like(train)
    for classes in torch.arange(len(names), device=device).chunk(STAGES):
        new = torch.isin(labels, classes)
        memory.store(keys[new & train], labels[new & train])
        known |= new
        if (rows := known & test).any():
            right = (memory.predict(keys[rows]) == labels[rows]).float().mean()
            print(f"{int(classes[-1]) + 1} classes, {len(memory)} sentences: {right:.1%} right")

    if (known & val).any():
        memory.calibrate(keys[known & val], keep=0.95)
    if (known & test).any() and (~known & test).any():
        novel, away = ~known[test], (memory.predict(keys[test]) < 0).float()
        area = roc_auc_score(novel.cpu(), memory.novelty(keys[test]).cpu())
        shares = f"{away[novel].mean():.1%} of those, and {away[~novel].mean():.1%} of the others"
        print(f"Out of scope: AUROC {area:.1%}. Turned away: {shares}")
    for sentence, label in zip(options.ask, memory.predict(asked).tolist(), strict=True):
        print(f"{sentence}: {'out of scope' if label < 0 else names[label]}")


if __name__ == "__main__":
    main()
