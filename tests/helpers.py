import anndata
import numpy as np
import pandas as pd
from scipy import sparse


def assert_untouched(adata, before):
    pd.testing.assert_frame_equal(adata.obs, before.obs)
    pd.testing.assert_frame_equal(adata.var, before.var)
    assert (set(adata.obsm), set(adata.uns), set(adata.layers)) == (
        set(before.obsm),
        set(before.uns),
        set(before.layers),
    )
    np.testing.assert_array_equal(dense(adata.X), dense(before.X))


def dense(values):
    return values.toarray() if sparse.issparse(values) else np.asarray(values)


def round_trip(adata, folder):
    adata.write_h5ad(folder / "cells.h5ad")
    return anndata.read_h5ad(folder / "cells.h5ad")


def blobs(centres, sizes, rng, spread=0.3):
    """Points around the centres, and the number of each point's centre."""
    labels = np.repeat(np.arange(len(centres)), sizes)
    return np.asarray(centres, float)[labels] + spread * rng.normal(size=(len(labels), len(centres[0]))), labels
