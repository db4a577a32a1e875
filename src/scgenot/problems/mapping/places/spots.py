"""Locating cells on a slide of mixtures: a cell is where its type is."""

import numpy as np
import pandas as pd

from scgenot._records import record
from scgenot.problems.base.classifier import LabelClassifier
from scgenot.problems.mapping.places.tissue import mixture_weights


@record("type_places")
class TypePlaces:
    """The reference's `classifier`, each type's `distributions` over the sites, and its chance to be `absent`."""

    classifier: LabelClassifier
    distributions: np.ndarray
    absent: np.ndarray

    @classmethod
    def fit(
        cls, points: np.ndarray, codes: np.ndarray, proportions: np.ndarray, sites: np.ndarray, kernels: np.ndarray
    ) -> "TypePlaces":
        """Fit to reference cells at `points` of the types `codes`, and to the `proportions` of spots in `sites`."""
        n_types = proportions.shape[1]
        labels = pd.Categorical.from_codes(codes, [str(code) for code in range(n_types)])
        amounts = np.zeros((kernels.shape[1], n_types), np.float32)
        np.add.at(amounts, sites, proportions)
        return cls(
            classifier=LabelClassifier.fit(points, labels).smoothed(),
            distributions=_smoothed(amounts.T, kernels),
            # The Poisson probability of no spot's worth of a type.
            absent=np.exp(-amounts.sum(axis=0)),
        )

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Cells by sites: their probabilities."""
        return np.asarray(self.classifier(points[:, None]) @ self.distributions, np.float32)

    def unmatched(self, points: np.ndarray) -> np.ndarray:
        """Each cell's probability that the slide lacks its type."""
        return np.asarray(self.classifier(points[:, None]) @ self.absent, np.float32)


def _smoothed(amounts: np.ndarray, kernels: np.ndarray) -> np.ndarray:
    """Each type's distribution, smoothed so that the other sites best predict each site's `amounts`.

    So a type whose proportions are only noise, which neighbours do not share, is spread over all the tissue.
    """
    anywhere = kernels[-1, 0]
    amounts = amounts + 1e-6 * anywhere
    smoothed = amounts @ kernels
    from_itself = amounts * np.einsum("kss->ks", kernels)[:, None]
    from_others = np.maximum(smoothed - from_itself, 1e-20)
    from_others /= from_others.sum(axis=2, keepdims=True)

    distributions = []
    for code, counts in enumerate(amounts):
        weights = mixture_weights(from_others[:, code].T.astype(np.float64), counts)
        distributions.append(weights @ smoothed[:, code] / counts.sum())
    return np.array(distributions, np.float32)
