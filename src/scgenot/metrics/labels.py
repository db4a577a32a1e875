"""Scores of predicted labels and of their confidence. Labels are compared as text, and missing ones are left out."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from scgenot._checks import as_points, as_samples
from scgenot._labels import as_labels, label_text, respell
from scgenot._messages import not_found
from scgenot.core.neighbors import vote
from scgenot.pp.peaks import find_column


def label_probabilities(samples: Any, target: Any, labels: Any) -> pd.DataFrame:
    """Cells by labels: the share of each cell's samples whose nearest `target` cell has the label."""
    samples = as_samples(samples, least=1)
    target, known = as_points(target, "target", columns=samples.shape[2]), as_labels(labels)
    if len(known) != len(target) or len(known.categories) == 0:
        raise ValueError(f"labels must label some of the {len(target)} target cells, with one entry for each.")
    labelled = known.codes >= 0
    one_hot = np.eye(len(known.categories), dtype=np.float32)[known.codes[labelled]]
    return pd.DataFrame(vote(samples, target[labelled], one_hot), columns=known.categories)


def label_accuracy(predicted: Any, true: Any) -> float:
    """The share of cells whose predicted label is the true one."""
    return float(_table(predicted, true)["right"].mean())


def confusion_matrix(predicted: Any, true: Any, *, normalize: bool = True) -> pd.DataFrame:
    """True labels by predicted labels. With `normalize` each row sums to 1; without, it counts cells."""
    table = _table(predicted, true)
    counts = pd.crosstab(table["true"], table["predicted"])
    counts = counts.reindex(columns=counts.index.union(counts.columns, sort=False), fill_value=0)
    counts = counts.rename_axis(index="true", columns="predicted")
    return counts.div(counts.sum(axis=1), axis=0) if normalize else counts


def calibration(uncertainty: Any, predicted: Any, true: Any) -> float:
    """Spearman correlation, over true cell types, between mean uncertainty and the share of wrong labels.

    It is NaN where it is undefined: with one cell type, or when all types are equally accurate or uncertain.
    """
    by_type = _table(predicted, true, uncertainty).groupby("true")[["value", "right"]].mean()
    if (by_type.nunique() < 2).any():
        return float("nan")
    return float(-by_type["value"].rank().corr(by_type["right"].rank()))


def reliability(confidence: Any, predicted: Any, true: Any, *, n_bins: int = 10) -> pd.DataFrame:
    """Mean ``confidence``, ``accuracy`` and ``n_cells`` in each occupied bin of confidence."""
    table = _table(predicted, true, confidence)
    bins = np.minimum((table["value"] * n_bins).astype(int), n_bins - 1).rename("bin")
    return table.groupby(bins).agg(confidence=("value", "mean"), accuracy=("right", "mean"), n_cells=("right", "size"))


def ct_error(
    probabilities: pd.DataFrame, labels: Any, allowed: Any, *, weights: Any = None, per_cell: bool = False
) -> Any:
    """The share of transported mass on cell-type transitions that `allowed` does not list.

    Parameters
    ----------
    probabilities
        Source cells by target labels.
    labels
        The source cells' own labels. A cell may always keep its label.
    allowed
        A mapping from a label to those it may become, pairs of labels, a data frame with such pairs in two columns,
        or a data frame of source labels by target labels that is true where a transition is allowed.
    weights
        The mass of each source cell, such as its growth.
    per_cell
        Return each cell's share, NaN where it has no label, and not their mean.
    """
    own, columns = as_labels(labels), [label_text(name) for name in probabilities.columns]
    if len(own) != len(probabilities):
        raise ValueError(f"labels has {len(own)} entries, but probabilities has {len(probabilities)} rows.")
    names = {*own.categories, *columns}
    pairs = {(respell(a, names), respell(b, names)) for a, b in transitions(allowed)}
    if pairs and not any(set(pair) <= names for pair in pairs):
        raise not_found("The label", next(name for name in min(pairs) if name not in names), "the data", sorted(names))
    forbidden = np.array([[a != b and (a, b) not in pairs for b in columns] for a in own.categories])
    errors = np.where(own.codes >= 0, (probabilities.to_numpy() * forbidden[own.codes]).sum(axis=1), np.nan)
    scored = np.isfinite(errors)
    mass = None if weights is None else np.asarray(weights)[scored]
    return errors if per_cell else float(np.average(errors[scored], weights=mass))


def transitions(allowed: Any) -> set[tuple[str, str]]:
    """The pairs of labels that any form of a table of allowed transitions lists."""
    pairs: Iterable[Any]
    if isinstance(allowed, Mapping):
        pairs = [(a, b) for a, ends in allowed.items() for b in ([ends] if np.isscalar(ends) else ends)]
    elif not isinstance(allowed, pd.DataFrame):
        pairs = allowed
    elif not isinstance(allowed.index, pd.RangeIndex) and allowed.isin([0, 1]).all(axis=None):
        pairs = [(allowed.index[i], allowed.columns[j]) for i, j in np.argwhere(allowed.to_numpy())]
    else:
        named = [find_column(allowed, names) for names in (("from", "source"), ("to", "target"))]
        pairs = (allowed if None in named else allowed[named]).dropna().itertuples(index=False)
    try:
        return {(label_text(a), label_text(b)) for a, b in pairs}
    except (TypeError, ValueError):
        raise ValueError("allowed must be a mapping, pairs of labels, or a table with two columns: from, to.") from None


def _table(predicted: Any, true: Any, value: Any = None) -> pd.DataFrame:
    columns = {"predicted": as_labels(predicted).astype(object), "true": as_labels(true).astype(object)}
    columns |= {} if value is None else {"value": np.asarray(value, dtype=np.float64)}
    if len({len(column) for column in columns.values()}) > 1:
        raise ValueError(f"Give one entry for each cell, not {[len(column) for column in columns.values()]} entries.")
    table = pd.DataFrame(columns).dropna()
    if table.empty:
        raise ValueError("No cell has both a predicted and a true label.")
    return table.assign(right=table["predicted"] == table["true"])
