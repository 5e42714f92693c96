"""`HopfieldRNN` against `nn.RNN` with the same weights, and in the place of `nn.GRU`."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch._dynamo.testing import CompileCounter
from torch.nn.utils.rnn import pack_padded_sequence, pack_sequence
from torch.testing import assert_close

import torch_hopfield as hop
from tests.contract.common import needs_torch

NAMES = ["transformation", "hebbian", "nonsymmetric"]


def twins(**options):
    ours = hop.HopfieldRNN(3, 5, 2, dynamics=hop.Synchronous(), **options)
    theirs = nn.RNN(3, 5, 2, **{k: x for k, x in options.items() if k != "couplings"})
    for cell, weights in zip(ours.cells, theirs.all_weights, strict=True):
        for parameter in cell.parameters():
            parameter.data.normal_(std=0.4)
        values = cell.input_weight, cell.network.couplings.dense(), cell.bias, 0 * cell.bias
        for weight, value in zip(weights, values, strict=True):
            weight.data.copy_(value)
    return ours, theirs


@pytest.mark.cpu
@pytest.mark.parametrize("couplings", NAMES)
@pytest.mark.parametrize("bidirectional", [False, True])
@pytest.mark.parametrize("form", ["time first", "batch first", "unbatched", "packed", "sorted"])
def test_it_equals_torch_s_layer_with_the_same_weights(couplings, bidirectional, form):
    first = form in ("batch first", "packed")
    ours, theirs = twins(couplings=couplings, bidirectional=bidirectional, batch_first=first)
    rows = torch.randn(4, 4, 3, requires_grad=True)
    h_0 = torch.randn(2 + 2 * bidirectional, 4, 5, requires_grad=True)
    found = []
    for layer in (ours, theirs):
        given = (rows[:, 0], h_0[:, 0]) if form == "unbatched" else (rows, h_0)
        if form in ("packed", "sorted"):
            lengths = [2, 4, 1, 2] if form == "packed" else [4, 3, 3, 1]
            given = pack_padded_sequence(rows, lengths, enforce_sorted=form == "sorted"), h_0
        output, h_n = layer(given[0], hx=given[1])
        loss = (output[0] if isinstance(output, tuple) else output).sin().sum()
        found.append((output, h_n, torch.autograd.grad(loss + h_n.cos().sum(), [rows, h_0])))
        found[-1] += layer(given[0])
    assert_close(*found, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("size", [1, 2, 97, 300])
def test_any_size_has_rings_that_lose_nothing(size):
    layer = hop.HopfieldRNN(2, size)
    assert sorted(layer.cells[0].network.couplings.parts[0].index.tolist()) == list(range(size))
    assert layer(torch.randn(3, 2, 2))[0].shape == (3, 2, size)


PARTS = [
    *({"couplings": name} for name in NAMES),
    {"neurons": hop.Binary()},
    {"neurons": hop.Graded("relu"), "dynamics": hop.Continuous(form="rate", dt=0.3)},
    {"dynamics": hop.Continuous(dt=0.3)},
    {"dynamics": hop.Continuous(dt=0.3, method="rk4"), "neurons": hop.Graded("sigmoid", gain=2)},
]


@pytest.mark.usefixtures("kernels_at_once")
@pytest.mark.parametrize("parts", PARTS)
@pytest.mark.parametrize("training", [False, True])
def test_a_sequence_that_is_cut_equals_the_whole_one_even_when_saturated(parts, training):
    layer, rows = hop.HopfieldRNN(3, 8, 2, **parts), torch.randn(12, 4, 3)
    rows[3:6] *= 300
    with torch.set_grad_enabled(training):
        (whole, end), (first, middle) = layer(rows), layer(rows[:6])
        second, last = layer(rows[6:], middle)
    assert_close((torch.cat([first, second]), last), (whole, end), atol=1e-4, rtol=1e-4)


def test_a_leaky_layer_follows_its_equation():
    layer = hop.HopfieldRNN(3, 8, couplings="nonsymmetric", dynamics=hop.Continuous(dt=0.3))
    cell, rows, potential = layer.cells[0], torch.randn(6, 2, 3), torch.zeros(2, 8)
    for row in rows:
        field = cell.network.couplings(potential.tanh()) + row @ cell.input_weight.T + cell.bias
        potential = potential.lerp(field, 0.3)
    found, leaves = (layer(rows)[1][0], potential.tanh()), list(layer.parameters())
    assert_close(*((x, torch.autograd.grad(x.sum(), leaves)) for x in found), atol=1e-4, rtol=1e-4)


def test_a_stochastic_layer_draws_by_glauber_s_rule_and_has_a_gradient():
    layer = hop.HopfieldRNN(1, 2, neurons=hop.Binary(), dynamics=hop.Synchronous(temperature=2))
    layer.cells[0].bias.data.fill_(1)
    output = layer(torch.zeros(1, 20_000, 1))[0]
    assert abs(output.mean() - torch.tensor(0.5).tanh()) < 0.02
    assert (torch.autograd.grad(output.sum(), layer.cells[0].bias)[0] > 0).all()


def test_dropout_acts_between_layers_in_training_alone():
    layer, rows = hop.HopfieldRNN(3, 8, 2, dropout=1.0), torch.randn(4, 2, 3)
    output, h_n = layer(rows)
    assert h_n[0].any() and not output.any() and layer.eval()(rows)[0].any()


def test_the_output_may_be_changed_in_place():
    layer, rows = hop.HopfieldRNN(3, 8), torch.randn(4, 2, 3, requires_grad=True)
    found = (torch.autograd.grad(F.relu(layer(rows)[0], x).sum(), rows) for x in (True, False))
    assert_close(*found)


@pytest.mark.cpu
@pytest.mark.parametrize("name", NAMES)
def test_the_defaults_stay_finite_at_any_length(name):
    layer = hop.HopfieldRNN(2, 64, couplings=name)
    output = layer(10 * torch.randn(5000, 2, 2))[0]
    assert output.isfinite().all()
    assert all(x.isfinite().all() for x in torch.autograd.grad(output.sum(), [*layer.parameters()]))


def like_gpt(module):
    if isinstance(module, nn.Linear):
        nn.init.normal_(module.weight, std=0.02)


def reset(module):
    getattr(module, "reset_parameters", lambda: None)()


@pytest.mark.cpu
@pytest.mark.parametrize("start", ["as built", "apply", "meta"])
def test_it_learns_to_repeat_symbols_after_a_gap(start):
    with torch.device("meta" if start == "meta" else "cpu"):
        model = nn.ModuleList([hop.HopfieldRNN(5, 64, batch_first=True), nn.Linear(64, 4)])
    if start != "as built":
        model.to_empty(device="cpu").apply(reset) if start == "meta" else model.apply(like_gpt)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(250):
        symbols = torch.randint(4, (32, 3))
        logits = model[1](model[0](F.one_hot(F.pad(symbols, (0, 12), value=4)).float())[0][:, -3:])
        optimizer.zero_grad()
        F.cross_entropy(logits.mT, symbols).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
    assert (logits.argmax(-1) == symbols).float().mean() > 0.95


class Carrying(hop.Synchronous):
    def start(self, system, state):
        return {"trace": state}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"couplings": "ring"}, "must be one of"),
        ({"couplings": lambda n: hop.Dense(torch.eye(n)).delayed(1)}, "cannot hold the past"),
        ({"couplings": lambda n: hop.Dense(torch.eye(n + 1))}, "hidden_size=4"),
        ({"couplings": lambda n: hop.Dense(torch.ones(2, n, n))}, "one network"),
        ({"dynamics": Carrying()}, "what dynamics carry"),
        ({"dynamics": hop.Continuous(), "neurons": hop.Graded("relu")}, "form='rate'"),
        ({"dynamics": hop.Synchronous(max_steps=3)}, "one step"),
    ],
)
def test_parts_that_do_not_fit_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        hop.HopfieldRNN(3, 4, **options)


@pytest.mark.parametrize(
    ("shape", "hidden", "message"),
    [
        ((5, 2, 2), None, "input must have shape"),
        ((0, 2, 3), None, "length of 0"),
        ((5, 2, 3), (1, 1, 4), r"h_0 must have shape \(1, 2, 4\)"),
        ((5, 3), (1, 1, 4), r"h_0 must have shape \(1, 4\)"),
    ],
)
def test_shapes_that_do_not_fit_are_refused(shape, hidden, message):
    with pytest.raises(ValueError, match=message):
        hop.HopfieldRNN(3, 4)(torch.ones(shape), hidden and torch.ones(hidden))


def with_gradients(call, layer, rows):
    output, h_n = call(rows)
    return output, h_n, torch.autograd.grad(output.sin().sum(), [rows, *layer.parameters()])


@pytest.mark.cpu
@pytest.mark.slow
@needs_torch("2.7", "a run in one graph")
@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_one_compiled_graph_serves_all_lengths(backend):
    torch.compiler.reset()
    layer, counter = hop.HopfieldRNN(3, 8, 2, bidirectional=True), CompileCounter()
    compiled = [torch.compile(layer, fullgraph=True, backend=x) for x in (counter, backend)]
    for length in range(2, 14):
        compiled[0](torch.randn(length, 2, 3, requires_grad=True))
    assert counter.frame_count == 2
    for length in (5, 70, 9):
        rows = torch.randn(length, 2, 3, requires_grad=True)
        assert_close(
            *(with_gradients(call, layer, rows) for call in (compiled[1], layer)),
            atol=1e-4,
            rtol=1e-4,
        )
    packed = pack_sequence([torch.randn(n, 3) for n in (2, 5)], enforce_sorted=False)
    assert_close(torch.compile(layer, backend="aot_eager")(packed), layer(packed))


@pytest.mark.cpu
@needs_torch("2.7", "export for any length")
@pytest.mark.parametrize("strict", [False, True])
def test_one_exported_graph_serves_all_lengths_and_trains(strict, tmp_path):
    layer, free = hop.HopfieldRNN(3, 8, bidirectional=True).double(), torch.export.Dim.DYNAMIC
    with torch.no_grad():
        program = torch.export.export(
            layer,
            (torch.randn(5, 2, 3).double(),),
            dynamic_shapes=({0: free, 1: free},),
            strict=strict,
        )
    torch.export.save(program, tmp_path / "layer.pt2")
    module = torch.export.load(tmp_path / "layer.pt2").module()
    for shape in ((90, 3, 3), (2, 7, 3)):
        rows = torch.randn(shape, dtype=torch.float64, requires_grad=True)
        assert_close(*(with_gradients(each, each, rows) for each in (module, layer)))


@pytest.mark.cpu
@pytest.mark.slow
@needs_torch("2.9", "the exporter to ONNX")
def test_onnx_says_that_it_cannot_keep_the_length_free():
    pytest.importorskip("onnxscript")
    free = ({0: torch.export.Dim.DYNAMIC},)
    with pytest.raises(Exception, match="cannot keep the length"):
        torch.onnx.export(
            hop.HopfieldRNN(3, 8).eval(), (torch.ones(5, 2, 3),), dynamo=True, dynamic_shapes=free
        )


@pytest.mark.cpu
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_trace_refuses_another_length():
    traced = torch.jit.trace(hop.HopfieldRNN(3, 8), torch.ones(5, 2, 3))
    with pytest.raises(RuntimeError, match="5 elements"):
        traced(torch.ones(7, 2, 3))
