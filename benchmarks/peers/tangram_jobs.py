"""Tangram, in an environment of its own: ``tangram_jobs.py JOB IN.npz OUT.npz``.

Each job gets both sides' values of the shared genes, and returns a plan of spots by reference cells.
"""

import logging
import sys
import time
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from anndata import AnnData

STARTED = time.perf_counter()
# Tangram's README advises about a thousand marker genes. The other numbers are those of its tutorial with squidpy.
MAX_GENES = 1000
MARKERS_PER_LABEL = 100
N_EPOCHS = 500


def markers(reference: "AnnData") -> list[str]:
    """Each label's best markers, among the labels that have enough cells for a test."""
    import scanpy as sc

    sizes = reference.obs["label"].value_counts()
    sc.tl.rank_genes_groups(reference, "label", groups=list(sizes.index[sizes > 1]), n_genes=MARKERS_PER_LABEL)
    return sorted(set(sc.get.rank_genes_groups_df(reference, None)["names"]))


def mapping(
    spots: np.ndarray, cells: np.ndarray, labels: np.ndarray, mode: np.ndarray, density_prior: np.ndarray
) -> dict[str, np.ndarray]:
    import tangram
    from anndata import AnnData
    from scipy import sparse

    # Tangram fails on a dense reference.
    reference = AnnData(sparse.csr_matrix(cells), obs={"label": labels})
    reference.strings_to_categoricals()
    slide = AnnData(spots)
    genes = markers(reference) if reference.n_vars > MAX_GENES else None
    tangram.pp_adatas(reference, slide, genes=genes)
    # Its genes come in the order of a set, which differs between processes.
    slide.uns["training_genes"].sort()
    reference.uns["training_genes"].sort()
    mapped = tangram.map_cells_to_space(
        reference,
        slide,
        mode=str(mode),
        cluster_label="label" if mode == "clusters" else None,
        density_prior=str(density_prior),
        num_epochs=N_EPOCHS,
        # It takes a seed of 0 for no seed.
        random_state=1,
        verbose=False,
    )
    if mode == "cells":
        return {"plan": mapped.X.T}
    # Every cell goes where its label goes.
    rows = mapped.obs.set_index("label").index.get_indexer(labels)
    return {"plan": mapped.X[rows].T}


if __name__ == "__main__":
    logging.disable(logging.INFO)
    result = globals()[sys.argv[1]](**np.load(sys.argv[2]))
    np.savez(sys.argv[3], seconds=time.perf_counter() - STARTED, cpu_seconds=time.process_time(), **result)
