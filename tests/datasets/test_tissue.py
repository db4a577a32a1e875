import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

import scgenot as sg


def test_a_seed_fixes_the_tissue():
    first, again, other = [sg.datasets.simulate_slides(50, n_reference=20, rng=seed).slides for seed in (1, 1, 2)]
    assert (first.X != again.X).nnz == 0
    assert np.array_equal(first.obsm["spatial"], again.obsm["spatial"])
    assert (first.X != other.X).nnz > 0


def test_later_slides_are_moved_rigidly():
    slides, _ = sg.datasets.simulate_slides(60, n_slides=3, n_reference=20)
    for name, rows in slides.obs.groupby("slide", observed=True).indices.items():
        shown = slides.obsm["spatial"][rows]
        truth = slides.obsm["true_spatial"][rows]
        assert np.allclose(pdist(shown), pdist(truth))
        assert np.allclose(shown, truth) == (name == "slide 1")


def test_spots_are_mixtures_on_a_square_grid():
    slides, _ = sg.datasets.simulate_slides(200, cells_per_spot=8, n_reference=20)
    true_cells = slides.obsm["true_cells"]
    assert true_cells.index.equals(slides.obs_names)
    assert (true_cells.sum(axis=1) == 8).all()
    assert true_cells.idxmax(axis=1).tolist() == slides.obs["cell_type"].tolist()
    distances, _ = KDTree(slides.obsm["spatial"]).query(slides.obsm["spatial"], [2])
    assert np.allclose(distances, distances[0])


def test_types_keep_to_their_regions_and_look_alike_on_both_sides():
    slides, reference = sg.datasets.simulate_slides(800, n_reference=800, n_genes=80, n_panel=50)
    assert set(slides.obs.loc[slides.obs["cell_type"] == "Ring neuron", "region"]) == {"cortex"}
    assert slides.var_names.equals(reference.var_names[:50])

    profiles = []
    for cells in (slides, reference[:, :50]):
        means = np.log1p(cells.to_df()).groupby(cells.obs["cell_type"], observed=True).mean()
        profiles.append(means - means.mean())
    assert np.corrcoef(*profiles)[:6, 6:].argmax(axis=1).tolist() == list(range(6))


@pytest.mark.parametrize("options", [{"n_spots": 0}, {"cells_per_spot": 0}, {"n_panel": 201}])
def test_impossible_sizes_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        sg.datasets.simulate_slides(**options)
