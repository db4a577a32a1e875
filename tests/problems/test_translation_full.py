"""Other modalities, supervision, imputation, missing cell types and the verdict."""

import mudata
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse
from sklearn.metrics import roc_auc_score

import scgenot as sg
from scgenot.pp.matrix import Matrix
from scgenot.pp.shared_features import link_features
from tests.helpers import blobs, dense, round_trip


def test_the_verdict_tells_real_genes_from_shuffled_ones(translation, multiome, rng):
    atac, rna, _, _, genes = multiome
    assert translation.diagnostics["verdict"] == "trusted"
    assert "can be trusted" in repr(translation)
    rna.var_names = rng.permutation(rna.var_names)
    with pytest.warns(sg.ScgenotWarning) as caught:
        problem = sg.tl.translate(atac, rna, genes=genes, label_key="cell_type")
    assert atac.obs["genot_confidence"].mean() < 0.45
    assert problem.params["composition"] == "same"
    assert any("cannot be trusted: matched cells hardly agree" in str(warning.message) for warning in caught)
    assert atac.uns["genot"]["diagnostics"]["verdict"] == "untrusted"
    assert "cannot be trusted" in repr(problem)


def test_imputation(translation, multiome):
    *_, new_atac, new_rna, _ = multiome
    counts = new_rna.to_df()
    logged = np.log1p(counts.div(counts.sum(axis=1), axis=0) * 400)
    imputed = translation.impute(new_atac).to_df()
    assert ((imputed - logged) ** 2).mean(axis=None) < 0.85 * logged.var().mean()
    drawn = translation.impute(new_atac[:50], genes=["Gene5", "gene9"], n_samples=100)
    assert drawn.var_names.tolist() == ["Gene5", "Gene9"]
    means = drawn.X.reshape(50, 100, 2).mean(axis=1)
    expected = imputed.iloc[:50, [5, 9]].to_numpy()
    assert ((means - expected) ** 2).mean() < 0.15 * expected.var()
    with pytest.raises(KeyError, match="Did you mean 'Gene5'"):
        translation.impute(genes=["Gene-5"])
    with pytest.raises(MemoryError, match="GiB"):
        translation.impute(n_samples=10**8)


def test_transfer_of_a_column_and_of_an_embedding(translation, multiome, tmp_path):
    _, rna, new_atac, _, _ = multiome
    glia = ["Astrocyte", "Microglia"]
    is_glial = rna.obs["cell_type"].isin(glia).astype(float)
    rna.obs["glial"] = is_glial.mask(np.arange(rna.n_obs) < 9)
    rna.obsm["umap"] = 10.0 * np.column_stack([rna.obs["cell_type"].cat.codes] * 2)
    translation.transfer("glial", new_atac, target=rna)
    places = translation.transfer("X_umap", new_atac, target=rna)
    saved = round_trip(new_atac, tmp_path)
    types = saved.obs["cell_type"]
    assert roc_auc_score(types.isin(glia), saved.obs["glial_genot"]) > 0.9
    assert (saved.obsm["X_umap_genot"] % 10 == 0).all()
    assert (places[:, 0] == 10 * types.cat.codes).mean() > 0.7


def test_true_pairs_have_the_higher_density(translation, multiome):
    *_, new_atac, new_rna, _ = multiome
    true_pairs = translation.score_pairs(new_atac, new_rna)
    wrong_pairs = translation.score_pairs(new_atac, new_rna[::-1])
    assert (true_pairs > wrong_pairs).mean() > 0.8


@pytest.mark.filterwarnings("ignore::FutureWarning:mudata")
def test_mudata_in_the_other_direction(multiome):
    atac, rna, new_atac, new_rna, genes = multiome
    both = mudata.MuData({"rna": rna, "atac": atac})
    new = mudata.MuData({"rna": new_rna, "atac": new_atac})
    assert sg.TranslationProblem(both).source is both["atac"]
    problem = sg.tl.translate(both, ("rna", "atac"), genes=genes)
    problem.predict(new)
    assert sg.metrics.foscttm(new["rna"].obsm["X_genot"], problem.transform_target(new)) < 0.12


@pytest.mark.filterwarnings("ignore:Generated cells")
def test_cells_without_a_partner_lose_their_weight(multiome):
    atac, rna, new_atac, _, genes = multiome
    scores = []
    for missing in ("Astrocyte", "Microglia", "Oligodendrocyte", "Neuron B"):
        target = rna[rna.obs["cell_type"] != missing].copy()
        problem = sg.tl.translate(atac, target, genes=genes, tau_a=0.9, n_steps=20)
        problem.predict(new_atac)
        scores.append(roc_auc_score(new_atac.obs["cell_type"] == missing, -new_atac.obs["genot_growth"]))
    assert np.mean(scores) > 0.85
    assert min(scores) > 0.7


@pytest.mark.parametrize("hint", ["names", "positions", "labels"])
def test_supervision_orients_a_symmetric_shape(hint, rng):
    # Four equal clusters on a square: shape alone cannot say which is which.
    corners = np.array([[0, 0], [3, 0], [3, 3], [0, 3]])
    x, labels = blobs(corners, 80, rng)
    y, _ = blobs(corners[::-1], 80, rng)
    known = np.arange(320) % 8 == 0
    source_names = np.array([f"c{row}" for row in range(320)])
    target_names = np.where(known, source_names, [f"d{row}" for row in range(320)])
    source_obs = pd.DataFrame({"kind": np.where(known, labels, np.nan)}, source_names)
    source = AnnData(x, obs=source_obs)
    target = AnnData(y, obs=pd.DataFrame({"kind": labels}, target_names))
    known_rows = np.flatnonzero(known)
    options = {
        "names": {"pairs": True},
        "positions": {"pairs": np.column_stack([known_rows, known_rows])},
        "labels": {"match_labels": True},
    }
    problem = sg.tl.translate(source, target, label_key="kind", **options[hint])
    assert sg.metrics.label_accuracy(source.obs["genot_label"][~known], labels[~known]) > 0.95
    assert problem.diagnostics["verdict"] == "trusted"
    assert problem.checks().loc["known cells", "status"] == "passed"


def test_batches_are_removed_before_matching(rng):
    centres = [[0, 0], [2, 0]]
    x, labels = blobs(centres, 160, rng)
    y, _ = blobs(centres, 160, rng)
    batch = np.arange(320) % 2
    names = np.arange(320).astype(str)
    source = AnnData(x + np.outer(batch, [5, 0]), obs=pd.DataFrame({"run": batch}, names))
    target = AnnData(y, obs=pd.DataFrame({"kind": labels}, names))
    source.obsm["joint"] = source.X
    target.obsm["joint"] = target.X
    sg.tl.translate(source, target, shared_rep="joint", label_key="kind", batch_key="run", alpha=0)
    assert sg.metrics.label_accuracy(source.obs["genot_label"], labels) > 0.95


def test_antibodies_meet_their_genes_as_centred_log_ratios(rng):
    antibodies = ["CD3_TotalSeqB", "CD20", "HLA-DR", "adt_CD56", "CD4", "Hu.CD16", "IgG1_control"]
    panel = AnnData(sparse.csr_matrix(rng.poisson(30, (40, 7)).astype("float32")), var=pd.DataFrame(index=antibodies))
    genes = ["ACTB", "CD4", "NCAM1", "HLA-DRA", "MS4A1", "CD3D", "FCGR3A", *(f"G{i}" for i in range(20))]
    rna = AnnData(rng.poisson(3, (50, 27)).astype("float32"), var=pd.DataFrame(index=genes))
    link = link_features(Matrix(panel), Matrix(rna), None)
    assert link.names.tolist() == ["CD3D", "MS4A1", "HLA-DRA", "NCAM1", "CD4", "FCGR3A"]
    logged = np.log1p(dense(panel.X))
    log_ratios = logged - logged.mean(axis=1, keepdims=True)
    np.testing.assert_allclose(dense(link.source.values), log_ratios[:, :6], atol=1e-5)
    reverse = link_features(Matrix(rna), Matrix(panel), None)
    np.testing.assert_array_equal(dense(reverse.target.raw), dense(link.source.raw))
