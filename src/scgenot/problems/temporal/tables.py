"""Tables of transitions and of growth between labels, with intervals."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from scgenot._messages import examples
from scgenot.problems.temporal.free_plan import LEAST_SHARE, shares_if_growth
from scgenot.problems.temporal.intervals import Flows
from scgenot.problems.temporal.transitions import Transitions
from scgenot.stats import proportions

# The flow blends a label of fewer cells with its neighbours, and no resampling shows that.
_LEAST_A_LABEL = 10
# The cells of all time points, and the least of one, that the summary's transitions are drawn for.
_SUMMARISED, _LEAST_A_TIME = 6000, 300
# With more labels than this, their pairs are no summary.
_MOST_LABELS = 100


def transitions(
    moves: Transitions, span: tuple[int, int], source: pd.DataFrame, target: pd.DataFrame, level: float
) -> pd.DataFrame:
    """A row for each pair of labels. `source` and `target` are the cells at both ends of `span` by their labels."""
    flows = Flows.of(moves, span, source.to_numpy(), target.to_numpy())
    shares = flows.shares()
    sizes = np.repeat(flows.sizes, target.shape[1])
    lower, upper = proportions.interval(shares, sizes, level)
    table = _pairs(source.columns, target.columns)
    table["share"] = shares.value
    table["lower"] = np.where(sizes < _LEAST_A_LABEL, 0, lower)
    table["upper"] = np.where(sizes < _LEAST_A_LABEL, 1, upper)
    table["share_if_growth"] = shares_if_growth(moves.course, span, source.to_numpy(), target.to_numpy()).ravel()
    return table


def holds(table: pd.DataFrame) -> pd.Series:
    """Which transitions are substantial under both readings, also at the low end of their interval."""
    return table[["lower", "share_if_growth"]].min(axis=1) > LEAST_SHARE


def record(table: pd.DataFrame, label_key: str | None) -> dict[str, Any]:
    """A table of :func:`transitions` as the plots find it in ``.uns``."""
    return {"table": table, "holds": holds(table).to_numpy(), "label_key": label_key}


def growth(
    moves: Transitions, span: tuple[int, int], source: pd.DataFrame, target: pd.DataFrame, level: float
) -> pd.DataFrame:
    """A row for each source label."""
    # Descendants count whether or not they have a label.
    everyone = np.column_stack([target, target.sum(axis=1) == 0])
    estimate = Flows.of(moves, span, source.to_numpy(), everyone).log_growth()
    margin = estimate.margin(level)
    columns = {
        "n_cells": source.sum().to_numpy(int),
        "growth": np.exp(estimate.value),
        "lower": np.exp(estimate.value - margin),
        "upper": np.exp(estimate.value + margin),
    }
    return pd.DataFrame(columns, source.columns.rename(None))


def difference(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """The second of two independent tables of :func:`transitions` less the first, by Newcombe's (1998) interval."""
    first, second = (table.set_index(["source", "target"]) for table in tables)
    first, second = first.align(second, join="inner", axis=0)
    change = second["share"] - first["share"]
    columns = {
        "first": first["share"],
        "second": second["share"],
        "difference": change,
        "lower": change - np.hypot(second["share"] - second["lower"], first["upper"] - first["share"]),
        "upper": change + np.hypot(second["upper"] - second["share"], first["share"] - first["lower"]),
    }
    return pd.DataFrame(columns).reset_index()


def of_steps(moves: Transitions) -> dict[str, dict[str, Any]]:
    """The columns of each step's :func:`transitions` between the course's own labels, by the step's name."""
    course = moves.course
    if course.labels is None or len(course.labels.categories) > _MOST_LABELS:
        return {}
    size = max(_LEAST_A_TIME, _SUMMARISED // len(course.timeline))
    moves = moves.take(course.subset(size, np.asarray(course.labels.codes, dtype=int)))
    labels = moves.course.labels
    assert labels is not None
    members = [
        pd.get_dummies(labels[moves.cells(time)].remove_unused_categories(), dtype=float)
        for time in range(len(course.timeline))
    ]
    found = {}
    for step, (source, target) in enumerate(pairwise(members)):
        if source.shape[1] and target.shape[1]:
            table = transitions(moves, (step, step + 1), source, target, level=0.9)
            name = " to ".join(course.timeline.labels[step : step + 2])
            found[name] = {key: np.array(values.tolist()) for key, values in table.items()}
    return found


def describe(steps: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """The summary's lines on the changes of label in :func:`of_steps`, the largest first."""
    table = pd.concat(map(pd.DataFrame, steps.values()), ignore_index=True)
    table = table[table["source"] != table["target"]].sort_values("share", ascending=False)
    names = table["source"] + " → " + table["target"]
    firm = names[holds(table)].unique()
    doubtful = names[(table["lower"] > LEAST_SHARE) & ~names.isin(firm)].unique()
    lines = {"transitions": "no change of label holds if proportions changed by growth or sampling"}
    if len(firm):
        lines = {"transitions": f"these hold also if proportions changed by growth or sampling: {examples(firm, 6)}"}
    if len(doubtful):
        lines["in doubt"] = f"these hold only if proportions changed because cells moved: {examples(doubtful, 6)}"
    return lines


def _pairs(sources: pd.Index, targets: pd.Index) -> pd.DataFrame:
    pairs = pd.MultiIndex.from_product([list(sources), list(targets)], names=["source", "target"])
    return pairs.to_frame(index=False).astype(object)
