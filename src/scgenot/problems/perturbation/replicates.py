"""A screen's replicates: in words, and with each one's own results."""

import numpy as np
import pandas as pd

from scgenot._messages import examples, warn
from scgenot._records import record
from scgenot.problems.perturbation.design import CONTROL, Design
from scgenot.problems.perturbation.effects import Effects
from scgenot.problems.perturbation.pseudobulks import Contrast, Pseudobulks, moments
from scgenot.problems.perturbation.screen import Screen


@record("replicate_results")
class ReplicateResults:
    """A row for each treated sample: the size of its effect along its condition's, and its share of responders."""

    conditions: np.ndarray
    replicates: np.ndarray
    n_cells: np.ndarray
    effects: np.ndarray
    responders: np.ndarray

    @classmethod
    def of(cls, screen: Screen, features: np.ndarray, effects: Effects, responded: np.ndarray) -> "ReplicateResults":
        """Compare each with its own controls, or if it has none with those of its groups."""
        bulks, members = Pseudobulks.of(screen.conditions, screen.groups, screen.replicates)
        means = moments(members, features)[0]
        n_responded = members.T @ np.nan_to_num(responded)
        rows = []
        for condition, replicate in sorted(set(zip(bulks.conditions, bulks.replicates, strict=True))):
            if condition == CONTROL:
                continue
            sample = (bulks.conditions == condition) & (bulks.replicates == replicate)
            contrast = Contrast.of(bulks, condition, bulks.of_replicate(replicate), by_replicate=False)
            signature = effects.signatures[condition, : features.shape[1]]
            direction = signature / (np.linalg.norm(signature) or 1.0)
            effect = np.nan if contrast is None else contrast.pooled_difference(means) @ direction
            n_cells = bulks.sizes[sample].sum()
            rows.append((condition, replicate, n_cells, effect, n_responded[sample].sum() / n_cells))
        return cls(*map(np.array, zip(*rows, strict=True)))

    def table(self, design: Design) -> pd.DataFrame:
        """What the user gets."""
        index = pd.MultiIndex.from_arrays(
            [[design.title(k) for k in self.conditions], design.replicates[self.replicates].tolist()],
            names=["condition", "replicate"],
        )
        return pd.DataFrame({"n_cells": self.n_cells, "effect": self.effects, "responders": self.responders}, index)


def warn_of_single_replicates(screen: Screen, design: Design, effects: Effects) -> None:
    """Say which conditions cannot be tested, and what follows."""
    untested = np.flatnonzero(np.isnan(effects.pvalues)).tolist()
    if len(untested) == 0:
        return
    used = screen.conditions >= CONTROL
    n_samples = len(set(zip(screen.conditions[used], screen.replicates[used], strict=True)))
    if n_samples == len(design) + 1 == len(np.unique(screen.replicates[used])):
        cause = f"obs[{design.replicate_key!r}] only repeats the arms, so each has one replicate"
    else:
        titles = examples(map(design.title, untested), 3)
        cause = f"In obs[{design.replicate_key!r}], {titles} or the controls have only one replicate"
    warn(
        f"{cause}. An effect then cannot be told from a difference between replicates: it is modelled, but not called "
        "detected, and there are no p-values. A test needs two replicates in each arm."
    )


def describe(bulks: Pseudobulks, design: Design, condition: int) -> str:
    """The unit of the tests, with the replicates of one condition."""
    if design.replicate_key is None:
        return "none named, so cells were taken as independent"
    n_controls, n_treated = (len(np.unique(bulks.replicates[bulks.conditions == k])) for k in (CONTROL, condition))
    text = f"{n_controls} of the controls and {n_treated} of {design.title(condition)}, by {design.replicate_key!r}"
    contrast = Contrast.of(bulks, condition)
    if contrast is None or not contrast.by_replicate:
        return f"{text}, which is too few for a test"
    if contrast.paired:
        return f"{text}, tested as {contrast.treated.sum()} pairs"
    return f"{text}, tested as independent samples"
