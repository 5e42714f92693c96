"""Labels and values by their keys, beside scikit-learn."""

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits, make_moons
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_hopfield as hop
from tests.reference import array

RULES = {"exact": {}, "local": {"max_exact": 0}, "softmax": {"rule": "softmax"}}
every_rule = pytest.mark.parametrize("options", RULES.values(), ids=RULES)


def clusters(count, classes=6, width=12):
    labels = torch.randint(classes, (count,))
    return 1.5 * torch.randn(classes, width)[labels] + torch.randn(count, width), labels


@pytest.mark.parametrize("similarity", ["cosine", "euclidean"])
def test_the_projection_rule_is_kernel_ridge_regression_however_it_was_stored(similarity):
    (keys, labels), cues = clusters(1300), torch.randn(7, 12)
    labels[-1], values = 9, torch.randn(1300, 2, 2) + 5
    unit = (lambda x: x / x.norm(dim=1, keepdim=True)) if similarity == "cosine" else torch.clone
    theirs = KernelRidge(alpha=0.05, kernel="rbf", gamma=0.2)
    for given, targets in (labels, torch.eye(10)[labels]), (values, values.flatten(1)):
        memory = hop.KeyValueMemory(12, beta=0.4, ridge=0.05, similarity=similarity)
        for part in torch.arange(1300).split([3, 1, 600, 694, 1, 1]):
            found = memory.store(keys[part], given[part])(cues)
        mean = 0 if given is labels else array(targets).mean(0)
        theirs.fit(array(unit(keys).double()), array(targets) - mean)
        expected = theirs.predict(array(unit(cues).double())) + mean
        np.testing.assert_allclose(array(found.flatten(1)), expected, atol=1e-4)
    assert found.shape == (7, 2, 2)


def test_beyond_its_size_the_rule_is_solved_among_the_nearest_keys():
    (keys, labels), cues = clusters(900), torch.randn(3, 12)
    memory = hop.KeyValueMemory(12, beta=0.1, ridge=0.05, similarity="euclidean", max_exact=899)
    _, lists = NearestNeighbors(n_neighbors=256).fit(array(keys)).kneighbors(array(cues))
    for cue, found, near in zip(cues, memory.store(keys, labels)(cues), lists, strict=True):
        theirs = KernelRidge(alpha=0.05, kernel="rbf", gamma=0.05)
        theirs.fit(array(keys.double())[near], array(torch.eye(6)[labels])[near])
        np.testing.assert_allclose(array(found), theirs.predict(array(cue[None]))[0], atol=1e-3)


@pytest.mark.parametrize("similarity", ["cosine", "euclidean", "dot"])
@pytest.mark.parametrize(("count", "beta"), [(50, 2.0), (6000, 2.0), (6000, 300.0)])
def test_the_softmax_rule_is_its_formula(similarity, count, beta):
    (keys, labels), cues = clusters(count), torch.randn(5, 12)
    wide = cues.double()[:, None], keys.double()
    scores = {
        "cosine": torch.cosine_similarity(*wide, dim=2),
        "euclidean": (wide[0] - wide[1]).square().sum(2) / -2,
        "dot": (wide[0] * wide[1]).sum(2),
    }
    expected = (beta * scores[similarity]).softmax(1).float() @ torch.eye(6)[labels]
    for values in labels, torch.eye(6)[labels]:
        memory = hop.KeyValueMemory(12, rule="softmax", beta=beta, similarity=similarity)
        assert_close(memory.store(keys, values)(cues), expected, atol=1e-4, rtol=1e-4)


@every_rule
def test_neither_the_order_nor_the_split_nor_what_was_forgotten_leaves_a_trace(options):
    (keys, labels), cues = clusters(700), torch.randn(9, 12)
    whole, pieces = (hop.KeyValueMemory(12, **options) for _ in range(2))
    expected = whole.store(keys, labels)(cues)
    pieces.store(cues, torch.full((9,), 20))(cues)
    for part in labels.argsort().split([100, 1, 300, 298, 1]):
        pieces.store(keys[part], labels[part])(cues)
    direct = hop.KeyValueMemory(12, **options).store(pieces.patterns, pieces.labels)
    assert_close(pieces(cues), direct(cues), atol=1e-4, rtol=0)
    assert_close(pieces.forget(pieces.labels == 20)(cues), expected, atol=1e-4, rtol=0)
    assert (pieces.beta, pieces.ridge) == (whole.beta, whole.ridge)


@every_rule
@pytest.mark.parametrize(("count", "width"), [(1, 8), (2, 8), (30, 16), (600, 64)])
def test_values_that_follow_no_rule_still_come_back(options, count, width):
    keys, labels, values = torch.randn(count, width), torch.randint(3, (count,)), torch.randn(count)
    memory = hop.KeyValueMemory(width, **options).store(keys, labels)
    assert torch.equal(memory.predict(keys + 0.05 * torch.randn_like(keys)), labels)
    read = memory.forget(range(count)).store(keys, values + 100)(keys)
    assert (read - 100 - values).square().mean().sqrt() < 0.1


@pytest.mark.cpu
@every_rule
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-20, 0), (1e19, 0), (1, 1e4)])
@pytest.mark.slow
def test_the_defaults_suit_digits_at_any_scale(options, scale, offset):
    images, labels = load_digits(return_X_y=True)
    keys, memory = (
        scale * images + offset,
        hop.KeyValueMemory(64, similarity="euclidean", **options),
    )
    right = (array(memory.store(keys[::2], labels[::2]).predict(keys[1::4])) == labels[1::4]).mean()
    peer = KNeighborsClassifier(1).fit(images[::2], labels[::2])
    assert right >= peer.score(images[1::4], labels[1::4]) - 0.01


@pytest.mark.cpu
@every_rule
def test_the_defaults_smooth_noise_in_few_dimensions(options):
    points, labels = make_moons(1500, noise=0.3, random_state=0)
    memory = hop.KeyValueMemory(2, similarity="euclidean", **options).store(
        points[:1000], labels[:1000]
    )
    peer = (
        LogisticRegression().fit(points[:1000], labels[:1000]).score(points[1000:], labels[1000:])
    )
    assert (array(memory.predict(points[1000:])) == labels[1000:]).mean() > peer + 0.02
    places, grid = 6 * torch.rand(800, 1), torch.linspace(0.3, 5.7, 50)[:, None]
    memory = hop.KeyValueMemory(1, similarity="euclidean", **options)
    read = memory.store(places, places.sin() + 0.2 * torch.randn(800, 1))(grid)
    assert (read - grid.sin()).square().mean().sqrt() < 0.1


@every_rule
def test_tight_and_distant_clusters_keep_their_labels(options):
    places = torch.tensor([[48.85, 2.35], [40.71, -74], [35.68, 139.69]]).repeat(300, 1)
    offsets = 0.005 * torch.randn(900, 2)
    keys, labels = places + offsets, 2 * (torch.arange(900) % 3) + (offsets[:, 0] > 0)
    memory = hop.KeyValueMemory(2, similarity="euclidean", **options).store(
        keys[:750], labels[:750]
    )
    assert (memory.predict(keys[750:]) == labels[750:]).float().mean() > 0.92


@pytest.mark.cpu
@every_rule
def test_novel_cues_get_no_label_once_calibrated(options):
    images, labels = load_digits(return_X_y=True)
    seen, memory = images[labels < 7], hop.KeyValueMemory(64, **options)
    memory.store(seen[::2], labels[labels < 7][::2])
    novelty = memory.novelty(np.concatenate([seen[1::4], images[labels > 6][::2]]))
    assert roc_auc_score(np.arange(len(novelty)) >= len(seen[1::4]), array(novelty)) > 0.95
    assert memory.predict(-seen[:9]).min() >= 0
    memory.calibrate(seen[1::4], keep=0.9)
    assert (memory.predict(seen[1::4]) >= 0).float().mean() == pytest.approx(0.9, abs=0.005)
    assert memory.predict(-seen[:9]).max() == memory.recognize(-seen[:9]).index.max() == -1
    assert memory.recognize(seen[:6:2]).index.tolist() == [0, 1, 2]


@every_rule
def test_a_memory_of_one_label_knows_what_is_far(options):
    keys, near = torch.randn(2, 100, 3)
    memory = hop.KeyValueMemory(3, similarity="euclidean", **options).store(keys, [4] * 100)
    assert memory.predict(near + 1000).unique().tolist() == [4]
    assert memory.calibrate(near).predict(near + 6).unique().tolist() == [-1]


@every_rule
def test_gradcheck(options):
    keys, labels = clusters(40)
    memory = hop.KeyValueMemory(12, **options, dtype=torch.float64).store(keys, labels)
    cues = torch.randn(2, 12).double().requires_grad_()
    assert torch.autograd.gradcheck(memory, cues)
    expected = torch.autograd.functional.jacobian(memory, cues[0])
    assert_close(torch.func.vmap(torch.func.jacrev(memory))(cues)[0], expected)


class Operators(TorchDispatchMode):
    """The largest result of each operator."""

    def __init__(self):
        super().__init__()
        self.sizes = {}

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        first = result[0] if isinstance(result, tuple) else result
        if isinstance(first, torch.Tensor):
            name = function.__name__.partition(".")[0]
            self.sizes[name] = max(self.sizes.get(name, 0), first.numel())
        return result


@pytest.mark.cpu
@pytest.mark.parametrize("rule", ["softmax", "projection"])
def test_a_vocabulary_forms_no_matrix_of_keys_by_labels(rule):
    keys, tokens = torch.randn(7000, 16), torch.randint(50_000, (7000,))
    with Operators() as seen:
        found = hop.KeyValueMemory(16, rule=rule).store(keys, tokens).predict(keys[:200])
    assert torch.equal(found, tokens[:200])
    assert max(seen.sizes.values()) < 7000 * 50_000 / 50


@pytest.mark.cpu
def test_one_more_key_adds_one_row_to_the_factor():
    keys, labels = clusters(1001)
    memory = hop.KeyValueMemory(12, beta=2, ridge=0.1).store(keys[:-1], labels[:-1])
    memory(keys[0])
    with Operators() as seen:
        assert memory.store(keys[-1], 77)(keys[-1]).shape == (78,)
    assert seen.sizes["linalg_cholesky_ex"] == 1


REFUSED = {
    "give each key one": lambda memory, keys: memory.store(keys, [1, 2]),
    "one integer label": lambda memory, keys: memory.store(keys, [[1], [2], [3]]),
    "holds labels, but": lambda memory, keys: memory.store(keys, [0.5, 1, 2]),
    "holds -1": lambda memory, keys: memory.store(keys, [0, -1, 2]),
    "out of range": lambda memory, keys: memory.store(keys, [0, 10**12, 2]),
    "keys holds NaN": lambda memory, keys: memory.store(keys / 0, [0, 1, 2]),
    "values holds NaN": lambda memory, keys: memory.store(keys, keys / 0),
    "all zeros": lambda memory, keys: memory.store(0 * keys, [0, 1, 2]),
    "list of numbers": lambda memory, keys: memory.store(keys, ["cat", "dog", "cat"]),
    "keep": lambda memory, keys: memory.calibrate(keys, keep=95),
    "cues is empty": lambda memory, keys: memory.calibrate(keys[:0]),
    "not labels": lambda memory, keys: hop.KeyValueMemory(4).store(keys, keys).predict(keys),
    "rule='softmax'": lambda memory, keys: hop.KeyValueMemory(4, similarity="dot"),
    "so small a ridge": lambda memory, keys: (
        hop.KeyValueMemory(4, ridge=1e-30).store(keys[[0, 0, 0]], [0, 1, 2]).predict(keys)
    ),
    "ridge belongs": lambda memory, keys: hop.KeyValueMemory(4, rule="softmax", ridge=1),
    "init_process_group": lambda memory, keys: hop.VectorMemory(4, process_group="world"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_misuse_is_refused_and_changes_nothing(message):
    keys = torch.randn(3, 4)
    memory = hop.KeyValueMemory(4).store(keys, [2, 0, 1])
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message](memory, keys)
    assert len(memory) == 3 and memory.predict(keys).tolist() == [2, 0, 1]


@every_rule
@pytest.mark.parametrize(
    ("count", "width", "classes", "rare"),
    [(600, 16, 3, 1)]
    + [
        pytest.param(*sizes, marks=pytest.mark.slow)
        for sizes in [(600, 64, 1, 1), (600, 64, 1, 5), (2000, 32, 2, 2), (300, 4, 1, 1)]
    ],
)
def test_a_rare_label_is_recalled_at_its_own_keys(options, count, width, classes, rare):
    keys = torch.randn(count, width)
    labels = keys[:, :classes].argmax(1)
    labels[-rare:] = classes
    memory = hop.KeyValueMemory(width, **options).store(keys, labels)
    assert memory.predict(keys[-rare:]).tolist() == [classes] * rare
    cues = torch.randn(200, width)
    without = hop.KeyValueMemory(width, **options).store(keys[:-rare], labels[:-rare])
    right = [(x.predict(cues) == cues[:, :classes].argmax(1)).sum() for x in (memory, without)]
    assert right[0] >= 0.95 * right[1]


@every_rule
def test_a_rare_label_that_is_outvoted_is_warned_of(options):
    keys, labels = torch.randn(100, 8), torch.zeros(100, dtype=torch.long)
    keys[1:4], labels[3] = keys[0], 7
    with pytest.warns(hop.HopfieldWarning, match=r"labels \[7\] are outvoted"):
        hop.KeyValueMemory(8, **options).store(keys, labels).predict(keys[3])


@every_rule
@pytest.mark.parametrize(("noise", "copies"), [(1e-4, 2), (1e-2, 2), (1e-3, 5)])
def test_near_copies_leave_the_answers_as_uncertain_as_they_are(options, noise, copies):
    labels = torch.randint(2, (700,))
    points = torch.randn(700, 4) + labels[:, None] - 0.5
    once = hop.KeyValueMemory(4, **options).store(points[:200], labels[:200])
    again = hop.KeyValueMemory(4, **options)
    for _ in range(copies):
        again.store(points[:200] + noise * torch.randn(200, 4), labels[:200])
    errors = [(x(points[200:]) - torch.eye(2)[labels[200:]]).square().mean() for x in (once, again)]
    assert errors[1] < 1.15 * errors[0]


@every_rule
@pytest.mark.parametrize(("count", "repeats"), [(30, 2), (150, 3)])
@pytest.mark.parametrize("kind", ["labels", "values", "grid"])
def test_equal_keys_with_unlike_values_do_not_bring_in_the_order(options, count, repeats, kind):
    keys, cues = torch.randn(count, 3).repeat(repeats, 1), torch.randn(60, 3)
    keys = keys.round() + 0.5 if kind == "grid" else keys
    given, cues = torch.randint(3, (len(keys),)), torch.cat([cues, keys[:20], 50 * cues[:9]])
    given = given + torch.randn(len(keys)) if kind == "values" else given
    first, second = (
        hop.KeyValueMemory(3, similarity="euclidean", **options).store(keys[order], given[order])
        for order in (torch.arange(len(keys)), torch.randperm(len(keys)))
    )
    assert (first.beta, first.ridge) == (second.beta, second.ridge)
    assert_close(first(cues), second(cues), atol=1e-3, rtol=0)
    if kind != "values":
        assert torch.equal(first.predict(cues), second.predict(cues))


@every_rule
def test_the_scale_of_a_column_does_not_matter_to_the_others(options):
    x = torch.linspace(0, 10, 60)[:, None]
    small, large = (
        hop.KeyValueMemory(1, similarity="euclidean", **options).store(
            x, torch.cat([(3 * x).sin(), scale * x], 1)
        )(x)[:, :1]
        for scale in (1e-3, 1000)
    )
    assert_close(small, large)
    assert (large - (3 * x).sin()).abs().max() < (0.25 if options.get("rule") else 0.02)


@every_rule
def test_what_overflows_a_half_precision_cue_is_read_in_single(options):
    keys, values = torch.eye(3), torch.tensor([1.2e6, 5, 6])
    memory = hop.KeyValueMemory(3, **options)
    assert_close(memory.store(keys, values)(keys.half())[0], values[0], rtol=0.01, atol=0)
    assert memory.forget(0)(keys.half()).dtype == torch.half
    vectors = hop.VectorMemory(3, similarity="cosine").store(1.2e6 * keys)
    assert_close(vectors(keys.half()), 1.2e6 * keys)


@every_rule
def test_a_high_label_costs_no_more_than_a_low_one(options):
    class Largest(TorchDispatchMode):
        entries = 0

        def __torch_dispatch__(self, operation, types, arguments=(), options=None):
            result = operation(*arguments, **options or {})
            self.entries = max(self.entries, result.numel() if torch.is_tensor(result) else 0)
            return result

    keys, labels = torch.eye(4), torch.tensor([0, 2**24 - 1, 5, 0])
    memory = hop.KeyValueMemory(4, **options).store(keys, labels)
    with Largest() as largest:
        assert torch.equal(memory.calibrate(keys + 0.1).predict(keys), labels)
    assert largest.entries < 1000


@every_rule
def test_the_defaults_can_be_kept_as_they_are(options):
    (keys, labels), memory = clusters(60), hop.KeyValueMemory(12, **options)
    before = memory.store(keys[:9], labels[:9])(keys)
    memory.beta, memory.ridge = beta, ridge = memory.beta, memory.ridge
    assert_close(memory(keys), before)
    fixed = hop.KeyValueMemory(12, beta=beta, ridge=ridge, **options).store(keys, labels)
    assert_close(memory.store(keys[9:], labels[9:])(keys), fixed(keys), atol=1e-4, rtol=0)
