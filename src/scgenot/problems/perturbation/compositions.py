"""Each population's share of the controls and of every condition."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from scgenot._records import record
from scgenot.problems.perturbation.design import CONTROL, UNUSED, Design
from scgenot.problems.perturbation.populations import Origins
from scgenot.problems.perturbation.pseudobulks import Contrast, Pseudobulks
from scgenot.stats import proportions, replicates
from scgenot.stats.discoveries import FDR, qvalues


@record("compositions")
class Compositions:
    """The `values` are the shares of the populations `names` in each of the `bulks`.

    For each condition, `estimated` says whether they were followed from the controls rather than counted, and `errors`
    holds the error of that.
    """

    names: np.ndarray
    bulks: Pseudobulks
    values: np.ndarray
    estimated: np.ndarray
    errors: np.ndarray

    @classmethod
    def take(cls, labels: pd.Categorical, origins: Origins) -> "Compositions":
        """Count the cells' labels. In a condition where most cells lack one, follow the controls' into it."""
        screen = origins.screen
        codes = np.asarray(labels.codes, np.int64)
        n_names = len(labels.categories)
        treated = screen.conditions >= 0
        n_labelled = np.bincount(screen.conditions[treated], codes[treated] >= 0)
        estimated = n_labelled < np.bincount(screen.conditions[treated]) / 2
        followed = treated & estimated[np.maximum(screen.conditions, 0)]
        counted = (codes >= 0) & ~followed
        if not (counted & (screen.conditions == CONTROL)).any():
            followed[:] = False
        conditions = np.where(counted | followed, screen.conditions, UNUSED)
        bulks, members = Pseudobulks.of(conditions, screen.groups, screen.replicates)

        rows = np.flatnonzero(counted)
        one_hot = sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), shape=(len(codes), n_names))
        counts = (members.T @ one_hot).toarray()
        errors = np.zeros((len(estimated), n_names))
        if followed.any():
            by_mixture, blur = _followed_counts(origins, codes, n_names, members.multiply(followed[:, None]).tocsr())
            counts += by_mixture.mean(axis=0)
            controls = counts[bulks.conditions == CONTROL].sum(axis=0)
            for k in np.flatnonzero(estimated):
                errors[k] = _error(by_mixture[:, bulks.conditions == k].sum(axis=1), controls, blur)
        return cls(labels.categories.to_numpy(dtype=str), bulks, counts / bulks.sizes[:, None], estimated, errors)

    @cached_property
    def pvalues(self) -> np.ndarray:
        """Conditions by populations, against no change of share."""
        return np.array([self._test(k, Contrast.of(self.bulks, k)) for k in range(len(self.estimated))])

    @cached_property
    def differs(self) -> np.ndarray:
        """Conditions by populations: the changes that are discoveries among all of the screen's."""
        return qvalues(self.pvalues) < FDR

    def table(self, condition: int, level: float = 0.9, replicate: int | None = None) -> pd.DataFrame:
        """The controls beside one condition, in all replicates or in one."""
        if replicate is None:
            contrast = Contrast.of(self.bulks, condition)
            pvalues = self.pvalues[condition]
            adjusted = qvalues(self.pvalues)[condition]
        else:
            contrast = Contrast.of(self.bulks, condition, self.bulks.of_replicate(replicate), by_replicate=False)
            pvalues = self._test(condition, contrast, cells_suffice=True)
            adjusted = qvalues(pvalues)
        if contrast is None:
            raise ValueError(
                "Too few of these controls or treated cells have a label. Use by='cluster', or more cells."
            )
        samples = contrast.samples(self.values, self._squares)
        columns: dict[str, np.ndarray] = {}
        for side, treated, n_cells in zip(("control", "treated"), (False, True), contrast.n_cells, strict=True):
            estimate = replicates.mean(samples.take(samples.treated == treated), replicates=contrast.by_replicate)
            estimate = estimate.widened(self.errors[condition] * treated)
            lower, upper = proportions.interval(estimate, n_cells, level)
            columns |= {side: np.clip(estimate.value, 0, 1), f"{side}_lower": lower, f"{side}_upper": upper}
        columns |= {"differs": adjusted < FDR, "pval": pvalues, "qval": adjusted}
        return pd.DataFrame(columns, pd.Index(self.names.tolist(), dtype=object))

    def shares(self, condition: int) -> np.ndarray:
        """The shares among all cells of a condition, or of the controls."""
        rows = self.bulks.conditions == condition
        return np.asarray(self.bulks.sizes[rows] @ self.values[rows] / max(1, self.bulks.sizes[rows].sum()))

    def describe(self, design: Design) -> str:
        """The largest change of composition in words, and how many conditions have one."""
        changed = np.flatnonzero(self.differs.any(axis=1)).tolist()
        if np.isnan(self.pvalues).all():
            return "changes of shares could not be tested"
        if len(changed) == 0:
            return "no clear change of shares under any treatment"
        largest = max(changed, key=lambda k: np.abs(self.shares(k) - self.shares(CONTROL)).sum())
        table = self.table(largest).query("differs")
        order = np.argsort(-np.abs(np.sqrt(table["treated"]) - np.sqrt(table["control"])).to_numpy())
        changes = [
            f"{name} is {row['control']:.0%} of the controls and {row['treated']:.0%} of the treated"
            for name, row in table.iloc[order[:2]].iterrows()
        ]
        others = f" and {len(changed) - 1} more" if len(changed) > 1 else ""
        return f"the samples differ under {design.title(largest)}{others}: {', '.join(changes)}"

    @cached_property
    def _squares(self) -> np.ndarray:
        return np.asarray(self.bulks.sizes[:, None] * self.values * (1 - self.values))

    def _test(self, condition: int, contrast: Contrast | None, *, cells_suffice: bool = False) -> np.ndarray:
        """The p-values. There are none if replicates were named, but are too few."""
        cells_suffice = cells_suffice or bool((self.bulks.replicates < 0).all())
        if contrast is None or not (contrast.by_replicate or cells_suffice):
            return np.full(len(self.names), np.nan)
        estimate = contrast.difference(self.values, self._squares).estimate
        return estimate.widened(self.errors[condition]).pvalues()


def _followed_counts(
    origins: Origins, codes: np.ndarray, n_names: int, members: sparse.csr_array
) -> tuple[np.ndarray, np.ndarray]:
    """Each mixture's counts of the populations in each pseudobulk, and how the mixtures blur the controls' own."""
    counts = np.zeros((1, members.shape[1], n_names))
    blur = np.zeros((n_names, n_names))
    for rows, probabilities in origins.follow(codes, n_names):
        counts = counts + np.array([members[rows].T @ one for one in probabilities])
        known = (origins.screen.conditions[rows] == CONTROL) & (codes[rows] >= 0)
        np.add.at(blur, codes[rows[known]], probabilities[:, known].mean(axis=0))
    return counts, blur / np.maximum(blur.sum(axis=1, keepdims=True), 1e-30)


def _error(counts: np.ndarray, controls: np.ndarray, blur: np.ndarray) -> np.ndarray:
    """The error of followed shares: what the mixtures disagree on, and the part of the change that their blur hides."""
    shares = counts / counts.sum(axis=1, keepdims=True)
    change = shares.mean(axis=0) - controls / controls.sum()
    return np.asarray(np.hypot(shares.std(axis=0, ddof=1), change - change @ blur))
