"""Labelled sentences, from a CSV file or from docstrings, and their embeddings."""

import csv
import importlib
import inspect
import io
import re
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

ENCODER, OUT_OF_SCOPE = "sentence-transformers/all-MiniLM-L6-v2", "oos"
SPLITS = {"train": "train", "val": "val", "validation": "val", "dev": "val", "test": "test"}
TOPICS = "linalg", "signal", "ndimage", "optimize", "integrate", "interpolate", "special", "stats"


class Sentence(NamedTuple):
    text: str
    label: str
    split: str


def read_csv(path: Path) -> list[Sentence]:
    """Columns `text` and `label`, and if there is one, `split`. Bad input raises `ValueError`."""
    data = path.read_bytes()
    try:
        content = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise ValueError(f"it is not in UTF-8 ({error}); save it as CSV UTF-8") from None
    content = re.sub(r"\Asep=.\s+", "", content.lstrip())
    delimiter = max(",;\t", key=content.partition("\n")[0].count)
    csv.field_size_limit(max(len(content), 1))
    reader = csv.reader(io.StringIO(content, newline=""), delimiter=delimiter, strict=True)
    try:
        lines = [(reader.line_num, row) for row in reader if any(map(str.strip, row))]
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}; check its quotes") from None
    header = [name.strip().lower() for name in lines[0][1]] if lines else []
    if not {"text", "label"} <= set(header):
        raise ValueError(f"its first line must name the columns text and label, but has {header}")
    found = []
    for number, row in lines[1:]:
        cells = dict(zip(header, (" ".join(cell.split()) for cell in row), strict=False))
        if any(row[len(header) :]) or not (cells.get("text") and cells.get("label")):
            raise ValueError(f"line {number} needs {len(header)} cells, with a text and a label")
        split = cells.get("split", "").lower()
        if split and split not in SPLITS:
            raise ValueError(f"line {number} has the split {split!r}; use train, val or test")
        found.append(Sentence(cells["text"], cells["label"], SPLITS.get(split, "")))
    return found


def docstrings() -> list[Sentence]:
    """What SciPy's functions do, by subpackage. Those of Python's `os` are out of scope."""
    found = {}
    for name, label in [*((f"scipy.{x}", x) for x in TOPICS), ("os", OUT_OF_SCOPE)]:
        for _, member in inspect.getmembers(importlib.import_module(name), inspect.isroutine):
            text = " ".join((inspect.getdoc(member) or "").partition("\n\n")[0].split())
            if 20 < len(text) < 200:
                found[text] = Sentence(text, label, "")
    return list(found.values())


@torch.no_grad()
def embedded(texts: list[str], device: torch.device | str = "cpu") -> Tensor:
    """Unit vectors `(len(texts), 384)`: the mean of each text's tokens."""
    from tqdm import tqdm
    from transformers import AutoModel, AutoTokenizer

    tokenizer, model = AutoTokenizer.from_pretrained(ENCODER), AutoModel.from_pretrained(ENCODER)
    vectors = torch.empty(len(texts), model.to(device).config.hidden_size, device=device)
    # Texts of like length need little padding.
    order = torch.tensor([len(text) for text in texts]).argsort()
    for rows in tqdm(order.split(64), "Embedding", leave=False, disable=None):
        tokens = tokenizer(
            [texts[k] for k in rows], padding=True, truncation=True, return_tensors="pt"
        )
        states = model(**tokens.to(device)).last_hidden_state
        vectors[rows] = (states * tokens.attention_mask[..., None]).sum(1)
    return torch.nn.functional.normalize(vectors)
