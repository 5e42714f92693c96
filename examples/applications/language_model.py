"""Give distilgpt2 a memory of a text, beside fine-tuning it on that text for as long."""

import argparse
import itertools
import sys
import time
import warnings
from pathlib import Path
from pydoc_data.topics import topics

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer

import torch_hopfield as hop

MODEL, WINDOW, BATCH, MEMORY_WEIGHT = "distilbert/distilgpt2", 128, 4, 0.4


@torch.no_grad()
def states(model: nn.Module, windows: Tensor) -> Tensor:
    """The last hidden state before each token but a window's first."""
    parts = [model.transformer(part).last_hidden_state[:, :-1] for part in windows.split(BATCH)]
    return torch.cat(parts).flatten(0, 1)


@torch.no_grad()
def chances(scores: nn.Module, hidden: Tensor, tokens: Tensor) -> Tensor:
    """The probability that `scores` gives each token. It may stop short of the vocabulary."""
    parts = zip(hidden.split(WINDOW), tokens.split(WINDOW), strict=True)
    wide = int(tokens.max()) + 1
    return torch.cat([F.pad(scores(x), (0, wide)).gather(1, t[:, None])[:, 0] for x, t in parts])


def perplexity(probabilities: Tensor) -> str:
    return f"perplexity {(-probabilities.log().mean()).exp():.1f}"


def fine_tune(model: nn.Module, windows: Tensor, seconds: float) -> int:
    optimizer, start = torch.optim.AdamW(model.train().parameters(), 1e-4), time.perf_counter()
    batches = itertools.cycle(windows[torch.randperm(len(windows))].split(BATCH))
    for step, batch in enumerate(batches, start=1):
        optimizer.zero_grad()
        model(batch, labels=batch).loss.backward()
        optimizer.step()
        if time.perf_counter() - start > seconds:
            return step
    return 0


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument(
        "text", nargs="?", type=Path, help="by default a page of Python's manual"
    )
    arguments.add_argument("--tokens", type=int, default=12_900, help="use so many")
    arguments.add_argument("--device", default="cpu", type=torch.device)
    options = arguments.parse_args()
    torch.manual_seed(options.seed)
    try:
        text = (
            topics["specialnames"] if options.text is None else options.text.read_text("utf-8-sig")
        )
    except (OSError, UnicodeDecodeError) as error:
        sys.exit(f"Cannot read {options.text} as text in UTF-8: {error}")
    tokens = AutoTokenizer.from_pretrained(MODEL)(text, verbose=False).input_ids[
        : max(0, options.tokens)
    ]
    if len(tokens) < 2 * WINDOW:
        sys.exit(f"There are {len(tokens)} tokens, but at least {2 * WINDOW} are needed")
    windows = torch.tensor(tokens, device=options.device).unfold(0, WINDOW, WINDOW)
    stored, held_out = windows.tensor_split([-max(1, len(windows) // 10)])
    model = AutoModelForCausalLM.from_pretrained(MODEL).to(options.device)
    head, answers = nn.Sequential(model.lm_head, nn.Softmax(-1)), held_out[:, 1:].flatten()

    start, keys = time.perf_counter(), states(model, stored)
    # A few entries of a hidden state are huge, and would decide every distance.
    mean, deviation = keys.mean(0), keys.std(0)
    # In a text, one context goes on in several ways, so a rare word may lose at its own key.
    warnings.filterwarnings("ignore", "the labels .* are outvoted", hop.HopfieldWarning)
    memory = hop.KeyValueMemory(
        len(mean), rule="softmax", similarity="euclidean", device=keys.device
    )
    beta = memory.store((keys - mean) / deviation, stored[:, 1:].flatten()).beta
    seconds = time.perf_counter() - start
    print(
        f"Stored {len(memory)} tokens in {seconds:.0f} s, with β = {beta:.3g}. On the last tenth:"
    )

    hidden = states(model, held_out)
    alone, recalled = (
        chances(head, hidden, answers),
        chances(memory, (hidden - mean) / deviation, answers),
    )
    print(f"the model alone: {perplexity(alone)}")
    print(f"with the memory: {perplexity(alone.lerp(recalled, MEMORY_WEIGHT))}")
    steps = fine_tune(model, stored, seconds)
    tuned = chances(head, states(model.eval(), held_out), answers)
    print(f"fine-tuned for as long ({steps} steps): {perplexity(tuned)}")


if __name__ == "__main__":
    main()
