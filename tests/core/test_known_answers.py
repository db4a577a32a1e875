"""Small versions of the benchmarks against closed forms."""

import numpy as np
import pytest

import scgenot as sg
from benchmarks.known import Gaussians, quadratic_optimum, rolled_sheet
from tests.helpers import blobs

TRUTH = Gaussians.random(4)


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    return sg.GENOT(epsilon=TRUTH.epsilon, scale_cost=1.0).fit(TRUTH.source(2800, rng), TRUTH.target(2800, rng))


def test_gaussian_conditionals(model, rng):
    x = TRUTH.source(200, rng)
    score = sg.metrics.cbw_uvp(model.sample(x, 300), *TRUTH.moments(x), np.trace(TRUTH.b))
    assert score < 1.0
    assert ((model.mean(x) - TRUTH.moments(x)[0]) ** 2).sum(axis=1).mean() < 0.01 * np.trace(TRUTH.b)


def test_gaussian_density(model, rng):
    x = TRUTH.source(400, rng)
    y = TRUTH.sample(x, 1, rng)[:, 0]
    exact = model.log_prob(x, y)
    assert np.abs(exact - TRUTH.log_prob(x, y)).mean() < 0.25


@pytest.mark.slow
def test_the_flow_alone_learns_the_gaussian_conditionals(rng):
    # By default a fitted Gaussian leaves the flow nothing to learn here. The published network has none.
    truth = Gaussians.random(2)
    model = sg.GENOT(
        epsilon=truth.epsilon,
        scale_cost=1.0,
        network="paper",
        width=32,
        n_steps=1000,
        pairs_per_step=256,
        learning_rate=2e-3,
    )
    model.fit(truth.source(1500, rng), truth.target(1500, rng))
    x = truth.source(100, rng)
    y = truth.sample(x, 1, rng)[:, 0]
    assert not model.fitted.flow.is_gaussian
    assert sg.metrics.cbw_uvp(model.sample(x, 200), *truth.moments(x), np.trace(truth.b)) < 2
    assert np.abs(model.log_prob(x, y) - truth.log_prob(x, y)).mean() < 0.4


def test_density_of_a_two_peaked_law_integrates_to_one_and_matches_samples(rng):
    x, y = rng.normal(size=(600, 2)), blobs([[0, -2], [0, 2]], [150, 450], rng)[0]
    x[:, 1] = 0
    model = sg.GENOT(epsilon=0.03).fit(x, y)
    grid = np.stack(np.meshgrid(*[np.arange(-4, 4, 0.08)] * 2), axis=-1).reshape(-1, 2)
    mass = np.exp(model.log_prob(np.zeros_like(grid), grid)) * 0.08**2
    assert mass.sum() == pytest.approx(1, abs=0.03)
    assert mass[grid[:, 1] > 0].sum() == pytest.approx(0.75, abs=0.07)
    assert (model.sample([[0, 0]], 4000)[0, :, 1] > 0).mean() == pytest.approx(mass[grid[:, 1] > 0].sum(), abs=0.04)
    assert mass[np.abs(grid[:, 1]) < 0.8].sum() < 0.05
    drawn = model.sample(np.zeros((500, 2)))[:, 0]
    noise = model.log_prob(0 * drawn, drawn, exact=False) - model.log_prob(0 * drawn, drawn)
    assert abs(noise.mean()) < 0.02 and 0 < noise.std() < 0.3


def test_unbalanced_gaussians(rng):
    truth = Gaussians(np.diag([1.0, 0.5]), np.diag([0.6, 1.2]), np.array([1.5, 0.0]), 1.0)
    mean, covariance, mass = truth.unbalanced(0.8)
    model = sg.GENOT(epsilon=1.0, scale_cost=1.0, tau_a=0.8, tau_b=0.8)
    model.fit(truth.source(2800, rng), truth.target(2800, rng))
    x, y = truth.source(20_000, rng), truth.target(20_000, rng)
    eta = model.source_weight(x).astype(float)
    kept = rng.choice(x, 20_000, p=eta / eta.sum())
    assert sg.metrics.bw_uvp(np.hstack([kept, model.sample(kept)[:, 0]]), mean, covariance) < 0.5
    assert eta.mean() == pytest.approx(1, abs=0.05)
    assert np.average(y, axis=0, weights=model.target_weight(y)) == pytest.approx(mean[2:], abs=0.08)
    assert model.diagnostics["mass"] == pytest.approx(mass, rel=0.05)


@pytest.mark.filterwarnings("ignore:The orientation is ambiguous")
def test_quadratic_gaussians_reach_the_optimal_cost_and_say_that_mirrors_tie(rng):
    x, y = rng.normal(size=(1400, 2)) * [1.5, 1], rng.normal(size=(1400, 2)) * [0.8, 1.3]
    x, y = x - x.mean(axis=0), y - y.mean(axis=0)
    model = sg.GENOT(alpha=1, cost="inner_product", epsilon=0.5, scale_cost=1.0, n_starts=4).fit(x, y)
    partners = model.sample(x)[:, 0]
    reached = ((x @ x.T - partners @ partners.T) ** 2).mean()
    assert reached == pytest.approx(quadratic_optimum(x.var(axis=0), y.var(axis=0), 0.5), rel=0.12)
    assert model.diagnostics["orientation_ambiguous"]


@pytest.mark.parametrize("alpha", [0, 0.5])
def test_a_cluster_without_a_partner_loses_its_mass(alpha, rng):
    centres = [[0, 0], [4, 0], [1, 7]]
    x, y = blobs(centres, 110, rng)[0], blobs(centres[:2], 160, rng)[0]
    shared = (x, y) if alpha else ()
    model = sg.GENOT(alpha=alpha, tau_a=0.8, tau_b=0.8).fit(x, y, *shared)
    new, labels = blobs(centres, 100, rng)
    weights = model.source_weight(new)
    assert weights[labels == 2].mean() < 0.1 * weights[labels < 2].mean()
    assert [weights[labels == k].mean() for k in (0, 1)] == pytest.approx([1.5, 1.5], abs=0.3)


def test_geodesic_plan_stays_on_the_sheet(rng):
    x, y = rolled_sheet(340, 5, 13, rng), rolled_sheet(340, 9, 15, rng)
    order = {}
    for cost in ("sq_euclidean", "geodesic"):
        plan = sg.metrics.discrete_plan(x, y, cost=cost, n_neighbors=10)
        order[cost] = np.corrcoef(np.hypot(*x.T[:2]), plan @ np.hypot(*y.T[:2]))[0, 1]
    assert order["geodesic"] > 0.95
    assert order["sq_euclidean"] < 0.8


def test_quadratic_problem_orients_real_cell_lines(data_folder, rng):
    x, y = (sg.read(data_folder / f"translation/snare_cell_lines/{name}.h5ad").X for name in ("atac", "rna"))
    x, y = (part / np.linalg.norm(part, axis=1, keepdims=True) for part in (x, y))
    model = sg.GENOT(alpha=1).fit(rng.permutation(x), rng.permutation(y))
    assert sg.metrics.foscttm(model.mean(x), y) <= 0.16
    assert not model.diagnostics["orientation_ambiguous"]
