import sys

import numpy as np
import pytest

import scgenot as sg
from scgenot.core.neighbors import nearest


def test_without_the_extra_the_error_gives_the_command(multiome, monkeypatch):
    monkeypatch.setitem(sys.modules, "scvi", None)
    with pytest.raises(ImportError, match=r"pip install 'scgenot\[vae\]'"):
        sg.tl.translate(*multiome[:2], genes=multiome[4], shared_rep="vae")


@pytest.mark.filterwarnings("ignore:.*be trusted", "ignore:The orientation")
def test_a_real_training_gives_a_shared_space_and_a_representation(multiome, monkeypatch):
    pytest.importorskip("scvi")
    monkeypatch.setenv("SLURM_NTASKS", "4")  # Lightning would refuse such a job.
    atac, rna, new_atac, new_rna, genes = multiome
    problem = sg.tl.translate(atac, rna, genes=genes, shared_rep="vae", target_rep="vae", vae_epochs=60, alpha=0)
    # With alpha=0 nothing but the shared space matches the cells.
    assert problem.foscttm(new_atac, new_rna) < 0.25
    labels = rna.obs["cell_type"].to_numpy()[nearest(problem.transform_target(new_rna), rna.obsm["X_genot"])[0][:, 0]]
    assert sg.metrics.label_accuracy(labels, new_rna.obs["cell_type"]) > 0.75
    assert np.corrcoef(problem.impute(new_atac).X.ravel(), np.log1p(new_rna.X.toarray()).ravel())[0, 1] > 0.6


@pytest.mark.filterwarnings("ignore")
def test_a_users_model_encodes_and_decodes_as_it_does_itself(time_course):
    scvi, torch = pytest.importorskip("scvi"), pytest.importorskip("torch")
    own = time_course[:400, 20:].copy()
    scvi.model.SCVI.setup_anndata(own, batch_key="cell_type")
    model = scvi.model.SCVI(own, n_layers=2, use_layer_norm="both")
    model.train(2, enable_progress_bar=False)
    rep = sg.pp.fit_representation(time_course, model)
    latent = rep.transform(time_course[:400, ::-1])
    np.testing.assert_allclose(latent, model.get_latent_representation(), atol=1e-3)
    expected = model.module.decoder(
        "gene", torch.tensor(latent), torch.zeros(400, 1), torch.zeros(400, 1, dtype=torch.long)
    )[0]
    np.testing.assert_allclose(rep.shares(latent) / rep.share, expected.detach().numpy(), atol=1e-5)
    assert sg.TemporalProblem(time_course).prepare("day", use_rep=model).transform(time_course).shape == (1600, 10)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("extra", [{"size_factor_key": "size"}, {"continuous_covariate_keys": ["size"]}, {}], ids=str)
def test_a_model_that_decodes_with_covariates_only_encodes(extra, time_course):
    scvi, own = pytest.importorskip("scvi"), time_course[:200].copy()
    own.obs["size"] = own.to_df().sum(axis=1)
    scvi.model.SCVI.setup_anndata(own, batch_key="cell_type", **extra)
    model = scvi.model.SCVI(own, **({} if extra else {"batch_representation": "embedding"}))
    model.train(1, enable_progress_bar=False)
    problem = sg.TemporalProblem(own).prepare("day", use_rep=model)
    np.testing.assert_allclose(problem.transform(own), model.get_latent_representation(), atol=1e-3)
    assert problem._state.decoder.vae is None
