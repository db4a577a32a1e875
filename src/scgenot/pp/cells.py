"""The user's objects: whether they are cells, what their rows and columns are called, and who pairs with whom."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from scgenot._messages import examples, logger

# A barcode of 10x or of a split-pool method, without the sample's prefix or suffix.
_BARCODE = r"([ACGT]{12,})"


def require_cells(adata: Any, name: str) -> AnnData:
    """Return `adata`, if it is an AnnData with cells. Tables that were left on disk are read; matrices are not."""
    if not isinstance(adata, AnnData):
        raise TypeError(f"{name} must be an AnnData, not {type(adata).__name__}. Open files with sg.read(path).")
    if adata.n_obs == 0:
        raise ValueError(f"{name} is empty: it has no cells. Check the filter that produced it.")
    if not (isinstance(adata.obs, pd.DataFrame) and isinstance(adata.var, pd.DataFrame)):
        _become(adata, adata.copy() if adata.is_view else adata)
        adata.obs, adata.var = (as_frame(table) for table in (adata.obs, adata.var))
    return adata


def writable(adata: Any, name: str) -> AnnData:
    """Return `adata`, able to take results. Like any view, a subset of a backed file becomes an object of its own."""
    if require_cells(adata, name).is_view and adata.isbacked:
        logger.info("%s is a subset of a backed file, which cannot hold results, so it is read into memory.", name)
        _become(adata, adata.to_memory())
    return adata


def _become(adata: AnnData, other: AnnData) -> None:
    # This is how anndata and scanpy turn a view into an object of its own; there is no public name for it.
    if other is not adata:
        adata._init_as_actual(other)


def as_frame(table: Any) -> Any:
    """A table of ``read_lazy`` as a data frame; anything else as it is."""
    return table.to_memory() if hasattr(table, "iloc") and hasattr(table, "to_memory") else table


def named(table: pd.DataFrame) -> pd.DataFrame:
    """The table under its true names. Converters from Seurat number the rows, and leave the names in ``_index``."""
    if "_index" not in table:
        return table
    numbered = table.index.astype(str).str.fullmatch(r"\d+").all()
    names = pd.Index(table["_index"].astype(str), dtype=object).rename(None) if numbered else table.index
    return table.drop(columns="_index").set_axis(names)


def unique_names(names: Any) -> pd.Index:
    """The names, with repeats numbered as ``var_names_make_unique`` would."""
    index = pd.Index(np.asarray(names, dtype=str), dtype=object)
    if index.is_unique:
        return index
    repeat = index.to_series().groupby(level=0).cumcount().to_numpy()
    return unique_names([f"{name}-{k}" if k else name for name, k in zip(index, repeat, strict=True)])


def same_names(source: AnnData, target: AnnData) -> np.ndarray:
    """The rows, in two columns, of the cells that both objects have: by name, or else by the barcode in it."""
    names = [named(side.obs).index.astype(str) for side in (source, target)]
    for left, right in (names, [own.str.extract(_BARCODE, expand=False) for own in names]):
        # Cells of one name are told apart by nothing, so they pair with none.
        known = pd.Series(np.arange(len(right)), right)[~right.duplicated(keep=False) & right.notna()]
        found = known.reindex(left).fillna(-1).to_numpy(int)
        if len(rows := np.flatnonzero((found >= 0) & ~left.duplicated(keep=False))):
            return np.column_stack([rows, found[rows]])
    return np.zeros((0, 2), int)


def paired_rows(source: AnnData, target: AnnData) -> np.ndarray:
    """The rows, in two columns, of the same cells in two assays: by name, or by position if no names agree."""
    if named(source.obs).index.equals(named(target.obs).index):
        return np.column_stack([np.arange(source.n_obs)] * 2)
    if len(pairs := same_names(source, target)) > 1:
        if len(pairs) < max(source.n_obs, target.n_obs):
            logger.info("Using the %d cells that both assays have.", len(pairs))
        return pairs
    names = " against ".join(examples(side.obs_names[:2]) for side in (source, target))
    if source.n_obs != target.n_obs:
        raise ValueError(
            f"The two assays have no cells in common ({names}). Give the same cells, under the same names."
        )
    logger.info("The cells' names differ (%s), so they are paired by position.", names)
    return np.column_stack([np.arange(source.n_obs)] * 2)
