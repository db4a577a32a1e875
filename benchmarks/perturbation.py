"""Perturbations: cells that are left out, a real screen, and simulated ones. Single treatments are in the scorecard."""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

import scgenot as sg
from benchmarks.common import Stopwatch, data, isolated, quiet, write_table

KEYS = {"perturbation_key": "perturbation", "control": "control"}


def split(name: str) -> tuple[Any, Any]:
    cells = sg.read(data(f"perturbation/{name}.h5ad"))
    test, training = np.split(np.random.default_rng(0).permutation(cells.n_obs), [int(0.4 * cells.n_obs)])
    return cells[training].copy(), cells[test].copy()


def kang_left_out() -> None:
    cells, rows = sg.read(data("perturbation/kang2018_ifnb.h5ad")), []
    treated = (cells.obs["perturbation"] != "control").to_numpy()
    cases = [
        ("cell_type", name, {"label_key": "cell_type", "match_labels": True})
        for name in ("B cells", "CD14+ Monocytes", "CD4 T cells")
    ]
    for key, name, options in [*cases, *(("donor", name, {"group_key": "donor"}) for name in ("1015", "1488"))]:
        own = (cells.obs[key] == name).to_numpy()
        training, row = cells[~(own & treated)], [f"{key.replace('_', ' ')} {name}"]
        for given in (options, {}):
            problem = sg.PerturbationProblem(training).prepare(**KEYS, **given).solve()
            scores = problem.evaluate(cells[own], key_added=None).scores["energy_distance"].droplevel(0)
            row.append(f"{scores['scgenot']:.2f}")
        rows.append([*row, f"{scores['mean shift']:.2f}", f"{scores['no change']:.2f}"])
    write_table(
        "kang_left_out",
        ["treated cells left out", "scgenot, told", "scgenot, not told", "mean shift", "no change"],
        rows,
    )


def crispr_fit() -> dict[str, Any]:
    training, test = split("papalexi2021_crispr")
    watch = Stopwatch()
    problem = sg.tl.perturb(training, **KEYS)
    seconds, table = watch(), problem.rank_perturbations()
    distances = problem.evaluate(test).scores["energy_distance"].unstack()
    return {"seconds": seconds, "table": table.join(distances).to_dict("index")}


def papalexi() -> None:
    result = isolated(crispr_fit)
    table, methods = (
        pd.DataFrame(result["table"]).T,
        ["scgenot", "no change", "mean shift", "discrete plan + regression"],
    )
    found = table["detected"].astype(bool)
    rows = [
        [name, row["n_cells"], f"{row['effect']:.2f}", *(f"{row[m]:.3f}" for m in methods)]
        for name, row in table[found].iterrows()
    ]
    rows.append([f"the other {(~found).sum()}, mean", "", "0", *(f"{table[m][~found].mean():.3f}" for m in methods)])
    write_table("papalexi", [f"knock-out (one fit, {result['seconds']:.0f} s)", "cells", "effect", *methods], rows)


def large_screen() -> dict[str, float]:
    cells = sg.datasets.simulate_screen(300_000, n_drugs=163, doses=(0.01, 0.1, 1, 10))
    watch = Stopwatch()
    problem = sg.tl.perturb(cells, "drug", "DMSO", dose_key="dose", label_key="cell_type")
    seconds, table = (
        watch(),
        problem.rank_perturbations().merge(cells.uns["true_effects"].rename(columns={"drug": "perturbation"})),
    )
    test = sg.datasets.simulate_screen(30_000, n_drugs=12, doses=(1, 10), rng=1)
    scores = problem.evaluate(test, key_added=None).scores["energy_distance"].unstack().mean()
    ranks = table["effect"].corr(table["shift"], method="spearman")
    return {"seconds": seconds, "ranks": ranks, "false": table["detected"][table["shift"] == 0].mean(), **scores}


def screen() -> None:
    found = isolated(large_screen)
    distances = f"{found['scgenot']:.3f}; mean shift {found['mean shift']:.3f}; no change {found['no change']:.3f}"
    rows = [
        ["time and peak memory", f"{found['seconds']:.0f} s, {found['gib']:.1f} GiB"],
        ["Spearman correlation of effects with the true shifts", f"{found['ranks']:.2f}"],
        ["inert conditions with a detected effect", f"{found['false']:.0%}"],
        ["mean energy distance, 12 drugs at the two highest doses, new cells", distances],
    ]
    write_table("screen", ["163 drugs, 4 doses, 300,000 cells", ""], rows)


if __name__ == "__main__":
    quiet()
    warnings.filterwarnings("ignore", "Some samples have few cells")
    for job in sys.argv[1:] or ["kang_left_out", "papalexi", "screen"]:
        globals()[job]()
