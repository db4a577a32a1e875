"""Whether the source is a sorted part of the target, judged by which shared features vary together.

Each side is centred and scaled on its own, so one lineage alone is stretched over the whole target and seems to fit.
Correlations between features need no centre and no matching: a sorted source has those of its lineage.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import linkage

from scgenot.core.costs import unit_rows
from scgenot.core.neighbors import closest
from scgenot.core.subsample import cluster, survey
from scgenot.pp import shared
from scgenot.pp.link import Link

#: With fewer shared features, some part of the target fits better than the whole by chance.
LEAST_FEATURES = 20
#: How many times better than the whole a part must fit. Samples that are merely skewed stay below it.
SORTED = 1.12
# Enough for the lineages of a tissue to have branches of their own.
_CLUSTERS = 12
# Correlations among these are known to 0.01.
_SURVEYED = 10_000
# Fewer have no correlations to speak of.
_LEAST_CELLS = 15


@dataclass(frozen=True)
class Resemblance:
    """How alike the features' correlations are, from 0 to 1, in the source and in the target under any weights."""

    source: np.ndarray
    white: np.ndarray
    values: sparse.csr_array
    rows: np.ndarray

    @classmethod
    def fit(cls, x: np.ndarray, y: np.ndarray, link: Link) -> "Resemblance":
        """Keep the source's loadings, and some of the target's cells."""
        x, kept = x[link.source.rows], survey(y[link.target.rows], _SURVEYED, np.random.default_rng(0))
        rows = link.target.rows[kept]
        source = shared.loadings(shared.whitening(x)(x), link.source.values)
        return cls(source, shared.whitening(y[rows])(y[rows]), link.target.values[kept], rows)

    def __call__(self, weights: np.ndarray) -> float:
        """The resemblance to the target whose cells have these weights."""
        return self._score(*self._sums(weights[self.rows]))

    def best_part(self, y: np.ndarray) -> tuple[np.ndarray, float]:
        """The target cells that the source is most like, and how much: a branch of a tree of clusters, or the rest."""
        shape = unit_rows(y - y.mean(axis=0))
        centres, labels = cluster(shape[self.rows], _CLUSTERS, np.random.default_rng(0))
        branches = list(np.eye(len(centres), dtype=bool))
        for first, second, *_ in linkage(unit_rows(centres), "average") if len(centres) > 1 else []:
            branches.append(branches[int(first)] | branches[int(second)])
        parts = [part for part in (*branches, *np.invert(branches)) if part[labels].sum() >= _LEAST_CELLS] or branches
        sums = [np.stack(one) for one in zip(*(self._sums(labels == k) for k in range(len(centres))), strict=True)]
        # A little of every cluster keeps the correlations of a small branch defined.
        scores = [self._score(*(np.tensordot(part + 0.005, one, 1) for one in sums)) for part in parts]
        return parts[int(np.argmax(scores))][closest(shape, centres)], max(scores)

    def _sums(self, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """Weighted sums of products: among coordinates and a constant, of those with features, and of squares."""
        used = np.flatnonzero(weights)
        points, values = np.column_stack([np.ones(len(used)), self.white[used]]), self.values[used]
        weighted = points * weights[used, None]
        return points.T @ weighted, (values.T @ weighted).T, values.power(2).T @ weighted[:, 0]

    def _score(self, own: np.ndarray, cross: np.ndarray, squares: np.ndarray) -> float:
        """The cosine between both sides' correlation matrices of low rank, without their diagonals."""
        own, cross, squares = (part / own[0, 0] for part in (own, cross, squares))
        variances, axes = np.linalg.eigh(own[1:, 1:] - np.outer(own[0, 1:], own[0, 1:]))
        spread = np.sqrt(np.maximum(squares - cross[0] ** 2, 0))
        target = (axes / np.sqrt(np.maximum(variances, 0) + 1e-6)).T @ (cross[1:] - np.outer(own[0, 1:], cross[0]))
        target /= spread + 0.02 * spread.mean() + 1e-12

        def product(a: np.ndarray, b: np.ndarray) -> float:
            return float(((a @ b.T) ** 2).sum() - (a**2).sum(axis=0) @ (b**2).sum(axis=0))

        size = np.sqrt(max(product(self.source, self.source) * product(target, target), 1e-30))
        return product(self.source, target) / float(size)
