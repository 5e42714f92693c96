import itertools

import entmax
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_hopfield as hop
from torch_hopfield.retrieval import separation

OPTIONS = [
    {"similarity": similarity, "separation": name}
    for similarity, name in itertools.product(
        ["dot", "cosine", "euclidean"], separation.SEPARATIONS
    )
]
REFERENCES = {"softmax": torch.softmax, "sparsemax": entmax.sparsemax, "entmax15": entmax.entmax15}


def test_the_checked_energy():
    assert hop.retrieval_energy([1.0, 0], torch.eye(2)).item() == pytest.approx(0.379885, abs=1e-6)


def test_dot_similarity_favours_long_patterns_and_cosine_does_not():
    patterns = torch.tensor([[1.0, 0], [3, 3]])
    assert_close(hop.retrieve(patterns[0], patterns, beta=50), patterns[1])
    assert_close(hop.retrieve(patterns[0], patterns, beta=50, similarity="cosine"), patterns[0])


@pytest.mark.parametrize("name", ["sparsemax", "entmax15"])
@pytest.mark.parametrize("scale", [0.0, 0.1, 1.0, 30.0])
def test_sparse_maps_equal_the_entmax_package(name, scale):
    scores = (scale * torch.randn(50, 20).double()).round(decimals=1).add(0.001).requires_grad_()
    jittered = scores + 1e-4 * torch.randn_like(scores)
    assert_close(getattr(separation, name)(scores), REFERENCES[name](scores, dim=-1))
    probe = torch.randn_like(scores)
    own, other = getattr(separation, name)(jittered), REFERENCES[name](jittered, dim=-1)
    assert_close(*(torch.autograd.grad(p, jittered, probe)[0] for p in (own, other)))


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_steps_equal_the_formula(options):
    query, patterns = torch.randn(2, 3, 4).double(), torch.randn(2, 6, 4).double()
    state = query
    for _ in range(3):
        scores = {
            "dot": state @ patterns.mT,
            "cosine": torch.cosine_similarity(state[:, :, None], patterns[:, None], -1),
            "euclidean": -torch.cdist(state, patterns).square() / 2,
        }[options["similarity"]]
        state = REFERENCES[options["separation"]](0.7 * scores, dim=-1) @ patterns
    assert_close(hop.retrieve(query, patterns, beta=0.7, steps=3, **options), state)
    assert_close(hop.retrieve(query[1, 0], patterns[1], beta=0.7, steps=3, **options), state[1, 0])


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_energy_never_rises(options):
    state, patterns = torch.randn(200, 4).double(), torch.randn(9, 4).double()
    if options["similarity"] == "cosine" and options["separation"] != "softmax":
        with pytest.raises(ValueError, match="no energy"):
            hop.retrieval_energy(state, patterns, **options)
        patterns = patterns / patterns.norm(dim=1, keepdim=True)
    energies = []
    for _ in range(6):
        energies.append(hop.retrieval_energy(state, patterns, beta=1.5, **options))
        state = hop.retrieve(state, patterns, beta=1.5, **options)
    energies = torch.stack(energies)
    assert (energies.diff(dim=0) <= 1e-12).all()
    assert (energies >= -1e-12).all()
    assert (energies[-1] < energies[0]).all()


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_gradcheck(options):
    def both(query, patterns, beta):
        return hop.retrieve(query, patterns, beta=beta, steps=2, **options)

    inputs = torch.randn(2, 3), torch.randn(4, 3), torch.tensor(0.8)
    assert torch.autograd.gradcheck(both, [x.double().requires_grad_() for x in inputs])


@pytest.mark.parametrize("name", ["sparsemax", "entmax15"])
def test_sparse_maps_retrieve_exactly(name):
    patterns = hop.patterns.random(20, 64)
    noisy = patterns + 0.3 * torch.randn(20, 64)
    assert torch.equal(hop.retrieve(noisy, patterns, separation=name), patterns)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"beta": 0}, "positive"),
        ({"steps": 0}, "at least 1"),
        ({"similarity": "manhattan"}, "one of"),
        ({"patterns": np.ones((0, 2))}, "at least one pattern"),
        ({"patterns": np.ones((2, 3))}, "must have shape"),
    ],
)
def test_misuse_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        hop.retrieve(torch.ones(2), **{"patterns": torch.eye(2), **arguments})


@pytest.mark.parametrize("name", ["sparsemax", "entmax15"])
@pytest.mark.parametrize("beta", [1e-4, 0.02, 1.0])
def test_a_shortlist_of_many_patterns_gives_the_values_and_gradients_of_all(
    name, beta, monkeypatch
):
    monkeypatch.setattr("torch_hopfield._support.chunks.CHUNK_ENTRIES", 10_000)
    query, patterns = (torch.randn(rows, 8).double().requires_grad_() for rows in (5, 4321))
    own = hop.retrieve(query, patterns, beta=beta, separation=name)
    peer = getattr(entmax, name)(beta * query.cpu() @ patterns.cpu().T).to(query.device) @ patterns
    assert_close(
        *((x, torch.autograd.grad(x.square().sum(), [query, patterns])) for x in (own, peer))
    )


@pytest.mark.parametrize("separation", ["softmax", "sparsemax", "entmax15"])
@pytest.mark.parametrize(
    ("rows", "dtype"),
    [
        ([[512695.0], [512804.0]], torch.float32),
        ([[512695.0], [512696.0 + 8], [-4e6]], torch.float32),
        ([[200, 200], [250, 100]], torch.float16),
        ([[200, 200], [250, 100]], torch.bfloat16),
    ],
)
def test_distant_patterns_retrieve_themselves_far_from_the_origin(separation, rows, dtype):
    patterns = torch.tensor(rows, dtype=dtype)
    found = hop.retrieve(patterns, patterns, similarity="euclidean", separation=separation)
    assert torch.equal(found, patterns)
    assert hop.retrieve(patterns, patterns, separation=separation).isfinite().all()


@pytest.mark.parametrize("similarity", ["euclidean", "dot"])
def test_the_energy_far_from_the_origin_is_that_of_plain_differences(similarity):
    patterns = 1000 + torch.randn(200, 16)
    wide = patterns.double()
    scores = -(wide[:, None] - wide).square().sum(-1) / 2
    if similarity == "dot":
        scores = scores + (wide.square().sum(-1) - wide.square().sum(-1).max()) / 2
    exact = torch.tensor(200.0).log() - scores.logsumexp(-1)
    assert_close(hop.retrieval_energy(patterns, patterns, similarity=similarity), exact.float())


@pytest.mark.parametrize("masks", ["none", "padding", "causal"])
def test_euclidean_attention_does_not_depend_on_the_origin(masks):
    layer, rows = hop.HopfieldAttention(8, 1, similarity="euclidean", steps=2), torch.randn(6, 8)
    call = {
        "none": {},
        "padding": {"key_padding_mask": torch.arange(6) < 2},
        "causal": {"is_causal": True},
    }
    near = layer(rows, rows, rows, **call[masks])
    layer.in_proj_bias.data[:16] += 1000
    assert_close(layer(rows, rows, rows, **call[masks]), near, atol=2e-3, rtol=0)
