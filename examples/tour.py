"""Find a short round trip through random cities with annealed mean-field neurons."""

import sys

import common
import torch
from matplotlib.figure import Figure

import torch_hopfield as hop

arguments = common.parser(__doc__)
arguments.add_argument("--cities", type=common.positive, default=40)
options = common.parse(arguments)
cities = torch.rand(options.cities, 2)

tour, length, valid = hop.optimize.traveling_salesman(torch.cdist(cities, cities))

if not valid:
    sys.exit("No restart found a valid tour; try another --seed")
print(f"A tour of length {length:.3f}")
figure = Figure((4.5, 4.5))
ax = figure.subplots(subplot_kw={"aspect": 1, "title": f"{len(tour)} cities, length {length:.3f}"})
ax.plot(*cities[[*tour.tolist(), 0]].T, "o-")
common.save(figure, options.output / "tour.png")
