"""Atlas scale: time courses of up to a million cells, and counts that stay on disk."""

import sys
import tempfile
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
from scipy import sparse

import scgenot as sg
from benchmarks.common import Stopwatch, isolated, write_table

SHARES = np.array([0.3, 0.25, 0.2, 0.12, 0.08, 0.048, 0.002])


def atlas(n: int) -> dict[str, float]:
    """A continuum in 30 dimensions: a stem that forks into seven branches, along which cells advance for three days.

    It is scored on 20,000 further cells that have entered a branch, with as many from the rare one as from any other.
    """
    rng = np.random.default_rng(0)
    stem, heads, bends = rng.normal(size=30), rng.normal(size=(7, 30)), rng.normal(size=(7, 30))

    def draw(size: int, shares: np.ndarray | None) -> anndata.AnnData:
        kinds, days = rng.choice(7, size, p=shares), rng.integers(3, size=size)
        age = (rng.uniform(-1.5, 1.5, size) + 0.5 * days)[:, None].astype(np.float32)
        points, along = rng.standard_normal((size, 30), np.float32), np.maximum(age, 0)
        points += age * stem + 1.5 * along * heads[kinds] + 0.5 * np.sin(2 * along) * bends[kinds]
        obs = {"day": days, "kind": pd.Categorical(np.where(age[:, 0] > 0, kinds, 7)), "age": age[:, 0]}
        return anndata.AnnData(points, obs=pd.DataFrame(obs, np.arange(size).astype(str)))

    cells, new, watch = draw(n, SHARES), draw(20_000, None), Stopwatch()
    problem = sg.tl.temporal(cells, time_key="day", label_key="kind")
    seconds, new = watch(), new[(new.obs["day"] < 2) & (new.obs["age"] > 0.5)].copy()
    problem.predict(new)
    kinds = new.obs["kind"].to_numpy(int)
    own = new.obsm["genot_probabilities"].to_numpy()[np.arange(new.n_obs), kinds]
    return {"seconds": seconds, "all": own[kinds < 6].mean(), "rare": own[kinds == 6].mean()}


def write_counts(path: Path) -> None:
    """200,000 cells by 20,000 genes, with about 1,000 counts a cell, written a part at a time."""
    rng = np.random.default_rng(0)
    levels, programs = rng.normal(0, 1.2, 20_000), 0.5 * rng.normal(size=(7, 20_000))
    obs = pd.DataFrame({"day": np.repeat([0, 1], 100_000)}, np.arange(200_000).astype(str))
    var = pd.DataFrame(index=[f"g{i}" for i in range(20_000)])
    anndata.AnnData(obs=obs, var=var).write_h5ad(path)
    with h5py.File(path, "r+") as file:
        for part in range(40):
            rates = np.exp(levels + programs[part % 5] + 0.4 * (part >= 20) * programs[6])
            genes = np.sort(rng.choice(20_000, (5000, 1000), p=rates / rates.sum()).astype(np.int32), axis=1)
            counts = sparse.csr_matrix(
                (np.ones(genes.size, np.float32), genes.ravel(), np.arange(5001) * 1000), (5000, 20_000)
            )
            counts.sum_duplicates()
            anndata.io.sparse_dataset(file["X"]).append(counts) if part else anndata.io.write_elem(file, "X", counts)


def on_disk(path: str) -> dict[str, float]:
    watch = Stopwatch()
    sg.tl.temporal(sg.read(path, backed=True), time_key="day")
    return {"seconds": watch()}


def cells() -> None:
    rows = []
    for n in (10_000, 100_000, 1_000_000):
        found = isolated(atlas, n=n)
        rows.append(
            [
                f"{n:,}",
                f"{found['seconds']:.0f} s",
                f"{found['gib']:.1f} GiB",
                f"{found['all']:.1%}",
                f"{found['rare']:.1%}",
            ]
        )
    write_table(
        "atlas", ["cells", "time", "peak memory", "descendants in their own branch", "the same, for the rare one"], rows
    )


def backed() -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_counts(Path(folder) / "counts.h5ad")
        found = isolated(on_disk, path=str(Path(folder) / "counts.h5ad"))
    write_table(
        "backed",
        ["counts on disk", "time", "peak memory"],
        [["200,000 by 20,000", f"{found['seconds']:.0f} s", f"{found['gib']:.1f} GiB"]],
    )


if __name__ == "__main__":
    for job in sys.argv[1:] or ["cells", "backed"]:
        globals()[job]()
