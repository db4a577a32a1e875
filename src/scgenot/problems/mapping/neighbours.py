"""What a cell's neighbours on the slide add to its own genes, at the weight that held-out genes gave them."""

import numpy as np
from scipy import sparse

from scgenot.constants import mapping as constants
from scgenot.pp.positions import Slides
from scgenot.problems.mapping.cross_validation import blend


def smoothed(values: np.ndarray, slides: Slides, neighbour_weight: float) -> np.ndarray:
    """Each spot's `values`, mixed with the mean of its neighbours'."""
    if neighbour_weight == 0:
        return values
    return blend(values, _average(slides) @ values, neighbour_weight)


def with_local_prior(probabilities: np.ndarray, slides: Slides, neighbour_weight: float) -> np.ndarray:
    """Label probabilities under a prior that mixes the slide's proportions with those among each cell's neighbours.

    By Bayes' rule this decides between labels that a cell's own genes leave open. A clear cell keeps its label, also
    alone among cells of another type, which an average over neighbours would paint over.
    """
    if neighbour_weight == 0:
        return probabilities
    overall = np.maximum(probabilities.mean(axis=0), 1e-12)
    prior = blend(overall, _average(slides) @ probabilities, neighbour_weight)
    posterior = probabilities * prior / overall
    return np.asarray(posterior / posterior.sum(axis=1, keepdims=True))


def _average(slides: Slides) -> sparse.csr_array:
    return slides.neighbour_average(constants.N_NEIGHBOURS)
