"""Count from a noisy 0 to 9 and round again, with nonsymmetric couplings."""

import common

import torch_hopfield as hop

options = common.parse(common.parser(__doc__))
frames = common.binary_digits(10)
memory = hop.SequenceMemory((28, 28), rule="projection").store(frames)

replayed = memory.replay(hop.patterns.corrupt(frames[:1], 0.2)[0], steps=12)

print(f"{common.exact(replayed[1:], frames.repeat(2, 1, 1)[1:13])} frames replayed exactly")
common.save_rows(options.output / "sequence.png", {"cue, then replay": replayed}, columns=13)
