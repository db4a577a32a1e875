"""Its own cache and cores for every worker; and for docstrings' examples a folder, and one fit for all alike."""

import functools
import importlib.util
import os

import matplotlib
import matplotlib.pyplot as plt
import pytest
import threadpoolctl

from scgenot.core import checkpoint, model

matplotlib.use("Agg")
_FITS = {}
collect_ignore = [] if importlib.util.find_spec("cellrank") else ["src/scgenot/problems/temporal/cellrank_kernel.py"]

if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    # Every library starts a thread for each core, so workers that share their cores mostly wait for each other.
    cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) :: workers] or cores)
    threadpoolctl.threadpool_limits(len(os.sched_getaffinity(0)))


def _once(fit, subproblems, options, rng, shared=None):
    key = checkpoint.identity(options, subproblems, rng)
    if key not in _FITS:
        _FITS[key] = fit(subproblems, options, rng, shared)
    return _FITS[key]


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def _examples(request, monkeypatch, tmp_path):
    if isinstance(request.node, pytest.DoctestItem):
        if request.node.name.endswith((".kernel", ".tsi")):
            pytest.importorskip("cellrank")
        if {"public", "studies"} & set(request.node.name.split(".")) and not os.environ.get("SCGENOT_DATA"):
            pytest.skip("SCGENOT_DATA does not name the folder of real data")
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(model, "fit", functools.partial(_once, model.fit))
    yield
    plt.close("all")
