"""Packages that take any module: safetensors, Transformers, PEFT and ONNX."""

import copy
import sys
import types

import pytest
import torch
from torch import nn
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict
from torch.testing import assert_close

import torch_hopfield as hop
from tests.contract.common import each_traced, every_module, needs_torch
from tests.modules import CONTROL, LAYERS, empty, example, filled

pytestmark = pytest.mark.cpu


@every_module
def test_distributed_checkpoint_names_every_entry(name):
    source, module, inputs = filled(name), empty(name), example(name)
    set_model_state_dict(module, get_model_state_dict(source))
    assert torch.equal(module(inputs), source(inputs))


@every_module
def test_safetensors(name, tmp_path):
    files = pytest.importorskip("safetensors.torch")
    source, module, inputs = filled(name), empty(name), example(name)
    files.save_file(source.state_dict(), tmp_path / "model")
    module.load_state_dict(files.load_file(tmp_path / "model"))
    assert torch.equal(module(inputs), source(inputs))


@every_module
def test_from_pretrained(name, tmp_path):
    transformers = pytest.importorskip("transformers")

    class Model(transformers.PreTrainedModel):
        config_class = transformers.PretrainedConfig

        def __init__(self, config):
            super().__init__(config)
            self.part = filled(name)
            self.head = nn.Linear(1, 1)
            self.post_init()

    source, inputs = Model(transformers.PretrainedConfig()), example(name)
    source.save_pretrained(tmp_path)
    if name in ("mixed_network", "detected_network"):
        # It builds on meta, where `Sparse` cannot count the entries of a matrix, and says so.
        with pytest.raises(RuntimeError, match="mismatch"):
            Model.from_pretrained(tmp_path)
        return
    assert torch.equal(Model.from_pretrained(tmp_path).part(inputs), source.part(inputs))


@pytest.mark.parametrize("name", [*LAYERS, "binary_network", "layered_network"])
def test_a_part_that_a_pretrained_model_lacks_is_initialised(name, tmp_path, monkeypatch):
    transformers = pytest.importorskip("transformers")

    class Model(transformers.PreTrainedModel):
        config_class = transformers.PretrainedConfig

        def __init__(self, config, extended=True):
            super().__init__(config)
            self.body, self.part = nn.Linear(2, 2), empty(name) if extended else None
            self.post_init()

    source, empty_like = Model(transformers.PretrainedConfig(), False), torch.empty_like
    source.save_pretrained(tmp_path)

    def poisoned(*arguments, **options):
        blank = empty_like(*arguments, **options)
        return torch.full_like(blank, torch.nan if blank.is_floating_point() else 1 << 30)

    with monkeypatch.context() as patch:
        patch.setattr(torch, "empty_like", poisoned)
        model = Model.from_pretrained(tmp_path)
    assert torch.equal(model.body.weight, source.body.weight)
    assert all(value.abs().max() < 1000 for value in model.part.state_dict().values())
    assert model.part(example(name)).std() > 0


def test_from_pretrained_keeps_what_was_loaded_and_what_the_model_initialises(tmp_path):
    transformers = pytest.importorskip("transformers")

    class Model(transformers.PreTrainedModel):
        config_class = transformers.PretrainedConfig

        def __init__(self, config, learned=True):
            super().__init__(config)
            self.pool = hop.HopfieldPooling(4, beta=3.0, learn_beta=learned)
            self.added = hop.HopfieldPooling(4) if learned else None
            self.post_init()

        def _init_weights(self, module):
            if module is self.added:
                nn.init.zeros_(module.value_weight)

    source = Model(transformers.PretrainedConfig(), False)
    source.save_pretrained(tmp_path)
    model, bag = Model.from_pretrained(tmp_path), torch.randn(5, 4)
    assert torch.allclose(model.pool(bag), source.pool(bag), atol=1e-6)
    assert not model.added.value_weight.any() and 0.1 < model.added.key_weight.std() < 2


@pytest.mark.parametrize("name", LAYERS)
def test_a_transformers_model_leaves_a_layer_its_own_initialisation(name):
    transformers = pytest.importorskip("transformers")

    class Model(transformers.PreTrainedModel):
        config_class = transformers.PretrainedConfig

        def __init__(self, config, part):
            super().__init__(config)
            self.part = part
            self.post_init()

    layer = empty(name)
    model = Model(transformers.PretrainedConfig(), copy.deepcopy(layer))
    # It may call the layer's own `_reset_parameters`, as it does for torch's attention.
    for found, own in zip(model.part.parameters(), layer.parameters(), strict=True):
        assert found.norm().item() == pytest.approx(own.norm().item(), rel=0.3)


def test_an_old_transformers_is_warned_of(monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", types.SimpleNamespace(__version__="4.57.1"))
    with pytest.warns(hop.HopfieldWarning, match="transformers>=5"):
        hop.HopfieldPooling(4)._is_hf_initialized = True


@pytest.mark.parametrize("steps", [1, 3])
def test_lora_adapts_attention_as_it_does_torchs(steps):
    peft = pytest.importorskip("peft")
    theirs = nn.TransformerEncoderLayer(8, 2, 16, dropout=0.0, batch_first=True)
    ours, rows = copy.deepcopy(theirs), torch.randn(2, 5, 8)
    ours.self_attn = hop.HopfieldAttention(8, 2, batch_first=True, steps=steps)
    ours.load_state_dict(theirs.state_dict())
    outputs = []
    for block in (theirs, ours):
        torch.manual_seed(1)
        model = peft.get_peft_model(block, peft.LoraConfig(r=2, target_modules=["self_attn"]))
        optimizer, first = torch.optim.SGD(model.parameters(), 1.0), model(rows)
        for _ in range(2):
            optimizer.zero_grad()
            model(rows)[..., 0].sum().backward()
            optimizer.step()
        outputs.append(model(rows))
        assert not torch.allclose(outputs[-1], first, atol=1e-2)
    assert torch.allclose(*outputs, atol=1e-4) == (steps == 1)
    with torch.no_grad():
        assert_close(model.eval()(rows), outputs[-1], atol=1e-4, rtol=1e-4)
        assert_close(model.merge_and_unload()(rows), outputs[-1], atol=1e-4, rtol=1e-4)


@needs_torch("2.9", "the exporter to ONNX")
@each_traced(name for name in LAYERS | CONTROL if name != "binary_layer")
def test_onnx(name):
    pytest.importorskip("onnxscript")
    pytest.importorskip("onnxruntime")
    module, inputs = filled(name).eval(), example(name)
    program = torch.onnx.export(module, (example(name),), dynamo=True, verbose=False)
    assert_close(program(inputs)[0], module(inputs), atol=1e-4, rtol=1e-4)
