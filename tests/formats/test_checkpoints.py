"""What any release saved must load; what does not fit must change nothing."""

import copy
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torch_hopfield as hop
from tests.modules import MODULES, empty, example, filled
from torch_hopfield._support.checkpoint import FORMAT_VERSION, Checkpointed

every_module = pytest.mark.parametrize("name", MODULES)


@every_module
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_saved_file_loads_and_gives_its_output(name, version):
    path = Path(__file__).parent / f"version_{version}" / f"{name}.pt"
    saved, module = torch.load(path, torch.get_default_device(), weights_only=True), empty(name)
    module.load_state_dict(saved["state_dict"])
    assert_close(module(saved["input"]), saved["output"], atol=1e-4, rtol=1e-4)


def damaged(state, damage):
    last = [key for key, value in state.items() if value.is_floating_point()][-1]
    if damage == "truncated":
        del state[last]
    elif damage == "mismatched":
        state[last] = torch.zeros(3, 1, 7)
    elif damage == "not finite":
        state[last] = state[last] * torch.nan
    else:
        state.update({key: state[key] + 1 for key in state if key.endswith("format_version")})
        state._metadata[""]["version"] += 1
    return state


@every_module
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("truncated", "lacks"),
        ("mismatched", "3, 1, 7"),
        ("not finite", "NaN"),
        ("newer", "upgrade"),
    ],
)
def test_a_bad_checkpoint_is_refused_and_changes_nothing(name, damage, message):
    whole, inputs = filled(name), example(name)
    module, source = (
        next(part for part in model.modules() if isinstance(part, Checkpointed))
        for model in (whole, filled(name))
    )
    before, output = copy.deepcopy(module.state_dict()), whole(inputs)
    with pytest.raises(hop.CheckpointError, match=message):
        module.load_state_dict(damaged(source.state_dict(), damage))
    assert_close(module.state_dict(), before, atol=0, rtol=0)
    assert torch.equal(whole(inputs), output)


def test_a_memory_of_another_rule_is_refused():
    with pytest.raises(hop.CheckpointError, match=r"rule=hebb.*rule=projection"):
        hop.AssociativeMemory(16, "projection").load_state_dict(filled("associative").state_dict())


def test_a_memory_inside_a_model_grows_to_its_checkpoint():
    saved, model = (torch.nn.Sequential(make("associative")) for make in (filled, empty))
    model.load_state_dict(saved.state_dict())
    assert torch.equal(model[0].patterns, saved[0].patterns)
    model[0].forget(0)
    assert len(saved[0]) == 2


def whole_modules():
    path = Path(__file__).parent / "version_1" / "whole_modules.pt"
    return torch.load(path, "cpu", weights_only=False)


@pytest.mark.cpu
@pytest.mark.parametrize("name", whole_modules())
def test_a_module_pickled_whole_in_format_1_runs_and_saves(name):
    module, inputs, output = whole_modules()[name].values()
    module.load_state_dict(module.state_dict())
    with torch.no_grad():
        attention = isinstance(module, hop.HopfieldAttention)
        found = module(inputs, inputs, inputs)[0] if attention else module(inputs)
    assert_close(found, output, atol=1e-4, rtol=1e-4)
    assert type(module).__name__ in repr(module)
