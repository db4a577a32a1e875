"""A source cell's label, as the mean of opinions that err in different ways, and how far labels can be relied on.

One classifier is as sure of a wrong match as of a right one. Three that come to their answer apart disagree where the
match is open, so their mean is a calibrated probability (Lakshminarayanan et al. 2017):

- the labels of the cell's samples in the target;
- a classifier in the source's coordinates, trained on those, which leaves out the noise of the target's assay;
- classifiers that start from the labels' profiles of the shared features, and know nothing of the plan.

Source cells whose label is known give a fourth, and decide all the weights.
"""

import numpy as np
import pandas as pd

from scgenot._records import record
from scgenot.core.mixture import Mixture
from scgenot.problems.translation.comparison import Comparison

_PROFILE_OPINIONS = 4
# Steps of EM in the source's coordinates. With more, a classifier forgets the labels and follows the clusters.
_EM_STEPS = 2
_FOLDS = 5
# The opinions' usual weights count as this many known cells.
_PRIOR_CELLS = 20
# A type that is expected to lose this share of its cells to another cannot be told from it.
_CONFUSED = 0.25
_NAMED = 5


@record("label_transfer")
class LabelTransfer:
    """`classifiers` of the source's coordinates and their `weights`. The labels of the samples get the rest."""

    classifiers: list[Mixture]
    weights: np.ndarray

    @classmethod
    def fit(
        cls, x: np.ndarray, sampled: np.ndarray, from_profiles: list[np.ndarray], known: np.ndarray
    ) -> "LabelTransfer":
        """Fit to matched source cells, with the probabilities that their samples and the profiles gave them.

        `known` holds their own labels, or -1.
        """
        one_hot = np.eye(sampled.shape[1], dtype=np.float32)
        classifiers = [Mixture.of(x, sampled)]
        for probabilities in from_profiles:
            for _ in range(_EM_STEPS - 1):
                probabilities = Mixture.of(x, probabilities)(x)
            classifiers.append(Mixture.of(x, probabilities))
        weights = np.array([1, 1, *(1 / len(from_profiles) for _ in from_profiles)])
        weights = weights / weights.sum()
        rows = np.flatnonzero(known >= 0)
        if len(rows) < 2 * _FOLDS:
            return cls(classifiers, weights[1:])

        def supervised(training: np.ndarray) -> Mixture:
            # Other cells, as many as the known ones, supply the labels that those lack.
            others = np.flatnonzero(known < 0)[: len(training)]
            return Mixture.of(x[np.append(training, others)], np.vstack([one_hot[known[training]], sampled[others]]))

        held_out = np.empty((len(rows), len(one_hot)))
        for fold in np.arange(len(rows)) % _FOLDS == np.arange(_FOLDS)[:, None]:
            held_out[fold] = supervised(rows[~fold])(x[rows[fold]])
        opinions = np.array([sampled[rows], *(classifier(x[rows]) for classifier in classifiers), held_out])
        weights = _stacked(opinions[:, np.arange(len(rows)), known[rows]], np.append(weights, 1 / 3) * 3 / 4)
        return cls([*classifiers, supervised(rows)], weights[1:])

    def __call__(self, x: np.ndarray, sampled: np.ndarray) -> np.ndarray:
        """Cells by labels, given the probabilities of their samples."""
        probabilities = np.float32(1 - self.weights.sum()) * sampled
        for weight, classifier in zip(self.weights, self.classifiers, strict=True):
            probabilities += np.float32(weight) * classifier(x)
        return np.asarray(probabilities)


def from_profiles(comparison: Comparison, x: np.ndarray, labels: pd.Categorical) -> list[np.ndarray]:
    """Label probabilities of source cells at `x`, from the shared features of the target's `labels` alone."""
    rng = np.random.default_rng(0)
    codes = np.asarray(labels.codes)[comparison.target.rows]
    labelled = comparison.target.take(codes >= 0)
    opinions = []
    for turn in range(_PROFILE_OPINIONS if len(np.unique(codes[codes >= 0])) > 1 else 0):
        clusters, owners = labelled.subclusters(codes[codes >= 0], rng)
        memberships = comparison.find(labelled.profiles(clusters).resampled(rng), turn)(x)
        opinions.append(memberships @ np.eye(len(labels.categories), dtype=np.float32)[owners])
    return opinions


def _stacked(likelihoods: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The weights under which opinions best predict known labels; `likelihoods` is opinions by cells."""
    weights = prior
    for _ in range(100):
        joint = weights[:, None] * (likelihoods + 1e-4)
        weights = ((joint / joint.sum(axis=0)).sum(axis=1) + _PRIOR_CELLS * prior) / (joint.shape[1] + _PRIOR_CELLS)
    return weights


@record("reliability")
class Reliability:
    """The expected shares of the source by true label, then those that the target lacks, and by the label given."""

    names: np.ndarray
    joint: np.ndarray

    @classmethod
    def of(cls, names: np.ndarray, probabilities: np.ndarray, unmatched: np.ndarray) -> "Reliability":
        """What calibrated `probabilities`, which hold for cells that are not `unmatched`, imply."""
        truth = np.column_stack([probabilities * (1 - unmatched[:, None]), unmatched])
        return cls(names, truth.T @ np.eye(len(names))[probabilities.argmax(axis=1)] / len(truth))

    @property
    def accuracy(self) -> float:
        """The expected share of right labels, among all source cells."""
        return float(self.joint.trace())

    def table(self) -> pd.DataFrame:
        """A row for each label."""
        among_labels = self.joint[:-1]
        shares = np.maximum(among_labels.sum(axis=1), 1e-12)
        mistakes = among_labels * (1 - np.eye(len(self.names))) / shares[:, None]
        columns = {
            "recall": among_labels.diagonal() / shares,
            "precision": among_labels.diagonal() / np.maximum(self.joint.sum(axis=0), 1e-12),
            "mistaken_for": np.where(mistakes.any(axis=1), self.names[mistakes.argmax(axis=1)], "").astype(object),
            "mistaken_share": mistakes.max(axis=1),
            "share": shares,
        }
        return pd.DataFrame(columns, pd.Index(self.names.tolist(), dtype=object))

    def describe(self) -> str:
        """The expected accuracy, and the commonest types that cannot be told from another."""
        confused = self.table().query(f"mistaken_share > {_CONFUSED} and share > 0.002")
        confused = confused.sort_values("share", ascending=False)
        text = f"about {self.accuracy:.0%} are expected to be right"
        if len(confused):
            pairs = [f"{name} from {other}" for name, other in confused["mistaken_for"].items()]
            text += f"; hard to tell: {', '.join(pairs[:_NAMED])}"
            if len(pairs) > _NAMED:
                text += f", and {len(pairs) - _NAMED} more in reliability()"
        return text
