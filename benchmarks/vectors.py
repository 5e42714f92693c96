"""VectorMemory beside a plain chunked product and the flat index of faiss."""

from collections.abc import Iterator
from functools import partial

import faiss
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


def _kinds(device: torch.device) -> Iterator[tuple[str, Tensor, float]]:
    """100,000 vectors, and their spread around their cluster's centre."""
    plain = torch.randn(COUNT // 10, WIDTH, device=device)
    yield "Gaussian", plain, 1
    yield "offset by 1,000", plain + 1000, 1
    for clusters, spread in (100, 0.1), (10, 0.001):
        centres = 10 * plain[:clusters].flip(1)[torch.randint(clusters, (len(plain),))]
        yield (
            f"{clusters} clusters, 10 wide with a spread of {spread}",
            centres + spread * plain,
            spread,
        )


def _beside_faiss(kind: str, vectors: Tensor, spread: float) -> None:
    memory, flat = hop.VectorMemory(WIDTH, device=vectors.device), faiss.IndexFlatL2(WIDTH)
    flat.add(memory.store(vectors).patterns.numpy(force=True))
    cues = vectors[:CUES] + spread / 2 * torch.randn_like(vectors[:CUES])
    halves = vectors.norm(dim=1).square() / 2
    for count, target in (1, 1.5), (CUES, 0.7):
        heading(f"VectorMemory: {count} noisy cues among {len(vectors):,} vectors, {kind}")
        own = cues[:count]
        times = side_by_side(
            9,
            ours=lambda own=own: memory.recognize(own).index,
            faiss=lambda own=own: torch.tensor(flat.search(own.numpy(force=True), 1)[1][:, 0]),
            plain=partial(nearest, vectors, halves, own),
        )
        for name, (seconds, index) in times.items():
            right = (index.cpu() == torch.arange(count)).float().mean()
            note(name, f"{seconds * 1e3:.1f} ms, {right:.0%} right")
        at_most("time over faiss's", times["ours"].seconds / times["faiss"].seconds, target)


def _appending(vectors: Tensor) -> None:
    heading(f"VectorMemory: one append and one recall among {len(vectors):,} vectors, 200 times")
    memory, new = hop.VectorMemory(WIDTH, device=vectors.device), torch.randn_like(vectors[:800])
    batches, cue = iter(new.split(200)), memory.store(vectors).patterns[0] + new[0] / 2
    both, recall = report(
        side_by_side(
            3,
            both=lambda: [memory.store(row)(cue) for row in next(batches)],
            recall=lambda: [memory(cue) for _ in range(200)],
        )
    )
    at_most("time over the recall's", both.seconds / recall.seconds, 1.5)


def run(setting: Setting) -> None:
    faiss.omp_set_num_threads(torch.get_num_threads())
    for kind in _kinds(setting.device):
        _beside_faiss(*kind)
    _appending(torch.randn(COUNT // 10, WIDTH, device=setting.device))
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
