"""Columns of ``.obs`` that do not mean what they seem to."""

import re

import numpy as np
import pandas as pd

from scgenot._labels import as_labels
from scgenot._messages import examples
from scgenot.checks.inputs.finding import Finding, Input

_DOSE_UNIT = re.compile(r"[fpnum]?(m|molar|mol/[um]?l|g|g/[um]?l|g/kg|i?u/ml|gy)|(pico|nano|micro|milli)molar|%")
_TIME_UNIT = re.compile(r"s|sec|second|min|minute|h|hr|hour|hpf|d|day|dpf|w|wk|week|mo|month|y|yr|year")
_NINES = re.compile(r"-?99+")
_NO_CLONE = re.compile(
    r"-\d+|[-?.]|none|false|unknown|unassigned|undetermined|unlabell?ed|other|(no|not)[\W_]?[a-z]*", re.IGNORECASE
)
# Clones are about as unequal as cities, where the largest is a few times the next.
_LARGEST_CLONE = 10


def dose_units(given: Input) -> Finding | None:
    """Doses of one treatment in several units, which stand in a column beside them."""
    obs = given.adata.obs
    if given.dose_key not in obs:
        return None
    treatments = obs[given.compared_key] if given.compared_key in obs else pd.Series("", obs.index)
    return _mixed_units(obs, str(given.dose_key), _DOSE_UNIT, as_labels(treatments).codes)


def time_units(given: Input) -> Finding | None:
    """The same for times."""
    obs = given.adata.obs
    if given.time_key not in obs:
        return None
    return _mixed_units(obs, str(given.time_key), _TIME_UNIT, np.zeros(len(obs), int))


def placeholder_numbers(given: Input) -> Finding | None:
    """A time or a dose such as 999, far from all others."""
    for key in (given.time_key, given.dose_key):
        if key not in given.adata.obs:
            continue
        texts = as_labels(given.adata.obs[key]).categories
        values = np.abs(pd.to_numeric(texts, errors="coerce").to_numpy(float))
        is_nines = np.array([_NINES.fullmatch(text) is not None for text in texts], bool)
        if is_nines.sum() == 1 and (~is_nines).sum() > 1 and values[is_nines][0] > 5 * values[~is_nines].max():
            cause = f"obs[{key!r}] has the value {texts[is_nines][0]}, which often stands for a missing one"
            return Finding("doubt", cause, "If it does, drop those cells.")
    return None


def placeholder_clone(given: Input) -> Finding | None:
    """One name for all cells that have no clone."""
    if given.lineage_key not in given.adata.obs:
        return None
    sizes = pd.Series(as_labels(given.adata.obs[given.lineage_key])).value_counts()
    if len(sizes) < 2:
        return None
    named = [name for name in sizes.index if _NO_CLONE.fullmatch(name)]
    is_huge = len(sizes) > _LARGEST_CLONE and sizes.iloc[0] > _LARGEST_CLONE * sizes.iloc[1]
    if not named and not is_huge:
        return None
    name = named[0] if named else sizes.index[0]
    return Finding(
        "wrong" if named and is_huge else "doubt",
        f"In obs[{given.lineage_key!r}], {sizes[name]:,} cells are taken as the one clone {name!r}, which looks like a "
        "placeholder for cells without a clone",
        "If it is, make it a missing value (NaN).",
    )


def _mixed_units(obs: pd.DataFrame, key: str, unit: re.Pattern[str], groups: np.ndarray) -> Finding | None:
    """A column of units that differ, within one of the `groups`, among the cells whose number in `key` is not 0."""
    has_amount = pd.to_numeric(obs[key].astype(object), errors="coerce").fillna(0).to_numpy() != 0
    for other, column in obs.items():
        if pd.api.types.is_numeric_dtype(column) or not has_amount.any():
            continue
        labels = as_labels(column[has_amount])
        if not 1 < len(labels.categories) <= 12:
            continue
        spellings = [_plain_unit(text) for text in labels.categories]
        # A single letter may as well be a sex or a plate.
        is_named = "unit" in str(other).lower() or max(map(len, spellings)) > 1
        if not is_named or not all(map(unit.fullmatch, spellings)):
            continue
        units = pd.Series(np.array([*spellings, None], dtype=object)[labels.codes])
        if units.groupby(groups[has_amount]).nunique().max() > 1:
            return Finding(
                "wrong",
                f"obs[{other!r}] gives several units for obs[{key!r}] ({examples(labels.categories)}), but only the "
                "numbers are read",
                "Convert them to one unit, in both columns.",
            )
    return None


def _plain_unit(text: str) -> str:
    plain = text.strip().lower().replace("µ", "u").replace("μ", "u").replace(" ", "")
    return plain.removesuffix("s") or plain
