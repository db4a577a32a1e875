import os
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pooch
import pytest
from hypothesis import settings

import scgenot as sg

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _no_downloads(monkeypatch, tmp_path):
    """No test reaches the internet: an address exists only where a test points one at its own server."""
    monkeypatch.setenv("SCGENOT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(pooch, "retrieve", partial(_on_loopback, pooch.retrieve))


def _on_loopback(retrieve, url, *arguments, **options):
    if not url.startswith("http://127.0.0.1:"):
        raise ConnectionError("no network")
    return retrieve(url, *arguments, **options)


@pytest.fixture
def server(tmp_path, monkeypatch):
    """The address of a server on loopback that serves `tmp_path`."""
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as own:
        threading.Thread(target=own.serve_forever, kwargs={"poll_interval": 0.02}, daemon=True).start()
        yield f"http://127.0.0.1:{own.server_port}"
        own.shutdown()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("SCGENOT_DATA"):
        pytest.skip("SCGENOT_DATA does not name the folder of real data")
    return Path(os.environ["SCGENOT_DATA"])


@pytest.fixture(scope="session")
def _multiome():
    atac, rna, genes = sg.datasets.simulate_multiome(900, n_genes=200)
    return (*sg.datasets.unpaired_split(atac, rna, 260), genes)


@pytest.fixture
def multiome(_multiome):
    """Unpaired ATAC and RNA, paired ATAC and RNA that are kept back, and the genes."""
    return [part.copy() for part in _multiome]


@pytest.fixture(scope="session")
def translation(_multiome):
    atac, rna, _, _, genes = _multiome
    return sg.tl.translate(atac.copy(), rna.copy(), genes=genes, label_key="cell_type")


@pytest.fixture(scope="session")
def _time_course():
    cells = sg.datasets.simulate_time_course(1600, times=(0, 2, 3.5, 5), n_genes=100)
    return cells[np.random.default_rng(0).permutation(cells.n_obs)].copy()


@pytest.fixture
def time_course(_time_course):
    return _time_course.copy()


@pytest.fixture(scope="session")
def temporal(_time_course):
    return sg.tl.temporal(_time_course[:1300].copy(), time_key="day", label_key="cell_type")


@pytest.fixture(scope="session")
def _screen():
    return sg.datasets.simulate_screen(4000, n_drugs=6, doses=(0.3, 10), n_genes=100, rng=1)


@pytest.fixture
def screen(_screen):
    """Cells of the screen that `perturbation` was fitted on, but other ones."""
    return _screen.copy()


@pytest.fixture(scope="session")
def perturbation():
    cells = sg.datasets.simulate_screen(4000, n_drugs=6, doses=(0.3, 10), n_genes=100)
    return sg.tl.perturb(cells, perturbation_key="drug", control="DMSO", dose_key="dose", label_key="cell_type")
