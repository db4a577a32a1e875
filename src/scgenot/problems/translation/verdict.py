"""Whether a translation can be trusted, judged from the unpaired data alone."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from scgenot.checks.fit import check_fit
from scgenot.checks.verdict import Evidence, Verdict
from scgenot.core.costs import sq_euclidean, unit_rows
from scgenot.core.couplings import sinkhorn
from scgenot.core.model import GENOT
from scgenot.core.neighbors import closest
from scgenot.core.subproblem import Subproblem
from scgenot.core.subsample import cluster, spread_subset, survey
from scgenot.pp import shared
from scgenot.pp.link import Link
from scgenot.problems.translation.resemblance import SORTED

# Enough for an agreement of 0.08 to be three standard errors.
_ANCHORS = 1408
# About that of the linear term of the fit itself.
_BLUR = 0.05
# Between what real pairs of assays gave, and what shuffled genes and other tissues did.
_LEAST_AGREEMENT, _LEAST_SCORE, _LEAST_STABILITY, _LEAST_COVERAGE = 0.08, 3.0, 0.3, 0.8
#: The mirror margin that settles the sign of the link. Two types, or unrelated samples, stay well within it.
CLEAR_MARGIN = 0.1
# Just beyond what the equal and the skewed samples of the tuned cases gave.
_CLEARLY_MIRRORED, _CLEARLY_SORTED, _LEAST_RESEMBLANCE, _MOST_UNMATCHED = -0.04, 1.25, 0.06, 0.05
_ADVICE = "Check that both sides hold the same tissue and that their genes match, or add known pairs or labels."


@dataclass(frozen=True)
class LinkScores:
    """What the shared features say of the match. Too few of them leave the last two unmeasured."""

    link_sign: float
    mirror_margin: float
    agreement: float
    agreement_z: float
    stability: float
    resemblance: float | None = None
    sortedness: float | None = None

    @property
    def credit(self) -> float:
        """How much of a label's probability the match may claim: 1, or less the more clearly it failed its tests."""
        return float(np.clip(min(self.agreement / _LEAST_AGREEMENT, self.stability / _LEAST_STABILITY), 0, 1) ** 2)


def cross_validate(x: np.ndarray, y: np.ndarray, link: Link) -> tuple[float, float, float]:
    """Match the cells without some of the shared features, and see whether matched cells agree in those.

    ``agreement`` is the correlation of the held-out features between matched cells, each feature first regressed on its
    own side's coordinates to take out noise. ``agreement_z`` compares it with that of wrongly paired features.
    ``stability`` is the correlation between the predictions that different features and starts give.
    """
    rng, sides = np.random.default_rng(0), ((x, link.source), (y, link.target))
    white = [shared.whitening(points[side.rows])(points[side.rows]) for points, side in sides]
    left, right = (shared.loadings(own, side.values) for own, (_, side) in zip(white, sides, strict=True))
    rows, columns = (spread_subset(own, _ANCHORS, rng) for own in white)
    x_white, y_white, y_own = white[0][rows], white[1][columns], y[link.target.rows][columns]
    n_folds = 2 if len(link.names) >= 100 else 5
    folds = np.argsort(np.argsort(link.names, kind="stable")) % n_folds
    a, b = np.full(len(rows), 1 / len(rows)), np.full(len(columns), 1 / len(columns))
    gain = spread = size = 0.0
    predictions = []
    for fold in range(n_folds):
        held = folds == fold
        maps = shared.canonical(left[:, ~held] @ right[:, ~held].T)
        cost = sq_euclidean(unit_rows(x_white @ maps[0]), unit_rows(y_white @ maps[1]))
        plan = sinkhorn.solve(cost / (cost.mean() or 1.0), a, b, _BLUR, tolerance=1e-2).conditional
        predictions.append((plan @ y_own - y_own.mean(axis=0)).ravel())
        own, moved = left[:, held], (x_white.T @ (plan @ y_white) / len(rows)) @ right
        gain += (own * (moved[:, held] - moved.mean(axis=1, keepdims=True))).sum()
        spread += (own * (np.atleast_2d(np.cov(moved)) @ own)).sum()
        size += np.linalg.norm(own) * np.linalg.norm(moved[:, held])
    stability = np.mean([unit_rows(first) @ unit_rows(second) for first, second in combinations(predictions, 2)])
    return float(gain / (size or 1)), float(gain / np.sqrt(spread or 1)), float(stability)


def coverage(model: GENOT, subproblem: Subproblem) -> float:
    """The share of the target's mass whose cluster gets at least a third of its due of the translated cells."""
    rng, x, y = np.random.default_rng(0), subproblem.source.points, subproblem.target.points
    rows = survey(y, 5000, rng)
    centres, labels = cluster(y[rows], int(np.clip(len(y) // 50, 1, 20)), rng)
    samples = model.sample(x[np.resize(survey(x, 2048, rng), 2048)], 1, rng)[:, 0]
    due = np.bincount(labels, subproblem.target.masses[rows]) / subproblem.target.masses[rows].sum()
    return float(due[np.bincount(closest(samples, centres), minlength=len(due)) / len(samples) >= due / 3].sum())


def judge(
    model: GENOT,
    subproblem: Subproblem,
    link: LinkScores | None,
    unmatched: float | None,
    *,
    forced: bool,
    by_shape: bool,
) -> Verdict:
    """The verdict. The plan is `forced` if it took the compositions to be the same, though they are not.

    A match `by_shape` alone cannot be tested, and whenever the shares differ it may swap whole cell types.
    """
    scores = {"coverage": coverage(model, subproblem), "unmatched": unmatched} | ({} if link is None else vars(link))
    evidence = Evidence(scores={name: value for name, value in scores.items() if value is not None})
    if link is None:
        evidence.not_run("agreement", "no shared features were kept out to test it", needed=True)
    else:
        _check_link(evidence, link)
        _check_sorting(evidence, link, len(subproblem.source) * len(subproblem.target))
    reached = evidence.scores["coverage"]
    if reached < _LEAST_COVERAGE:
        evidence.failed("coverage", f"only {reached:.0%} of the target is reached", _ADVICE)
    else:
        evidence.passed("coverage", f"{reached:.0%} of the target is reached")
    if forced:
        evidence.doubted("composition", "the sides differ in composition, and were matched as if they did not")
    if unmatched is not None and unmatched > _MOST_UNMATCHED:
        evidence.doubted("unmatched cells", f"about {unmatched:.0%} of the source resembles nothing in the target")
    credit = 0.5 if by_shape else 1.0 if link is None else link.credit
    return replace((evidence + check_fit(model)).conclude("This translation"), credit=credit)


def _check_link(evidence: Evidence, link: LinkScores) -> None:
    if link.agreement < _LEAST_AGREEMENT:
        text = f"matched cells hardly agree in features that were kept out (r = {link.agreement:.2f})"
        evidence.failed("agreement", text, _ADVICE)
    elif link.agreement_z < _LEAST_SCORE:
        evidence.not_run("agreement", "too few shared features could test it", needed=True)
    else:
        evidence.passed("agreement", f"shared features that were kept out agree (r = {link.agreement:.2f})")
    if link.stability < _LEAST_STABILITY:
        evidence.failed("stability", f"different features give different matches (r = {link.stability:.2f})", _ADVICE)
    else:
        evidence.passed("stability", f"different features give the same matches (r = {link.stability:.2f})")
    if link.mirror_margin < _CLEARLY_MIRRORED:
        text = "the populations fit better if one side's shared features fall where the other's rise"
        evidence.failed("sign of the link", text, _ADVICE)
    elif link.mirror_margin < CLEAR_MARGIN:
        text = "its populations fit hardly better than their mirror images, so the link may have the other sign"
        evidence.doubted("sign of the link", text)
    else:
        evidence.passed("sign of the link", "the populations fit clearly better than their mirror images")


def _check_sorting(evidence: Evidence, link: LinkScores, n_pairs: int) -> None:
    # Sampling noise lowers the resemblance of any two samples of less than a few thousand cells.
    precision = min(1, (n_pairs / 2000**2) ** 0.25)
    if link.sortedness is None or link.resemblance is None:
        evidence.not_run("sorted source", "too few shared features could show a sorted source", needed=True)
    elif link.sortedness > _CLEARLY_SORTED and link.resemblance * link.sortedness > 0.02:
        text = "the source seems to be one sorted part of the target, where composition is hard to estimate"
        evidence.failed("sorted source", text, "If the source was sorted, keep only those cell types in the target.")
    elif link.sortedness > SORTED or link.resemblance < _LEAST_RESEMBLANCE * precision:
        evidence.doubted("sorted source", "the source may be a sorted part of the target")
    else:
        evidence.passed("sorted source", "the source resembles the whole target, and not one part of it")
