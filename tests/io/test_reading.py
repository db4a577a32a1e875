import gzip

import mudata
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import mmwrite

import scgenot as sg
from tests.helpers import dense
from tests.pp.test_genes import FILES, GENES, rows

MATRIX = "gene,cell_1,cell_2,cell_3\nACTB,1,0,2.5\nCafé,0,1234.25,0\nCD4,7,8,9\n"
SAVED_AS = {
    "clean": lambda text: text.encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16 without a mark": lambda text: text.encode("utf-16-le"),
    "windows": lambda text: text.replace("\n", "\r\n").encode(),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "title": lambda text: ("My table, of 2024\n\n" + text).encode(),
}
TABLE_FORMS = {
    "tabs": MATRIX.replace(",", "\t"),
    "spaces": MATRIX.replace(",", " "),
    "decimal comma": MATRIX.replace(",", ";").replace(".", ","),
    "thousands": MATRIX.replace("1234.25", '"1,234.25"'),
    "decomposed accent": MATRIX.replace("é", "e\u0301"),
    "pasted": f"```csv\n{MATRIX}```\n",
    "R": MATRIX.removeprefix("gene,"),
    "padded title": "Counts,,,\n,,,\n" + MATRIX,
    "trailing separators": MATRIX.replace("\n", ",\n"),
    "transposed": ",ACTB,Café,CD4\ncell_1,1,0,7\ncell_2,0,1234.25,8\ncell_3,2.5,0,9\n",
}


@pytest.mark.parametrize("name", [*SAVED_AS, *TABLE_FORMS])
def test_a_matrix_reads_alike_however_it_was_saved(name, tmp_path):
    (tmp_path / "m.csv").write_bytes(SAVED_AS[name](MATRIX) if name in SAVED_AS else TABLE_FORMS[name].encode())
    table = sg.read(tmp_path / "m.csv").to_df()
    assert table.to_dict("list") == {"ACTB": [1, 0, 2.5], "Café": [0, 1234.25, 0], "CD4": [7, 8, 9]}
    assert table.index.tolist() == ["cell_1", "cell_2", "cell_3"]


@given(st.sampled_from(list(FILES)), st.sampled_from(list(SAVED_AS)))
def test_a_gene_file_reads_alike_however_it_was_saved(tmp_path_factory, name, form):
    path = tmp_path_factory.getbasetemp() / name
    path.write_bytes(SAVED_AS[form](FILES[name]))
    assert rows(sg.pp.read_genes(path)) == GENES


@given(
    st.from_regex(r"[A-Za-z0-9][A-Za-z0-9_.]{0,15}", fullmatch=True),
    st.integers(0, 10**9),
    st.integers(1, 10**5),
    st.sampled_from([":-", "--", "__"]),
)
def test_any_peak_is_parsed_from_the_right(contig, start, length, marks):
    assert sg.pp.parse_peaks([f"{contig}{marks[0]}{start}{marks[1]}{start + length}"]).iloc[0].tolist() == [
        contig,
        start,
        start + length,
    ]


@pytest.mark.parametrize(
    ("name", "text", "message", "options"),
    [
        ("m.csv", ",a,b\nc,1,2\nd,3,4\n", "--cells rows", {"cells": "rows"}),
        ("m.csv", "gene;a;b\nc;1,234;2\nd;3;4\n", "'1,234'.*--decimal", {"decimal": ","}),
        ("m.csv", "gene,a,b\nc,1,\nd,3,4\n", "m.csv, line 2: row 'c', column 'b'", None),
        ("m.csv", "gene;a;b\nc;1.234;2\nd;3;4\n", "'1.234'.*--decimal", {"decimal": "."}),
        ("m.rds", "x", "zellkonverter", None),
        ("m.h5ad", "x", "damaged", None),
    ],
)
def test_what_is_unclear_names_the_cause_and_the_flag(name, text, message, options, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        sg.read(tmp_path / name)
    assert options is None or sg.read(tmp_path / name, **options).X[0, 0] in (1, np.float32(1.234))


def test_a_matrix_without_names_keeps_its_first_gene(tmp_path):
    (tmp_path / "m.csv").write_text("CD4,CD8A,RPL3\n0,1,2\n0,3,4\n5,6,7\n")
    assert sg.read(tmp_path / "m.csv").to_df().to_dict("list") == {
        "CD4": [0, 0, 5],
        "CD8A": [1, 3, 6],
        "RPL3": [2, 4, 7],
    }


def test_a_legacy_encoding_is_announced(tmp_path):
    (tmp_path / "m.csv").write_bytes(MATRIX.encode("cp1252"))
    with pytest.warns(sg.ScgenotWarning, match="Windows-1252"):
        assert "Café" in sg.read(tmp_path / "m.csv").var_names


def test_metadata_joins_by_name(tmp_path):
    (tmp_path / "m.csv").write_text(MATRIX, "utf-8")
    (tmp_path / "obs.csv").write_text("Cells\ncell;dose;well;type\nCELL_3;0,5;01;a/b\ncell_1;;02;=x\ncell_2;10;03;NA\n")
    obs = sg.read(tmp_path / "m.csv", obs=tmp_path / "obs.csv").obs
    np.testing.assert_array_equal(obs["dose"], [np.nan, 10, 0.5])
    assert obs["well"].tolist() == ["02", "03", "01"] and obs["type"].dropna().tolist() == ["=x", "a/b"]


def test_cell_names_may_stand_in_any_column_and_a_total_is_no_gene(tmp_path):
    (tmp_path / "m.csv").write_text(MATRIX + "Total,8,1242.25,11.5\n", "utf-8")
    (tmp_path / "obs.csv").write_text("day,cell\n3,cell_3\n1,cell_1\n2,cell_2\n")
    with pytest.warns(sg.ScgenotWarning, match="'Total', is left out"):
        cells = sg.read(tmp_path / "m.csv", obs=tmp_path / "obs.csv")
    assert cells.n_vars == 3 and cells.obs["day"].tolist() == [1, 2, 3]


def test_formulas_stay_text_in_a_table(tmp_path):
    sg.write_table(
        pd.DataFrame({"@label": pd.Categorical(["=1+1", "-x"]), "n": [-1.5, 2]}, ["+a", "b"]), tmp_path / "t.csv"
    )
    assert (tmp_path / "t.csv").read_text("utf-8-sig").splitlines() == [",'@label,n", "'+a,'=1+1,-1.5", "b,'-x,2.0"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["zarr", "backed zarr", "backed h5ad", "h5mu", "peaks folder"])
def test_containers(form, multiome, tmp_path):
    atac, path, options = multiome[0], tmp_path / "cells", {"backed": "backed" in form}
    if form == "h5mu":
        mudata.MuData({"atac": atac, "rna": multiome[1]}).write(path := tmp_path / "cells.h5mu")
        options = {"modality": "atac"}
    elif form == "peaks folder":
        path.mkdir()
        mmwrite(path / "matrix.mtx", sparse.coo_matrix(atac.X.T))
        peaks = sg.pp.parse_peaks(atac.var_names).to_csv(sep="\t", header=False, index=False)
        (path / "peaks.bed").write_text(f"# id=sample\n#\n{peaks}")
        (path / "barcodes.tsv").write_text("\n".join(atac.obs_names))
    else:
        (atac.write_zarr if "zarr" in form else atac.write_h5ad)(path)
    found = sg.read(path, **options)
    assert found.var_names.tolist() == atac.var_names.tolist() and sparse.issparse(found.X) != ("backed" in form)
    np.testing.assert_array_equal(dense(found.X[:]), dense(atac.X))
    np.testing.assert_allclose(
        *(sg.pp.fit_representation(cells, n_comps=3).transform(cells) for cells in (found, atac)), atol=1e-4
    )


def test_files_as_their_tools_wrote_them(data_folder):
    folder = data_folder / "formats"
    for version in ("v2", "v3"):
        packed, loose = sg.read(folder / f"10x_{version}.h5"), sg.read(folder / f"10x_{version}_mtx")
        assert packed.X.sum() == loose.X.sum() > 0 and packed.var_names.tolist() == loose.var_names.tolist()
    assert [sg.read(folder / "10x_citeseq_mtx", modality=kind).n_vars for kind in ("adt", "rna", None)] == [
        17,
        100,
        117,
    ]
    assert sg.read(folder / "old_pbmc_protein_in_obsm.h5ad").obsm["protein_expression"].shape == (200, 14)
    assert "ACTB" in sg.read(folder / "pbmc3k.loom").var_names
    atac, rna = (sg.read(folder / f"features_by_cells_{name}.csv.gz") for name in ("atac", "rna"))
    assert atac.obs_names[0] == rna.obs_names[0] == "Cell_1_HCT" and (atac.X[1, 0], rna.n_vars) == (3, 10_994)
