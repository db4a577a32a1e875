"""Sparse transition matrices between observed cells, sampled from the flow. None is ever dense in two cell counts."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from scgenot._validation import Seed, as_generator
from scgenot.constants import temporal as constants
from scgenot.core.neighbors import closest, nearest
from scgenot.core.subsample import StratifiedBatches
from scgenot.marginals.allowed import Restriction
from scgenot.problems.base.summaries import map_batches
from scgenot.problems.temporal.course import Course
from scgenot.problems.temporal.prediction.dynamics import Dynamics


@dataclass(frozen=True)
class Transitions:
    """Moves mass between the cells of a course. Times are given by their indices."""

    #: One for each group.
    dynamics: list[Dynamics]
    course: Course
    seed: int

    @classmethod
    def of(cls, dynamics: list[Dynamics], course: Course, rng: Seed) -> "Transitions":
        """The transitions that `rng` gives. Nothing is sampled until a step is asked for."""
        return cls(dynamics=dynamics, course=course, seed=int(as_generator(rng).integers(2**31)))

    def take(self, rows: np.ndarray) -> "Transitions":
        """The transitions between these cells only."""
        return replace(self, course=self.course.take(rows))

    def step(self, step: int) -> tuple[sparse.csr_array, np.ndarray]:
        """The row-stochastic matrix from the cells of a time point to those of the next, and the former's growth.

        The row of a cell that the allowed transitions leave no descendant is empty.
        """
        all_sources = self.course.cells(step)
        all_targets = self.course.cells(step + 1)
        growth = np.empty(len(all_sources))
        weights = []
        rows = []
        columns = []
        for group in np.unique(self.course.groups[all_sources]):
            sources = self.course.cells(step, group)
            targets = self.course.cells(step + 1, group)
            counts, group_growth = self._within_group(step, self.dynamics[group], sources, targets)
            source_positions = np.searchsorted(all_sources, sources)
            target_positions = np.searchsorted(all_targets, targets)
            growth[source_positions] = group_growth
            weights.append(counts.data)
            rows.append(source_positions[counts.row])
            columns.append(target_positions[counts.col])

        entries = (np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns)))
        matrix = sparse.csr_array(entries, shape=(len(all_sources), len(all_targets)))
        return row_stochastic(matrix), growth

    def push(self, mass: np.ndarray, start: int, end: int, *, grow: bool = True) -> list[np.ndarray]:
        """Move each column of `mass` forward from the cells at `start`. Returns it at every time up to `end`."""
        masses = [mass]
        for step in range(start, end):
            matrix, growth = self.step(step)
            if grow:
                mass = mass * growth[:, None]
            mass = matrix.T @ mass
            masses.append(mass)
        return masses

    def pull(self, mass: np.ndarray, start: int, end: int, *, grow: bool = True) -> list[np.ndarray]:
        """Move each column of `mass` from the cells at `end` to their ancestors. Returns it at every time, in order."""
        masses = [mass]
        for step in reversed(range(start, end)):
            matrix, growth = self.step(step)
            if not grow:
                growth = np.ones_like(growth)
            arriving = matrix.T @ growth
            per_arrival = mass / np.where(arriving > 0, arriving, np.inf)[:, None]
            mass = growth[:, None] * (matrix @ per_arrival)
            masses.insert(0, mass)
        return masses

    def descendant_sums(self, values: np.ndarray, start: int, end: int) -> list[np.ndarray]:
        """For the cells of every time from `start` to `end`, the sum of `values` over their descendants at `end`."""
        sums = [values]
        for step in reversed(range(start, end)):
            matrix, growth = self.step(step)
            sums.insert(0, growth[:, None] * (matrix @ sums[0]))
        return sums

    def _within_group(
        self, step: int, dynamics: Dynamics, sources: np.ndarray, targets: np.ndarray
    ) -> tuple[sparse.coo_array, np.ndarray]:
        """How many of each source cell's samples reach each target cell, and the source cells' growth."""
        x = self.course.points[sources]
        y = self.course.points[targets]
        # A step that has been sampled is kept for the next call on the same cells.
        cache: dict[object, tuple[sparse.coo_array, np.ndarray]] = dynamics.cache.setdefault("steps", {})
        key = (step, self.seed, hashlib.sha256(x).digest(), hashlib.sha256(y).digest())
        if key not in cache:
            if sum(counts.nnz for counts, _ in cache.values()) > constants.MAX_CACHED_ENTRIES:
                cache.clear()
            cache[key] = (_sample_links(dynamics, x, y, step, self.seed), dynamics.growth(x, step))
        counts, growth = cache[key]

        restriction = self.course.restriction
        if restriction is not None:
            counts = _without_forbidden(
                counts, restriction.take(sources), restriction.take(targets), dynamics.mean(x, step), y
            )
        return counts, growth


def row_stochastic(matrix: sparse.csr_array) -> sparse.csr_array:
    """The sparse matrix with rows that sum to 1. Empty rows stay empty."""
    totals = matrix.sum(axis=1)
    scaling = sparse.diags_array(1 / np.where(totals > 0, totals, 1))
    return sparse.csr_array(scaling @ matrix)


def row_shares(counts: np.ndarray) -> np.ndarray:
    """The array with rows, along its last axis, that sum to 1. Empty rows become NaN."""
    return ratio(counts, counts.sum(axis=-1, keepdims=True))


def ratio(parts: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """`parts` over `totals`, and NaN where those are 0."""
    return np.asarray(parts / np.where(totals > 0, totals, np.nan))


@dataclass(frozen=True)
class _Landmarks:
    """Cells that stand for a time point, since a search among all would take longer than drawing the samples."""

    points: np.ndarray
    #: For each cell of the time point, its nearest landmark.
    assignments: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, rng: np.random.Generator) -> "_Landmarks":
        rows, _ = StratifiedBatches(y, np.ones(len(y)), constants.N_LANDMARKS, rng).batch(0)
        candidates = y[rows]
        used, assignments = np.unique(closest(y, candidates), return_inverse=True)
        return cls(points=candidates[used], assignments=assignments)

    def draw_cells(self, landmarks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """For each of these landmarks, any one of the cells that it stands for."""
        sizes = np.bincount(self.assignments)
        offsets = np.cumsum(sizes) - sizes
        cells_by_landmark = np.argsort(self.assignments, kind="stable")
        return np.asarray(cells_by_landmark[offsets[landmarks] + rng.integers(sizes[landmarks])])


def _sample_links(dynamics: Dynamics, x: np.ndarray, y: np.ndarray, step: int, seed: int) -> sparse.coo_array:
    """Cells `x` by cells `y`: how many conditional samples of the one land at, or near, the other."""
    rng = np.random.default_rng([seed, step])
    n_samples = constants.N_TRANSITION_SAMPLES
    landmarks = _Landmarks.of(y, rng)

    # Probes show where the flow sends the population as a whole.
    parents = np.resize(rng.permutation(len(x)), 2 * constants.N_LANDMARKS)
    probes = dynamics.sample(x[parents], step, 1, rng)[:, 0]
    nearest_probes, probe_distances = nearest(landmarks.points, probes, constants.N_FALLBACK_LINKS)
    lifted_landmarks = np.column_stack([landmarks.points, _hubness_offsets(probe_distances)])

    def find_hits(batch: np.ndarray, batch_rng: np.random.Generator) -> list[np.ndarray]:
        samples = dynamics.sample(x[batch], step, n_samples, batch_rng).reshape(-1, x.shape[1])
        return [closest(np.pad(samples, [(0, 0), (0, 1)]), lifted_landmarks)]

    results = map_batches(find_hits, np.arange(len(x)), n_samples, rng, "Drawing descendants")
    hits = [batch_hits for _, (batch_hits,) in results]
    sampled_rows = np.repeat(np.arange(len(x)), n_samples)
    sampled_columns = landmarks.draw_cells(np.concatenate(hits), rng)

    # A cell that no sample reached still has ancestors: the cells whose descendants come closest.
    missed = np.setdiff1d(np.arange(len(y)), sampled_columns)
    fallback_rows = parents[nearest_probes[landmarks.assignments[missed]]].ravel()
    fallback_columns = np.repeat(missed, nearest_probes.shape[1])

    rows = np.concatenate([sampled_rows, fallback_rows])
    columns = np.concatenate([sampled_columns, fallback_columns])
    weights = np.ones(len(rows))
    weights[len(sampled_rows) :] = constants.FALLBACK_WEIGHT
    # The compressed format adds up repeated links.
    return sparse.csr_array((weights, (rows, columns)), shape=(len(x), len(y))).tocoo()


def _hubness_offsets(probe_distances: np.ndarray) -> np.ndarray:
    """An extra coordinate for each landmark, which sets the central ones further off.

    In many dimensions a few central cells, the hubs, are the nearest to everything. Half of a landmark's mean squared
    distance to its nearest probes is in effect subtracted from its squared distance to any sample.
    """
    remoteness = (probe_distances**2).mean(axis=1)
    remoteness = np.minimum(remoteness, np.quantile(remoteness, constants.HUBNESS_QUANTILE))
    return np.asarray(np.sqrt((remoteness.max() - remoteness) / 2))


def _without_forbidden(
    counts: sparse.coo_array, source: Restriction, target: Restriction, means: np.ndarray, y: np.ndarray
) -> sparse.coo_array:
    """The counts without forbidden transitions, which the flow makes where two labels meet, as it sees no labels.

    A cell that loses all its links gets weak ones to the nearest allowed cells. `means` are the source cells' expected
    descendants, and `y` the target cells.
    """
    permitted = source.permitted
    is_kept = permitted[source.codes[counts.row], target.codes[counts.col]]
    kept_rows = counts.row[is_kept]
    kept_columns = counts.col[is_kept]
    dead_ends, descendants = _fallback_links(kept_rows, means, source.codes, y, permitted[:, target.codes])
    orphans, ancestors = _fallback_links(kept_columns, y, target.codes, means, permitted.T[:, source.codes])

    fallback_weights = np.full(len(dead_ends) + len(orphans), constants.FALLBACK_WEIGHT)
    weights = np.concatenate([counts.data[is_kept], fallback_weights])
    rows = np.concatenate([kept_rows, dead_ends, ancestors])
    columns = np.concatenate([kept_columns, descendants, orphans])
    return sparse.coo_array((weights, (rows, columns)), shape=counts.shape)


def _fallback_links(
    linked: np.ndarray, points: np.ndarray, labels: np.ndarray, others: np.ndarray, permitted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pair the `points` that are not `linked` with their nearest allowed `others`. `permitted` is labels by others."""
    unlinked = np.setdiff1d(np.arange(len(points)), linked)
    point_indices = [np.zeros(0, int)]
    other_indices = [np.zeros(0, int)]
    for label in np.unique(labels[unlinked]):
        candidates = np.flatnonzero(permitted[label])
        if len(candidates) == 0:
            continue
        members = unlinked[labels[unlinked] == label]
        neighbours, _ = nearest(points[members], others[candidates], constants.N_FALLBACK_LINKS)
        point_indices.append(np.repeat(members, neighbours.shape[1]))
        other_indices.append(candidates[neighbours].ravel())
    return np.concatenate(point_indices), np.concatenate(other_indices)
