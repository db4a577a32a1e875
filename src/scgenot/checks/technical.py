"""How much of the difference between two samples comes from their depth, or from features that one of them lacks."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from scgenot.pp.matrix import Matrix
from scgenot.pp.normalise import Normaliser, column_moments, depths
from scgenot.pp.values import as_counts

# A feature is missing from a sample that has none of it, where the other sample's rate would give this many cells.
_EXPECTED_CELLS = 10
# The mean profiles of a small panel may differ in everything for good reasons.
_LEAST_FOR_PROFILE = 200


@dataclass(frozen=True)
class Technical:
    """What the features say of two samples.

    `profile` is the correlation of their mean expression, if they hold many genes. `depth` and `missing` are the shares
    of the squared difference between the means that go if the deeper is thinned to the other's depth, and if features
    that one lacks are left out; both are 0 if the difference is within chance. Without counts there is no `depth`.
    """

    profile: float | None
    depth: float | None
    missing: float
    depth_ratio: float
    n_missing: int

    @classmethod
    def of(cls, matrix: Matrix, modality: str, first: np.ndarray, second: np.ndarray) -> "Technical":
        """Compare two sets of rows of a matrix without negative values."""
        sides = [matrix.read(np.sort(rows)) for rows in (first, second)]
        centres, whole, noise = _difference(sides, matrix.kind, modality)
        real = whole > noise
        rates = [np.bincount(side.indices, minlength=side.shape[1]) / side.shape[0] for side in sides]
        lacking = np.any(
            [(rates[k] == 0) & (rates[1 - k] * sides[k].shape[0] >= _EXPECTED_CELLS) for k in (0, 1)], axis=0
        )
        missing = float(lacking.all())
        if real and 0 < lacking.mean() < 1:
            missing = 1 - _difference([side[:, ~lacking] for side in sides], matrix.kind, modality)[1] / whole
        counts = [as_counts(side, matrix.kind) for side in sides]
        depth, ratio = None, 1.0
        if counts[0] is not None and counts[1] is not None:
            depth, ratio = _by_depth([counts[0], counts[1]], modality)
            depth = depth if real else 0.0
        shown = [own[~lacking] for own in centres]
        varied = modality == "genes" and len(shown[0]) >= _LEAST_FOR_PROFILE and min(own.std() for own in shown) > 0
        profile = float(np.corrcoef(*shown)[0, 1]) if varied else None
        return cls(profile, depth, missing, ratio, int(lacking.sum()))


def _difference(sides: list[sparse.csr_array], kind: str, modality: str) -> tuple[list[np.ndarray], float, float]:
    """The normalised means, their squared distance without what sampling adds to it, and what sampling adds."""
    normaliser = Normaliser.fit(sparse.vstack(sides, format="csr"), kind, modality)
    centres, variances = zip(*(column_moments(normaliser(side)) for side in sides), strict=True)
    noise = float(sum(own.sum() / side.shape[0] for own, side in zip(variances, sides, strict=True)))
    return list(centres), max(float(((centres[0] - centres[1]) ** 2).sum()) - noise, 0.0), noise


def _by_depth(counts: list[sparse.csr_array], modality: str) -> tuple[float, float]:
    """The share of the difference that depth explains, and the ratio of the median depths."""
    levels, rng = [float(np.median(depths(side))) for side in counts], np.random.default_rng(0)
    thinned = [side.copy() for side in counts]
    for side, level in zip(thinned, levels, strict=True):
        side.data = rng.binomial(side.data.astype(np.int64), min(levels) / level).astype(np.float32)
        side.eliminate_zeros()
    # Thinning also changes the scale of the values, so each difference is taken against its own noise.
    before, after = (
        size / (noise or 1.0) for _, size, noise in (_difference(own, "counts", modality) for own in (counts, thinned))
    )
    return 1 - after / before if before else 0.0, max(levels) / min(levels)
