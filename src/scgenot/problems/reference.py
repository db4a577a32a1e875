"""What a problem keeps of its training cells: enough to label samples and to notice unfamiliar cells."""

from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from scgenot._labels import MISSING_TEXTS, as_labels
from scgenot._messages import examples, logger, not_found, warn
from scgenot._records import record
from scgenot.core.mixture import Mixture
from scgenot.core.neighbors import closest, nearest, vote
from scgenot.core.subproblem import outliers
from scgenot.core.subsample import StratifiedBatches, survey

# Enough for a hundred cells of a type of 2%, and few enough to search for every sample.
_LABELLED = 5000
# In an atlas the search for each sample's nearest labelled cell would take longer than all the rest.
_ATLAS = 100_000
# So that no rare type is lost to the subsample.
_LEAST_OF_A_LABEL = 10
# They cover populations down to a few in a thousand, and keep a model file small.
_LANDMARKS = 1024
#: Below the first, a sample has no variance to speak of; below the second, its mean is off by a fifth of its spread.
LEAST_CELLS, _FEW_CELLS = 5, 30


def column(adata: AnnData, key: object, option: str, label: str = "adata") -> pd.Series:
    """A column of ``.obs``, or an error that names the option and the nearest columns."""
    if not isinstance(key, str) or key not in adata.obs:
        raise not_found(f"The {option}", key, f"{label}.obs", adata.obs.columns)
    return adata.obs[key]


def read_labels(adata: AnnData, key: str, option: str = "label_key", label: str = "adata") -> pd.Categorical:
    """The labels of a column, of which some may be missing."""
    labels = as_labels(column(adata, key, option, label))
    if len(labels.categories) == 0:
        raise ValueError(f"{label}.obs[{key!r}] has no labels: every entry is missing. Give another {option}.")
    if len(labels.categories) > max(1000, adata.n_obs // 2):
        raise ValueError(
            f"{label}.obs[{key!r}] has {len(labels.categories):,} values, so it holds no labels. Check {option}."
        )
    if n_missing := int((labels.codes < 0).sum()):
        texts = set(as_labels(adata.obs[key], MISSING_TEXTS).categories) - set(labels.categories)
        spelt = f", counting the text {examples(texts)} as missing" * bool(texts)
        logger.info("%s.obs[%r] is missing for %d cells%s.", label, key, n_missing, spelt)
    return labels


def check_sizes(sizes: dict[str, int], *, quiet: bool = False) -> None:
    """Refuse samples of a handful of cells, and unless `quiet` warn of small ones."""

    def listed(limit: int) -> list[str]:
        return [f"{name}: {size} cells" for name, size in sizes.items() if size < limit]

    if tiny := listed(LEAST_CELLS):
        raise ValueError(
            f"A sample needs at least {LEAST_CELLS} cells with counts, but {examples(tiny)} has fewer. Drop "
            "or merge it."
        )
    if (small := listed(_FEW_CELLS)) and not quiet:
        warn(f"Some samples have few cells, so what is predicted for them is rough: {examples(small)}.")


def total_variance(points: np.ndarray) -> float:
    """The summed variance of the cells that are no far outliers."""
    return float(points[~outliers(points)].var(axis=0, dtype=np.float64).sum())


def labelled_subset(points: np.ndarray, codes: np.ndarray, most: int) -> np.ndarray:
    """The rows of about `most` labelled cells, in proportion, and of some of every label."""
    order, share = survey(points, None, np.random.default_rng(0)), min(1.0, most / max(1, (codes >= 0).sum()))
    members = (order[codes[order] == code] for code in np.unique(codes[codes >= 0]))
    return np.concatenate([order[:0], *(own[: max(_LEAST_OF_A_LABEL, round(share * len(own)))] for own in members)])


def optional_labels(
    adata: AnnData, key: str | None, matched: bool = False, label: str = "adata"
) -> pd.Categorical | None:
    """The labels of `label_key`, if it is given. It must be if labels are to be `matched`."""
    if matched and key is None:
        raise ValueError("match_labels needs the column of labels. Give label_key.")
    return None if key is None else read_labels(adata, key, label=label)


@record("labeller")
class Labeller:
    """Labelled target cells. A sample takes the label of the nearest, or the probabilities of `gaussians`."""

    points: np.ndarray
    codes: np.ndarray
    names: np.ndarray
    gaussians: Mixture | None = None

    @classmethod
    def fit(cls, points: np.ndarray, labels: pd.Categorical) -> "Labeller":
        """Keep a few thousand labelled cells."""
        codes = np.asarray(labels.codes)
        rows = labelled_subset(points, codes, _LABELLED if len(codes) <= _ATLAS else _LABELLED // 3)
        return cls(points[rows], codes[rows].astype(np.int32), labels.categories.to_numpy(dtype=str))

    def smoothed(self, shares: np.ndarray | None = None) -> "Labeller":
        """With one Gaussian a label, in these `shares`, unless nearest cells label kept-back cells clearly better.

        In many noisy dimensions the nearest cell tends to be a central one of a common type, whatever the sample is.
        """
        points, codes = (values[~outliers(self.points)] for values in (self.points, self.codes))
        if len(points) < 2 * LEAST_CELLS:
            return self
        one_hot = np.eye(len(self.names), dtype=np.float32)[codes]
        test, rest = np.array_split(survey(points, len(points), np.random.default_rng(0)), [len(points) // 4])
        by_gaussians = Mixture.of(points[rest], one_hot[rest])(points[test]).argmax(axis=1) == codes[test]
        by_nearest = codes[rest][closest(points[test], points[rest])] == codes[test]
        if by_nearest.sum() - by_gaussians.sum() > np.sqrt((by_nearest != by_gaussians).sum()):
            return self
        shares = (self.shares if shares is None else shares) * (one_hot.sum(axis=0) > 0)
        return replace(self, gaussians=Mixture.of(points, one_hot, shares))

    def recognised(self) -> np.ndarray:
        """For each label, the share of its cells whose nearest other cell has it too."""
        neighbours = nearest(self.points, self.points, 2)[0][:, -1]
        right = np.bincount(self.codes, self.codes[neighbours] == self.codes, len(self.names))
        return np.asarray(right / np.maximum(np.bincount(self.codes, minlength=len(self.names)), 1))

    @property
    def shares(self) -> np.ndarray:
        """How common each label is."""
        return np.bincount(self.codes, minlength=len(self.names)) / len(self.codes)

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """Cells by labels: the mean over each cell's samples."""
        if self.gaussians is not None:
            return np.asarray(sum(map(self.gaussians, samples.swapaxes(0, 1))) / np.float32(samples.shape[1]))
        return vote(samples, self.points, np.eye(len(self.names), dtype=np.float32)[self.codes])


@record("novelty")
class Novelty:
    """Landmarks among the training cells, and the quantiles of the training cells' distances to them."""

    landmarks: np.ndarray
    quantiles: np.ndarray

    @classmethod
    def fit(cls, points: np.ndarray) -> "Novelty":
        """Choose landmarks in every population."""
        rng = np.random.default_rng(0)
        landmarks = np.unique(
            points[StratifiedBatches(points, np.ones(len(points)), _LANDMARKS, rng).batch(0)[0]], axis=0
        )
        distances = _gap(points[survey(points, 10_000, rng)], landmarks)
        return cls(landmarks, np.quantile(distances, np.linspace(0, 1, 1001)))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The share of training cells that lie nearer to a landmark than these cells do."""
        return (np.searchsorted(self.quantiles, _gap(points, self.landmarks)) / len(self.quantiles)).astype(np.float32)


def _gap(points: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    """The distance to the nearest landmark other than the cell itself."""
    distances = nearest(points, landmarks)[1][:, 0]
    itself = distances <= 1e-4 * np.sqrt(landmarks.var(axis=0).sum())
    distances[itself] = nearest(points[itself], landmarks, 2)[1][:, -1]
    return distances
