"""The checks of a translation, from the unpaired data alone, or from what the user knows of it."""

import numpy as np

from scgenot.checks.fit import check_fit
from scgenot.checks.verdict import Evidence
from scgenot.constants import translation as constants
from scgenot.core.model import GENOT
from scgenot.core.neighbors import closest
from scgenot.core.ot.costs import unit_rows
from scgenot.pp import joint_embedding
from scgenot.problems.translation.agreement import Agreement
from scgenot.problems.translation.alignment import Alignment
from scgenot.problems.translation.profiles import averaging_matrix
from scgenot.problems.translation.sample import Sample
from scgenot.stats.discoveries import FDR
from scgenot.stats.resampling import permutation_pvalue

_ADVICE = (
    "Check that both sides hold the same tissue and that their genes match, or add known pairs or labels. "
    "If the source is a sorted sample, keep only those cell types in the target."
)


def check_link(alignment: Alignment, *, by_shape: bool) -> Evidence:
    """Check the way that the sides were tied together. A match `by_shape` makes no use of their features."""
    evidence = Evidence()
    pairs = alignment.known.as_pairs()
    if pairs is not None:
        source_rows, target_rows = pairs.T
        x = alignment.source.corrected[source_rows]
        y = alignment.target.corrected[target_rows]
        _check_known_cells(evidence, x, y)

    if alignment.comparison is None or by_shape:
        reason = "no shared features could test the match, and the shape of the data alone can swap whole cell types"
        evidence.not_run("agreement", reason, needed=pairs is None)
        return evidence

    agreement = alignment.comparison.agreement
    # The features do not decide where known cells or the user's embedding tie the sides together.
    decisive = pairs is None and alignment.by_features
    evidence.scores |= _agreement_scores(agreement)
    _check_agreement(evidence, agreement, decisive=decisive)
    if not agreement.absent:
        if decisive:
            _check_sign(evidence, agreement)
        _check_sorted_source(evidence, agreement)
    return evidence


def check_result(model: GENOT, reached: float, unmatched: np.ndarray | None, *, forced: bool) -> Evidence:
    """Check the fit, the share of the target that is `reached`, and the unmatched cells.

    The plan is `forced` if it took the sides' proportions to be the same, though they are not.
    """
    evidence = check_fit(model)
    _check_coverage(evidence, reached)
    if forced:
        evidence.doubted("composition", "the sides differ in composition, and were matched as if they did not")
    _check_unmatched(evidence, unmatched)
    return evidence


def coverage(samples: np.ndarray, target: Sample, weights: np.ndarray) -> float:
    """The share of the target, under the `weights` of its usable cells, whose cluster gets enough of the `samples`."""
    clustering = target.clustering
    _, codes = np.unique(clustering.kmeans_codes(clustering.points), return_inverse=True)
    # Conditional samples are not batch-corrected, so all cells go to their nearest centre in the model's coordinates.
    points = target.points[target.usable[clustering.rows]]
    centres = averaging_matrix(codes) @ points
    weights = weights[clustering.rows]
    expected = np.bincount(closest(points, centres), weights, len(centres)) / weights.sum()

    samples = samples.reshape(-1, samples.shape[2])
    received = np.bincount(closest(samples, centres), minlength=len(centres)) / len(samples)
    return float(expected[received >= constants.REACHED_SHARE * expected].sum())


def match_weight(alignment: Alignment, evidence: Evidence, *, by_shape: bool) -> float:
    """The shrinkage weight of the match in a label's probability. The target's shares of the labels get the rest."""
    checks = evidence.checks
    if any(check.name == "input" and check.limit == "untrusted" for check in checks):
        return constants.UNSUPPORTED_WEIGHT
    if any(check.name == "known cells" and check.status == "passed" for check in checks):
        return 1.0
    if by_shape or not alignment.estimable:
        return constants.UNSUPPORTED_WEIGHT
    return 1.0


def _agreement_scores(agreement: Agreement) -> dict[str, float]:
    """The entries of ``diagnostics``."""
    whole_score = agreement.score
    if agreement.part is not None:
        whole_score = agreement.score - agreement.part_gain
    whole_score = max(whole_score, 1e-3)
    return {
        "link_sign": agreement.sign,
        "agreement": float(agreement.score),
        "agreement_z": float(agreement.excess / max(agreement.null.std(), 1e-9)),
        "mirror_margin": float(agreement.score - agreement.opposite_score),
        "stability": agreement.stability,
        # The agreement with the whole target, and that of its best part over it.
        "resemblance": float(whole_score),
        "sortedness": float(1 + agreement.part_gain / whole_score),
    }


def _check_agreement(evidence: Evidence, agreement: Agreement, *, decisive: bool) -> None:
    figures = f"r = {agreement.score:.2f}, and {agreement.null.mean():.2f} by chance"
    if agreement.absent:
        text = f"matched cells hardly agree in features that were left out of the matching ({figures})"
        if decisive:
            evidence.failed("agreement", text, _ADVICE)
        else:
            evidence.doubted("agreement", text)
    elif agreement.significant:
        evidence.passed("agreement", f"matched cells agree in features that were left out of the matching ({figures})")
    else:
        evidence.doubted("agreement", f"the shared features do not agree enough to rule out chance ({figures})")


def _check_sign(evidence: Evidence, agreement: Agreement) -> None:
    if agreement.symmetric:
        text = "the populations match about as well with high and low values swapped, as just two cell types would"
        evidence.doubted("sign of the link", text)
    else:
        evidence.passed("sign of the link", "the populations match clearly worse with high and low values swapped")


def _check_sorted_source(evidence: Evidence, agreement: Agreement) -> None:
    if agreement.part is None:
        evidence.passed("sorted source", "no part of the target fits clearly better than the whole")
    else:
        evidence.doubted("sorted source", "the source seems to be a sorted part of the target, and was matched to that")


def _check_known_cells(evidence: Evidence, x: np.ndarray, y: np.ndarray) -> None:
    """A permutation test of whether a cross-validated regression predicts each row of `y` from that of `x`."""
    x = joint_embedding.whitening(x)(x)
    y = joint_embedding.whitening(y)(y)
    folds = np.arange(len(x)) % constants.N_FOLDS
    predicted = np.empty_like(y)
    for fold in range(constants.N_FOLDS):
        held_out = folds == fold
        coefficients = x[~held_out].T @ y[~held_out]
        predicted[held_out] = x[held_out] @ coefficients
    predicted = unit_rows(predicted)
    y = unit_rows(y)

    def mean_cosine(truth: np.ndarray) -> float:
        return float((predicted * truth).sum(axis=1).mean())

    rng = np.random.default_rng(0)
    score = mean_cosine(y)
    null = np.array([mean_cosine(rng.permutation(y)) for _ in range(constants.N_PAIR_PERMUTATIONS)])
    evidence.scores["known_agreement"] = score
    subject = "known pairs or labels that were left out"
    if permutation_pvalue(score, null) <= FDR:
        evidence.passed("known cells", f"{subject} are found again (r = {score:.2f})")
    else:
        text = f"{subject} are found no better than by chance (r = {score:.2f})"
        evidence.failed("known cells", text, "Check that they name the same cells or types on both sides.")


def _check_coverage(evidence: Evidence, reached: float) -> None:
    evidence.scores["coverage"] = reached
    if reached < constants.MIN_COVERAGE:
        evidence.failed("coverage", f"translated cells reach only {reached:.0%} of the target", _ADVICE)
    else:
        evidence.passed("coverage", f"translated cells reach {reached:.0%} of the target")


def _check_unmatched(evidence: Evidence, unmatched: np.ndarray | None) -> None:
    if unmatched is None:
        evidence.not_run("unmatched cells", "it needs shared features that agree", needed=False)
        return
    share = float((unmatched > 0.5).mean())
    evidence.scores["unmatched"] = share
    if share > constants.NEGLIGIBLE_SHARE:
        evidence.doubted("unmatched cells", f"about {share:.0%} of the source resembles nothing in the target")
    else:
        evidence.passed("unmatched cells", "nearly all source cells have similar cells in the target")
