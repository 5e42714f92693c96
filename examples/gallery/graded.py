"""Hopfield, "Hopfield network" (Scholarpedia, 2007)."""

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import optimize
from table import Row

import torch_hopfield as hop
from torch_hopfield import plot


def flip_flop(figure: Figure) -> list[Row]:
    """Hopfield: the flip-flop.

    Two tanh neurons of gain 2 inhibit each other, and both get the same positive input, 0.3. Every
    run descends to one of the two minima.
    """
    network = hop.HopfieldNetwork(hop.Dense([[0, -1], [-1, 0]]), hop.Graded(gain=2), bias=0.3)
    angles = torch.arange(12) * torch.pi / 6
    runs = network.run(0.9 * torch.stack([angles.cos(), angles.sin()], 1), record=True).trajectory
    left, right = figure.subplots(1, 2)
    plot.landscape(network, runs=runs, ax=left)
    plot.energy(network.energy(runs[:60]), ax=right)
    exact = optimize.fsolve(lambda v: np.tanh(2 * (0.3 - v[::-1])) - v, [-1.0, 1.0])
    pairs = ("({:.4f}, {:.4f})".format(*v) for v in (exact, runs[-1].sort().values.mean(0)))
    return [Row("Activities of the flip-flop", "", *pairs, "the mean of 12 runs")]


def clue(figure: Figure) -> list[Row]:
    """Hopfield: recall from a clue.

    One of 250 records, each with 50 categories (down) of 20 values (across). The clue gives seven
    categories, and the second of them is wrong.
    """
    records = hop.patterns.records(250, 50, 20)
    memory = hop.ExcitatoryInhibitoryMemory(50, 20).store(records)
    hint = hop.patterns.occlude(records[0], 43 / 50)
    hint[20:40] = hint[20:40].roll(9)
    states = memory.run(hint, record=True).trajectory
    panels = {"record": records[0], "clue": hint, "t = 0.2": states[10], "t = 2": states[100]}
    for ax, (title, state) in zip(
        figure.subplots(1, 5), {**panels, "end": states[-1]}.items(), strict=True
    ):
        plot.patterns(state.view(1, 50, 20), cmap="Blues", ax=ax).set_title(title)
    known = (torch.rand(250, 50).argsort(1) < 10).repeat_interleave(20, 1)
    recalled = int((memory(records * known) == records).all(1).sum())
    corrected = "yes" if torch.equal(memory(hint), records[0]) else "no"
    return [
        Row(
            "Records recalled from 20% clues",
            "232 of 250",
            "",
            f"{recalled} of 250",
            "exact recall",
            "The paper gives no parameters; ours are those of `ExcitatoryInhibitoryMemory`.",
        ),
        Row("A wrong clue entry is corrected", "yes", "", corrected, "the run in the picture"),
    ]
