"""Each population's share of the controls and of every condition."""

import numpy as np
import pandas as pd

from scgenot._records import record
from scgenot.problems.perturbation.comparisons import Comparison
from scgenot.problems.perturbation.design import Design
from scgenot.problems.shares import Shares

SIDES = ("control", "treated")


@record("compositions")
class Compositions:
    """Samples, the controls first, by the populations `names`. Some samples' shares are `estimated`, not counted."""

    names: np.ndarray
    values: np.ndarray
    sizes: np.ndarray
    estimated: np.ndarray

    @classmethod
    def take(cls, labels: pd.Categorical, members: list[np.ndarray], comparisons: list[Comparison]) -> "Compositions":
        """Count the labels of each sample's `members`. Where most lack one, follow the controls' into the sample."""
        codes, n = np.asarray(labels.codes, np.int64) + 1, len(labels.categories) + 1
        counts = np.array([np.bincount(codes[rows], minlength=n)[1:] for rows in members], dtype=np.float64)
        sizes = np.array([len(rows) for rows in members])
        estimated = counts.sum(axis=1) < sizes / 2
        estimated[0] = False
        sizes = np.where(estimated, sizes, counts.sum(axis=1))
        # Without a detected effect there is no subproblem, and the shares are those of the controls.
        counts[estimated] = 1e-6 * counts[0]
        for one in comparisons:
            if one.tracked is not None and estimated[one.condition + 1]:
                mass = one.tracked.ratio / one.tracked.ratio.sum() * len(one.subproblem.target)
                counts[one.condition + 1] += np.bincount(codes[one.rows], mass, n)[1:]
        values = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-30)
        return cls(labels.categories.to_numpy(dtype=str), values, np.maximum(sizes, 1), estimated)

    def of(self, condition: int) -> Shares:
        """The controls beside one condition."""
        rows = [0, condition + 1]
        estimate = (1, 0.02, 0.2) if self.estimated[rows[1]] else ()
        return Shares.of(self.names, self.values[rows], self.sizes[rows], *estimate)

    def describe(self, design: Design) -> str:
        """The largest change of composition in words, and how many conditions have one."""
        all_shares = [self.of(k) for k in range(len(design))]
        changed = [k for k, shares in enumerate(all_shares) if shares.differs.any()]
        if not changed:
            return "no clear change of shares under any treatment"
        k = max(changed, key=lambda k: np.abs(self.values[k + 1] - self.values[0]).sum())
        others = f" and {len(changed) - 1} more" * (len(changed) > 1)
        return f"the samples differ under {design.title(k)}{others}: {all_shares[k].describe(('controls', 'treated'))}"
