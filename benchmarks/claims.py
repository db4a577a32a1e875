"""Whether what a screen says about its results is true: p-values, intervals, responders and verdicts, on real nulls."""

import sys
import warnings
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from sklearn.metrics import roc_auc_score

import scgenot as sg
from benchmarks import nulls
from benchmarks.common import data, peer, quiet, write_table

KANG, PAPALEXI, DONORS, TAL1 = "kang2018_ifnb", "papalexi2021_crispr", "bodenmiller2012_donors", "tal1_chimeras"
REPLICATES = {KANG: "donor", PAPALEXI: "replicate", DONORS: "donor", TAL1: "sample"}
LARGER_TYPES = ("CD4 T cells", "CD14+ Monocytes", "B cells", "NK cells", "CD8 T cells", "FCGR3A+ Monocytes")
STRONG = ("STAT1", "JAK2", "IFNGR1", "IFNGR2")
SEEDS = (0, 1, 2)


@cache
def read(name: str) -> AnnData:
    return sg.read(data(f"perturbation/{name}.h5ad"))


def prepared(cells: AnnData, **options: Any) -> sg.PerturbationProblem:
    labels = "cell_type" if "cell_type" in cells.obs else None
    return sg.PerturbationProblem(cells).prepare("perturbation", "control", **{"label_key": labels} | options)


def excludes_zero(table: pd.DataFrame) -> pd.Series:
    return (table["lower"] > 0) | (table["upper"] < 0)


def deseq2(cells: AnnData, replicate_key: str) -> pd.DataFrame:
    """PyDESeq2 on the pseudobulks of the replicates that are in both arms, or of all if none is."""
    sums = cells.to_df().groupby([~nulls.is_control(cells), cells.obs[replicate_key].astype(str).to_numpy()]).sum()
    paired = sums.index.get_level_values(1).duplicated(keep=False)
    sums = sums[paired] if paired.any() else sums
    treated, replicates = (sums.index.get_level_values(level).to_numpy() for level in (0, 1))
    results = peer("pertpy", "deseq2", counts=sums, treated=treated.astype(bool), replicates=replicates.astype(str))
    return pd.DataFrame(results, cells.var_names)


def shuffled() -> None:
    rates = []
    for name in REPLICATES:
        for seed in SEEDS:
            # Where the arms differ much in depth, shuffled counts do differ once they are normalised.
            cells, genes = nulls.with_shuffled_genes(nulls.normalised(read(name)) if name == TAL1 else read(name), seed)
            labels = [None, *cells.obs["cell_type"].unique()] if name == KANG else [None]
            for key in (None, REPLICATES[name]):
                problem = prepared(cells, replicate_key=key)
                for label in labels:
                    chosen = cells if label is None else cells[cells.obs["cell_type"] == label]
                    seen = (chosen[:, genes].to_df() > 0).sum() >= 3
                    for condition in problem.rank_perturbations().index:
                        table = problem.gene_changes(condition, label=label, genes=genes)
                        wrong = excludes_zero(table)
                        rates.append(
                            (name, label or "all", chosen.n_obs, key is not None, wrong.mean(), wrong[seen].mean())
                        )
    means = (
        pd.DataFrame(rates).groupby([0, 1, 2, 3], sort=False).mean().unstack().sort_index(level=[0, 2], ascending=False)
    )
    rows = [[f"`{name}`", label, n, *map("{:.1%}".format, row)] for (name, label, n), row in means.iterrows()]
    header = ["by cell", "by replicate", "genes in 3 or more cells: by cell", "by replicate"]
    write_table("claims_shuffled", ["data", "cells", "number", *header], rows)


def untreated() -> None:
    rows = []
    # Two arms need four replicates, so those of the knock-outs' controls are their nine guides.
    for name, key in (REPLICATES | {PAPALEXI: "guide"}).items():
        splits = [nulls.untreated_in_two_arms(read(name), key, seed) for seed in range(10)]
        options = {}
        if name == TAL1:
            splits, options = nulls.arms_across_genotypes(read(name)), {"group_key": "genotype"}
        for given in (key, None):
            results = []
            for cells in splits:
                problem = prepared(cells, replicate_key=given, **options)
                genes = problem.gene_changes()
                detected = problem.rank_perturbations()["detected"].any()
                differs = problem.composition()["differs"].any()
                results.append((detected, differs, (genes["qval"] < 0.05).sum(), excludes_zero(genes).mean()))
            detected, differs, n_genes, wrong = np.array(results).T
            unit = "cells" if given is None else f"`{key}`"
            rows.append(
                [
                    f"`{name}`",
                    unit,
                    f"{detected.sum():.0f} of {len(splits)}",
                    int(differs.sum()),
                    int(n_genes.max()),
                    f"{wrong.mean():.0%}",
                ]
            )
    header = ["splits detected", "with other proportions", "most genes at q < 0.05", "90% intervals without 0"]
    write_table("claims_untreated", ["data", "unit", *header], rows)


def against_deseq2() -> None:
    rows = []
    cases = [(KANG, label) for label in (None, *LARGER_TYPES)] + [(TAL1, "Endothelium"), (TAL1, "Neural crest")]
    problems = {name: prepared(read(name), replicate_key=REPLICATES[name]) for name in (KANG, TAL1)}
    for name, label in cases:
        cells = read(name) if label is None else read(name)[read(name).obs["cell_type"] == label]
        ours, theirs = problems[name].gene_changes(label=label), deseq2(cells, REPLICATES[name])
        wanted = theirs["qval"] < 0.05
        agree = (ours["qval"] < 0.05) & (ours["log2_fold_change"] * theirs["log2_fold_change"] > 0)
        r = ours["log2_fold_change"][wanted].corr(theirs["log2_fold_change"][wanted])
        rows.append(
            [
                f"`{name}`",
                label or "all",
                (ours["qval"] < 0.05).sum(),
                wanted.sum(),
                f"{agree[wanted].mean():.0%}",
                f"{r:.2f}",
            ]
        )
    header = [
        "our genes at q < 0.05",
        "PyDESeq2's",
        "of those also ours, with the same sign",
        "r of their fold changes",
    ]
    write_table("claims_deseq2", ["data", "cells", *header], rows)


def knock_outs() -> None:
    cells = read(PAPALEXI)
    problem = prepared(cells, replicate_key="replicate")
    rows = []
    for name, effect in problem.rank_perturbations().iterrows():
        if name not in cells.var_names and name not in STRONG:
            continue
        row = [name, "yes" if effect["detected"] else "no", "not measured", "", ""]
        if name in cells.var_names:
            ours = problem.gene_changes(name).loc[name]
            theirs = deseq2(cells[cells.obs["perturbation"].isin(["control", name])], "replicate").loc[name]
            row[2:] = [f"{ours['log2_fold_change']:.2f}", f"{ours['qval']:.0e}", f"{theirs['qval']:.0e}"]
        rows.append(row)
    header = ["detected by replicate", "its own gene: log2 fold change", "our q-value", "PyDESeq2's"]
    write_table("claims_knock_outs", ["knock-out", *header], rows)


def left_out() -> None:
    cells = read(KANG)
    by_type = prepared(cells, group_key="donor")
    cases = [("cell_type", name, "label", {"match_labels": True}) for name in LARGER_TYPES]
    cases += [("donor", name, "group", {"group_key": "donor"}) for name in ("1015", "1016", "1256", "1488")]
    rows = []
    for key, name, argument, options in cases:
        true = by_type.gene_changes(**{argument: name})["change"]
        results = []
        for seed in SEEDS:
            problem = prepared(nulls.without_treated(cells, key, name), **options).solve(rng=seed)
            table = problem.gene_changes(**{argument: name})
            held = true.between(table["lower"] - 1e-6, table["upper"] + 1e-6)
            top = table["change"].abs().nlargest(100).index
            width = ((table["upper"] - table["lower"]) / 2 / table["change"].abs())[top].median()
            results.append((held[top].mean(), held.mean(), width, table["change"][top].corr(true[top])))
        top, whole, width, r = np.mean(results, axis=0)
        rows.append([f"{key.replace('_', ' ')} {name}", f"{top:.0%}", f"{whole:.0%}", f"{width:.2f}", f"{r:.2f}"])
    header = ["100 largest changes: held", "all genes: held", "margin over change", "r with the measured change"]
    write_table("claims_left_out", ["treated cells left out", *header], rows)


def other_treatments() -> None:
    cells = sg.datasets.simulate_screen(24_000, n_drugs=24)
    unseen = ["drug 22", "drug 23"]
    problem = sg.PerturbationProblem(cells[~cells.obs["drug"].isin(unseen)].copy())
    problem.prepare(
        "drug", "DMSO", dose_key="dose", label_key="cell_type", descriptors=cells.uns["descriptors"]
    ).solve()
    truth = sg.datasets.simulate_screen(400_000, n_drugs=24, doses=(1, 3, 10), rng=1)
    # The truth is a cell's own change, so cell types count in the controls' shares, whoever dies.
    logged = pd.DataFrame(np.log1p(truth.X.toarray() / truth.X.sum(axis=1).A * np.median(cells.X.sum(axis=1).A)))
    by_type = logged.groupby([truth.obs[key].to_numpy() for key in ("drug", "dose", "cell_type")], dropna=False).mean()
    shares = truth.obs["cell_type"][truth.obs["drug"] == "DMSO"].value_counts(normalize=True).to_dict()
    means = by_type.mul(by_type.index.get_level_values(2).map(shares), axis=0).groupby(level=[0, 1], dropna=False).sum()
    seen = [f"drug {i + 1}" for i in range(21)]
    rows = []
    for name, drugs, doses in (
        ("measured", seen, (1, 10)),
        ("a dose between", seen, (3,)),
        ("unseen drugs", unseen, (1, 10)),
    ):
        results = []
        for drug, dose in ((drug, dose) for drug in drugs for dose in doses):
            table = problem.gene_changes(drug, dose=dose)
            true = (means.loc[drug, dose] - means.loc["DMSO"].iloc[0]).to_numpy()
            held = (table["lower"] <= true) & (true <= table["upper"])
            results.append((held.mean(), ((table["change"] - true) ** 2).mean(), (true**2).mean()))
        held, error, size = np.mean(results, axis=0)
        rows.append([name, f"{held:.0%}", f"{np.sqrt(error):.3f}", f"{np.sqrt(size):.3f}"])
    write_table("claims_treatments", ["conditions", "true changes held", "RMS error", "RMS of the true changes"], rows)


def responders() -> None:
    rows = []
    for name, treatment in [(KANG, "IFN-beta"), (DONORS, "BCRXL"), *((PAPALEXI, gene) for gene in (*STRONG, "SMAD4"))]:
        results = []
        for seed in SEEDS:
            cells = nulls.with_planted_controls(read(name), treatment, seed)
            treated, planted = ~nulls.is_control(cells), cells.obs["planted"].to_numpy()
            before = prepared(cells[~planted].copy()).rank_perturbations()["responders"].iloc[0]
            problem = sg.tl.perturb(cells, "perturbation", "control", rng=seed)
            share, lower, upper = problem.rank_perturbations().filter(like="responders").iloc[0]
            scores = [roc_auc_score(~planted[treated], cells.obs["genot_responder"][treated]), np.nan, np.nan]
            if name != DONORS:
                replicates = cells.obs[REPLICATES[name]].to_numpy(str) if name == PAPALEXI else np.zeros(cells.n_obs)
                theirs = peer("pertpy", "mixscape", counts=cells.to_df(), treated=treated, replicates=replicates)
                theirs = theirs["probability"][treated]
                scores[1:] = roc_auc_score(~planted[treated], theirs), theirs.mean()
            held = lower - 1e-3 <= before * 2 / 3 <= upper + 1e-3
            results.append((before, share, 1 - share / before, *scores, held))
        means = np.mean(results, axis=0)
        figures = ["" if np.isnan(value) else f"{value:.3f}" for value in means[:-1]]
        rows.append([f"`{name}`", treatment, *figures, f"{round(means[-1] * len(SEEDS))} of {len(SEEDS)}"])
    header = ["responders before", "after planting", "planted share found", "our AUROC", "Mixscape's", "its responders"]
    write_table("claims_responders", ["data", "treatment", *header, "interval holds two thirds of before"], rows)


def followed_shares() -> None:
    rows = []
    for name in (KANG, TAL1, "mimitou2021_proteins", "bodenmiller2012_cytof"):
        cells = read(name)
        counted, followed = prepared(cells), prepared(nulls.without_treated_labels(cells))
        for condition in counted.rank_perturbations().index:
            true, table = (problem.composition(perturbation=condition) for problem in (counted, followed))
            held = true["treated"].between(table["treated_lower"] - 1e-3, table["treated_upper"] + 1e-3)
            wrong = table["differs"] & ((table["treated"] - true["control"]) * (true["treated"] - true["control"]) < 0)
            error = (table["treated"] - true["treated"]).abs().max()
            rows.append(
                [
                    f"`{name}`",
                    condition,
                    f"{held.sum()} of {len(held)}",
                    f"{error:.2f}",
                    table["differs"].sum(),
                    wrong.sum(),
                ]
            )
    header = ["90% intervals that hold the counted share", "largest error", "said to differ", "in the wrong direction"]
    write_table("claims_shares", ["data", "treatment", *header], rows)


JOBS = [shuffled, untreated, against_deseq2, knock_outs, left_out, other_treatments, responders, followed_shares]

if __name__ == "__main__":
    quiet()
    warnings.simplefilter("ignore", sg.ScgenotWarning)
    for job in JOBS:
        if job.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            job()
