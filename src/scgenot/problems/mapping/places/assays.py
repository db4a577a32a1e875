"""Recognising whether new cells were measured like the reference or like the slide."""

from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from scgenot._records import record
from scgenot.constants import places as constants
from scgenot.core.neighbors import closest, nearest
from scgenot.pp.features import Features
from scgenot.pp.matrix import Matrix, has_matrix
from scgenot.pp.shared_features import SharedFeatures
from scgenot.problems.translation.state import TranslationState

Assay = Literal["reference", "slide"]


@record("assay_examples")
class AssayExamples:
    """Cells of both assays: the logarithms of their raw `values` of some `genes`, and whether each `is_slide`'s."""

    genes: np.ndarray
    values: np.ndarray
    is_slide: np.ndarray

    @classmethod
    def of(cls, link: SharedFeatures, rng: np.random.Generator) -> "AssayExamples":
        """Keep equally many cells of each assay."""
        n_cells = min(constants.ASSAY_CELLS, len(link.source.rows), len(link.target.rows))
        columns = rng.permutation(len(link.names))[: constants.ASSAY_GENES]
        values = []
        for side in (link.source, link.target):
            rows = rng.choice(len(side.rows), n_cells, replace=False)
            values.append(side.raw[rows][:, columns].toarray())
        is_slide = np.arange(2 * n_cells) < n_cells
        return cls(genes=link.names[columns], values=np.arcsinh(np.vstack(values)), is_slide=is_slide)

    @property
    def are_alike(self) -> bool:
        """Whether the two sides cannot be told apart, as when the reference is part of a slide."""
        neighbours, _ = nearest(self.values, self.values, 2)
        return bool((self.is_slide[neighbours[:, 1]] == self.is_slide).mean() <= constants.MAX_SEPARATION)

    def share_of_slide(self, matrix: Matrix) -> float:
        """The share of the cells whose nearest example is of the slide."""
        columns = matrix.names.get_indexer(pd.Index(self.genes))
        is_present = columns >= 0
        if not is_present.any():
            return 0.0
        values = np.arcsinh(matrix.preview[:, columns[is_present]].toarray())
        return float(self.is_slide[closest(values, self.values[:, is_present])].mean())


def recognise(cells: AnnData, state: TranslationState, examples: AssayExamples | None) -> Assay | Literal["both"]:
    """The assay whose genes the cells have; or else that with their kind of values; or else the one they resemble."""
    slide: Features | None = getattr(state.source_rep, "features", None)
    reference: Features | None = getattr(state.target_rep, "features", None)
    if slide is None or reference is None or not has_matrix(cells):
        return "reference"

    like_slide = Matrix.choose(cells, label="cells", kind=slide.kind)
    like_reference = Matrix.choose(cells, label="cells", kind=reference.kind)
    slide_fit = _fit_of(like_slide, slide)
    reference_fit = _fit_of(like_reference, reference)
    if slide_fit != reference_fit:
        return "slide" if slide_fit > reference_fit else "reference"
    if examples is None:
        return "reference"
    if examples.are_alike:
        return "both"
    return "slide" if examples.share_of_slide(like_slide) > 0.5 else "reference"


def _fit_of(matrix: Matrix, features: Features) -> tuple[float, bool]:
    """The Jaccard index of the names, to a tenth, and whether the values are of the same kind."""
    given = set(matrix.names)
    fitted = set(features.names)
    return round(len(given & fitted) / len(given | fitted), 1), matrix.kind == features.kind
