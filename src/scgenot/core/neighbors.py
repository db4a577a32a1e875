"""Nearest neighbours, in memory that does not grow with the product of two cell counts."""

import numpy as np
from scipy import sparse

from scgenot.core.parallel import map_blocks

# Entries of a tile of distances: a few megabytes, and what fits a processor's cache.
_TILE_ENTRIES = 2**21
_CACHED_TILE_ENTRIES = 2**19
_MIN_TILE_ROWS = 16
# The columns of a tile are first compared in groups of this many.
_GROUP_SIZE = 16
# Up to this many dimensions, a k-d tree beats matrix products.
_MAX_TREE_DIMENSIONS = 6
# pynndescent compiles for about as long as the exact search of this many points takes.
_MAX_EXACT_POINTS = 60_000
# An edge weighs at least e⁻²⁰, so that an outlier stays connected.
_MAX_EXPONENT = 20


def nearest(queries: np.ndarray, points: np.ndarray, k: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Exact indices and distances of each query's `k` nearest points, shaped queries by `k`, the nearest first."""
    n_points, n_dimensions = points.shape
    k = min(k, n_points)
    centre = points.mean(axis=0)
    points = points - centre
    point_terms = _point_terms(points)

    indices = np.empty((len(queries), k), np.int64)
    distances = np.empty((len(queries), k), points.dtype)
    entries_per_query = max(n_points, k * n_dimensions)
    tile_rows = max(_MIN_TILE_ROWS, _TILE_ENTRIES // entries_per_query)

    def search(start: int) -> None:
        rows = slice(start, start + tile_rows)
        tile = queries[rows] - centre
        candidates = _smallest(_query_terms(tile) @ point_terms, k)
        # The product loses precision for close points, so the candidates are measured again.
        exact = np.linalg.norm(tile[:, None] - points.take(candidates, axis=0), axis=2)
        order = np.argsort(exact, axis=1, kind="stable")
        indices[rows] = np.take_along_axis(candidates, order, axis=1)
        distances[rows] = np.take_along_axis(exact, order, axis=1)

    map_blocks(search, range(0, len(queries), tile_rows))
    return indices, distances


def closest(queries: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The index of each query's nearest point, without the work of measuring the distance."""
    if points.shape[1] <= _MAX_TREE_DIMENSIONS:
        from scipy.spatial import KDTree

        _, tree_indices = KDTree(points).query(queries, workers=-1)
        return np.asarray(tree_indices)

    centre = points.mean(axis=0)
    point_terms = _point_terms(points - centre)
    query_terms = _query_terms(queries - centre)
    tile_rows = max(_MIN_TILE_ROWS, _CACHED_TILE_ENTRIES // len(points))
    buffer = np.empty((tile_rows, len(points)), np.result_type(query_terms, point_terms))
    indices = np.empty(len(queries), np.int64)
    for start in range(0, len(queries), tile_rows):
        rows = slice(start, start + tile_rows)
        tile = query_terms[rows]
        scores = np.matmul(tile, point_terms, out=buffer[: len(tile)])
        indices[rows] = scores.argmin(axis=1)
    return indices


def _query_terms(queries: np.ndarray) -> np.ndarray:
    """Their product with :func:`_point_terms` is |p|² - 2 q·p, which ranks the points p by their distance from q."""
    return np.column_stack([queries, np.ones(len(queries), queries.dtype)])


def _point_terms(points: np.ndarray) -> np.ndarray:
    sq_norms = (points * points).sum(axis=1)
    return np.vstack([-2 * points.T, sq_norms])


def _smallest(scores: np.ndarray, k: int) -> np.ndarray:
    """The columns of each row's `k` smallest scores, in any order."""
    if k == 1:
        return np.asarray(scores.argmin(axis=1)[:, None])
    n_rows, n_columns = scores.shape
    n_groups = n_columns // _GROUP_SIZE
    if n_groups < 2 * k:
        return np.argpartition(scores, k - 1, axis=1)[:, :k]

    # Selection is slow, and minima are fast. The k smallest scores lie in the k groups with the smallest minima.
    n_grouped = n_groups * _GROUP_SIZE
    minima = scores[:, :n_grouped].reshape(n_rows, _GROUP_SIZE, n_groups).min(axis=1)
    groups = np.argpartition(minima, k - 1, axis=1)[:, :k]
    members = (groups[:, None, :] + n_groups * np.arange(_GROUP_SIZE)[:, None]).reshape(n_rows, -1)
    ungrouped = np.broadcast_to(np.arange(n_grouped, n_columns), (n_rows, n_columns - n_grouped))
    candidates = np.hstack([members, ungrouped])
    # Taking from the flat array is several times as fast as ``take_along_axis``.
    candidate_scores = scores.ravel().take(candidates + n_columns * np.arange(n_rows)[:, None])
    best = np.argpartition(candidate_scores, k - 1, axis=1)[:, :k]
    return np.take_along_axis(candidates, best, axis=1)


def vote(samples: np.ndarray, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each cell, the mean over its samples of the `values` of the nearest point.

    `samples` is shaped cells by samples by dimensions, and `values` has a row for each of the `points`.
    """
    n_cells, n_samples, n_dimensions = samples.shape
    indices = closest(samples.reshape(-1, n_dimensions), points)
    indices = indices.reshape(n_cells, n_samples)
    # One sample at a time, so that the values of all samples are never held at once.
    total = sum(values[column] for column in indices.T)
    return np.asarray(total / np.float32(n_samples))


def neighbors(points: np.ndarray, k: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Indices and distances of each point's `k` nearest others: exact for small sets, approximate for large ones."""
    # Each point is its own nearest neighbour, which is dropped at the end.
    n_with_self = min(k + 1, len(points))
    if points.shape[1] <= _MAX_TREE_DIMENSIONS:
        from scipy.spatial import KDTree

        ranks = list(range(1, n_with_self + 1))
        distances, indices = KDTree(points).query(points, ranks)
    elif len(points) <= _MAX_EXACT_POINTS:
        indices, distances = nearest(points, points, n_with_self)
    else:
        from pynndescent import NNDescent

        seed = int(rng.integers(2**31))
        indices, distances = NNDescent(points, n_neighbors=n_with_self, random_state=seed).neighbor_graph
    return indices[:, 1:], distances[:, 1:]


def edges(rows: np.ndarray, indices: np.ndarray, weights: np.ndarray, n: int) -> sparse.csr_array:
    """The directed graph of `n` points in which each of `rows` is joined to its row of `indices`, with `weights`."""
    starts = np.repeat(rows, indices.shape[1])
    ends = indices.ravel()
    return sparse.csr_array((weights.ravel(), (starts, ends)), shape=(n, n))


def neighbor_graph(points: np.ndarray, k: int, rng: np.random.Generator) -> sparse.csr_array:
    """A symmetric kNN graph of distinct points, with locally scaled Gaussian weights (Zelnik-Manor and Perona 2004)."""
    n_points = len(points)
    if n_points == 1:
        return sparse.csr_array((1, 1))
    indices, distances = neighbors(points, k, rng)
    distances = distances.astype(np.float64)
    bandwidths = np.maximum(distances[:, -1], 1e-30)
    exponents = distances**2 / (bandwidths[:, None] * bandwidths[indices])
    weights = np.exp(-np.minimum(exponents, _MAX_EXPONENT))
    graph = edges(np.arange(n_points), indices, weights, n_points)
    return graph.maximum(graph.T)
