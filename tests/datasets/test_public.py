import shutil
from http.server import SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest

import scgenot as sg
from scgenot._registry import ENTRIES


@pytest.fixture
def served(multiome, server, tmp_path, monkeypatch):
    """Points the data set "local" at a file on a server on loopback."""
    multiome[1].write_h5ad(tmp_path / "cells.h5ad")
    (tmp_path / "page.html").write_text("Please log in")

    def point(name, checksum=None):
        entry = {"file": "local.h5ad", "source": "a test", "url": f"{server}/{name}", "sha256": checksum}
        monkeypatch.setitem(ENTRIES, "local", entry)

    return point


def test_a_download_is_cached(served, multiome, tmp_path):
    served("cells.h5ad")
    assert sg.datasets.fetch("local").shape == multiome[1].shape
    (tmp_path / "cells.h5ad").unlink()
    assert sg.datasets.fetch("local").shape == multiome[1].shape


@pytest.mark.parametrize("address", [("absent",), ("page.html",), ("cells.h5ad", "0" * 64)])
def test_a_failed_download_leaves_nothing_and_says_what_to_do(address, served, tmp_path):
    served(*address)
    with pytest.raises(OSError, match="set SCGENOT_DATA"):
        sg.datasets.fetch("local")
    assert not list(tmp_path.glob("cache/*"))


def test_every_entry_is_credited_and_has_an_address():
    assert sg.datasets.registry()[["citation", "source", "licence", "url"]].notna().all(axis=None)
    assert not sg.datasets.is_available("cortex cells")
    with pytest.raises(sg.NotFoundError, match="cortex_cells"):
        sg.datasets.fetch("cortex cells")


def test_addresses_and_checksums_are_those_of_the_originals(data_folder):
    listed = pd.concat(pd.read_csv(data_folder / "originals" / name, sep="\t") for name in ("files.tsv", "spatial.tsv"))
    registered = sg.datasets.registry().dropna()
    assert registered.set_index("url")["sha256"].to_dict() == listed.set_index("url")["sha256"].to_dict()


def test_files_of_the_data_folder_are_found_by_name(data_folder):
    assert sg.datasets.is_available("larry_pca50")
    assert sg.datasets.fetch("sciplex_a549_dex").shape == (500, 198)
    assert sg.datasets.fetch("bmmc_cite_adt").shape == (600, 134)


def test_an_interrupted_download_is_not_kept(served, tmp_path, monkeypatch):
    served("cells.h5ad")
    with monkeypatch.context() as patch:
        patch.setattr(SimpleHTTPRequestHandler, "copyfile", lambda _, source, sent: sent.write(source.read(20_000)))
        with pytest.raises(OSError, match="could not be downloaded"):
            sg.datasets.fetch("local")
    assert not list(tmp_path.glob("cache/*"))
    assert sg.datasets.fetch("local").n_obs > 0


@pytest.fixture
def mirror(data_folder, server, tmp_path, monkeypatch):
    shutil.copytree(data_folder / "originals", tmp_path / "originals", copy_function=shutil.copyfile)
    monkeypatch.delenv("SCGENOT_DATA")
    monkeypatch.setenv("SCGENOT_MIRROR", server)


@pytest.mark.parametrize(
    ("load", "file", "columns"),
    [
        (lambda: sg.datasets.cortex()[0], "translation/snare_cortex/atac", ["cell_type"]),
        (lambda: sg.datasets.cortex()[1], "translation/snare_cortex/rna", ["cell_type"]),
        (sg.datasets.larry, "temporal/larry_spring2d", ["time", "cell_type", "clone"]),
        (sg.datasets.stimulated_pbmc, "perturbation/mimitou2021_proteins", ["cell_type", "perturbation"]),
        (sg.datasets.embryoid, "temporal/eb_moon2019", ["time", "days"]),
    ],
)
def test_studies_are_downloaded_converted_and_cached(load, file, columns, mirror, data_folder, tmp_path):
    def annotations(cells):
        return cells.obs[columns].astype(str).to_numpy().tolist()

    reference = sg.read(data_folder / f"{file}.h5ad")
    loaded = load()
    reference = reference[loaded.obs_names] if "eb_" in file else reference[: loaded.n_obs]
    assert abs(loaded.X - reference.X).max() < 1e-3
    assert annotations(loaded) == annotations(reference)

    # A damaged conversion is made again from the cached downloads.
    for path in tmp_path.glob("cache/*.h5ad"):
        path.write_bytes(path.read_bytes()[:500])
    (tmp_path / "originals").rename(tmp_path / "gone")
    assert load().shape == loaded.shape

    # A sound conversion needs no downloads.
    for path in set(tmp_path.glob("cache/*")) - set(tmp_path.glob("cache/*.h5ad")):
        path.unlink()
    pd.testing.assert_frame_equal(load().obs, loaded.obs)


def test_a_changed_original_is_refused(mirror, tmp_path):
    (tmp_path / "originals/embryoid/test_rna.npz").write_bytes(b"other")
    with pytest.raises(OSError, match="SHA256"):
        sg.datasets.embryoid()


@pytest.mark.parametrize("load", [sg.datasets.hypothalamus, sg.datasets.hippocampus])
def test_a_slide_and_its_reference_are_downloaded_and_cached(load, mirror, data_folder, tmp_path):
    slide, reference = load()
    known = sg.read(data_folder / "spatial" / load.__name__ / "reference.h5ad")
    assert (reference.X != known[:, reference.var_names].X).nnz == 0
    assert reference.obs["cell_type"].tolist() == known.obs["cell_type"].tolist()

    originals = tmp_path / "originals" / load.__name__
    positions = pd.read_csv(originals / "slide_coords.csv", index_col=0)
    counts = pd.read_csv(originals / "slide_counts.csv", index_col=0)
    assert np.array_equal(slide[positions.index].obsm["spatial"], positions)
    assert np.array_equal(slide[counts.columns, counts.index].X.toarray(), counts.T)

    shutil.rmtree(originals)
    assert np.array_equal(load().slides.obsm["spatial"], slide.obsm["spatial"])


def test_each_spot_of_the_breast_lies_where_its_name_says(mirror):
    slides = sg.datasets.breast()
    named = slides.obs_names.str.extract(r"(.+)x(.+)_(.+)")
    assert np.allclose(slides.obsm["spatial"], named[[0, 1]].astype(float))
    assert slides.obs["slide"].tolist() == named[2].tolist()
    assert slides[["13.064x6.086_slice1", "18.965x5.003_slice2"], "GAPDH"].X.toarray().tolist() == [[12], [7]]
