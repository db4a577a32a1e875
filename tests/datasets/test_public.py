import shutil

import pytest

import scgenot as sg
from scgenot._registry import ENTRIES


@pytest.fixture
def served(multiome, server, tmp_path, monkeypatch):
    """Points the data set "local" at a file on a server on loopback."""
    multiome[1].write_h5ad(tmp_path / "cells.h5ad")
    (tmp_path / "page.html").write_text("Please log in")

    def point(name, checksum=None):
        entry = {"file": "local.h5ad", "source": "a test", "url": name and f"{server}/{name}", "sha256": checksum}
        monkeypatch.setitem(ENTRIES, "local", entry)

    return point


def test_a_download_is_cached(served, multiome, tmp_path):
    served("cells.h5ad")
    assert sg.datasets.fetch("local").shape == multiome[1].shape
    (tmp_path / "cells.h5ad").unlink()
    assert sg.datasets.fetch("local").shape == multiome[1].shape


@pytest.mark.parametrize("address", [("absent",), ("page.html",), ("cells.h5ad", "0" * 64), (None,)])
def test_a_failed_download_leaves_nothing_and_says_what_to_do(address, served, tmp_path):
    served(*address)
    with pytest.raises(OSError, match="set SCGENOT_DATA"):
        sg.datasets.fetch("local")
    assert not list(tmp_path.glob("cache/*"))


def test_every_entry_is_credited_and_is_found_locally_or_has_an_address(data_folder):
    table = sg.datasets.registry()
    assert table[["citation", "source", "licence"]].notna().all(axis=None)
    assert all(sg.datasets.is_available(name) for name in table.index)
    assert sg.datasets.fetch("sciplex_a549_dex").shape == (500, 198)


def test_the_cortex_is_downloaded_checked_and_converted(data_folder, server, tmp_path, monkeypatch):
    shutil.copytree(
        data_folder / "originals", tmp_path / "originals", ignore=shutil.ignore_patterns("larry", "proteins")
    )
    monkeypatch.delenv("SCGENOT_DATA")
    for entry in (entry for name, entry in ENTRIES.items() if name.startswith("cortex_")):
        monkeypatch.setitem(entry, "url", f"{server}/{entry['file']}")
    for found, name in zip(sg.datasets.cortex(), ("atac", "rna"), strict=True):
        known = sg.read(data_folder / f"translation/snare_cortex/{name}.h5ad")
        assert (found.X != known.X).nnz == 0 and found.var_names.equals(known.var_names)
        assert found.obs["cell_type"].tolist() == known.obs["cell_type"].tolist()
