"""PyDESeq2 and pertpy's Mixscape, in an environment of their own: ``pertpy_jobs.py JOB IN.npz OUT.npz``."""

import sys

import numpy as np
import pandas as pd


def deseq2(counts: np.ndarray, treated: np.ndarray, replicates: np.ndarray) -> dict[str, np.ndarray]:
    """Test pseudobulk `counts`. Replicates that are in both arms are paired."""
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    samples = pd.DataFrame({"arm": np.where(treated, "treated", "control"), "replicate": replicates.astype(str)})
    samples.index = samples.index.astype(str)
    design = "~replicate + arm" if samples["replicate"].duplicated().any() else "~arm"
    table = pd.DataFrame(counts.astype(int), samples.index).rename(columns=str)
    fit = DeseqDataSet(counts=table, metadata=samples, design=design, quiet=True, n_cpus=1)
    fit.deseq2()
    test = DeseqStats(fit, contrast=["arm", "treated", "control"], quiet=True, n_cpus=1)
    test.summary()
    results = test.results_df
    return {"log2_fold_change": results["log2FoldChange"].to_numpy(), "qval": results["padj"].to_numpy()}


def mixscape(counts: np.ndarray, treated: np.ndarray, replicates: np.ndarray) -> dict[str, np.ndarray]:
    """Each cell's probability of being perturbed, by the steps of pertpy's tutorial."""
    import pertpy as pt
    import scanpy as sc
    from anndata import AnnData

    obs = pd.DataFrame({"arm": np.where(treated, "treated", "control"), "replicate": replicates.astype(str)})
    cells = AnnData(counts.astype(np.float32), obs=obs.rename(index=str).astype("category"))
    sc.pp.normalize_total(cells)
    sc.pp.log1p(cells)
    sc.pp.highly_variable_genes(cells, n_top_genes=min(2000, cells.n_vars), subset=True)
    sc.pp.pca(cells)
    tool = pt.tl.Mixscape()
    tool.perturbation_signature(cells, "arm", "control", split_by="replicate")
    tool.mixscape(cells, "arm", "control", layer="X_pert")
    return {"probability": cells.obs["mixscape_class_p_ko"].to_numpy(float)}


if __name__ == "__main__":
    np.savez(sys.argv[3], **globals()[sys.argv[1]](**np.load(sys.argv[2])))
