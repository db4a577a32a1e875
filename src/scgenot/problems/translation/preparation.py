"""From a translation's two AnnData objects to its alignment, and to the state that prediction needs."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from anndata import AnnData

from scgenot._labels import as_labels, as_list
from scgenot._messages import logger, warn
from scgenot.checks.inputs.finding import Input
from scgenot.checks.inputs.table import check_input
from scgenot.checks.sizes import check_sizes
from scgenot.checks.verdict import Evidence
from scgenot.constants import translation as constants
from scgenot.core.flow.fitting import compile_ahead
from scgenot.core.options import Options
from scgenot.core.parallel import spare_core
from scgenot.marginals.clustering import Clustering
from scgenot.marginals.shares import Shares
from scgenot.pp.decoder import Decoder
from scgenot.pp.fitting import Rep, check_rep, read_matrix, represent
from scgenot.pp.matrix import Matrix
from scgenot.pp.obs import optional_labels
from scgenot.pp.representations import Representation
from scgenot.pp.shared_features import SharedFeatures
from scgenot.problems.base.classifier import LabelClassifier
from scgenot.problems.base.novelty import Novelty
from scgenot.problems.base.summaries import total_variance
from scgenot.problems.translation import batches, unmatched
from scgenot.problems.translation.alignment import Alignment, align
from scgenot.problems.translation.imputation import Imputer
from scgenot.problems.translation.options import TranslationSetup
from scgenot.problems.translation.sample import Sample
from scgenot.problems.translation.shared_input import Shared, find_shared
from scgenot.problems.translation.state import TranslationState
from scgenot.problems.translation.supervision import Supervision


@dataclass(frozen=True)
class _Assay:
    """One side as the user gave it: its `name`, its `cells`, their checked `matrix`, and what the checks found."""

    name: str
    cells: AnnData
    matrix: Matrix | None
    batches: pd.Categorical | None
    evidence: Evidence


@dataclass(frozen=True)
class _Embedded:
    """One side's representation, the coordinates of all its cells, and the rows of those that have counts."""

    assay: _Assay
    rep: Representation
    points: np.ndarray
    usable: np.ndarray

    def describe(self) -> str:
        """The side's line of the summary."""
        return f"{len(self.points):,} cells, {self.rep.describe()}"


def prepare_state(source: AnnData, target: AnnData, setup: TranslationSetup) -> tuple[TranslationState, Alignment]:
    """Read and check the input, embed, cluster and align both sides, and fit what prediction needs."""
    check_rep(source, setup.source_rep, "source", "source_rep")
    check_rep(target, setup.target_rep, "target", "target_rep")
    labels = optional_labels(target, setup.label_key, setup.match_labels, "target")
    matched_key = setup.label_key if setup.match_labels else None
    known = Supervision.read(source, target, setup.pairs, matched_key)

    source_assay, target_assay = _read_assays(source, target, setup)
    shared = find_shared(
        source, target, source_assay.matrix, target_assay.matrix, setup=setup, supervised=known.informs
    )
    evidence = source_assay.evidence + target_assay.evidence
    if matched_key is not None and labels is not None:
        evidence += _check_matched_labels(source_assay, matched_key, labels, shared)

    source_side = _embed(source_assay, setup.source_rep, setup)
    target_side = _embed(target_assay, setup.target_rep, setup)
    _check_cells(source_side, target_side)

    _start_compiling(source_side.points, target_side.points, setup)
    with spare_core():
        source_sample, target_sample = _correct_and_cluster(source_side, target_side)
        alignment = align(source_sample, target_sample, shared, known, setup)
        decoder = Decoder.fit(target_assay.matrix, target_side.points, target_side.rep)
    alignment = replace(alignment, labels=labels, evidence=evidence)
    logger.info("shared: %s.", alignment.describe())
    return _fit_state(source_side, target_side, alignment, decoder), alignment


def _read_assays(source: AnnData, target: AnnData, setup: TranslationSetup) -> tuple[_Assay, _Assay]:
    batch_keys = [] if setup.batch_key is None else as_list(setup.batch_key)
    batches.check_keys(batch_keys, source, target)
    source_matrix, target_matrix = setup.choose_assays(
        read_matrix(source, setup.source_rep, setup.source_layer, "source"),
        read_matrix(target, setup.target_rep, setup.target_layer, "target"),
    )
    source_assay = _checked_assay("source", source, source_matrix, batch_keys)
    target_assay = _checked_assay("target", target, target_matrix, batch_keys)
    return source_assay, target_assay


def _checked_assay(name: str, cells: AnnData, matrix: Matrix | None, batch_keys: list[str]) -> _Assay:
    cell_batches = batches.read(cells, batch_keys)
    matrix, evidence = check_input(Input(cells, matrix, sample_keys=batch_keys), "matrix")
    return _Assay(name=name, cells=cells, matrix=matrix, batches=cell_batches, evidence=evidence)


def _check_matched_labels(source: _Assay, key: str, target_labels: pd.Categorical, shared: Shared) -> Evidence:
    """Check that labels of the same name mean the same cells on both sides."""
    source_labels = as_labels(source.cells.obs[key])
    link = shared if isinstance(shared, SharedFeatures) else None
    given = Input(source.cells, source.matrix, matched_labels=(source_labels, target_labels), link=link)
    _, evidence = check_input(given, "both sides")
    return evidence


def _embed(assay: _Assay, choice: Rep, setup: TranslationSetup) -> _Embedded:
    rep = represent(assay.cells, choice, assay.matrix, setup.n_comps, setup.vae_epochs, label=assay.name)
    points, empty = rep.embed(assay.cells, assay.name)
    return _Embedded(assay=assay, rep=rep, points=points, usable=np.flatnonzero(~empty))


def _check_cells(source: _Embedded, target: _Embedded) -> None:
    check_sizes({"the source": len(source.usable), "the target": len(target.usable)})
    n_empty = len(target.points) - len(target.usable)
    if n_empty:
        warn(f"{n_empty:,} target cells have no counts, and are left out of the fit.")


def _start_compiling(x: np.ndarray, y: np.ndarray, setup: TranslationSetup) -> None:
    """Compile the default network in the background, while the sides are aligned."""
    compile_ahead(x.shape[1], y.shape[1], [], Options(**setup.usual_network(x, y)), n_cells=len(x))


def _correct_and_cluster(source: _Embedded, target: _Embedded) -> tuple[Sample, Sample]:
    """Remove each side's batch effects, and fit the one clustering that all later steps take."""
    x, source_batches = batches.correct(source.points, source.assay.batches, "source")
    y, target_batches = batches.correct(target.points, target.assay.batches, "target")
    source_clustering, target_clustering = Clustering.fit_each(
        [x[source.usable], y[target.usable]],
        by_angle=True,
        max_clusters=constants.MAX_CLUSTERS,
    )
    source_sample = Sample(
        points=source.points,
        corrected=x,
        usable=source.usable,
        batches=source_batches,
        clustering=source_clustering,
    )
    target_sample = Sample(
        points=target.points,
        corrected=y,
        usable=target.usable,
        batches=target_batches,
        clustering=target_clustering,
    )
    return source_sample, target_sample


def _fit_state(source: _Embedded, target: _Embedded, alignment: Alignment, decoder: Decoder | None) -> TranslationState:
    labels = alignment.labels
    usable_target = target.points[target.usable]
    classifier = None
    if labels is not None:
        classifier = LabelClassifier.fit(usable_target, labels[target.usable])
    imputer = None
    if decoder is not None and target.assay.matrix is not None:
        imputer = Imputer.fit(target.assay.matrix, decoder, alignment.target, labels)

    lines = {
        "source": source.describe(),
        "target": target.describe(),
        "shared": alignment.describe(),
    }
    if alignment.matched is not None:
        lines["unmatched"] = unmatched.describe(alignment, source.assay.matrix)
    return TranslationState(
        source_rep=source.rep,
        target_rep=target.rep,
        classifier=classifier,
        novelty=Novelty.fit(source.points[source.usable]),
        variance=total_variance(usable_target),
        decoder=decoder,
        lines=lines,
        shares=_estimate_shares(alignment, decoder),
        unmatched=alignment.unmatched,
        imputer=imputer,
    )


def _estimate_shares(alignment: Alignment, decoder: Decoder | None) -> dict[str, Shares]:
    """Both sides' shares of the target's clusters and of its labels, if they can be estimated."""
    populations = alignment.populations
    if populations is None or not alignment.estimable:
        return {}
    target = alignment.target
    named_clusters = target.named_clusters(decoder)
    shares = {"cluster": populations.of_labels(named_clusters[target.usable])}
    if alignment.labels is not None:
        shares["label"] = populations.of_labels(alignment.labels[target.usable])
    return shares
