"""Accuracy against time beside the peers, each in a process of its own; and how well the hardware is used.

``python -m benchmarks.speed [peers] [hardware] [cells] [processes]``
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import scgenot as sg
from benchmarks import stages
from benchmarks.common import FIGURES, Stopwatch, isolated, peer, since_launch, write_table

# A Gaussian would need no flow. The mixtures' cost is half of ours, so our epsilon is twice theirs.
EPSILON = 2.0
SAMPLES = 300
# A shared machine is slower at times, so each of our timings is the median of these.
REPEATS = 3


def truth() -> Any:
    from benchmarks.known import Mixtures

    return Mixtures(30, 1)


def problem() -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(0)
    known = truth()
    return tuple(
        part.astype(np.float32) for part in (known.source(4000, rng), known.target(4000, rng), known.source(200, rng))
    )


def error(samples: np.ndarray) -> float:
    _, y, new = problem()
    return sg.metrics.cbw_uvp(samples, *truth().moments(new), y.var(axis=0).sum())


def mixture(folder: str) -> dict[str, Any]:
    x, y, new = np.load(f"{folder}/mixture.npz").values()
    samples = sg.GENOT(epsilon=EPSILON, scale_cost=1.0).fit(x, y).sample(new, SAMPLES)
    return {"seconds": since_launch(), "error": f"{error(samples):.2f}"}


def cortex(folder: str, saved: bool = False) -> dict[str, Any]:
    """Label the unseen cells by a new fit, or five copies of them by the saved one."""
    if saved:
        fitted = sg.load(f"{folder}/model")
        new = sg.read(f"{folder}/many.h5ad")
    else:
        atac = sg.read(f"{folder}/source.h5ad")
        rna = sg.read(f"{folder}/target.h5ad")
        new = sg.read(f"{folder}/new.h5ad")
        fitted = sg.tl.translate(atac, rna, label_key="cell_type")
    fitted.predict(new)
    seconds = since_launch()
    accuracy = sg.metrics.label_accuracy(new.obs["genot_label"], new.obs["cell_type"])
    fitted.save(f"{folder}/model")
    score = fitted.foscttm(*(sg.read(f"{folder}/{name}.h5ad") for name in ("new", "truth")))
    return {"seconds": seconds, "error": f"{score:.3f} / {accuracy:.3f}"}


def rates() -> dict[str, float]:
    import jax

    square = jax.numpy.ones((2048, 2048))
    product = jax.jit(lambda matrix: matrix @ matrix)
    product(square).block_until_ready()
    watch = Stopwatch()
    for _ in range(20):
        product(square).block_until_ready()
    peak = 20 * 2 * 2048**3 / watch()
    rng = np.random.default_rng(0)
    x = truth().source(1000, rng)
    y = truth().target(1000, rng)
    seconds = []
    for steps in (20, 20, 1020):
        model = sg.GENOT(epsilon=EPSILON, scale_cost=1.0, n_steps=steps).fit(x, y)
        seconds.append(model.diagnostics["history"]["flow"]["seconds"])
    sizes = {name: value.size for name, value in model.fitted.flow.velocity.weights.items() if name.endswith("kernel")}
    once = sizes["condition.kernel"] + sizes.get("embedding.kernel", 0)
    each = sum(sizes.values()) - once - sizes["time.kernel"]
    watch = Stopwatch()
    model.sample(x, 200)
    sample = watch() / 200_000
    training = 6 * 512 * sum(sizes.values()) * 1000 / (seconds[2] - seconds[1])
    sampling = 2 * (once + model.params["ode_steps"] * each) / sample
    return {"peak": peak, "training": training / peak, "sampling": sampling / peak, "sample": sample}


def hardware() -> None:
    machine = isolated(rates)
    table = [["JAX's float32 matrix product", f"{machine['peak'] / 1e9:.0f} GFLOP/s"]]
    table += [[f"share of that in {name}", f"{machine[name]:.0%}"] for name in ("training", "sampling")]
    write_table("hardware", ["", "measured"], [*table, ["one sample", f"{1e6 * machine['sample']:.0f} µs"]])
    stages.table(machine["peak"])


def ours(folder: str) -> dict[str, dict[str, Any]]:
    import anndata

    from benchmarks.scorecard.assays import REPORTED, split

    parts = split("cortex", REPORTED["cortex"]["equal"], 0)
    many = anndata.concat([parts[2]] * 5, index_unique="-")
    for name, part in zip(("source", "target", "new", "truth", "many"), (*parts, many), strict=True):
        part.write_h5ad(Path(folder) / f"{name}.h5ad")
    np.savez(Path(folder) / "mixture.npz", *problem())
    # The first run of each job fills the cache of its turn.
    jobs = {
        "cortex, first run on a machine": (cortex, {}),
        "cortex, with compiled code": (cortex, {}),
        "cortex, a saved model on 10,000 cells": (cortex, {"saved": True}),
        "mixture, first run on a machine": (mixture, {}),
        "mixture, with compiled code": (mixture, {}),
    }
    runs: dict[str, list[dict[str, Any]]] = {name: [] for name in jobs}
    for turn in range(REPEATS):
        for name, (job, options) in jobs.items():
            runs[name].append(isolated(job, f"{folder}/{job.__name__}{turn}", folder=folder, **options))
    return {name: sorted(repeats, key=lambda run: run["seconds"])[REPEATS // 2] for name, repeats in runs.items()}


def peers() -> None:
    from benchmarks.scorecard.translation import moscot

    with tempfile.TemporaryDirectory() as folder:
        x, y, new = problem()
        runs = ours(folder)
    rng = np.random.default_rng(0)
    published = peer("ott", "published", x=x, y=y, epsilon=EPSILON, new=np.repeat(new, 5, axis=0))
    total = float(published["start"] + 10_000 * published["step"])
    discrete = peer("moscot", "points", x=x, y=y, epsilon=EPSILON)
    nearest = ((new[:, None] - x) ** 2).sum(axis=2).argmin(axis=1)
    rows = discrete["plan"].astype(float)[nearest]
    drawn = np.stack([y[rng.choice(len(y), SAMPLES, p=row / row.sum())] for row in rows])
    scores = moscot("cortex", "equal", 0)["moscot"]
    runs["cortex, moscot"] = scores | {"error": f"{scores['foscttm']:.3f} / {scores['accuracy']:.3f}"}
    runs["mixture, moscot"] = {"seconds": float(discrete["seconds"]), "error": f"{error(drawn):.2f}"}
    table = [
        [
            name,
            f"{run['seconds']:.1f} s",
            f"{total / run['seconds']:.0f}×" if name.startswith("mixture") else "",
            f"{runs[name.partition(',')[0] + ', moscot']['seconds'] / run['seconds']:.1f}×",
            run["error"],
        ]
        for name, run in sorted(runs.items(), key=lambda item: item[0][0])
    ]
    floor = error(truth().sample(new, SAMPLES, rng))
    table += [
        ["mixture, the published loop", f"{total:,.0f} s", "1×", "", "not measured"],
        ["mixture, exact sampler", "", "", "", f"{floor:.2f}"],
    ]
    write_table("speed", ["case", "time", "against the published loop", "against moscot", "error"], table)
    figure({name.removeprefix("mixture, "): run for name, run in runs.items() if "mixture" in name}, total, floor)


def figure(runs: dict[str, dict[str, Any]], total: float, floor: float) -> None:
    import matplotlib.pyplot as plt

    picture, ax = plt.subplots(figsize=(7.5, 3.4), layout="constrained")
    for name, run in runs.items():
        label = name if name == "moscot" else f"scgenot, {name}"
        ax.scatter(run["seconds"], float(run["error"]), s=60, label=label, zorder=3)
    ax.axvline(total, color="C3", label="published loop (time only)")
    ax.axhline(floor, color="0.5", linestyle=":", label="exact sampler")
    ax.set(xscale="log", xlabel="seconds on two cores", ylabel="error (cBW²-UVP)", ylim=(0, None))
    picture.legend(loc="outside right upper", fontsize=8, frameon=False)
    picture.savefig(FIGURES / "speed.png", dpi=120)


if __name__ == "__main__":
    from benchmarks import scale

    known = {"peers": peers, "hardware": hardware, "cells": scale.cells, "processes": scale.processes}
    for job in sys.argv[1:] or known:
        known[job]()
