"""Accuracy against time beside the peers, each in a process of its own; and how well the hardware is used."""

from typing import Any

import numpy as np

import scgenot as sg
from benchmarks.common import FIGURES, Stopwatch, isolated, peer, write_table
from benchmarks.known import Mixtures

# A Gaussian would need no flow. The mixtures' cost is half of ours, so our epsilon is twice theirs.
TRUTH, EPSILON = Mixtures(30, 1), 2.0
SAMPLES = 300


def problem() -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(0)
    return tuple(
        part.astype(np.float32) for part in (TRUTH.source(4000, rng), TRUTH.target(4000, rng), TRUTH.source(200, rng))
    )


def error(samples: np.ndarray) -> float:
    return sg.metrics.cbw_uvp(samples, *TRUTH.moments(problem()[2]), problem()[1].var(axis=0).sum())


def ours() -> dict[str, Any]:
    (x, y, new), result = problem(), {}
    for name, size in (("first", 4000), ("second", 3900)):
        watch = Stopwatch()
        model = sg.GENOT(epsilon=EPSILON, scale_cost=1.0).fit(x[:size], y[:size])
        samples = model.sample(new, SAMPLES)
        result[name] = watch(), error(samples)
    return result


def hardware() -> dict[str, float]:
    import jax

    square, product = jax.numpy.ones((2048, 2048)), jax.jit(lambda matrix: matrix @ matrix)
    product(square).block_until_ready()
    watch = Stopwatch()
    for _ in range(10):
        product(square).block_until_ready()
    peak = 10 * 2 * 2048**3 / watch()
    rng, seconds = np.random.default_rng(0), []
    x, y = TRUTH.source(1000, rng), TRUTH.target(1000, rng)
    for steps in (20, 20, 1020):
        model = sg.GENOT(epsilon=EPSILON, scale_cost=1.0, n_steps=steps).fit(x, y)
        seconds.append(model.diagnostics["history"]["flow"]["seconds"])
    sizes = {name: value.size for name, value in model.fitted.flow.velocity.weights.items() if name.endswith("kernel")}
    once = sizes["condition.kernel"] + sizes["embedding.kernel"]
    each = sum(sizes.values()) - once - sizes["time.kernel"]
    watch = Stopwatch()
    model.sample(x, 200)
    sample = watch() / 200_000
    training = 6 * 512 * sum(sizes.values()) * 1000 / (seconds[2] - seconds[1])
    sampling = 2 * (once + 2 * model.params["ode_steps"] * each) / sample
    return {"peak": peak, "training": training / peak, "sampling": sampling / peak, "sample": sample}


def main() -> None:
    import matplotlib.pyplot as plt

    (x, y, new), timed, machine = problem(), isolated(ours), isolated(hardware)
    published = peer("ott", "published", x=x, y=y, epsilon=EPSILON, new=np.repeat(new, 5, axis=0))
    total = float(published["start"] + 10_000 * published["step"])
    discrete = peer("moscot", "points", x=x, y=y, epsilon=EPSILON)
    plan, rng = discrete["plan"].astype(float), np.random.default_rng(0)
    rows = plan[((new[:, None] - x) ** 2).sum(axis=2).argmin(axis=1)]
    moscot = (
        float(discrete["seconds"]),
        error(np.stack([y[rng.choice(len(y), SAMPLES, p=row / row.sum())] for row in rows])),
    )
    floor = error(TRUTH.sample(new, SAMPLES, rng))
    measured = {
        "scgenot": timed["first"],
        "scgenot, a second fit": timed["second"],
        "moscot 0.5.2, nearest cell's partners": moscot,
    }
    table = [
        [name, f"{seconds:.1f} s", f"{total / seconds:.0f}×", f"{score:.2f}"]
        for name, (seconds, score) in measured.items()
    ]
    table += [
        ["ott-jax 0.5.2 GENOT, 10,000 steps", f"{total:,.0f} s, extrapolated", "1×", "not measured"],
        ["exact sampler", "", "", f"{floor:.2f}"],
    ]
    write_table("speed", ["method", "fit and first samples", "speed-up", "cBW²-UVP"], table)
    own, theirs = 1e6 * machine["sample"], 1e6 * published["sample"]
    sampler = f"{own:.0f} µs, against {theirs:,.0f} µs for the published sampler: {theirs / own:.0f}×"
    table = [["one sample", sampler], ["JAX's float32 matrix product", f"{machine['peak'] / 1e9:.0f} GFLOP/s"]]
    table += [[f"share of that in {name}", f"{machine[name]:.0%}"] for name in ("training", "sampling")]
    write_table("hardware", ["", "measured"], table)

    figure, ax = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
    for name, point in measured.items():
        ax.scatter(*point, s=60, label=name, zorder=3)
    ax.axvline(total, color="C3", label="published loop (time only, extrapolated)")
    ax.axhline(floor, color="0.5", linestyle=":", label="exact sampler")
    ax.set(xscale="log", xlabel="seconds on two cores", ylabel="error (cBW²-UVP)", ylim=(0, None))
    ax.legend(loc="upper center", fontsize=8)
    figure.savefig(FIGURES / "speed.png", dpi=120)


if __name__ == "__main__":
    main()
