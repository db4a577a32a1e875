"""Reading cells, and their metadata, from any common file."""

import warnings
from pathlib import Path
from typing import Any

import anndata
import h5py
import numpy as np
import pandas as pd

from scgenot._keys import storable_name
from scgenot._labels import label_text
from scgenot._messages import examples, not_found, warn
from scgenot._text import PathLike, existing
from scgenot.io.cellranger import read_10x_folder
from scgenot.io.containers import is_on_disk, is_zarr, read_container
from scgenot.io.spatial.folders import find_slide_output, read_slide_output
from scgenot.io.spatial.store import find_table, read_store_table
from scgenot.io.tables import read_table
from scgenot.io.text_matrix import read_matrix
from scgenot.pp.atac.fragments import is_fragments

# Cell Ranger's feature type for each short name of a modality.
_FEATURE_TYPES = {
    "rna": "Gene Expression",
    "atac": "Peaks",
    "adt": "Antibody Capture",
    "prot": "Antibody Capture",
}
_R_SUFFIXES = (".rds", ".rda", ".rdata", ".h5seurat", ".qs")
_HDF5_SUFFIXES = (".h5ad", ".h5mu", ".h5", ".loom")
_BARCODE = "[ACGT]{12}"


def read(
    path: PathLike,
    *,
    obs: PathLike | None = None,
    modality: str | None = None,
    backed: bool = False,
    cells: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> Any:
    """Read ``.h5ad``, ``.h5mu``, zarr, a 10x ``.h5`` file or folder, ``.loom``, or CSV or TSV, gzipped or not.

    The output folders of Space Ranger, Xenium, MERSCOPE and CosMx, and the table of a SpatialData's store, are read
    with their positions in ``.obsm["spatial"]``.

    Parameters
    ----------
    path
        The file or folder.
    obs
        A table of cell metadata, with a column of cell names, to add to ``.obs``.
    modality
        Keep one modality of a MuData, or one feature type of a 10x file: ``"rna"``, ``"atac"``, ``"adt"`` or its name.
    backed
        Leave the matrices of an ``.h5ad`` or ``.h5mu`` file or a zarr store on disk, to be read in chunks.
    cells
        Whether the ``"rows"`` or the ``"columns"`` of a text matrix are cells, if its names do not tell.
    encoding, separator, decimal
        The encoding, the separator of fields and the decimal mark, for text files that do not make them clear.

    Returns
    -------
    An AnnData, or a MuData for a multimodal file without `modality`. The file is never changed.

    Examples
    --------
    >>> import scgenot as sg
    >>> atac, rna, genes = sg.datasets.simulate_multiome(200, n_genes=50)
    >>> rna.to_df().to_csv("counts.csv")
    >>> sg.read("counts.csv").shape
    (200, 50)
    """
    path = existing(path)
    text_options = {"encoding": encoding, "separator": separator, "decimal": decimal}
    with warnings.catch_warnings():
        # Old layouts and repeated names are ordinary here.
        for category in (FutureWarning, PendingDeprecationWarning, DeprecationWarning):
            warnings.simplefilter("ignore", category)
        warnings.filterwarnings("ignore", ".*names are not unique")

        data = _read_cells(path, backed, cells, text_options)
        if backed and not is_on_disk(data):
            warn(f"{path.name} is read into memory: only .h5ad, .h5mu and zarr can be left on disk.")
        if modality is not None:
            data = _select_modality(data, modality, path.name)

    if obs is not None:
        metadata = read_metadata(obs, data.obs_names, text_options)
        add_metadata(data, metadata, Path(obs).name)
    return data


def _read_cells(path: Path, backed: bool, cells: str | None, text_options: dict[str, Any]) -> Any:
    """Choose the reader for a file or folder, and call it."""
    uncompressed_name = path.name.lower().removesuffix(".gz")
    if uncompressed_name.endswith(_R_SUFFIXES):
        raise ValueError(
            f"{path.name} is an R file. Convert it to .h5ad in R, for example with zellkonverter::writeH5AD(sce, "
            "'cells.h5ad'); for a Seurat object, first sce <- Seurat::as.SingleCellExperiment(object)."
        )

    if cells not in (None, "rows", "columns"):
        raise ValueError(f"cells must be 'rows' or 'columns', not {cells!r}.")

    slide_output = None if is_zarr(path) else find_slide_output(path)
    if slide_output is not None:
        data = read_slide_output(slide_output, text_options)
    elif path.is_dir() or h5py.is_hdf5(path) or path.suffix.lower() in _HDF5_SUFFIXES:
        data = _read_folder_or_hdf5(path, backed)
    elif uncompressed_name.endswith(".mtx"):
        data = read_10x_folder(path.parent)
    elif is_fragments(path):
        raise ValueError(
            f"{path.name} is a fragments file, which holds no matrix yet. Count it into peaks, bins or genes with "
            "sg.pp.count_fragments(path, features), or pass its path to a fitted problem's predict."
        )
    else:
        return read_matrix(path, cells, **text_options)

    if cells == "columns":
        warn(f"cells='columns' is for text matrices. {path.name} records which axis holds its cells.")
    return data


def _read_folder_or_hdf5(path: Path, backed: bool) -> Any:
    try:
        if path.is_dir() and not is_zarr(path):
            return read_10x_folder(path)
        table_path = find_table(path)
        if table_path is not None:
            return read_store_table(table_path, backed=backed)
        return read_container(path, backed=backed)
    except (OSError, KeyError, EOFError) as error:
        raise ValueError(f"{path.name} is cut short, damaged or of another format ({error}). Copy it again.") from None


def _select_modality(data: Any, modality: str, file_name: str) -> anndata.AnnData:
    """One modality of a MuData, or the features of one type of an AnnData."""
    if hasattr(data, "mod"):
        if modality not in data.mod:
            raise not_found("The modality", modality, file_name, data.mod)
        return data.mod[modality]

    feature_types = pd.Series([], dtype=object)
    if "feature_types" in data.var:
        feature_types = data.var["feature_types"].astype(str)
    wanted_type = _FEATURE_TYPES.get(modality.lower(), modality)
    is_wanted = (feature_types.str.lower() == wanted_type.lower()).to_numpy()
    if not is_wanted.any():
        raise not_found("The modality", modality, f"the feature types of {file_name}", feature_types.unique())

    view = data[:, is_wanted]
    return view.to_memory() if data.isbacked else view.copy()


def read_metadata(path: PathLike, cells: pd.Index | None, text: dict[str, Any]) -> pd.DataFrame:
    """Read a table of cell metadata, indexed by its column of cell names.

    That is the column that names most of the `cells`; or, if they are not known, the one with most barcodes; or else
    the first. `text` holds the options of :func:`read_table`.
    """
    by_first_column = read_table(path, **text)
    n_names_in_first = _count_cell_names(by_first_column.index, cells)
    n_cells = len(by_first_column) if cells is None else len(cells)
    if n_names_in_first == n_cells:
        return by_first_column

    table = read_table(path, index=False, **text)
    n_columns = table.shape[1]
    n_names = [n_names_in_first]
    for position in range(1, n_columns):
        n_names.append(_count_cell_names(pd.Index(table.iloc[:, position]), cells))
    best = int(np.argmax(n_names))
    if best == 0:
        return by_first_column

    cell_names = pd.Index(map(label_text, table.iloc[:, best]), dtype=object)
    is_other_column = np.arange(n_columns) != best
    return table.iloc[:, is_other_column].set_axis(cell_names)


def _count_cell_names(values: pd.Index, cells: pd.Index | None) -> int:
    """How many of the `cells` are among the `values`, in any letter case; or without them, how many barcodes are."""
    texts = pd.Index(map(label_text, values), dtype=object)
    if cells is None:
        is_barcode = texts.unique().str.contains(_BARCODE)
        return int(is_barcode.sum())
    is_listed = cells.str.casefold().isin(texts.str.casefold())
    return int(is_listed.sum())


def add_metadata(cells: Any, table: pd.DataFrame, name: str) -> None:
    """Add a table's columns to the ``.obs`` of an AnnData, or of a MuData and its modalities.

    `name` is what messages call the table. Columns of text become categorical.
    """
    table = _rows_for_cells(table, cells.obs_names, name)
    modalities = getattr(cells, "mod", {}).values()
    for column, values in table.items():
        key = storable_name(column)
        cells.obs[key] = _as_obs_column(values)
        for modality in modalities:
            by_cell_name = values.set_axis(cells.obs_names)
            modality.obs[key] = _as_obs_column(by_cell_name.reindex(modality.obs_names))


def _rows_for_cells(table: pd.DataFrame, cell_names: pd.Index, table_name: str) -> pd.DataFrame:
    """A row for each cell, found by its name in any letter case. A cell that is not listed gets missing values."""
    wanted = cell_names.str.casefold()
    listed = table.index.str.casefold()
    # Tables in the cells' own order go row by row, even if names repeat.
    if wanted.equals(listed):
        return table
    if not listed.is_unique:
        repeated = table.index[listed.duplicated()]
        raise ValueError(f"{table_name} has several rows for {examples(repeated)}. Keep one for each cell.")

    is_listed = wanted.isin(listed)
    if not is_listed.any():
        raise ValueError(
            f"{table_name} names none of the cells: its first column has {examples(table.index[:2])}, "
            f"but the cells are {examples(cell_names[:2])}. Add a column of cell names."
        )
    if not is_listed.all():
        unlisted = cell_names[~is_listed]
        warn(f"{table_name} has no row for {len(unlisted):,} cells, such as {examples(unlisted, 2)}.")
    return table.set_axis(listed).reindex(wanted)


def _as_obs_column(values: pd.Series) -> Any:
    if pd.api.types.is_numeric_dtype(values):
        return values.array
    return pd.Categorical(values.array)
