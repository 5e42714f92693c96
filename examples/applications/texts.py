"""Labelled sentences, from a CSV file or from docstrings, and their embeddings."""

import csv
import importlib
import inspect
import io
import sys
import unicodedata
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

ENCODER, OUT_OF_SCOPE = "sentence-transformers/all-MiniLM-L6-v2", "oos"
SPLITS = {"train": "train", "val": "val", "validation": "val", "dev": "val", "test": "test"}
MOST_TITLE_LINES = 20
TOPICS = "linalg", "signal", "ndimage", "optimize", "integrate", "interpolate", "special", "stats"


class Sentence(NamedTuple):
    text: str
    label: str
    split: str


def read_csv(path: Path) -> list[Sentence]:
    """Columns `text` and `label`, and if there is one, `split`. Bad input raises `ValueError`.

    A label keeps its first spelling, so `Timer` after `timer` is no new class.
    """
    lines = io.StringIO(_decoded(path.read_bytes()), newline="").readlines()
    above, delimiter, header = _header(lines)
    csv.field_size_limit(sum(map(len, lines)))
    reader = csv.reader(lines[above:], delimiter=delimiter, strict=True, skipinitialspace=True)
    try:
        rows = [(above + reader.line_num, row) for row in reader if any(map(str.strip, row))]
    except csv.Error as error:
        raise ValueError(f"line {above + reader.line_num}: {error}; check its quotes") from None
    found, spellings = [], {}
    for number, row in rows:
        cells = dict(zip(header, (" ".join(cell.split()) for cell in row), strict=False))
        if any(row[len(header) :]) or not (cells.get("text") and cells.get("label")):
            raise ValueError(f"line {number} needs {len(header)} cells, with a text and a label")
        split = cells.get("split", "").lower()
        if split and split not in SPLITS:
            raise ValueError(f"line {number} has the split {split!r}; use train, val or test")
        key = _folded(cells["label"])
        forms = spellings.setdefault(key, [OUT_OF_SCOPE] if key == OUT_OF_SCOPE else [])
        if cells["label"] not in forms:
            forms.append(cells["label"])
        found.append(Sentence(cells["text"], forms[0], SPLITS.get(split, "")))
    for first, *others in spellings.values():
        if others and first != OUT_OF_SCOPE:
            print(
                f"Reading {', '.join(map(ascii, others))} as the label {first!a}", file=sys.stderr
            )
    return found


def _folded(label: str) -> str:
    """The same for labels that differ only in case, Unicode form or invisible characters."""
    visible = "".join(each for each in label if unicodedata.category(each) != "Cf")
    caseless = unicodedata.normalize("NFKD", visible).casefold()
    return " ".join(unicodedata.normalize("NFKC", caseless).split())


def _decoded(data: bytes) -> str:
    try:
        return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        print("The file is not in UTF-8, so it is read as Windows-1252", file=sys.stderr)
        return data.decode("cp1252")


def _header(lines: list[str]) -> tuple[int, str, list[str]]:
    """The number of the line that names the columns, its delimiter, and the names."""
    for number, line in enumerate(lines[:MOST_TITLE_LINES], start=1):
        for delimiter in ",;\t":
            names = [name.strip().strip('"').lower() for name in line.split(delimiter)]
            if {"text", "label"} <= set(names):
                return number, delimiter, names
    raise ValueError("a line at its top must name the columns text and label")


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
