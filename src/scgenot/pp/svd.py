"""Truncated singular value decomposition of a sparse matrix, centred without being made dense."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh
from threadpoolctl import threadpool_limits

from scgenot.core.parallel import MAX_THREADS, map_blocks

# The product with a block of this many entries takes long enough to be worth a thread.
_MIN_ENTRIES_PER_BLOCK = 2**19
# Up to this size a dense decomposition is faster than ARPACK.
_MAX_DENSE_SIZE = 200
_ARPACK_TOLERANCE = 1e-5
# An eigenvalue below this fraction of the largest is rounding error.
_RANK_TOLERANCE = 1e-9


def principal_axes(values: sparse.csr_array, k: int, mean: np.ndarray) -> np.ndarray:
    """The `k` leading right singular vectors of ``values - mean``, where `mean` is the columns' mean or zero.

    Returns
    -------
    An array of shape ``(n_features, n_axes)``. Axes along which nothing varies are dropped, so there may be fewer than
    `k`. The largest entry of each axis is positive.
    """
    n_cells, n_features = values.shape
    ones = np.ones(n_cells)

    # Decompose the smaller of the two Gram matrices.
    if n_cells < n_features:
        blocks = _row_blocks(values.T.tocsr(), mean, ones)
        eigenvalues, cell_axes = _leading_eigenvectors(blocks, k)
        singular_values = np.sqrt(np.maximum(eigenvalues, 1e-300))
        axes = np.vstack([block.times(cell_axes) for block in blocks]) / singular_values
    else:
        eigenvalues, axes = _leading_eigenvectors(_row_blocks(values, ones, mean), k)

    order = np.argsort(-eigenvalues)[:k]
    noise_floor = _RANK_TOLERANCE * max(eigenvalues.max(), 1e-30)
    axes = axes[:, order[eigenvalues[order] > noise_floor]]

    largest_rows = np.abs(axes).argmax(axis=0)
    signs = np.sign(axes[largest_rows, np.arange(axes.shape[1])])
    return np.asarray((axes * signs).astype(np.float32))


@dataclass(frozen=True)
class _Block:
    """Some rows of the centred matrix, ``values - outer(left, right)``."""

    values: sparse.csr_array
    left: np.ndarray
    right: np.ndarray

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Its product with a vector, or with several as columns."""
        return np.asarray(self.values @ vectors - np.multiply.outer(self.left, self.right @ vectors))

    def gram_times(self, vectors: np.ndarray) -> np.ndarray:
        """The same product of its Gram matrix."""
        product = self.times(vectors)
        return np.asarray(self.values.T @ product - np.multiply.outer(self.right, self.left @ product))


def _row_blocks(values: sparse.csr_array, left: np.ndarray, right: np.ndarray) -> list[_Block]:
    n_blocks = int(np.clip(values.nnz // _MIN_ENTRIES_PER_BLOCK, 1, MAX_THREADS))
    bounds = np.linspace(0, values.shape[0], n_blocks + 1).astype(int)
    return [_Block(values[start:stop].astype(np.float64), left[start:stop], right) for start, stop in pairwise(bounds)]


def _leading_eigenvectors(blocks: list[_Block], k: int) -> tuple[np.ndarray, np.ndarray]:
    """The `k` largest eigenvalues of the blocks' Gram matrix, in no fixed order, and their eigenvectors as columns."""
    size = len(blocks[0].right)

    def gram_times(vectors: np.ndarray) -> np.ndarray:
        return np.asarray(sum(map_blocks(lambda block: block.gram_times(vectors), blocks)))

    if size <= max(_MAX_DENSE_SIZE, k + 1):
        eigenvalues, eigenvectors = np.linalg.eigh(gram_times(np.eye(size)))
        return eigenvalues[-k:], eigenvectors[:, -k:]

    gram = LinearOperator((size, size), matvec=gram_times, dtype=np.float64)
    start = np.random.default_rng(0).normal(size=size)
    # ARPACK's own products are too small to gain from threads.
    with threadpool_limits(1, "blas"):
        eigenvalues, eigenvectors = eigsh(gram, k, v0=start, tol=_ARPACK_TOLERANCE)
    return eigenvalues, eigenvectors
