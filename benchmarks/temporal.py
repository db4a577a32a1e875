"""Time courses: a missing time point, a simulation with known answers, the verdict, and a large data set."""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.metrics import roc_auc_score

import scgenot as sg
from benchmarks.common import Stopwatch, data, isolated, peer, quiet, write_table
from benchmarks.scorecard.courses import course, two_samples
from benchmarks.scorecard.translation import neighbours, regression

DRAWS = 5


def embryoid() -> None:
    """Every method draws pairs. They are joined by straight lines, and scgenot's also by its own curves."""
    cells, rng, scores = course("eb_moon2019").copy(), np.random.default_rng(0), {}
    cells.obsm["X_white"] = z = stats.zscore(cells.X[:, :5])
    times = cells.obs["time"].to_numpy()
    for time in (1, 2, 3):
        before, real, after = (z[times == time + offset] for offset in (-1, 0, 1))
        problem = sg.TemporalProblem(cells[times != time]).prepare("time", use_rep="X_white").solve()
        plan = peer("moscot", "temporal", x=z[times != time], times=times[times != time])[f"plan{time - 1}"].astype(
            float
        )
        for _ in range(DRAWS):
            partners = {
                "scgenot, midpoints": problem.sample(cells[times == time - 1], rng=rng)[:, 0],
                "moscot, midpoints": after[[rng.choice(len(row), p=row / row.sum()) for row in plan]],
                "the exact plan, midpoints": after[linear_sum_assignment(cdist(before, after) ** 2)[1]],
                "independent coupling, midpoints": rng.permutation(after),
            }
            guesses = {"scgenot, `interpolate`": problem.interpolate(time, n_cells=550, rng=rng).obsm["X_genot"]}
            for name, guess in (guesses | {name: (before + own) / 2 for name, own in partners.items()}).items():
                scores.setdefault(name, np.zeros(3))[time - 1] += sg.metrics.wasserstein(guess, real) / DRAWS
    rows = [[name, *(f"{value:.3f}" for value in (*values, np.mean(values)))] for name, values in scores.items()]
    write_table("embryoid", ["method", "time 1", "time 2", "time 3", "mean W1"], rows)


def simulation() -> None:
    cells = sg.datasets.simulate_time_course(5000)
    training, new = cells[np.arange(5000) % 5 > 0].copy(), cells[::5].copy()
    early, allowed = new.obs["true_growth"].notna().to_numpy(), new.uns["allowed_transitions"]
    truth, labels, days = new.obsm["true_fates"][early], new.obs["cell_type"][early], np.unique(cells.obs["day"])
    undecided, rows = truth.max(axis=1) < 0.7, []

    def row(name: str, following: pd.DataFrame, fates: pd.DataFrame, openness: Any, growth: Any = None) -> None:
        scores = (
            np.nan if growth is None else stats.spearmanr(growth, new.obs["true_growth"][early]).statistic,
            roc_auc_score(undecided, openness),
            (fates.reindex(columns=truth.columns, fill_value=0) - truth).abs().sum(axis=1).mean() / 2,
            sg.metrics.ct_error(following, labels, allowed),
        )
        rows.append([name, *("" if np.isnan(score) else f"{score:.3f}" for score in scores)])

    lengths = training.obs["day"].map(dict(zip(days, np.diff(days), strict=False)))
    training.obs["rate"] = (training.obs["true_growth"] ** (1 / lengths)).fillna(1)
    for name, options in (("scgenot", {}), ("scgenot, given the true growth", {"growth_key": "rate"})):
        problem = sg.TemporalProblem(training).prepare("day", label_key="cell_type", **options).solve()
        problem.predict(new)
        own, fates = new.obs[early], problem.fate_probabilities(adata=new)[early]
        row(name, new.obsm["genot_probabilities"][early], fates, own["genot_fate_entropy"], own["genot_growth"])
    # moscot is fitted on the same cells as we are. An unseen cell gets the mean of its nearest cells of the same day.
    x, x_new, times = problem.transform(training), problem.transform(new), training.obs["day"].to_numpy()
    plans, types = peer("moscot", "temporal", x=x, times=times), pd.get_dummies(training.obs["cell_type"]).astype(float)
    following, fates, known = np.zeros((3, new.n_obs, types.shape[1]))
    later = types[times == days[-1]].to_numpy()
    for step in reversed(range(len(days) - 1)):
        plan, own = plans[f"plan{step}"] / plans[f"plan{step}"].sum(axis=1, keepdims=True), new.obs["day"] == days[step]
        near, later = neighbours(x_new[own], x[times == days[step]]), plan @ later
        following[own] = (plan @ types[times == days[step + 1]].to_numpy())[near].mean(axis=1)
        fates[own], rows_of_day = later[near].mean(axis=1), times == days[step]
        known[own] = regression(x[rows_of_day], training.obsm["true_fates"][rows_of_day].to_numpy(), x_new[own])
    following, fates, known = (
        pd.DataFrame(v[early], truth.index, types.columns.astype(str)) for v in (following, fates, known)
    )
    row("moscot, entropy of labels", following, fates, stats.entropy(fates, axis=1))
    row("a regression on the true fates", following, known, -known.max(axis=1))
    rows[-1][-1] = ""
    write_table(
        "branching",
        ["method", "growth, Spearman", "undecided cells, AUROC", "fates, total variation", "CT error"],
        rows,
    )


def verdicts() -> None:
    """The checks run in ``prepare``, so a token fit will do."""
    blood, cortex = (
        sg.read(data(f"{name}.h5ad")) for name in ("perturbation/kang2018_ifnb", "translation/snare_cortex/rna")
    )
    blood, rng = blood[blood.obs["perturbation"] == "control"], np.random.default_rng(0)
    shallow, partial, swapped = blood[1::2].copy(), blood[1::2].copy(), course("eb_moon2019").copy()
    shallow.X = rng.binomial(shallow.X.toarray().astype(int), 0.25)
    partial.X = partial.X.toarray() * (rng.random(partial.n_vars) > 0.3)
    swapped.obs["time"] = swapped.obs["time"].map({0: 0, 1: 3, 2: 2, 3: 1, 4: 4})
    real = ("larry_pca50", "larry_spring2d", "eb_moon2019", "cardio_friedman2018", "reprogramming_schiebinger2019")
    courses = {f"`{name}`": course(name) for name in real} | {
        "mouse cortex, then human blood": two_samples(cortex, blood),
        "human blood, then human heart cells": two_samples(blood, course("cardio_friedman2018")),
        "blood, then the same at a quarter of the depth": two_samples(blood[::2], shallow),
        "blood, then the same without 30% of its genes": two_samples(blood[::2], partial),
        "`eb_moon2019` with two days swapped": swapped,
    }
    problems = {name: sg.TemporalProblem(cells).prepare("time") for name, cells in courses.items()}
    for name in (
        "kang2018_ifnb",
        "bodenmiller2012_cytof",
        "mimitou2021_proteins",
        "papalexi2021_crispr",
        "sciplex_a549_dex",
    ):
        problems[f"`{name}`"] = sg.PerturbationProblem(sg.read(data(f"perturbation/{name}.h5ad"))).prepare(
            "perturbation", "control"
        )
    rows = []
    for name, problem in problems.items():
        found = problem.solve(n_steps=20, batch_size=352, n_couplings=1, cost="sq_euclidean").diagnostics
        rows.append(
            [name, found["verdict"], found["verdict_text"].partition(": ")[2] * (found["verdict"] != "trusted")]
        )
    write_table("verdicts_samples", ["samples", "verdict", "reason"], rows)


def spring() -> dict[str, float]:
    cells, watch = sg.read(data("temporal/larry_spring2d.h5ad")), Stopwatch()
    sg.tl.temporal(cells, time_key="time", label_key="cell_type")
    return {"seconds": watch()}


def large() -> None:
    result = isolated(spring)
    write_table(
        "spring",
        ["cells", "time", "peak memory"],
        [["130,887", f"{result['seconds']:.0f} s", f"{result['gib']:.1f} GiB"]],
    )


if __name__ == "__main__":
    quiet()
    warnings.simplefilter("ignore", sg.ScgenotWarning)
    for job in sys.argv[1:] or ["embryoid", "simulation", "verdicts", "large"]:
        globals()[job]()
