"""The fitted parts of a translation that prediction needs beside the model."""

from dataclasses import field

import numpy as np
import pandas as pd
from anndata import AnnData

from scgenot._records import record
from scgenot.constants import translation as constants
from scgenot.core.model import GENOT
from scgenot.marginals.shares import Shares
from scgenot.pp.decoder import Decoder, require_decoder
from scgenot.pp.representations import Representation
from scgenot.problems.base.classifier import LabelClassifier
from scgenot.problems.base.novelty import Novelty
from scgenot.problems.base.summaries import Summary, batches
from scgenot.problems.translation.comparison import Unmatched
from scgenot.problems.translation.imputation import Imputer
from scgenot.problems.translation.labels import LabelTransfer, Reliability


@record("translation", saved_as={"classifier": "labeller"})
class TranslationState:
    """What prediction needs beside the model. ``solve`` adds the fields from `transfer` on.

    Attributes
    ----------
    source_rep, target_rep
        The maps from each side's cells to its coordinates.
    classifier
        The classifier of the target's coordinates, if there are labels.
    novelty
        How far a cell lies from the source's training cells.
    variance
        The target's total variance, which is the unit of uncertainty.
    decoder, imputer
        The maps from the target's coordinates to its features.
    lines
        The lines of the summary that ``prepare`` knows.
    shares
        Both sides' shares of the target's ``"cluster"`` and ``"label"``, if they can be estimated.
    unmatched
        The detector of source cells that the target lacks.
    transfer, reliability
        The ensemble of label classifiers, and its expected confusion matrix.
    gene_accuracy
        Each imputed gene's expected correlation with its measured value.
    """

    source_rep: Representation
    target_rep: Representation
    classifier: LabelClassifier | None
    novelty: Novelty
    variance: float
    decoder: Decoder | None
    lines: dict[str, str]
    shares: dict[str, Shares] = field(default_factory=dict)
    unmatched: Unmatched | None = None
    imputer: Imputer | None = None
    transfer: LabelTransfer | None = None
    reliability: Reliability | None = None
    gene_accuracy: np.ndarray | None = None

    def probabilities(self, x: np.ndarray, sampled: np.ndarray, match_weight: float) -> np.ndarray:
        """The label probabilities of cells at `x`, supposing that the target has their population.

        `sampled` holds those of their conditional samples. The result is shrunk towards the target's shares of the
        labels, and keeps the weight `match_weight`.
        """
        assert self.classifier is not None
        probabilities = sampled if self.transfer is None else self.transfer(x, sampled)
        shrunk = match_weight * probabilities + (1 - match_weight) * self.classifier.shares
        return np.asarray(shrunk, np.float32)

    def summarise(
        self, model: GENOT, x: np.ndarray, n_samples: int, match_weight: float, rng: np.random.Generator
    ) -> Summary:
        """Everything that ``predict`` writes for the source cells at `x`."""
        mean = model.mean(x)
        label_names = None if self.classifier is None else self.classifier.names
        summary = Summary(len(x), mean.shape[1], label_names)
        summary.mean[:] = mean
        summary.columns["growth"][:] = model.source_weight(x)

        def sample(rows: np.ndarray, batch_rng: np.random.Generator) -> np.ndarray:
            summary.columns["novelty"][rows] = self.novelty(x[rows])
            return model.sample(x[rows], n_samples, batch_rng)

        all_rows = np.arange(len(x))
        summary.add_samples(
            all_rows, sample, n_samples=n_samples, variance=self.variance, classifier=self.classifier, rng=rng
        )
        unmatched = np.zeros((len(x), 1), np.float32)
        if self.unmatched is not None:
            summary.columns["unmatched"] = self.unmatched(x)
            unmatched = summary.columns["unmatched"][:, None]
        if label_names is not None:
            probabilities = self.probabilities(x, summary.probabilities, match_weight)
            # A cell that the target lacks may be anything.
            summary.probabilities[:] = (1 - unmatched) * probabilities + unmatched / len(label_names)
        return summary

    def impute(
        self,
        model: GENOT,
        x: np.ndarray,
        obs: pd.DataFrame,
        columns: np.ndarray,
        *,
        n_samples: int | None,
        rng: np.random.Generator,
    ) -> AnnData:
        """The genes `columns` of the cells at `x`: their means, or `n_samples` rows for each cell."""
        decoder = require_decoder(self.decoder)
        obs = decoder.prediction_obs(obs, columns, n_samples)
        if n_samples is None:
            points = model.mean(x)
        else:
            points = model.sample(x, n_samples, rng).reshape(len(obs), -1)

        residuals = None
        if self.imputer is not None:
            if n_samples is None:
                memberships = _mean_memberships(self.imputer, model, x, rng)
            else:
                memberships = self.imputer.populations(points)
            residuals = memberships @ self.imputer.residuals[:, columns]
        imputed = decoder.predict_anndata(points, columns, obs, residuals)
        if self.gene_accuracy is not None:
            imputed.var["genot_accuracy"] = self.gene_accuracy[columns]
        return imputed


def _mean_memberships(imputer: Imputer, model: GENOT, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The expected memberships of source cells at `x` in the imputer's populations."""
    memberships = []
    for rows in batches(np.arange(len(x)), constants.IMPUTATION_SAMPLES, "Imputing"):
        samples = model.sample(x[rows], constants.IMPUTATION_SAMPLES, rng)
        memberships.append(imputer.memberships(samples))
    return np.vstack(memberships)
