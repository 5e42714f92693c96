"""One report on a GPU: `python -m benchmarks.gpu`."""
