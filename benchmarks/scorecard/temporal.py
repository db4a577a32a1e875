"""Time courses. Every method gives each unseen cell a growth and the types of its descendants."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import stats

import scgenot as sg
from benchmarks.common import peer, write_table
from benchmarks.scorecard.courses import course, descendants, expansion, half_of_the_clones, spring
from benchmarks.scorecard.record import SEEDS, kept, spread
from benchmarks.scorecard.translation import SAMPLES, neighbours

#: The type that is cut or inflated, the share that is left of it, and the day.
LAYOUT = {
    "as it is": ("", 1.0, 6),
    "monocytes to a fifth on day 6": ("Monocyte", 0.2, 6),
    "neutrophils to a fifth on day 6": ("Neutrophil", 0.2, 6),
    "basophils tripled on day 4": ("Baso", 3.0, 4),
}
LINEAGES = {
    "one sampled a third less": {},
    "shares that double and halve": {"shares": [[1, 1, 1, 1], [2, 1, 1, 0.5]]},
    "days that do not overlap": {"pace": 3.0},
}
FATES = ["Neutrophil", "Monocyte"]
CLONES, CEILING = "scgenot, half of the clones given", "clones, smoothed"
Guess = tuple[pd.Series, pd.DataFrame]


def coordinates(cells: AnnData, problem: Any) -> pd.DataFrame:
    return pd.DataFrame(problem.transform(cells), cells.obs_names)


def steps(training: AnnData, new: AnnData) -> Iterator[tuple[pd.Index, pd.Index, pd.Index]]:
    """For each step, the names of its earlier and its later training cells, and of its unseen cells."""
    times = np.unique(training.obs["time"])
    for early, late in zip(times, times[1:], strict=False):  # noqa: RUF007
        yield tuple(
            cells.obs_names[cells.obs["time"] == time]
            for cells, time in ((training, early), (training, late), (new, early))
        )


def fitted(training: AnnData, new: AnnData, seed: int, **options: Any) -> Guess:
    new = new.copy()
    problem = sg.TemporalProblem(training).prepare("time", label_key="cell_type", **options).solve(rng=seed)
    problem.predict(new, n_samples=SAMPLES)
    return new.obs["genot_growth"], new.obsm["genot_probabilities"]


def baselines(training: AnnData, new: AnnData, with_moscot: bool) -> dict[str, Guess]:
    """The nearest later cells; and moscot's plan, averaged over the nearest cells of a cell's own time."""
    rep = sg.pp.fit_representation(training)
    x, x_new = coordinates(training, rep), coordinates(new, rep)
    types, found = pd.get_dummies(training.obs["cell_type"].astype(str)).astype(float), {}
    plans = peer("moscot", "temporal", x=x.to_numpy(), times=training.obs["time"].to_numpy()) if with_moscot else {}
    for step, (early, late, own) in enumerate(steps(training, new)):
        shares = {"nearest later cells": types.loc[late].to_numpy()[neighbours(x_new.loc[own], x.loc[late])]}
        if with_moscot:
            reached = plans[f"plan{step}"] @ types.loc[late].to_numpy()
            shares["moscot"] = (reached / reached.sum(axis=1, keepdims=True))[neighbours(x_new.loc[own], x.loc[early])]
        for method, values in shares.items():
            found.setdefault(method, []).append(pd.DataFrame(values.mean(axis=1), own, types.columns))
    return {method: (pd.Series(1.0, new.obs_names), pd.concat(parts)) for method, parts in found.items()}


def smoothed_clones(training: AnnData, new: AnnData) -> Guess:
    """What the given clones of the 100 nearest cells did."""
    parts = []
    for day in (2, 4):
        known, own = descendants(training, day), new[new.obs["time"] == day]
        near = np.argsort(((own.X[:, None] - training[known.index].X) ** 2).sum(axis=2), axis=1)[:, :100]
        parts.append(pd.DataFrame(known.to_numpy()[near].mean(axis=1), own.obs_names, known.columns.astype(str)))
    sums = pd.concat(parts).fillna(0)
    return sums.sum(axis=1), sums.div(sums.sum(axis=1), axis=0)


def staying(guess: Guess, cells: pd.Index, kinds: pd.Series) -> float:
    """The share of these cells' descendants that have their ancestor's type."""
    shares = guess[1].loc[cells]
    return np.average(
        shares.to_numpy()[np.arange(len(cells)), shares.columns.get_indexer(kinds[cells])], weights=guess[0][cells]
    )


def layout(composition: str, seed: int) -> dict[str, dict[str, float]]:
    (training, new), (kind, _, _) = spring(seed, *LAYOUT[composition]), LAYOUT[composition]
    hidden = set(np.random.default_rng(seed).permutation(course("larry_spring2d").obs["clone"].cat.categories)[::2])
    new = new[new.obs["clone"].isin(hidden) & (new.obs["time"] < 6)].copy()
    guesses = {"scgenot": fitted(training, new, seed)} | baselines(training, new, seed == SEEDS[0])
    if not kind:
        training.obs["clone"] = training.obs["clone"].mask(training.obs["clone"].isin(hidden))
        guesses |= {CLONES: fitted(training, new, seed, lineage_key="clone"), CEILING: smoothed_clones(training, new)}
    kinds, scores = new.obs["cell_type"].astype(str), {}
    for method, guess in guesses.items():
        scores[method] = own = {}
        for day in (2, 4) if not kind else ():
            true, made = descendants(new, day), expansion(new, day)
            own[f"growth {day}"] = (
                stats.spearmanr(guess[0][made.index], made).statistic if guess[0].std() > 0 else np.nan
            )
            true = true[true.sum(axis=1) > 0].pipe(lambda table: table.div(table.sum(axis=1), axis=0))
            own[f"brier {day}"] = (
                (guess[1].loc[true.index].sub(true.rename(columns=str), fill_value=0) ** 2).sum(axis=1).mean()
            )
        for day, name in ((2, "Undifferentiated"), *((4, name) for name in ("Monocyte", "Neutrophil", "Baso"))):
            own[name] = staying(guess, new.obs_names[(new.obs["time"] == day) & (kinds == name)], kinds)
    return scores


def sisters(_: str, seed: int) -> dict[str, dict[str, float]]:
    """All cells with a clone that the fit never saw are scored, in the layout's own coordinates."""
    training, _new = spring(seed)
    cells = course("larry_spring2d")
    new = cells[cells.obs["clone"].notna() & ~cells.obs_names.isin(training.obs_names)]
    fits = {
        "scgenot": sg.TemporalProblem(training).prepare("time").solve(rng=seed),
        "a balanced plan": sg.TemporalProblem(training).prepare("time").solve(composition="same", rng=seed),
    }
    scores: dict[str, dict[str, float]] = {method: {} for method in fits}
    for (method, problem), day in product(fits.items(), (2, 4)):
        early, late = new[new.obs["time"] == day], new[new.obs["time"] == day + 2]
        samples = problem.sample(early, n_samples=SAMPLES, rng=seed)
        scores[method][f"day {day}"] = sg.metrics.sisters_score(
            samples, early.obs["clone"], problem.transform(late), late.obs["clone"]
        )
    return scores


def fate_bias(_: str, seed: int) -> dict[str, dict[str, float]]:
    """Day 2 cells of the hidden clones are left out of every fit, and scored."""
    cells = course("larry_pca50").copy()
    cells.obs["half"], hidden = half_of_the_clones(cells, seed)
    fates = cells.obsm["clone_fates_day4_6"][FATES]
    scored = hidden & (cells.obs["time"] == 2).to_numpy() & (fates.sum(axis=1) > 0).to_numpy()
    training, new = cells[~scored].copy(), cells[scored].copy()
    guesses = {"scgenot": fitted(training, new, seed), CLONES: fitted(training, new, seed, lineage_key="half")}

    def bias(shares: pd.DataFrame) -> pd.Series:
        return (shares[FATES[0]] + 1e-9) / (shares[FATES].sum(axis=1) + 2e-9)

    guesses |= baselines(training, new, seed == SEEDS[0])
    return {method: {"bias": bias(guess[1]).corr(bias(fates[scored]))} for method, guess in guesses.items()}


def lineages(composition: str, seed: int) -> dict[str, dict[str, float]]:
    cells = sg.datasets.simulate_lineages(3000, **LINEAGES[composition], rng=seed)
    cells.obs["time"], unseen = cells.obs["day"], np.arange(3000) % 5 == 0
    training, new = cells[~unseen].copy(), cells[unseen & (cells.obs["day"] == 0)].copy()
    guesses = {"scgenot": fitted(training, new, seed)} | baselines(training, new, seed == SEEDS[0])
    return {
        method: {
            "right": staying((pd.Series(1.0, new.obs_names), shares), new.obs_names, new.obs["cell_type"].astype(str)),
            "error": np.sqrt((np.log(growth / new.obs["true_growth"]) ** 2).mean()),
        }
        for method, (growth, shares) in guesses.items()
    }


def table(name: str, run: Any, compositions: Any, columns: dict[str, str]) -> None:
    cases = [(name, composition, seed) for seed in SEEDS for composition in compositions]
    scores = kept("temporal", lambda _, *case: run(*case), cases)
    rows = [
        [*key, *(spread(group[column], 2) for column in columns)]
        for key, group in scores.groupby(level=["composition", "method"], sort=False)
    ]
    write_table(f"scorecard_{name}", ["case", "method", *columns.values()], rows)


def main() -> None:
    scores = {
        f"{score} {day}": f"{words}, day {day}"
        for score, words in (("growth", "growth, r"), ("brier", "Brier"))
        for day in (2, 4)
    }
    stays = {
        "Undifferentiated": "undifferentiated",
        "Monocyte": "monocytes",
        "Neutrophil": "neutrophils",
        "Baso": "basophils",
    }
    table("larry", layout, LAYOUT, scores | stays)
    table("sisters", sisters, ["as it is"], {"day 2": "day 2 to 4", "day 4": "day 4 to 6"})
    table("fate_bias", fate_bias, ["50 PCs"], {"bias": "r"})
    table(
        "lineages",
        lineages,
        LINEAGES,
        {"right": "descendants in the right lineage", "error": "RMS error of log growth"},
    )
