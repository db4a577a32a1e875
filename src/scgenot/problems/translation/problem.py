"""The translation problem."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from scgenot._checks import Seed, as_count, as_generator
from scgenot._keys import Keys, storable_name
from scgenot._messages import warn
from scgenot._text import PathLike
from scgenot.core.model import GENOT
from scgenot.metrics.baselines import barycentric_projection, independent_baseline
from scgenot.metrics.labels import label_accuracy
from scgenot.metrics.matching import foscttm
from scgenot.pp.choose import check_rep, fit_representation
from scgenot.pp.expression import Decoder, require_decoder
from scgenot.pp.representations import Representation
from scgenot.problems import slots
from scgenot.problems.base import Problem
from scgenot.problems.reference import Labeller, Novelty, check_sizes, read_labels, total_variance
from scgenot.problems.shares import Composition, Shares, choose_grouping, clusters, estimates
from scgenot.problems.slots import Slots
from scgenot.problems.summaries import Summary
from scgenot.problems.translation import transfer, verdict
from scgenot.problems.translation.bridge import Bridge, find_link
from scgenot.problems.translation.composition import Counterparts
from scgenot.problems.translation.modalities import modality, two_sides
from scgenot.problems.translation.supervision import Supervision

_SIDES = ("source", "target")
_NO_ESTIMATE = "The composition is estimated from shared features on which the two sides agree."


@dataclass(frozen=True)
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


class TranslationProblem(Problem):
    """Place the cells of one assay among the cells of another, without known pairs.

    Parameters
    ----------
    source
        The cells to translate, such as ATAC counts; or a MuData.
    target
        The cells to place them among, such as RNA counts. With a MuData, the names of the source's and the target's
        modality; they may be left out if it holds RNA and one other.
    """

    _state: TranslationState
    #: The training cells; `None` in a problem that was loaded.
    source: Any = None
    target: Any = None

    def __init__(self, source: Any, target: Any = None) -> None:
        super().__init__()
        self.source, self.target, self._modalities = two_sides(source, target)

    def prepare(
        self,
        *,
        source_rep: Any = "auto",
        target_rep: Any = "auto",
        shared_rep: str | None = "auto",
        genes: PathLike | pd.DataFrame | None = None,
        label_key: str | None = None,
        pairs: Any = None,
        match_labels: bool = False,
        batch_key: str | None = None,
        n_comps: int = 30,
        source_layer: str | None = None,
        target_layer: str | None = None,
        vae_epochs: int | None = None,
    ) -> Self:
        """Fit both representations and the space that they share, and return the problem. Nothing is written.

        Parameters
        ----------
        source_rep, target_rep
            Each side's coordinates; see :func:`scgenot.pp.fit_representation`.
        shared_rep
            Where the two sides can be compared: a key of both ``.obsm``; ``"auto"`` for a low-rank CCA of the shared
            features; ``"pca"``, ``"lsi"`` or ``"vae"`` for their joint components; ``"X"`` for the features
            themselves; or `None` for the quadratic problem.
        genes
            A GTF, GFF3 or BED file, or a data frame, of gene coordinates, to link peaks to genes. By default they come
            from the genes' ``.var``, or from the table of hg19, hg38, mm9 or mm10 that suits the peaks.
        label_key
            The column of the target's ``.obs`` whose labels are predicted. They enter the fit only if asked.
        pairs
            Cells that are known to be the same: rows of a source cell and a target cell, by name or by position, or
            `True` for all cells of the same name.
        match_labels
            Match cells of the same label. The source then needs the column `label_key` too, and may have gaps in it.
        batch_key
            A column of either side or both, whose batches are moved to a common mean before cells are matched.
        n_comps, vae_epochs
            The size of a representation that is computed, and the training of a VAE.
        source_layer, target_layer
            A layer, ``"raw"`` or ``"X"``. By default counts are looked for.
        """
        source, target = self._require_training_cells(self.source, "prepare"), self.target
        check_rep(source, source_rep, "source", "source_rep")
        check_rep(target, target_rep, "target", "target_rep")
        labels = None if label_key is None else read_labels(target, label_key, label="target")
        if match_labels and label_key is None:
            raise ValueError("match_labels needs the column of labels. Give label_key.")
        known = Supervision.read(source, target, pairs, label_key if match_labels else None, batch_key)
        link = find_link(source, target, shared_rep, genes, (source_layer, target_layer), known.informs)
        sizes: dict[str, Any] = {"n_comps": n_comps, "vae_epochs": vae_epochs}
        source_fit = fit_representation(source, source_rep, layer=source_layer, label="source", **sizes)
        target_fit = fit_representation(target, target_rep, layer=target_layer, label="target", **sizes)
        (x, x_empty), (y, y_empty) = source_fit.embed(source, "source"), target_fit.embed(target, "target")
        check_sizes({"the source": int((~x_empty).sum()), "the target": int((~y_empty).sum())})
        bridge = Bridge([x, y], [np.flatnonzero(~x_empty), np.flatnonzero(~y_empty)], link, known, shared_rep, **sizes)
        if y_empty.any():
            warn(f"{y_empty.sum():,} target cells have no counts, and are left out of the fit.")
        lines = {
            "source": f"{len(x):,} cells, {source_fit.describe()}",
            "target": f"{len(y):,} cells, {target_fit.describe()}",
            "shared": bridge.description,
        }
        labeller = None if labels is None else Labeller.fit(y[~y_empty], labels[~y_empty])
        novelty, variance = Novelty.fit(x[~x_empty]), total_variance(y[~y_empty])
        decoder = Decoder.fit(target, y, target_fit, target_layer)
        shares, counterparts = {}, None
        if (populations := bridge.trustworthy) is not None:
            groups = {"cluster": clusters(y, bridge.usable[1], decoder)} | ({} if labels is None else {"label": labels})
            shares = {name: populations.of_labels(own[~y_empty]) for name, own in groups.items()}
            counterparts = populations.counterparts(x[~x_empty])
        self._state = TranslationState(
            source_fit, target_fit, labeller, novelty, variance, decoder, lines, shares, counterparts
        )
        self._bridge = bridge
        return self._prepared_with(
            source_rep=source_fit.name,
            target_rep=target_fit.name,
            shared_rep=bridge.name,
            label_key=label_key,
            n_shared_features=0 if bridge.link is None else len(bridge.link.names),
            n_pairs=0 if known.pairs is None else len(known.pairs),
            match_labels=match_labels,
            batch_key=batch_key,
            source_modality=self._modalities[0],
            target_modality=self._modalities[1],
        )

    def solve(self, *, composition: Composition = "auto", rng: Seed = 0, **options: Any) -> Self:
        """Fit the model, and return the problem. Nothing is written. `options` are those of :class:`scgenot.GENOT`.

        With the `composition` ``"estimate"``, the target is reweighted to the estimated shares of the source's
        populations, and ``"same"`` assumes that both sides have the same. ``"auto"`` estimates, unless you give
        ``tau_b``, a ``tau_a`` below 1 or a preset, or no shared features can tell.
        """
        self._require_prepared()
        self._require_training_cells(self.source, "solve")
        bridge, state = self._bridge, self._state
        estimate, model = estimates(composition, options, "tau_b"), GENOT(**bridge.complete(options))
        if model.options.alpha == 1 or not state.shares:
            if composition == "estimate":
                raise ValueError(f"{_NO_ESTIMATE} Leave composition out, and keep alpha below 1.")
            estimate = False
        leg = bridge.leg(estimate)
        checks = {"coverage": verdict.coverage(model.fit_legs([leg], rng=rng), leg)}
        checks |= bridge.checks if model.options.alpha < 1 else {}
        if state.counterparts is not None:
            checks["unmatched"] = float(1 - state.counterparts(leg.source.points).mean())
        skewed = any(shares.differs.any() for shares in state.shares.values())
        forced, by_shape = skewed and not estimate and model.options.balanced, model.options.alpha == 1
        findings = verdict.judge(
            checks, model.diagnostics, forced=forced, by_shape=by_shape and not bridge.known.informs
        )
        self._solved_with(model, findings, estimate)
        if state.labeller is not None:
            labeller = state.labeller.smoothed(state.shares["label"].values[0] if estimate else None)
            self._state = replace(state, labeller=labeller)
        return self

    def composition(self, by: str | None = None, *, level: float = 0.9, key_added: str | None = None) -> pd.DataFrame:
        """Each of the target's populations' share of both sides: counted in the target, and estimated in the source.

        Parameters
        ----------
        by
            ``"label"``, ``"cluster"``, or any column of the target's ``.obs``. By default labels, if there are some.
        level
            How often an interval should hold the true share.
        key_added
            If given, the table is written to the source's ``.uns[key_added]["composition"]``, for
            :func:`scgenot.pl.composition`, and clusters to the target's ``.obs["genot_composition_cluster"]``.

        Returns
        -------
        Populations by ``source`` and ``target``, the bounds of their intervals, and whether the share ``differs``.
        """
        state = self._prepared()
        if not state.shares:
            raise ValueError(f"{_NO_ESTIMATE} This problem has none, or was saved before shares were estimated.")
        by = choose_grouping(by, self._settings["label_key"])
        if by in state.shares:
            shares = state.shares[by]
        else:
            labels = read_labels(self._require_training_cells(self.target, f"by={by!r}"), by, "by", "target")
            assert self._bridge.populations is not None
            shares = self._bridge.populations.of_labels(labels[self._bridge.usable[1]])
        table = shares.table(_SIDES, level)
        if key_added is not None:
            results = [(self._require_training_cells(self.source, "key_added"), Slots(record={"composition": table}))]
            if by == "cluster":
                found = clusters(self._bridge.points[1], self._bridge.usable[1], state.decoder)
                results.append((self.target, Slots(columns={"composition_cluster": found})))
            slots.write(key_added, *results, replace=False)
        return table

    def sample(self, adata: AnnData | None = None, *, n_samples: int = 1, rng: Seed = 0) -> np.ndarray:
        """Draw partners for source cells, shaped cells by samples by the target's dimensions. Nothing is written."""
        return self._solved().sample(self.transform_source(self._source_cells(adata)), n_samples, rng)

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
        model, cells, generator = self._solved(), self._source_cells(adata), as_generator(rng)
        n_samples, state, _ = as_count(n_samples, "n_samples", least=2), self._state, Keys(key_added)
        x, empty = state.source_rep.embed(cells)
        mean, labeller = model.mean(x), state.labeller
        summary = Summary(len(x), mean.shape[1], None if labeller is None else labeller.names)
        summary.mean[:], summary.columns["growth"][:] = mean, model.source_weight(x)
        summary.columns["novelty"][:] = state.novelty(x)
        draw = lambda rows: model.sample(x[rows], n_samples, generator)  # noqa: E731
        summary.add_samples(np.arange(len(x)), draw, n_samples, state.variance, labeller)
        if labeller is not None and (credit := self._findings.get("credit", 1)) < 1:
            summary.probabilities[:] = credit * summary.probabilities + (1 - credit) * labeller.shares
        if state.counterparts is not None and labeller is not None:
            # A cell without its like in the target may be anything.
            found = state.counterparts(x)[:, None]
            summary.probabilities[:] = found * summary.probabilities + (1 - found) / len(labeller.names)
        record = self._record(n_samples=n_samples) | ({"composition": self.composition()} if state.shares else {})
        results = [(cells, summary.slots(empty, record))]
        if cells is self.source and self.target is not cells:
            results.append(
                (self.target, Slots(self.transform_target(self.target).copy(), record=record | {"metrics": {}}))
            )
        slots.write(key_added, *results)

    def transform_source(self, adata: AnnData) -> np.ndarray:
        """The coordinates of any cells of the source's assay, as the model takes them. Nothing is written."""
        return self._prepared().source_rep.transform(self._source_cells(adata))

    def transform_target(self, adata: AnnData) -> np.ndarray:
        """The coordinates of any cells of the target's assay, in the space of ``X_genot``. Nothing is written."""
        return self._prepared().target_rep.transform(modality(adata, self._settings["target_modality"]))

    def impute(
        self, adata: AnnData | None = None, *, genes: Any = None, n_samples: int | None = None, rng: Seed = 0
    ) -> AnnData:
        """The target's normalised features for source cells. Nothing is written.

        Returns a new AnnData of `genes`, or of other features by name, by default all. It has a row for each cell's
        mean, or with `n_samples` that many rows for each cell, and the cells' own ``.obs``.
        """
        model, cells, decoder = self._solved(), self._source_cells(adata), require_decoder(self._state.decoder)
        columns, x = decoder.columns(genes), self.transform_source(cells)
        return decoder.cells(cells.obs, columns, n_samples, lambda: model.mean(x), lambda n: model.sample(x, n, rng))

    def transfer(
        self,
        key: str,
        adata: AnnData | None = None,
        *,
        target: AnnData | None = None,
        n_samples: int = 30,
        key_added: str | None = None,
        rng: Seed = 0,
    ) -> np.ndarray:
        """Carry a numeric column of the target's ``.obs``, or an embedding in its ``.obsm``, over to source cells.

        A column is averaged over each cell's samples. Of an embedding a cell gets its most central sample, since an
        average in a UMAP may lie between clusters. `target` is by default the training cells. Writes the values to
        ``.obs`` or ``.obsm`` under `key_added`, by default `key` followed by ``_genot``, and returns them.
        """
        model, cells, generator = self._solved(), self._source_cells(adata), as_generator(rng)
        target = self._require_training_cells(self.target, "transfer without target=") if target is None else target
        (values, is_column), x = transfer.target_values(target, key), self.transform_source(cells)
        name, n_samples = Keys(key_added or storable_name(f"{key}_genot")).key, as_count(n_samples, "n_samples")
        draw = lambda rows: model.sample(x[rows], n_samples, generator)  # noqa: E731
        carried = transfer.carry(draw, len(x), n_samples, self.transform_target(target), values, is_column)
        slots.write_values(cells, name, carried[:, 0] if is_column else carried)
        return carried[:, 0] if is_column else carried

    def score_pairs(self, source: AnnData, target: AnnData, *, rng: Seed = 0) -> np.ndarray:
        """The log density of row i of `target` as the partner of row i of `source`. Nothing is written.

        Higher is likelier. Compare candidates for one source cell, or one target cell's candidates, with each other.
        """
        return self._solved().log_prob(self.transform_source(source), self.transform_target(target), rng=rng)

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

    def evaluate(
        self, source: AnnData, target: AnnData, *, n_samples: int = 30, key_added: str | None = "genot", rng: Seed = 0
    ) -> pd.DataFrame:
        """Score the model beside two baselines, on paired cells that the fit never saw.

        Row i of `target` is the same cell as row i of `source`. Returns methods by ``foscttm`` and, if `target` has
        the column `label_key`, ``label_accuracy``. Unless `key_added` is `None`, the table is also written to
        ``source.uns["genot"]["metrics"]["evaluation"]``.
        """
        model, labeller, generator = self._solved(), self._state.labeller, as_generator(rng)
        self._require_training_cells(self.source, "evaluate")
        x, true, leg = (
            self.transform_source(source),
            self.transform_target(target),
            self._bridge.leg(self._settings["composition"] == "estimate"),
        )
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
        if key_added is not None:
            record = {"metrics": {"evaluation": table.rename_axis("method").reset_index()}}
            slots.write(key_added, (source, Slots(record=record)), replace=False)
        return table

    def _prepared(self) -> TranslationState:
        self._require_prepared()
        return self._state

    def _describe(self) -> dict[str, str]:
        lines = dict(self._state.lines)
        if shares := self._state.shares:
            changes = shares.get("label", shares["cluster"]).describe(_SIDES)
            used = {"estimate": "; the fit allows for that", "same": "; the fit does NOT use this estimate"}
            ending = used.get(self._settings.get("composition", ""), "")
            lines["composition"] = f"the sides differ: {changes}{ending}" if changes else "no clear change of shares"
        return lines

    def _training_cells(self) -> AnnData | None:
        return self.source

    def _report_parts(self, shown: AnnData, key: str) -> dict[str, Any]:
        if self.target is None:
            return {}
        return {
            "target": AnnData(obs=self.target.obs, obsm={Keys(key).coordinates: self.transform_target(self.target)})
        }

    def _source_cells(self, adata: Any) -> AnnData:
        return modality(self._cells(adata, self.source), self._settings.get("source_modality"))
