"""Recognising what a matrix's features are: peaks, genes, proteins, measurements, or the dimensions of an embedding."""

import re
from typing import Literal

import numpy as np
import pandas as pd

from scgenot._messages import examples, logger
from scgenot.pp.atac.peaks import find_column, has_position, mostly_have_positions, parse_peaks, peak_coordinates
from scgenot.pp.matrix import Matrix
from scgenot.pp.value_kinds import MAX_LOG_VALUE, are_log_normalised_counts

#: Measurements are dense values, each in a unit of its own, such as those of electrophysiology or morphology.
Modality = Literal["peaks", "genes", "proteins", "embedding", "measurements"]

#: The name of a dimension of an embedding, such as ``PC1``.
DIMENSION_NAME = re.compile(
    r"(x_)?(pca?|topic|lsi|umap|tsne|dc|dim|factor|latent|component|spring)[_ .-]?\d+",
    re.IGNORECASE,
)
_ANTIBODY_NAME = re.compile(
    r"(^|[\W_])(CD\d+|Ig[A-Z]|HLA)"
    r"|total(seq|[abc]$)"
    r"|^(adt|prot|anti)[\W_]"
    r"|[\W_](adt|prot|pabo)$",
    re.IGNORECASE,
)
_PEAK_NAME = r"(chr)?\w{1,2}[:_-]\d+[-_]\d+$"
# The probes and codewords by which Xenium, MERSCOPE and CosMx measure their own noise.
_CONTROL_TYPE = "negative control|genomic control|codeword"
_MODALITY_OF_FEATURE_TYPE = {
    "peaks": "peaks",
    "atac": "peaks",
    "antibody capture": "proteins",
    "adt": "proteins",
    "gene expression": "genes",
    "gex": "genes",
    "rna": "genes",
}

#: Embeddings have at most this many dimensions.
MAX_EMBEDDING_DIMENSIONS = 100
# Antibody panels have hundreds of features, and profiles of morphology thousands.
_MAX_PANEL_SIZE = 500
_MAX_MEASUREMENTS = 2000
# This few dimensions are a layout, whatever their names.
_MAX_LAYOUT_DIMENSIONS = 3

# The names of about this many features are inspected.
_FEATURES_TO_INSPECT = 2000
# Genes may have coordinates too: of their bodies, which are far longer than peaks, or of their starts.
_PEAK_WIDTH_RANGE = (50, 2000)
# A matrix holds both peaks and genes if each makes up more than this fraction of the names.
_MIN_ASSAY_FRACTION = 0.02

# A panel has at least this fraction of names that look like antibodies.
_MIN_ANTIBODY_FRACTION = 0.4
# A cytometry panel may be mostly signalling proteins, so a few surface markers are enough to recognise it.
_MIN_MARKER_FRACTION = 0.1
# The axes of one embedding, or the markers of a transformed panel, differ less in spread than units make them.
_MAX_SPREAD_RATIO = 100
# Measurements are seldom exactly 0, unlike expression. These are the fractions of zeros that tell them apart, among
# many features and among few.
_MAX_ZEROS_IN_MEASUREMENTS = 0.1
_MIN_ZEROS_IN_LOG_VALUES = 0.05


def detect_modality(matrix: Matrix) -> Modality:
    """Recognise what the features are: by their declared type, then by their names, then by their values."""
    n_features = len(matrix.var)
    step = max(1, n_features // _FEATURES_TO_INSPECT)
    var = matrix.var.iloc[::step]
    names = pd.Series(var.index.astype(str), dtype=object)

    declared = _declared_type(var)
    if declared == "peaks" or (declared is None and _look_like_peaks(var, names)):
        return "peaks"
    if all(DIMENSION_NAME.fullmatch(name) for name in names):
        return "embedding"

    n_antibodies = sum(_ANTIBODY_NAME.search(name) is not None for name in names)
    antibody_fraction = n_antibodies / len(names)
    if declared is None:
        is_panel = n_features <= _MAX_PANEL_SIZE and antibody_fraction >= _MIN_ANTIBODY_FRACTION
    else:
        is_panel = declared == "proteins"
    molecules: Modality = "proteins" if is_panel else "genes"

    is_sequenced = (
        matrix.kind == "counts"
        or declared == "genes"
        or n_features > _MAX_MEASUREMENTS
        or are_log_normalised_counts(matrix.preview)
    )
    if is_sequenced:
        return molecules
    if n_features > MAX_EMBEDDING_DIMENSIONS:
        return "measurements" if _are_dense_in_many_units(matrix) else molecules

    has_markers = is_panel or antibody_fraction > _MIN_MARKER_FRACTION
    if _are_ready_to_use(matrix, names, has_markers=has_markers):
        return "proteins" if is_panel else "embedding"
    return "measurements"


def _declared_type(var: pd.DataFrame) -> str | None:
    """The type that ``.var`` declares for most of the features, if any."""
    type_counts = _feature_types(var).value_counts()
    if len(type_counts) and type_counts.iloc[0] > len(var) / 2:
        return str(type_counts.index[0])
    return None


def _look_like_peaks(var: pd.DataFrame, names: pd.Series) -> bool:
    """Whether most features are named as peaks, or have coordinates that span the width of a peak."""
    if mostly_have_positions(parse_peaks(names)):
        return True
    if names.str.contains("peak", case=False).mean() >= 0.5:
        return True
    located = peak_coordinates(var).dropna()
    if len(located) < len(var) / 2:
        return False
    narrowest, widest = _PEAK_WIDTH_RANGE
    median_width = (located["end"] - located["start"]).median()
    return bool(narrowest <= median_width <= widest)


def _share_one_unit(values: np.ndarray) -> bool:
    """Whether the features have similar spreads, leaving out the twentieth at either extreme."""
    spreads = values.std(axis=0)
    spreads = np.sort(spreads[spreads > 0])
    if len(spreads) == 0:
        return True
    n_trimmed = len(spreads) // 20
    smallest = spreads[n_trimmed]
    largest = spreads[-1 - n_trimmed]
    return bool(largest < _MAX_SPREAD_RATIO * smallest)


def _are_dense_in_many_units(matrix: Matrix) -> bool:
    values = matrix.preview.toarray()
    is_dense = (values == 0).mean() < _MAX_ZEROS_IN_MEASUREMENTS
    return bool(is_dense and not _share_one_unit(values))


def _are_ready_to_use(matrix: Matrix, names: pd.Series, *, has_markers: bool) -> bool:
    """Whether a few features are an embedding or a transformed panel, which need no standardisation."""
    values = matrix.preview.toarray()
    if not _share_one_unit(values):
        return False
    if names.str.isdigit().all() or len(matrix.var) <= _MAX_LAYOUT_DIMENSIONS:
        return True
    is_on_log_scale = np.abs(values).max() <= MAX_LOG_VALUE
    has_zeros = (values == 0).mean() > _MIN_ZEROS_IN_LOG_VALUES
    return bool(is_on_log_scale and (has_markers or has_zeros or matrix.asked))


def _feature_types(var: pd.DataFrame) -> pd.Series:
    """Each feature's type as Cell Ranger declares it: ``"peaks"``, ``"genes"``, ``"proteins"``, or its own text.

    All entries are missing if `var` declares no types.
    """
    column = find_column(var, ("feature_types", "feature_type"))
    if column is not None:
        texts = var[column].astype(str).str.lower()
        # Other tools keep a gene's biotype under this name.
        if texts.isin(list(_MODALITY_OF_FEATURE_TYPE)).any():
            return texts.replace(_MODALITY_OF_FEATURE_TYPE)
    return pd.Series(None, index=var.index, dtype=object)


def _names_peaks_and_genes(var: pd.DataFrame) -> bool:
    step = 1 + len(var) // _FEATURES_TO_INSPECT
    names = var.index[::step].astype(str)
    peak_fraction = names.str.match(_PEAK_NAME).mean()
    return bool(_MIN_ASSAY_FRACTION < peak_fraction < 1 - _MIN_ASSAY_FRACTION)


def _are_controls(var: pd.DataFrame) -> np.ndarray:
    """Which features are declared to be control probes or blanks."""
    types = _feature_types(var)
    control_types = [name for name in types.dropna().unique() if re.search(_CONTROL_TYPE, name)]
    return np.asarray(types.isin(control_types))


def assay_masks(var: pd.DataFrame) -> dict[str, np.ndarray]:
    """The assays that one matrix holds, each with the mask of its features. Empty if it holds only one.

    Control probes and blanks belong to no assay.
    """
    types = _feature_types(var).mask(_are_controls(var))
    if types.isna().all() and _names_peaks_and_genes(var):
        is_peak = has_position(parse_peaks(var.index))
        types = pd.Series(np.where(is_peak, "peaks", "genes"))
    if types.nunique() <= 1:
        return {}
    return {assay: (types == assay).to_numpy() for assay in types.dropna().unique()}


def one_assay(matrix: Matrix, wanted: tuple[str, ...] = ("genes", "peaks", "proteins")) -> Matrix:
    """Of a matrix with several assays, such as Cell Ranger ARC's, the first that is `wanted`; otherwise the matrix.

    Control probes and blanks are left out, unless there is nothing else.
    """
    masks = assay_masks(matrix.var)
    for assay in wanted:
        if assay in masks:
            logger.info(
                "%s holds the feature types %s, of which the %s are used.",
                matrix.where,
                examples(masks),
                assay,
            )
            return matrix.select_features(masks[assay])

    is_control = _are_controls(matrix.var)
    if is_control.any() and not is_control.all():
        controls = matrix.var.index[is_control]
        logger.info("%s holds control probes or blanks, which are not used: %s.", matrix.where, examples(controls, 2))
        return matrix.select_features(~is_control)
    return matrix
