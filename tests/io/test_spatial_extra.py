"""What needs the `spatial` extra. Its libraries take seconds to import, so `.ci/spatial` runs these."""

import shutil

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from PIL import Image

import scgenot as sg
from scgenot.pp.spatial_data import slide_table

pytestmark = pytest.mark.slow


@pytest.fixture
def spatialdata():
    return pytest.importorskip("spatialdata")


@pytest.fixture
def squidpy():
    return pytest.importorskip("squidpy")


@pytest.fixture
def copied(data_folder, tmp_path):
    def copy(name, target=None):
        folder = tmp_path / (target or name)
        shutil.copytree(data_folder / "formats/spatial" / name, folder, copy_function=shutil.copyfile)
        for path in [folder, *folder.rglob("*")]:
            path.chmod(0o755)
        return folder

    return copy


def annotating(spatialdata, regions, instances):
    obs = pd.DataFrame({"region": pd.Categorical(regions), "instance": instances}).rename(index=str)
    table = AnnData(np.ones((len(obs), 2), np.float32), obs=obs)
    names = sorted(set(regions))
    return spatialdata.models.TableModel.parse(table, region=names, region_key="region", instance_key="instance")


@pytest.fixture
def shapes_and_labels(spatialdata):
    """Two circles whose coordinates are doubled, and two labelled cells. The table lists them in another order."""
    doubled = {"global": spatialdata.transformations.Scale([2, 2], ("x", "y"))}
    centres = np.array([[1.0, 2.0], [3.0, 5.0]])
    circles = spatialdata.models.ShapesModel.parse(centres, geometry=0, radius=1.0, transformations=doubled)
    mask = np.zeros((4, 8), np.int32)
    mask[0, 6] = 7
    mask[3, 1] = 9
    labels = spatialdata.models.Labels2DModel.parse(mask, dims=("y", "x"))
    table = annotating(spatialdata, ["circles", "mask", "circles", "mask"], [1, 9, 0, 7])
    return spatialdata.SpatialData(shapes={"circles": circles}, labels={"mask": labels}, tables={"table": table})


CENTROIDS = [[6, 10], [1.5, 3.5], [2, 4], [6.5, 0.5]]


def test_a_table_gets_the_centroids_of_its_instances(shapes_and_labels):
    table = slide_table(shapes_and_labels, "slide")
    assert table is shapes_and_labels.tables["table"]
    assert table.obsm["spatial"].tolist() == CENTROIDS


def test_a_row_without_an_instance_is_refused(shapes_and_labels):
    shapes_and_labels.tables["table"].obs["instance"] = [1, 9, 5, 7]
    with pytest.raises(ValueError, match=r"no centroid for 1 rows: '2'.*table.obsm\['spatial'\] ="):
        slide_table(shapes_and_labels, "slide")


@pytest.mark.parametrize("backed", [False, True])
def test_a_store_gives_its_table_with_positions(backed, shapes_and_labels, tmp_path):
    shapes_and_labels.write(tmp_path / "slide.zarr")
    assert sg.read(tmp_path / "slide.zarr", backed=backed).obsm["spatial"].tolist() == CENTROIDS


def test_of_several_tables_the_user_chooses(shapes_and_labels, spatialdata, tmp_path):
    shapes_and_labels.tables["spots"] = annotating(spatialdata, ["circles"], [1])
    shapes_and_labels.write(tmp_path / "slide.zarr")
    with pytest.raises(ValueError, match=r"such as slide.tables\['table'\]"):
        slide_table(shapes_and_labels, "slide")
    with pytest.raises(ValueError, match="several tables: 'spots', 'table'"):
        sg.read(tmp_path / "slide.zarr")
    assert sg.read(tmp_path / "slide.zarr/tables/spots").obsm["spatial"].tolist() == [[6, 10]]


def test_squidpy_draws_visium_spots_on_their_part_of_the_image(copied, squidpy):
    folder = copied("visium_v2")
    # The spots lie in rows 3,932 to 4,942 and columns 19,828 to 20,409, and the image is 0.0751 times as large.
    pixels = np.zeros((2000, 2000), np.uint8)
    pixels[290:376, 1484:1539] = 255
    Image.fromarray(pixels).save(folder / "spatial/tissue_hires_image.png")

    ax = squidpy.pl.spatial_scatter(sg.read(folder), color="KLK3", return_ax=True)
    centres = np.array([path.get_extents().get_points().mean(axis=0) for path in ax.collections[0].get_paths()])
    x, y = centres.astype(int).T
    assert len(x) == 12
    assert (ax.images[0].get_array()[y, x] == 255).all()


@pytest.mark.parametrize("name", ["xenium", "merscope", "cosmx"])
def test_squidpy_draws_single_cells(name, data_folder, squidpy):
    cells = sg.read(data_folder / "formats/spatial" / name)
    ax = squidpy.pl.spatial_scatter(cells, color=cells.var_names[0], shape=None, return_ax=True)
    assert np.allclose(np.sort(ax.collections[0].get_offsets(), axis=0), np.sort(cells.obsm["spatial"], axis=0))


def test_visium_hd_is_read_in_bins_of_eight_micrometres(copied, data_folder, tmp_path):
    pytest.importorskip("pyarrow")
    for size in (2, 8, 16):
        spatial = copied("visium_v2", f"run/outs/binned_outputs/square_{size:03}um") / "spatial"
        positions = pd.read_csv(spatial / "tissue_positions.csv")[::-1]
        positions["pxl_col_in_fullres"] += size
        positions.to_parquet(spatial / "tissue_positions.parquet", index=False)
        (spatial / "tissue_positions.csv").unlink()

    expected = sg.read(data_folder / "formats/spatial/visium_v2").obsm["spatial"]
    bins = sg.read(tmp_path / "run")
    assert (bins.obsm["spatial"] - expected == [8, 0]).all()
    assert list(bins.uns["spatial"]) == ["run"]
    assert (sg.read(spatial.parent).obsm["spatial"] - expected == [16, 0]).all()

    parquet = spatial / "tissue_positions.parquet"
    parquet.write_bytes(parquet.read_bytes()[:500])
    with pytest.raises(ValueError, match=r"tissue_positions.parquet is cut short"):
        sg.read(spatial.parent)


def test_xeniums_two_tables_of_cells_agree(copied):
    pytest.importorskip("pyarrow")
    folder = copied("xenium")
    from_parquet = sg.read(folder)
    (folder / "cells.parquet").unlink()
    from_text = sg.read(folder)
    assert np.allclose(from_parquet.obsm["spatial"], from_text.obsm["spatial"])
    pd.testing.assert_frame_equal(from_parquet.obs, from_text.obs, check_dtype=False)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_spatialdata_is_mapped_and_aligned_and_squidpy_draws_the_results(spatialdata, squidpy):
    slides, reference = sg.datasets.simulate_slides(400, n_slides=2, n_genes=100, n_reference=500)
    data = spatialdata.SpatialData(tables={"table": spatialdata.models.TableModel.parse(slides)})
    sg.tl.align(data, "slide")
    problem = sg.tl.map_cells(data, reference, label_key="cell_type", spatial_key="spatial_genot")
    table = data.tables["table"]

    for cells, color in [(table, "genot_label"), (problem.impute(data, genes=["Gene70"]), "Gene70")]:
        ax = squidpy.pl.spatial_scatter(cells, color=color, spatial_key="spatial_genot", shape=None, return_ax=True)
        assert len(ax.collections[0].get_offsets()) == 800
