"""Inputs as other tools leave them. Each is found by its cause, and the clean input draws no finding."""

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData, concat
from scipy import sparse

import scgenot as sg
from scgenot.cli import main
from scgenot.pp.antibodies import antibody_genes
from tests.helpers import assert_untouched, dense

SCREEN = {"perturbation_key": "drug", "control": "DMSO"}
R_MISSING = -(2**31)


@pytest.fixture(scope="module")
def _cells():
    return sg.datasets.simulate_screen(800, n_drugs=1, doses=(10,), n_genes=120)


@pytest.fixture
def cells(_cells):
    return _cells.copy()


def found(*sides, **options):
    return sg.check(*sides, **options).findings["severity"].to_dict()


def logged(cells):
    counts = dense(cells.X)
    return AnnData(np.log1p(300 * counts / counts.sum(axis=1, keepdims=True)), cells.obs.copy(), cells.var[[]])


def scaled(cells, like=None):
    known = dense((cells if like is None else like).X)
    values = np.clip((dense(cells.X) - known.mean(axis=0)) / (known.std(axis=0) + 1e-9), -10, 10)
    return AnnData(values, cells.obs.copy(), cells.var[[]])


def residuals(cells):
    counts = dense(cells.X).astype(float)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum() + 1e-9
    return AnnData((counts - expected) / np.sqrt(expected + expected**2 / 100), cells.obs.copy(), cells.var[[]])


def by_arm(cells, transform):
    return concat([transform(cells[cells.obs["drug"] == name]) for name in cells.obs["drug"].unique()])


def with_features(cells, **columns):
    return AnnData(cells.to_df().assign(**columns).astype("float32"), cells.obs.copy())


def test_a_check_says_what_it_recognised_and_writes_nothing(cells):
    cells.obs["donor"] = np.resize(list("abc"), cells.n_obs)
    before = cells.copy()
    result = sg.check(cells, **SCREEN)
    assert result.passed and result.findings.empty
    assert (result.recognised["assay"], result.recognised["scale"]) == ("120 genes in adata.X", "counts")
    assert "obs['donor'] (3)" in result.recognised["replicates"] and "drug 1" in result.recognised["conditions"]
    assert_untouched(cells, before)
    assert found(cells, perturbation_key="drug", control="vehicle") == {"conditions": "error"}


@pytest.mark.parametrize("transform", [lambda part: scaled(logged(part)), residuals], ids=["scaled", "residuals"])
def test_samples_that_were_scaled_apart(transform, cells):
    assert found(transform(cells), **SCREEN) == {}
    assert found(by_arm(cells, transform), **SCREEN) == {"scaled apart": "wrong"}


def test_donors_may_be_scaled_apart_if_each_has_both_arms(cells):
    assert found(concat([scaled(logged(cells[start::2])) for start in (0, 1)]), **SCREEN) == {}


@pytest.mark.parametrize("with_zeros", [True, False])
def test_new_cells_that_were_scaled_alone(with_zeros, cells, rng):
    values = logged(cells)
    if not with_zeros:
        values.X += 0.1 * rng.random(values.shape)
    training, new = values[::2], values[1::2]
    new = new[new.obs["cell_type"] == new.obs["cell_type"].iloc[0]]
    rep = sg.pp.fit_representation(scaled(training))
    rep.transform(scaled(new, like=training))
    rep.transform(scaled(training))
    with pytest.warns(sg.ScgenotWarning, match="scaled on its own"):
        rep.transform(scaled(new))


@pytest.mark.parametrize(
    "name",
    [
        "Hashtag1",
        "HTO-A",
        "CMO301",
        "SampleTag03_hs|stAbO",
        "sgTP53",
        "KLF1_gRNA_2",
        "Blank-12",
        "NegControlProbe_1",
        "unmapped",
        "__no_feature",
        "nCount_RNA",
        "percent.mt",
    ],
)
def test_a_feature_that_is_no_measurement_is_left_out(name, cells):
    cells = with_features(cells, **{name: 200 * (cells.obs["drug"] == "DMSO")})
    assert found(cells, **SCREEN) == {"no measurements": "note"}


def test_genes_with_such_names_stay_and_a_tag_is_no_effect(cells, rng):
    assert found(with_features(cells, LMO2=1, Sgk1=1, TIMELESS=1, Htr2a=1, NEGR1=1, Bc1=1)) == {}
    controls = cells[cells.obs["drug"] == "DMSO"].copy()
    controls.obs["drug"] = rng.choice(["DMSO", "inert"], controls.n_obs)
    tagged = with_features(controls, Hashtag1=200 * (controls.obs["drug"] == "inert"))
    with pytest.warns(sg.ScgenotWarning, match="hashtags such as 'Hashtag1'"):
        assert not sg.PerturbationProblem(tagged).prepare("drug", "DMSO").rank_perturbations()["detected"].any()


def test_a_panels_tags_and_an_instruments_channels(cells, rng):
    panel = AnnData(pd.DataFrame(rng.poisson(30, (800, 12)), cells.obs_names).add_prefix("CD"), cells.obs)
    assert found(panel, **SCREEN) == {}
    is_control = (cells.obs["drug"] == "DMSO").to_numpy()
    tags = {"mouse A": rng.poisson(5 + 300 * is_control), "mouse B": rng.poisson(5 + 300 * ~is_control)}
    assert found(with_features(panel, **tags), **SCREEN) == {"unnamed tags": "doubt"}
    assert found(with_features(panel, Time=np.arange(800), Event_length=20)) == {"no measurements": "note"}


@pytest.mark.parametrize(("n_droplets", "severity"), [(100, "doubt"), (8000, "wrong")])
def test_empty_droplets(n_droplets, severity, cells, rng):
    totals = dense(cells.X).sum(axis=0, dtype=float)
    droplets = rng.multinomial(rng.integers(1, 8, n_droplets), totals / totals.sum())
    unfiltered = AnnData(sparse.vstack([cells.X, droplets], "csr", np.float32), var=cells.var[[]])
    assert found(unfiltered) == {"empty droplets": severity}


def test_coordinates_without_the_response_reach_the_verdict(data_folder):
    cells = sg.read(data_folder / "perturbation/kang2018_ifnb.h5ad")[::6, ::5].copy()
    options = {"perturbation_key": "perturbation", "control": "control", "use_rep": "X_pca"}
    sg.pp.pca(cells)
    assert found(cells, **options) == {}
    points = pd.DataFrame(cells.obsm["X_pca"], cells.obs_names)
    kinds, arms = cells.obs["cell_type"], cells.obs["perturbation"]
    means = (points.groupby(by, observed=True).transform("mean") for by in (kinds, [kinds, arms]))
    cells.obsm["X_pca"] = (points + next(means) - next(means)).to_numpy()
    assert found(cells, **options) == {"integrated away": "doubt"}


def test_units_beside_doses_and_times_make_a_fit_untrusted(cells):
    high = np.arange(cells.n_obs) % 2 == 0
    cells.obs["amount"] = np.where(cells.obs["drug"] == "DMSO", 0, np.where(high, 1, 100))
    cells.obs["scale"] = np.where(high, "µM", "uM")
    assert found(cells, dose_key="amount", **SCREEN) == {}
    cells.obs["scale"] = np.where(high, "µM", "nM")
    with pytest.warns(sg.ScgenotWarning, match="several units"):
        problem = sg.tl.perturb(cells, "drug", "DMSO", dose_key="amount", n_steps=20, n_samples=2)
    assert problem.diagnostics["verdict"] == "untrusted" and "units" in problem.checks().loc["input", "finding"]
    cells.obs["age"], cells.obs["age_unit"] = np.where(high, 2, 12), np.where(high, "days", "hours")
    assert found(cells, time_key="age") == {"time units": "wrong"}


def test_numbers_that_stand_for_a_missing_one(cells):
    days = np.resize([0, 1, 2], cells.n_obs)
    cells.obs["day"] = np.where(days == 2, R_MISSING, days).astype(np.int32)
    assert "is missing" in sg.check(cells, time_key="day").findings.loc["times", "cause"]
    cells.obs["day"] = np.where(days == 2, 999, days)
    assert found(cells, time_key="day") == {"placeholder numbers": "doubt"}
    cells.X = dense(cells.X)
    cells.X[::7, 3] = R_MISSING
    assert found(cells) == {"missing values": "error"}


@pytest.mark.parametrize(("name", "severity"), [(-1, "wrong"), ("unassigned", "wrong"), (0, "doubt"), (None, None)])
def test_one_clone_for_all_cells_without_one(name, severity, cells):
    cells.obs["clone"] = [str(1 + row // 4) if row < 400 else name for row in range(cells.n_obs)]
    assert found(cells, lineage_key="clone").get("placeholder clone") == severity


def test_labels_that_each_side_has_numbered_itself(multiome):
    atac, rna, _, _, genes = multiome
    for side in (atac, rna):
        side.obs["ident"] = side.obs["cell_type"].cat.codes
    assert found(atac, rna, genes=genes, match_labels="ident") == {}
    atac.obs["ident"] = (atac.obs["ident"] + 1) % 6
    with pytest.warns(sg.ScgenotWarning, match="contradict the labels"):
        problem = sg.tl.translate(atac, rna, genes=genes, label_key="ident", match_labels=True, n_steps=20)
    assert problem.diagnostics["verdict"] == "untrusted" and atac.obs["genot_confidence"].max() < 0.7


def test_names_that_stand_only_in_a_column(cells):
    cells.var["name"] = cells.var_names
    assert found(cells) == {}
    cells.var_names = [f"f{column}" for column in range(cells.n_vars)]
    assert "var['name']" in sg.check(cells).findings.loc["numbered features", "fix"]


def test_bins_are_no_sign_of_another_build(rng):
    starts = np.arange(0, 20_000_000, 5000)
    bins = AnnData(rng.poisson(1, (5, len(starts))), var=pd.DataFrame(index=[f"chr1:{s}-{s + 5000}" for s in starts]))
    first = np.sort(rng.integers(0, 19_000_000, 200))
    genes = pd.DataFrame({"chrom": "chr1", "start": first, "end": first + 20_000, "strand": "+"})
    genes["name"] = [f"G{row}" for row in range(200)]
    genes.loc[0, "end"] = 15_000_000
    assert set(sg.pp.gene_activity(bins, genes).var_names) == set(genes["name"][1:])


@pytest.mark.parametrize(
    ("name", "gene"),
    [
        ("CD25|IL2RA|AHS0026|pAbO", "IL2RA"),
        ("CD19:SJ25C1|CD19|AHS0030|pAbO", "CD19"),
        ("anti-human CD56 (NCAM)", "NCAM1"),
        ("anti-mouse/human CD11b", "ITGAM"),
        ("TotalSeq-A0034 anti-human CD3", "CD3E"),
        ("Hu.CD4_RPA.T4", "CD4"),
        ("CD14-TotalA", "CD14"),
        ("142Nd_CD20", "MS4A1"),
        ("HLA_DR_TotalSeqB", "HLA-DRA"),
        ("PD-1", "PDCD1"),
        ("CD38-1", "CD38"),
    ],
)
def test_antibodies_under_their_vendors_names(name, gene):
    assert gene in [candidates[0] for candidates in antibody_genes(np.array([name]))]


def test_no_real_data_draws_a_finding(data_folder):
    paths = sorted(data_folder.rglob("*.h5ad"))
    assert len(paths) > 30
    for path in paths:
        cells = sg.read(path)
        named = {"time_key": "time", "lineage_key": "clone", "perturbation_key": "perturbation"}
        keys = {option: key for option, key in named.items() if key in cells.obs and cells.obs[key].nunique() > 1}
        assert found(cells, **keys) == {}, path.name


def test_the_command_fails_on_what_would_spoil_a_fit(cells, tmp_path, capsys):
    cells.write_h5ad(tmp_path / "clean.h5ad")
    by_arm(logged(cells), scaled).write_h5ad(tmp_path / "apart.h5ad")
    flags = ["--perturbation-key", "drug", "--control", "DMSO"]
    assert main(["check", str(tmp_path / "clean.h5ad"), *flags]) == 0 and "120 genes" in capsys.readouterr().out
    assert main(["check", str(tmp_path / "apart.h5ad"), *flags]) == 1 and "scale all cells" in capsys.readouterr().out
