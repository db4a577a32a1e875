"""`locate` gives distributions that are sharp, calibrated and on the tissue, and says when it does not know."""

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pytest

import scgenot as sg
from benchmarks.spatial import places as benchmark
from scgenot.pl.locations import locations
from scgenot.pp.positions import read_slides
from scgenot.problems.mapping.places.locator import Locator
from scgenot.problems.mapping.places.method import locate

HALF_AXES = np.array([1500, 1100])
MISSING = "Nucleus neuron"


@pytest.fixture(scope="module")
def fitted():
    """A problem whose slide lacks one type, held-out cells of the slide, and unseen dissociated cells."""
    slide, cells = sg.datasets.simulate_slides(1500, n_genes=100, n_reference=1500)
    slide = slide[slide.obs["region"] != "nucleus"]
    cells = cells[(cells.obs["region"] != "nucleus") | (cells.obs["cell_type"] == MISSING)]
    problem = sg.tl.map_cells(slide[:900].copy(), cells[:900].copy())
    return problem, slide[900:].copy(), cells[900:].copy()


@pytest.fixture(scope="module")
def places(fitted):
    problem, _, cells = fitted
    return problem.locate(cells)


@pytest.fixture(scope="module")
def two_slides():
    """Cells that are located on two slides of spots in three dimensions, by the spots' true proportions."""
    spots, cells = sg.datasets.simulate_slides(250, n_slides=2, n_genes=100, cells_per_spot=8, n_reference=500)
    spots.obs["slide"] = spots.obs["slide"].cat.rename_categories(["$a_$", "b/c"])
    spots.obsm["spatial"] = np.column_stack([spots.obsm["spatial"], np.arange(500) % 7])
    problem = sg.tl.translate(spots, cells)
    proportions = spots.obsm["true_cells"].to_numpy() / 8
    proportions[:, spots.obsm["true_cells"].columns == MISSING] = 0
    slides = read_slides(spots, "spatial", "slide")
    codes = cells.obs["cell_type"].cat.codes.to_numpy()
    locator = Locator.fit(problem.model, problem._data("test"), slides, proportions=proportions, codes=codes)
    return locate(locator, problem._state, cells), cells


def of_type(cells, name):
    return (cells.obs["cell_type"] == name).to_numpy()


def test_a_ring_and_two_lobes_are_not_put_in_the_middle(fitted, places):
    cells = fitted[2]
    ring = of_type(cells, "Ring neuron")
    assert (np.linalg.norm(places.likeliest[ring] / HALF_AXES, axis=1) > 0.75).mean() > 0.95
    assert (np.linalg.norm(places.samples[ring] / HALF_AXES, axis=2) > 0.7).mean() > 0.85
    x = places.samples[of_type(cells, "Lobe neuron"), :, 0] / HALF_AXES[0]
    assert min((x < -0.1).mean(), (x > 0.1).mean()) > 0.25
    assert (np.abs(x) < 0.1).mean() < 0.08
    assert not places.contains([0, -100], 0.5)[ring].any()


def test_held_out_cells_beat_neighbours_and_are_calibrated(fitted):
    problem, held_out, _ = fitted
    places = problem.locate(held_out, n_samples=50)
    assert places.assay == "slide"
    slide = problem.source
    rows = benchmark.nearest_in_expression(slide, problem.target, held_out, across=False)
    slides = np.full(rows.shape, "slide 1")
    baseline = benchmark.energy_score(slide.obsm["spatial"][rows], slides, held_out)
    assert benchmark.energy_score(places.samples, slides, held_out) < baseline
    assert 0.85 < places.contains(held_out.obsm["spatial"]).mean() < 0.95
    assert 0.4 < places.contains(held_out.obsm["spatial"], 0.5).mean() < 0.62


def test_regions_hold_dissociated_cells_but_not_shuffled_ones(fitted, places, rng):
    cells = fitted[2]
    assert places.assay == "reference"
    has_place = ~of_type(cells, MISSING)
    assert 0.85 < places.contains(cells.obsm["true_spatial"])[has_place].mean() < 0.97
    assert places.contains(rng.permutation(cells.obsm["true_spatial"]))[has_place].mean() < 0.65
    assert not places.contains([5000, 0], 0.99).any()


def test_a_type_that_the_slide_lacks_is_flagged_and_wide(fitted, places):
    by_type = places.table.groupby(fitted[2].obs["cell_type"], observed=True)[["spread", "unmatched"]].median()
    assert by_type.loc[MISSING, "unmatched"] > 0.5 > by_type["unmatched"].drop(MISSING).max()
    assert by_type.loc[MISSING, "spread"] > 0.8
    assert by_type.loc["Lobe neuron", "spread"] < 0.6 < by_type.loc["Microglia", "spread"]


def test_samples_follow_the_probabilities(fitted):
    problem, _, cells = fitted
    places = problem.locate(cells[:3], n_samples=5000)
    table = places.probabilities(cells.obs_names[1])
    assert table["probability"].sum() == pytest.approx(1)
    assert table["probability"] @ table[["x", "y"]].to_numpy() == pytest.approx(places.samples[1].mean(axis=0), abs=40)


def test_a_loaded_model_locates_alike(fitted, places, tmp_path):
    problem, _, cells = fitted
    problem.save(tmp_path / "model.h5")
    np.testing.assert_array_equal(sg.load(tmp_path / "model.h5").locate(cells).samples, places.samples)


def test_a_cell_without_counts_may_be_anywhere(fitted):
    problem, _, cells = fitted
    values = cells[:20].to_df()
    values.iloc[0] = 0
    with pytest.warns(UserWarning, match="1 cells have no counts"):
        assert problem.locate(ad.AnnData(values)).table["spread"].iloc[0] == pytest.approx(1)


def test_bad_input_is_refused(fitted, places):
    problem, _, cells = fitted
    with pytest.raises(ValueError, match="assay must be"):
        problem.locate(cells, assay="visium")
    with pytest.raises(ValueError, match="level"):
        places.contains([0, 0], 90)
    with pytest.raises(ValueError, match="2 rows"):
        places.contains(np.zeros((2, 2)))
    with pytest.raises(KeyError, match="nobody"):
        places.probabilities("nobody")
    with pytest.raises(ValueError, match="No cell"):
        places.probabilities(of_type(cells, "misspelt"))


def test_on_spots_a_cell_is_where_its_type_is(two_slides):
    places, cells = two_slides
    ring = of_type(cells, "Ring neuron")
    assert places.samples.shape == (500, 30, 3)
    on_first = places.sample_slides[ring] == "$a_$"
    assert 0.4 < on_first.mean() < 0.6
    assert (np.linalg.norm(places.samples[ring][on_first][:, :2] / HALF_AXES, axis=1) > 0.7).mean() > 0.85
    assert places.table["unmatched"][of_type(cells, MISSING)].median() > 0.9
    assert places.table["spread"][of_type(cells, "Microglia")].median() > 0.8
    with pytest.raises(ValueError, match="2 slides"):
        places.contains([0, 0, 0])
    assert places.contains([1400, 0, 3], slides="$a_$")[ring].mean() > 0.9


def test_the_plot_has_a_panel_for_each_slide(two_slides):
    places, cells = two_slides
    figure = locations(places, of_type(cells, "Ring neuron")).figure
    figure.canvas.draw()
    assert [ax.get_title().split(":")[0] for ax in figure.axes if ax.get_title()] == ["$a_$", "b/c"]
    plt.close(figure)


@pytest.mark.slow
@pytest.mark.usefixtures("data_folder")
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["hypothalamus/merfish", "cortex/osmfish"])
def test_held_out_cells_of_real_slides(name):
    parts = benchmark.thirds(benchmark.tissue(name), seed=0)
    located, neighbours, _, coverage = benchmark.score_cells(*parts, seed=0, across=False)
    assert located < neighbours
    assert 0.85 < coverage < 0.95


@pytest.mark.slow
@pytest.mark.usefixtures("data_folder")
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_assays_with_the_same_genes_are_told_apart_and_shuffled_places_are_anywhere(rng):
    slide, _, held_out = benchmark.thirds(benchmark.tissue("cortex/osmfish"), seed=0)
    slide.obsm["spatial"] = rng.permutation(slide.obsm["spatial"])
    reference = benchmark.read("cortex/smartseq")
    problem = sg.tl.map_cells(slide, reference)
    for cells, assay in [(held_out, "slide"), (reference, "reference")]:
        places = problem.locate(cells)
        assert places.assay == assay
        assert places.table["spread"].median() > 0.95
