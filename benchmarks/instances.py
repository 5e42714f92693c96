"""Readers for Gset graphs and TSPLIB cities."""

import codecs
import math
from pathlib import Path

import torch
from torch import Tensor


def _lines(path: Path) -> list[str]:
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    return [line.strip() for line in text.splitlines() if line.strip()]


def _triples(path: Path, lines: list[str], count: int) -> Tensor:
    if len(lines) != count:
        raise ValueError(f"{path} announces {count} rows but has {len(lines)}")
    rows = []
    for line in lines:
        try:
            first, second, third = map(float, line.split())
        except ValueError:
            raise ValueError(f"{path}: expected three numbers, got {line!r}") from None
        rows.append((first, second, third))
    return torch.tensor(rows, dtype=torch.float64)


def read_gset(path: Path) -> Tensor:
    """The sparse, symmetric adjacency of a file with `nodes edges`, then `i j weight` from 1."""
    header, *lines = _lines(path) or [""]
    sizes = header.split()[:2]
    if len(sizes) != 2 or not all(size.isdecimal() for size in sizes):
        raise ValueError(f"{path} must start with the numbers of nodes and edges, got {header!r}")
    edges, shape = _triples(path, lines, int(sizes[1])).T, (int(sizes[0]),) * 2
    half = torch.sparse_coo_tensor(edges[:2].long() - 1, edges[2], shape, check_invariants=True)
    return (half + half.T).coalesce()


def read_tsplib(path: Path) -> Tensor:
    """The distances of a file with EUC_2D or GEO coordinates, rounded as TSPLIB defines."""
    lines = [line for line in _lines(path) if line != "EOF"]
    start = lines.index("NODE_COORD_SECTION") if "NODE_COORD_SECTION" in lines else 0
    header = {
        key.strip(): rest.strip() for key, _, rest in (x.partition(":") for x in lines[:start])
    }
    kind = header.get("EDGE_WEIGHT_TYPE")
    if kind not in ("EUC_2D", "GEO") or not header.get("DIMENSION", "").isdecimal():
        raise ValueError(f"{path} needs a DIMENSION and a NODE_COORD_SECTION of EUC_2D or GEO type")
    points = _triples(path, lines[start + 1 :], int(header["DIMENSION"]))[:, 1:]
    if kind == "EUC_2D":
        return ((points[:, None] - points).norm(dim=-1) + 0.5).floor()
    latitude, longitude = (math.pi * (points.trunc() + points.frac() * 5 / 3) / 180).T
    sines, cosines = latitude.sin(), latitude.cos()
    cosine = sines.outer(sines) + cosines.outer(cosines) * (longitude[:, None] - longitude).cos()
    return (6378.388 * cosine.clamp(-1, 1).acos() + 1).floor().fill_diagonal_(0)
