"""Recall digits in four shades of grey, with multi-level neurons."""

import common

import torch_hopfield as hop

LEVELS = (-3, -1, 1, 3)

options = common.parse(common.parser(__doc__))
digits = hop.patterns.quantize(common.mnist()[0][:10], LEVELS)
# Fleisher's "multilevel" rule suits random patterns; digits are too alike for it.
memory = hop.AssociativeMemory((28, 28), "projection", neurons=hop.Quantized(LEVELS)).store(digits)

cues = hop.patterns.corrupt(digits, 0.1, values=LEVELS)
recalled = memory(cues)

print(f"{common.exact(recalled, digits)} recalled exactly")
rows = {"stored": digits, "cue": cues, "recalled": recalled}
common.save_rows(options.output / "grey_levels.png", rows)
