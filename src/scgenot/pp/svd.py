"""Principal axes of a sparse matrix, centred without being made dense."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, eigsh
from threadpoolctl import threadpool_limits

# Up to here a dense decomposition is faster than ARPACK.
_DIRECT = 200


def principal_axes(values: sparse.csr_array, k: int, mean: np.ndarray) -> np.ndarray:
    """Features by at most `k` leading axes of ``values - mean``, where `mean` is the columns' or zero.

    Axes along which nothing varies are dropped, so there are never more than cells or features allow.
    """
    values, (n, width) = values.astype(np.float64), values.shape
    centred = aslinearoperator(values) - aslinearoperator(np.ones((n, 1))) @ aslinearoperator(mean[None, :])
    gram = centred @ centred.T if n < width else centred.T @ centred
    if min(n, width) <= max(_DIRECT, k + 1):
        variances, axes = np.linalg.eigh(gram @ np.eye(min(n, width)))
        variances, axes = variances[-k:], axes[:, -k:]
    else:
        # ARPACK's products are too small to gain from threads.
        with threadpool_limits(1, "blas"):
            variances, axes = eigsh(gram, k, v0=np.random.default_rng(0).normal(size=min(n, width)), tol=1e-5)
    if n < width:
        axes = (centred.T @ axes) / np.sqrt(np.maximum(variances, 1e-300))
    order = np.argsort(-variances)[:k]
    axes = axes[:, order[variances[order] > 1e-9 * max(variances.max(), 1e-30)]]
    return np.asarray((axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])])).astype(np.float32))
