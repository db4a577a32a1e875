"""Each mechanism of the solver, switched off on a case that it is meant for."""

import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
from sklearn.metrics import roc_auc_score

import scgenot as sg
from benchmarks.common import quiet, write_table
from benchmarks.known import Mixtures
from benchmarks.scorecard.assays import REPORTED, TUNED, split
from benchmarks.scorecard.record import SEEDS, TUNING_SEEDS
from scgenot.core import subsample
from scgenot.core.ot import pairs


def missing_type(off: bool) -> float:
    source, target, new, _ = split("cortex", TUNED["cortex, other cuts"]["a type missing in the target"], *TUNING_SEEDS)
    sg.tl.translate(source, target, tau_a=0.7, debias=not off, n_samples=2).predict(new, n_samples=2)
    return roc_auc_score(new.obs["cell_type"] == "Astro", -new.obs["genot_growth"])


def shapes_alone(off: bool) -> float:
    name = "cell lines, nothing shared"
    scores = []
    for seed in SEEDS:
        source, target, *new = split(name, REPORTED[name]["equal"], seed)
        scores.append(sg.tl.translate(source, target, n_starts=1 if off else None, rng=seed).foscttm(*new))
    return np.mean(scores)


def rare_population(off: bool) -> float:
    def one_cluster(points: np.ndarray, *_: Any) -> tuple[np.ndarray, np.ndarray]:
        return points[:1], np.zeros(len(points), int)

    rng = np.random.default_rng(0)
    is_rare = np.arange(20_000) < 40
    offsets = 8 * is_rare[:, None] * np.eye(10)[0]
    errors = []
    for seed in SEEDS:
        x, y = rng.normal(size=(2, 20_000, 10)) + offsets
        y[:40, 1] += 6
        with mock.patch.object(subsample, "cluster", one_cluster if off else subsample.cluster):
            model = sg.GENOT(batch_size=1024, n_couplings=2).fit(x, y, rng=seed)
        samples = model.sample(x[:40], 30)
        errors.append((samples[..., :2] > [4, 3]).all(axis=2).mean())
    return np.mean(errors)


def stall(off: bool) -> float:
    errors = []
    for seed in SEEDS:
        x, y = np.random.default_rng(seed).lognormal(sigma=2, size=(2, 600, 5))
        with mock.patch.object(pairs, "_MAX_RETRIES", 0 if off else pairs._MAX_RETRIES):
            errors.append(sg.GENOT(max_iterations=30).fit(x, y, rng=seed).diagnostics["marginal_error"])
    return 100 * np.mean(errors)


def sharp_plan(off: bool) -> float:
    truth = Mixtures(64, 0.1)
    rng = np.random.default_rng(1)
    y = truth.target(50_000, rng)
    model = sg.GENOT(epsilon=0.2, scale_cost=1.0, potential=not off).fit(truth.source(50_000, rng), y)
    new = truth.source(200, rng)
    return sg.metrics.cbw_uvp(model.sample(new, 1000), *truth.moments(new), y.var(axis=0).sum())


CASES: dict[str, Callable[[bool], float]] = {
    "debiasing | cortex without astrocytes in the target, `tau_a=0.7`: AUROC of their low growth": missing_type,
    "ranked starts | cell lines with nothing shared: FOSCTTM": shapes_alone,
    "stratified batches | a moving population of 0.2%, in batches of 1,024: its samples that follow": rare_population,
    "retries | log-normal points with `max_iterations=30`: percent of the mass misplaced": stall,
    "learnt potential | the mixtures at ε = 0.1 in 64 dimensions, 50,000 points a side: cBW²-UVP": sharp_plan,
}

if __name__ == "__main__":
    quiet()
    warnings.simplefilter("ignore", sg.ScgenotWarning)
    rows = []
    for name, case in CASES.items():
        scores = [f"{case(off):.3f}" for off in (False, True)]
        rows.append([*name.split(" | "), *scores])
    write_table("ablations", ["mechanism", "case", "with", "without"], rows)
