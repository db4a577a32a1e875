"""Mapping dissociated cells onto slides of single cells and of spots."""

from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import scgenot as sg
from benchmarks.spatial import baselines, cases
from scgenot.cli import main
from scgenot.pp.positions import Slides
from scgenot.pp.value_kinds import log_base
from scgenot.problems.mapping import neighbours

SIZES = {"n_genes": 120, "n_reference": 600}
UNMEASURED = [f"Gene{index}" for index in range(60, 120)]


def split_panel(slides):
    """The slides with their first 60 genes, and the normalised values of the others."""
    return slides[:, :60].copy(), cases.normalised(slides)[UNMEASURED]


@pytest.fixture(scope="module")
def _cells():
    slides, reference = sg.datasets.simulate_slides(500, n_slides=3, n_panel=120, **SIZES)
    is_new = slides.obs["slide"] == "slide 3"
    slide, _ = split_panel(slides[~is_new])
    problem = sg.tl.map_cells(slide, reference, label_key="cell_type", slide_key="slide")
    return problem, *split_panel(slides[is_new])


@pytest.fixture(scope="module")
def _spots():
    slides, reference = sg.datasets.simulate_slides(300, n_slides=2, n_panel=120, cells_per_spot=8, **SIZES)
    reference.obs["cell_type"] = reference.obs["cell_type"].cat.rename_categories({"Microglia": "$M/\\1 <b>$"})
    is_new = slides.obs["slide"] == "slide 2"
    slide, _ = split_panel(slides[~is_new])
    return sg.tl.map_cells(slide, reference, label_key="cell_type"), *split_panel(slides[is_new])


@pytest.fixture
def cells(_cells):
    """The problem, a slide that it never saw, and that slide's unmeasured genes."""
    return _cells[0], _cells[1].copy(), _cells[2]


@pytest.fixture
def spots(_spots):
    return _spots[0], _spots[1].copy(), _spots[2]


@pytest.fixture(params=["cells", "spots"])
def either(request):
    return request.getfixturevalue(request.param)


def test_single_cells_of_a_new_slide_get_their_labels(cells):
    problem, slide, _ = cells
    problem.predict(slide)
    accuracy = (slide.obs["genot_label"].astype(str) == slide.obs["cell_type"].astype(str)).mean()
    assert accuracy > 0.9
    assert slide.obs["genot_confidence"].mean() == pytest.approx(accuracy, abs=0.06)
    assert problem.params["resolution"] == "cells"
    assert "single cells" in problem.summary()["slide"]
    assert problem.diagnostics["verdict"] == "trusted"
    assert "genot_lower" not in slide.obsm


def test_spots_of_a_new_slide_get_proportions_with_intervals(spots):
    problem, slide, _ = spots
    problem.predict(slide)
    truth = slide.obsm["true_cells"].to_numpy() / 8
    values, lower, upper = (slide.obsm[f"genot_{name}"].to_numpy() for name in ("probabilities", "lower", "upper"))
    assert problem.params["resolution"] == "spots"
    assert problem.diagnostics["verdict"] == "trusted"
    np.testing.assert_allclose(values.sum(axis=1), 1, atol=1e-4)
    assert np.abs(values - truth).mean() < 0.6 * np.abs(truth.mean(axis=0) - truth).mean()
    assert ((lower <= truth) & (truth <= upper)).mean() > 0.85
    assert (upper - lower).mean() < 0.45
    assert problem.reliability()["correlation"].between(0.3, 1).all()


def test_the_partners_of_a_spot_are_cells_of_its_types(spots):
    problem, slide, _ = spots
    reference = problem.target.copy()
    reference.obs["is_ring"] = (reference.obs["cell_type"] == "Ring neuron").astype(float)
    ring_share = problem.transfer("is_ring", slide, target=reference)
    assert np.abs(ring_share - slide.obsm["true_cells"]["Ring neuron"] / 8).mean() < 0.14


def test_unmeasured_genes_are_imputed_as_well_as_expected(either):
    problem, slide, truth = either
    imputed = problem.impute(slide, genes=UNMEASURED)
    reached = truth.corrwith(imputed.to_df())
    expected = imputed.var["genot_accuracy"]
    case = cases.Case(slide=slide, reference=problem.target, truth=truth)
    assert reached.mean() > cases.mean_correlation(baselines.imputed(baselines.NEIGHBOURS, case), truth) - 0.01
    assert expected.mean() == pytest.approx(reached.mean(), abs=0.06)
    assert reached.corr(expected) > 0.7
    np.testing.assert_array_equal(imputed.obsm["spatial"], slide.obsm["spatial"])


def test_neighbours_count_only_if_positions_say_something(rng):
    slide, reference = sg.datasets.simulate_slides(600, n_genes=60, cells_per_spot=3, n_reference=400)
    slide.X.data = rng.binomial(slide.X.data.astype(int), 0.3).astype(np.float32)

    def neighbour_weight():
        return sg.MappingProblem(slide, reference).prepare(resolution="cells")._state.slide_imputer.neighbour_weight

    assert neighbour_weight() >= 0.3
    slide.obsm["spatial"] = rng.permutation(slide.obsm["spatial"])
    assert neighbour_weight() == 0


def test_neighbours_settle_an_open_label_and_leave_a_clear_one():
    grid = np.indices((10, 10)).reshape(2, -1).T.astype(float)
    probabilities = np.eye(2)[(grid[:, 0] > 4).astype(int)]
    probabilities[11] = [0.45, 0.55]
    probabilities[17] = [0.01, 0.99]
    slides = Slides(positions=grid, codes=np.zeros(100, int), names=["a"])
    assert neighbours.with_local_prior(probabilities, slides, 0.5)[[11, 17]].argmax(axis=1).tolist() == [0, 1]


@pytest.mark.filterwarnings("ignore::scgenot.ScgenotWarning")
def test_a_reference_with_shuffled_genes_is_untrusted_and_promises_nothing(either, rng):
    fitted, slide, _ = either
    reference = fitted.target.copy()
    reference.var_names = rng.permutation(reference.var_names)
    problem = sg.tl.map_cells(slide, reference, label_key="cell_type", resolution=fitted.params["resolution"])
    assert problem.diagnostics["verdict"] == "untrusted"
    assert problem.impute().var["genot_accuracy"].mean() < 0.1


def test_a_loaded_mapping_gives_the_same_results(either, tmp_path):
    problem, slide, _ = either
    problem.save(tmp_path / "model.h5")
    loaded = sg.load(tmp_path / "model.h5")
    again = slide.copy()
    problem.predict(slide)
    loaded.predict(again)
    pd.testing.assert_frame_equal(slide.obsm["genot_probabilities"], again.obsm["genot_probabilities"])
    np.testing.assert_array_equal(problem.impute(slide).X, loaded.impute(slide).X)
    np.testing.assert_array_equal(problem.locate(problem.target).samples, loaded.locate(problem.target).samples)
    assert repr(loaded) == repr(problem)
    again.write_h5ad(tmp_path / "slide.h5ad")


def test_plots_and_the_report_show_the_tissue(either, tmp_path):
    problem, slide, _ = either
    problem.predict(slide)
    drawn = sg.pl.tissue(slide).collections[-1].get_offsets()
    np.testing.assert_allclose(
        np.sort(drawn[:, 0]) - drawn[:, 0].min(),
        np.sort(slide.obsm["spatial"][:, 0]) - slide.obsm["spatial"][:, 0].min(),
    )
    assert sg.pl.tissue(problem.impute(slide), "Gene100").get_title() == "expression of Gene100"
    figure = sg.pl.proportions(slide).figure
    figure.savefig(tmp_path / "proportions.png")
    assert {ax.get_title() for ax in figure.axes} >= set(slide.obsm["genot_probabilities"].columns)

    problem.report(tmp_path / "fit.html", slide)
    page = (tmp_path / "fit.html").read_text("utf-8")
    assert "on the tissue" in page
    assert "<b>$" not in page


def test_slides_are_drawn_side_by_side(cells):
    slides = cells[0].adata
    ax = sg.pl.tissue(slides)
    assert [text.get_text() for text in ax.texts] == ["slide 1", "slide 2"]
    second_corner = ax.texts[1].xy[0]
    assert (ax.collections[-1].get_offsets()[:, 0] >= second_corner).sum() == 500


def test_three_dimensions_no_labels_and_an_overruled_resolution(cells, rng):
    problem, slide, _ = cells
    slide.obsm["xyz"] = np.column_stack([slide.obsm.pop("spatial"), rng.uniform(0, 50, slide.n_obs)])
    reference = problem.target.copy()
    as_spots = sg.tl.map_cells(slide, reference, spatial_key="xyz", resolution="spots")
    assert "you said so" in as_spots.summary()["slide"]
    assert "genot_probabilities" not in slide.obsm
    assert as_spots.locate(reference[:10], n_samples=4).samples.shape == (10, 4, 3)


def test_params_can_be_given_back(spots):
    problem = spots[0]
    slide = problem.adata.copy()
    sg.tl.map_cells(slide, problem.target.copy(), **problem.params)
    np.testing.assert_allclose(slide.obsm["genot_probabilities"], problem.adata.obsm["genot_probabilities"])


def test_antibodies_and_control_probes_on_the_slide_are_left_out(cells, rng):
    problem, slide, _ = cells
    slide.var["feature_types"] = ["Antibody Capture"] * 10 + ["Negative Control Probe"] * 5 + ["Gene Expression"] * 45
    prepared = sg.MappingProblem(slide, problem.target).prepare(resolution="cells")
    assert prepared.summary()["shared"].startswith("45 features")


def without_positions(slide):
    del slide.obsm["spatial"]


def with_a_missing_position(slide):
    slide.obsm["spatial"][3, 0] = np.nan


def with_constant_positions(slide):
    slide.obsm["spatial"][:] = 1


def with_repeated_positions(slide):
    slide.obsm["spatial"][250:] = slide.obsm["spatial"][:250]


def with_other_genes(slide):
    slide.var_names = "x" + slide.var_names


def scaled(slide):
    slide.X = slide.X.toarray() - 0.5


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (without_positions, "Positions are needed"),
        (with_a_missing_position, "missing positions"),
        (with_constant_positions, "constant"),
        (with_repeated_positions, "slide_key"),
        (with_other_genes, "share 0 genes"),
        (scaled, "resolution='cells'"),
    ],
)
def test_bad_input_is_refused_before_the_fit(spoil, message, cells, monkeypatch):
    problem, slide, _ = cells
    spoil(slide)
    monkeypatch.delattr("scgenot.problems.mapping.preparation.prepare_state")
    with pytest.raises((ValueError, KeyError), match=message):
        sg.tl.map_cells(slide, problem.target)
    assert "genot" not in slide.uns


def test_what_spots_cannot_do_is_refused(spots):
    problem, slide, _ = spots
    with pytest.raises(ValueError, match="spots are mixtures"):
        problem.impute(slide, n_samples=2)
    with pytest.raises(ValueError, match="genot_probabilities"):
        problem.composition()
    with pytest.raises(ValueError, match="always estimated"):
        problem.solve(composition="same")
    with pytest.raises(ValueError, match="resolution must be"):
        sg.tl.map_cells(slide, problem.target, resolution="spot")


def test_the_command_maps_a_slide_and_its_model_the_next(spots, tmp_path, monkeypatch):
    problem, slide, _ = spots
    monkeypatch.chdir(tmp_path)
    slide.write_h5ad("slide.h5ad")
    problem.target.write_h5ad("reference.h5ad")
    fit = "map_cells slide.h5ad reference.h5ad --label-key cell_type -o a.h5ad --model m.h5 --table a.csv"
    assert main(fit.split()) == 0
    assert main("predict m.h5 slide.h5ad -o b.h5ad".split()) == 0
    first, second = (ad.read_h5ad(name).obsm["genot_upper"] for name in ("a.h5ad", "b.h5ad"))
    pd.testing.assert_frame_equal(first, second)
    assert "Ring neuron" in Path("a.csv").read_text("utf-8").splitlines()[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::scgenot.ScgenotWarning")
@pytest.mark.parametrize("pair", ["cortex", "hippocampus"])
def test_real_unseen_genes_beat_the_baselines(pair, data_folder):
    scores = []
    for case in cases.gene_folds(pair):
        imputed = sg.tl.map_cells(case.slide, case.reference, **case.keys).impute(genes=case.truth.columns)
        simple = [
            cases.mean_correlation(baselines.imputed(name, case), case.truth) for name in baselines.GENE_BASELINES
        ]
        scores.append(
            [cases.mean_correlation(imputed.to_df(), case.truth), imputed.var["genot_accuracy"].mean(), *simple]
        )
    reached, expected, *simple = np.mean(scores, axis=0)
    assert reached > max(simple) - 0.005
    assert expected == pytest.approx(reached, abs=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::scgenot.ScgenotWarning")
def test_a_reference_that_shares_one_contrast_with_the_slide_is_not_trusted(data_folder):
    slide, _ = cases.read_pair("hippocampus")
    pancreas = ad.read_h5ad(data_folder / "unpaired/pancreas_species/human.h5ad")
    assert sg.tl.map_cells(slide, pancreas, label_key="cell_type").diagnostics["verdict"] != "trusted"


@pytest.mark.filterwarnings("ignore::scgenot.ScgenotWarning")
def test_imaged_cells_with_their_neighbours_rna_are_still_cells(data_folder):
    problem = sg.MappingProblem(*sg.datasets.hypothalamus()).prepare(label_key="cell_type")
    assert problem._params.resolution == "cells"


@pytest.mark.parametrize("base", [2, np.e, 10])
def test_logarithms_are_undone_in_their_own_base(base, spots):
    counts = spots[1].X.toarray()
    logged = np.log1p(1000 * counts / counts.sum(axis=1, keepdims=True)) / np.log(base)
    assert log_base(sparse.csr_array(logged)) == base


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::scgenot.ScgenotWarning")
def test_real_labels_are_right_as_often_as_their_confidence_says(data_folder):
    slide, reference = cases.read_pair("hypothalamus")
    sg.tl.map_cells(slide, reference, label_key="cell_type", slide_key="slide")
    given, truth = (cases.broad_classes(slide.obs[key], "hypothalamus") for key in ("genot_label", "cell_type"))
    assert (given == truth).mean() > 0.8
    assert slide.obs["genot_confidence"].mean() == pytest.approx((given == truth).mean(), abs=0.05)
