"""What the library adds to a class that users subclass has a name that they would not choose."""

import ast
import inspect
import io
import textwrap
from functools import cache
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_hopfield as hop
from torch_hopfield import hflayers

# For each class, the private names that it has had since its first release. Never add to this.
FIRST_NAMES = {
    name: set(names)
    for name, *names in map(
        str.split, Path(__file__).with_name("private_names.txt").read_text().splitlines()
    )
}
CLASSES = {
    kind
    for module in (hop, hop.couplings, hop.potentials, hflayers)
    for kind in vars(module).values()
    if inspect.isclass(kind) and issubclass(kind, nn.Module) and "hopfield" in kind.__module__
}


@cache
def names_defined_by(kind):
    nodes = ast.walk(ast.parse(textwrap.dedent(inspect.getsource(kind))))
    stored = [n for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store)]
    return {*vars(kind), *(n.attr for n in stored if getattr(n.value, "id", "") in ("self", "cls"))}


def unprefixed_private_names(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torch_hopfield")]
    names = set().union(*map(names_defined_by, ours)) - set(dir(nn.Module()))
    return {name for name in names if name[0] == "_" and not name.startswith(("__", "_hop_"))}


def test_every_later_private_member_has_the_prefix():
    found = [(kind.__name__, unprefixed_private_names(kind)) for kind in CLASSES]
    # A new class may use the names of the classes that it derives from.
    # Torch's transformer layers ask for the last one.
    inherited = set().union(*FIRST_NAMES.values(), {"_qkv_same_embed_dim"})
    assert len(found) > 40
    assert {
        name: extra for name, names in found if (extra := names - FIRST_NAMES.get(name, inherited))
    } == {}


# Each of these was once a private member of one of the contracts.
LIKELY = "_batch _gain _site_size _broadcast _lower _plan _is_trained _hooks _read _positive _shown"


def with_likely_names(kind, *arguments, **options):
    module = type("Own", (kind,), {"__module__": __name__})(*arguments, **options)
    for name in LIKELY.split():
        setattr(module, name, 7)
    return module


def test_subclasses_with_likely_private_attributes_run_and_train():
    weight, cue = torch.tensor([[0, 0.5], [0.5, 0]]), torch.tensor([0.3, -0.1])
    parts = (hop.Dense, weight), (hop.Graded, "tanh", 1.5), (hop.Synchronous,)
    own = with_likely_names(hop.HopfieldNetwork, *(with_likely_names(*p) for p in parts), bias=True)
    plain = hop.HopfieldNetwork(*(kind(*rest) for kind, *rest in parts), bias=True)
    found = [(each(cue), each.energy(cue)) for each in (own, plain)]
    torch.testing.assert_close(*found)
    assert "Own" in repr(own) and own.load_state_dict(plain.state_dict()).missing_keys == []


class Private(hop.Dense):
    pass


@pytest.mark.cpu
def test_a_subclass_s_own_attribute_is_not_migrated_when_it_is_pickled():
    couplings, file = Private(torch.eye(2)), io.BytesIO()
    couplings._declared_batch = (5,)
    torch.save(couplings, file)
    file.seek(0)
    loaded = torch.load(file, weights_only=False)
    assert (loaded._declared_batch, loaded.batch_shape) == ((5,), ())
