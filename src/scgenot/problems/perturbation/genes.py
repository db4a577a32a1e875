"""Each gene's change where both arms were measured, from the gene's own values."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from scgenot.pp.expression import Decoder
from scgenot.problems.perturbation.expression import Expression
from scgenot.problems.perturbation.pseudobulks import Contrast
from scgenot.problems.perturbation.response import PerturbationState
from scgenot.stats.discoveries import qvalues
from scgenot.stats.errors import Estimate

# With fewer cells no gene gets far below p = 0.002, so it would only cost the others power (Bourgon et al. 2010).
_LEAST_EXPRESSING = 10


@dataclass(frozen=True)
class Selection:
    """The codes of the label, the group and the replicate that the user asks about; `None` for all."""

    label: int | None = None
    group: int | None = None
    replicate: int | None = None


@dataclass(frozen=True)
class GeneChanges:
    """The change of every gene. Pairs hold the controls' value, then the treated cells'.

    `amounts` are without the logarithm, and `n_cells` is the size of the smaller arm.
    """

    control: np.ndarray
    change: Estimate
    amounts: tuple[np.ndarray, np.ndarray]
    expressed: tuple[np.ndarray, np.ndarray]
    pvalues: np.ndarray
    qvalues: np.ndarray
    n_cells: int
    measured: bool

    def log2_fold_change(self, decoder: Decoder) -> np.ndarray:
        """The ratio of the arms' mean amounts, with one count added to the smaller arm and as much to the other."""
        if decoder.normaliser.method == "clr":
            return np.asarray(self.change.value / np.log(2))
        if not decoder.non_negative:
            return np.full(len(self.control), np.nan)
        control, treated = (np.maximum(amount, 0) + 1 / self.n_cells for amount in self.amounts)
        return np.asarray(np.log2(treated / control))

    def table(self, decoder: Decoder, columns: np.ndarray, level: float) -> pd.DataFrame:
        """What the user gets, for these genes."""
        change = self.change.take(columns)
        margin = change.margin(level)
        levels = self.control[columns] + np.array(
            [0 * margin, change.value, change.value - margin, change.value + margin]
        )
        if decoder.non_negative:
            levels = np.maximum(levels, 0)
        control, treated, lower, upper = decoder.normaliser.in_units(levels, columns)
        table = {
            "control": control,
            "change": treated - control,
            "lower": lower - control,
            "upper": upper - control,
            "log2_fold_change": self.log2_fold_change(decoder)[columns],
            "pval": self.pvalues[columns],
            "qval": self.qvalues[columns],
            "expressed_control": np.clip(self.expressed[0][columns], 0, 1),
            "expressed_treated": np.clip(self.expressed[1][columns], 0, 1),
            "measured": self.measured,
        }
        return pd.DataFrame(table, pd.Index(decoder.features.names[columns].tolist(), dtype=object))


def arrange(state: PerturbationState, expression: Expression, condition: int, selection: Selection) -> Contrast | None:
    """The samples that measure the change in the selected cells; `None` if an arm lacks them.

    If the treatment changes the populations' shares, genes are compared within populations. Otherwise every marker of
    one that died would seem to fall.
    """
    bulks = expression.bulks
    composition = state.composition
    populations = bulks.followed if composition.estimated[condition] else bulks.labels
    chosen = np.ones(len(populations), bool)
    if selection.label is not None:
        chosen &= populations == selection.label
    if selection.group is not None:
        chosen &= bulks.groups == selection.group
    if selection.replicate is not None:
        chosen &= bulks.of_replicate(selection.replicate)
    return Contrast.of(
        bulks,
        condition,
        chosen,
        populations=populations if composition.differs[condition].any() else None,
        by_replicate=selection.replicate is None,
    )


def tested(expression: Expression, contrast: Contrast, change: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """Each gene's p-value and q-value. A gene that too few cells express gets a q-value of 1."""
    pvalues = change.pvalues()
    n_expressing = contrast.sizes @ expression.expressed[contrast.rows]
    enough = (n_expressing.round() >= _LEAST_EXPRESSING) | (expression.means[contrast.rows] < 0).any(axis=0)
    return pvalues, np.nan_to_num(qvalues(np.where(enough, pvalues, np.nan)), nan=1)


def measure(expression: Expression, contrast: Contrast, *, test: bool) -> GeneChanges:
    """The measured changes. Only with `test` do they get p-values."""
    difference = contrast.difference(expression.means, expression.squares)
    pvalues = adjusted = np.full(expression.means.shape[1], np.nan)
    if test:
        pvalues, adjusted = tested(expression, contrast, difference.estimate)
    return GeneChanges(
        control=contrast.arms(expression.means, difference)[0],
        change=difference.estimate,
        amounts=contrast.arms(expression.amounts, difference),
        expressed=contrast.arms(expression.expressed, difference),
        pvalues=pvalues,
        qvalues=adjusted,
        n_cells=min(contrast.n_cells),
        measured=True,
    )
