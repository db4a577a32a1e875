import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

import scgenot as sg
from scgenot._registry import ENTRIES


@pytest.fixture
def served(multiome, tmp_path, monkeypatch):
    """Points the data set "local" at a file on a server on loopback."""
    multiome[1].write_h5ad(tmp_path / "cells.h5ad")
    (tmp_path / "page.html").write_text("Please log in")
    monkeypatch.setenv("SCGENOT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()

        def point(name, checksum=None):
            url = name and f"http://127.0.0.1:{server.server_port}/{name}"
            monkeypatch.setitem(
                ENTRIES, "local", {"file": "local.h5ad", "source": "a test", "url": url, "sha256": checksum}
            )

        yield point
        server.shutdown()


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
