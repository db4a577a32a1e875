"""Each cell's descendants, summarised into slots."""

import numpy as np
from anndata import AnnData

from scgenot.problems.reference import column, total_variance
from scgenot.problems.summaries import Summary
from scgenot.problems.temporal.dynamics import Dynamics
from scgenot.problems.temporal.fate_entropy import FateEntropy
from scgenot.problems.times import Time, Timeline


def journeys(
    timeline: Timeline, adata: AnnData, source: Time | None, target: Time | None, *, select: bool
) -> list[tuple[np.ndarray, int, int]]:
    """Which cells go from which time to which: by default each from its own time to the next.

    A `source` is taken as the time of all cells; with `select`, only of those that have it, if any do.
    """
    if source is None:
        if timeline.key not in adata.obs and len(timeline) == 2:
            return journeys(timeline, adata, timeline.labels[0], target, select=False)
        if timeline.key not in adata.obs:
            raise ValueError(
                f"adata.obs has no {timeline.key!r}. Add it, or say which time the cells are from with source=."
            )
        times = timeline.positions(column(adata, timeline.key, "time_key"))
        last = len(timeline) - 1 if target is None else timeline.position(target)
        if last == 0:
            raise ValueError(
                f"target={target!r} is the first time point, so no cell comes before it. Name a later one."
            )
        return [
            (np.flatnonzero(times == t), int(t), int(t) + 1 if target is None else last)
            for t in np.unique(times)
            if t < last
        ]
    start = timeline.position(source)
    if start == len(timeline) - 1:
        raise ValueError(
            f"source={source!r} is the last time point, whose cells have no descendants. Name an earlier one."
        )
    end = start + 1 if target is None else timeline.span(source, target)[1]
    rows = np.arange(adata.n_obs)
    if select and timeline.key in adata.obs:
        own = adata.obs[timeline.key]
        at_source = own.isin(
            [time for time in own.dropna().unique() if np.isclose(timeline.value(time), timeline.values[start])]
        )
        rows = rows[at_source.to_numpy()] if at_source.any() else rows
    return [(rows, start, end)]


def summarise(
    dynamics: Dynamics,
    openness: FateEntropy,
    x: np.ndarray,
    trips: list[tuple[np.ndarray, int, int]],
    n_samples: int,
    rng: np.random.Generator,
) -> Summary:
    """The slots of the cells on `trips`. Over several steps, the mean and the growth are averages over samples."""
    state = dynamics.state
    summary = Summary(len(x), x.shape[1], state.label_names)
    growth, (rate, entropy) = summary.columns["growth"], np.full((2, len(x)), np.nan, np.float32)
    for rows, start, end in trips:

        def draw(part: np.ndarray, start: int = start, end: int = end) -> np.ndarray:
            stations = dynamics.chain(x[part], start, end, n_samples, rng)
            one_step = end == start + 1
            summary.mean[part] = (
                dynamics.model.mean(dynamics.condition(x[part], start)) if one_step else stations[-1].mean(axis=1)
            )
            later = np.ones(len(part) * n_samples, np.float32)
            for step, station in enumerate(stations[:-1], start + 1):
                later *= dynamics.growth(station.reshape(-1, x.shape[1]), step)
            growth[part] = dynamics.growth(x[part], start) * later.reshape(len(part), -1).mean(axis=1)
            entropy[part] = openness(stations[-1], end)
            return stations[-1]

        target = state.snapshots[end]
        summary.add_samples(rows, draw, n_samples, total_variance(target.cells), target.labeller, origin=x)
        summary.columns["novelty"][rows] = state.snapshots[start].novelty(x[rows])
        rate[rows] = np.log(growth[rows]) / (state.timeline.values[end] - state.timeline.values[start])
    summary.columns |= {"growth_rate": rate, "fate_entropy": entropy}
    return summary
