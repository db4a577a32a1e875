"""harmonypy and MaxFuse, in an environment of their own: ``integration_jobs.py JOB IN.npz OUT.npz``.

Each gets both sides' normalised shared features, and MaxFuse also each side's own coordinates. Each returns a joint
embedding.
"""

import sys
import time

import numpy as np

STARTED = time.perf_counter()


def scaled(values: np.ndarray) -> np.ndarray:
    spread = values.std(axis=0)
    return np.clip((values - values.mean(axis=0)) / np.where(spread > 0, spread, 1), -10, 10)


def harmony(x_shared: np.ndarray, y_shared: np.ndarray, **_: np.ndarray) -> dict[str, np.ndarray]:
    """Harmony's defaults, on 30 components of the shared features, which are scaled on each side."""
    import harmonypy
    import pandas as pd
    from sklearn.decomposition import PCA

    both = np.vstack([scaled(x_shared), scaled(y_shared)])
    components = PCA(min(30, both.shape[1]), random_state=0).fit_transform(both)
    sides = pd.DataFrame({"side": np.repeat(["source", "target"], [len(x_shared), len(y_shared)])})
    joint = np.asarray(harmonypy.run_harmony(components, sides, ["side"], verbose=False).Z_corr)
    joint = joint if len(joint) == len(both) else joint.T
    return {"source": joint[: len(x_shared)], "target": joint[len(x_shared) :]}


def maxfuse(x_shared: np.ndarray, y_shared: np.ndarray, x: np.ndarray, y: np.ndarray) -> dict[str, np.ndarray]:
    """The steps and settings of MaxFuse's tutorial on CITE-seq, with the components lowered to what the data have."""
    import maxfuse

    varying = (x_shared.std(axis=0) > 0) & (y_shared.std(axis=0) > 0)
    n_shared, n_x, n_y = min(25, varying.sum() - 1), min(30, x.shape[1] - 1), min(30, y.shape[1] - 1)
    # The reference is its first array, whose cells it pools.
    fusor = maxfuse.model.Fusor(scaled(y_shared[:, varying]), scaled(x_shared[:, varying]), y, x)
    fusor.split_into_batches(max_outward_size=5000, matching_ratio=3, metacell_size=2)
    components = {"svd_components1": n_y, "svd_components2": n_x}
    fusor.construct_graphs(15, 15, resolution1=2, resolution2=2, resolution_tol=0.1, **components)
    fusor.find_initial_pivots(wt1=0.7, wt2=0.7, svd_components1=n_shared, svd_components2=min(20, n_shared))
    fusor.refine_pivots(wt1=0.7, wt2=0.7, cca_components=min(20, n_x, n_y), n_iters=3, **components)
    fusor.filter_bad_matches(target="pivot", filter_prop=0.3)
    fusor.propagate(wt1=0.7, wt2=0.7, **components)
    target, source = fusor.get_embedding(y, x)
    return {"source": source, "target": target}


if __name__ == "__main__":
    result = globals()[sys.argv[1]](**np.load(sys.argv[2]))
    np.savez(sys.argv[3], seconds=time.perf_counter() - STARTED, **result)
