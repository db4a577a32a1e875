"""The flow's samples and densities, against laws that no Gaussian fits. Its Gaussian alone must fail each test."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import scgenot as sg
from benchmarks.known import Mixtures, Planar
from scgenot.core.flow.integration import Rule
from scgenot.core.validation import ODE_TOLERANCE


def ring(y):
    return -(((np.linalg.norm(y, axis=1) - 2) / 0.15) ** 2) / 2


def skewed_arc(y):
    """Gumbel's law along a parabola."""
    along = 2 * (y[:, 0] + 1)
    return -along - np.exp(-along) - ((y[:, 1] - y[:, 0] ** 2 + 1) / 0.25) ** 2 / 2


LAWS = {
    "ring": lambda: (Planar(ring, 4.0), 4.0),
    "skewed arc": lambda: (Planar(skewed_arc, 6.0), 6.0),
    "five peaks": lambda: (Mixtures(6, 1), 2.0),
}


@pytest.fixture(scope="module", params=LAWS)
def case(request):
    truth, epsilon = LAWS[request.param]()
    rng = np.random.default_rng(0)
    model = sg.GENOT(epsilon=epsilon, scale_cost=1.0).fit(truth.source(3000, rng), truth.target(3000, rng))
    flow = model.fitted.flow
    zeros = {name: np.zeros_like(values) for name, values in flow.velocity.weights.items()}
    gaussian = replace(flow, velocity=replace(flow.velocity, weights=zeros))
    x = truth.source(400, rng).astype("float32")
    return SimpleNamespace(truth=truth, model=model, flow=flow, gaussian=gaussian, x=x)


def test_samples_have_each_cells_law(case, rng):
    x = case.x[:40]
    exact = case.truth.sample(x, 400, rng)

    def distance(samples):
        return np.mean([sg.metrics.energy_distance(*pair) for pair in zip(samples, exact, strict=True)])

    of_flow = distance(case.model.sample(x, 400))
    assert of_flow < 0.4 * distance(case.gaussian.sample(x, 400, rng))
    # The law of another cell is no substitute.
    assert of_flow < 0.1 * distance(np.roll(exact, 1, axis=0))


def test_samples_keep_out_of_the_gaps(case, rng):
    def log_density_of(samples):
        return case.truth.log_prob(case.x, samples[:, 0])

    floor = np.quantile(log_density_of(case.truth.sample(case.x, 1, rng)), 0.01)
    assert (log_density_of(case.model.sample(case.x)) < floor).mean() < 0.12
    assert (log_density_of(case.gaussian.sample(case.x, 1, rng)) < floor).mean() > 0.3


def test_densities_are_the_true_ones(case, rng):
    y = case.truth.sample(case.x, 1, rng)[:, 0].astype("float32")
    exact = case.truth.log_prob(case.x, y)
    divergence = (exact - case.model.log_prob(case.x, y)).mean()
    gaussian_divergence = (exact - case.gaussian.log_prob(case.x, y, True, rng)).mean()
    # A density that integrated to more than 1 would make it negative.
    assert -0.05 < divergence < 0.2 * gaussian_divergence


def test_the_mean_is_that_of_the_samples(case):
    x = case.x[:50]
    samples = case.model.sample(x, 1000)
    squared_errors = ((case.model.mean(x) - samples.mean(axis=1)) ** 2).sum(axis=1)
    assert squared_errors.mean() < 0.03 * samples.var(axis=1).sum(axis=1).mean()


def test_the_fitted_rule_is_exact_on_other_cells_and_noise(case, rng):
    noise = rng.standard_normal((len(case.x), 8, case.flow.n_outputs), np.float32)
    fine = replace(case.flow, rule=Rule.midpoint(48)).push_forward(case.x, noise)
    spread = np.sqrt(fine.var(axis=1, ddof=1).sum(axis=1)).mean()
    error = np.linalg.norm(case.flow.push_forward(case.x, noise) - fine, axis=2).mean()
    assert error < 1.3 * ODE_TOLERANCE * spread
