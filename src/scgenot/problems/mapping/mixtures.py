"""A slide of spots: each holds a mixture of the reference's types, and its partners are cells of those types."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from scgenot._records import record
from scgenot.checks.verdict import Evidence
from scgenot.constants import mapping as constants
from scgenot.constants.translation import SMALL_NETWORK
from scgenot.core.options import Options
from scgenot.core.subproblem import Side, Subproblem
from scgenot.marginals.options import Composition
from scgenot.pp.positions import Slides
from scgenot.problems.base.classifier import labelled_subset
from scgenot.problems.base.summaries import Summary
from scgenot.problems.mapping.panel import PanelValues
from scgenot.problems.mapping.spots.checks import check_spots
from scgenot.problems.mapping.spots.deconvolution import Deconvolution, Proportions
from scgenot.problems.mapping.spots.detection import Detection, detect_mixtures
from scgenot.problems.translation.alignment import Alignment

# The squared distance from a spot's log proportions to a cell's one-hot type is -2 log p, and terms of one side alone.
# At this unscaled ε the entropic plan is therefore in proportion to p.
_PLAN_OPTIONS = {"alpha": 0.0, "scale_cost": 1.0, "epsilon": 2.0}


def reference_types(alignment: Alignment) -> pd.Categorical:
    """The type of each reference cell: its label, or without labels its cluster. A cell without counts has none."""
    target = alignment.target
    codes = np.full(len(target.points), -1)
    if alignment.labels is not None:
        codes[target.usable] = alignment.labels.codes[target.usable]
        return pd.Categorical.from_codes(codes, alignment.labels.categories).remove_unused_categories()
    codes[target.usable] = target.clustering.coarse_codes(target.corrected[target.usable], constants.N_SPOT_CLUSTERS)
    return pd.Categorical.from_codes(codes, range(codes.max() + 1)).remove_unused_categories()


@dataclass(frozen=True, kw_only=True)
class Amounts:
    """The shared genes of some spots and of some reference cells, on a linear scale."""

    spots: sparse.csr_array
    cells: sparse.csr_array
    #: Each cell's total over all its genes.
    cell_sizes: np.ndarray
    #: Each cell's type, as an index into `names`.
    codes: np.ndarray
    names: np.ndarray

    @classmethod
    def draw(cls, slide: PanelValues, reference: PanelValues, alignment: Alignment) -> "Amounts":
        """Read a subsample of each side. It has cells of every type."""
        _, spots = slide.matrix.subsample(alignment.source.usable, constants.SUBSAMPLE_SIZE)
        types = reference_types(alignment)
        codes = np.asarray(types.codes, np.int64)
        rows = np.sort(labelled_subset(alignment.target.points, codes, constants.SUBSAMPLE_SIZE))
        cells = reference.amounts(reference.matrix.read(rows))
        return cls(
            spots=slide.amounts(spots)[:, slide.panel.columns],
            cells=cells[:, reference.panel.columns],
            cell_sizes=cells.sum(axis=1),
            codes=codes[rows],
            names=types.categories.to_numpy(dtype=str),
        )

    def detect_mixtures(self, slides: Slides) -> Detection:
        """Whether the slide holds mixtures of cells, and why."""
        return detect_mixtures(self.spots, self.cells, self.codes, len(self.names), slides)

    def check_proportions(self) -> Evidence:
        """Whether proportions predict genes that they were not estimated from."""
        return check_spots(self.spots, self.cells, self.codes, len(self.names))


@record("spot_model")
class SpotModel:
    """The `deconvolution` of spots, and the `names` of its types; `None` if those are only clusters."""

    deconvolution: Deconvolution
    names: np.ndarray | None

    @classmethod
    def fit(cls, amounts: Amounts, *, has_labels: bool) -> "SpotModel":
        """Fit the types' profiles on the slide."""
        n_types = len(amounts.names)
        deconvolution = Deconvolution.fit(
            amounts.spots, amounts.cells, amounts.codes, n_types, cell_sizes=amounts.cell_sizes
        )
        return cls(deconvolution=deconvolution, names=amounts.names if has_labels else None)

    def proportions(self, slide: PanelValues) -> Proportions:
        """The proportions in all spots of a slide."""
        parts = []
        for chunk in slide.matrix.chunks():
            parts.append(self.deconvolution(slide.amounts(chunk)[:, slide.panel.columns], slide.present))
        return Proportions(
            values=np.vstack([part.values for part in parts]),
            lower=np.vstack([part.lower for part in parts]),
            upper=np.vstack([part.upper for part in parts]),
        )

    def add_proportions(self, summary: Summary, slide: PanelValues) -> None:
        """Put the proportions and their intervals in the place of the label probabilities."""
        if self.names is None:
            return
        proportions = self.proportions(slide)
        summary.names = self.names
        summary.probabilities = proportions.values
        summary.shares = proportions.values.mean(axis=0)
        summary.label_tables = {"lower": proportions.lower, "upper": proportions.upper}

    def reliability(self) -> pd.DataFrame:
        """A row for each type."""
        assert self.names is not None
        deconvolution = self.deconvolution
        columns = {
            "correlation": deconvolution.expected_r,
            "mistaken_for": self.names[deconvolution.mistaken_for].astype(object),
            "share": deconvolution.mixture.prior,
        }
        return pd.DataFrame(columns, pd.Index(self.names.tolist(), dtype=object))


def configure(composition: Composition, given: Mapping[str, Any]) -> Options:
    """Resolve the options of ``solve``."""
    if composition == "same":
        raise ValueError("The proportions in spots are always estimated. Leave composition out.")
    return Options.parse(given, **_PLAN_OPTIONS, **SMALL_NETWORK)


def subproblem(alignment: Alignment, proportions: np.ndarray) -> Subproblem:
    """The transport problem whose plan gives each spot the cells of each type in its `proportions`."""
    spots = alignment.source.usable
    proportions = np.maximum(proportions[spots], constants.LEAST_PROPORTION)
    log_proportions = np.log(proportions)
    log_proportions -= log_proportions.mean(axis=1, keepdims=True)

    all_codes = np.asarray(reference_types(alignment).codes)
    cells = np.flatnonzero(all_codes >= 0)
    codes = all_codes[cells]
    type_weights = proportions.mean(axis=0) / np.bincount(codes)
    one_hot = np.eye(proportions.shape[1], dtype=np.float32)[codes]

    source = Side(points=alignment.source.points[spots], linear=log_proportions)
    target = Side(points=alignment.target.points[cells], linear=one_hot, weights=type_weights[codes])
    return Subproblem(source, target, evened=True)
