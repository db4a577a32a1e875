import numpy as np
import pandas as pd
import pytest
from anndata import AnnData

import scgenot as sg
from tests.helpers import assert_untouched, blobs, round_trip

CENTRES = np.array([[0.0, 0], [4, 0], [0, 4]])


def plate(samples, rng, size=60):
    """Cells in two dimensions. Each sample is its columns of obs, its shift, and the cell types that it has."""
    parts = [(obs, *blobs((CENTRES + shift)[list(kinds)], size, rng), kinds) for obs, shift, kinds in samples]
    obs = pd.concat([pd.DataFrame(obs | {"kind": np.array(kinds)[labels]}) for obs, _, labels, kinds in parts])
    return AnnData(
        np.vstack([part[1] for part in parts]).astype("float32"), obs=obs.reset_index(drop=True).rename(index=str)
    )


def moved(problem, cells, **treatment):
    return (problem.sample(cells, n_samples=10, **treatment).mean(axis=1) - cells.X).mean(axis=0)


def test_default_prediction_is_of_the_strongest_drug_for_controls(perturbation, tmp_path):
    saved = round_trip(perturbation.adata.copy(), tmp_path)
    control = (saved.obs["drug"] == "DMSO").to_numpy()
    assert saved.uns["genot"]["params"]["perturbation"] == saved.uns["genot"]["effects"]["perturbation"].iloc[0]
    np.testing.assert_array_equal(saved.obs["genot_uncertainty"].notna(), control)
    np.testing.assert_allclose(saved.obsm["X_genot"][~control], perturbation.transform(saved)[~control], atol=1e-5)
    assert sg.metrics.label_accuracy(saved.obs["genot_label"], saved.obs["cell_type"]) > 0.9


def test_ranking_follows_the_truth_and_no_effect_is_predicted_as_none(perturbation, screen):
    table = perturbation.rank_perturbations().merge(screen.uns["true_effects"].rename(columns={"drug": "perturbation"}))
    assert table["effect"].corr(table["shift"], method="spearman") > 0.9
    assert not table["detected"][table["shift"] == 0].any()
    for treatment in ({"perturbation": "drug 6"}, {"perturbation": "DMSO"}, {"perturbation": "drug 1", "dose": 0}):
        np.testing.assert_array_equal(
            perturbation.sample(screen[:5], **treatment)[:, 0], perturbation.transform(screen[:5])
        )


def test_evaluation_beats_the_baselines_on_new_cells(perturbation, screen, tmp_path):
    result = perturbation.evaluate(screen[screen.obs["dose"] != 0.3].copy(), perturbations=["drug 1", "drug 3"])
    distances = result.scores["energy_distance"].unstack()
    assert list(distances.index) == ["drug 1 at 10", "drug 3 at 10"] and distances.shape[1] == 4
    assert (distances["scgenot"] < 0.2 * distances["no change"]).all()
    assert distances["scgenot"].sum() < distances["mean shift"].sum()
    assert (result.scores.xs("scgenot", level=1)[["change_correlation", "label_accuracy"]] > 0.85).all(axis=None)
    assert result.confusion["drug 1 at 10"].loc["T cell", "T cell"] > 0.9


def test_survival_marks_the_killed_population(perturbation, screen):
    controls = screen[screen.obs["drug"] == "DMSO"].copy()
    perturbation.predict(controls, perturbation="drug 3")
    growth = controls.obs.groupby("cell_type", observed=True)["genot_growth"].mean()
    assert growth["B cell"] < 0.4 < 0.9 < growth["T cell"]
    chosen = [perturbation.choose_tau(name)["recommended"].idxmax() for name in ("drug 3", "drug 1")]
    assert chosen[0] < chosen[1] == 1


def test_results_in_genes(perturbation, screen):
    logged = np.log1p(screen.to_df().div(screen.to_df().sum(axis=1), axis=0) * 500)
    controls, treated = screen.obs["drug"] == "DMSO", (screen.obs["drug"] == "drug 1") & (screen.obs["dose"] == 10)
    real = logged[treated].mean() - logged[controls].mean()
    table = perturbation.gene_changes("drug 1")
    assert table["change"].corr(real) > 0.9
    many = sg.datasets.simulate_screen(30_000, n_drugs=1, doses=(10,), n_genes=100, rng=2)
    counts, depth = many.to_df(), np.median(perturbation.adata.to_df().sum(axis=1))
    means = np.log1p(counts.div(counts.sum(axis=1), axis=0) * depth).groupby(many.obs["drug"], observed=True).mean()
    for level, (least, most) in {0.95: (0.7, 1), 0.5: (0.25, 0.65)}.items():
        bounds = perturbation.gene_changes("drug 1", level=level)
        assert least < means.diff().iloc[1].between(bounds["lower"], bounds["upper"]).mean() <= most
    narrow, rare = table["upper"] - table["lower"], perturbation.gene_changes("drug 1", label="B cell")
    assert ((rare["upper"] - rare["lower"]) / narrow).median() > 1.5
    predicted = perturbation.predict_expression(screen[controls], perturbation="drug 1")
    assert (predicted.to_df().mean() - logged[treated].mean()).abs().mean() < 0.3 * real.abs().mean()
    drawn = perturbation.predict_expression(screen[:3], genes=["Gene1", "Gene7"], n_samples=4)
    assert drawn.shape == (12, 2) and drawn.obs_names.is_unique


def test_doses_combinations_and_odd_names(rng, tmp_path):
    samples = [({"drug": "ctl", "dose": np.nan}, [0, 0], (0, 1, 2)), ({"drug": "c", "dose": 1}, [0, -1], (0, 1, 2))]
    samples += [({"drug": "a/b + x", "dose": dose}, [shift, 0], (0, 1, 2)) for dose, shift in ((1, 0.6), (100, 1.4))]
    cells = plate(samples, rng)
    problem, controls = sg.tl.perturb(cells, "drug", "ctl", dose_key="dose", label_key="kind"), cells[:180]
    assert moved(problem, controls, perturbation="a/b + x", dose=10) == pytest.approx([1, 0], abs=0.15)
    assert moved(problem, controls, perturbation="a/b + x", dose=0.5) == pytest.approx([0.3, 0], abs=0.15)
    assert moved(problem, controls, perturbation="a/b + x+c", dose=1) == pytest.approx([0.6, -1], abs=0.2)
    with pytest.warns(sg.ScgenotWarning, match="above the highest"):
        problem.sample(controls, perturbation="c", dose=5)
    problem.evaluate(cells, perturbations="a/b + x")
    assert "a/b + x at 100" in set(round_trip(cells, tmp_path).uns["genot"]["metrics"]["evaluation"]["condition"])


def test_an_unseen_perturbation_follows_its_descriptors(rng):
    table = pd.DataFrame(rng.normal(size=(8, 2)), index=list("abcdefgh"))
    table.loc["h"] = [0.8, -0.8]
    samples = [({"drug": "ctl"}, [0, 0], (0, 1, 2))] + [
        ({"drug": name}, table.loc[name].to_numpy(), (0, 1, 2)) for name in "abcdefg"
    ]
    cells = plate(samples, rng)
    problem = sg.tl.perturb(cells, "drug", "ctl", descriptors=table)
    assert moved(problem, cells[:180], perturbation="h") == pytest.approx([0.8, -0.8], abs=0.2)


def test_groups_are_matched_within_and_one_without_treated_cells_is_predicted(rng):
    offsets, shifts = {"p": [0, 0], "q": [20, 0], "r": [0, -30]}, {"p": [1, 0], "q": [0, 1]}
    samples = [({"drug": "ctl", "line": line}, offset, (0, 1)) for line, offset in offsets.items()]
    samples += [({"drug": "d", "line": line}, np.add(offsets[line], shift), (0, 1)) for line, shift in shifts.items()]
    cells = plate(samples, rng)
    problem = sg.tl.perturb(cells, "drug", "ctl", group_key="line")
    for start, expected in ((0, [1, 0]), (120, [0, 1]), (240, [0.5, 0.5])):
        assert moved(problem, cells[start : start + 120]) == pytest.approx(expected, abs=0.25)


def test_a_cell_type_that_the_treated_sample_lacks_moves_like_the_others(rng):
    cells = plate([({"drug": "ctl"}, [0, 0], (0, 1, 2)), ({"drug": "d"}, [1, 0], (0, 1))], rng)
    problem = sg.tl.perturb(cells, "drug", "ctl", label_key="kind", match_labels=True)
    assert moved(problem, AnnData(cells.X[120:180])) == pytest.approx([1, 0], abs=0.2)
    assert (cells.obs["genot_label"][120:180] == "2").all()


def test_a_screen_without_any_effect(rng):
    cells = plate([({"drug": name}, [0, 0], (0, 1, 2)) for name in ("ctl", "d")], rng)
    assert "0 of 1 conditions" in repr(sg.tl.perturb(cells, "drug", "ctl"))
    np.testing.assert_array_equal(cells.obsm["X_genot"], cells.X)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"control": "dmso"}, KeyError, "Did you mean 'DMSO'"),
        ({"perturbation": "drug1"}, KeyError, "Did you mean 'drug 1'"),
        ({"dose": 3}, ValueError, "without a dose_key"),
        ({"dose_key": "cell_type"}, ValueError, "must hold numbers"),
        ({"group_key": "donor"}, KeyError, "group_key 'donor'"),
        ({"descriptors": {"x": [1], "y": [2]}}, ValueError, "at least 3 measured"),
    ],
)
def test_bad_input_is_refused_before_the_fit(options, error, message, screen, monkeypatch):
    monkeypatch.delattr("scgenot.core.model.fit")
    before = screen.copy()
    with pytest.raises(error, match=message):
        sg.tl.perturb(screen, **{"perturbation_key": "drug", "control": "DMSO"} | options)
    assert_untouched(screen, before)
