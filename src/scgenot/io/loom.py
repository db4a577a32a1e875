"""Loom files, which are HDF5. Their own library has no wheel, and anndata is dropping its reader."""

import html
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

_ENTRIES_A_CHUNK = 2**24


def read_loom(path: Path) -> AnnData:
    """The cells as anndata's reader gave them: velocyto's ``spliced`` layer is ``.X``, if there is one."""
    with h5py.File(path, "r") as file:
        layers = {name: _matrix(values) for name, values in file.get("layers", {}).items()}
        values = _matrix(file["matrix"])
        obs, obsm = _attributes(file["col_attrs"], "CellID", values.shape[0])
        var, varm = _attributes(file["row_attrs"], "Gene", values.shape[1])
    if "spliced" in layers:
        layers["matrix"] = values
        values = layers["spliced"].copy()
    return AnnData(values, obs, var, obsm=obsm, varm=varm, layers=layers)


def _matrix(stored: h5py.Dataset) -> sparse.csr_matrix:
    """Cells by genes, from a dense matrix of genes by cells."""
    n_genes, n_cells = stored.shape
    step = max(1, _ENTRIES_A_CHUNK // max(n_genes, 1))
    parts = [
        sparse.csr_matrix(stored[:, start : start + step].T, dtype=np.float32) for start in range(0, n_cells, step)
    ]
    return sparse.vstack(parts, format="csr")


def _attributes(group: h5py.Group, names_key: str, size: int) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """The attributes with one value a row, as a table that `names_key` indexes; and the others."""
    columns, arrays = {}, {}
    for key, stored in group.items():
        if h5py.check_string_dtype(stored.dtype):
            # Before its version 3, the format held other letters than ASCII as XML's entities.
            values = np.vectorize(html.unescape, otypes=[object])(stored.asstr("utf-8", "replace")[()])
        else:
            values = stored[()]
        if values.size == size:
            columns[key] = values.ravel()
        else:
            arrays[key] = values
    name = names_key if names_key in columns else None
    index = pd.Index(np.asarray(columns.pop(names_key, np.arange(size)), dtype=str), dtype=object, name=name)
    return pd.DataFrame(columns, index), arrays
