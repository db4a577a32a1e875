"""Labels as text, whatever type the user's column has."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd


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


def as_labels(values: Any) -> pd.Categorical:
    """The labels that occur, as text and in the user's order of categories. Missing and empty labels have code -1."""
    series = values if isinstance(values, pd.Series) else pd.Series(values)
    try:
        found = pd.Categorical(series).remove_unused_categories()
    except TypeError:
        found = pd.Categorical(series.map(str, na_action="ignore"))
    texts = [label_text(category) for category in found.categories]
    names = pd.Index([text for text in dict.fromkeys(texts) if text.strip()], dtype=object)
    codes = np.append(names.get_indexer(pd.Index(texts, dtype=object)), -1)[found.codes]
    return pd.Categorical.from_codes(codes, names)


def codes_among(values: Any, names: np.ndarray) -> np.ndarray:
    """The position of each label among `names`; -1 for one that is missing or not among them."""
    return np.asarray(as_labels(values).set_categories(pd.Index(names, dtype=object)).codes, np.int64)
