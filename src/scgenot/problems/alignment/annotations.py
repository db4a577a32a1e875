"""Carrying an annotation from one slide to the spots that lie at the same place on others."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from scgenot.constants import alignment as constants
from scgenot.problems.alignment.images import Tissue


def transfer(values: pd.Series, positions: np.ndarray, in_source: np.ndarray, source: str) -> pd.Series:
    """For each spot, the value of the nearest annotated spot `in_source`. Beyond the annotated tissue it is missing."""
    if in_source.sum() < constants.MIN_SPOTS:
        raise ValueError(f"adata has {in_source.sum()} spots of the slide {source!r}. Give all of that slide's spots.")
    annotated = np.flatnonzero(in_source & values.notna().to_numpy())
    if len(annotated) == 0:
        raise ValueError(f"The slide {source!r} has no values of {values.name!r}. Name the annotated slide as source.")

    pitch = np.zeros(len(positions))
    pitch[in_source] = Tissue.of(positions[in_source]).pitch
    distances, nearest = KDTree(positions[annotated]).query(positions)
    donors = annotated[nearest]
    is_covered = distances < constants.COUNTERPART_REACH * pitch[donors]
    # The source keeps its own values, and its own gaps.
    donors[in_source] = np.flatnonzero(in_source)
    if values.dtype == bool:
        values = values.astype("boolean")
    return values.iloc[donors].set_axis(values.index).where(is_covered | in_source)
