"""Custom operators that let `torch.compile` and `torch.export` hold a run in their graph."""
