"""Columns that look like replicates, for when the user has named none."""

import re

import pandas as pd

from scgenot._labels import as_labels

_REPLICATE = (
    r"(donor|patient|participant|subject|individual|sample|specimen|mouse|mice|rat|animal|embryo|organoid"
    r"|(bio(logical)?[\W_]*)?rep(licate)?|orig[\W_]*ident)s?"
)
_NAME = re.compile(rf"([a-z]+[\W_]+)?{_REPLICATE}([\W_]*(id|name|number|num|no|code|key|label|uuid))?", re.IGNORECASE)
_VALUE = re.compile(rf"{_REPLICATE}[\W_]*\w?\d+", re.IGNORECASE)


def likely_replicates(obs: pd.DataFrame, *, besides: list[str | None]) -> list[str]:
    """The columns whose name, such as ``donor_id``, or whose values, such as ``Mouse3``, speak of replicates."""
    found = []
    for key, column in obs.items():
        named = _NAME.fullmatch(str(key)) is not None
        if key in besides or not (named or _VALUE.fullmatch(str(column.iloc[0]))):
            continue
        # A column with one value has no replicates, and one with a value for each cell is a score or a name.
        if 1 < len(as_labels(column).categories) <= len(obs) / 2:
            found.append(str(key))
    return found
