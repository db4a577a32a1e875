"""The reference's genes for the spots of a slide, each with the accuracy that held-out genes of the panel promise."""

import numpy as np
from scipy import sparse

from scgenot._records import record
from scgenot.constants import mapping as constants
from scgenot.core.subsample import cluster, subsample
from scgenot.pp.decoder import Decoder
from scgenot.pp.normalise import column_moments, variable_features
from scgenot.pp.positions import Slides
from scgenot.problems.mapping.cross_validation import CrossValidation, Patches, blend, cross_validate
from scgenot.problems.mapping.panel import PanelValues
from scgenot.problems.mapping.regression import PanelRegression, Standardiser, TrainingPanels
from scgenot.problems.translation.alignment import Alignment
from scgenot.problems.translation.profiles import averaging_matrix


@record("slide_imputer")
class SlideImputer:
    """A stack of regressions from the panel to every gene of the reference.

    Attributes
    ----------
    regression, stacking
        The estimators, and the factor of each.
    mean, profiles
        The reference's mean expression, and each metacell's difference from it, of shape (metacells, genes).
    neighbour_weight
        How much a spot's neighbours count against the spot itself.
    accuracy
        Each gene's expected correlation with its measured value.
    panel_accuracy
        The mean correlation of the panel's genes when they were held out.
    """

    regression: PanelRegression
    stacking: np.ndarray
    mean: np.ndarray
    profiles: np.ndarray
    neighbour_weight: float
    accuracy: np.ndarray
    panel_accuracy: float

    def __call__(self, panel: PanelValues, columns: np.ndarray) -> np.ndarray:
        """The genes `columns` of each spot, from its own panel alone."""
        profiles = self.profiles[:, columns].astype(np.float32)
        imputed = np.empty((panel.matrix.n_obs, len(columns)), np.float32)
        start = 0
        for chunk in panel.chunks():
            stop = start + chunk.shape[0]
            imputed[start:stop] = _stacked_weights(self.regression, self.stacking, chunk, panel.present) @ profiles
            start = stop
        imputed += self.mean[columns]
        return imputed


def fit_imputer(
    slide: PanelValues, reference: PanelValues, alignment: Alignment, decoder: Decoder, slides: Slides
) -> SlideImputer:
    """Summarise the reference by metacells, cross-validate on the panel, and fit to all of it."""
    cell_rows, cells = reference.matrix.subsample(alignment.target.usable, constants.SUBSAMPLE_SIZE)
    _, metacell_codes = cluster(alignment.target.corrected[cell_rows], constants.N_METACELLS, np.random.default_rng(0))
    _, spots = slide.subsample(alignment.source.usable, constants.SUBSAMPLE_SIZE)
    panels = TrainingPanels(
        spots=spots,
        spot_kind=slide.matrix.kind,
        cells=cells[:, reference.columns],
        cell_kind=reference.matrix.kind,
        averaging=averaging_matrix(metacell_codes),
    )

    expression = decoder.normaliser(cells)
    mean, variance = column_moments(expression)
    profiles = ((panels.averaging @ expression).toarray() - mean).astype(np.float32)
    z_scores = profiles / np.maximum(np.sqrt(variance), 1e-12).astype(np.float32)

    genes = _predictor_genes(panels, expression[:, reference.columns])
    patches = _draw_patches(slide, alignment, slides)
    validation = cross_validate(panels, genes, z_scores[:, reference.columns[genes]], patches)
    regression = PanelRegression.fit(panels, genes)

    weights = _stacked_weights(regression, validation.stacking, patches.panel)
    weights = blend(weights[patches.centres], patches.neighbour_average @ weights, validation.neighbour_weight)
    accuracy = _expected_accuracy(weights, z_scores, validation)
    accuracy[reference.columns[genes]] = np.maximum(validation.correlations, 0)
    return SlideImputer(
        regression=regression,
        stacking=validation.stacking,
        mean=mean.astype(np.float32),
        profiles=profiles,
        neighbour_weight=validation.neighbour_weight,
        accuracy=accuracy,
        panel_accuracy=float(validation.correlations.mean()),
    )


def _stacked_weights(
    regression: PanelRegression, stacking: np.ndarray, panel: sparse.csr_array, present: np.ndarray | None = None
) -> np.ndarray:
    estimates = regression.weights(regression.coordinates(panel, present))
    return np.asarray(np.tensordot(stacking, estimates, 1))


def _predictor_genes(panels: TrainingPanels, reference_expression: sparse.csr_array) -> np.ndarray:
    """The genes of the panel that vary on the slide, and vary most in the reference."""
    on_slide = np.flatnonzero(Standardiser.fit(panels.spots, panels.spot_kind).scale > 0)
    genes = on_slide[variable_features(reference_expression[:, on_slide], constants.MAX_PREDICTOR_GENES)]
    if len(genes) < 2:
        raise ValueError(
            "The shared genes are 0 or constant on the slide or in the reference, as after an outer join. "
            "Give a slide and a reference that measure some of the same genes."
        )
    return np.asarray(genes)


def _draw_patches(slide: PanelValues, alignment: Alignment, slides: Slides) -> Patches:
    """Random spots with counts, and their neighbours."""
    usable = alignment.source.usable
    chosen = subsample(alignment.source.points[usable], constants.VALIDATION_SPOTS, np.random.default_rng(0))
    centres = usable[chosen]
    neighbour_average = slides.neighbour_average(constants.N_NEIGHBOURS)[centres]
    rows = np.union1d(centres, neighbour_average.indices)
    return Patches(
        panel=slide.read(rows),
        centres=np.searchsorted(rows, centres),
        neighbour_average=neighbour_average[:, rows],
    )


def _expected_accuracy(weights: np.ndarray, z_scores: np.ndarray, validation: CrossValidation) -> np.ndarray:
    """Each gene's expected correlation with its measured value, in spots with these `weights` of the metacells.

    A conditional mean correlates with the truth by the ratio of their standard deviations. The held-out genes of the
    panel say what share of that ratio is reached across the two platforms.
    """
    covariance = np.atleast_2d(np.cov(weights.T)).astype(np.float32)
    variances = (z_scores * (covariance @ z_scores)).sum(axis=0)
    explained = np.sqrt(np.maximum(variances, 0))
    reached = validation.correlations.sum() / max(validation.explained.sum(), 1e-12)
    return np.asarray(np.clip(reached * explained, 0, validation.correlations.max(initial=0)), np.float32)
