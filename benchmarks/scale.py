"""Scale: time courses of up to a million cells whose counts stay on disk, in one process and in two."""

import os
import socket
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import anndata
import h5py
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import softmax

import scgenot as sg
from benchmarks.common import isolated, launch, outcome, peer_home, since_launch, write_table

SHARES = np.array([0.3, 0.25, 0.2, 0.12, 0.08, 0.048, 0.002])
GENES = 2000
DEPTH = 600
PART = 10_000
# The results of one cell in this many are compared between processes.
_COMPARED_STRIDE = 1000


def draw(size: int, shares: np.ndarray | None, seed: int) -> anndata.AnnData:
    """Counts of a continuum: a stem that forks into seven bent branches, along which cells advance for three days."""
    design = np.random.default_rng(0)
    stem = design.normal(size=30)
    heads = design.normal(size=(7, 30))
    bends = design.normal(size=(7, 30))
    levels = design.normal(0, 1.2, GENES)
    programs = design.normal(0, 0.08, (30, GENES))

    rng = np.random.default_rng([1, seed])
    kinds = rng.choice(7, size, p=shares)
    days = rng.integers(3, size=size)
    age = (rng.uniform(-1.5, 1.5, size) + 0.5 * days)[:, None]
    along = np.maximum(age, 0)
    states = rng.normal(size=(size, 30)) + age * stem
    states += 1.5 * along * heads[kinds]
    states += np.sin(2 * along) * bends[kinds] / 2
    counts = rng.poisson(DEPTH * softmax((levels + states @ programs).astype(np.float32), axis=1))
    labels = np.where(age[:, 0] > 0, kinds, 7)
    obs = {"day": days, "kind": pd.Categorical(labels, range(8)), "age": age[:, 0]}
    return anndata.AnnData(
        sparse.csr_matrix(counts, dtype=np.float32),
        pd.DataFrame(obs, [f"{seed}-{row}" for row in range(size)]),
        pd.DataFrame(index=[f"g{column}" for column in range(GENES)]),
    )


def write_counts(path: Path, n: int) -> None:
    first = draw(PART, SHARES, 1)
    first.write_h5ad(path)
    with h5py.File(path, "r+") as file:
        obs = [first.obs]
        for seed in range(2, n // PART + 1):
            part = draw(PART, SHARES, seed)
            anndata.io.sparse_dataset(file["X"]).append(part.X)
            obs.append(part.obs)
        anndata.io.write_elem(file, "obs", pd.concat(obs))


def counts_file(n_cells: int) -> Path:
    """The atlas of this size. It is written on first use, and kept beside the peers: a million cells take 3 GB."""
    path = peer_home("atlas") / f"{n_cells}.h5ad"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(".unfinished.h5ad")
        write_counts(unfinished, n_cells)
        unfinished.replace(path)
    return path


def atlas(path: str) -> dict[str, float]:
    """Scored on further cells that have entered a branch, with as many from the rare one as from any other."""
    problem = sg.tl.temporal(sg.read(path, backed=True), time_key="day", label_key="kind")
    seconds = since_launch()
    new = draw(PART, None, 0)
    new = new[(new.obs["day"] < 2) & (new.obs["age"] > 0.5)].copy()
    problem.predict(new)
    kinds = new.obs["kind"].to_numpy(int)
    in_branch = new.obsm["genot_probabilities"].to_numpy()[np.arange(new.n_obs), kinds]
    return {"seconds": seconds, "all": in_branch[kinds < 6].mean(), "rare": in_branch[kinds == 6].mean()}


def cells() -> None:
    runs = {n: isolated(atlas, path=str(counts_file(n))) for n in (10_000, 100_000, 1_000_000)}
    rows = [
        [
            f"{n:,}",
            f"{run['seconds']:.0f} s",
            f"{run['seconds'] / runs[100_000]['seconds']:.1f}×",
            f"{run['gib']:.1f} GiB",
            f"{run['all']:.1%}",
            f"{run['rare']:.1%}",
        ]
        for n, run in runs.items()
    ]
    header = ["cells", "time", "against 100,000", "peak memory", "descendants in their branch", "in the rare one"]
    write_table("atlas", header, rows)


def on_one_core(path: str, core: int, address: str | None = None) -> dict[str, Any]:
    """Fit and predict an atlas, as the only process or as number `core` of two."""
    if address:
        sg.distributed.initialize(address, 2, core)
    cells = sg.read(path, backed=True)
    sg.tl.temporal(cells, time_key="day", label_key="kind")
    seconds = since_launch()
    results = np.column_stack([cells.obsm["X_genot"], cells.obsm["genot_probabilities"], cells.obs["genot_growth"]])
    return {"seconds": seconds, "results": np.nan_to_num(results[::_COMPARED_STRIDE]).tolist()}


def _launch_on_core(core: int, cache: str, **arguments: Any) -> subprocess.Popen:
    """A process inherits its cores, and libraries count them as they are imported."""
    all_cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {sorted(all_cores)[core]})
    try:
        return launch(on_one_core, cache, core=core, **arguments)
    finally:
        os.sched_setaffinity(0, all_cores)


def processes(n_cells: int = 1_000_000) -> None:
    path = str(counts_file(n_cells))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with tempfile.TemporaryDirectory() as folder:
        alone = outcome(_launch_on_core(0, f"{folder}/one", path=path))
        both = [_launch_on_core(core, f"{folder}/two", path=path, address=address) for core in (0, 1)]
        # Each waits for the other before it ends, so both pipes are read at once.
        with ThreadPoolExecutor(2) as readers:
            first, second = readers.map(outcome, both)

    rows = []
    for name, run in {"one process": alone, "the first of two": first, "the second of two": second}.items():
        difference = np.abs(np.subtract(run["results"], alone["results"])).max()
        speed = alone["seconds"] / run["seconds"]
        rows.append([name, f"{run['seconds']:.0f} s", f"{speed:.2f}×", f"{run['gib']:.1f} GiB", f"{difference:.2g}"])
    header = ["with one core each", "time", "as fast", "peak memory", "largest difference in the results"]
    write_table("processes", header, rows)
