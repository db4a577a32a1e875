"""Genomic coordinates from feature names or from ``.var``."""

import re
from typing import Any

import numpy as np
import pandas as pd

# The two numbers are taken from the right, because contig names hold underscores and dashes.
_PEAK = re.compile(r"(\S+?)[:_.\- ](\d[\d,]*)[-_.:– ](\d[\d,]*)")
_CHROMOSOME_COLUMNS = ("chrom", "chr", "chromosome", "seqnames", "seqname")
_START_COLUMNS, _END_COLUMNS = ("start", "chromstart"), ("end", "chromend", "stop")


def chromosome_key(name: Any) -> str:
    """One spelling for ``chr1``, ``Chr1`` and ``1``, and for ``chrM`` and ``MT``."""
    key = str(name).strip().lower().removeprefix("chr")
    return "mt" if key == "m" else key


def parse_peaks(names: Any) -> pd.DataFrame:
    """Read positions from the names of peaks.

    Parameters
    ----------
    names
        Such as ``chr1:1-2``, ``chr1-1-2`` or ``1_1_2``.

    Returns
    -------
    The ``chrom``, ``start`` and ``end`` of each. A name that is no peak has no ``chrom``, and -1 for the others.

    Examples
    --------
    >>> parse_peaks(["chrUn_GL456239_100_600"]).iloc[0].tolist()[0]
    'chrUn_GL456239'
    """
    rows: list[tuple[str | None, int, int]] = []
    for name in names:
        match = _PEAK.fullmatch(str(name).strip())
        start, end = (int(match[i].replace(",", "")) for i in (2, 3)) if match else (0, 0)
        rows.append((match[1], start, end) if match and start < end < 2**40 else (None, -1, -1))
    return pd.DataFrame(rows, columns=["chrom", "start", "end"], index=pd.Index(names))


def peak_coordinates(var: pd.DataFrame) -> pd.DataFrame:
    """Coordinates from the names of `var`, or from its columns if the names hold none."""
    parsed = parse_peaks(var.index)
    columns = [find_column(var, names) for names in (_CHROMOSOME_COLUMNS, _START_COLUMNS, _END_COLUMNS)]
    if parsed["chrom"].notna().mean() >= 0.5 or None in columns:
        return parsed
    start, end = (pd.to_numeric(var[column], errors="coerce").fillna(-1).astype(np.int64) for column in columns[1:])
    chrom = var[columns[0]].astype(object).where((start >= 0).to_numpy() & (end > start).to_numpy(), None)
    return pd.DataFrame({"chrom": chrom.to_numpy(), "start": start.to_numpy(), "end": end.to_numpy()}, index=var.index)


def find_column(frame: pd.DataFrame, names: tuple[str, ...]) -> Any:
    """The column with the earliest of `names`, whatever its case and punctuation, or `None`."""
    plain = {plain_name(column): column for column in reversed(frame.columns)}
    return next((plain[plain_name(name)] for name in names if plain_name(name) in plain), None)


def plain_name(name: Any) -> str:
    """A name in lower case, with letters and digits only."""
    return re.sub(r"[\W_]", "", str(name).lower())
