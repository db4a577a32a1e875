"""moscot's discrete solvers with their default settings. Runs in moscot's own environment: job, inputs, outputs."""

import sys
import time

import numpy as np

STARTED = time.perf_counter()


def temporal(x: np.ndarray, times: np.ndarray, **options: float) -> dict[str, np.ndarray]:
    from anndata import AnnData
    from moscot.problems.time import TemporalProblem

    cells = AnnData(x, obsm={"X_rep": x})
    cells.obs["time"] = times
    cells.obs["time"] = cells.obs["time"].astype("category")
    problem = TemporalProblem(cells).prepare("time", joint_attr="X_rep").solve(**options)
    return {
        f"plan{i}": np.asarray(problem.solutions[key].transport_matrix)
        for i, key in enumerate(sorted(problem.solutions))
    }


def points(x: np.ndarray, y: np.ndarray, epsilon: np.ndarray) -> dict[str, np.ndarray]:
    times = np.repeat([0.0, 1.0], [len(x), len(y)])
    return {"plan": temporal(np.vstack([x, y]), times, epsilon=float(epsilon), scale_cost=1.0)["plan0"]}


def translation(
    x: np.ndarray, y: np.ndarray, x_shared: np.ndarray | None = None, y_shared: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    from anndata import AnnData
    from moscot.problems.cross_modality import TranslationProblem

    source, target = (AnnData(own, obsm={"own": own}) for own in (x, y))
    if x_shared is not None:
        source.obsm["shared"], target.obsm["shared"] = x_shared, y_shared
    joint, alpha = (None, 1.0) if x_shared is None else ("shared", 0.5)
    problem = TranslationProblem(source, target).prepare(src_attr="own", tgt_attr="own", joint_attr=joint)
    return {"plan": np.asarray(problem.solve(alpha=alpha).solutions["src", "tgt"].transport_matrix)}


if __name__ == "__main__":
    result = globals()[sys.argv[1]](**np.load(sys.argv[2]))
    np.savez(sys.argv[3], seconds=time.perf_counter() - STARTED, **result)
