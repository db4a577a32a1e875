"""From a translation's two AnnData objects to the state that prediction needs."""

from dataclasses import field

import numpy as np
import pandas as pd
from anndata import AnnData

from scgenot._messages import logger, warn
from scgenot._records import record
from scgenot.core.model import GENOT
from scgenot.pp.choose import check_rep, fit_representation
from scgenot.pp.expression import Decoder
from scgenot.pp.representations import Representation
from scgenot.problems.masses.composition import Counterparts
from scgenot.problems.reference import Labeller, Novelty, check_sizes, optional_labels, total_variance
from scgenot.problems.shares import Shares, clusters
from scgenot.problems.summaries import Summary
from scgenot.problems.translation.alignment import Alignment, align, find_shared
from scgenot.problems.translation.options import TranslationSetup
from scgenot.problems.translation.supervision import Supervision


@record("translation")
class TranslationState:
    """What prediction needs beside the model."""

    source_rep: Representation
    target_rep: Representation
    labeller: Labeller | None
    novelty: Novelty
    variance: float
    decoder: Decoder | None
    lines: dict[str, str]
    shares: dict[str, Shares] = field(default_factory=dict)
    counterparts: Counterparts | None = None

    def summarise(
        self, model: GENOT, x: np.ndarray, n_samples: int, credit: float, rng: np.random.Generator
    ) -> Summary:
        """The slots of source cells. Their labels keep the weight `credit`, and the target's shares get the rest."""
        mean, labeller = model.mean(x), self.labeller
        summary = Summary(len(x), mean.shape[1], None if labeller is None else labeller.names)
        summary.mean[:], summary.columns["growth"][:] = mean, model.source_weight(x)
        summary.columns["novelty"][:] = self.novelty(x)
        summary.add_samples(
            np.arange(len(x)), lambda rows: model.sample(x[rows], n_samples, rng), n_samples, self.variance, labeller
        )
        if labeller is not None:
            # A cell without its like in the target may be anything.
            found = 1.0 if self.counterparts is None else self.counterparts(x)[:, None]
            credited = credit * summary.probabilities + (1 - credit) * labeller.shares
            summary.probabilities[:] = found * credited + (1 - found) / len(labeller.names)
        return summary


def prepare_state(source: AnnData, target: AnnData, setup: TranslationSetup) -> tuple[TranslationState, Alignment]:
    """Check the options, fit both representations, and align them."""
    sides = (
        (source, setup.source_rep, setup.source_layer, "source"),
        (target, setup.target_rep, setup.target_layer, "target"),
    )
    for cells, rep, _, name in sides:
        check_rep(cells, rep, name, f"{name}_rep")
    labels = optional_labels(target, setup.label_key, setup.match_labels, "target")
    known = Supervision.read(
        source, target, setup.pairs, setup.label_key if setup.match_labels else None, setup.batch_key
    )
    shared = find_shared(source, target, setup, known.informs)
    reps = [
        fit_representation(cells, rep, n_comps=setup.n_comps, layer=layer, vae_epochs=setup.vae_epochs, label=name)
        for cells, rep, layer, name in sides
    ]
    (x, x_empty), (y, y_empty) = reps[0].embed(source, "source"), reps[1].embed(target, "target")
    rows, columns = np.flatnonzero(~x_empty), np.flatnonzero(~y_empty)
    check_sizes({"the source": len(rows), "the target": len(columns)})
    if y_empty.any():
        warn(f"{y_empty.sum():,} target cells have no counts, and are left out of the fit.")
    alignment, decoder = (
        align([x, y], [rows, columns], shared, known, setup),
        Decoder.fit(target, y, reps[1], setup.target_layer),
    )
    lines = {"source": f"{len(x):,} cells, {reps[0].describe()}", "target": f"{len(y):,} cells, {reps[1].describe()}"}
    lines["shared"] = alignment.describe()
    logger.info("shared: %s.", lines["shared"])
    shares, counterparts, populations = {}, None, alignment.populations
    # Populations that were matched by features that failed their test are noise.
    if populations is not None and (alignment.scores is None or alignment.scores.credit == 1):
        groups: dict[str, pd.Categorical | None] = {"cluster": clusters(y, columns, decoder), "label": labels}
        shares = {name: populations.of_labels(own[columns]) for name, own in groups.items() if own is not None}
        counterparts = populations.counterparts(x[rows])
    labeller = None if labels is None else Labeller.fit(y[columns], labels[columns])
    own = (labeller, Novelty.fit(x[rows]), total_variance(y[columns]), decoder, lines, shares, counterparts)
    return TranslationState(reps[0], reps[1], *own), alignment
