"""From a translation's two AnnData objects to the state that prediction needs."""

from dataclasses import field

import numpy as np
import pandas as pd
from anndata import AnnData

from scgenot._labels import as_list
from scgenot._messages import logger, warn
from scgenot._records import record
from scgenot.core.compiled import spare_core
from scgenot.core.fitting import compile_ahead
from scgenot.core.model import GENOT
from scgenot.core.options import Options
from scgenot.pp.choose import check_rep, read_matrix, represent
from scgenot.pp.expression import Decoder
from scgenot.pp.link import two_assays
from scgenot.pp.representations import Representation
from scgenot.pp.samples import harmonised
from scgenot.problems.masses.composition import Counterparts
from scgenot.problems.reference import Labeller, Novelty, check_sizes, optional_labels, total_variance
from scgenot.problems.shares import Shares, clusters
from scgenot.problems.summaries import Summary
from scgenot.problems.translation.alignment import Alignment, align, find_shared
from scgenot.problems.translation.options import TranslationSetup, usual_network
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
    asked = {
        "source": (source, setup.source_rep, setup.source_layer),
        "target": (target, setup.target_rep, setup.target_layer),
    }
    for name, (cells, rep, _) in asked.items():
        check_rep(cells, rep, name, f"{name}_rep")
    labels = optional_labels(target, setup.label_key, setup.match_labels, "target")
    known = Supervision.read(
        source, target, setup.pairs, setup.label_key if setup.match_labels else None, setup.batch_key
    )
    keys = [] if setup.batch_key is None else as_list(setup.batch_key)
    matrices = [
        side and harmonised(side, keys)
        for side in two_assays(*(read_matrix(*side, name) for name, side in asked.items()))
    ]
    shared = find_shared(source, target, matrices, setup, known.informs)
    reps = [
        represent(cells, rep, matrix, setup.n_comps, setup.vae_epochs, name)
        for (name, (cells, rep, _)), matrix in zip(asked.items(), matrices, strict=True)
    ]
    (x, x_empty), (y, y_empty) = reps[0].embed(source, "source"), reps[1].embed(target, "target")
    rows, columns = np.flatnonzero(~x_empty), np.flatnonzero(~y_empty)
    check_sizes({"the source": len(rows), "the target": len(columns)})
    if y_empty.any():
        warn(f"{y_empty.sum():,} target cells have no counts, and are left out of the fit.")
    compile_ahead(x.shape[1], y.shape[1], [], Options(**usual_network([x, y])))
    with spare_core():
        alignment = align([x, y], [rows, columns], shared, known, setup)
        decoder = Decoder.fit(matrices[1], y, reps[1])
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
