"""Holding out genes of the panel, to learn how to mix the estimators, how much neighbours help, and what to expect."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import nnls

from scgenot.constants import mapping as constants
from scgenot.problems.mapping.regression import N_ESTIMATORS, PanelRegression
from scgenot.stats.correlation import column_correlations


@dataclass(frozen=True, kw_only=True)
class Patches:
    """Some spots with their neighbours: the `z_scores` of all, and the rows of the `centres` among them."""

    z_scores: np.ndarray
    centres: np.ndarray
    #: Centres by all spots of the patches.
    neighbour_average: sparse.csr_array


@dataclass(frozen=True, kw_only=True)
class CrossValidation:
    """What held-out genes say. Arrays of genes follow the genes that were given."""

    #: The factor of each estimator.
    stacking: np.ndarray
    #: How much a spot's neighbours count against the spot itself.
    neighbour_weight: float
    #: Each gene's correlation with its prediction from the other genes.
    correlations: np.ndarray
    #: The standard deviation of that prediction, as a share of the gene's own in the reference.
    explained: np.ndarray


def cross_validate(
    patches: Patches, predictors: np.ndarray, responses: np.ndarray, shares: np.ndarray
) -> CrossValidation:
    """Predict each gene of the patches from the others.

    The metacells have these `shares`, and z-scores of the same genes as `predictors` and as `responses`.
    """
    measured = patches.z_scores[patches.centres]
    shape = (N_ESTIMATORS, *measured.shape)
    from_spot = np.empty(shape, np.float32)
    from_neighbours = np.empty(shape, np.float32)

    folds = np.random.default_rng(0).permutation(measured.shape[1]) % constants.N_GENE_FOLDS
    for fold in np.unique(folds):
        held_out = folds == fold
        regression = PanelRegression.fit(predictors[:, ~held_out], shares)
        for estimator, weights in enumerate(regression.weights(patches.z_scores[:, ~held_out])):
            from_spot[estimator][:, held_out] = weights[patches.centres] @ responses[:, held_out]
            from_neighbours[estimator][:, held_out] = patches.neighbour_average @ weights @ responses[:, held_out]

    stacking = _stacking_factors(from_spot, measured)
    spot_estimate = np.tensordot(stacking, from_spot, 1)
    neighbour_estimate = np.tensordot(stacking, from_neighbours, 1)
    neighbour_weight = _best_neighbour_weight(spot_estimate, neighbour_estimate, measured)
    predicted = blend(spot_estimate, neighbour_estimate, neighbour_weight)
    return CrossValidation(
        stacking=stacking,
        neighbour_weight=neighbour_weight,
        correlations=column_correlations(predicted, measured),
        explained=predicted.std(axis=0),
    )


def blend(from_spot: np.ndarray, from_neighbours: np.ndarray, neighbour_weight: float) -> np.ndarray:
    """The weighted mean of a spot's own estimate and that of its neighbours."""
    return np.asarray((1 - neighbour_weight) * from_spot + neighbour_weight * from_neighbours)


def _stacking_factors(estimates: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Stacking (Wolpert 1992): the non-negative factors under which the estimates best fit `measured`."""
    centred = estimates - estimates.mean(axis=1, keepdims=True)
    design = centred.reshape(len(estimates), -1).T
    factors, _ = nnls(design, measured.ravel())
    return np.asarray(factors, np.float32)


def _best_neighbour_weight(from_spot: np.ndarray, from_neighbours: np.ndarray, measured: np.ndarray) -> float:
    """The weight with the best mean correlation, or 0 unless that gains more than its standard error over genes."""
    correlations = np.array(
        [
            column_correlations(blend(from_spot, from_neighbours, weight), measured)
            for weight in constants.NEIGHBOUR_WEIGHTS
        ]
    )
    best = int(correlations.mean(axis=1).argmax())
    gains = correlations[best] - correlations[0]
    if gains.mean() <= gains.std() / np.sqrt(len(gains)):
        return 0.0
    return constants.NEIGHBOUR_WEIGHTS[best]
