"""What any release saved must load; what does not fit must change nothing."""

import copy
import importlib
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torch_hopfield as hop
from tests.modules import MODULES, empty, example, filled
from torch_hopfield._support.checkpoint import FORMAT_VERSION, Checkpointed

every_module = pytest.mark.parametrize("name", MODULES)


FOLDER = Path(__file__).parent


@pytest.mark.parametrize(
    "path",
    [
        "couplings.base.Sum",
        "dynamics.system.System",
        "gradients.losses.contrastive_divergence",
        "kernels.BACKENDS",
        "plan.schedules.Sweep",
        "plan.terms.DenseTerm",
    ],
)
def test_a_name_is_still_found_where_an_earlier_release_had_it(path):
    module, _, name = f"torch_hopfield.{path}".rpartition(".")
    assert hasattr(importlib.import_module(module), name)


@every_module
def test_every_module_has_a_file_in_the_current_format(name):
    assert (FOLDER / f"version_{FORMAT_VERSION}" / f"{name}.pt").exists()


@pytest.mark.parametrize(
    "file",
    [f"{p.parent.name}/{p.stem}" for p in sorted(FOLDER.glob("*/*.pt")) if "whole_" not in p.stem],
)
@pytest.mark.parametrize("route", ["plain", "without metadata", "from meta"])
def test_a_saved_file_loads_and_gives_its_output(file, route):
    saved = torch.load(FOLDER / f"{file}.pt", "cpu", weights_only=True)
    device, state = torch.empty(0).device, saved["state_dict"]
    with torch.device("meta" if route == "from meta" else device):
        module = empty(file.partition("/")[2])
    module = module.to_empty(device=device) if route == "from meta" else module
    module.load_state_dict(dict(state) if route == "without metadata" else state)
    assert_close(module(saved["input"].to(device)).cpu(), saved["output"], atol=1e-4, rtol=1e-4)


def test_a_mean_of_checkpoints_in_format_1_loads():
    saved = torch.load(FOLDER / "version_1" / "invariant.pt", "cpu", weights_only=True)
    module = empty("invariant")
    module.load_state_dict({key: (x + x + x) / 3 for key, x in saved["state_dict"].items()})
    assert_close(module(saved["input"].to(module.patterns.device)).cpu(), saved["output"])


def damaged(state, damage):
    last = [key for key, value in state.items() if value.is_floating_point() and value.numel()][-1]
    if damage == "truncated":
        del state[last]
    elif damage == "mismatched":
        state[last] = torch.zeros(3, 1, 7)
    elif damage == "not finite":
        state[last] = state[last] * torch.nan
    else:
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


def whole_modules(version):
    files = sorted((FOLDER / f"version_{version}").glob("*whole_modules.pt"))
    return {k: v for file in files for k, v in torch.load(file, "cpu", weights_only=False).items()}


@pytest.mark.cpu
def test_a_saved_result_goes_on_from_its_carry():
    saved = torch.load(FOLDER / "version_2" / "whole_result.pt", weights_only=False)
    result = saved["result"]
    assert_close(saved["network"].run(result.state, carry=result.carry).state, saved["next"])


@pytest.mark.cpu
def test_a_result_loads_once_its_class_is_allowed(tmp_path):
    result = hop.HopfieldNetwork(hop.Dense([[0.0]]), hop.Graded()).run(torch.ones(1))
    torch.save(result, tmp_path / "result.pt")
    with torch.serialization.safe_globals([hop.Result]):
        loaded = torch.load(tmp_path / "result.pt", weights_only=True)
    assert (loaded.state, loaded.engine) == (result.state, result.engine)
    assert loaded.carry.tensors == result.carry.tensors


@pytest.mark.cpu
@pytest.mark.parametrize(("version", "name"), [(v, n) for v in (1, 2) for n in whole_modules(v)])
def test_a_module_pickled_whole_runs_and_saves(version, name):
    module, inputs, output = whole_modules(version)[name].values()
    module.load_state_dict(module.state_dict())
    with torch.no_grad():
        attention = isinstance(module, hop.HopfieldAttention)
        found = module(inputs, inputs, inputs)[0] if attention else module(inputs)
    assert_close(found, output, atol=1e-4, rtol=1e-4)
    assert type(module).__name__ in repr(module)


def drifted(**constraints):
    """Couplings whose raw weight has a part that never acts, as Muon or noise leaves it."""
    couplings = hop.Dense(torch.randn(4, 4), trainable=True, **constraints)
    couplings.weight.data += torch.randn(4, 4)
    return couplings


@pytest.mark.parametrize("target", ["the same", "free", "undecided"])
def test_only_the_acting_part_of_a_weight_arrives(target):
    kept = {"symmetric": True, "self_coupling": False}
    source = drifted(**kept)
    with torch.device("meta" if target == "undecided" else source.weight.device):
        module = hop.Dense(
            torch.randn(4, 4), trainable=True, **(kept if target == "the same" else {})
        )
    module.load_state_dict(dict(source.state_dict()), assign=True)
    assert torch.equal(module.dense(), source.dense())


@pytest.mark.parametrize(
    "state", [lambda: drifted().state_dict(), lambda: {"weight": torch.randn(4, 4)}]
)
def test_a_free_weight_is_not_silently_symmetrised(state):
    with pytest.raises(hop.CheckpointError, match="lacks the symmetry"):
        drifted(symmetric=True).load_state_dict(state())


def test_a_mean_of_unlike_index_maps_is_refused():
    first, second = (hop.Transformation.shift(4, by).index for by in (1, 2))
    with pytest.raises(hop.CheckpointError, match="fractions in index"):
        hop.Transformation.shift(4, 1).load_state_dict({"index": (first + second) / 2})
