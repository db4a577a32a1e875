"""What a matrix's features are: peaks, genes, proteins, or the dimensions of an embedding."""

import re

import pandas as pd

from scgenot.pp.matrix import Matrix
from scgenot.pp.peaks import find_column, parse_peaks, peak_coordinates

DIMENSION = re.compile(r"(x_)?(pca?|topic|lsi|umap|tsne|dc|dim|factor|latent|component|spring)[_ .-]?\d+", re.I)
_ANTIBODY = re.compile(r"^(adt[_-])?(hu\.|ms\.)?(CD\d+|Ig[A-Z]|HLA)|totalseq|^(adt|prot)[_-]|[_-](adt|prot)$", re.I)
_TYPES = {"peaks": "peaks", "atac": "peaks", "antibody capture": "proteins", "adt": "proteins"}
# Embeddings have at most this many dimensions, and antibody panels at most a few hundred.
_FEW_FEATURES = 100
_LARGEST_PANEL = 500


def detect(matrix: Matrix) -> str:
    """``"peaks"``, ``"proteins"``, ``"embedding"``, or else ``"genes"``."""
    var = matrix.var.iloc[:: max(1, len(matrix.var) // 2000)]
    names = pd.Series(var.index.astype(str), dtype=object)
    column = find_column(var, ("feature_types", "feature_type"))
    if column is not None:
        types = var[column].astype(str).str.lower().map(_TYPES).value_counts()
        if len(types) and types.iloc[0] > len(var) / 2:
            return str(types.index[0])
    if parse_peaks(names)["chrom"].notna().mean() >= 0.5 or names.str.contains("peak", case=False).mean() >= 0.5:
        return "peaks"
    # Genes may have coordinates too, but they are far longer than peaks.
    placed = peak_coordinates(var).dropna()
    if len(placed) >= len(var) / 2 and (placed["end"] - placed["start"]).median() <= 2000:
        return "peaks"
    if all(DIMENSION.fullmatch(name) for name in names):
        return "embedding"
    if len(matrix.var) <= _LARGEST_PANEL and sum(bool(_ANTIBODY.search(name)) for name in names) >= 0.4 * len(names):
        return "proteins"
    return "embedding" if len(matrix.var) <= _FEW_FEATURES and matrix.kind != "counts" else "genes"
