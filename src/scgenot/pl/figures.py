"""The figures of the report.

Each topic is a function that yields its figures if their results are stored, and nothing otherwise. To add a figure,
yield it from its topic, or write a new topic and list it in ``_TOPICS``.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from anndata import AnnData

from scgenot._keys import Keys
from scgenot._problem_table import ProblemEntry
from scgenot.pl import embeddings, flows, genes, lineages, predicted, responses, scores, shares
from scgenot.pl.alignment import alignment
from scgenot.pl.tissue import proportions, tissue
from scgenot.pp.stored import find_obsm

# The genes whose trends fit into one figure of the page.
_N_TREND_GENES = 2
# Above this probability, a cell counts as one of a type that the target lacks.
_UNMATCHED = 0.5


@dataclass(frozen=True, kw_only=True)
class ReportFigure:
    """One figure of the report."""

    #: Draws into the Axes that it is given as ``ax``.
    draw: Callable[..., object]
    caption: str


@dataclass(frozen=True, kw_only=True)
class Results:
    """What a report is drawn from: the arguments of :func:`~scgenot.pl.report`, and the problem that wrote them."""

    adata: AnnData
    key: str
    problem: ProblemEntry
    target: AnnData | None
    basis: Any

    @property
    def keys(self) -> Keys:
        """The names of the results in ``.obs`` and ``.obsm``."""
        return Keys(self.key)

    @property
    def record(self) -> Mapping[str, Any]:
        """The results in ``.uns``."""
        record: Mapping[str, Any] = self.adata.uns[self.key]
        return record

    @property
    def has_predictions(self) -> bool:
        """Whether there are cells with predictions. The report of a model file has none."""
        return self.keys["uncertainty"] in self.adata.obs

    @property
    def resolution(self) -> str | None:
        """For a mapping, whether the slide holds ``"cells"`` or ``"spots"``."""
        resolution: str | None = self.record["params"].get("resolution")
        return resolution

    def figure(self, plot: Callable[..., object], *arguments: Any, caption: str, **options: Any) -> ReportFigure:
        """The figure ``plot(adata, *arguments, key=key, **options)``."""
        draw = partial(plot, self.adata, *arguments, key=self.key, **options)
        return ReportFigure(draw=draw, caption=caption)

    def embedding(self, plot: Callable[..., object], *arguments: Any, caption: str) -> ReportFigure:
        """A figure on the cells' own embedding."""
        basis = self.basis
        if basis is None and "poses" in self.record:
            basis = self.keys.positions
        if isinstance(basis, str) and not find_obsm(self.adata, basis) and find_obsm(self.adata, "X_umap"):
            # The name may be one of the target's embeddings.
            basis = None
        return self.figure(plot, *arguments, basis=basis, caption=caption)

    def among_target(self, *, color: str | None = None, caption: str) -> ReportFigure:
        """A figure of the cells on the target's embedding."""
        return self.figure(predicted.translation, self.target, color=color, basis=self.basis, caption=caption)


def report_figures(results: Results) -> Iterator[ReportFigure]:
    """The figures that the stored results allow, in the order of the page."""
    for topic in _TOPICS:
        yield from topic(results)


def _slides(results: Results) -> Iterator[ReportFigure]:
    if "poses" not in results.record or results.keys.positions not in results.adata.obsm:
        return
    yield results.figure(alignment, caption="The slides as they were given, and in the frame of the reference.")
    caption = "How far each spot may lie from its aligned position, in the units of the reference."
    yield results.figure(alignment, results.keys["position_uncertainty"], before=False, caption=caption)
    caption = "The probability that the reference has no tissue where a spot lands. Above 0.5, do not use its partners."
    yield results.figure(alignment, results.keys["unmatched"], before=False, caption=caption)


def _mapping(results: Results) -> Iterator[ReportFigure]:
    if not results.has_predictions or results.resolution is None:
        return
    keys = results.keys
    if keys["label"] not in results.adata.obs:
        caption = "How widely the matching reference cells scatter, on the tissue: 1 is as widely as all cells."
        yield results.figure(tissue, keys["uncertainty"], caption=caption)
    elif results.resolution == "spots":
        yield results.figure(tissue, caption="Each spot's commonest type, on the tissue.")
        yield results.figure(proportions, caption="The proportions of the commonest types, each on its own scale.")
    else:
        yield results.figure(tissue, caption="Each cell's likeliest label, on the tissue.")
        yield results.figure(tissue, keys["confidence"], caption="The probability that a cell's label is right.")


def _predictions(results: Results) -> Iterator[ReportFigure]:
    if not results.has_predictions or results.resolution is not None:
        return
    label_column = results.keys["label"]
    if results.target is not None:
        yield results.among_target(caption="Each translated cell at its predicted place among the target's cells.")
    elif label_column in results.adata.obs:
        caption = "Each cell's likeliest predicted label. Grey cells have no prediction."
        yield results.embedding(embeddings.embedding, label_column, caption=caption)

    caption = "How uncertain each cell's prediction is: 0 is certain, and 1 is no better than a random cell."
    if results.target is not None:
        yield results.among_target(color=results.keys["uncertainty"], caption=caption)
    else:
        yield results.embedding(embeddings.uncertainty, caption=caption)


def _growth(results: Results) -> Iterator[ReportFigure]:
    if results.has_predictions and results.adata.obs[results.keys["growth"]].std() > 0:
        quantity = results.problem.growth_label.capitalize()
        caption = f"{quantity}: red cells are above the average cell, and blue cells below it."
        yield results.embedding(embeddings.growth, caption=caption)


def _known_labels(results: Results) -> Iterator[ReportFigure]:
    obs = results.adata.obs
    predicted_key = results.keys["label"]
    label_key = results.record["params"].get("label_key")
    if not results.has_predictions or predicted_key not in obs or label_key not in obs:
        return
    has_both = obs[predicted_key].notna() & obs[label_key].notna()
    if not has_both.any() or results.resolution == "spots":
        return

    if results.problem.one_assay and "poses" not in results.record:
        # A cell may change its type, so another label is no mistake, and there is no confidence to check.
        caption = "Each cell's own type (rows) against the type that it is predicted to become (columns)."
        yield results.figure(scores.confusion, label_key, caption=caption)
        return
    caption = "The cells' known labels (rows) against their predicted labels (columns)."
    yield results.figure(scores.confusion, label_key, caption=caption)
    caption = "How often labels are correct at each confidence. Dots below the diagonal are overconfident."
    yield results.figure(scores.calibration, label_key, caption=caption)


def _label_transfer(results: Results) -> Iterator[ReportFigure]:
    obs = results.adata.obs
    column = results.keys["unmatched"]
    if column in obs and "poses" not in results.record and (obs[column] > _UNMATCHED).any():
        caption = "The probability that a cell is of a type that the target lacks. Above 0.5, do not use its label."
        if results.resolution is None:
            yield results.embedding(embeddings.embedding, column, caption=caption)
        else:
            yield results.figure(tissue, column, caption=caption)
    if "reliability" in results.record:
        caption = (
            "The expected share of each type's cells that get its label (recall), and of the cells with a label that "
            "are of that type (precision). Both are estimated without the source's labels."
        )
        yield results.figure(scores.reliability, caption=caption)


def _composition(results: Results) -> Iterator[ReportFigure]:
    if "composition" in results.record:
        caption = "Each population's share of both samples, with an interval."
        yield results.figure(shares.composition, caption=caption)


def _lineages(results: Results) -> Iterator[ReportFigure]:
    if flows.has_transitions(results.adata, results.key):
        caption = "Which cell types become which over time. Bars are each type's share of a time point."
        yield results.figure(flows.sankey, caption=caption)
    if results.keys["fates"] in results.adata.obsm:
        caption = "Each cell's likeliest fate: the type of its descendants at the last time point."
        yield results.embedding(lineages.fates, caption=caption)
    if "gene_trends" in results.record:
        first_genes = results.record["gene_trends"]["gene"].unique()[:_N_TREND_GENES]
        caption = "Expression over time among the ancestors of each fate, with intervals."
        yield results.figure(lineages.gene_trends, first_genes, caption=caption)
    if "tsi_curve" in results.record.get("metrics", {}):
        caption = "How many of the known terminal states are among CellRank's macrostates."
        yield results.figure(scores.tsi, caption=caption)


def _effects(results: Results) -> Iterator[ReportFigure]:
    if "effects" in results.record:
        has_doses = results.record["effects"]["dose"].notna().any()
        plot = responses.dose_response if has_doses else responses.effects
        yield results.figure(plot, caption="The strongest perturbations. An effect of 0 was not detectable.")


def _gene_changes(results: Results) -> Iterator[ReportFigure]:
    record = results.record
    if "genes" in record and record["genes"]["pval"].notna().any():
        caption = "Each gene's measured change in all cells, and its p-value."
        yield results.figure(genes.volcano, caption=caption)
    if "genes_by_label" in record:
        caption = "The largest measured changes of genes, by cell type."
        yield results.figure(genes.changes_by_label, caption=caption)
    if record.get("metrics", {}).get("changes"):
        caption = "Each gene's predicted against its observed change, in cells that the fit never saw."
        yield results.figure(responses.changes, caption=caption)


def _training(results: Results) -> Iterator[ReportFigure]:
    caption = (
        "The error during training. By default each network is kept as it was where its error on held-out cells "
        "was lowest, so a solid line that rises afterwards does no harm."
    )
    yield results.figure(scores.training, caption=caption)


_TOPICS = (
    _slides,
    _mapping,
    _predictions,
    _growth,
    _known_labels,
    _label_transfer,
    _composition,
    _lineages,
    _effects,
    _gene_changes,
    _training,
)
