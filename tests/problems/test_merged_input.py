"""Merged samples, other peaks and identifiers, other units, and objects on disk."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse
from scipy.spatial.distance import pdist

import scgenot as sg
from scgenot.pp.values import kind_of
from scgenot.problems.temporal.steps import structure
from scgenot.problems.translation import batches
from tests.helpers import blobs, dense


@pytest.fixture
def controls():
    cells = sg.datasets.simulate_screen(4000, n_genes=300)
    cells = cells[cells.obs["drug"] == "DMSO"].copy()
    return AnnData(dense(cells.X), cells.obs[["cell_type"]].assign(day=np.arange(cells.n_obs) % 2), cells.var)


def logged(counts, total=1e4):
    return np.log1p(total * counts / counts.sum(axis=1, keepdims=True))


def effect(cells, **options):
    return sg.PerturbationProblem(cells).prepare("day", 0, **options).rank_perturbations().iloc[0]


def other_peaks(atac, rng, kept=1.0, shift=0):
    peaks = sg.pp.parse_peaks(atac.var_names)
    start, end = (peaks[side].to_numpy() + shift + rng.integers(-100, 101, atac.n_vars) for side in ("start", "end"))
    names = [f"{chrom[3:]}_{a}_{b}" for chrom, a, b in zip(peaks["chrom"], start, end, strict=True)]
    return AnnData(atac.X, atac.obs, pd.DataFrame(index=names))[:, rng.random(atac.n_vars) < kept].copy()


@pytest.mark.parametrize("case", ["logged", "a few logged", "target sums", "scaled", "own PCA"])
def test_samples_that_were_processed_apart_are_named(case, controls):
    options = {"use_rep": "X_pca"} if case == "own PCA" else {}
    controls.obs["day"] = (np.arange(controls.n_obs) < 12).astype(int) if "few" in case else controls.obs["day"]
    second = (controls.obs["day"] == 1).to_numpy()
    if case == "own PCA":
        controls.obsm["X_pca"] = np.zeros((controls.n_obs, 30))
        for own in (second, ~second):
            controls.obsm["X_pca"][own] = sg.pp.fit_representation(controls[own]).transform(controls[own])
    elif "logged" in case:
        controls.X[second] = logged(controls.X[second])
    else:
        controls.X = logged(controls.X, np.where(second & (case == "target sums"), 1e6, 1e4)[:, None])
        controls.X[second] -= controls.X.mean(axis=0) * (case == "scaled")
    with pytest.raises(ValueError, match=r"'0'.*'1'|'1'.*'0'"):
        sg.TemporalProblem(controls).prepare("day", **options)


def test_an_outer_join_is_no_effect_and_a_few_induced_genes_are_one(controls):
    second = (controls.obs["day"] == 1).to_numpy()
    induced = controls.copy()
    induced.X[np.ix_(~second, np.arange(12))] = np.random.default_rng(0).binomial(
        induced.X[~second, :12].astype(int), [0] * 6 + [0.03] * 6
    )
    assert effect(induced)["detected"]
    controls.X[second, ::10] = 0
    with pytest.warns(sg.ScgenotWarning, match="30 features .* zero in every cell of '1'"):
        assert not effect(controls)["detected"]


def test_a_much_shallower_sample_is_named(controls, rng):
    controls.X[1::2] = rng.binomial(controls.X[1::2].astype(int), 0.2)
    with pytest.warns(sg.ScgenotWarning, match=r"'0' has [45].\d times the depth of '1'"):
        effect(controls)


def test_zeros_that_pad_a_query_count_as_missing(temporal, time_course):
    padded = time_course[:200].copy()
    padded.X = dense(padded.X) * (np.arange(100) >= 10)
    with pytest.warns(sg.ScgenotWarning, match="zero in every cell|lacks"):
        np.testing.assert_allclose(temporal.transform(padded), temporal.transform(padded[:, 10:]), atol=1e-4)
    padded.X[:, :60] = 0
    with pytest.raises(ValueError, match="About 60%"):
        temporal.transform(padded)


def test_peaks_are_matched_by_overlap_and_another_build_is_refused(translation, multiome, rng):
    new = multiome[2]
    np.testing.assert_allclose(
        translation.transform_source(other_peaks(new, rng)), translation.transform_source(new), atol=1e-4
    )
    with pytest.warns(sg.ScgenotWarning, match="lacks"):
        assert (
            translation.foscttm(other_peaks(new, rng, 0.9), multiome[3]) < translation.foscttm(new, multiome[3]) + 0.02
        )
    with pytest.raises(ValueError, match="another genome build"):
        translation.predict(other_peaks(new, rng, shift=21_000))


def test_peaks_that_were_called_for_each_day_are_merged(multiome, rng):
    both = ad.concat({0: multiome[0], 1: other_peaks(multiome[2], rng)}, join="outer", label="day")
    with pytest.warns(sg.ScgenotWarning, match="1,600 are merged by overlap into 800"):
        assert not effect(both)["detected"]


def test_paired_cells_go_by_barcode(translation, multiome, rng):
    atac, rna = multiome[2:4]
    barcodes = ["".join(letters) for letters in rng.choice(list("ACGT"), (atac.n_obs, 16))]
    expected = translation.foscttm(atac[20:200].copy(), rna[20:200])
    atac.obs_names, rna.obs_names = [f"atac_{name}" for name in barcodes], [f"{name}-1" for name in barcodes]
    some, others = atac[:200].copy(), rna[20:][::-1]
    assert translation.foscttm(some, others) == pytest.approx(expected) == translation.evaluate(some, others).iloc[0, 0]
    assert some.obs["genot_foscttm"].isna().tolist() == [True] * 20 + [False] * 180


def test_a_gene_is_found_under_any_name_also_after_saving(time_course, tmp_path):
    ids, symbols = [f"ENSG{i:011}" for i in range(100)], ["twin", "twin", *time_course.var_names[2:]]
    time_course.var = pd.DataFrame({"gene_ids": ids}, symbols)
    with pytest.warns(UserWarning, match="not unique"):
        cells = time_course[:400].copy()
        sg.TemporalProblem(cells).prepare("day").solve(n_steps=400, cost="sq_euclidean").save(tmp_path / "model")
        loaded, expected = sg.load(tmp_path / "model"), sg.pp.fit_representation(cells).transform(cells)
        for var in (
            cells.var,
            pd.DataFrame(index=[f"{name}.4" for name in ids]),
            pd.DataFrame({"_index": ids}).rename(index=str),
        ):
            np.testing.assert_allclose(loaded.transform(AnnData(cells.X, var=var)[:, ::-1]), expected, atol=1e-3)
    assert loaded.interpolate(1, n_cells=2, genes=[ids[5]]).var_names.tolist() == ["Gene5"]


def test_combinations_controls_and_missing_labels_in_any_spelling(controls):
    controls.obs["drug"] = np.resize(["None", "None+None", "A+B", "B + A", "A+None", "A", "NA"], controls.n_obs)
    controls.obs["kind"] = np.resize(["T", "nan", "B"], controls.n_obs)
    with pytest.warns(sg.ScgenotWarning, match="is missing for 85 cells"):
        problem = sg.PerturbationProblem(controls).prepare("drug", "None", label_key="kind")
    assert problem.rank_perturbations()["n_cells"].to_dict() == {"A": 171, "A+B": 172}
    assert problem.composition(perturbation="B+None+A").index.tolist() == ["B", "T"]


def test_a_knock_out_at_dose_zero_stays_and_a_batch_without_controls_is_no_effect(controls):
    obs, rows = controls.obs, np.arange(controls.n_obs) % 4
    obs["drug"], obs["dose"] = np.array(["ctl", "KO", "d", "d"])[rows], np.array([0, 0, 0, 5])[rows]
    with pytest.warns(sg.ScgenotWarning, match="'KO' have the dose 0 only"):
        table = sg.PerturbationProblem(controls).prepare("drug", "ctl", dose_key="dose").rank_perturbations()
    assert table["n_cells"].to_dict() == {"KO": 150, "d at 5": 150}
    obs["plate"] = rows == 1
    with pytest.warns(sg.ScgenotWarning, match="'KO' were measured only in groups without controls"):
        assert list(
            sg.PerturbationProblem(controls).prepare("drug", "ctl", group_key="plate").rank_perturbations().index
        ) == ["d"]


def test_one_matrix_of_genes_and_peaks_is_split(multiome):
    *_, atac, rna, genes = multiome
    expected = sg.TranslationProblem(atac, rna).prepare(genes=genes).summary()
    for types in ({}, {"feature_types": ["Gene Expression"] * 200 + ["Peaks"] * 800}):
        arc = AnnData(
            sparse.hstack([rna.X, atac.X], format="csr"), var=pd.DataFrame(types, [*rna.var_names, *atac.var_names])
        )
        for sides in ((arc,), (arc, rna), (atac, arc)):
            assert sg.TranslationProblem(*sides).prepare(genes=genes).summary() == expected


def test_units_change_no_label_and_predictions_come_in_them(rng):
    points, kinds = blobs(
        np.tile(rng.normal(size=(3, 8)), (2, 1)) + np.repeat([0, 0.5], 3)[:, None], 70, rng, spread=0.5
    )
    points[:, :3] = np.exp(points[:, :3])
    obs, found = pd.DataFrame({"drug": kinds // 3, "kind": kinds % 3}).rename(index=str), []
    for factors in (np.ones(8), rng.permutation(np.geomspace(1e-3, 1e3, 8))):
        cells = AnnData(points * factors, obs.copy(), pd.DataFrame(index=[f"width {i}" for i in range(8)]))
        problem = sg.tl.perturb(cells, "drug", 0, label_key="kind")
        found.append(cells.obs["genot_label"][:210])
        np.testing.assert_allclose(
            np.median(problem.predict_expression(n_samples=5).X, axis=0) / factors,
            np.median(points[210:], axis=0),
            atol=0.25,
            rtol=0.15,
        )
    assert found[0].equals(found[1]) and sg.metrics.label_accuracy(found[0], kinds[:210]) > 0.95
    with pytest.warns(sg.ScgenotWarning, match="Check their units"):
        problem.transform(AnnData(1000 * cells.X, var=cells.var))


@pytest.mark.parametrize("depth", [0.1, 1])
def test_counts_need_not_be_whole(depth, controls, rng):
    counts = rng.binomial(controls.X.astype(int), depth).astype("float32")
    shares = counts / counts.sum(axis=1, keepdims=True)
    ambient = np.maximum(counts - 0.05 * np.outer(counts.sum(axis=1), shares.mean(axis=0)), 0)
    forms = {
        "counts": [ambient] + [counts * rng.beta(5, 1, counts.shape)] * (depth < 1),
        "log": [logged(counts), np.log1p(counts), np.log2(1 + counts), logged(ambient), logged(counts)[:, :150]],
        "linear": [100 * shares, 1e4 * shares],
    }
    for kind, matrices in forms.items():
        assert [kind_of(sparse.csr_array(values.astype("float32"))) for values in matrices] == [kind] * len(matrices)


def test_a_named_layer_is_the_one_used(controls, rng):
    expected = sg.pp.fit_representation(controls).transform(controls)
    controls.layers["counts"], controls.X = controls.X, rng.binomial(controls.X.astype(int), 0.1)
    fitted = sg.pp.fit_representation(controls, layer="counts")
    np.testing.assert_allclose(fitted.transform(controls), expected, atol=1e-3)
    with pytest.warns(sg.ScgenotWarning, match="lacks the layer 'counts'"):
        fitted.transform(AnnData(controls.X, var=controls.var))


def test_a_query_with_a_pca_of_its_own_is_noticed(controls):
    training, query = controls[:300].copy(), controls[300:].copy()
    query.obsm["X_pca"] = sg.pp.pca(training).transform(query)
    stored = sg.pp.fit_representation(training, "X_pca")
    for cells in (training, query, query[query.obs["cell_type"] == "B cell"]):
        stored.transform(cells)
    sg.pp.pca(query)
    with pytest.raises(ValueError, match="a PCA of these cells alone"):
        stored.transform(query)
    query.obsm["X_pca"] = query.obsm["X_pca"][:, ::-1]
    with pytest.warns(sg.ScgenotWarning, match="not the same space"):
        stored.transform(query[:100])
    sg.pp.pca(controls)
    assert sg.pp.fit_representation(controls[:300], "X_pca").transform(controls).shape == (600, 30)


def test_batches_lose_their_offset_at_any_shares_but_sorted_ones_stay(rng):
    centres = 2 * rng.normal(size=(4, 10))
    (first, _), (second, _) = blobs(centres, [200, 200, 100, 100], rng), blobs(centres, [100, 100, 200, 200], rng)
    points, runs = np.vstack([first, second + 1]), pd.Categorical(np.repeat(["a", "b"], 600))
    centred = np.vstack([first - first.mean(axis=0), second - second.mean(axis=0)])
    moved = batches.corrected(points, batches.comparable(points, runs, "source"))
    errors = [np.abs(pdist(own) - pdist(np.vstack([first, second]))).mean() for own in (moved, centred)]
    assert errors[0] < 0.2 * errors[1]
    with pytest.warns(sg.ScgenotWarning, match="'a', 'b' seem to hold other cell types"):
        kept = batches.comparable(first, pd.Categorical(np.repeat(["a", "b"], [400, 200])), "source")
    np.testing.assert_array_equal(batches.corrected(first, kept), first)


def test_several_batch_keys_are_their_combination(multiome, rng):
    atac, rna, *_, genes = multiome
    atac.obs["mouse"], atac.obs["lane"] = rng.choice(["a", "NA"], (2, atac.n_obs))
    atac.obs["both"] = atac.obs["mouse"] + atac.obs["lane"]
    found = [
        sg.TranslationProblem(atac, rna).prepare(genes=genes, batch_key=key)._data("").corrected[0]
        for key in ("both", ["mouse", "lane"], "lane")
    ]
    assert np.allclose(found[0], found[1], atol=1e-6) and not np.allclose(found[0], found[2], atol=1e-3)


def test_uneven_times_interpolate_as_even_ones_do(time_course):
    cells = time_course[time_course.obs["day"] > 0][:500].copy()
    cells.obs["day"] = cells.obs["day"].map({2: 0, 3.5: 0.1, 5: 10})
    problem = sg.TemporalProblem(cells).prepare("day").solve(cost="sq_euclidean")
    assert problem.interpolate(5).obsm["X_genot"].var(axis=0).sum() < 1.3 * problem.transform(cells).var(axis=0).sum()


def test_sites_that_were_not_read_are_no_shared_state(rng):
    sites = np.where(np.arange(200)[:, None] < 100, -1, rng.integers(8, size=(200, 20)))
    points = structure(AnnData(obsm={"sites": sites}, shape=(200, 0)), None, "sites")[0]
    assert pdist(points[:100]).mean() == pytest.approx(pdist(points[100:]).mean(), rel=0.05)


@pytest.mark.filterwarnings("ignore::UserWarning:anndata", "ignore::UserWarning:zarr")
@pytest.mark.parametrize("form", ["backed subset", "lazy", "lazy subset", "layers", "zarr raw"])
@pytest.mark.slow
def test_objects_on_disk_take_results(form, time_course, tmp_path):
    cells, path = time_course[:330].copy(), tmp_path / "cells"
    kept = np.arange(330) < (300 if "subset" in form else 330)
    expected = sg.tl.temporal(cells[kept].copy(), "day", label_key="cell_type", cost="sq_euclidean").adata
    if form in ("layers", "zarr raw"):
        cells.raw, cells.layers["counts" if form == "layers" else "other"] = cells, cells.X
        cells.X = cells.X.log1p()
    (cells.write_zarr if "zarr" in form else cells.write_h5ad)(path)
    cells = (
        ad.experimental.read_lazy(path.rename(tmp_path / "cells.h5ad"))
        if "lazy" in form
        else sg.read(path, backed=True)
    )
    assert not any(sparse.issparse(layer) for layer in cells.layers.values())
    cells = cells[kept] if "subset" in form else cells
    sg.tl.temporal(cells, "day", label_key="cell_type", cost="sq_euclidean")
    np.testing.assert_allclose(cells.obsm["X_genot"], expected.obsm["X_genot"], atol=1e-3)
    assert cells.obs["genot_label"].equals(expected.obs["genot_label"])


def test_a_transformed_cytometry_panel_stays_as_it_is(rng):
    names = ["CD20", "CD4", "CD33", *(f"pStat{number}" for number in range(12))]
    cells = AnnData(rng.normal(2, np.linspace(0.5, 2, 15), (300, 15)).astype("float32"), var=pd.DataFrame(index=names))
    np.testing.assert_array_equal(sg.pp.fit_representation(cells).transform(cells), cells.X)
