"""Memory, and more than one device or process."""

import os
import socket
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData

import scgenot as sg
from scgenot.constants import base
from tests.helpers import blobs

CENTRES = [[0, 0], [4, 0], [0, 1], [4, 1]]


def two_days(n_per_cluster, rng):
    """Two days, each with a cluster on either of two sides."""
    points, clusters = blobs(CENTRES, n_per_cluster, rng)
    names = [str(number) for number in range(len(points))]
    obs = pd.DataFrame({"day": clusters // 2, "side": clusters % 2}, index=names)
    return AnnData(points.astype("float32"), obs=obs)


@pytest.mark.slow
def test_no_result_needs_a_matrix_of_cells_by_cells(rng):
    problem = sg.tl.temporal(two_days(150, rng), "day")
    cells = two_days(10_000, rng)
    tracemalloc.start()
    table = problem.cell_transition(0, 1, "side", "side", adata=cells)
    sg.metrics.foscttm(cells.X[:12_000], cells.X[-12_000:])
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    dense_plan_bytes = 4 * 20_000**2
    assert peak_bytes < 0.1 * dense_plan_bytes
    assert np.trace(table) > 1.98


def start_process(folder, name, *flags, n_devices=1):
    """Start a fit from the command line, which writes ``<name>.h5ad``."""
    command = (
        f"temporal cells.h5ad --time-key day --n-steps 100 --tau-a 1 -o {name}.h5ad "
        "--set batch_size=200 --set precision=float32"
    )
    settings = {
        "JAX_NUM_CPU_DEVICES": str(n_devices),
        "JAX_PLATFORMS": "cpu",
        "XDG_CACHE_HOME": str(folder),
    }
    arguments = [sys.executable, "-m", "scgenot", *command.split(), *flags]
    return subprocess.Popen(arguments, cwd=folder, env=os.environ | settings, stderr=subprocess.PIPE, text=True)


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        _, port = probe.getsockname()
    return f"127.0.0.1:{port}"


def start_two_processes(folder, name, *flags):
    """Start one fit in two processes, which meet at a free port on loopback."""
    common = ["--coordinator", free_address(), "--n-processes", "2", *flags]
    return [start_process(folder, name, *common, "--process-id", str(number)) for number in range(2)]


def finish(processes):
    """The standard error and the exit status of each process. None is left running."""
    results = []
    try:
        for process in processes:
            _, errors = process.communicate(timeout=240)
            results.append((errors, process.returncode))
    finally:
        for process in processes:
            process.kill()
    return results


@pytest.mark.slow
def test_devices_and_processes_agree_with_one(rng, tmp_path):
    cells = two_days(150, rng)
    cells.write_h5ad(tmp_path / "cells.h5ad")
    sg.tl.temporal(cells, "day", n_steps=100, tau_a=1, batch_size=200, precision="float32")

    def check(name, processes):
        for errors, status in finish(processes):
            assert status == 0, errors
            shared_the_work = "solved 1 of the 2 couplings" in errors
            assert shared_the_work == (len(processes) == 2)
        result = sg.read(tmp_path / f"{name}.h5ad")
        np.testing.assert_allclose(result.obsm["X_genot"], cells.obsm["X_genot"], atol=0.01)
        np.testing.assert_allclose(result.obs["genot_uncertainty"], cells.obs["genot_uncertainty"], rtol=0.05)

    check("devices", [start_process(tmp_path, "devices", n_devices=4)])
    check("processes", start_two_processes(tmp_path, "processes"))


JOINT_PREDICTION = """
import sys
import numpy as np
import scgenot as sg
from scgenot.constants import base
from scgenot.pp import matrix

number = int(sys.argv[2])
sg.distributed.initialize(sys.argv[1], 2, number)
matrix._ENTRIES_PER_CHUNK = 2**13
base.SAMPLES_PER_BATCH = 2**10
problem = sg.load("model")
cells = sg.read("cells.h5ad", backed=True)
if number == 0:
    problem.report("report.html", cells)
problem.predict(cells)
np.save(f"{number}.npy", np.column_stack([cells.obsm["genot_probabilities"], cells.obs["genot_growth"]]))
"""


@pytest.mark.slow
def test_processes_share_a_prediction_and_one_alone_writes_the_report(temporal, time_course, monkeypatch, tmp_path):
    temporal.save(tmp_path / "model")
    time_course.write_h5ad(tmp_path / "cells.h5ad")
    command = [sys.executable, "-c", JOINT_PREDICTION, free_address()]
    processes = [subprocess.Popen([*command, n], cwd=tmp_path, stderr=subprocess.PIPE, text=True) for n in "01"]
    for errors, status in finish(processes):
        assert status == 0, errors

    monkeypatch.setattr(base, "SAMPLES_PER_BATCH", 2**10)
    temporal.predict(time_course)
    expected = np.column_stack([time_course.obsm["genot_probabilities"], time_course.obs["genot_growth"]])
    for number in "01":
        np.testing.assert_allclose(np.load(tmp_path / f"{number}.npy"), expected, atol=0.04)
    assert (tmp_path / "report.html").exists()


@pytest.mark.slow
def test_a_dead_worker_is_an_error_not_a_hang(rng, tmp_path):
    two_days(150, rng).write_h5ad(tmp_path / "cells.h5ad")
    flags = ["--n-steps", "100000", "--timeout", "20"]
    first, second = start_two_processes(tmp_path, "out", *flags)
    assert any("couplings" in line for line in second.stderr)
    second.kill()
    (errors, status), _ = finish([first, second])
    assert status != 0, errors
    assert any(word in errors.lower() for word in ("another one died", "heartbeat")), errors
    assert not (tmp_path / "out.h5ad").exists()
