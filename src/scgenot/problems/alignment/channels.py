"""The features by which slides are aligned: components of one half of the genes, and of the held-out half."""

from dataclasses import dataclass

import numpy as np

from scgenot.constants import alignment as constants
from scgenot.pp.matrix import Matrix
from scgenot.pp.positions import Slides
from scgenot.pp.representations import PCA
from scgenot.problems.alignment.images import Tissue

_N_SHUFFLES = 30
_TINY = 1e-12


def split_components(matrix: Matrix, slides: Slides) -> np.ndarray:
    """Two by spots by components: a PCA of each half of the genes that vary on every slide.

    Each half is normalised by its own total, so that they share no noise.
    """
    is_shared = np.ones(len(matrix.names), bool)
    detections = np.zeros(len(matrix.names))
    for name, rows in slides:
        _, values = matrix.subsample(rows)
        is_shared &= (values.max(axis=0).toarray() > values.min(axis=0).toarray()).ravel()
        detections += np.bincount(values.indices, minlength=len(detections))
        if is_shared.sum() < constants.MIN_SHARED_GENES:
            raise ValueError(
                f"Only {is_shared.sum()} genes vary on the slide {name!r} and on all slides before it, and an "
                f"alignment needs {constants.MIN_SHARED_GENES}. Give all slides the same kind of gene name, as an "
                "outer join fills the others with zeros, or leave that slide out."
            )

    # Genes are dealt in order of detection, so that both halves are as informative.
    shared = np.flatnonzero(is_shared)
    ranked = shared[np.argsort(-detections[shared], kind="stable")]
    components = np.zeros((2, matrix.n_obs, constants.N_COMPONENTS), np.float32)
    for half in range(2):
        genes = matrix.select_features(np.isin(np.arange(len(is_shared)), ranked[half::2]))
        pca = PCA.fit(genes, constants.N_COMPONENTS)
        components[half, :, : pca.axes.shape[1]] = np.vstack([pca.project(chunk) for chunk in genes.chunks()])
    return components


@dataclass(frozen=True, kw_only=True)
class Section:
    """One slide: its spots, and their centred components of each half of the genes."""

    name: str
    tissue: Tissue
    components: np.ndarray
    #: For each half, the covariance of a spot's components with the mean of its neighbours'.
    neighbour_covariance: np.ndarray
    #: By how many standard deviations neighbours agree more than shuffled spots do (Moran's I).
    pattern: float

    @classmethod
    def of(cls, name: str, positions: np.ndarray, components: np.ndarray) -> "Section":
        """Measure the slide's density and its spatial pattern."""
        rng = np.random.default_rng(0)
        tissue = Tissue.of(positions)
        components = components - components.mean(axis=1, keepdims=True)
        rows = rng.permutation(len(positions))[: constants.PATTERN_SPOTS]
        _, neighbours = tissue.tree.query(positions[rows], list(range(2, constants.DENSITY_NEIGHBOURS + 2)))
        centres = components[:, rows]
        covariance = centres.swapaxes(1, 2) @ components[:, neighbours].mean(axis=2) / len(rows)

        def agreement(order: np.ndarray) -> float:
            return float(np.sum(components[:, order[rows]] * components[:, order[neighbours]].mean(axis=2)))

        shuffled = [agreement(rng.permutation(len(positions))) for _ in range(_N_SHUFFLES)]
        excess = agreement(np.arange(len(positions))) - np.mean(shuffled)
        return cls(
            name=name,
            tissue=tissue,
            components=components,
            neighbour_covariance=(covariance + covariance.swapaxes(1, 2)) / 2,
            pattern=float(excess / (np.std(shuffled) + _TINY)),
        )


def patterned_channels(moving: Section, fixed: Section, half: int) -> tuple[np.ndarray, np.ndarray]:
    """Both slides' values along the directions in which neighbours agree most, for one `half` of the genes."""
    _, directions = np.linalg.eigh(moving.neighbour_covariance[half] + fixed.neighbour_covariance[half])
    kept = directions[:, -constants.N_CHANNELS :]
    return moving.components[half] @ kept, fixed.components[half] @ kept
