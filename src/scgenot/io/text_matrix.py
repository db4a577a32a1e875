"""Matrices of counts in CSV or TSV files, with cells as rows or as columns."""

import re
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from scgenot._messages import examples, logger, warn
from scgenot._text import at_line
from scgenot.io.tables import MISSING_FIELDS, TextTable, open_table, unescape_formula
from scgenot.pp.atac.peaks import parse_peaks, plain_name
from scgenot.pp.modality import DIMENSION_NAME

# Only so many values are dense at a time.
_ENTRIES_PER_BLOCK = 2**20

_ANY_NUMBER = re.compile(r"-?\d+([.,]\d+)?([eE][-+]?\d+)?")
# The heading of a column of identifiers, as `plain_name` spells it.
_ID_HEADING = re.compile(
    r"(cell|barcode|event|object|spot|gene|entrez|ncbi|feature|peak|probe|row|sample|unnamed0?|x)*s?"
    r"(id|index|name|label|number|no)?s?"
)
# The headings of the first column that say what the rows are.
_CELL_HEADINGS = ("cell", "cells", "barcode", "barcodes", "cellid")
_FEATURE_HEADINGS = ("gene", "genes", "feature", "peak", "geneid")

_CELL_NAME = re.compile(r"[ACGT]{10,}|(^|[\W_])(cell|barcode|bc)[\W_]?\d", re.IGNORECASE)
_FEATURE_NAME = re.compile(
    r"^(ENS[A-Z]*G\d{6}|gene[\W_]?\d|(RP[LS]|CD|ZNF|ZFP|SLC|TMEM|LINC|HLA-|MT-|IL|KRT|COL)\w*\d)|peak",
    re.IGNORECASE,
)
# The pattern knows only the large families of genes, so a few matches are enough.
_MIN_FEATURE_FRACTION = 0.03
_N_NAMES_TO_JUDGE = 2000


def read_matrix(path: Path, cells: str | None, **options: Any) -> AnnData:
    """Read a matrix that has names in its first row, and usually in its first column.

    `cells` says whether the ``"rows"`` or the ``"columns"`` are cells. If it is None, the names decide. `options` are
    those of :func:`open_table`.
    """
    with open_table(path, **options) as table:
        row_names, values = read_rows(table)
    corner, *column_names = table.header

    if not _are_names(row_names, corner):
        logger.info("%s has no column of names, so its rows are numbered.", path.name)
        values = _prepend_column(row_names, values, table)
        row_names = [str(row) for row in range(len(row_names))]
        column_names = table.header
        corner = ""
    if "" in row_names:
        first_names = sorted(row_names)[:2]
        raise ValueError(
            f"{path.name} needs a name for every row in its first column, but has {examples(first_names)}."
        )
    if len(row_names) > 1 and row_names[-1].lower() in ("total", "sum"):
        warn(f"{path.name}: its last row, {row_names[-1]!r}, is left out.")
        row_names = row_names[:-1]
        values = values[:-1]

    if cells is None:
        cells = _find_cell_axis(row_names, column_names, corner, path.name)
        logger.info("%s: taking its %s as cells.", path.name, cells)
    if cells == "rows":
        return AnnData(values, obs=_annotation(row_names), var=_annotation(column_names))
    return AnnData(values.T.tocsr(), obs=_annotation(column_names), var=_annotation(row_names))


def read_rows(table: TextTable) -> tuple[list[str], sparse.csr_matrix]:
    """The first column as text, and the other columns as a matrix."""
    rows_per_block = 1 + _ENTRIES_PER_BLOCK // len(table.header)
    first_column = []
    blocks = []
    while rows := list(islice(table.rows, rows_per_block)):
        first_column += [row[0] for row in rows]
        numbers = np.stack([_parse_numbers(row, table) for row in rows])
        blocks.append(sparse.csr_matrix(numbers))
    if not blocks:
        raise ValueError(f"{Path(table.path).name} has a header, but no rows of numbers below it. Export it again.")
    return first_column, sparse.vstack(blocks, format="csr")


def _parse_numbers(row: list[str], table: TextTable) -> np.ndarray:
    """The fields after a row's name, which must all be finite numbers."""
    # One translation of the whole row is far faster than one for each field.
    joined = "\0".join(row[1:])
    fields = table.respell_number(joined).split("\0")
    try:
        values = np.array(fields, dtype=np.float32)
    except ValueError:
        values = pd.to_numeric(pd.Series(fields), errors="coerce").to_numpy(np.float32)

    is_finite = np.isfinite(values)
    if not is_finite.all():
        raise _not_a_number(row, 1 + int(is_finite.argmin()), table)
    return values


def _not_a_number(row: list[str], position: int, table: TextTable) -> ValueError:
    field = row[position]
    if field.lower() in MISSING_FIELDS:
        fix = "Fill it in; write 0 where nothing was counted."
    else:
        fix = "Keep metadata in a table of its own."
    line = at_line(table.path, row[0], table.encoding)
    return ValueError(
        f"{line}: row {row[0]!r}, column {table.header[position]!r} holds {field!r}, which is not a number. {fix}"
    )


def _are_names(first_column: list[str], heading: str) -> bool:
    """Whether the first column holds names. Numbers do if they count the rows, or if their `heading` says so."""
    if not heading or not all(_ANY_NUMBER.fullmatch(field) for field in first_column):
        return True
    are_distinct = len(set(first_column)) == len(first_column)
    if not are_distinct or not all(field.isdigit() for field in first_column):
        return False

    numbers = [int(field) for field in first_column]
    count_the_rows = numbers[0] <= 1 and (np.diff(numbers) == 1).all()
    return bool(count_the_rows or _ID_HEADING.fullmatch(plain_name(heading)))


def _prepend_column(fields: list[str], values: sparse.csr_matrix, table: TextTable) -> sparse.csr_matrix:
    """The matrix with the numbers `fields` as its first column."""
    numbers = np.array([table.respell_number(field) for field in fields], np.float32)
    column = sparse.csr_matrix(numbers[:, None])
    return sparse.hstack([column, values], format="csr")


def _find_cell_axis(row_names: list[str], column_names: list[str], corner: str, file_name: str) -> str:
    """Whether the ``"rows"`` or the ``"columns"`` are cells. The names decide, and the `corner` field breaks a tie."""
    row_score = _cell_score(row_names)
    column_score = _cell_score(column_names)
    if row_score != column_score:
        return "rows" if row_score > column_score else "columns"

    heading = plain_name(corner)
    if heading in _CELL_HEADINGS:
        return "rows"
    if heading in _FEATURE_HEADINGS:
        return "columns"
    raise ValueError(
        f"{file_name}: it is unclear whether the rows ({examples(row_names[:2])}) "
        f"or the columns ({examples(column_names[:2])}) are cells. "
        "Pass cells='rows' or cells='columns'; on the command line, --cells rows or --cells columns."
    )


def _cell_score(names: list[str]) -> int:
    """1 if these look like the names of cells, -1 if like those of features, and else 0."""
    step = max(1, len(names) // _N_NAMES_TO_JUDGE)
    names = names[::step]

    is_cell = [_CELL_NAME.search(name) is not None for name in names]
    if np.mean(is_cell) > 0.5:
        return 1
    is_feature = [bool(_FEATURE_NAME.search(name) or DIMENSION_NAME.fullmatch(name)) for name in names]
    if np.mean(is_feature) > _MIN_FEATURE_FRACTION:
        return -1
    chromosomes = parse_peaks(names)["chrom"].fillna("")
    is_peak = chromosomes.str.lower().str.startswith("chr")
    return -1 if is_peak.mean() > 0.5 else 0


def _annotation(names: list[str]) -> pd.DataFrame:
    """An ``.obs`` or a ``.var`` with these names and no columns."""
    return pd.DataFrame(index=pd.Index(map(unescape_formula, names), dtype=object))
