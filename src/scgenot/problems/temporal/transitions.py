"""Sparse transitions between observed cells, drawn from the flow. Nothing here is dense in two cell counts."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from scgenot.core.neighbors import closest, nearest, neighbor_graph
from scgenot.core.subsample import StratifiedBatches, spread_subset
from scgenot.problems.summaries import batches
from scgenot.problems.temporal.dynamics import Dynamics

# A fate of 3% still shows in a single cell, and the matrix stays sparse.
_SAMPLES = 32
# Beyond these, searching for the nearest cell would take longer than drawing the samples.
_LANDMARKS = 4096
# About 200 megabytes.
_CACHED_ENTRIES = 2**24


@dataclass(frozen=True)
class Transitions:
    """Moves mass between the cells at `points`, of which `members` lists those of each time."""

    dynamics: Dynamics
    points: np.ndarray
    members: list[np.ndarray]
    seed: int

    def step(self, step: int) -> tuple[sparse.csr_array, np.ndarray]:
        """Each cell's law over the cells of the next time point, and its growth."""
        x, y = (self.points[self.cells(time)] for time in (step, step + 1))
        key = (step, self.seed, hashlib.sha256(x).digest(), hashlib.sha256(y).digest())
        # Drawn steps are kept for the next call on the same cells.
        drawn: dict[object, tuple[sparse.csr_array, np.ndarray]] = self.dynamics.cache.setdefault("steps", {})
        if key not in drawn:
            if sum(kernel.nnz for kernel, _ in drawn.values()) > _CACHED_ENTRIES:
                drawn.clear()
            drawn[key] = self._draw(x, y, step), self.dynamics.growth(x, step).astype(np.float64)
        return drawn[key]

    def cells(self, time: int) -> np.ndarray:
        """The rows of the cells at time number `time`, of which there must be some."""
        if len(self.members[time]) == 0:
            label = str(self.dynamics.state.timeline.labels[time])
            raise ValueError(f"There are no cells at time {label!r}. Give cells of every time point on the way.")
        return self.members[time]

    def push(self, mass: np.ndarray, start: int, end: int, *, grow: bool = True) -> list[np.ndarray]:
        """The mass, a column for each group, at every time from `start` to `end`."""
        masses = [mass]
        for step in range(start, end):
            kernel, growth = self.step(step)
            masses.append(kernel.T @ (masses[-1] * growth[:, None] if grow else masses[-1]))
        return masses

    def pull(self, mass: np.ndarray, start: int, end: int, *, grow: bool = True) -> list[np.ndarray]:
        """The mass that the ancestors of `mass` at `end` have at every time from `start` to `end`."""
        masses = [mass]
        for step in reversed(range(start, end)):
            kernel, growth = self.step(step)
            growth = growth if grow else np.ones_like(growth)
            masses.insert(0, growth[:, None] * (kernel @ (masses[0] / (kernel.T @ growth)[:, None])))
        return masses

    def descendants(self, values: np.ndarray, start: int, end: int) -> list[np.ndarray]:
        """For the cells of every time from `start` to `end`, the sum of `values` over their descendants at `end`."""
        sums = [values]
        for step in reversed(range(start, end)):
            kernel, growth = self.step(step)
            sums.insert(0, growth[:, None] * (kernel @ sums[0]))
        return sums

    def thinned(self, most: int) -> tuple[np.ndarray, "Transitions"]:
        """The rows of at most `most` cells, as many from each time, and the transitions between just those."""
        if len(self.points) <= most:
            return np.arange(len(self.points)), self
        rng, size = np.random.default_rng(self.seed), max(5, most // len(self.members))
        kept = [rows[spread_subset(self.points[rows], size, rng)] for rows in self.members]
        rows = np.concatenate(kept)
        members = np.split(np.arange(len(rows)), np.cumsum([len(part) for part in kept])[:-1])
        return rows, replace(self, points=self.points[rows], members=members)

    def markov_chain(self, stay: float) -> sparse.csr_matrix:
        """Transitions between all cells: on to the next time, or with probability `stay` to a neighbour of the same."""
        blocks: list[list[sparse.csr_array | None]] = [[None] * len(self.members) for _ in self.members]
        for time in range(len(self.members)):
            graph = neighbor_graph(self.points[self.cells(time)], 15, np.random.default_rng(self.seed))
            walk = _stochastic(graph + 1e-6 * sparse.eye_array(graph.shape[0]))
            blocks[time][time] = walk if time == len(self.members) - 1 else stay * walk
            if time < len(self.members) - 1:
                blocks[time][time + 1] = (1 - stay) * self.step(time)[0]
        order = np.argsort(np.concatenate(self.members))
        return sparse.csr_matrix(sparse.block_array(blocks, format="csr")[order][:, order])

    def _draw(self, x: np.ndarray, y: np.ndarray, step: int) -> sparse.csr_array:
        """Each sample goes to its nearest landmark, and from there to any cell that the landmark stands for."""
        rng = np.random.default_rng([self.seed, step])
        landmarks = y[StratifiedBatches(y, np.ones(len(y)), _LANDMARKS, rng).batch(0)[0]]
        used, home = np.unique(closest(y, landmarks), return_inverse=True)
        landmarks, sizes = landmarks[used], np.bincount(home)
        parents = np.resize(rng.permutation(len(x)), 2 * _LANDMARKS)
        probes = self.dynamics.chain(x[parents], step, step + 1, 1, rng)[0][:, 0]
        near, distances = nearest(landmarks, probes, 10)
        # In many dimensions a few central cells are nearest to everything. An extra coordinate sets them further off.
        remoteness = (distances**2).mean(axis=1)
        remoteness = np.minimum(remoteness, np.quantile(remoteness, 0.95))
        lifted = np.column_stack([landmarks, np.sqrt((remoteness.max() - remoteness) / 2)])
        hits = []
        for rows in batches(np.arange(len(x)), _SAMPLES, "Drawing descendants"):
            samples = self.dynamics.chain(x[rows], step, step + 1, _SAMPLES, rng)[0].reshape(-1, x.shape[1])
            hits.append(closest(np.pad(samples, [(0, 0), (0, 1)]), lifted))
        hit = np.concatenate(hits)
        columns = np.argsort(home, kind="stable")[(np.cumsum(sizes) - sizes)[hit] + rng.integers(sizes[hit])]
        # A cell that no sample reached still has ancestors: those whose descendants come closest.
        missed = np.setdiff1d(np.arange(len(y)), columns)
        rows = np.concatenate([np.repeat(np.arange(len(x)), _SAMPLES), parents[near[home[missed]]].ravel()])
        weights = np.concatenate([np.ones(len(hit)), np.full(missed.size * near.shape[1], 1e-4)])
        columns = np.concatenate([columns, np.repeat(missed, near.shape[1])])
        return _stochastic(sparse.csr_array((weights, (rows, columns)), shape=(len(x), len(y))))


def _stochastic(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags_array(1 / matrix.sum(axis=1)) @ matrix)
