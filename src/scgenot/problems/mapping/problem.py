"""The mapping problem."""

import os
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from scgenot._keys import Keys
from scgenot._text import PathLike
from scgenot._validation import Seed, as_generator
from scgenot.checks.fit import check_fit
from scgenot.constants import mapping as constants
from scgenot.core.model import GENOT, fitted_model
from scgenot.marginals.options import Composition
from scgenot.pp.cells import make_writable
from scgenot.pp.decoder import require_decoder
from scgenot.pp.positions import Slides, read_slides
from scgenot.pp.spatial_data import slide_table
from scgenot.problems.base.problem import Solution, require_training
from scgenot.problems.base.slots import storable
from scgenot.problems.base.summaries import Prediction
from scgenot.problems.mapping import mixtures, neighbours
from scgenot.problems.mapping.options import MappingParams, MappingSetup, Resolution
from scgenot.problems.mapping.places.assays import Assay
from scgenot.problems.mapping.places.locator import Locator
from scgenot.problems.mapping.places.method import locate
from scgenot.problems.mapping.places.result import Places
from scgenot.problems.mapping.preparation import prepare_mapping
from scgenot.problems.mapping.state import MappingState
from scgenot.problems.translation.problem import TranslationProblem


class MappingProblem(TranslationProblem):
    """Map dissociated cells onto slides: a translation from the slide, its source, to the reference, its target.

    Parameters
    ----------
    slide
        Cells or spots with positions, on one slide or several; or a SpatialData with one table.
    reference
        Dissociated cells of the same tissue, which share some genes with the slide.
    """

    _PARAMS = MappingParams
    _SUBJECT = "This mapping"

    def __init__(self, slide: AnnData, reference: AnnData) -> None:
        table = slide_table(slide, "slide")
        super().__init__(make_writable(table, "slide"), make_writable(reference, "reference"))

    def prepare(  # type: ignore[override]
        self,
        *,
        label_key: str | None = None,
        slide_key: str | None = None,
        spatial_key: str = "spatial",
        resolution: Resolution = "auto",
        batch_key: str | list[str] | None = None,
        n_comps: int = 30,
        slide_layer: str | None = None,
        reference_layer: str | None = None,
    ) -> Self:
        """Embed both sides, tell spots from single cells, and cross-validate on the genes that the sides share.

        Parameters
        ----------
        label_key
            The column of the reference's ``.obs`` whose labels are mapped.
        slide_key
            The column of the slide's ``.obs`` that tells several slides apart.
        spatial_key
            The key of the slide's ``.obsm`` that holds the positions, in two or three dimensions.
        resolution
            ``"cells"`` if the slide holds single cells, ``"spots"`` if it holds mixtures of cells, or ``"auto"``.
        batch_key
            One or more columns of either side or both, whose batch effects are removed before cells are matched.
        n_comps
            The number of principal components of each side.
        slide_layer, reference_layer
            A layer, ``"raw"`` or ``"X"``. By default counts are looked for.

        Returns
        -------
        The problem. Nothing is written.

        Examples
        --------
        >>> import scgenot as sg
        >>> slide, reference = sg.datasets.simulate_slides(600, n_genes=100, n_reference=500)
        >>> problem = sg.MappingProblem(slide, reference).prepare(label_key="cell_type")
        >>> problem.summary()["state"]
        'not solved; call solve()'
        """
        setup = MappingSetup(
            label_key=label_key,
            slide_key=slide_key,
            spatial_key=spatial_key,
            resolution=resolution,
            batch_key=batch_key,
            n_comps=n_comps,
            slide_layer=slide_layer,
            reference_layer=reference_layer,
            source_layer=slide_layer,
            target_layer=reference_layer,
        )
        state, alignment = prepare_mapping(require_training(self.source, "prepare"), self.target, setup)
        setup = replace(setup, resolution="cells" if state.spot_model is None else "spots")
        return self._hold(MappingParams(**self._resolved(setup, state, alignment)), state, alignment)

    def _solve(self, composition: Composition, given: Mapping[str, Any], rng: Seed) -> tuple[GENOT, Solution]:
        alignment = self._data("solve")
        slides = self._slides(self._cells(None))
        spot_model = self._state.spot_model
        if spot_model is None:
            model, solution = super()._solve(composition, given, rng)
            locator = Locator.fit(model, alignment, slides)
        else:
            options = mixtures.configure(composition, given)
            proportions = spot_model.proportions(self._state.panel.open(self.source, "slide")).values
            model = fitted_model([mixtures.subproblem(alignment, proportions)], options, rng)
            evidence = alignment.evidence + check_fit(model)
            solution = Solution(verdict=evidence.conclude(self._SUBJECT), estimated=True)

            codes = np.asarray(mixtures.reference_types(alignment).codes)
            locator = Locator.fit(model, alignment, slides, proportions=proportions, codes=codes)
            is_linked = all(check.limit != "untrusted" for check in alignment.evidence.checks)
            locator = replace(locator, is_linked=is_linked)
        self._hold(self._params, replace(self._state, locator=locator), alignment)
        return model, solution

    def locate(self, cells: AnnData, *, assay: Assay | None = None, n_samples: int = 30, rng: Seed = 0) -> Places:
        """Give each dissociated cell a distribution of places on the slides.

        Parameters
        ----------
        cells
            Any cells of the reference's assay or of the slide's, as raw as the training cells were.
        assay
            ``"reference"`` or ``"slide"``: how the cells were measured. By default it is recognised.
        n_samples
            Places drawn for each cell.
        rng
            A seed or a generator.

        Returns
        -------
        The cells' ``samples`` of places, their ``likeliest`` place, and a ``table`` of its slide and of their spread;
        also their ``probabilities`` over the tissue, and whether a cell's region ``contains`` a position. Nothing is
        written.

        Examples
        --------
        >>> import scgenot as sg
        >>> slide, reference = sg.datasets.simulate_slides(600, n_genes=100, n_reference=500)
        >>> problem = sg.tl.map_cells(slide, reference, label_key="cell_type")
        >>> problem.locate(reference, n_samples=5).samples.shape
        (500, 5, 2)
        """
        self._solved()
        assert self._state.locator is not None
        return locate(self._state.locator, self._state, cells, assay=assay, n_samples=n_samples, rng=rng)

    def _predict(self, adata: AnnData, n_samples: int, rng: np.random.Generator) -> Prediction:
        slides = self._slides(adata)
        state = self._state
        prediction = super()._predict(adata, n_samples, rng)
        summary = prediction.summary
        if state.spot_model is not None:
            state.spot_model.add_proportions(summary, state.panel.open(adata))
        elif summary.names is not None:
            weight = state.slide_imputer.neighbour_weight
            summary.probabilities[:] = neighbours.with_local_prior(summary.probabilities, slides, weight)
        return prediction

    def reliability(self) -> pd.DataFrame:
        """What to expect of each label or proportion. It needs no labels on the slide.

        Returns
        -------
        For single cells, the table of :meth:`TranslationProblem.reliability`. For spots, the types by the expected
        ``correlation`` of their proportion with the true one, the type that each is most often ``mistaken_for``, and
        their ``share`` of the slide. Nothing is written.

        Examples
        --------
        >>> import scgenot as sg
        >>> slide, reference = sg.datasets.simulate_slides(300, n_genes=100, cells_per_spot=8, n_reference=500)
        >>> problem = sg.tl.map_cells(slide, reference, label_key="cell_type")
        >>> problem.reliability().columns.tolist()
        ['correlation', 'mistaken_for', 'share']
        """
        self._solved()
        spot_model = self._state.spot_model
        if spot_model is None or spot_model.names is None:
            return super().reliability()
        return spot_model.reliability()

    def impute(
        self,
        adata: AnnData | None = None,
        *,
        genes: Sequence[str] | None = None,
        n_samples: int | None = None,
        rng: Seed = 0,
    ) -> AnnData:
        """The reference's normalised genes on a slide, also those that the slide does not measure.

        Parameters
        ----------
        adata
            Any slide of the training assay, as raw as the training slide was. By default that one.
        genes
            The genes, by name. By default all.
        n_samples
            Rows for each cell, drawn from the cells that it may correspond to. By default there is one, for its mean.
        rng
            A seed or a generator.

        Returns
        -------
        A new AnnData with the slide's ``.obs`` and positions. Its ``.var["genot_accuracy"]`` is the correlation to
        expect between a gene's mean and its measured value. Nothing is written.

        Examples
        --------
        >>> import scgenot as sg
        >>> slide, reference = sg.datasets.simulate_slides(600, n_genes=100, n_reference=500)
        >>> problem = sg.tl.map_cells(slide, reference, label_key="cell_type")
        >>> problem.impute(slide, genes=["Gene80", "Gene81"]).shape
        (600, 2)
        """
        cells = self._cells(adata)
        slides = self._slides(cells)
        state = self._state
        decoder = require_decoder(state.decoder)
        columns = decoder.columns(genes)
        if n_samples is not None and state.spot_model is not None:
            raise ValueError("n_samples draws single cells, and spots are mixtures. Leave it out, or call sample().")

        if n_samples is None:
            imputed = self._mean_expression(cells, columns, as_generator(rng))
            values = neighbours.smoothed(imputed.X, slides, state.slide_imputer.neighbour_weight)
            imputed.X = np.maximum(values, 0) if decoder.non_negative else values
        else:
            imputed = super().impute(cells, genes=genes, n_samples=n_samples, rng=rng)
        imputed.var["genot_accuracy"] = state.slide_imputer.accuracy[columns]
        imputed.obsm[self._params.spatial_key] = np.repeat(slides.positions, n_samples or 1, axis=0)
        # Plots need the keys of the positions and the slides, and squidpy the images.
        imputed.uns[Keys().key] = {"params": storable(self.params)}
        if "spatial" in cells.uns:
            imputed.uns["spatial"] = copy(cells.uns["spatial"])
        return imputed

    def _mean_expression(self, cells: AnnData, columns: np.ndarray, rng: np.random.Generator) -> AnnData:
        """The genes `columns` from each spot's own panel. For single cells the translation has a say too."""
        state = self._state
        x = self.transform_source(cells)
        imputed = state.impute(self._solved(), x, cells.obs, columns, n_samples=None, rng=rng)
        regressed = state.slide_imputer(state.panel.open(cells), columns)
        share = constants.TRANSLATION_SHARE if state.spot_model is None else 0
        imputed.X = (1 - share) * regressed + share * imputed.X
        return imputed

    def _why_no_composition(self) -> str:
        if self._state.spot_model is None:
            return super()._why_no_composition()
        return "Each spot has a composition of its own, in .obsm['genot_probabilities']. Take its mean for the slide's."

    def _figure_options(self, shown: AnnData, key: str) -> dict[str, Any]:
        return {}

    def _cells(self, adata: AnnData | PathLike | None) -> AnnData:
        if adata is None or isinstance(adata, str | os.PathLike):
            return super()._cells(adata)
        return slide_table(adata, "adata", self._params.spatial_key)

    def _slides(self, adata: AnnData) -> Slides:
        """The positions of any cells. Without the column of slides, they lie on one slide."""
        params = self._params
        slide_key = params.slide_key if params.slide_key in adata.obs else None
        return read_slides(adata, params.spatial_key, slide_key)

    @property
    def _params(self) -> MappingParams:
        params = super()._params
        assert isinstance(params, MappingParams)
        return params

    @property
    def _state(self) -> MappingState:
        state = super()._state
        assert isinstance(state, MappingState)
        return state
