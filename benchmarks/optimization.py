"""Max-cut beside dwave-samplers, tours beside the known optima, and a half-tone beside Pillow's."""

import dimod
import numpy as np
import torch
from dwave.samplers import SimulatedAnnealingSampler
from PIL import Image
from scipy.ndimage import gaussian_filter
from skimage import data
from torch import Tensor

import torch_hopfield as hop

from .harness import Setting, at_least, at_most, heading, note, side_by_side, timed
from .instances import read_gset, read_tsplib

RESTARTS, SWEEPS = 64, 1000
# The shortest tour, and the percentage by which ours may exceed it.
TOURS = {"burma14": (3323, 3), "berlin52": (7542, 3)}


def _generated_graphs() -> dict[str, Tensor]:
    sites = torch.arange(784).view(28, 28)
    torus = torch.zeros(784, 784)
    for dim in (0, 1):
        torus[sites, sites.roll(1, dim)] = torch.randn(28, 28).sign()
    weighted = (torch.randint(1, 100, (500, 500)) * (torch.rand(500, 500) < 0.05)).triu(1)
    halves = {"a torus with weights of ±1": torus, "a random weighted graph": weighted}
    return {name: (half + half.T).double().to_sparse() for name, half in halves.items()}


def _max_cut(name: str, graph: Tensor, device: torch.device) -> None:
    heading(f"Max-cut of {name}, {RESTARTS} restarts of {SWEEPS} sweeps")
    upper, graph = graph.to_dense().triu(1), graph.to(device)
    edges = {(i, j): float(upper[i, j]) for i, j in upper.nonzero().tolist()}
    model, sampler = dimod.BinaryQuadraticModel.from_ising({}, edges), SimulatedAnnealingSampler()
    times = side_by_side(
        3,
        ours=lambda: hop.optimize.max_cut(
            graph, restarts=RESTARTS, sweeps=SWEEPS, all_restarts=True
        ),
        dwave=lambda: sampler.sample(model, num_reads=RESTARTS, num_sweeps=SWEEPS),
    )
    cuts = {
        "ours": times["ours"].result.objective.cpu(),
        "dwave": (upper.sum() - torch.tensor(times["dwave"].result.record.energy.copy())) / 2,
    }
    for who, found in cuts.items():
        note(
            who,
            f"{times[who].seconds * 1e3:.0f} ms, mean {found.mean():.1f}, best {found.max():.0f}",
        )
    at_least("mean cut above dwave's", float(cuts["ours"].mean() - cuts["dwave"].mean()), 0, "")
    at_most("time over dwave's", times["ours"].seconds / times["dwave"].seconds, 0.5)


def _tour(name: str, distances: Tensor) -> None:
    heading(f"The tour of {name}")
    seconds, tour = timed(lambda: hop.optimize.traveling_salesman(distances))
    note("ours", f"{seconds:.1f} s, length {tour.objective:.0f}, valid: {tour.valid}")
    if name in TOURS:
        excess = 100 * (tour.objective / TOURS[name][0] - 1) if tour.valid else torch.inf
        at_most("length above the optimum", excess, TOURS[name][1], "%")


def _halftone(name: str, device: torch.device, blur: float = 1.2) -> None:
    heading(f"A half-tone of {name}, 256 × 256: the root mean square error after a blur")
    picture = getattr(data, name)()[::2, ::2]
    grey = torch.tensor(picture / 255, device=device)
    contenders = {
        "ours": lambda: hop.optimize.halftone(grey, blur=blur).solution.cpu().numpy(),
        "Floyd-Steinberg": lambda: np.asarray(Image.fromarray(picture).convert("1")),
        "plain torch, a threshold": lambda: (grey > 0.5).cpu().numpy(),
    }
    for name, (seconds, dots) in side_by_side(1, **contenders).items():
        errors = gaussian_filter(dots - picture / 255, blur, mode="constant")
        note(name, f"{np.sqrt(np.mean(errors**2)):.4f} in {seconds * 1e3:.1f} ms")


def run(setting: Setting) -> None:
    for name in ("camera", "moon"):
        _halftone(name, setting.device)
    graphs = _generated_graphs()
    if setting.data is not None:
        graphs |= {path.stem: read_gset(path) for path in sorted(setting.data.glob("G*.txt"))}
    for name, graph in graphs.items():
        _max_cut(name, graph, setting.device)
    if setting.data is None:
        print("\nPass --data with a folder of G*.txt and *.tsp files for the public instances")
        return
    for path in sorted(setting.data.glob("*.tsp")):
        _tour(path.stem, read_tsplib(path).to(setting.device))
