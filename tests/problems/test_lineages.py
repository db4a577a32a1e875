"""Where a time course's growth comes from, and that its cells stay in their lineages."""

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from anndata import AnnData
from scipy import stats
from sklearn.metrics import roc_auc_score

import scgenot as sg
from scgenot.marginals import growth
from scgenot.marginals.clones import Clones


def course(points, days, **obs):
    return AnnData(np.float32(points), obs=pd.DataFrame({"day": days, **obs}).rename(index="cell{}".format))


def fork(rng, sampled=1.0, n=900):
    """A Y whose stem ends at 0. Cells advance by 0.5, and of the later upper branch the share `sampled` is kept."""
    days = np.repeat([0, 1], n)
    side = rng.choice([-1, 1], 2 * n)
    ages = rng.uniform(-2, 1.5, 2 * n) + 0.5 * days
    heights = np.maximum(ages, 0) * side
    points = np.column_stack([ages, heights]) + 0.06 * rng.normal(size=(2 * n, 2))
    kinds = np.where(ages < 0.2, "stem", np.where(side > 0, "upper", "lower"))
    cells = course(points, days, kind=kinds, age=ages)
    return cells[(days == 0) | (kinds != "upper") | (rng.random(2 * n) < sampled)].copy()


def test_along_one_lineage_cells_move_and_growth_is_unknown(rng, tmp_path):
    days = np.repeat([0, 1], 600)
    cells = course(np.column_stack([rng.uniform(0, 3, 1200) + days, 0.1 * rng.normal(size=1200)]), days)
    problem = sg.tl.temporal(cells, "day")
    early = cells[:600]
    assert np.log(early.obs["genot_growth"]).std() < 0.12
    assert (early.obsm["X_genot"] - early.X)[:, 0].mean() == pytest.approx(1, abs=0.15)
    assert "unknown" in problem.summary()["growth"]
    problem.report(tmp_path / "fit.html")
    assert problem.summary()["growth"] in (tmp_path / "fit.html").read_text()


def test_a_branch_that_is_sampled_less_shrinks_and_keeps_its_cells(rng):
    cells = fork(rng, sampled=0.2)
    problem = sg.tl.temporal(cells, "day", label_key="kind")
    early = cells.obs.query("day == 0")
    assert problem.cell_transition(0, 1).loc["upper", "upper"] > 0.9
    by_kind = early.groupby("kind")["genot_growth"].mean()
    assert by_kind["upper"] < 0.5 < 0.9 < min(by_kind["stem"], by_kind["lower"])
    assert problem.diagnostics["growth_source"] == "shares" and problem.summary()["root"].startswith("stem, ")
    assert problem.solve(composition="same").cell_transition(0, 1).loc["upper", "upper"] < 0.6


def test_lineages_without_a_common_root_stay_apart():
    cells = sg.datasets.simulate_lineages(1600, shares=[[1, 1, 1, 1], [2, 1, 1, 0.5]], rng=7)
    new = cells[:800:5].copy()
    problem = sg.tl.temporal(cells[np.arange(1600) % 5 > 0].copy(), "day", label_key="cell_type")
    problem.predict(new)
    assert new.obsm["genot_probabilities"].to_numpy()[np.arange(160), new.obs["cell_type"].cat.codes].mean() > 0.95
    means = new.obs.groupby("cell_type", observed=True)[["genot_growth", "true_growth"]].mean()
    np.testing.assert_allclose(means["genot_growth"], means["true_growth"], rtol=0.25)


def test_a_type_that_all_but_vanishes_has_no_surplus_to_send_into_another(rng):
    kinds = np.repeat([0, 1, 0, 1], [300, 300, 594, 6])
    points = 4 * kinds[:, None] + 0.3 * rng.normal(size=(1200, 2))
    problem = sg.TemporalProblem(course(points, np.repeat([0, 1], 600))).prepare("day")
    subproblem = problem._data("solve").steps[0].weighted(estimate=True)
    assert subproblem.source.masses[300:].sum() == pytest.approx(subproblem.target.masses[594:].sum(), rel=0.1)


@pytest.mark.parametrize("form", ["label", "column", "cell", "position", "mask"])
def test_the_root_that_is_given_is_taken(form, rng):
    cells = fork(rng, n=300)
    tip = (cells.obs["kind"] == "lower") & (cells.obs["age"] > 1.4)
    cells.obs["place"] = np.where(tip, "tip", "rest")
    root = {"label": "lower", "column": {"place": "tip"}, "cell": tip.idxmax(), "mask": tip}.get(form, tip.argmax())
    problem = sg.TemporalProblem(cells).prepare("day", label_key="kind", root=root)
    assert problem._params.root_taken.startswith("lower, around cell") and "(given)" in problem._params.root_taken


def test_a_root_that_does_not_exist_is_refused(rng):
    problem = sg.TemporalProblem(fork(rng, n=100))
    with pytest.raises(KeyError, match="Did you mean 'stem'"):
        problem.prepare("day", label_key="kind", root="Stem")
    with pytest.raises(KeyError, match="give label_key"):
        problem.prepare("day", root="stem")
    with pytest.raises(ValueError, match="an entry for each"):
        problem.prepare("day", root=[True, False])


def test_clones_teach_growth_and_fates_for_unseen_cells(rng):
    # Cells on the right multiply three times as fast, and change sides as they rise: no snapshot shows either.
    x = rng.uniform(-1, 1, 500)
    parents = np.repeat(np.arange(500), rng.poisson(np.where(x > 0, 3, 1)))
    days = np.repeat([0.0, 1.0], [500, len(parents)])
    points = np.column_stack([np.append(x, -x[parents]), days])
    clones = np.append(np.arange(500), parents)
    points += 0.05 * rng.normal(size=points.shape)
    cells = course(points, days, clone=np.where(clones % 2, clones, np.nan))
    problem = sg.tl.temporal(cells, "day", lineage_key="clone")
    new = AnnData(np.column_stack([np.linspace(-1, 1, 40), np.zeros(40)]))
    problem.predict(new)
    np.testing.assert_allclose(new.obs["genot_growth"].to_numpy().reshape(2, 20).mean(axis=1), [0.5, 1.5], rtol=0.25)
    assert "the clones in obs['clone']" in problem.summary()["growth"]

    step = problem._data("solve").steps[0]
    penalties = step.clone_penalties[0]
    early_clusters = step.subproblem.source.clusters[:, 0]
    late_clusters = step.subproblem.target.clusters[:, 0]
    from_parents = penalties[early_clusters[parents], late_clusters]
    from_strangers = penalties[early_clusters[rng.permutation(parents)], late_clusters]
    assert from_parents.mean() < from_strangers.mean() - 1


def test_clones_whose_sizes_are_chance_teach_no_growth(rng):
    clones = Clones.of(np.arange(2000), np.repeat(np.arange(2000), rng.negative_binomial(0.5, 0.2, 2000)))
    assert np.log(clones.growth(rng.integers(40, size=(2000, 6)))).std() < 0.03


def test_fate_entropy_is_highest_before_the_fork_and_ignores_noise_within_a_fate(temporal, time_course, rng):
    new = time_course[1300:].copy()
    temporal.predict(new)
    early = new[new.obs["day"] < 5]
    undecided = early.obsm["true_fates"].max(axis=1) < 0.7
    mature = early.obs["cell_type"].isin(["Alpha", "Beta"])
    scores = early.obs.loc[undecided | mature, ["genot_fate_entropy", "genot_uncertainty"]]
    entropy = roc_auc_score(undecided[scores.index], scores["genot_fate_entropy"])
    uncertainty = roc_auc_score(undecided[scores.index], scores["genot_uncertainty"])
    assert entropy > 0.9 and entropy > uncertainty + 0.1
    np.testing.assert_array_equal(new.obs["genot_fate_entropy"].isna(), new.obs["day"] == 5)


@pytest.mark.slow
def test_the_gene_prior_is_found_used_and_agrees_with_scanpy(data_folder):
    cells = sg.read(data_folder / "temporal/cardio_friedman2018.h5ad")
    problem = sg.tl.temporal(cells, "time")
    logged = cells.copy()
    sc.pp.normalize_total(logged)
    sc.pp.log1p(logged)
    for name, genes in zip(("proliferation", "apoptosis"), growth.gene_sets("human"), strict=True):
        sc.tl.score_genes(logged, logged.var_names.intersection(genes), score_name=name)
        assert logged.obs[name].corr(cells.obs[f"genot_{name}"]) > 0.95
    early = cells.obs[cells.obs["time"] == 2]
    assert stats.spearmanr(early["genot_growth"], early["genot_proliferation"]).statistic > 0.5
    assert "cell-cycle and apoptosis genes (human)" in repr(problem) and problem.diagnostics["verdict"] != "untrusted"
    assert sg.TemporalProblem(cells).prepare("time", growth_genes=None).summary()["growth"].endswith("none")


@pytest.mark.parametrize(
    ("organism", "share", "prior"), [("mouse", 1, "mouse"), ("human", 0.7, "human"), ("human", 0.3, "none")]
)
def test_lists_are_used_unasked_only_if_most_of_them_is_there(organism, share, prior, rng):
    names = sorted({gene for genes in growth.gene_sets(organism) for gene in genes[: int(share * len(genes))]})
    cells = course(rng.poisson(2, (120, len(names) + 300)), np.repeat([0, 48], 60), prior=1.0)
    cells.var_names = [*names, *(f"other{i}" for i in range(300))]
    problem = sg.TemporalProblem(cells).prepare("day")
    assert problem.summary()["growth"].endswith(prior)
    # The unit of these times is unknown, and 48 days of any rate would be absurd.
    assert np.ptp(np.log(problem._data("").steps[0].subproblem.source.masses)) < 3
    assert problem.prepare("day", growth_key="prior").summary()["growth"].endswith("prior")
