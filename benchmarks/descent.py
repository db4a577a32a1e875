"""Whether what a time course says is true: its transitions, growth, intervals, drivers and TSI, on real nulls."""

import sys
import warnings
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

import scgenot as sg
from benchmarks import nulls
from benchmarks.common import data, quiet, write_table
from benchmarks.scorecard.courses import course
from benchmarks.scorecard.record import SEEDS, spread, verdicts

CARDIO = "cardio_friedman2018"
UNEVEN = {
    "shares that double and halve": {"shares": [[1, 1, 1, 1], [2, 1, 1, 0.5]]},
    "one falls to a tenth": {"shares": [[3, 1, 1, 1], [0.3, 2, 2, 2]]},
    "the same, on days that do not overlap": {"shares": [[3, 1, 1, 1], [0.3, 2, 2, 2]], "pace": 3.0},
}


@cache
def samples() -> dict[str, AnnData]:
    """Real samples of one time each."""
    kang = sg.read(data("perturbation/kang2018_ifnb.h5ad"))
    return {
        "`kang`, controls": kang[nulls.is_control(kang)].copy(),
        "`pancreas_species`, human": sg.read(data("unpaired/pancreas_species/human.h5ad")),
        "`pancreas_species`, mouse": sg.read(data("unpaired/pancreas_species/mouse.h5ad")),
        "the cortex": sg.read(data("translation/snare_cortex/rna.h5ad")),
    }


def fit(cells: AnnData, seed: int, **options: Any) -> sg.TemporalProblem:
    return sg.TemporalProblem(cells).prepare("time", label_key="cell_type", **options).solve(rng=seed)


def staying(table: pd.DataFrame) -> pd.Series:
    """The share of each label's descendants that keep it."""
    return table[table["source"] == table["target"]].set_index("source")["share"]


def distinct_types(problem: sg.TemporalProblem, cells: AnnData) -> pd.Index:
    """The types with 30 cells a day, of whose ten nearest cells nine in ten have the type too."""
    from sklearn.neighbors import NearestNeighbors

    labels = cells.obs["cell_type"].astype(str)
    near = NearestNeighbors(n_neighbors=10).fit(problem.transform(cells)).kneighbors(return_distance=False)
    purity = pd.Series((labels.to_numpy()[near] == labels.to_numpy()[:, None]).mean(axis=1)).groupby(labels.to_numpy())
    large = pd.crosstab(labels, cells.obs["time"]).min(axis=1) >= 30
    return large.index[large & (purity.mean() >= 0.9)]


def thirds() -> None:
    rows = []
    for name, sample in samples().items():
        kept, growth, holds_one, words, drivers = [], [], [], [], []
        for seed in SEEDS:
            cells = nulls.random_thirds(sample, seed)
            cells.obs["coin"] = np.random.default_rng(seed).choice(["heads", "tails"], cells.n_obs)
            problem = fit(cells, seed)
            for day in (0, 1):
                kept += staying(problem.transition_table(day, day + 1))[distinct_types(problem, cells)].tolist()
                table = problem.growth_table(day, day + 1).query("n_cells >= 30")
                growth += table["growth"].tolist()
                holds_one += ((table["lower"] <= 1) & (table["upper"] >= 1)).tolist()
            words.append(problem.diagnostics["verdict"])
            drivers.append(str((problem.driver_genes("heads", label_key="coin")["qval"] < 0.05).sum()))
        keeps = f"{np.mean(kept):.2f} / {min(kept):.2f}" if kept else "none is distinct"
        growths = f"{min(growth):.2f} to {max(growth):.2f}"
        rows.append([name, keeps, growths, f"{np.mean(holds_one):.0%}", verdicts(pd.Series(words)), ", ".join(drivers)])
    header = ["distinct types keep: mean / least", "growth", "its intervals hold 1", "verdict", "drivers of a coin"]
    write_table("descent_thirds", ["sample", *header], rows)


def halves() -> None:
    courses = {
        "`cardio`": course(CARDIO),
        "`larry_pca50`": course("larry_pca50"),
        "the pancreas stand-in": nulls.pancreas_stand_in(course("pancreas_e15"), 0),
    }
    rows = []
    for name, cells in courses.items():
        times = np.unique(cells.obs["time"])
        whole = fit(cells.copy(), 0).transition_table(*times).set_index(["source", "target"])["share"]
        held, widths = [], []
        for seed in range(10):
            half = cells[np.random.default_rng([seed, 1]).random(cells.n_obs) < 0.5].copy()
            table = fit(half, seed).transition_table(*times).set_index(["source", "target"])
            table = table.join(whole[whole > 0.05].rename("whole"), how="inner")
            held += table["whole"].between(table["lower"], table["upper"]).tolist()
            widths += (table["upper"] - table["lower"]).tolist()
        rows.append([name, f"{np.mean(held):.0%} of {len(held)}", f"{np.mean(widths):.2f}"])
    write_table("descent_halves", ["data", "90% intervals that hold the whole sample's share", "mean width"], rows)


def uneven() -> None:
    rows = []
    for name, options in UNEVEN.items():
        scores = []
        for seed in SEEDS:
            cells = sg.datasets.simulate_lineages(3000, **options, rng=seed)
            cells.obs["time"] = cells.obs["day"]
            table = fit(cells, seed).transition_table(0, 1)
            between = table[table["source"] != table["target"]]
            told = fit(cells, seed, allowed={label: [label] for label in cells.obs["cell_type"].unique()})
            # The table forbids what the user forbade, so the flow's own samples are scored, which see no labels.
            early, later = (cells[cells.obs["day"] == day] for day in (0, 1))
            drawn = told.sample(early)[:, 0]
            shares = sg.metrics.label_probabilities(drawn[:, None], told.transform(later), later.obs["cell_type"])
            own = shares.idxmax(axis=1).to_numpy() == early.obs["cell_type"].to_numpy()
            scores.append([between["share"].max(), between[["lower", "share_if_growth"]].min(axis=1).max(), own.mean()])
        rows.append([name, *(spread(column, 2) for _, column in pd.DataFrame(scores).items())])
    header = ["largest share between lineages", "under both readings", "samples that stay, with `allowed`"]
    write_table("descent_uneven", ["case", *header], rows)


def cultures() -> None:
    cells = course("larry_pca50").copy()
    early = (cells.obs["time"] == 2).to_numpy()
    rows = []
    for options in ({}, {"group_key": "population"}):
        problem = fit(cells, 0, **options)
        table = problem.transition_table(2, 4, label_key="population")
        later = cells[~early]
        drawn = problem.sample(cells[early])
        shares = sg.metrics.label_probabilities(drawn, problem.transform(later), later.obs["population"])
        other = shares.idxmax(axis=1).to_numpy() != cells.obs["population"][early].to_numpy()
        rows.append(["yes" if options else "no", f"{1 - staying(table).min():.0%}", f"{other.mean():.0%}"])
    header = ["descendants in the other culture, at most", "samples whose nearest cell is of the other culture"]
    write_table("descent_cultures", ["`group_key`", *header], rows)


def pancreas() -> None:
    rows = []
    for cost in ("sq_euclidean", "geodesic"):
        scores = []
        for seed in range(5):
            cells = nulls.pancreas_stand_in(course("pancreas_e15"), seed)
            problem = sg.tl.temporal(cells, "time", label_key="cell_type", cost=cost, rng=seed)
            problem.tsi(nulls.TERMINAL_TYPES)
            problem.ct_error(nulls.PANCREAS_TRANSITIONS, terminal_states=nulls.TERMINAL_TYPES)
            scores.append(cells.uns["genot"]["metrics"])
        table = pd.DataFrame(scores)[["tsi", "tsi_independent", "ct_error", "ct_error_independent"]]
        rows.append([f"`{cost}`", *(spread(column, 2) for _, column in table.items())])
    write_table("descent_pancreas", ["cost", "TSI", "of random descendants", "CT error", "of random descendants"], rows)


def comparisons() -> None:
    """Random groups of a real course have the same transitions, and a coin's ancestors are any cells."""
    differ, held, drivers = [], [], []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        cells = course(CARDIO).copy()
        cells.obs["half"] = rng.choice(["first", "second"], cells.n_obs)
        cells.obs["coin"] = rng.choice(["heads", "tails"], cells.n_obs)
        problem = fit(cells, seed, group_key="half")
        table = problem.compare_transitions(*np.unique(cells.obs["time"]))
        table = table[table["first"] + table["second"] > 0.1]
        differ += ((table["lower"] > 0) | (table["upper"] < 0)).tolist()

        genes = problem.driver_genes("heads", label_key="coin").sample(100, random_state=seed).index.tolist()
        bands = problem.gene_trends(genes, label_key="coin", key_added=None).set_index(["fate", "gene", "time"])
        errors = (bands["upper"] - bands["mean"]).xs("heads"), (bands["upper"] - bands["mean"]).xs("tails")
        gaps = (bands["mean"].xs("heads") - bands["mean"].xs("tails")).abs()
        held += (gaps <= np.hypot(*errors)).tolist()
        fate = cells.obs["cell_type"][cells.obs["time"] == cells.obs["time"].max()].mode()[0]
        drivers.append(
            [
                (problem.driver_genes(name, label_key=key)["qval"] < 0.05).sum()
                for key, name in (("coin", "heads"), ("cell_type", fate))
            ]
        )
    false, real = (", ".join(map(str, column)) for column in np.transpose(drivers))
    rows = [
        [
            "90% intervals of a difference between random groups that exclude 0",
            f"{np.mean(differ):.0%} of {len(differ)}",
        ],
        ["trends of a coin's two sides that differ by more than their 90% bands allow", f"{1 - np.mean(held):.0%}"],
        ["drivers of a coin", false],
        ["drivers of the commonest fate", real],
    ]
    write_table("descent_comparisons", ["`cardio`, five seeds", "measured"], rows)


JOBS = [thirds, halves, uneven, cultures, pancreas, comparisons]

if __name__ == "__main__":
    quiet()
    warnings.simplefilter("ignore", sg.ScgenotWarning)
    for job in JOBS:
        if job.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            job()
