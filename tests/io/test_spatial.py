import gzip
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import zarr
from anndata import AnnData
from anndata.io import write_elem
from PIL import Image

import scgenot as sg
from scgenot.pp.matrix import Matrix
from scgenot.pp.shared_features import one_assay_per_side
from scgenot.pp.spatial_data import slide_table

CELL_TABLES = {
    "visium_v2": "spatial/tissue_positions.csv",
    "merscope": "cell_metadata.csv",
    "cosmx": "Run5642_S3_Quarter_metadata_file.csv",
}
COSMX_COUNTS = "Run5642_S3_Quarter_exprMat_file.csv"


@pytest.fixture
def samples(data_folder):
    return data_folder / "formats/spatial"


@pytest.fixture
def copied(samples, tmp_path):
    def copy(name, target=None):
        folder = shutil.copytree(samples / name, tmp_path / (target or name), copy_function=shutil.copyfile)
        for path in [folder, *folder.rglob("*")]:
            path.chmod(0o755)
        return folder

    return copy


def edit_lines(path, change):
    path.write_text("\n".join(change(path.read_text().splitlines())) + "\n")


@pytest.mark.parametrize(
    ("name", "shape", "n_genes", "cell", "position"),
    [
        ("visium_v2", (12, 5), 5, "GGTCCCATAACATAGA-1", [20118, 3932]),
        ("xenium", (526, 30), 27, "jccimfne-1", [1308.145642, 1365.464819]),
        ("merscope", (1058, 88), 49, "112824700230101249", [6765.248994, 1195.873486]),
        ("cosmx", (27, 960), 950, "368_1", [171788, 12099.666667]),
    ],
)
def test_cells_have_positions_and_a_fit_uses_only_their_genes(name, shape, n_genes, cell, position, samples, tmp_path):
    cells = sg.read(samples / name)
    assert cells.shape == shape
    assert cells[cell].obsm["spatial"][0].tolist() == pytest.approx(position)
    genes = sg.read(samples / name, modality="rna")
    assert genes.n_vars == n_genes
    assert genes.obsm["spatial"].shape == (shape[0], 2)

    source, target = one_assay_per_side(Matrix.choose(cells), Matrix.choose(genes))
    assert source.var.index.tolist() == target.var.index.tolist()
    cells.write_h5ad(tmp_path / "cells.h5ad")


def test_blanks_do_not_change_the_principal_components(samples):
    cells = sg.read(samples / "merscope")
    genes = cells[:, ~cells.var_names.str.startswith("Blank")].copy()
    sg.pp.pca(cells)
    sg.pp.pca(genes)
    assert np.allclose(cells.obsm["X_pca"], genes.obsm["X_pca"], atol=1e-4)


def test_old_positions_have_no_header_and_raw_counts_have_spots_off_the_tissue(samples):
    with pytest.warns(sg.ScgenotWarning, match="28 of the 50 spots .* off the tissue"):
        spots = sg.read(samples / "visium_v1")
    assert spots["AAACAACGAATAGTTC-1"].obsm["spatial"].tolist() == [[2312, 1252]]


@pytest.mark.parametrize("name", CELL_TABLES)
def test_positions_are_matched_by_name(name, samples, copied):
    folder = copied(name)
    edit_lines(folder / CELL_TABLES[name], lambda lines: [lines[0], *lines[:0:-1]])
    assert np.array_equal(sg.read(folder).obsm["spatial"], sg.read(samples / name).obsm["spatial"])


def test_cosmx_numbers_cells_in_each_field_of_view_and_keeps_the_background(copied):
    folder = copied("cosmx")
    for name in (COSMX_COUNTS, CELL_TABLES["cosmx"]):
        first = pd.read_csv(folder / name)
        second = first.assign(fov=2)
        if "CenterX_global_px" in second:
            second["CenterX_global_px"] += 5000
        pd.concat([first, second]).astype(float).assign(cell="c_1").to_csv(folder / name, index=False)
    cells = sg.read(folder)
    assert cells.shape == (54, 960)
    assert cells[["367_1", "367_2"]].obsm["spatial"][:, 0].tolist() == [171619, 176619]
    assert cells.varm["background"].loc["Slc6a1"].to_dict() == {"1": 810, "2": 810}


def test_the_parent_of_outs_gives_filtered_counts_and_images(copied, tmp_path):
    outs = copied("visium_v2", "prostate/outs")
    shutil.copytree(outs / "filtered_feature_bc_matrix", outs / "raw_feature_bc_matrix")
    edit_lines(outs / "raw_feature_bc_matrix/features.tsv", lambda lines: [line.lower() for line in lines])
    Image.new("L", (6, 4), 200).save(outs / "spatial/tissue_lowres_image.png")

    spots = sg.read(tmp_path / "prostate")
    library = spots.uns["spatial"]["prostate"]
    assert spots.var_names[0] == "ACPP"
    assert library["images"]["lowres"].shape == (4, 6, 3)
    assert library["scalefactors"]["spot_diameter_fullres"] == 188.56909
    raw = sg.read(outs / "raw_feature_bc_matrix")
    assert raw.var_names[0] == "acpp"
    assert np.array_equal(raw.obsm["spatial"], spots.obsm["spatial"])


def test_samples_in_one_folder_never_get_each_others_positions(copied):
    folder = copied("visium_v2")
    positions = (folder / CELL_TABLES["visium_v2"]).read_bytes().replace(b"19828", b"7")
    (folder / "GSM1_tissue_positions.csv.gz").write_bytes(gzip.compress(positions))
    shutil.copy(folder / "spatial/scalefactors_json.json", folder / "GSM1_scalefactors_json.json")
    shutil.copytree(folder / "filtered_feature_bc_matrix", folder / "GSM1_filtered_feature_bc_matrix")
    (folder / "filtered_feature_bc_matrix").rename(folder / "GSM2_filtered_feature_bc_matrix")

    with pytest.raises(ValueError, match="several samples"):
        sg.read(folder)
    assert sg.read(folder / "GSM1_filtered_feature_bc_matrix").obsm["spatial"][0, 0] == 7
    with pytest.warns(sg.ScgenotWarning, match="Only the counts are read"):
        assert "spatial" not in sg.read(folder / "GSM2_filtered_feature_bc_matrix").obsm


@pytest.mark.parametrize(
    ("name", "file", "change", "message"),
    [
        ("visium_v2", CELL_TABLES["visium_v2"], lambda lines: lines[:-2], "no row for 2 of the 12 cells"),
        ("visium_v2", CELL_TABLES["visium_v2"], lambda lines: [*lines[:-1], lines[-1][:-6]], "no numbers as pxl_col"),
        ("visium_v2", CELL_TABLES["visium_v2"], lambda lines: [*lines, lines[1]], "several rows"),
        ("visium_v2", "spatial/scalefactors_json.json", lambda lines: [lines[0][:40]], "json is cut short"),
        ("visium_v2", "spatial/scalefactors_json.json", lambda _: ['{"tissue_hires_scalef": NaN}'], "holds NaN"),
        ("cosmx", COSMX_COUNTS, lambda lines: [*lines[:-1], lines[-1][:99]], "'583_1' ends early"),
        ("cosmx", CELL_TABLES["cosmx"], lambda lines: [lines[0].replace("_global", ""), *lines[1:]], "no column"),
        ("merscope", "cell_metadata.csv", lambda lines: [lines[0], *("1.1E+17" + x[18:] for x in lines[1:])], "round"),
    ],
)
def test_a_damaged_file_is_named(name, file, change, message, copied):
    folder = copied(name)
    edit_lines(folder / file, change)
    with pytest.raises(ValueError, match=message):
        sg.read(folder)


@pytest.mark.parametrize(
    ("name", "file", "message"),
    [
        *((name, file, "has no positions") for name, file in CELL_TABLES.items()),
        ("merscope", "cell_by_gene.csv", "cell_by_gene is missing"),
        ("xenium", "cell_feature_matrix.h5", "cell_feature_matrix is missing"),
    ],
)
def test_a_missing_file_is_named(name, file, message, copied):
    folder = copied(name)
    (folder / file).unlink()
    with pytest.raises(ValueError, match=message):
        sg.read(folder)


def test_counts_that_are_cut_between_rows_are_noticed(copied):
    folder = copied("cosmx")
    edit_lines(folder / COSMX_COUNTS, lambda lines: lines[:-3])
    with pytest.warns(sg.ScgenotWarning, match="3 cells that have no counts"):
        assert sg.read(folder).n_obs == 24


def test_a_matrix_that_only_has_merscopes_name_is_read_as_any_other(samples, tmp_path):
    (tmp_path / "cell_by_gene.csv").write_text("gene,cell1,cell2\nCD4,1,2\nCD8A,3,4\n")
    (tmp_path / "cell_metadata.csv").write_text("cell,type\ncell1,T\ncell2,B\n")
    assert sg.read(tmp_path / "cell_by_gene.csv").obs_names.tolist() == ["cell1", "cell2"]
    assert "spatial" in sg.read(samples / "merscope/cell_by_gene.csv").obsm


def test_the_keywords_of_read_apply(samples, tmp_path):
    (tmp_path / "types.csv").write_text("cell,type\n112824700230101252,T\n112824700230101249,B\n")
    with pytest.warns(sg.ScgenotWarning) as caught:
        cells = sg.read(samples / "merscope", obs=tmp_path / "types.csv", backed=True, cells="columns")
    assert cells.obs["type"].tolist()[:2] == ["B", "T"]
    messages = " ".join(str(warning.message) for warning in caught)
    assert "read into memory" in messages
    assert "cells='columns'" in messages


def test_a_store_with_positions_needs_no_spatialdata(tmp_path):
    table = AnnData(np.eye(3, dtype=np.float32), obsm={"spatial": np.arange(6.0).reshape(3, 2)})
    write_elem(zarr.open_group(tmp_path / "slide.zarr", mode="w").create_group("tables"), "table", table)
    assert np.array_equal(sg.read(tmp_path / "slide.zarr").obsm["spatial"], table.obsm["spatial"])


def test_the_table_itself_is_taken_and_one_without_positions_is_refused():
    table = AnnData(np.eye(3))
    assert slide_table(table, "slide") is table
    with pytest.raises(ValueError, match=r"slide.tables\['cells'\] has no positions"):
        slide_table(SimpleNamespace(tables={"cells": table}), "slide")
    table.obsm["spatial"] = np.eye(3)
    assert slide_table(SimpleNamespace(tables={"cells": table}), "slide") is table
    with pytest.raises(TypeError, match="AnnData or a SpatialData, not str"):
        slide_table("slide.zarr", "slide")
