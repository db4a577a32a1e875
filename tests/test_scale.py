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
from tests.helpers import blobs

CENTRES = [[0, 0], [4, 0], [0, 1], [4, 1]]


def course(n, rng):
    points, kinds = blobs(CENTRES, n, rng)
    return AnnData(
        points.astype("float32"), obs=pd.DataFrame({"day": kinds // 2, "side": kinds % 2}, map(str, range(len(kinds))))
    )


@pytest.mark.slow
def test_no_result_needs_a_matrix_of_cells_by_cells(rng):
    problem, cells = sg.tl.temporal(course(150, rng), "day"), course(10_000, rng)
    tracemalloc.start()
    table = problem.cell_transition(0, 1, "side", "side", adata=cells)
    sg.metrics.foscttm(cells.X[:12_000], cells.X[-12_000:])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * 4 * 20_000**2 and np.trace(table) > 1.98


def start(folder, name, *flags, devices=1):
    command = f"temporal cells.h5ad --time-key day --n-steps 100 --tau-a 1 -o {name}.h5ad"
    command += " --set batch_size=200 --set precision=float32"
    settings = {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu", "XDG_CACHE_HOME": str(folder)}
    arguments = [sys.executable, "-m", "scgenot", *command.split(), *flags]
    return subprocess.Popen(arguments, cwd=folder, env=os.environ | settings, stderr=subprocess.PIPE, text=True)


def pair(folder, name, *flags):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        shared = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--n-processes", "2", *flags]
    return [start(folder, name, *shared, "--process-id", str(number)) for number in range(2)]


def finish(processes):
    try:
        return [(process.communicate(timeout=240)[1], process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_devices_and_processes_agree_with_one(rng, tmp_path):
    cells = course(150, rng)
    cells.write_h5ad(tmp_path / "cells.h5ad")
    sg.tl.temporal(cells, "day", n_steps=100, tau_a=1, batch_size=200, precision="float32")
    for name, launch in (
        ("devices", lambda: [start(tmp_path, "devices", devices=4)]),
        ("processes", lambda: pair(tmp_path, "processes")),
    ):
        for errors, status in finish(launch()):
            assert status == 0, errors
            assert ("solved 1 of the 2 couplings" in errors) == (name == "processes")
        result = sg.read(tmp_path / f"{name}.h5ad")
        np.testing.assert_allclose(result.obsm["X_genot"], cells.obsm["X_genot"], atol=0.01)
        np.testing.assert_allclose(result.obs["genot_uncertainty"], cells.obs["genot_uncertainty"], rtol=0.05)


@pytest.mark.slow
def test_a_dead_worker_is_an_error_not_a_hang(rng, tmp_path):
    course(150, rng).write_h5ad(tmp_path / "cells.h5ad")
    first, second = pair(tmp_path, "out", "--n-steps", "100000", "--timeout", "20")
    assert any("couplings" in line for line in second.stderr)
    second.kill()
    (errors, status), _ = finish([first, second])
    assert status != 0 and any(word in errors.lower() for word in ("another one died", "heartbeat")), errors
    assert not (tmp_path / "out.h5ad").exists()
