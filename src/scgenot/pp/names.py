"""Matching features by name: genes by symbol or Ensembl identifier, and peaks in any spelling."""

import re
from typing import Any

import numpy as np
import pandas as pd

from scgenot.pp.peaks import chromosome_key, find_column, parse_peaks

SYMBOL_COLUMNS = ("gene_symbols", "gene_symbol", "symbol", "gene_name", "gene_names", "feature_name", "gene_short_name")
ID_COLUMNS = ("gene_ids", "gene_id", "ensembl_id", "ensembl", "ensembl_gene_id", "feature_id", "accession")
_VERSION = re.compile(r"^(ENS[A-Z]*\d+)\.\d+$")


def gene_key(name: Any) -> str:
    """One spelling for a gene: in capitals, so that mouse meets human, and without an Ensembl version."""
    return _VERSION.sub(r"\1", str(name).strip().upper())


def aliases(var: pd.DataFrame) -> list[np.ndarray]:
    """Every name of each feature: the index, then the symbols and identifiers that `var` has."""
    columns = [find_column(var, names) for names in (SYMBOL_COLUMNS, ID_COLUMNS)]
    return [var.index.to_numpy(dtype=object)] + [var[c].to_numpy(dtype=object) for c in columns if c is not None]


def match_genes(wanted: list[np.ndarray], offered: list[np.ndarray]) -> np.ndarray:
    """For each wanted gene, the position of an offered gene that shares one of its names, or -1."""
    known: dict[str, int] = {}
    for spell in (str, gene_key):
        for names in offered:
            for position in np.flatnonzero(pd.notna(names)):
                known.setdefault(spell(names[position]), int(position))
    known.pop("", None)
    found = np.full(len(wanted[0]), -1)
    for spell in (str, gene_key):
        for names in wanted:
            for index in np.flatnonzero((found < 0) & pd.notna(names)):
                found[index] = known.get(spell(names[index]), -1)
    return found


def find_features(wanted: np.ndarray, names: pd.Index, var: pd.DataFrame) -> np.ndarray:
    """The column of each wanted feature among `names`, or -1. Exact names come first, then other spellings."""
    positions = names.get_indexer(pd.Index(wanted, dtype=object))
    if (positions < 0).any():
        free = np.setdiff1d(np.arange(len(names)), positions)
        offered = [alias[free] for alias in (_peak_keys(names), *aliases(var))]
        missing = wanted[positions < 0].astype(object)
        positions[positions < 0] = np.append(free, -1)[match_genes([missing, _peak_keys(missing)], offered)]
    return np.asarray(positions)


def _peak_keys(names: Any) -> np.ndarray:
    peaks = parse_peaks(names).itertuples(index=False)
    return np.array([f"{chromosome_key(c)}:{start}-{end}" if start >= 0 else None for c, start, end in peaks], object)
