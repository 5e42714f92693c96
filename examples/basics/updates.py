"""One set of Hebbian weights under deterministic, stochastic and continuous updates."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torch_hopfield as hop

torch.manual_seed(0)
patterns = hop.patterns.random(40, 1000)
couplings, cue = hop.Hebbian(patterns), hop.patterns.corrupt(patterns[0], 0.35)

networks = {
    "deterministic": hop.HopfieldNetwork(couplings, hop.Binary(), hop.Synchronous()),
    "stochastic, T = 0.5": hop.HopfieldNetwork(
        couplings, hop.Binary(), hop.Asynchronous(temperature=0.5, max_steps=30)
    ),
    "continuous": hop.HopfieldNetwork(
        couplings, hop.Graded(gain=4.0), hop.Continuous(form="rate", dt=0.3)
    ),
}
ax = plt.subplots(figsize=(6, 3.2))[1]
for name, network in networks.items():
    states = network.run(cue, record=True).trajectory
    overlaps = (states * patterns[0]).mean(-1)
    print(f"{name}: the overlap goes from {overlaps[0]:.2f} to {overlaps[-1]:.2f}")
    ax.plot(overlaps[:31], ".-", label=name)

ax.set(xlabel="step", ylabel="overlap with the stored pattern")
ax.legend()
Path("outputs").mkdir(exist_ok=True)
ax.figure.savefig("outputs/updates.png", bbox_inches="tight")
print("Saved outputs/updates.png")
