import tracemalloc

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse

import scgenot as sg
from tests.helpers import dense


def log_counts(adata):
    counts = dense(adata.X)
    return np.log1p(counts / counts.sum(axis=1, keepdims=True) * np.median(counts.sum(axis=1)))


def assert_same_axes(ours, theirs):
    np.testing.assert_allclose(ours * np.sign((ours * theirs).sum(axis=0)), theirs, atol=2e-3)


@pytest.mark.parametrize("n_cells", [50, 320])
def test_pca_is_that_of_log_counts_at_the_median_depth(n_cells, multiome):
    rna = multiome[1][:n_cells].copy()
    fitted = sg.pp.pca(rna, n_comps=5)
    u, s, _ = np.linalg.svd(log_counts(rna) - log_counts(rna).mean(axis=0), full_matrices=False)
    assert_same_axes(rna.obsm["X_pca"], (u * s)[:, :5])
    np.testing.assert_allclose(fitted.transform(rna[:1, ::-1]), rna.obsm["X_pca"][:1], atol=1e-4)


def test_lsi_by_its_definition(multiome):
    atac = multiome[0]
    sg.pp.lsi(atac, n_comps=4, weighting="tfidf")
    counts = dense(atac.X).astype(float)
    idf = len(counts) / np.maximum(counts.sum(axis=0), 1)
    u, s, _ = np.linalg.svd(np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True) * idf), full_matrices=False)
    expected = (u * s)[:, 1:5]
    assert_same_axes(atac.obsm["X_lsi"], expected / np.linalg.norm(expected, axis=1, keepdims=True))


def test_auto_recognises_values_and_says_so(multiome, caplog):
    atac, rna = multiome[:2]
    assert sg.pp.fit_representation(atac).name == "lsi"
    expected = sg.pp.fit_representation(rna, n_comps=5).transform(rna)
    for values in (log_counts(rna), log_counts(rna) - 1, np.expm1(log_counts(rna))):
        other = AnnData(values, var=rna.var)
        assert_same_axes(sg.pp.fit_representation(other, n_comps=5).transform(other), expected)
    assert sg.pp.fit_representation(AnnData(expected)).name == "X"
    for words in ("LSI components of counts", "log counts at depth", "log-normalised values", "scaled values"):
        assert words in caplog.text


def test_components_are_lowered_for_few_cells_or_features(multiome):
    rna = multiome[1]
    assert sg.pp.fit_representation(rna[:8]).transform(rna).shape == (rna.n_obs, 7)
    assert sg.pp.fit_representation(rna[:, :12]).transform(rna).shape == (rna.n_obs, 12)


def test_variable_genes_are_those_that_vary_between_cells(rng):
    rates = np.tile(rng.lognormal(0, 1, 400), (300, 1))
    rates[:150, :20] *= 5
    fitted = sg.pp.pca(AnnData(rng.poisson(rates).astype("float32")), n_top_genes=40, n_comps=2)
    assert (fitted.selected < 20).sum() >= 17


@pytest.mark.parametrize("rep", ["pca", "lsi"])
def test_sparse_input_is_never_made_dense(rep, rng):
    values = sparse.random_array((3000, 60_000), density=1e-3, rng=rng, format="csr").ceil()
    adata = AnnData(sparse.csr_matrix(values), var=pd.DataFrame(index=[f"g{i}" for i in range(60_000)]))
    tracemalloc.start()
    sg.pp.fit_representation(adata, rep, n_comps=3).transform(adata)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * 4 * 3000 * 60_000


def test_shared_space_brings_unseen_partners_together(multiome):
    atac, rna, new_atac, new_rna, genes = multiome
    space = sg.pp.shared_space(atac, rna, genes=genes)
    assert sg.metrics.foscttm(space.transform_source(new_atac), space.transform_target(new_rna)) < 0.12
    assert atac.obsm["X_shared"].shape[1] == rna.obsm["X_shared"].shape[1]
