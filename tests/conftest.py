import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import settings

import scgenot as sg

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")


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
