"""Replace attention blocks of distilgpt2 by linear attention, distil them, and generate text.

`generate` keeps what it knows of earlier tokens in a cache, which it reorders for beam search. A
wrapper that does not keep its state there would silently forget all but the newest token.
"""

import argparse
from pydoc_data.topics import topics
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer
from transformers.cache_utils import DynamicLayer

import torch_hopfield as hop

MODEL, WINDOW, BATCH = "distilbert/distilgpt2", 64, 4
PROMPTS = "A Python function is", "When an exception is raised in a loop, the"


class StateCache(DynamicLayer):
    """One block's place in the cache. It holds a state of fixed size, and counts the tokens."""

    is_croppable = False

    def __init__(self) -> None:
        super().__init__()
        self.state: hop.HebbianState | None = None
        self.length = 0

    def get_seq_length(self) -> int:
        return self.length

    def reorder_cache(self, rows: Tensor) -> None:
        self.state = self.state.select(rows)

    batch_select_indices = reorder_cache

    def batch_repeat_interleave(self, repeats: int) -> None:
        self.reorder_cache(torch.arange(len(self.state.memory)).repeat_interleave(repeats))

    def reset(self) -> None:
        self.state, self.length = None, 0

    def crop(self, tokens: int) -> None:
        raise ValueError("a state cannot give tokens back; generate without an assistant")


class Replacement(nn.Module):
    """`HebbianAttention`, with the call of the attention in GPT-2's block `index`."""

    def __init__(self, index: int, width: int, heads: int) -> None:
        super().__init__()
        self.index, self.layer = index, hop.HebbianAttention(width, heads)

    def forward(
        self, hidden: Tensor, attention_mask: Tensor | None = None, **options: Any
    ) -> tuple[Tensor, None]:
        # Versions of transformers differ in this name.
        cache, place = options.get("cache", options.get("past_key_values")), StateCache()
        if cache is not None:
            if not isinstance(cache.layers[self.index], StateCache):
                cache.layers[self.index] = place
            place = cache.layers[self.index]
        padding = None
        if attention_mask is not None:
            # The last query sees every token that is not padding.
            seen = attention_mask[:, 0, -1, -hidden.shape[1] :].expand(hidden.shape[:2])
            padding = ~seen if seen.dtype == torch.bool else seen < 0
        output, place.state = self.layer(hidden, place.state, key_padding_mask=padding)
        place.length += hidden.shape[1]
        return output, None


def distil(model: nn.Module, students: dict[int, Replacement], windows: Tensor, steps: int) -> None:
    """Train each student to give what its block's own attention gives."""
    seen, blocks = {}, model.transformer.h
    hooks = [
        blocks[k].attn.register_forward_hook(lambda _, x, y, k=k: seen.update({k: (x[0], y[0])}))
        for k in students
    ]
    optimizer = torch.optim.AdamW(nn.ModuleList(students.values()).parameters(), 2e-3)
    decay = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    for chosen in torch.randint(len(windows), (steps, BATCH)):
        with torch.no_grad():
            model.transformer(windows[chosen], use_cache=False)
        optimizer.zero_grad()
        sum(F.mse_loss(students[k](x)[0], y) / y.var() for k, (x, y) in seen.items()).backward()
        optimizer.step()
        decay.step()
    for hook in hooks:
        hook.remove()


@torch.no_grad()
def perplexity(model: nn.Module, students: dict[int, Replacement], windows: Tensor) -> str:
    blocks = model.transformer.h
    teachers = {k: blocks[k].attn for k in students}
    install(model, students)
    losses = [model(part, labels=part).loss for part in windows.split(BATCH)]
    install(model, teachers)
    return f"perplexity {torch.stack(losses).mean().exp():.1f}"


def install(model: nn.Module, layers: dict[int, Any]) -> None:
    for index, layer in layers.items():
        model.transformer.h[index].attn = layer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, nargs="+", default=[2, 4], choices=range(6))
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--device", default="cpu", type=torch.device)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.manual_seed(options.seed)

    tokenizer = AutoTokenizer.from_pretrained(MODEL, padding_side="left")
    tokenizer.pad_token = tokenizer.eos_token
    model = AutoModelForCausalLM.from_pretrained(MODEL).eval().to(options.device)
    text = " ".join(" ".join(dict.fromkeys(topics.values())).split())
    tokens = torch.tensor(tokenizer(text, verbose=False).input_ids, device=options.device)
    train, test = tokens.unfold(0, WINDOW, WINDOW).tensor_split([-16])

    sizes = model.config.n_embd, model.config.n_head
    students = {k: Replacement(k, *sizes).to(options.device) for k in options.blocks}
    print(f"distilgpt2: {perplexity(model, {}, test)}")
    print(f"blocks {options.blocks} replaced: {perplexity(model, students, test)}")
    distil(model, students, train, options.steps)
    print(f"and distilled: {perplexity(model, students, test)}")

    install(model, students)
    prompts = tokenizer(PROMPTS, padding=True, return_tensors="pt").to(options.device)
    settings = {"max_new_tokens": 16, "num_beams": 3, "pad_token_id": tokenizer.eos_token_id}
    cached, plain = (model.generate(**prompts, **settings, use_cache=x) for x in (True, False))
    for line in tokenizer.batch_decode(cached, skip_special_tokens=True):
        print(repr(line))
    print(f"The same without a cache: {torch.equal(cached, plain)}")


if __name__ == "__main__":
    main()
