"""The test between replicates, where the truth is simulated."""

import numpy as np
import pytest
from scipy import stats

from scgenot.stats import proportions, replicates
from scgenot.stats.discoveries import qvalues
from scgenot.stats.errors import from_left_out
from scgenot.stats.resampling import bootstrap


def samples_of(cells, treated, blocks):
    return replicates.Samples(
        means=np.array([one.mean(axis=0) for one in cells]),
        squares=np.array([len(one) * one.var(axis=0) for one in cells]),
        sizes=np.array([len(one) for one in cells]),
        treated=np.array(treated, bool),
        blocks=np.array(blocks),
    )


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("between", [0, 0.3, 3])
def test_intervals_hold_at_their_level_however_much_replicates_differ(between, paired, rng):
    spreads, true = between * rng.lognormal(0, 0.7, 1500), rng.normal(size=1500)
    donors = 5 * paired * rng.normal(size=(3, 1500))
    cells = [
        donors[k % 3] + (k >= 3) * true + spreads * rng.normal(size=1500) + rng.normal(size=(size, 1500))
        for k, size in enumerate([10, 200, 40, 100, 15, 60])
    ]
    samples = samples_of(cells, np.arange(6) >= 3, np.arange(6) % 3 * paired)
    estimate = replicates.difference(samples, replicates=True).estimate
    for level in (0.5, 0.9):
        assert (np.abs(estimate.value - true) <= estimate.margin(level)).mean() == pytest.approx(level, abs=0.04)
    np.testing.assert_array_equal(np.abs(estimate.value) > estimate.margin(0.9), estimate.pvalues() < 0.1)


def test_between_cells_it_is_students_test(rng):
    control, treated = rng.normal(size=(2, 30, 20))
    estimate = replicates.difference(samples_of([control, treated], [0, 1], [0, 0]), replicates=False).estimate
    np.testing.assert_allclose(estimate.pvalues(), stats.ttest_ind(treated, control).pvalue, rtol=1e-6)


def test_one_feature_of_large_samples_gets_about_the_t_test_of_their_means(rng):
    means = np.array([0, 1, 0.4, 2, 2.5, 1.7])
    cells = [mean + rng.normal(size=(5000, 1)) for mean in means]
    estimate = replicates.difference(samples_of(cells, np.arange(6) >= 3, [0] * 6), replicates=True).estimate
    assert estimate.pvalues()[0] == pytest.approx(stats.ttest_ind(means[3:], means[:3]).pvalue, rel=0.25)


def test_a_stray_count_in_a_small_arm_or_in_a_sample_of_one_cell_is_no_finding():
    small = np.zeros((30, 2))
    small[0, 0] = 3
    estimate = replicates.difference(
        samples_of([np.zeros((3000, 2)), small], [0, 1], [0, 0]), replicates=False
    ).estimate
    assert estimate.pvalues()[0] > 0.2 and estimate.pvalues()[1] == 1 and estimate.margin(0.9)[1] == 0
    cells = [np.zeros((50, 1))] * 5 + [np.ones((1, 1))]
    assert (
        replicates.difference(samples_of(cells, np.arange(6) >= 3, [0] * 6), replicates=True).estimate.pvalues() > 0.1
    )


def test_errors_of_left_out_cases_give_intervals_that_hold_the_next(rng):
    predicted = rng.normal(size=2000)
    errors = np.abs(predicted) * rng.lognormal(-1, 0.5, 2000) * rng.normal(size=(11, 2000))
    estimate = from_left_out(predicted, (errors[1:] ** 2).mean(axis=0), 10, np.full(2000, 0.01))
    assert 0.88 < (np.abs(errors[0]) <= estimate.margin(0.9)).mean() < 0.96


def test_tests_that_did_not_run_do_not_count():
    np.testing.assert_allclose(qvalues(np.array([[0.01, np.nan], [0.5, np.nan]])), [[0.02, np.nan], [0.5, np.nan]])


@pytest.mark.parametrize("count", [0, 3, 20])
def test_wilsons_interval_is_scipys(count):
    expected = stats.binomtest(count, 20).proportion_ci(0.9, method="wilson")
    np.testing.assert_allclose(np.ravel(proportions.wilson(np.array([count / 20]), 20, 0.9)), expected, atol=1e-9)


def test_a_bootstrap_of_few_units_has_the_variance_of_their_mean(rng):
    values, units = np.repeat([0.0, 1, 5], 4), np.repeat([7, 8, 9], 4)
    means = [weights @ values / len(values) for weights in bootstrap(units, 4000, rng)]
    assert np.std(means) == pytest.approx(stats.sem([0, 1, 5]), rel=0.05)
