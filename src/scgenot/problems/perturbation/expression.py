"""What was measured of every gene, pooled so that any comparison can be tested without the cells."""

from dataclasses import dataclass

import numpy as np
from anndata import AnnData
from scipy import sparse

from scgenot._records import record
from scgenot.pp.expression import Decoder
from scgenot.problems.perturbation.design import CONTROL, UNUSED
from scgenot.problems.perturbation.pseudobulks import Pseudobulks, moments
from scgenot.problems.perturbation.screen import Screen

# Pseudobulks times genes that a model keeps, in 130 MB. Other conditions are read from the cells when asked for.
_MOST_KEPT = 2**23


@record("expression")
class Expression:
    """The `bulks` by genes: the `means` of the normalised values, and the cells' summed `squares` around those.

    `amounts` are the means without the logarithm, `expressed` the shares of cells above 0, and `coordinates` the cells'
    mean place.
    """

    bulks: Pseudobulks
    means: np.ndarray
    squares: np.ndarray
    amounts: np.ndarray
    expressed: np.ndarray
    coordinates: np.ndarray

    def holds(self, conditions: np.ndarray) -> bool:
        """Whether it has all of these conditions."""
        return bool(np.isin(conditions, self.bulks.conditions).all())


@dataclass(frozen=True)
class ExpressionReader:
    """The training cells, with their own `labels` and the populations that they were `followed` from."""

    adata: AnnData
    decoder: Decoder
    screen: Screen
    labels: np.ndarray
    followed: np.ndarray

    def read_first(self, conditions: np.ndarray) -> Expression | None:
        """As many of the `conditions` as a model can keep, in their order."""
        bulks, _ = self._pool(conditions)
        n_entries = np.bincount(bulks.conditions + 1) * len(self.decoder.intercept)
        fitting = conditions[n_entries[0] + np.cumsum(n_entries[conditions + 1]) <= _MOST_KEPT]
        return self.read(fitting) if len(fitting) else None

    def read(self, conditions: np.ndarray) -> Expression:
        """These conditions and the controls, in one pass over the matrix."""
        if self.adata.n_obs != len(self.screen.x):
            raise ValueError("Cells were added to or removed from the training object since the fit. Fit it anew.")
        bulks, members = self._pool(conditions)
        sums = np.zeros((4, len(bulks.sizes), len(self.decoder.intercept)))
        start = 0
        for chunk in self.decoder.observed(self.adata):
            pooling = members[start : start + chunk.shape[0]].T.tocsr()
            start += chunk.shape[0]
            values = chunk.astype(np.float64)
            amounts = values.expm1() if self.decoder.logged else values
            for total, term in zip(sums, (values, values.power(2), amounts, values > 0), strict=True):
                total += (pooling @ term).toarray()
        means, mean_squares, amounts, expressed = sums / bulks.sizes[:, None]
        return Expression(
            bulks=bulks,
            means=means.astype(np.float32),
            squares=(bulks.sizes[:, None] * np.maximum(mean_squares - means**2, 0)).astype(np.float32),
            amounts=amounts.astype(np.float32),
            expressed=expressed.astype(np.float32),
            coordinates=moments(members, self.screen.x)[0].astype(np.float32),
        )

    def _pool(self, conditions: np.ndarray) -> tuple[Pseudobulks, sparse.csr_array]:
        screen = self.screen
        chosen = np.where(np.isin(screen.conditions, [CONTROL, *conditions]), screen.conditions, UNUSED)
        return Pseudobulks.of(chosen, screen.groups, screen.replicates, self.labels, self.followed)
