"""moscot's MappingProblem, in moscot's environment: ``moscot_mapping_jobs.py JOB IN.npz OUT.npz``."""

import sys
import time

import numpy as np

STARTED = time.perf_counter()
# The reference of moscot's tutorial is cut to this many highly variable genes.
MAX_GENES = 2000


def mapping(
    *,
    spots: np.ndarray,
    spot_genes: np.ndarray,
    positions: np.ndarray,
    slides: np.ndarray,
    cells: np.ndarray,
    cell_genes: np.ndarray,
    fused: np.ndarray,
) -> dict[str, np.ndarray]:
    """A plan of spots by reference cells, from log-normalised values. Unless `fused`, positions are not used."""
    import pandas as pd
    import scanpy as sc
    from anndata import AnnData
    from moscot.problems.space import MappingProblem

    slide = AnnData(spots, var=pd.DataFrame(index=spot_genes), obsm={"spatial": positions})
    slide.obs["slide"] = pd.Categorical(slides)
    reference = AnnData(cells, var=pd.DataFrame(index=cell_genes))
    if reference.n_vars > MAX_GENES:
        sc.pp.highly_variable_genes(reference, n_top_genes=MAX_GENES, subset=True)
    sc.pp.pca(reference)

    problem = MappingProblem(adata_sc=reference, adata_sp=slide)
    batch_key = "slide" if len(set(slides)) > 1 else None
    problem = problem.prepare(sc_attr="X_pca" if fused else None, batch_key=batch_key, xy_callback="local-pca")
    problem = problem.solve() if fused else problem.solve(alpha=0)

    plan = np.zeros((len(spots), len(cells)), np.float32)
    for (name, _), solution in problem.solutions.items():
        rows = slides == name if batch_key else slice(None)
        plan[rows] = solution.transport_matrix
    return {"plan": plan, "converged": np.array([solution.converged for solution in problem.solutions.values()])}


if __name__ == "__main__":
    result = globals()[sys.argv[1]](**np.load(sys.argv[2]))
    np.savez(sys.argv[3], seconds=time.perf_counter() - STARTED, cpu_seconds=time.process_time(), **result)
