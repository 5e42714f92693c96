"""Whatever works on `nn.Linear` works on every layer, network and memory."""
