"""Slides of spots: their proportions and intervals, telling them from single cells, and their check."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import scgenot as sg
from scgenot.pp.positions import Slides
from scgenot.problems.mapping.spots.checks import check_spots
from scgenot.problems.mapping.spots.deconvolution import Deconvolution
from scgenot.problems.mapping.spots.detection import detect_mixtures, is_grid
from scgenot.stats.correlation import column_correlations

N_TYPES = 6


def simulate(cells_per_spot, n_spots=400):
    """The arguments of a fit, the true proportions and the positions."""
    slide, reference = sg.datasets.simulate_slides(n_spots, cells_per_spot=cells_per_spot, n_reference=600)
    true_cells = slide.obsm["true_cells"]
    codes = pd.Categorical(reference.obs["cell_type"], true_cells.columns).codes.astype(np.int64)
    arrays = (sparse.csr_array(slide.X), sparse.csr_array(reference[:, slide.var_names].X), codes, N_TYPES)
    return arrays, true_cells.to_numpy() / cells_per_spot, slide.obsm["spatial"]


def one_slide(positions):
    return Slides(positions=positions, codes=np.zeros(len(positions), np.int64), names=["slide"])


def is_held(proportions, truth):
    return (proportions.lower - 1e-6 <= truth) & (truth <= proportions.upper + 1e-6)


@pytest.fixture(scope="module")
def tissue():
    return simulate(8)


@pytest.fixture(scope="module")
def fitted(tissue):
    (spots, *reference), _, _ = tissue
    return Deconvolution.fit(spots[::2], *reference)


def test_unseen_spots_get_their_proportions_and_intervals_that_hold(tissue, fitted):
    (spots, *_), truth, _ = tissue
    proportions = fitted(spots[1::2])
    truth = truth[1::2]
    correlations = column_correlations(proportions.values, truth)

    np.testing.assert_allclose(proportions.values.sum(axis=1), 1, atol=1e-5)
    assert correlations.mean() > 0.85
    assert np.abs(fitted.expected_r - correlations).mean() < 0.12
    assert (proportions.lower <= proportions.values).all()
    assert (proportions.values <= proportions.upper).all()
    assert is_held(proportions, truth)[truth > 0].mean() > 0.9
    assert is_held(proportions, truth)[truth == 0].mean() > 0.9
    assert (proportions.upper - proportions.lower).mean() < 0.4


def test_strong_platform_effects_are_allowed_for(tissue):
    (spots, *reference), truth, _ = tissue
    effects = np.random.default_rng(0).choice([1, 3, 10, 30], spots.shape[1])
    distorted = sparse.csr_array(spots * effects)
    values = Deconvolution.fit(distorted, *reference)(distorted).values
    assert column_correlations(values, truth).mean() > 0.83


def test_proportions_are_nearer_those_of_cells_than_of_rna():
    rng = np.random.default_rng(0)
    means = rng.gamma(0.5, 4, (2, 60)) * [[1], [6]]
    codes = np.arange(200) % 2
    n_small = rng.integers(0, 11, 300)
    spots = sparse.csr_array(rng.poisson(np.column_stack([n_small, 10 - n_small]) @ means))
    deconvolution = Deconvolution.fit(spots, sparse.csr_array(rng.poisson(means[codes])), codes, 2)
    values = deconvolution(spots).values
    error = np.abs(values[:, 0] - n_small / 10).mean()
    rna_error = np.abs(deconvolution.rna_shares(values)[:, 0] - n_small / 10).mean()
    assert error < 0.7 * rna_error


def test_scaled_values_give_the_proportions_of_their_counts(tissue, fitted):
    (spots, *_), _, _ = tissue
    scaled = sparse.csr_array(spots / spots.sum(axis=1)[:, None] * 1e4)
    np.testing.assert_allclose(fitted(scaled).values, fitted(spots).values, atol=1e-4)


def test_shallow_spots_get_wider_intervals_and_empty_ones_say_nothing(tissue, fitted):
    (spots, *_), truth, _ = tissue
    counts = np.random.default_rng(0).binomial(spots.toarray().astype(int), 0.02)
    counts[0] = 0
    shallow = fitted(sparse.csr_array(counts))
    deep = fitted(spots)

    assert (shallow.upper - shallow.lower).mean() > 1.2 * (deep.upper - deep.lower).mean()
    assert is_held(shallow, truth)[truth > 0].mean() > 0.88
    assert (shallow.lower[0] == 0).all()
    assert (shallow.upper[0] == 1).all()
    assert shallow.values[0].sum() == pytest.approx(1, abs=1e-5)


def test_genes_that_were_not_measured_are_not_taken_for_zeros(tissue, fitted):
    (spots, *_), truth, _ = tissue
    present = np.arange(spots.shape[1]) < 30
    partial = sparse.csr_array(spots * present)
    told = fitted(partial, present)
    assert np.abs(told.values - truth).mean() < 0.8 * np.abs(fitted(partial).values - truth).mean()
    assert is_held(told, truth)[truth > 0].mean() > 0.88


def test_a_type_that_cannot_be_told_from_another_is_named(tissue):
    (spots, cells, codes, _), _, _ = tissue
    codes = codes.copy()
    codes[np.flatnonzero(codes == 0)[::2]] = N_TYPES
    deconvolution = Deconvolution.fit(spots, cells, codes, N_TYPES + 1)
    assert deconvolution.mistaken_for[0] == N_TYPES
    assert deconvolution.mistaken_for[N_TYPES] == 0


def test_types_of_one_cell_or_none_and_few_genes_are_no_trouble(tissue):
    (spots, cells, codes, _), _, _ = tissue
    codes = codes.copy()
    codes[0] = N_TYPES
    proportions = Deconvolution.fit(spots[:5, :15], cells[:, :15], codes, N_TYPES + 2)(spots[:, :15])
    assert np.isfinite([proportions.values, proportions.lower, proportions.upper]).all()
    assert (proportions.values[:, -1] == 0).all()


def test_bad_input_is_refused(tissue, fitted):
    (spots, cells, codes, _), _, _ = tissue
    with pytest.raises(ValueError, match="negative or missing"):
        Deconvolution.fit(-spots, cells, codes, N_TYPES)
    with pytest.raises(ValueError, match="negative or missing"):
        fitted(-spots)
    with pytest.raises(ValueError, match="one type only"):
        Deconvolution.fit(spots, cells, 0 * codes, N_TYPES)
    with pytest.raises(ValueError, match="expressed both"):
        Deconvolution.fit(0 * spots, cells, codes, N_TYPES)
    with pytest.raises(ValueError, match="the fit had 100"):
        fitted(spots[:, :50])


@pytest.mark.parametrize("cells_per_spot", [1, 3, 10])
@pytest.mark.parametrize("on_grid", [False, True])
def test_expression_tells_mixtures_from_cells_wherever_they_lie(cells_per_spot, on_grid):
    arrays, _, _ = simulate(cells_per_spot)
    grid = np.indices((20, 20)).reshape(2, -1).T
    slides = one_slide(grid if on_grid else np.random.default_rng(0).random((400, 2)))
    assert is_grid(slides) == on_grid
    assert detect_mixtures(*arrays, slides).is_mixture == (cells_per_spot > 1)


def test_the_check_passes_the_right_reference_and_fails_shuffled_genes(tissue):
    (spots, cells, codes, _), _, _ = tissue
    rng = np.random.default_rng(0)
    renamed = cells[:, rng.permutation(cells.shape[1])]
    shuffled = sparse.csr_array(rng.permuted(spots.toarray(), axis=0))

    def word(spots, cells):
        return check_spots(spots, cells, codes, N_TYPES).conclude("This mapping").word

    assert word(spots, cells) == "trusted"
    assert word(spots, renamed) == "untrusted"
    assert word(shuffled, cells) == "untrusted"
    assert word(spots[:10], cells) == "unchecked"


@pytest.mark.slow
@pytest.mark.usefixtures("data_folder")
def test_real_slides_are_recognised_and_their_intervals_hold():
    from benchmarks.spatial import spots as benchmark

    for name, pair in benchmark.slides(seed=0):
        if name == "embryo, pools of 3":
            # A limit that the manual states: three neighbours are mostly of one type, and pass for one cell.
            assert benchmark.intervals(pair, 0)["coverage"] > 0.9
            continue
        assert all(benchmark.detections(pair, 0)), name
        if pair.is_mixture:
            assert benchmark.checks(pair, 0) == {"check passed": True, "passed, genes shuffled": 0}, name
        if pair.truth is not None:
            scores = benchmark.intervals(pair, 0)
            assert scores["coverage"] > 0.9, name
            assert scores["of types present"] > 0.8, name


@pytest.mark.slow
@pytest.mark.usefixtures("data_folder")
@pytest.mark.parametrize(("tissue_name", "least"), [("hypothalamus", 0.83), ("starmap", 0.6)])
def test_real_proportions_are_accurate(tissue_name, least):
    from benchmarks.spatial import cases
    from benchmarks.spatial import spots as benchmark

    case = cases.mixtures(tissue_name)
    pair = benchmark.Pair(slide=case.slide, reference=case.reference)
    arrays = pair.arrays()
    values = pd.DataFrame(Deconvolution.fit(*arrays)(arrays[0]).values, columns=pair.labels.categories)
    assert cases.mean_correlation(cases.by_broad_class(values, tissue_name), case.truth) > least


@pytest.mark.slow
@pytest.mark.usefixtures("data_folder")
def test_a_reference_of_another_tissue_fails():
    from benchmarks.spatial import spots as benchmark

    pairs = dict(benchmark.other_tissues())
    for name in ("pdac; hippocampus reference", "hippocampus; pdac reference", "STARmap; pancreas reference"):
        assert check_spots(*pairs[name].arrays()).conclude("This mapping").word == "untrusted", name
