"""Find a short round trip through random cities with annealed mean-field neurons."""

import argparse
import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torch_hopfield as hop

arguments = argparse.ArgumentParser(description=__doc__)
arguments.add_argument("--output", type=Path, default=Path("outputs"))
arguments.add_argument("--seed", type=int, default=0)
arguments.add_argument("--cities", type=int, default=40)
options = arguments.parse_args()
torch.manual_seed(options.seed)
if options.cities < 1:
    arguments.error(f"--cities must be at least 1, got {options.cities}")
cities = torch.rand(options.cities, 2)

tour, length, valid = hop.optimize.traveling_salesman(torch.cdist(cities, cities))

if not valid:
    sys.exit("No restart found a valid tour; try another --seed")
print(f"A tour of length {length:.3f}")
figure = Figure((4.5, 4.5))
ax = figure.subplots(subplot_kw={"aspect": 1, "title": f"{len(tour)} cities, length {length:.3f}"})
ax.plot(*cities[[*tour.tolist(), 0]].T, "o-")
options.output.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output / "tour.png", bbox_inches="tight")
print(f"Saved {options.output / 'tour.png'}")
