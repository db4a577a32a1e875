"""Time courses: clonal fates, a missing time point, a simulation with known answers, and a large data set."""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import scgenot as sg
from benchmarks.common import Stopwatch, data, isolated, peer, quiet, write_table

FATES = ["Neutrophil", "Monocyte"]
VARIANTS = {
    "scgenot": {},
    "scgenot, geodesic": {"cost": "geodesic"},
    "scgenot, squared distance": {"cost": "sq_euclidean"},
}


def bias(shares: Any) -> np.ndarray:
    """Neutrophils among neutrophils and monocytes; a half where there is neither."""
    shares = np.asarray(shares, dtype=float) + 1e-9
    return shares[:, 0] / shares.sum(axis=1)


def larry() -> None:
    cells = sg.read(data("temporal/larry_pca50.h5ad"))
    early, late = cells.obs["time"].to_numpy() == 2, cells.obs["time"].to_numpy() == 4
    clones = cells.obsm["clone_fates_day4_6"][FATES].to_numpy()
    scored = early & (clones.sum(axis=1) > 0)
    truth, rows = bias(clones[scored]), []
    one_hot = cells.obs["cell_type"].to_numpy()[late, None] == np.array(FATES)

    def correlation(shares: Any) -> str:
        return f"{np.corrcoef(bias(shares), truth)[0, 1]:.2f}"

    for name in ("scgenot", "scgenot, squared distance"):
        scores = []
        for training in (cells, cells[~scored]):
            problem, new = sg.TemporalProblem(training).prepare("time", label_key="cell_type"), cells[scored].copy()
            problem.solve(**VARIANTS[name]).predict(new)
            scores.append(correlation(new.obsm["genot_probabilities"][FATES]))
        rows.append([name + f" ({problem.params['cost']})" * (name == "scgenot"), *scores])
    plan = peer("moscot", "temporal", x=cells.X, times=cells.obs["time"].to_numpy())["plan0"]
    rest = peer("moscot", "temporal", x=cells.X[~scored], times=cells.obs["time"].to_numpy()[~scored])["plan0"]
    near = np.argsort(cdist(cells.X[scored], cells.X[early & ~scored]), axis=1)[:, :15]
    rows.append(
        ["moscot", correlation(plan[scored[early]] @ one_hot), correlation((rest @ one_hot)[near].mean(axis=1))]
    )
    blind = one_hot[np.random.default_rng(0).integers(late.sum(), size=(scored.sum(), 30))].mean(axis=1)
    rows.append(["independent coupling", *[correlation(blind)] * 2])
    write_table("larry", ["method", f"r, the {scored.sum()} scored cells in the fit", "r, those cells kept out"], rows)


def embryoid() -> None:
    cells, rng, scores = sg.read(data("temporal/eb_moon2019.h5ad")), np.random.default_rng(0), {}
    cells.obsm["X_white"] = z = stats.zscore(cells.X[:, :5])
    times = cells.obs["time"].to_numpy()
    for time in (1, 2, 3):
        before, real, after = (z[times == time + offset] for offset in (-1, 0, 1))
        problem = sg.TemporalProblem(cells[times != time]).prepare("time", use_rep="X_white")
        guesses = {
            name: problem.solve(**options).interpolate(time, n_cells=550).obsm["X_genot"]
            for name, options in VARIANTS.items()
        }
        plan = peer("moscot", "temporal", x=z[times != time], times=times[times != time])[f"plan{time - 1}"].astype(
            float
        )
        guesses["moscot"] = (before + after[[rng.choice(len(row), p=row / row.sum()) for row in plan]]) / 2
        guesses["midpoint of the exact plan"] = (
            before + after[linear_sum_assignment(cdist(before, after) ** 2)[1]]
        ) / 2
        guesses["independent coupling"] = (before + rng.permutation(after)) / 2
        for name, guess in guesses.items():
            scores.setdefault(name, []).append(sg.metrics.wasserstein(guess, real))
    rows = [[name, *(f"{value:.3f}" for value in (*values, np.mean(values)))] for name, values in scores.items()]
    write_table("embryoid", ["method", "time 1", "time 2", "time 3", "mean W1"], rows)


def simulation() -> None:
    cells = sg.datasets.simulate_time_course(5000)
    training, new = cells[np.arange(5000) % 5 > 0].copy(), cells[::5].copy()
    early, allowed, terminal = (
        new.obs["true_growth"].notna(),
        new.uns["allowed_transitions"],
        new.uns["terminal_states"],
    )
    problem, rows = sg.TemporalProblem(training).prepare("day", label_key="cell_type"), []
    truth = new.obsm["true_fates"][early]
    for name in ("scgenot", "scgenot, squared distance"):
        problem.solve(**VARIANTS[name]).predict(new)
        growth = stats.spearmanr(new.obs["genot_growth"][early], new.obs["true_growth"][early]).statistic
        undecided, spread = truth.max(axis=1) < 0.7, new.obs["genot_uncertainty"][early]
        fates = problem.fate_probabilities(adata=new).reindex(columns=truth.columns, fill_value=0)[early]
        scores = (
            growth,
            spread[undecided].mean() / spread[~undecided].mean(),
            (fates - truth).abs().sum(axis=1).mean() / 2,
            problem.ct_error(allowed, adata=new),
            problem.tsi(terminal, adata=new),
        )
        rows.append(
            [name + f" ({problem.params['cost']})" * (name == "scgenot"), *(f"{score:.3f}" for score in scores)]
        )
    # The discrete methods have no unseen cells, so they are fitted on the scored cells themselves.
    times, labels = new.obs["day"].to_numpy(), new.obs["cell_type"]
    plans = peer("moscot", "temporal", x=problem.transform(new), times=times)
    chain, one_hot = problem.kernel(new).transition_matrix, pd.get_dummies(labels).astype(float)
    members = [np.flatnonzero(times == time) for time in np.unique(times)]
    for name in ("moscot", "independent coupling"):
        forward = np.zeros(chain.shape)
        for step, (source, target) in enumerate(zip(members, members[1:], strict=False)):  # noqa: RUF007
            plan = plans[f"plan{step}"].astype(float) if name == "moscot" else np.ones((len(source), len(target)))
            forward[np.ix_(source, target)] = plan / plan.sum(axis=1, keepdims=True)
        fates = one_hot.to_numpy().copy()
        for source in members[-2::-1]:
            fates[source] = forward[source] @ fates
        error = sg.metrics.ct_error(
            pd.DataFrame(forward @ one_hot.to_numpy(), columns=one_hot.columns)[early.to_numpy()],
            labels[early],
            allowed,
        )
        tsi = sg.metrics.tsi(
            sparse.csr_matrix(chain.multiply(times[:, None] == times) + 0.8 * forward), labels, terminal
        )
        rows.append(
            [name, "", "", f"{np.abs(fates[early] - truth).sum(axis=1).mean() / 2:.3f}", f"{error:.3f}", f"{tsi:.3f}"]
        )
    write_table(
        "branching",
        [
            "method",
            "growth, Spearman",
            "uncertainty, undecided over decided cells",
            "fates, total variation",
            "CT error",
            "TSI",
        ],
        rows,
    )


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
    for job in sys.argv[1:] or ["larry", "embryoid", "simulation", "large"]:
        globals()[job]()
