"""The tables of an instrument: one of counts, and one of cells with their positions."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from scgenot._keys import storable_name
from scgenot._labels import label_text
from scgenot._messages import examples, import_extra, warn
from scgenot.io.spatial.platforms import COSMX, SPACE_RANGER, Platform
from scgenot.io.tables import Row, TextTable, open_table, parse_column
from scgenot.io.text_matrix import read_rows
from scgenot.pp.cells import unique_names

# MERSCOPE and CosMx tell their control probes from genes only by name.
_CONTROL_NAME = r"(blank|negprb|negative|systemcontrol|falsecode)[-_. ]?\d+"
# In a table of counts, columns with these headings are no genes.
_LABEL_HEADINGS = ("", "cell", "cell_id", "entityid", "fov", "slide", "slide_id")


def read_text_counts(path: Path, platform: Platform, text: dict[str, Any]) -> AnnData:
    """Read a table with a row for each cell. Names stay text, since a float cannot hold MERSCOPE's 18 digits."""
    with open_table(path, **text) as table:
        name_positions = _name_positions(table.header, platform, path)
        gene_positions = [
            position
            for position, heading in enumerate(table.header)
            if position not in name_positions and heading.lower() not in _LABEL_HEADINGS
        ]
        genes = [table.header[position] for position in gene_positions]
        if not genes:
            raise ValueError(f"{path.name} has no column of a gene, only {examples(table.header)}. Export it again.")
        rows = _named_rows(table, name_positions, gene_positions)
        names, values = read_rows(replace(table, header=["cell", *genes], rows=rows))

    obs = pd.DataFrame(index=pd.Index(names, dtype=object))
    var = pd.DataFrame(index=unique_names(pd.Index(genes, dtype=object)))
    # CosMx writes the intensities of proteins in the same layout.
    if (values.data % 1 == 0).all():
        is_control = var.index.str.match(_CONTROL_NAME, case=False)
        var["feature_types"] = pd.Categorical(np.where(is_control, "Negative Control", "Gene Expression"))
    _require_distinct(obs.index, path)
    adata = AnnData(values, obs=obs, var=var)
    return _without_background(adata) if platform is COSMX else adata


def _named_rows(table: TextTable, name_positions: list[int], gene_positions: list[int]) -> Iterator[Row]:
    for row in table.rows:
        name = _cell_name(row[position] for position in name_positions)
        if not row[-1]:
            raise ValueError(
                f"{Path(table.path).name} is cut short or damaged: the row of the cell {name!r} ends early. "
                "Copy it again."
            )
        yield [name, *(row[position] for position in gene_positions)]


def _without_background(adata: AnnData) -> AnnData:
    """Move CosMx's cell 0, the transcripts of each field of view that lie in no cell, to ``.varm["background"]``."""
    is_background = adata.obs_names.str.startswith("0_")
    if not is_background.any():
        return adata
    cells = adata[~is_background].copy()
    fields_of_view = adata.obs_names[is_background].str.removeprefix("0_")
    cells.varm["background"] = adata[is_background].to_df().set_axis(fields_of_view).T
    return cells


def read_cell_table(path: Path, platform: Platform, text: dict[str, Any]) -> pd.DataFrame:
    """Read a table of cells, indexed by their names."""
    if ".parquet" in path.suffixes:
        table = _read_parquet(path)
        names = _cell_names(table, platform, path)
    else:
        with open_table(path, **text) as source:
            table = _as_text_frame(source, platform)
        names = _cell_names(table, platform, path)
        for position in range(table.shape[1]):
            table.isetitem(position, parse_column(table.iloc[:, position], source).array)

    name_positions = _name_positions(list(table.columns), platform, path)
    # A single column of names says no more than the index.
    if len(name_positions) == 1:
        table = table.drop(columns=table.columns[name_positions])
    _require_distinct(names, path)
    return table.set_axis(names)


def _read_parquet(path: Path) -> pd.DataFrame:
    pyarrow = import_extra("pyarrow", "spatial")
    try:
        return pd.read_parquet(path)
    except (OSError, pyarrow.ArrowException) as error:
        raise ValueError(f"{path.name} is cut short or damaged ({error}). Copy it again.") from None


def _as_text_frame(source: TextTable, platform: Platform) -> pd.DataFrame:
    header = source.header
    # Space Ranger wrote no header before version 2, whatever the file was renamed to since.
    if len(header) == len(platform.unnamed_columns) and header[1][:1].isdigit():
        return pd.DataFrame(list(chain([header], source.rows)), columns=platform.unnamed_columns, dtype=object)
    return pd.DataFrame(list(source.rows), columns=header, dtype=object)


def _cell_names(table: pd.DataFrame, platform: Platform, path: Path) -> pd.Index:
    positions = _name_positions(list(table.columns), platform, path)
    parts = [map(label_text, table.iloc[:, position].tolist()) for position in positions]
    return pd.Index([_cell_name(fields) for fields in zip(*parts, strict=True)], dtype=object)


def _cell_name(fields: Iterable[str]) -> str:
    """The fields joined, without the decimals that whole numbers get when a table is saved again."""
    return "_".join(field.removesuffix(".0") for field in fields)


def _name_positions(header: Row, platform: Platform, path: Path) -> list[int]:
    """Where the columns are that name a cell."""
    if len(platform.name_columns) > 1:
        return [_column_position(header, column, platform, path) for column in platform.name_columns]
    headings = [heading.lower() for heading in header]
    for column in (platform.name_columns[0].lower(), "cell"):
        if column in headings:
            return [headings.index(column)]
    return [0]


def _column_position(header: Row, column: str, platform: Platform, path: Path) -> int:
    # The exact spelling comes first: CosMx has both cell_ID and cell_id.
    if column in header:
        return header.index(column)
    headings = [heading.lower() for heading in header]
    if column.lower() in headings:
        return headings.index(column.lower())
    raise ValueError(
        f"{path.name} has no column {column!r}, but {examples(header)}. Give the file as {platform.name} wrote it."
    )


def _require_distinct(names: pd.Index, path: Path) -> None:
    if not names.is_unique:
        repeated = names[names.duplicated()].unique()
        raise ValueError(
            f"{path.name} has several rows for the cells {examples(repeated, 3)}. Give the instrument's file of one "
            "slide, and none that a spreadsheet saved: those round long names."
        )


def add_cell_table(adata: AnnData, table: pd.DataFrame, platform: Platform, path: Path) -> None:
    """Put a table's positions into ``.obsm["spatial"]`` and its other columns into ``.obs``, by the cells' names."""
    header = list(table.columns)
    xy_positions = [_column_position(header, column, platform, path) for column in platform.position_columns]
    is_listed = adata.obs_names.isin(table.index)
    if not is_listed.all():
        raise ValueError(
            f"{path.name} has no row for {(~is_listed).sum():,} of the {adata.n_obs:,} cells, such as "
            f"{examples(adata.obs_names[~is_listed][:2])}; it lists {examples(table.index, 2)}. "
            "It is cut short or from another run. Copy it again."
        )
    # Space Ranger lists every spot of the array, also those that were filtered out.
    if len(table) > adata.n_obs and platform is not SPACE_RANGER:
        uncounted = table.index.difference(adata.obs_names)
        warn(
            f"{path.name} lists {len(uncounted):,} cells that have no counts, such as {examples(uncounted[:2])}. "
            "They are left out. Check whether the file of counts is cut short."
        )

    rows = table.loc[adata.obs_names]
    adata.obsm["spatial"] = _as_positions(rows.iloc[:, xy_positions], path)
    for position, (column, values) in enumerate(rows.items()):
        if position not in xy_positions and column:
            is_number = pd.api.types.is_numeric_dtype(values)
            adata.obs[storable_name(column)] = values.to_numpy() if is_number else pd.Categorical(values.to_numpy())


def _as_positions(columns: pd.DataFrame, path: Path) -> np.ndarray:
    positions: np.ndarray = columns.apply(pd.to_numeric, errors="coerce").to_numpy(np.float64)
    is_missing = ~np.isfinite(positions).all(axis=1)
    if is_missing.any():
        raise ValueError(
            f"{path.name} has no numbers as {' and '.join(columns.columns)} for {is_missing.sum():,} cells, such as "
            f"{examples(columns.index[is_missing][:2])}. It is cut short or damaged. Copy it again."
        )
    return positions
