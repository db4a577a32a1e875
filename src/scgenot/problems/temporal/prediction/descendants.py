"""Each cell's descendants: drawing them, and summarising them for ``predict``."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from anndata import AnnData

from scgenot._messages import warn
from scgenot._validation import require_memory
from scgenot.marginals.allowed import Restriction
from scgenot.pp.obs import obs_column
from scgenot.pp.times import Time, Timeline
from scgenot.problems.base.summaries import Summary, total_variance
from scgenot.problems.temporal.prediction.dynamics import Dynamics
from scgenot.problems.temporal.prediction.fate_entropy import FateEntropy
from scgenot.problems.temporal.transitions.matrices import row_shares


@dataclass(frozen=True)
class Cohort:
    """The cells `rows`, which are followed from the time point with the index `start` to that with the index `end`."""

    rows: np.ndarray
    start: int
    end: int


def find_cohorts(
    timeline: Timeline, adata: AnnData, source: Time | None, target: Time | None, *, select: bool
) -> list[Cohort]:
    """Which cells are followed from when to when: by default each from its own time point to the next.

    A `source` is taken as the time of all cells. With `select`, only the cells that have it are followed, if any do.
    """
    has_times = timeline.key in adata.obs
    if source is None:
        if has_times:
            return _cohorts_by_own_time(timeline, adata, target)
        if len(timeline) > 2:
            raise ValueError(
                f"adata.obs has no {timeline.key!r}. Add it, or say which time the cells are from with source=."
            )
        source = timeline.labels[0]

    start = timeline.position(source)
    if start == len(timeline) - 1:
        raise ValueError(
            f"source={source!r} is the last time point, whose cells have no descendants. Name an earlier one."
        )
    end = start + 1
    if target is not None:
        _, end = timeline.span(source, target)

    rows = np.arange(adata.n_obs)
    if select and has_times:
        is_at_source = _is_at(timeline, adata.obs[timeline.key], start)
        if is_at_source.any():
            rows = rows[is_at_source]
    return [Cohort(rows=rows, start=start, end=end)]


def split_by_group(
    cohorts: list[Cohort], groups: np.ndarray, dynamics: list[Dynamics]
) -> Iterator[tuple[Dynamics, Cohort]]:
    """Each group's part of each cohort, with that group's dynamics. `groups` has each cell's group."""
    for cohort in cohorts:
        cohort_groups = groups[cohort.rows]
        for group in np.unique(cohort_groups):
            yield dynamics[group], replace(cohort, rows=cohort.rows[cohort_groups == group])


def sample(
    parts: list[tuple[Dynamics, Cohort]], x: np.ndarray, rows: np.ndarray, n_samples: int, rng: np.random.Generator
) -> np.ndarray:
    """Descendants of the cells `rows` of `x`: cells by samples by dimensions, with NaN for cells in no cohort."""
    n_cells = len(rows)
    n_bytes = 12 * n_samples * n_cells * x.shape[1]
    require_memory(n_bytes, f"Drawing {n_samples:,} samples for {n_cells:,} cells", "Lower n_samples.")

    samples = np.full((n_cells, n_samples, x.shape[1]), np.nan, np.float32)
    for dynamics, cohort in parts:
        positions = np.searchsorted(rows, cohort.rows)
        samples[positions] = dynamics.sample_steps(x[cohort.rows], cohort.start, cohort.end, n_samples, rng)[-1]

    n_last = n_cells - sum(len(cohort.rows) for _, cohort in parts)
    if n_last:
        warn(f"{n_last:,} cells are at the last time point and have no descendants, so their samples are NaN.")
    return samples


def summarise(
    summary: Summary, dynamics: Dynamics, cohort: Cohort, x: np.ndarray, *, n_samples: int, rng: np.random.Generator
) -> None:
    """Fill in the results of a cohort's cells. Over several steps, the mean and the growth are averages of samples."""
    start = cohort.start
    end = cohort.end
    if "entropy" not in dynamics.cache:
        dynamics.cache["entropy"] = FateEntropy.fit(dynamics)
    fate_entropy = dynamics.cache["entropy"]

    def draw(batch: np.ndarray, batch_rng: np.random.Generator) -> np.ndarray:
        generations = dynamics.sample_steps(x[batch], start, end, n_samples, batch_rng)
        samples = generations[-1]
        if end == start + 1:
            summary.mean[batch] = dynamics.mean(x[batch], start)
        else:
            summary.mean[batch] = samples.mean(axis=1)
        summary.columns["growth"][batch] = _compound_growth(dynamics, x[batch], generations, start)
        summary.columns["fate_entropy"][batch] = fate_entropy(samples, end)
        summary.columns["novelty"][batch] = dynamics.snapshots[start].novelty(x[batch])
        return samples

    rows = cohort.rows
    target = dynamics.snapshots[end]
    variance = total_variance(target.cells)
    summary.add_samples(
        rows, draw, n_samples=n_samples, variance=variance, classifier=target.classifier, rng=rng, origin=x
    )

    times = dynamics.state.timeline.values
    log_growth = np.log(summary.columns["growth"][rows])
    summary.columns["growth_rate"][rows] = log_growth / (times[end] - times[start])


def remove_forbidden_labels(
    summary: Summary, cohorts: list[Cohort], labels: pd.Categorical, allowed: Mapping[str, list[str]]
) -> None:
    """Take out of the label probabilities what the cells' own `labels` cannot reach. The flow sees no labels."""
    assert summary.names is not None
    fitted_names = pd.Index(summary.names.tolist())
    n_fitted = len(fitted_names)
    all_names = fitted_names.union(labels.categories, sort=False)
    restriction = Restriction.of(labels.set_categories(all_names), allowed)
    in_one_step = restriction.permitted[:-1, :-1]

    for cohort in cohorts:
        reachable = np.linalg.matrix_power(in_one_step, cohort.end - cohort.start)[:, :n_fitted]
        rows = cohort.rows[labels.codes[cohort.rows] >= 0]
        codes = restriction.codes[rows]
        probabilities = summary.probabilities[rows] * reachable[codes]
        # A cell none of whose samples is allowed keeps its own label, which always is.
        has_none = ~probabilities.any(axis=1) & (codes < n_fitted)
        probabilities[has_none, codes[has_none]] = 1
        summary.probabilities[rows] = row_shares(probabilities)


def _cohorts_by_own_time(timeline: Timeline, adata: AnnData, target: Time | None) -> list[Cohort]:
    """A cohort for each time point before `target`, or before the last."""
    times = timeline.positions(obs_column(adata, timeline.key, "time_key"))
    last = len(timeline) - 1 if target is None else timeline.position(target)
    if last == 0:
        raise ValueError(f"target={target!r} is the first time point, so no cell comes before it. Name a later one.")
    cohorts = []
    for start in np.unique(times[times < last]).tolist():
        end = start + 1 if target is None else last
        cohorts.append(Cohort(rows=np.flatnonzero(times == start), start=start, end=end))
    return cohorts


def _is_at(timeline: Timeline, times: pd.Series, index: int) -> np.ndarray:
    """Mark the cells at one time point. The others may have times that the fit never saw, or none."""
    spellings = [time for time in times.dropna().unique() if np.isclose(timeline.value(time), timeline.values[index])]
    return np.asarray(times.isin(spellings))


def _compound_growth(dynamics: Dynamics, x: np.ndarray, generations: list[np.ndarray], start: int) -> np.ndarray:
    """Each cell's growth on its first step, times the mean growth of its sampled descendants on the others."""
    n_cells, n_samples, n_dimensions = generations[0].shape
    later_growth = np.ones(n_cells * n_samples, np.float32)
    for step, generation in enumerate(generations[:-1], start + 1):
        later_growth *= dynamics.growth(generation.reshape(-1, n_dimensions), step)
    return np.asarray(dynamics.growth(x, start) * later_growth.reshape(n_cells, n_samples).mean(axis=1))
