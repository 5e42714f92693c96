"""A million vectors in a VectorMemory, beside a plain chunked product."""

from functools import partial

import torch
from torch import Tensor

import torch_hopfield as hop

from .harness import (
    Setting,
    at_least,
    at_most,
    heading,
    note,
    report,
    side_by_side,
    tensor_megabytes,
    timed,
)

COUNT, WIDTH, CUES, CHUNK = 1_000_000, 128, 256, 8192


def nearest(vectors: Tensor, halves: Tensor, cues: Tensor) -> Tensor:
    """`halves` is half of each vector's squared length, computed beforehand."""
    pairs = zip(vectors.split(CHUNK), halves.split(CHUNK), strict=True)
    tops = [torch.addmm(half, cues, part.T, beta=-1).max(1) for part, half in pairs]
    best = torch.stack([top.values for top in tops]).argmax(0)
    return CHUNK * best + torch.stack([top.indices for top in tops]).gather(0, best[None])[0]


def _append(vectors: Tensor) -> hop.VectorMemory:
    memory = hop.VectorMemory(WIDTH, device=vectors.device)
    for part in vectors.split(100):
        memory.store(part)
    return memory


def run(setting: Setting) -> None:
    vectors = torch.randn(COUNT, WIDTH, device=setting.device)
    heading(f"VectorMemory: appending vectors of {WIDTH}, 100 at a time")
    tenth, whole = (timed(partial(_append, part)) for part in (vectors[: COUNT // 10], vectors))
    note("100,000 and 1,000,000 vectors", f"{tenth.seconds:.2f} s and {whole.seconds:.2f} s")
    memory, halves = whole.result, vectors.norm(dim=1).square() / 2
    noise = torch.randn(CUES, WIDTH, device=setting.device)
    for kind, cues in {
        "noisy": vectors[:: COUNT // CUES][:CUES] + noise / 2,
        "novel": noise,
    }.items():
        heading(f"VectorMemory: {CUES} {kind} cues among {COUNT:,} vectors")
        work = partial(memory.recognize, cues)
        ours, plain = report(
            side_by_side(3, ours=work, plain=partial(nearest, vectors, halves, cues))
        )
        at_most("time over the plain chunked product", ours.seconds / plain.seconds, 1.5)
        at_least(
            "same index", 100 * float((ours.result.index == plain.result).float().mean()), 99, "%"
        )
        at_most("memory beyond the vectors", tensor_megabytes(work, setting.device), 1000, " MB")
