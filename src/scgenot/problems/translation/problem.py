"""The translation problem."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from scgenot._checks import Seed, as_count, as_generator
from scgenot._keys import Keys
from scgenot._messages import warn
from scgenot._text import PathLike
from scgenot.core.model import GENOT
from scgenot.metrics.baselines import barycentric_projection, independent_baseline
from scgenot.metrics.labels import label_accuracy
from scgenot.metrics.matching import foscttm
from scgenot.pp.choose import check_rep, fit_representation
from scgenot.pp.matrix import require_cells
from scgenot.pp.representations import Representation
from scgenot.problems import slots
from scgenot.problems.base import Problem
from scgenot.problems.translation.bridge import Bridge, find_link
from scgenot.problems.reference import Labeller, Novelty, read_labels, total_variance
from scgenot.problems.slots import Slots
from scgenot.problems.summaries import Summary


@dataclass(frozen=True)
class TranslationState:
    """What prediction needs beside the model."""

    source_rep: Representation
    target_rep: Representation
    labeller: Labeller | None
    novelty: Novelty
    variance: float
    lines: dict[str, str]


class TranslationProblem(Problem):
    """Place the cells of one assay among the cells of another, without known pairs.

    Parameters
    ----------
    source
        The cells to translate, such as ATAC counts.
    target
        The cells to place them among, such as RNA counts.
    """

    _state: TranslationState

    def __init__(self, source: AnnData, target: AnnData) -> None:
        super().__init__()
        self.source, self.target = require_cells(source, "source"), require_cells(target, "target")

    def prepare(
        self,
        *,
        source_rep: str = "auto",
        target_rep: str = "auto",
        shared_rep: str | None = "auto",
        genes: PathLike | pd.DataFrame | None = None,
        label_key: str | None = None,
        n_comps: int = 30,
        source_layer: str | None = None,
        target_layer: str | None = None,
    ) -> Self:
        """Fit both representations and the space that they share, and return the problem. Nothing is written.

        Parameters
        ----------
        source_rep, target_rep
            A key of ``.obsm``, ``"X"``, ``"pca"``, ``"lsi"`` or ``"auto"``; see :func:`scgenot.pp.fit_representation`.
        shared_rep
            Where the two sides can be compared: a key of both ``.obsm``; ``"auto"`` for a low-rank CCA of the shared
            features; ``"pca"`` or ``"lsi"`` for their joint components; ``"X"`` for the features themselves; or
            `None` for the quadratic problem.
        genes
            A GTF, GFF3 or BED file, or a data frame, of gene coordinates, to link peaks to genes.
        label_key
            The column of the target's ``.obs`` whose labels are predicted. They do not enter the fit.
        n_comps
            Components of a representation that is computed.
        source_layer, target_layer
            A layer, ``"raw"`` or ``"X"``. By default counts are looked for.
        """
        source, target = self._require_training_cells(self.source, "prepare"), self.target
        check_rep(source, source_rep, "source", "source_rep")
        check_rep(target, target_rep, "target", "target_rep")
        labels = None if label_key is None else read_labels(target, label_key, label="target")
        link = find_link(source, target, shared_rep, genes, (source_layer, target_layer))
        source_fit = fit_representation(source, source_rep, n_comps=n_comps, layer=source_layer, label="source")
        target_fit = fit_representation(target, target_rep, n_comps=n_comps, layer=target_layer, label="target")
        (x, x_empty), (y, y_empty) = source_fit.embed(source, "source"), target_fit.embed(target, "target")
        bridge = Bridge(x, y, ~x_empty, ~y_empty, link, shared_rep, n_comps)
        if y_empty.any():
            warn(f"{y_empty.sum():,} target cells have no counts, and are left out of the fit.")
        lines = {
            "source": f"{len(x):,} cells, {source_fit.describe()}",
            "target": f"{len(y):,} cells, {target_fit.describe()}",
            "shared": bridge.description,
        }
        labeller = None if labels is None else Labeller.fit(y[~y_empty], labels[~y_empty])
        novelty, variance = Novelty.fit(x[~x_empty]), total_variance(y[~y_empty])
        self._state = TranslationState(source_fit, target_fit, labeller, novelty, variance, lines)
        self._bridge = bridge
        return self._prepared_with(
            source_rep=source_fit.name,
            target_rep=target_fit.name,
            shared_rep=bridge.name,
            label_key=label_key,
            n_shared_features=bridge.n_features,
        )

    def sample(self, adata: AnnData | None = None, *, n_samples: int = 1, rng: Seed = 0) -> np.ndarray:
        """Draw partners for source cells, shaped cells by samples by the target's dimensions. Nothing is written."""
        return self._solved().sample(self.transform_source(self._cells(adata, self.source)), n_samples, rng)

    def predict(
        self, adata: AnnData | None = None, *, n_samples: int = 30, key_added: str = "genot", rng: Seed = 0
    ) -> None:
        """Write each source cell's place among the target cells, for `adata` or else the training cells.

        With ``genot`` for `key_added`, it writes ``.obsm["X_genot"]``, ``.obs["genot_uncertainty"]``,
        ``["genot_cos_var"]``, ``["genot_growth"]``, ``["genot_novelty"]`` and ``.uns["genot"]``; with a `label_key`
        also ``.obsm["genot_probabilities"]``, ``.obs["genot_label"]`` and ``["genot_confidence"]``; and
        ``.obs["genot_empty"]`` if some cells have no counts. Without `adata`, the target gets its own coordinates in
        ``.obsm["X_genot"]``, and ``.uns["genot"]``.
        """
        model, cells, generator = self._solved(), self._cells(adata, self.source), as_generator(rng)
        n_samples, state, _ = as_count(n_samples, "n_samples", least=2), self._state, Keys(key_added)
        x, empty = state.source_rep.embed(cells)
        mean, labeller = model.mean(x), state.labeller
        summary = Summary(len(x), mean.shape[1], None if labeller is None else labeller.names)
        summary.mean[:], summary.columns["growth"][:] = mean, model.source_weight(x)
        summary.columns["novelty"][:] = state.novelty(x)
        draw = lambda rows: model.sample(x[rows], n_samples, generator)  # noqa: E731
        summary.add_samples(np.arange(len(x)), draw, n_samples, state.variance, labeller)
        record = self._record(n_samples=n_samples)
        results = [(cells, summary.slots(empty, record))]
        if cells is self.source and self.target is not cells:
            results.append(
                (self.target, Slots(self.transform_target(self.target).copy(), record=record | {"metrics": {}}))
            )
        slots.write(key_added, *results)

    def transform_source(self, adata: AnnData) -> np.ndarray:
        """The coordinates of any cells of the source's assay, as the model takes them. Nothing is written."""
        return self._prepared().source_rep.transform(adata)

    def transform_target(self, adata: AnnData) -> np.ndarray:
        """The coordinates of any cells of the target's assay, in the space of ``X_genot``. Nothing is written."""
        return self._prepared().target_rep.transform(adata)

    def foscttm(self, source: AnnData, target: AnnData, *, key_added: str = "genot") -> float:
        """Score the prediction where partners are known: row i of `target` is the same cell as row i of `source`.

        Writes ``.obs["genot_foscttm"]`` and ``.uns["genot"]["metrics"]["foscttm"]`` of `source`; returns the latter.
        """
        scores = foscttm(
            self._solved().mean(self.transform_source(source)), self.transform_target(target), per_cell=True
        )
        result = Slots(columns={"foscttm": scores}, record={"metrics": {"foscttm": float(scores.mean())}})
        slots.write(key_added, (source, result), replace=False)
        return float(scores.mean())

    def evaluate(self, source: AnnData, target: AnnData, *, n_samples: int = 30, rng: Seed = 0) -> pd.DataFrame:
        """Score the model beside two baselines, on paired cells that the fit never saw. Nothing is written.

        Row i of `target` is the same cell as row i of `source`. Returns methods by ``foscttm`` and, if `target` has
        the column `label_key`, ``label_accuracy``.
        """
        model, labeller, generator = self._solved(), self._state.labeller, as_generator(rng)
        self._require_training_cells(self.source, "evaluate")
        x, true, leg = self.transform_source(source), self.transform_target(target), self._bridge.leg()
        discrete = barycentric_projection(leg, model.options, x, generator)
        samples = {
            "scgenot": model.sample(x, n_samples, generator),
            "discrete plan + regression": discrete[:, None],
            "independent coupling": independent_baseline(leg.target.points, len(x), rng=generator),
        }
        means = {name: drawn[:, 0] for name, drawn in samples.items()} | {"scgenot": model.mean(x)}
        table = pd.DataFrame({"foscttm": {name: foscttm(mean, true) for name, mean in means.items()}})
        if labeller is not None and (key := self._settings["label_key"]) in target.obs:
            predicted = (labeller.names[labeller(drawn).argmax(axis=1)] for drawn in samples.values())
            table["label_accuracy"] = [label_accuracy(labels, target.obs[key]) for labels in predicted]
        return table

    def _prepared(self) -> TranslationState:
        self._require_prepared()
        return self._state

    def _fit(self, options: dict[str, Any], rng: Seed) -> GENOT:
        self._require_training_cells(self.source, "solve")
        model = GENOT(**self._bridge.complete(options))
        return model.fit_legs([self._bridge.leg()], rng=rng)

    def _describe(self) -> dict[str, str]:
        return self._state.lines
