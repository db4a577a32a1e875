"""The features that a model was fitted on, and how new cells are aligned to them and checked."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from scgenot._messages import examples, warn
from scgenot._records import record
from scgenot.pp import separate_scaling
from scgenot.pp.atac.overlaps import peak_map
from scgenot.pp.atac.peaks import has_position, mostly_have_positions, parse_peaks, peak_coordinates, peak_names
from scgenot.pp.cells import require_cells
from scgenot.pp.gene_names import aliases, find_features
from scgenot.pp.matrix import COUNT_LAYERS, Matrix, layers_of
from scgenot.pp.modality import detect_modality
from scgenot.pp.normalise import estimate_target_sum
from scgenot.pp.value_kinds import KIND_NAMES, zero_filled_fraction

#: Fewer new cells than this do not show how they were normalised.
MIN_CELLS_TO_JUDGE = 10

# Beyond this fraction of the signal in missing features, coordinates shrink visibly towards the average cell.
_MAX_MISSING_SIGNAL = 0.3
# The cells in which the detection of features is counted.
_CELLS_FOR_DETECTION = 2000
# Log values count as normalised alike if their target sums differ by less than this factor.
_MAX_TARGET_SUM_RATIO = 2
# Peaks cover a few percent of a genome, so by chance less than this fraction of them overlap those of another build.
_MAX_CHANCE_OVERLAP = 0.2
# The names that are parsed to choose the advice of an error.
_NAMES_TO_INSPECT = 200

_TREATED_AS_AVERAGE = "They are treated as average, which makes predictions less reliable."


@record(
    "features",
    saved_as={"target_sum": "level", "detection_rates": "rates", "scaled_zeros": "floors"},
)
class Features:
    """The features of a training matrix, and how its values had been processed.

    Attributes
    ----------
    names
        The features' names, made unique.
    kind
        The kind of values, or ``"measured"`` for measurements in units of their own.
    layer
        The layer to read in new cells, or `None` to look for values of that kind.
    target_sum
        For log-normalised values, a typical cell's total before the logarithm; otherwise 0.
    detection_rates
        The fraction of the cells in which each feature is not 0.
    aliases
        The features' other names, as :func:`scgenot.pp.gene_names.aliases` gives them.
    positions
        For peaks, names like ``chr1:100-600``.
    scaled_zeros
        For scaled values, the value that each feature's zeros became.
    n_centred
        The number of training cells if they were centred on their own, and otherwise 0.
    """

    names: np.ndarray
    kind: str
    layer: str | None
    target_sum: float
    detection_rates: np.ndarray | None = None
    aliases: list[np.ndarray] = field(default_factory=list)
    positions: np.ndarray | None = None
    scaled_zeros: np.ndarray | None = None
    n_centred: int = 0

    @classmethod
    def of(cls, matrix: Matrix) -> "Features":
        """Record the features of a training matrix."""
        _, values = matrix.subsample(most=_CELLS_FOR_DETECTION)
        detection_rates = _count_detections(values) / values.shape[0]
        modality = detect_modality(matrix)
        is_scaled = matrix.kind == "scaled"
        is_found_unasked = not matrix.asked and matrix.layer in ("X", *COUNT_LAYERS)
        return cls(
            names=matrix.names.to_numpy(dtype=str),
            kind="measured" if modality == "measurements" else matrix.kind,
            layer=None if is_found_unasked else matrix.layer,
            target_sum=estimate_target_sum(matrix.preview) if matrix.kind == "log" else 0.0,
            detection_rates=detection_rates.astype(np.float32),
            aliases=[names.astype(str) for names in aliases(matrix.var)],
            positions=peak_names(peak_coordinates(matrix.var)) if modality == "peaks" else None,
            scaled_zeros=separate_scaling.scaled_zeros(matrix.preview) if is_scaled else None,
            n_centred=matrix.n_obs if is_scaled and _is_centred(matrix) else 0,
        )

    @property
    def peaks(self) -> np.ndarray:
        """The features' genomic positions as names, or their own names if no positions were recorded."""
        return self.names if self.positions is None else self.positions

    def align(self, adata: AnnData, label: str = "adata", *, as_given: bool = False) -> "Aligned":
        """Find the training features in `adata`, and check that it was processed like the training cells.

        Set `as_given` if the values are used without normalisation. They may then be an embedding, whose range says
        nothing about how it was made, so they are checked less strictly.
        """
        matrix = self._open_matrix(adata, label)
        if self.kind != "measured":
            self._check_normalisation(matrix, as_given=as_given)

        mapping = self._mapping_from(matrix)
        if mapping is None:
            present = np.ones(len(self.names), bool)
        else:
            present = mapping.sum(axis=0) > 0
            self._check_missing(matrix, present)
            matrix = matrix.map_features(mapping, pd.DataFrame(index=self.names))

        self._check_scaling(matrix)
        is_zero_filled = self._find_zero_filled(matrix, present)
        return Aligned(matrix=matrix, present=present & ~is_zero_filled)

    def _open_matrix(self, adata: AnnData, label: str) -> Matrix:
        """The layer that the fit used, or else the matrix that holds the same kind of values."""
        require_cells(adata, label)
        if self.layer in layers_of(adata):
            return Matrix.choose(adata, self.layer, label)
        matrix = Matrix.choose(adata, label=label, kind=self.kind)
        if self.layer is not None:
            warn(
                f"{label} lacks the layer {self.layer!r} that the fit used, "
                f"so {matrix.where} is read in its place. "
                "Add that layer, unless both are in the same units."
            )
        return matrix

    def _check_normalisation(self, matrix: Matrix, *, as_given: bool) -> None:
        has_enough_cells = matrix.n_obs >= MIN_CELLS_TO_JUDGE
        kinds = {matrix.kind, self.kind}
        # A few cells may lack a negative value, or any value, by chance.
        may_be_chance = matrix.preview.nnz == 0 or (not has_enough_cells and kinds == {"log", "scaled"})
        if len(kinds) == 1 or may_be_chance:
            if has_enough_cells and not as_given:
                self._check_target_sum(matrix)
            return

        message = (
            f"{matrix.where} holds {KIND_NAMES[matrix.kind]}, "
            f"but the training cells held {KIND_NAMES[self.kind]}. "
            "Give new cells at the same stage of processing as the training cells."
        )
        if not as_given and kinds != {"counts", "linear"}:
            raise ValueError(message)
        if has_enough_cells and ("counts" in kinds or kinds == {"linear", "log"}):
            warn(message)

    def _check_target_sum(self, matrix: Matrix) -> None:
        if not self.target_sum:
            return
        target_sum = estimate_target_sum(matrix.preview)
        ratio = target_sum / self.target_sum
        if not 1 / _MAX_TARGET_SUM_RATIO < ratio < _MAX_TARGET_SUM_RATIO:
            warn(
                f"{matrix.where} seems to be normalised differently from the training cells: "
                f"before the logarithm a cell sums to about {target_sum:,.0f}, not {self.target_sum:,.0f}. "
                "Use the same target sum and logarithm, or fit on counts."
            )

    def _check_scaling(self, matrix: Matrix) -> None:
        if self.scaled_zeros is None or matrix.kind != "scaled":
            return
        zeros_differ = separate_scaling.scaled_zeros_differ(
            self.scaled_zeros, separate_scaling.scaled_zeros(matrix.preview)
        )
        # If the training cells were centred on their own, no other set of cells should be.
        must_not_be_centred = self.n_centred not in (0, matrix.n_obs)
        if zeros_differ or (must_not_be_centred and _is_centred(matrix)):
            warn(
                f"{matrix.where} seems to have been scaled on its own, "
                "which moves its cells to the middle of the training cells. "
                "Scale them by the training cells' means and standard deviations, or fit on counts."
            )

    def _mapping_from(self, matrix: Matrix) -> sparse.csr_array | None:
        """The matrix of shape ``(n_given, n_training)`` between the features, or `None` if they are the same."""
        given_aliases = aliases(matrix.var)
        if np.array_equal(matrix.names, self.names) and self._identifiers_agree(given_aliases[0]):
            return None

        training_peaks = parse_peaks(self.peaks)
        if mostly_have_positions(training_peaks):
            given_peaks = peak_coordinates(matrix.var)
            if has_position(given_peaks).any():
                return peak_map(given_peaks, training_peaks)

        given_columns = find_features(
            wanted_names=self.names,
            wanted_aliases=self.aliases,
            offered_names=matrix.names.to_numpy(),
            offered_aliases=given_aliases,
        )
        matched = np.flatnonzero(given_columns >= 0)
        return sparse.csr_array(
            (np.ones(len(matched), np.float32), (given_columns[matched], matched)),
            shape=(len(matrix.names), len(self.names)),
        )

    def _identifiers_agree(self, identifiers: np.ndarray) -> bool:
        """Whether these are the training features' identifiers, in order, or there is nothing to compare."""
        if not self.aliases or not identifiers.any():
            return True
        return np.array_equal(identifiers, self.aliases[0])

    def _check_missing(self, matrix: Matrix, present: np.ndarray) -> None:
        """Warn if training features are missing, and raise if they carry too much of the signal."""
        if present.all():
            return
        missing = self.names[~present]
        cause = (
            f"{matrix.label} lacks {len(missing):,} of the {len(present):,} training features "
            f"({1 - present.mean():.1%}), such as {examples(missing, 3)}"
        )
        weights = None
        if self.detection_rates is not None:
            weights = self.detection_rates + 1e-9
        missing_signal = np.average(~present, weights=weights)
        if missing_signal > _MAX_MISSING_SIGNAL:
            advice = self._advice_for_missing(matrix, present)
            raise ValueError(f"{cause}; its features are named like {examples(matrix.names[:3])}. {advice}")
        warn(f"{cause}. {_TREATED_AS_AVERAGE}")

    def _advice_for_missing(self, matrix: Matrix, present: np.ndarray) -> str:
        # A matrix of several assays lists its peaks last.
        both_have_peaks = _begin_with_peaks(self.peaks) and _begin_with_peaks(matrix.names[::-1])
        if not both_have_peaks:
            return "Give cells of the same assay with the same feature names, or fit on the features that both have."
        most_possible = min(len(present), len(matrix.names))
        if present.sum() < _MAX_CHANCE_OVERLAP * most_possible:
            return "Its peaks hardly overlap the model's, so they seem to be of another genome build. Lift them over."
        return "Count the cells' fragments into the model's peaks: pass the fragments file in place of the matrix."

    def _find_zero_filled(self, matrix: Matrix, present: np.ndarray) -> np.ndarray:
        """Mark the features that hold only the zeros of an outer join. Warn of them, and raise if they are many."""
        no_features = np.zeros(len(present), bool)
        rates = self.detection_rates
        if rates is None:
            return no_features

        observed = _count_detections(matrix.preview)
        # Scale the training rates to these cells' depth, but never above the training cells' own.
        detected_rate = rates[observed > 0].sum() or 1.0
        expected = rates * present * observed.sum() / detected_rate
        expected = np.minimum(expected, rates * matrix.preview.shape[0])
        absent_fraction = zero_filled_fraction(observed, expected)
        if not absent_fraction:
            return no_features

        _, values = matrix.subsample(most=_CELLS_FOR_DETECTION)
        is_zero_filled = (values.sum(axis=0) == 0) & (expected > 1)
        cause = (
            f"About {absent_fraction:.0%} of the training features, "
            f"such as {examples(self.names[is_zero_filled], 3)}, "
            f"are zero in every cell of {matrix.label}, as after an outer join."
        )
        if absent_fraction > _MAX_MISSING_SIGNAL:
            raise ValueError(f"{cause} Give cells in which they were measured, or fit on the features that both have.")
        warn(f"{cause} {_TREATED_AS_AVERAGE}")
        return np.asarray(is_zero_filled)


def _count_detections(values: sparse.csr_array) -> np.ndarray:
    """The number of cells in which each feature is not 0."""
    return np.bincount(values.indices, minlength=values.shape[1])


def _begin_with_peaks(names: np.ndarray | pd.Index) -> bool:
    peaks = parse_peaks(names[:_NAMES_TO_INSPECT])
    return bool(has_position(peaks).any())


def _is_centred(matrix: Matrix) -> bool:
    single_sample = np.zeros(matrix.n_obs, int)
    return separate_scaling.centred_within(matrix, single_sample)


@dataclass(frozen=True)
class Aligned:
    """New cells with the training features as columns. The features that are not `present` hold zeros."""

    matrix: Matrix
    present: np.ndarray

    def apply(self, function: Callable[[sparse.csr_array], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Apply `function` to the cells in chunks.

        Returns
        -------
        Its rows for all cells, as float32, and a mask of the cells that have no value at all.
        """

        def rows_and_empty(chunk: sparse.csr_array) -> list[np.ndarray]:
            return [np.asarray(function(chunk), np.float32), np.diff(chunk.indptr) == 0]

        results, is_empty = self.matrix.map_chunks(rows_and_empty)
        return results, is_empty
