"""Work that is split between cores gives what one core gives."""

import threading
import time

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import scgenot as sg
from scgenot.core import neighbors, parallel
from scgenot.core.ot import geodesic
from scgenot.pp import matrix, svd


@pytest.fixture
def three_threads(monkeypatch):
    monkeypatch.setattr(parallel, "_n_threads", lambda: 3)


@pytest.mark.usefixtures("three_threads")
def test_jobs_run_at_once_and_come_back_in_order():
    all_started = threading.Barrier(3, timeout=20)

    def job(number):
        all_started.wait()
        # A job's own jobs must not wait for a free thread.
        return sum(parallel.map_in_threads(lambda part: part * number, [1, 2]))

    assert list(parallel.map_in_threads(job, range(6))) == [0, 3, 6, 9, 12, 15]


@pytest.mark.usefixtures("three_threads")
def test_an_error_ends_the_work_and_leaves_no_job_running():
    started = []
    finished = []

    def job(number):
        if number == 0:
            raise ValueError("the first")
        started.append(number)
        time.sleep(0.05)
        finished.append(number)

    with pytest.raises(ValueError, match="the first"):
        list(parallel.map_in_threads(job, range(100)))
    assert len(finished) == len(started) < 10


def test_a_limit_on_threads_is_kept(monkeypatch):
    monkeypatch.setattr(parallel, "_n_cores", lambda: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert set(parallel.map_in_threads(lambda _: threading.get_ident(), range(4))) == {threading.get_ident()}


@pytest.mark.slow
def test_a_fit_is_the_same_on_any_number_of_cores(time_course, monkeypatch):
    monkeypatch.setattr(parallel, "_MIN_ENTRIES_PER_BLOCK", 2**15)
    monkeypatch.setattr(matrix, "_ENTRIES_PER_CHUNK", 2**14)
    results = []
    for n_threads in (1, 3):
        monkeypatch.setattr(parallel, "_n_threads", lambda n=n_threads: n)
        cells = time_course.copy()
        sg.tl.temporal(cells, "day", label_key="cell_type", n_samples=128)
        results.append(np.column_stack([cells.obsm["X_genot"], cells.obsm["genot_probabilities"]]))
    np.testing.assert_allclose(*results, atol=1e-3)


@pytest.mark.usefixtures("three_threads")
@pytest.mark.parametrize("shape", [(900, 250), (250, 900)])
def test_axes_from_blocks_are_those_of_the_whole(shape, monkeypatch, rng):
    monkeypatch.setattr(svd, "_MIN_ENTRIES_PER_BLOCK", 1000)
    values = rng.poisson(np.exp(rng.normal(size=(shape[0], 3)) @ rng.normal(0, 0.4, (3, shape[1])))).astype("float32")
    mean = values.mean(axis=0, dtype=np.float64)
    axes = svd.principal_axes(sparse.csr_array(values), 3, mean)
    _, _, expected = np.linalg.svd(values - mean, full_matrices=False)
    np.testing.assert_allclose(np.abs(expected[:3] @ axes), np.eye(3), atol=1e-3)


@pytest.mark.usefixtures("three_threads")
def test_neighbours_from_tiles_are_exact(rng):
    points = rng.normal(size=(2507, 8))
    indices, _ = neighbors.nearest(points, points, 15)
    np.testing.assert_array_equal(indices, np.argsort(cdist(points, points), axis=1)[:, :15])


def test_a_geodesic_in_single_precision_is_the_one_in_double(monkeypatch, rng):
    points = rng.normal(size=(300, 10))
    rows = np.arange(300)
    single = geodesic.Geodesic(points, None, 15, None, rng)
    monkeypatch.setattr(geodesic, "_MAX_SINGLE_PRECISION_DIAMETER", 0)
    double = geodesic.Geodesic(points, None, 15, None, rng)
    assert (single.kernel.dtype, double.kernel.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(single(rows, rows), double(rows, rows), rtol=1e-4)
