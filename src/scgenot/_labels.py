"""Labels as text, whatever type the user's column has."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

#: R's missing integers of 32 and 64 bits, as converters hand them on.
MISSING_INTEGERS = (-(2**31), -(2**63))
#: How R, pandas and spreadsheets export a missing value.
MISSING_TEXTS = frozenset(
    {"NA", "na", "N/A", "n/a", "#N/A", "<NA>", "nan", "NaN", "NaT", "None", "NULL", "null"}
    | {"NA_character_", "NA_integer_", "NA_real_", *map(str, MISSING_INTEGERS)}
)


def label_text(value: Any) -> str:
    """A label's text. Whole numbers lose their decimals, which a missing value in the column would have added."""
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral) and float(value).is_integer():
        return str(int(float(value)))
    return value.decode() if isinstance(value, bytes) else str(value)


def as_list(values: Any) -> list[Any]:
    """One value or several, as a list."""
    return list(values) if pd.api.types.is_list_like(values) else [values]


def respell(name: Any, known: Iterable[str]) -> str:
    """A label from a table as `known` spells it, if the two differ only in letter case."""
    text = label_text(name)
    same = [other for other in known if other.casefold() == text.casefold()]
    return same[0] if len(same) == 1 else text


def as_labels(values: Any, keep: Iterable[str] = ()) -> pd.Categorical:
    """The labels that occur, as text and in the user's order of categories.

    Missing and empty labels have code -1, and so have texts that stand for a missing value, unless they are to `keep`.
    """
    series = values if isinstance(values, pd.Series) else pd.Series(values)
    try:
        found = pd.Categorical(series).remove_unused_categories()
    except TypeError:
        found = pd.Categorical(series.map(str, na_action="ignore"))
    texts = [label_text(category) for category in found.categories]
    missing = {"", *MISSING_TEXTS.difference(keep)}
    names = pd.Index([text for text in dict.fromkeys(texts) if text.strip() not in missing], dtype=object)
    codes = np.append(names.get_indexer(pd.Index(texts, dtype=object)), -1)[found.codes]
    return pd.Categorical.from_codes(codes, names)


def codes_among(values: Any, names: np.ndarray) -> np.ndarray:
    """The position of each label among `names`; -1 for one that is missing or not among them."""
    return np.asarray(as_labels(values, names).set_categories(pd.Index(names, dtype=object)).codes, np.int64)


def combined(table: pd.DataFrame) -> pd.Categorical:
    """One label for each combination of a table's columns that occurs. No cell is left without one."""
    columns = [pd.Series(as_labels(table.iloc[:, k], MISSING_TEXTS)) for k in range(table.shape[1])]
    rows, codes = np.unique(np.column_stack([column.cat.codes for column in columns]), axis=0, return_inverse=True)
    texts = [np.append(column.cat.categories, "missing")[own] for column, own in zip(columns, rows.T, strict=True)]
    return pd.Categorical(
        np.array([", ".join(parts) for parts in zip(*texts, strict=True)], dtype=object)[codes.ravel()]
    )
