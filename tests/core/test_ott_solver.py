"""``solver="ott"`` gives the plans of our own solver, and serves each problem."""

import numpy as np
import pytest

import scgenot as sg
from scgenot.core import pipeline
from scgenot.core.ot import costs, numpy_sinkhorn, ott_sinkhorn, sinkhorn
from tests.helpers import blobs

CENTRES = [[0, 0], [3, 0], [0, 1.5]]


@pytest.fixture
def ott_rounds(monkeypatch):
    """The rounds that ott-jax has run."""
    rounds = []
    run_round = ott_sinkhorn.OttSinkhorn.run_round

    def counted(*arguments, **options):
        rounds.append(run_round(*arguments, **options))
        return rounds[-1]

    monkeypatch.setattr(ott_sinkhorn.OttSinkhorn, "run_round", counted)
    return rounds


@pytest.mark.parametrize(("tau_a", "tau_b"), [(1, 1), (0.8, 1), (0.9, 0.7)])
def test_linear_plans_agree(tau_a, tau_b, rng):
    x, _ = blobs(CENTRES, [60, 40, 15], rng)
    y, _ = blobs(CENTRES, [50, 60, 30], rng)
    cost = costs.sq_euclidean(x, y).astype("float32")
    a = rng.uniform(0.1, 1, len(x))
    b = rng.uniform(0.1, 1, len(y))
    own, ott = (sinkhorn.solve(cost, a, b, 0.3, tau_a=tau_a, tau_b=tau_b, solver=name) for name in ("numpy", "ott"))
    assert ott.error <= sinkhorn.TOLERANCE
    # Each is within the tolerance of the marginals of both sides.
    assert np.abs(own.matrix - ott.matrix).sum() < 4 * sinkhorn.TOLERANCE
    np.testing.assert_allclose(ott.entropy, own.entropy, atol=0.02)


@pytest.mark.parametrize("options", [{"alpha": 0.5}, {"alpha": 1}, {"alpha": 0.5, "tau_a": 0.8}])
def test_quadratic_plans_agree(options, monkeypatch, rng):
    x, _ = blobs(CENTRES, [60, 40, 15], rng)
    y = x[:, ::-1] + 0.1 * rng.normal(size=x.shape)
    options = options | {"x_shared": x[:, :1], "y_shared": y[:, 1:], "epsilon": 0.05, "n_starts": 4}
    own = sg.metrics.discrete_plan(x, y, solver="numpy", **options)
    monkeypatch.setattr(numpy_sinkhorn.NumpySinkhorn, "run_round", None)
    assert np.abs(sg.metrics.discrete_plan(x, y, solver="ott", **options) - own).sum() < 0.02


def test_a_little_mass_crosses_a_wide_gap(rng):
    cluster = np.arange(160) % 2
    cost = (rng.random((160, 160)) * 0.05 + 6 * (cluster[:, None] != cluster)).astype("float32")
    plan = sinkhorn.solve(cost, np.where(cluster == 0, 1.02, 0.98), np.ones(160), 0.01, solver="ott")
    assert plan.error <= sinkhorn.TOLERANCE
    assert plan.matrix[cluster == 0][:, cluster == 1].sum() == pytest.approx(0.01, abs=0.0015)


def test_a_plan_that_is_cut_short_says_so(rng):
    cost = costs.sq_euclidean(*rng.lognormal(size=(2, 100, 3))).astype("float32")
    plan = sinkhorn.solve(cost, np.ones(100), np.ones(100), 0.01, max_iterations=3, solver="ott")
    assert plan.error > 10 * sinkhorn.TOLERANCE
    assert plan.error == pytest.approx(np.abs(plan.b - 1 / 100).sum(), rel=0.1)


@pytest.mark.parametrize(("has_accelerator", "solver"), [(False, "numpy"), (True, "ott")])
def test_auto_follows_the_device(has_accelerator, solver, ott_rounds, monkeypatch, rng):
    monkeypatch.setattr(pipeline, "has_accelerator", lambda: has_accelerator)
    x, y = rng.normal(size=(2, 200, 2))
    assert sg.GENOT().fit(x, y).params["solver"] == solver
    assert bool(ott_rounds) == has_accelerator


def test_an_unknown_solver_is_refused():
    with pytest.raises(ValueError, match="solver must be 'auto' or 'numpy' or 'ott', not 'pot'"):
        sg.GENOT(solver="pot")


@pytest.mark.slow
@pytest.mark.parametrize("tool", ["translate", "temporal", "perturb", "map_cells"])
def test_each_tool_predicts_the_same(tool, multiome, time_course, ott_rounds):
    atac, rna, _, _, genes = multiome
    if tool == "translate":
        inputs, options = [atac, rna], {"genes": genes}
    elif tool == "temporal":
        inputs, options = [time_course], {"time_key": "day"}
    elif tool == "perturb":
        screen = sg.datasets.simulate_screen(1500, n_drugs=2, doses=(10,), n_genes=100)
        inputs, options = [screen], {"perturbation_key": "drug", "control": "DMSO"}
    else:
        inputs, options = sg.datasets.simulate_slides(600, n_reference=600), {}

    def predictions(solver, seed):
        copies = [cells.copy() for cells in inputs]
        getattr(sg.tl, tool)(*copies, solver=solver, rng=seed, **options)
        return np.nan_to_num(copies[0].obsm["X_genot"])

    own = predictions("numpy", 0)
    spread_of_seeds = np.abs(predictions("numpy", 1) - own).mean()
    assert not ott_rounds
    assert np.abs(predictions("ott", 0) - own).mean() < spread_of_seeds
    assert ott_rounds
