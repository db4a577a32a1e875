"""Gene coordinates from a GTF, GFF3 or BED file, or from a table."""

import os
import re
from collections.abc import Iterable
from itertools import chain, islice
from pathlib import Path
from typing import TypeAlias
from urllib.parse import unquote

import numpy as np
import pandas as pd

from scgenot._messages import examples, logger
from scgenot._text import PathLike, find_separator, is_content, open_text, split
from scgenot.pp.names import ID_COLUMNS, SYMBOL_COLUMNS
from scgenot.pp.peaks import find_column

#: Gene coordinates as the user gives them.
Genes: TypeAlias = PathLike | pd.DataFrame

_COLUMNS = {
    "chrom": (
        "chrom",
        "chr",
        "chromosome",
        "seqnames",
        "seqname",
        "seqid",
        "chromosome_name",
        "chromosome/scaffold name",
    ),
    "start": ("start", "chromstart", "txstart", "gene_start", "start_position", "gene start (bp)"),
    "end": ("end", "chromend", "txend", "stop", "gene_end", "end_position", "gene end (bp)"),
    "name": (*SYMBOL_COLUMNS, "external_gene_name", "name2", "gene", "name"),
    "id": (*ID_COLUMNS, "gene stable id"),
    "strand": ("strand",),
}
_STRANDS = {"+": "+", "-": "-", "−": "-", "–": "-", "1": "+", "+1": "+", "-1": "-", "1.0": "+", "-1.0": "-"}
_ATTRIBUTE = re.compile(r'(\w+)\s*[ =]\s*"*([^";]*)')
_POSITION = re.compile(r"\d+(?:[.,]0{1,2})?|\d{1,3}(?:[,.' \xa0\u202f’]\d{3})+(?:[.,]0{1,2})?|\d(?:[.,]\d+)?[eE]\+?\d+")
_SKIPPED = re.compile(r"\s*\"?(#|track\b|browser\b|sep=)", re.IGNORECASE)


def read_genes(genes: Genes, *, encoding: str | None = None) -> pd.DataFrame:
    """Read gene coordinates. Genes without any are counted and left out.

    Parameters
    ----------
    genes
        A GTF, GFF3 or BED file, gzipped or not, or a table with named columns. A BED file may have its strand in the
        fifth column or the sixth.
    encoding
        That of the file, if it is not detected.

    Returns
    -------
    A data frame with ``chrom``, ``start`` (counted from 0), ``end``, ``name``, ``id`` and ``strand``.

    Examples
    --------
    >>> import scgenot as sg
    >>> atac, rna, genes = sg.datasets.simulate_multiome(200, n_genes=50)
    >>> genes.to_csv("genes.csv", index=False)
    >>> len(sg.pp.read_genes("genes.csv"))
    50
    """
    if isinstance(genes, pd.DataFrame):
        return _tidy(_named(genes, "genes"), "genes")
    if not isinstance(genes, str | os.PathLike):
        raise TypeError(f"genes must be a GTF, GFF3 or BED file or a data frame, not {type(genes).__name__}.")
    name = Path(genes).name
    with open_text(genes, encoding) as stream:
        lines = filter(is_content, stream)
        top = list(islice(lines, 1000))
        body = [line for line in top if not _SKIPPED.match(line)]
        fields = [re.split(r"[\s,;|\"]+", line.strip('" \n')) for line in body]
        # Attributes hold separators of their own, so a GTF is known by the place of its strand and frame.
        is_gff = any(
            re.search(r"[-+.?]\W+[.012]\W+\w+[ =]", line) and len(row) > 8
            for line, row in zip(body, fields, strict=True)
        )
        separator = "\t" if is_gff and "\t" in body[-1] else find_separator(body)
        if is_gff:
            return _tidy(_from_gff(chain(top, lines), separator), name)
        rows = list(split(chain(top, lines), separator))
    first = next(
        (i for i, row in enumerate(rows) if sum(map(_is_position, row)) >= 2 and not _SKIPPED.match(row[0])), None
    )
    if first is None:
        raise ValueError(
            f"{name} holds no gene coordinates. Give a GTF, GFF3 or BED file (chromosome, start, end, name)."
        )
    table = pd.DataFrame([row for row in rows[first:] if not _SKIPPED.match(row[0])])
    for header in reversed(rows[:first]):
        named = table.rename(columns=dict(enumerate(header)))
        if all(find_column(named, _COLUMNS[column]) is not None for column in ("chrom", "start", "end")):
            return _tidy(_named(named, name), name)
    return _tidy(_named(table, name), name)


def _is_position(text: str) -> bool:
    return _POSITION.fullmatch(text) is not None


def _from_gff(lines: Iterable[str], separator: str) -> pd.DataFrame:
    """Genes are the ``gene`` records; a file without any has them as the span of their transcripts or exons."""
    genes: list[tuple[str, ...]] = []
    parts: list[tuple[str, ...]] = []
    for line in lines:
        row = line.rstrip("\n").split("\t", 8) if separator == "\t" else next(split([line], separator))
        if len(row) < 9 or _SKIPPED.match(line):
            continue
        is_gene = row[2].strip('" ').lower().endswith("gene")
        if is_gene or not genes:
            found = {key.lower(): unquote(value.strip()) for key, value in _ATTRIBUTE.findall(" ".join(row[8:]))}
            identifier = found.get("gene_id") or (found.get("id", "").removeprefix("gene:") if is_gene else "")
            name = found.get("gene_name") or found.get("gene") or (is_gene and found.get("name")) or identifier
            (genes if is_gene else parts).append(
                tuple(v.strip('" ') for v in (row[0], *row[3:5], name, identifier, row[6]))
            )
    table = pd.DataFrame(genes or parts, columns=list(_COLUMNS))
    table = table.assign(start=_positions(table["start"]) - 1, end=_positions(table["end"]))
    spans = table.groupby(["chrom", "name", "id", "strand"], sort=False).agg({"start": "min", "end": "max"})
    return spans.reset_index()


def _named(table: pd.DataFrame, source: str) -> pd.DataFrame:
    """Find the columns by name, or by their place if they are only numbered."""
    found = {column: find_column(table, names) for column, names in _COLUMNS.items()}
    if all(isinstance(column, int) for column in table.columns):
        table = table.loc[:, table.replace("", None).notna().any()]
        found = dict(zip(("chrom", "start", "end", "name"), table.columns, strict=False))
        signed = (
            c for c in table.columns[4:6][::-1] if table[c].astype(str).str.lstrip("'").isin([*_STRANDS]).mean() > 0.5
        )
        found["strand"] = next(signed, None)
    columns = {column: table[own].to_numpy() for column, own in found.items() if own is not None}
    if "name" not in columns and ("id" in columns or not pd.api.types.is_numeric_dtype(table.index)):
        columns["name"] = columns.get("id", table.index.to_numpy())
    if missing := [column for column in ("chrom", "start", "end", "name") if column not in columns]:
        raise ValueError(
            f"{source} has no column for {' or '.join(missing)}; its columns are {examples(table.columns, 8)}. "
            "Genes need chrom, start, end and name, and should have strand."
        )
    return pd.DataFrame(columns)


def _positions(values: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(values):
        return values.astype(float)
    text = values.astype(str).str.strip()
    grouped = text.str.replace(
        r"(?<=\d)[,.' \xa0\u202f’](?=\d{3}(?![\deE]))".replace(r"\u202f", "\u202f"), "", regex=True
    )
    return pd.to_numeric(grouped.str.replace(",", "."), errors="coerce")


def _tidy(table: pd.DataFrame, source: str) -> pd.DataFrame:
    table = table.reindex(columns=list(_COLUMNS))
    for column in ("chrom", "name", "id", "strand"):
        table[column] = pd.Series([None if pd.isna(v) else str(v).strip() or None for v in table[column]], dtype=object)
    start, end = _positions(table["start"]), _positions(table["end"])
    table["start"], table["end"] = np.minimum(start, end), np.maximum(start, end)
    table["strand"] = [_STRANDS.get(str(strand).lstrip("'"), ".") for strand in table["strand"]]
    table["name"] = table["name"].where(table["name"].notna(), table["id"])
    usable = table[["chrom", "start", "end", "name"]].notna().all(axis=1)
    if not usable.any():
        raise ValueError(f"{source} holds no gene with a chromosome, a start, an end and a name. Check its columns.")
    if not usable.all():
        logger.info("%s: left out %d rows without a name or coordinates.", source, (~usable).sum())
    return table[usable].astype({"start": np.int64, "end": np.int64}).reset_index(drop=True)
