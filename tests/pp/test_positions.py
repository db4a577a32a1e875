import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse
from scipy.spatial.distance import cdist

import scgenot as sg
from scgenot.pp.positions import read_positions, read_slides, spacing


@pytest.fixture
def spots(rng):
    adata = AnnData(rng.poisson(5, (200, 8)).astype(np.float32), obsm={"spatial": rng.uniform(size=(200, 2))})
    adata.obs["slide"] = pd.Categorical(["a", "b"] * 100, categories=["b", "unused", "a"])
    return adata


@pytest.mark.parametrize("n_axes", [2, 3])
@pytest.mark.parametrize(
    "store",
    [
        np.array,
        sparse.csr_matrix,
        lambda values: pd.DataFrame(values).rename(index=str),
        lambda values: pd.DataFrame(values, dtype="Int64").rename(index=str),
    ],
)
def test_positions_are_copied_from_any_container(store, n_axes, spots, rng):
    positions = rng.integers(0, 10**6, (200, n_axes))
    spots.obsm["spatial"] = store(positions)
    read_positions(spots, "spatial")[:] = 0
    assert np.array_equal(read_slides(spots, "spatial", None).positions, positions)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda xy: np.vstack([xy[:-1], [np.nan, 0]]), "missing positions .* 1 spots: '199'"),
        (lambda xy: np.vstack([xy[:-1], [0, np.inf]]), "missing positions"),
        (lambda xy: pd.DataFrame([*xy[1:], [None, 0]], dtype="Float64").rename(index=str), "missing positions"),
        (lambda xy: np.full(xy.shape, "left"), "other than numbers"),
        (lambda xy: xy[:, :1], "two or three columns"),
        (lambda xy: np.hstack([xy, xy]), "two or three columns"),
        (lambda xy: xy * 0 + 0.1, "is constant: all spots"),
        (lambda xy: xy[:, [0, 0]] + 1e4, "lie on a line"),
        (lambda xy: xy.round(1), "repeated positions.*slide_key"),
    ],
)
def test_unusable_positions_are_refused(change, message, spots):
    spots.obsm["spatial"] = change(spots.obsm["spatial"])
    with pytest.raises(ValueError, match=message):
        read_slides(spots, "spatial", None)


def test_absent_keys_and_slides_are_named(spots):
    with pytest.raises(sg.NotFoundError, match="Did you mean 'spatial'"):
        read_slides(spots, "spacial", None)
    spots.obs.loc["3", "slide"] = np.nan
    with pytest.raises(ValueError, match="no slide for 1 spots: '3'"):
        read_slides(spots, "spatial", "slide")


def test_slides_may_share_a_grid_and_are_each_checked(spots):
    spots.obsm["spatial"][1::2] = spots.obsm["spatial"][::2]
    assert read_slides(spots, "spatial", "slide").names == ["b", "a"]
    spots.obsm["spatial"][::2] = 0
    with pytest.raises(ValueError, match="on the slide 'a' is constant"):
        read_slides(spots, "spatial", "slide")


def test_repeats_are_kept_if_they_are_few_or_copies(spots):
    spots.obsm["spatial"][0] = spots.obsm["spatial"][100]
    with pytest.warns(sg.ScgenotWarning, match="They are few"):
        read_slides(spots, "spatial", None)
    spots.obsm["spatial"][:20] = spots.obsm["spatial"][100:120]
    with pytest.raises(ValueError, match="20 spots lie on another"):
        read_slides(spots, "spatial", None)
    spots.X[:20] = spots.X[100:120]
    assert len(read_slides(spots, "spatial", None).positions) == 200


def test_a_real_slide_with_copies_has_no_cell_as_its_own_neighbour(data_folder):
    cells = sg.read(data_folder / "spatial/cortex/osmfish.h5ad")
    assert pd.DataFrame(cells.obsm["spatial"]).duplicated().mean() > 0.01
    average = read_slides(cells, "spatial", None).neighbour_average(5)
    assert not average.diagonal().any()
    assert (np.diff(average.indptr) == 5).all()


def test_neighbours_are_the_nearest_others_on_the_same_slide(spots):
    slides = read_slides(spots, "spatial", "slide")
    distances = cdist(slides.positions, slides.positions)
    distances[slides.codes[:, None] != slides.codes] = np.inf
    np.fill_diagonal(distances, np.inf)
    is_near = distances <= np.sort(distances)[:, [3]]
    assert np.allclose(slides.neighbour_average(4).toarray(), is_near / 4)


def test_tiny_slides_use_the_neighbours_that_they_have(spots):
    spots.obs["slide"] = ["alone", "pair", "pair"] + ["large"] * 197
    average = read_slides(spots, "spatial", "slide").neighbour_average(6)
    assert average[:3, :3].toarray().tolist() == [[1, 0, 0], [0, 0, 1], [0, 1, 0]]


def test_spacing_is_a_grids_pitch_also_with_copies():
    grid = 55.0 * np.indices((10, 10)).reshape(2, -1).T
    assert spacing(grid) == spacing(np.vstack([grid, grid[:40]])) == 55


def test_positions_within_fields_of_view_are_doubted(spots):
    spots.obs["fov"] = np.arange(200) % 4
    spots.obsm["spatial_fov"] = spots.obsm["spatial"] + spots.obs[["fov"]].to_numpy()
    with pytest.warns(sg.ScgenotWarning, match="pass spatial_key='spatial_fov'"):
        read_slides(spots, "spatial", None)
