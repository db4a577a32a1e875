"""The translation problem."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from scgenot._keys import Keys, storable_name
from scgenot._text import PathLike
from scgenot._validation import Seed, as_count, as_generator
from scgenot.core.model import GENOT, fitted_model
from scgenot.marginals.options import Composition
from scgenot.marginals.shares import Shares, choose_grouping
from scgenot.metrics.matching import foscttm
from scgenot.pp.atac.builds import NoGenesError
from scgenot.pp.atac.genes import Genes
from scgenot.pp.cells import make_writable, paired_rows, require_cells
from scgenot.pp.decoder import require_decoder
from scgenot.pp.fitting import Rep
from scgenot.pp.obs import read_labels
from scgenot.pp.representations import Representation
from scgenot.pp.shared_features import SharedFeatures
from scgenot.problems.base import slots
from scgenot.problems.base.problem import Problem, Solution, require_training
from scgenot.problems.base.slots import Slots
from scgenot.problems.base.summaries import Prediction
from scgenot.problems.translation import evaluation, transfer, verdict
from scgenot.problems.translation.alignment import Alignment
from scgenot.problems.translation.calibration import Predicted, calibrated
from scgenot.problems.translation.modalities import MuData, modality, two_sides
from scgenot.problems.translation.options import (
    NO_ESTIMATE,
    TranslationParams,
    TranslationSetup,
    configure,
)
from scgenot.problems.translation.preparation import prepare_state
from scgenot.problems.translation.state import TranslationState

_SIDES = ("source", "target")


class TranslationProblem(Problem[TranslationParams, TranslationState, Alignment]):
    """Place the cells of one assay among the cells of another, without known pairs.

    Parameters
    ----------
    source
        The cells to translate, such as ATAC counts; or a MuData; or one matrix of two assays, as from
        Cell Ranger ARC, whose genes then are the target.
    target
        The cells to place them among, such as RNA counts. With a MuData, the names of the source's and the target's
        modality; they may be left out if it holds RNA and one other.
    """

    _PARAMS = TranslationParams
    _TAU = "tau_b"
    #: What the verdict calls the fit.
    _SUBJECT = "This translation"
    #: The training cells; `None` in a problem that was loaded.
    source: AnnData | None = None
    target: AnnData | None = None

    def __init__(self, source: AnnData | MuData, target: AnnData | Sequence[str] | None = None) -> None:
        self.source, self.target, self._modalities = two_sides(source, target)
        self.adata = self.source

    def prepare(
        self,
        *,
        source_rep: Rep = "auto",
        target_rep: Rep = "auto",
        shared_rep: str | None = "auto",
        genes: Genes | None = None,
        label_key: str | None = None,
        pairs: ArrayLike | None = None,
        match_labels: bool = False,
        batch_key: str | list[str] | None = None,
        n_comps: int = 30,
        source_layer: str | None = None,
        target_layer: str | None = None,
        vae_epochs: int | None = None,
    ) -> Self:
        """Fit both representations and the space that they share.

        Parameters
        ----------
        source_rep, target_rep
            Each side's coordinates: ``"auto"``, a key of ``.obsm``, or another choice of
            :func:`scgenot.pp.fit_representation`.
        shared_rep
            Where the two sides can be compared: a key of both ``.obsm``; ``"auto"`` or ``"cca"`` for a low-rank CCA of
            the shared features; ``"pca"``, ``"lsi"`` or ``"vae"`` for their joint components; ``"X"`` for the features
            themselves; or `None` to match by the shape of the data alone.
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
            One or more columns of either side or both, whose batch effects are removed before cells are matched.
        n_comps, vae_epochs
            The size of a representation that is computed, and the training of a VAE.
        source_layer, target_layer
            A layer, ``"raw"`` or ``"X"``. By default counts are looked for.

        Returns
        -------
        The problem. Nothing is written.

        Examples
        --------
        >>> import scgenot as sg
        >>> atac, rna, genes = sg.datasets.simulate_multiome(800, n_genes=200)
        >>> atac, rna, new_atac, new_rna = sg.datasets.unpaired_split(atac, rna, 160)
        >>> problem = sg.tl.translate(atac, rna, genes=genes, label_key="cell_type")
        >>> sg.TranslationProblem(atac, rna).prepare(genes=genes, n_comps=10).transform_source(atac).shape
        (320, 10)
        """
        setup = TranslationSetup(
            source_rep=source_rep,
            target_rep=target_rep,
            shared_rep=shared_rep,
            genes=genes,
            label_key=label_key,
            pairs=pairs,
            match_labels=match_labels,
            batch_key=batch_key,
            n_comps=n_comps,
            source_layer=source_layer,
            target_layer=target_layer,
            vae_epochs=vae_epochs,
        )
        state, alignment = prepare_state(require_training(self.source, "prepare"), self.target, setup)
        return self._hold(TranslationParams(**self._resolved(setup, state, alignment)), state, alignment)

    def _resolved(self, setup: TranslationSetup, state: TranslationState, alignment: Alignment) -> dict[str, Any]:
        """The options with the values that were chosen from the data, and what ``params`` says of the data."""
        shared = alignment.shared
        known_pairs = alignment.known.pairs
        source_modality, target_modality = self._modalities
        return vars(setup) | {
            "source_rep": state.source_rep.name,
            "target_rep": state.target_rep.name,
            "shared_rep": alignment.name,
            "n_shared_features": len(shared.names) if isinstance(shared, SharedFeatures) else 0,
            "n_pairs": 0 if known_pairs is None else len(known_pairs),
            "source_modality": source_modality,
            "target_modality": target_modality,
        }

    def _solve(self, composition: Composition, given: Mapping[str, Any], rng: Seed) -> tuple[GENOT, Solution]:
        alignment = self._data("solve")
        if isinstance(alignment.shared, NoGenesError) and given["alpha"] != 1:
            raise alignment.shared
        config = configure(
            composition,
            given,
            self._params.usual_network(alignment.source.points, alignment.target.points),
            shared=alignment.populations is not None,
            estimable=alignment.estimable,
        )
        subproblem = alignment.subproblem(config.estimate)
        model = fitted_model([subproblem], config.options, rng)

        by_shape = config.options.alpha == 1
        evidence = alignment.evidence + verdict.check_link(alignment, by_shape=by_shape)
        match_weight = verdict.match_weight(alignment, evidence, by_shape=by_shape)
        predicted = Predicted.of(model, alignment)
        shares_differ = any(shares.differs.any() for shares in self._state.shares.values())
        forced = shares_differ and config.options.balanced and not config.estimate
        samples = predicted.samples[predicted.matched] if config.estimate else predicted.samples
        coverage = verdict.coverage(samples, alignment.target, subproblem.target.masses)
        evidence += verdict.check_result(model, coverage, predicted.unmatched, forced=forced)
        judged = evidence.conclude(self._SUBJECT)

        state = calibrated(self._state, alignment, model, predicted, match_weight, estimated=config.estimate)
        self._hold(self._params, state, alignment)
        solution = Solution(verdict=replace(judged, match_weight=match_weight), estimated=config.estimate)
        return model, solution

    def reliability(self) -> pd.DataFrame:
        """What to expect of each label, from the probabilities of the training cells. It needs no source labels.

        Returns
        -------
        Labels by their expected ``recall``, the share of a type's cells that get its label; ``precision``, the share
        of cells with the label that are of the type; the label that the type is most often ``mistaken_for``, with that
        ``mistaken_share``; and its ``share`` of the source. Nothing is written.

        Examples
        --------
        >>> import scgenot as sg
        >>> atac, rna, genes = sg.datasets.simulate_multiome(800, n_genes=200)
        >>> atac, rna, new_atac, new_rna = sg.datasets.unpaired_split(atac, rna, 160)
        >>> problem = sg.tl.translate(atac, rna, genes=genes, label_key="cell_type")
        >>> problem.reliability().shape
        (6, 5)
        """
        self._solved()
        if self._state.reliability is None:
            raise ValueError(
                "Reliability is of labels, so fit with a label_key. A model of an earlier release has none."
            )
        return self._state.reliability.table()

    def composition(self, by: str | None = None, *, level: float = 0.9, key_added: str | None = None) -> pd.DataFrame:
        """Each of the target's populations' share of both sides: counted in the target, and estimated in the source.

        Parameters
        ----------
        by
            ``"label"``, ``"cluster"``, or any column of the target's ``.obs``. By default labels, if there are some.
        level
            How often an interval should hold the true share.
        key_added
            If given, the results are also written under this key.

        Returns
        -------
        Populations by ``source`` and ``target``, the bounds of their intervals, and whether the share ``differs``. With
        `key_added`, it writes the table to the source's ``.uns["genot"]["composition"]``, and clusters to the target's
        ``.obs["genot_composition_cluster"]``.

        Examples
        --------
        >>> import scgenot as sg
        >>> atac, rna, genes = sg.datasets.simulate_multiome(800, n_genes=200)
        >>> atac, rna, new_atac, new_rna = sg.datasets.unpaired_split(atac, rna, 160)
        >>> problem = sg.tl.translate(atac, rna, genes=genes, label_key="cell_type")
        >>> problem.composition().shape
        (6, 7)
        """
        if not self._state.shares:
            raise ValueError(self._why_no_composition())
        by = choose_grouping(by, self._params.label_key)
        table = self._shares(by).table(_SIDES, level)
        if key_added is None:
            return table

        target = self._data("key_added").target
        results = [(self.source, Slots(record={"composition": table}))]
        if by == "cluster":
            named_clusters = target.named_clusters(self._state.decoder)
            results.append((self.target, Slots(columns={"composition_cluster": named_clusters})))
        slots.write(key_added, *results, replace=False)
        return table

    def _why_no_composition(self) -> str:
        return f"{NO_ESTIMATE} This problem has none, or was saved before shares were estimated."

    def _shares(self, by: str) -> Shares:
        """The shares that ``prepare`` estimated, or else those of the target's column `by`."""
        if by in self._state.shares:
            return self._state.shares[by]
        alignment = self._data(f"by={by!r}")
        assert alignment.populations is not None
        labels = read_labels(self.target, by, "by", "target")
        return alignment.populations.of_labels(labels[alignment.target.usable])

    def sample(self, adata: AnnData | None = None, *, n_samples: int = 1, rng: Seed = 0) -> np.ndarray:
        """Draw predictions of what source cells would look like in the target's assay.

        Parameters
        ----------
        adata
            Any cells of the training assay, as raw as the training cells were. By default those.
        n_samples
            Predictions drawn for each cell.
        rng
            A seed or a generator.

        Returns
        -------
        Cells by samples by the target's dimensions. Nothing is written.

        Examples
        --------
        >>> import scgenot as sg
        >>> atac, rna, genes = sg.datasets.simulate_multiome(800, n_genes=200)
        >>> atac, rna, new_atac, new_rna = sg.datasets.unpaired_split(atac, rna, 160)
        >>> problem = sg.tl.translate(atac, rna, genes=genes, label_key="cell_type")
        >>> problem.sample(new_atac, n_samples=5).shape
        (160, 5, 30)
        """
        return self._solved().sample(self.transform_source(adata), n_samples, rng)

    def _predict(self, adata: AnnData, n_samples: int, rng: np.random.Generator) -> Prediction:
        state = self._state
        x, empty = state.source_rep.embed(adata)
        summary = state.summarise(self._solved(), x, n_samples, self._match_weight, rng)

        tables = {}
        if state.shares:
            tables["composition"] = self.composition()
        if state.reliability is not None:
            tables["reliability"] = state.reliability.table()
        return Prediction(summary=summary, empty=empty, tables=tables)

    def _other_results(self, cells: AnnData, record: dict[str, Any]) -> list[tuple[AnnData, Slots]]:
        """Beside the training source, the target gets its own coordinates, so that both can be plotted together."""
        if cells is not self.source or cells is self.target:
            return []
        coordinates = self._data("predict").target.points.copy()
        return [(self.target, Slots(coordinates=coordinates, record=record))]

    def transform_source(self, adata: AnnData) -> np.ndarray:
        """The coordinates of cells of the source's assay, as the model takes them.

        Parameters
        ----------
        adata
            Any such cells.

        Returns
        -------
        Cells by dimensions. Nothing is written.

        Examples
        --------
        >>> import scgenot as sg
        >>> atac, rna, genes = sg.datasets.simulate_multiome(800, n_genes=200)
        >>> atac, rna, new_atac, new_rna = sg.datasets.unpaired_split(atac, rna, 160)
        >>> problem = sg.tl.translate(atac, rna, genes=genes, label_key="cell_type")
        >>> problem.transform_source(new_atac).shape
        (160, 30)
        """
        return self._state.source_rep.transform(self._cells(adata))

    def transform_target(self, adata: AnnData) -> np.ndarray:
        """The coordinates of cells of the target's assay, in the space of ``X_genot``.

        Parameters
        ----------
        adata
            Any such cells.

        Returns
        -------
        Cells by dimensions. Nothing is written.

        Examples
        --------
        >>> import scgenot as sg
        >>> atac, rna, genes = sg.datasets.simulate_multiome(800, n_genes=200)
        >>> atac, rna, new_atac, new_rna = sg.datasets.unpaired_split(atac, rna, 160)
        >>> problem = sg.tl.translate(atac, rna, genes=genes, label_key="cell_type")
        >>> problem.transform_target(new_rna).shape
        (160, 30)
        """
        return self._state.target_rep.transform(modality(adata, self._params.target_modality))

    def impute(
        self,
        adata: AnnData | None = None,
        *,
        genes: Sequence[str] | None = None,
        n_samples: int | None = None,
        rng: Seed = 0,
    ) -> AnnData:
        """The target's normalised features for source cells.

        Parameters
        ----------
        adata
            Any cells of the training assay, as raw as the training cells were. By default those.
        genes
            The genes, or other features, by name. By default all.
        n_samples
            Rows for each cell. By default there is one, for its mean.
        rng
            A seed or a generator.

        Returns
        -------
        A new AnnData with the cells' own ``.obs``. Its ``.var["genot_accuracy"]`` is the correlation to expect between
        a gene's mean and its measured value. Nothing is written.

        Examples
        --------
        >>> import scgenot as sg
        >>> atac, rna, genes = sg.datasets.simulate_multiome(800, n_genes=200)
        >>> atac, rna, new_atac, new_rna = sg.datasets.unpaired_split(atac, rna, 160)
        >>> problem = sg.tl.translate(atac, rna, genes=genes, label_key="cell_type")
        >>> problem.impute(new_atac, genes=["Gene1", "Gene2"]).shape
        (160, 2)
        """
        model = self._solved()
        cells = self._cells(adata)
        columns = require_decoder(self._state.decoder).columns(genes)
        x = self.transform_source(cells)
        return self._state.impute(model, x, cells.obs, columns, n_samples=n_samples, rng=as_generator(rng))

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
        """Carry a numeric column or an embedding of the target over to source cells.

        A column is averaged over each cell's samples. Of an embedding a cell gets its most central sample, since an
        average in a UMAP may lie between clusters.

        Parameters
        ----------
        key
            A column of the target's ``.obs``, or a key of its ``.obsm``.
        adata
            Any cells of the training assay, as raw as the training cells were. By default those.
        target
            The cells that hold `key`. By default the training cells.
        n_samples
            Predictions drawn for each cell.
        key_added
            Where the values go. By default `key` followed by ``_genot``.
        rng
            A seed or a generator.

        Returns
        -------
        The values, which it also writes to ``.obs[key_added]`` or ``.obsm[key_added]``.

        Examples
        --------
        >>> import scgenot as sg
        >>> atac, rna, genes = sg.datasets.simulate_multiome(800, n_genes=200)
        >>> atac, rna, new_atac, new_rna = sg.datasets.unpaired_split(atac, rna, 160)
        >>> problem = sg.tl.translate(atac, rna, genes=genes, label_key="cell_type")
        >>> rna.obs["depth"] = rna.to_df().sum(axis=1)
        >>> problem.transfer("depth", new_atac).shape
        (160,)
        """
        model = self._solved()
        cells = self._cells(adata)
        if target is None:
            target = require_training(self.target, "transfer without target=")
        values, is_column = transfer.target_values(target, key)
        name = Keys(key_added or storable_name(f"{key}_genot")).key
        carried = transfer.carry(
            model,
            self.transform_source(cells),
            self.transform_target(target),
            values,
            average=is_column,
            n_samples=as_count(n_samples, "n_samples"),
            rng=as_generator(rng),
        )
        if is_column:
            carried = carried[:, 0]
        slots.write_values(cells, name, carried)
        return carried

    def score_pairs(self, source: AnnData, target: AnnData, *, rng: Seed = 0) -> np.ndarray:
        """How well given source and target cells match. Compare one cell's candidates with each other.

        Parameters
        ----------
        source, target
            Row i of `target` is the candidate for row i of `source`.
        rng
            A seed or a generator.

        Returns
        -------
        The log density for each row of `source`; higher is likelier. Nothing is written.

        Examples
        --------
        >>> import scgenot as sg
        >>> atac, rna, genes = sg.datasets.simulate_multiome(800, n_genes=200)
        >>> atac, rna, new_atac, new_rna = sg.datasets.unpaired_split(atac, rna, 160)
        >>> problem = sg.tl.translate(atac, rna, genes=genes, label_key="cell_type")
        >>> problem.score_pairs(new_atac, new_rna).shape
        (160,)
        """
        return self._solved().log_prob(self.transform_source(source), self.transform_target(target), rng=rng)

    def foscttm(self, source: AnnData, target: AnnData, *, key_added: str = "genot") -> float:
        """Score the prediction on cells that were measured in both assays: 0 is perfect, and 0.5 is chance.

        Parameters
        ----------
        source, target
            Both assays of the same cells. They are matched by name, or else by position.
        key_added
            What stands for ``genot`` in the names of the results.

        Returns
        -------
        The mean score. It writes ``.obs["genot_foscttm"]`` and ``.uns["genot"]["metrics"]["foscttm"]`` of `source`.

        Examples
        --------
        >>> import scgenot as sg
        >>> atac, rna, genes = sg.datasets.simulate_multiome(800, n_genes=200)
        >>> atac, rna, new_atac, new_rna = sg.datasets.unpaired_split(atac, rna, 160)
        >>> problem = sg.tl.translate(atac, rna, genes=genes, label_key="cell_type")
        >>> problem.foscttm(new_atac, new_rna) < 0.15
        True
        """
        model = self._solved()
        paired = self._paired(source, target)
        scores = foscttm(model.mean(paired.x), paired.y, per_cell=True)
        mean_score = float(scores.mean())
        by_cell = np.full(paired.source.n_obs, np.nan)
        by_cell[paired.source_rows] = scores
        result = Slots(columns={"foscttm": by_cell}, record={"metrics": {"foscttm": mean_score}})
        slots.write(key_added, (paired.source, result), replace=False)
        return mean_score

    def evaluate(
        self, source: AnnData, target: AnnData, *, n_samples: int = 30, key_added: str | None = "genot", rng: Seed = 0
    ) -> pd.DataFrame:
        """Score the model on paired cells that the fit never saw, and unless it was loaded beside two baselines.

        Parameters
        ----------
        source, target
            Both assays of the same cells. They are matched by name, or else by position.
        n_samples
            Predictions drawn for each cell.
        key_added
            What stands for ``genot`` in the names of the results.
        rng
            A seed or a generator.

        Returns
        -------
        Methods by ``foscttm`` and, if `target` has the column `label_key`, ``label_accuracy``. Unless `key_added` is
        `None`, it writes the table to ``source.uns["genot"]["metrics"]["evaluation"]``.

        Examples
        --------
        >>> import scgenot as sg
        >>> atac, rna, genes = sg.datasets.simulate_multiome(800, n_genes=200)
        >>> atac, rna, new_atac, new_rna = sg.datasets.unpaired_split(atac, rna, 160)
        >>> problem = sg.tl.translate(atac, rna, genes=genes, label_key="cell_type")
        >>> problem.evaluate(new_atac, new_rna).columns.tolist()
        ['foscttm', 'label_accuracy']
        """
        model = self._solved()
        state = self._state
        generator = as_generator(rng)
        paired = self._paired(source, target)
        samples = model.sample(paired.x, n_samples, generator)
        baselines = {}
        if self._data_if_held is not None:
            subproblem = self._data_if_held.subproblem(self._solution.estimated)
            baselines = evaluation.baseline_predictions(subproblem, model, paired.x, generator)

        table = evaluation.placement_scores(model.mean(paired.x), baselines, paired.y).to_frame("foscttm")
        label_key = self._params.label_key
        if state.classifier is not None and label_key in paired.target_obs:
            probabilities = state.probabilities(paired.x, state.classifier(samples), self._match_weight)
            truth = paired.target_obs[label_key]
            table["label_accuracy"] = evaluation.label_scores(state, probabilities, baselines, truth)
        if key_added is not None:
            record = {"metrics": {"evaluation": table.rename_axis("method").reset_index()}}
            slots.write(key_added, (paired.source, Slots(record=record)), replace=False)
        return table

    def _paired(self, source: AnnData, target: AnnData) -> evaluation.PairedCells:
        """The cells that both objects have."""
        source = make_writable(self._cells(source), "source")
        target = require_cells(modality(target, self._params.target_modality), "target")
        source_rows, target_rows = paired_rows(source, target).T
        return evaluation.PairedCells(
            source=source,
            source_rows=source_rows,
            target_obs=target.obs.iloc[target_rows],
            x=self.transform_source(source)[source_rows],
            y=self.transform_target(target)[target_rows],
        )

    @property
    def _match_weight(self) -> float:
        """The shrinkage weight of the match in a label's probability. Old model files have none."""
        judged = self._solution.verdict
        if judged is None or judged.match_weight is None:
            return 1.0
        return judged.match_weight

    def _input(self) -> Representation:
        return self._state.source_rep

    def _describe(self) -> dict[str, str]:
        state = self._state
        lines = dict(state.lines)
        if state.shares:
            lines["composition"] = self._describe_composition()
        if state.reliability is not None and self.model is not None:
            lines["labels"] = state.reliability.describe()
        return lines

    def _describe_composition(self) -> str:
        shares = self._state.shares
        changes = shares.get("label", shares["cluster"]).describe(_SIDES)
        if not changes:
            return "no clear change of shares"
        text = f"the sides differ: {changes}"
        if self.model is None:
            return text
        if self._solution.estimated:
            return f"{text}; the fit allows for that"
        return f"{text}; the fit does NOT use this estimate"

    def _figure_options(self, shown: AnnData, key: str) -> dict[str, Any]:
        target = self.target
        if target is None:
            return {}
        obsm = {name: target.obsm[name] for name in ("X_umap", "umap") if name in target.obsm}
        obsm[Keys(key).coordinates] = self.transform_target(target)
        colours = {name: value for name, value in target.uns.items() if str(name).endswith("_colors")}
        return {"target": AnnData(obs=target.obs, obsm=obsm, uns=colours)}

    def _cells(self, adata: AnnData | PathLike | None) -> AnnData:
        return modality(super()._cells(adata), self._params.source_modality)
