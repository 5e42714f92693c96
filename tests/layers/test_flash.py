"""`backend="fla"`: on the GPU with `--device cuda`, and otherwise in Triton's interpreter."""

import os
import sys
from importlib.util import find_spec

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import torch_hopfield as hop
from torch_hopfield.fast_weights import flash

pytestmark = [
    pytest.mark.skipif(not find_spec("fla"), reason="it exists for Linux only"),
    pytest.mark.hardware,
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),
]
INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
# On a GPU its kernels multiply in TF32.
TOLERANCE = dict.fromkeys(("atol", "rtol"), 1e-4 if INTERPRETED else 2e-2)


@pytest.fixture(autouse=True)
def called(monkeypatch):
    """The names of its functions so far."""
    names, function = [], flash._function
    monkeypatch.setattr(flash, "_function", lambda path: (names.append(path), function(path))[1])
    if INTERPRETED:
        from triton.runtime.autotuner import Autotuner
        from triton.runtime.interpreter import InterpreterBuilder

        monkeypatch.setattr(Autotuner, "prune_configs", lambda self, options: self.configs[:1])
        monkeypatch.setattr(Autotuner, "_bench", lambda *_, **__: [0.0] * 3)
        monkeypatch.setattr(
            InterpreterBuilder, "create_splat", keeping_booleans(InterpreterBuilder.create_splat)
        )
        function("kda.chunk_kda")
        for name, module in sys.modules.copy().items():
            if name.startswith("fla.ops."):
                monkeypatch.setattr(module, "range", counters, raising=False)
    return names


class Counter(int):
    """A loop variable. The compiler makes it a tensor, but the interpreter leaves it a number."""

    def to(self, dtype):
        import triton.language as tl

        return tl.full((), int(self), dtype)


def keeping_booleans(splat):
    """The interpreter broadcasts the result of a comparison in the type of its operands."""
    import triton.language as tl

    def broadcast(builder, first, second):
        handle = second if hasattr(second, "data") else first
        handle.dtype = tl.int1 if handle.data.dtype == bool else handle.dtype
        return splat(builder, first, second)

    return broadcast


def counters(*limits):
    return map(Counter, range(*limits))


def with_gradients(work, sources):
    outputs = work()
    torch.manual_seed(1)
    loss = sum((output * torch.randn(output.shape)).sum() for output in outputs)
    return outputs, torch.autograd.grad(loss, sources)


@pytest.mark.parametrize("rule", ["hebb", "delta"])
@pytest.mark.parametrize("decay", ["log_decay", "channel_log_decay"])
def test_outputs_states_and_gradients_agree(rule, decay, called):
    query, key = F.normalize(torch.randn(2, 1, 70, 16), dim=-1)
    given = {"query": query, "key": key, "value": torch.randn(1, 70, 8)}
    given |= {"rate": 2 * torch.rand(1, 70), "state": torch.randn(1, 16, 8)}
    given[decay] = -torch.rand((1, 70) if decay == "log_decay" else key.shape) / 10
    sources, reset = [x.requires_grad_() for x in given.values()], torch.arange(70) == 30
    found = [
        with_gradients(
            lambda b=backend: hop.hebbian_attention(**given, rule=rule, reset=reset, backend=b),
            sources,
        )
        for backend in ("fla", "auto")
    ]
    assert_close(*found, **TOLERANCE)
    assert called == [flash.FUNCTIONS[rule][decay != "log_decay"]]


LAYERS = {
    "grouped": lambda **o: (hop.HebbianAttention(32, 2, num_kv_heads=1, **o), 1, {}),
    "causal": lambda **o: (hop.LinearAttention(16, 1, **o), 3, {"is_causal": True}),
    "all at once": lambda **o: (hop.LinearAttention(16, 1, rule="delta", **o), 3, {}),
}


@pytest.mark.parametrize("name", LAYERS)
def test_the_layers_agree(name, called):
    found, padding = [], torch.arange(9) > 6
    for backend in ("fla", "auto"):
        torch.manual_seed(0)
        layer, count, options = LAYERS[name](backend=backend)
        output = layer(
            *[torch.randn(9, layer.embed_dim)] * count, key_padding_mask=padding, **options
        )
        found.append(with_gradients(lambda y=output: y[:1], [*layer.parameters()]))
    assert_close(*found, **TOLERANCE)
    assert len(called) == 1


def test_it_compiles_whole_and_refuses_a_second_derivative(called):
    x = F.normalize(torch.randn(5, 16), dim=-1).requires_grad_()

    def attend(x):
        return hop.hebbian_attention(x, x, x, rule="hebb", backend="fla")

    compiled = torch.compile(attend, backend="aot_eager", fullgraph=True)
    assert_close(*(with_gradients(lambda f=f: f(x), x) for f in (compiled, attend)))
    assert len(called) == 2
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.grad(attend(x)[0].sum(), x, create_graph=True)


@pytest.mark.cpu
def test_what_it_cannot_take_is_refused(monkeypatch):
    x = torch.ones(3, 4)
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    with pytest.raises(ValueError, match="'hebb' and 'delta'"):
        hop.HebbianAttention(4, 1, rule="projection", backend="fla")
    with pytest.raises(ValueError, match="backend must be one of"):
        hop.hebbian_attention(x, x, x, backend="triton")
    with pytest.raises(TypeError, match="double"):
        hop.hebbian_attention(*[x.double()] * 3, backend="fla")
    monkeypatch.setitem(sys.modules, "fla.ops.gated_delta_rule", None)
    with pytest.raises(ImportError, match="pip install fla-core"):
        hop.hebbian_attention(x, x, x, backend="fla")
    monkeypatch.delenv("TRITON_INTERPRET")
    with pytest.raises(ValueError, match="needs a GPU"):
        hop.hebbian_attention(x, x, x, backend="fla")
