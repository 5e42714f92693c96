"""Multiple-instance learning with HopfieldPooling beside mean pooling, by cross-validated AUC.

By default a bag of digits is positive if it holds a 9. All settings are fixed in advance, and
features are scaled by the training folds alone.
"""

import sys
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse
import shared
import torch
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold
from torch import Tensor, nn

import torch_hopfield as hop

WIDTH = 128


class BagClassifier(nn.Module):
    def __init__(self, instances: Tensor, hopfield: bool) -> None:
        super().__init__()
        spread = instances.std(0)
        self.register_buffer("centre", instances.mean(0))
        self.register_buffer("scale", spread.clamp(min=float(spread.mean())))
        self.embed = nn.Sequential(nn.Linear(len(spread), WIDTH), nn.ReLU(), nn.Dropout(0.25))
        self.pooling = hop.HopfieldPooling(WIDTH, 8, learn_beta=True) if hopfield else None
        self.head = nn.Linear(WIDTH, 1)

    def forward(self, bags: Tensor, padding: Tensor) -> Tensor:
        instances, present = self.embed((bags - self.centre) / self.scale), ~padding[..., None]
        if self.pooling is None:
            return self.head((instances * present).sum(1) / present.sum(1))[:, 0]
        return self.head(self.pooling(instances, padding))[:, 0]


def loss(model: nn.Module, bags: Tensor, padding: Tensor, labels: Tensor) -> Tensor:
    return nn.functional.binary_cross_entropy_with_logits(model(bags, padding), labels)


def digit_bags() -> tuple[list[Tensor], Tensor]:
    """450 bags of ten, half of them with two nines. No digit is in two bags."""
    images, digits = shared.mnist()
    order = torch.randperm(len(digits))
    images, is_nine = images[order].flatten(1), digits[order] == 9
    bags, labels = images[~is_nine].view(450, 10, -1), (torch.arange(450) < 225).float()
    bags[:225, :2] = images[is_nine][:450].view(225, 2, -1)
    return list(bags), labels


def file_bags(path: Path) -> tuple[list[Tensor], Tensor]:
    try:
        content = scipy.io.loadmat(path, appendmat=False)
        parts = [content[key] for key in ("features", "bag_ids", "labels")]
    except (OSError, ValueError, KeyError, IndexError, scipy.io.matlab.MatReadError) as error:
        sys.exit(f"{path} is not a MATLAB file with features, bag_ids and labels ({error!r})")
    features, owners, marks = (p.toarray() if scipy.sparse.issparse(p) else p for p in parts)
    owners, marks = owners.ravel(), marks.ravel()
    if not len(features) == len(owners) == len(marks):
        sys.exit(f"{path} must have one row of features, one bag id and one label per instance")
    members = [owners == owner for owner in np.unique(owners)]
    labels = torch.tensor([float(marks[member].max() > 0) for member in members])
    return [torch.tensor(features[member]).float() for member in members], labels


def main() -> None:
    arguments = shared.parser(__doc__, epochs=20)
    arguments.add_argument("file", nargs="?", type=Path, help="a .mat file such as Elephant or Fox")
    arguments.add_argument("--folds", type=int, default=5, choices=range(2, 11))
    options = shared.parse(arguments)
    listed, labels = digit_bags() if options.file is None else file_bags(options.file)
    bags = nn.utils.rnn.pad_sequence(listed, batch_first=True)
    padding = torch.arange(bags.shape[1]) >= torch.tensor([len(bag) for bag in listed])[:, None]
    source = "digits" if options.file is None else options.file.stem
    folds = StratifiedKFold(options.folds, shuffle=True, random_state=options.seed)
    scores: dict[str, list[float]] = {"hopfield": [], "mean": []}
    for fold, (train, test) in enumerate(folds.split(labels, labels), start=1):
        data = bags[train], padding[train], labels[train]
        for name, found in scores.items():
            model = BagClassifier(bags[train][~padding[train]], hopfield=name == "hopfield")
            # The split is part of the name, so that a resumed model has never seen its test fold.
            run = f"bags-{source}-{name}-seed{options.seed}-fold{fold}of{options.folds}"
            shared.fit(run, model, loss, data, options, rate=1e-3, batch_size=16)
            with torch.no_grad():
                found.append(roc_auc_score(labels[test], model(bags[test], padding[test])))
    for name, found in scores.items():
        error = np.std(found, ddof=1) / len(found) ** 0.5
        shared.report(
            f"{name} pooling: AUC {np.mean(found):.3f} ± {error:.3f} over {len(found)} folds"
        )


if __name__ == "__main__":
    main()
