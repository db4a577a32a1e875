"""The learnt potential: used where plans are sharp and held-out cells confirm it, and nowhere else."""

import numpy as np
import pytest

import scgenot as sg
from benchmarks.known import Mixtures
from scgenot.core.ot import pairs
from scgenot.core.ot.potential import learn_potential

QUICK = {"scale_cost": 1.0, "batch_size": 1024, "n_couplings": 2}


def test_the_potential_is_the_true_plan(rng):
    truth = Mixtures(16, 0.1)
    y = truth.target(20_000, rng)
    centre = y.mean(axis=0)
    potential = learn_potential(truth.source(20_000, rng), y - centre, 0.2, rng)
    x = np.repeat(truth.source(100, rng), 500, axis=0)
    samples = centre + potential.sample(x, potential.source_logits(x), rng).reshape(100, 500, -1)
    assert sg.metrics.cbw_uvp(samples, *truth.moments(x[::500]), y.var(axis=0).sum()) < 1


@pytest.mark.parametrize("shape", ["sphere", "heavy tails", "constant column"])
def test_a_target_that_no_mixture_describes_gets_none(shape, rng):
    x, y = rng.standard_normal((2, 10_000, 8), np.float32)
    if shape == "sphere":
        y /= np.linalg.norm(y, axis=1, keepdims=True)
    elif shape == "heavy tails":
        y = y**3
    else:
        y[:, 0] = 0
    assert learn_potential(x, y - y.mean(axis=0), 0.05, rng) is None


def test_a_rare_population_that_the_mixture_misses_turns_it_away(rng):
    x, y = rng.standard_normal((2, 20_000, 10), np.float32)
    assert learn_potential(x, y, 0.2, rng) is not None
    x[:40, 0] += 8
    y[:40, :2] += [8, 6]
    assert learn_potential(x - x.mean(axis=0), y - y.mean(axis=0), 0.2, rng) is None


@pytest.mark.slow
def test_a_sharp_plan_is_far_more_exact_with_it(rng):
    truth = Mixtures(32, 0.1)
    x = truth.source(20_000, rng)
    y = truth.target(20_000, rng)
    new = truth.source(200, rng)
    errors = {}
    for potential in (True, False):
        model = sg.GENOT(epsilon=0.2, potential=potential, **QUICK).fit(x, y)
        error = sg.metrics.cbw_uvp(model.sample(new, 300), *truth.moments(new), y.var(axis=0).sum())
        errors[model.diagnostics["coupling"]] = error
    assert errors["learnt potential"] < 0.3 * errors["discrete"]


@pytest.mark.parametrize("options", [{"epsilon": 8.0}, {"epsilon": 0.2, "tau_a": 0.999}])
def test_no_time_goes_into_it_for_a_blurred_or_unbalanced_plan(options, monkeypatch, rng):
    monkeypatch.setattr(pairs, "learn_potential", None)
    truth = Mixtures(6, 1)
    model = sg.GENOT(**options, **QUICK).fit(truth.source(11_000, rng), truth.target(11_000, rng))
    assert model.diagnostics["coupling"] == "discrete"
