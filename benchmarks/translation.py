"""Translation between assays: unpaired, from counts, and scored on cells that the fit never saw."""

import sys
import warnings
from typing import Any

import numpy as np
from sklearn.linear_model import LinearRegression
from sklearn.metrics import roc_auc_score

import scgenot as sg
from benchmarks.common import Stopwatch, data, isolated, peer, quiet, write_table


def split() -> tuple[Any, ...]:
    atac, rna = (sg.read(data(f"translation/snare_cortex/{name}.h5ad")) for name in ("atac", "rna"))
    atac.var = atac.var[[]]  # The file's own map from peaks to genes is not for use.
    return sg.datasets.unpaired_split(atac, rna, 2000)


def genes() -> Any:
    return data("annotation/mm10_genes.bed.gz")


def ours(**options: Any) -> dict[str, Any]:
    atac, rna, new_atac, new_rna = split()
    watch = Stopwatch()
    problem = sg.tl.translate(atac, rna, genes=genes(), label_key="cell_type", **options)
    problem.predict(new_atac)
    seconds, scores = watch(), problem.evaluate(new_atac, new_rna).to_dict("index")
    wrong = new_atac.obs["genot_label"].astype(str) != new_atac.obs["cell_type"].astype(str)
    ranking = roc_auc_score(wrong, 1 - new_atac.obs["genot_confidence"])
    return {
        "seconds": seconds,
        "scores": scores,
        "confidence": new_atac.obs["genot_confidence"].mean(),
        "auroc": ranking,
    }


def moscot() -> list[str]:
    """Its fused solver gets our representations and shared space, and our baseline's extension to unseen cells."""
    atac, rna, new_atac, new_rna = split()
    watch = Stopwatch()
    space = sg.pp.shared_space(atac, rna, genes=genes())
    x, y, seconds = space.source_rep.transform(atac), space.target_rep.transform(rna), watch()
    result = peer("moscot", "translation", x=x, y=y, x_shared=atac.obsm["X_shared"], y_shared=rna.obsm["X_shared"])
    plan = result["plan"] / result["plan"].sum(axis=1, keepdims=True)
    predicted = LinearRegression().fit(x, plan @ y).predict(space.source_rep.transform(new_atac))
    labels = sg.metrics.label_probabilities(predicted[:, None], y, rna.obs["cell_type"]).idxmax(axis=1)
    scores = (
        sg.metrics.foscttm(predicted, space.target_rep.transform(new_rna)),
        sg.metrics.label_accuracy(labels, new_atac.obs["cell_type"]),
    )
    return [
        "moscot, fused + regression",
        *(f"{score:.3f}" for score in scores),
        "",
        f"{seconds + result['seconds']:.0f} s",
        "",
    ]


def scored(name: str, result: dict[str, Any], method: str = "scgenot") -> list[str]:
    own = [f"{result['confidence']:.3f}", f"{result['seconds']:.0f} s", f"{result['gib']:.1f} GiB"]
    return [
        name,
        *(f"{score:.3f}" for score in result["scores"][method].values()),
        *(own if method == "scgenot" else [""] * 3),
    ]


HEADER = ["method", "FOSCTTM", "label accuracy", "mean confidence", "time", "peak memory"]


def cortex() -> None:
    result = isolated(ours)
    rows = [scored(name, result, name) for name in result["scores"]]
    write_table("cortex", HEADER, [rows[0], moscot(), *rows[1:]])


def spaces() -> None:
    rows = [scored(f'`shared_rep="{name}"`', isolated(ours, shared_rep=name))[:4] for name in ("pca", "vae")]
    write_table("shared_spaces", HEADER[:4], rows)


def missing() -> None:
    (atac, rna, new_atac, new_rna), rows = split(), []
    for name in ("L2/3", "L4/5", "L6"):
        problem = sg.TranslationProblem(atac, rna[rna.obs["cell_type"] != name]).prepare(genes=genes())
        orphan = (new_atac.obs["cell_type"] == name).to_numpy()
        balanced = problem.solve().evaluate(new_atac[~orphan], new_rna[~orphan], key_added=None)["foscttm"]
        unbalanced = problem.solve(tau_a=0.7).evaluate(new_atac[~orphan], new_rna[~orphan], key_added=None)["foscttm"]
        problem.predict(new_atac)
        scores = (
            unbalanced.iloc[0],
            balanced.iloc[0],
            unbalanced.iloc[1],
            balanced.iloc[1],
            roc_auc_score(orphan, -new_atac.obs["genot_growth"]),
        )
        rows.append([name, *(f"{score:.3f}" for score in scores)])
    write_table(
        "missing_type",
        ["removed", "`tau_a=0.7`", "balanced", "discrete, `tau_a=0.7`", "discrete, balanced", "AUROC of η"],
        rows,
    )


def proteins() -> None:
    sides, rows = [sg.read(data(f"translation/bmmc_cite/{name}.h5ad")) for name in ("adt", "rna")], []
    for name, order in (("proteins to RNA", 1), ("RNA to proteins", -1)):
        tables = []
        for seed in range(5):
            source, target, *test = sg.datasets.unpaired_split(*sides[::order], 150, rng=seed)
            tables.append(sg.tl.translate(source, target, label_key="cell_type").evaluate(*test))
        rows += [[name, method, *(f"{score:.3f}" for score in row)] for method, row in (sum(tables) / 5).iterrows()]
    write_table("proteins", ["direction", "method", "FOSCTTM", "label accuracy"], rows)


def verdicts() -> None:
    (atac, rna, _, _), rows = split(), []
    shuffled = rna.copy()
    shuffled.var_names = np.random.default_rng(0).permutation(rna.var_names)
    others = {
        "its own RNA": rna,
        "shuffled gene names": shuffled,
        "human blood": sg.read(data("perturbation/kang2018_ifnb.h5ad")),
    }
    others["mouse reprogramming"] = sg.read(data("temporal/reprogramming_schiebinger2019.h5ad"))
    for name, target in others.items():
        found = sg.TranslationProblem(atac, target).prepare(genes=genes()).solve().diagnostics
        rows.append([name, *(f"{found[key]:.2f}" for key in ("agreement", "stability", "coverage")), found["verdict"]])
    write_table("verdicts", ["cortex ATAC against", "agreement", "stability", "coverage", "verdict"], rows)


if __name__ == "__main__":
    quiet()
    warnings.simplefilter("ignore", sg.ScgenotWarning)
    for job in sys.argv[1:] or ["cortex", "spaces", "missing", "proteins", "verdicts"]:
        globals()[job]()
