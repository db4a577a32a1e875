"""The check of a slide of spots: proportions that mean something predict genes that they were not estimated from."""

import numpy as np
from scipy import sparse

from scgenot._validation import Seed, as_generator
from scgenot.checks.verdict import Evidence
from scgenot.constants import spots as constants
from scgenot.problems.mapping.spots.mixture import Mixture, fit_mixture
from scgenot.problems.mapping.spots.signatures import TINY, as_counts, fit_signatures, sample_rows, shares
from scgenot.stats.resampling import permutation_pvalue

_NAME = "held-out genes"
_ADVICE = "Check that the reference is of the same tissue as the slide, and that their genes match."


def check_spots(
    spots: sparse.csr_array, cells: sparse.csr_array, codes: np.ndarray, n_types: int, *, rng: Seed = 0
) -> Evidence:
    """Check that the proportions predict held-out genes across spots, beyond chance and by a fair share of the most."""
    generator = as_generator(rng)
    signatures = fit_signatures(spots, cells, codes, n_types, rng=generator)
    counts = as_counts(sample_rows(spots, signatures.genes, constants.CHECK_SPOTS, generator))
    evidence = Evidence()
    n_spots, n_genes = counts.shape
    if n_spots < constants.MIN_CHECK_SPOTS or n_genes < constants.MIN_CHECK_GENES:
        reason = f"{n_spots} spots with {n_genes} shared genes are too few to test the proportions on held-out genes"
        evidence.not_run(_NAME, reason, needed=True)
        return evidence

    mixture = fit_mixture(counts, signatures, constants.QUICK_STEPS, adapt=False)
    folds = generator.permutation(n_genes) % constants.GENE_FOLDS
    depths = counts.sum(axis=1)
    measured = _standardised(shares(counts), depths)
    predicted = _standardised(_held_out_predictions(mixture, counts, folds), depths)

    correlations = measured.T @ predicted
    mean_r = float(correlations.diagonal().mean())
    genes = np.arange(n_genes)
    null = np.array([correlations[genes, generator.permutation(genes)].mean() for _ in range(constants.PERMUTATIONS)])
    pvalue = permutation_pvalue(mean_r, null)
    skill = float(np.clip((mean_r - null.mean()) / (_ceiling(measured, folds) + TINY), 0, 1))

    evidence.scores |= {"held_out_r": mean_r, "held_out_pvalue": pvalue, "held_out_skill": skill}
    _conclude(evidence, skill, pvalue, _skill_beyond_first_axis(measured, predicted, folds))
    return evidence


def _conclude(evidence: Evidence, skill: float, pvalue: float, further_skill: float) -> None:
    finding = f"the proportions predict held-out genes {skill:.0%} as well as the slide's other genes do"
    if pvalue > constants.SIGNIFICANCE:
        evidence.failed(_NAME, "the proportions predict held-out genes no better than chance", _ADVICE)
    elif skill < constants.MIN_SKILL:
        evidence.failed(_NAME, f"{finding}, which is as with a reference of another tissue", _ADVICE)
    elif skill < constants.TRUSTED_SKILL:
        evidence.doubted(_NAME, f"{finding}, so the reference may lack types or states of the slide")
    elif further_skill < constants.MIN_SKILL:
        evidence.doubted(_NAME, f"{finding}, but only by one contrast between types, which another tissue can have too")
    else:
        evidence.passed(_NAME, finding)


def _skill_beyond_first_axis(measured: np.ndarray, predicted: np.ndarray, folds: np.ndarray) -> float:
    """The share of the ceiling that is reached once the predictions' first principal component is taken out."""
    axis = np.linalg.svd(predicted, full_matrices=False)[0][:, :1]
    measured = _unit_columns(measured - axis @ (axis.T @ measured))
    predicted = _unit_columns(predicted - axis @ (axis.T @ predicted))
    mean_r = (measured * predicted).sum(axis=0).mean()
    return float(mean_r / (_ceiling(measured, folds) + TINY))


def _held_out_predictions(mixture: Mixture, counts: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """Each marker's share of each spot, by the proportions that the markers of the other folds give."""
    predicted = np.empty(counts.shape)
    for fold in range(constants.GENE_FOLDS):
        is_held_out = folds == fold
        predicted[:, is_held_out] = mixture.using(~is_held_out).rna_shares(counts) @ mixture.profiles[:, is_held_out]
    return predicted


def _standardised(gene_shares: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Square roots, with each gene centred, freed of its trend with depth, and of length 1."""
    values = np.sqrt(gene_shares, dtype=np.float64)
    design = np.vander(np.log(depths, dtype=np.float64), 3)
    residuals = values - design @ np.linalg.lstsq(design, values)[0]
    return _unit_columns(residuals)


def _unit_columns(values: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(values, axis=0)
    return np.asarray(values / np.where(lengths > np.sqrt(TINY), lengths, np.inf))


def _ceiling(measured: np.ndarray, folds: np.ndarray) -> float:
    """The genes' mean correlation with their best fit from the principal components of the other folds."""
    from sklearn.utils.extmath import randomized_svd

    explained = np.empty(len(folds))
    for fold in range(constants.GENE_FOLDS):
        is_held_out = folds == fold
        components, _, _ = randomized_svd(measured[:, ~is_held_out], constants.CEILING_COMPONENTS, random_state=0)
        explained[is_held_out] = ((components.T @ measured[:, is_held_out]) ** 2).sum(axis=0)
    by_chance = constants.CEILING_COMPONENTS / len(measured)
    return float(np.sqrt(np.maximum(explained - by_chance, 0)).mean())
