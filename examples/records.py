"""Look up one of 250 records from a fifth of its entries, one of which is wrong."""

import common

import torch_hopfield as hop

options = common.parse(common.parser(__doc__))
records = hop.patterns.records(250, categories=50, values=20)
memory = hop.ExcitatoryInhibitoryMemory(50, 20).store(records)

clues = hop.patterns.occlude(records[:8], 0.8)
clues[:, :20] = clues[:, :20].roll(7, 1)
recalled = memory(clues)

print(f"{common.exact(recalled, records[:8])} recalled exactly")
rows = {"record": records, "clue": clues, "recalled": recalled}
tables = {name: row.view(-1, 50, 20).mT for name, row in rows.items()}
common.save_rows(options.output / "records.png", tables, columns=3, width=2.5)
