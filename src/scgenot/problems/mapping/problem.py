"""The mapping problem."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from anndata import AnnData

from scgenot._validation import Seed
from scgenot.constants import mapping as constants
from scgenot.core.model import GENOT
from scgenot.marginals.options import Composition
from scgenot.pp.cells import make_writable
from scgenot.pp.positions import Slides, read_slides
from scgenot.problems.base.problem import Solution, require_training
from scgenot.problems.base.summaries import Prediction
from scgenot.problems.mapping import neighbours, preparation
from scgenot.problems.mapping.options import MappingParams, MappingSetup, Resolution
from scgenot.problems.mapping.places.assays import Assay
from scgenot.problems.mapping.places.locator import Locator
from scgenot.problems.mapping.places.method import locate
from scgenot.problems.mapping.places.result import Places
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
        super().__init__(make_writable(slide, "slide"), make_writable(reference, "reference"))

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
        slide = require_training(self.source, "prepare")
        setup = MappingSetup(
            slide_key=slide_key,
            spatial_key=spatial_key,
            resolution=resolution,
            slide_layer=slide_layer,
            reference_layer=reference_layer,
        )
        slides = preparation.check_slide(slide, self.target, setup)
        translation = TranslationProblem(slide, self.target).prepare(
            label_key=label_key,
            batch_key=batch_key,
            n_comps=n_comps,
            source_layer=slide_layer,
            target_layer=reference_layer,
        )
        alignment = translation._data("prepare")
        state = preparation.extend_state(translation._state, alignment, slide, self.target, slides)
        params = MappingParams(**vars(translation._params), **vars(setup))
        return self._hold(params, state, alignment)

    def _solve(self, composition: Composition, given: Mapping[str, Any], rng: Seed) -> tuple[GENOT, Solution]:
        model, solution = super()._solve(composition, given, rng)
        alignment = self._data("solve")
        locator = Locator.fit(model, alignment, self._slides(self._cells(None)))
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
        prediction = super()._predict(adata, n_samples, rng)
        summary = prediction.summary
        if summary.names is not None:
            weight = self._state.slide_imputer.neighbour_weight
            summary.probabilities[:] = neighbours.with_local_prior(summary.probabilities, slides, weight)
        return prediction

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
        imputed = super().impute(cells, genes=genes, n_samples=n_samples, rng=rng)
        columns = state.decoder.columns(genes)
        if n_samples is None:
            values = state.slide_imputer(state.panel.open(cells), columns)
            values += np.float32(constants.TRANSLATION_SHARE) * (imputed.X - values)
            imputed.X = np.maximum(neighbours.smoothed(values, slides, state.slide_imputer.neighbour_weight), 0)
        imputed.var["genot_accuracy"] = state.slide_imputer.accuracy[columns]
        return imputed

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
