"""Nearest neighbours, in memory that does not grow with the product of two cell counts."""

import numpy as np
from scipy import sparse

# Entries of a tile of distances: a few megabytes, and what fits a processor's cache.
_TILE, _CACHED = 2**21, 2**19
# Up to here a k-d tree beats matrix products.
_FEW_DIMENSIONS = 6
# pynndescent compiles for about as long as the exact search of this many points takes.
_EXACT_LIMIT = 60_000


def nearest(queries: np.ndarray, points: np.ndarray, k: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Exact indices and distances of each query's `k` nearest points, the nearest first."""
    k = min(k, len(points))
    centre = points.mean(axis=0)
    points = points - centre
    right = np.vstack([-2 * points.T, (points * points).sum(axis=1)])
    indices = np.empty((len(queries), k), np.int64)
    distances = np.empty((len(queries), k), points.dtype)
    step = max(16, _TILE // max(len(points), k * points.shape[1]))
    for start in range(0, len(queries), step):
        chunk = queries[start : start + step] - centre
        scores = np.column_stack([chunk, np.ones(len(chunk), chunk.dtype)]) @ right
        found = scores.argmin(axis=1)[:, None] if k == 1 else np.argpartition(scores, k - 1, axis=1)[:, :k]
        exact = np.linalg.norm(chunk[:, None] - points[found], axis=2)
        order = np.argsort(exact, axis=1, kind="stable")
        indices[start : start + step] = np.take_along_axis(found, order, axis=1)
        distances[start : start + step] = np.take_along_axis(exact, order, axis=1)
    return indices, distances


def closest(queries: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The index of each query's nearest point, without the work of measuring the distance."""
    if points.shape[1] <= _FEW_DIMENSIONS:
        from scipy.spatial import KDTree

        return np.asarray(KDTree(points).query(queries, workers=-1)[1])
    centre, step = points.mean(axis=0), max(16, _CACHED // len(points))
    right = np.vstack([-2 * (points - centre).T, ((points - centre) ** 2).sum(axis=1)])
    left = np.column_stack([queries - centre, np.ones(len(queries), queries.dtype)])
    scores, found = np.empty((step, len(points)), np.result_type(left, right)), np.empty(len(left), np.int64)
    for start in range(0, len(left), step):
        tile = left[start : start + step]
        found[start : start + step] = np.matmul(tile, right, out=scores[: len(tile)]).argmin(axis=1)
    return found


def vote(samples: np.ndarray, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each cell, the mean over its samples of the `values` of the nearest point."""
    found = closest(samples.reshape(-1, samples.shape[2]), points).reshape(samples.shape[:2])
    return np.asarray(sum(values[column] for column in found.T) / np.float32(samples.shape[1]))


def neighbors(points: np.ndarray, k: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Indices and distances of each point's `k` nearest others: exact for small sets, approximate for large ones."""
    k = min(k, len(points) - 1)
    if points.shape[1] <= _FEW_DIMENSIONS:
        from scipy.spatial import KDTree

        distances, indices = KDTree(points).query(points, list(range(1, k + 2)))
    elif len(points) <= _EXACT_LIMIT:
        indices, distances = nearest(points, points, k + 1)
    else:
        from pynndescent import NNDescent

        indices, distances = NNDescent(points, n_neighbors=k + 1, random_state=int(rng.integers(2**31))).neighbor_graph
    return indices[:, 1:], distances[:, 1:]


def edges(rows: np.ndarray, indices: np.ndarray, weights: np.ndarray, n: int) -> sparse.csr_array:
    """The graph of `n` points in which each of `rows` is joined to its row of `indices`."""
    return sparse.csr_array((weights.ravel(), (np.repeat(rows, indices.shape[1]), indices.ravel())), shape=(n, n))


def neighbor_graph(points: np.ndarray, k: int, rng: np.random.Generator) -> sparse.csr_array:
    """A symmetric kNN graph of distinct points, with Gaussian weights of a local bandwidth."""
    if len(points) == 1:
        return sparse.csr_array((1, 1))
    indices, distances = neighbors(points, k, rng)
    width = np.maximum(distances[:, -1].astype(np.float64), 1e-30)
    weights = np.exp(-np.minimum(distances.astype(np.float64) ** 2 / (width[:, None] * width[indices]), 20))
    graph = edges(np.arange(len(points)), indices, weights, len(points))
    return graph.maximum(graph.T)
