"""scglue by the steps of its tutorial, in an environment of its own: ``scglue_jobs.py JOB IN.npz OUT.npz``."""

import sys
import tempfile
import time

import numpy as np

STARTED = time.perf_counter()


def glue(atac: np.ndarray, rna: np.ndarray, edges: np.ndarray) -> dict[str, np.ndarray]:
    """A joint embedding of both counts. `edges` are rows of a peak and a gene whose body or promoter it lies on."""
    import networkx as nx
    import pandas as pd
    import scanpy as sc
    import scglue
    from anndata import AnnData
    from scipy import sparse

    peaks, genes = (
        AnnData(sparse.csr_matrix(counts), var=pd.DataFrame(index=[f"{name}{k}" for k in range(counts.shape[1])]))
        for name, counts in (("peak", atac), ("gene", rna))
    )
    genes.layers["counts"] = genes.X.copy()
    sc.pp.highly_variable_genes(genes, n_top_genes=2000, flavor="seurat_v3")
    sc.pp.normalize_total(genes)
    sc.pp.log1p(genes)
    sc.pp.scale(genes)
    sc.tl.pca(genes, n_comps=100)
    scglue.data.lsi(peaks, n_components=100, n_iter=15)

    edges = edges[genes.var["highly_variable"].to_numpy()[edges[:, 1]]]
    peaks.var["highly_variable"] = np.isin(np.arange(peaks.n_vars), edges[:, 0])
    graph = nx.MultiDiGraph()
    for peak, gene in edges:
        graph.add_edges_from([(f"peak{peak}", f"gene{gene}"), (f"gene{gene}", f"peak{peak}")], weight=1.0, sign=1)
    for side in (peaks, genes):
        graph.add_edges_from(((name, name) for name in side.var_names[side.var["highly_variable"]]), weight=1.0, sign=1)
    scglue.models.configure_dataset(genes, "NB", use_highly_variable=True, use_layer="counts", use_rep="X_pca")
    scglue.models.configure_dataset(peaks, "NB", use_highly_variable=True, use_rep="X_lsi")
    with tempfile.TemporaryDirectory() as folder:
        model = scglue.models.fit_SCGLUE({"rna": genes, "atac": peaks}, graph, fit_kws={"directory": folder})
    return {"source": model.encode_data("atac", peaks), "target": model.encode_data("rna", genes)}


if __name__ == "__main__":
    result = globals()[sys.argv[1]](**np.load(sys.argv[2]))
    np.savez(sys.argv[3], seconds=time.perf_counter() - STARTED, **result)
