"""Whether a translation can be trusted, judged from the unpaired data alone."""

from itertools import combinations
from typing import Any

import numpy as np

from scgenot.core.costs import sq_euclidean, unit_rows
from scgenot.core.couplings import sinkhorn
from scgenot.core.legs import Leg
from scgenot.core.model import GENOT
from scgenot.core.neighbors import closest
from scgenot.core.strata import cluster, spread_subset
from scgenot.pp import shared
from scgenot.pp.link import Link
from scgenot.problems.translation.lineages import SORTED
from scgenot.problems.verdicts import conclude

_ANCHORS = 1408
_BLUR = 0.05
_LEAST_AGREEMENT, _LEAST_SCORE, _LEAST_STABILITY, _LEAST_COVERAGE = 0.08, 3.0, 0.3, 0.8
#: The mirror margin that settles the sign of the link. Two types, or unrelated samples, stay well within it.
CLEAR_MARGIN = 0.1
_CLEARLY_MIRRORED, _CLEARLY_SORTED, _LEAST_RESEMBLANCE, _MOST_UNMATCHED = -0.04, 1.25, 0.06, 0.05


def cross_validate(x: np.ndarray, y: np.ndarray, link: Link) -> dict[str, float]:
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
    return {
        "agreement": float(gain / (size or 1)),
        "agreement_z": float(gain / np.sqrt(spread or 1)),
        "stability": float(stability),
    }


def coverage(model: GENOT, leg: Leg) -> float:
    """The share of the target's mass whose cluster gets at least a third of its due of the translated cells."""
    rng, x, y = np.random.default_rng(0), leg.source.points, leg.target.points
    rows = rng.permutation(len(y))[:5000]
    centres, labels = cluster(y[rows], int(np.clip(len(y) // 50, 1, 20)), rng)
    samples = model.sample(x[rng.integers(len(x), size=2048)], 1, rng)[:, 0]
    due = np.bincount(labels, leg.target.masses[rows]) / leg.target.masses[rows].sum()
    return float(due[np.bincount(closest(samples, centres), minlength=len(due)) / len(samples) >= due / 3].sum())


def credit(checks: dict[str, float]) -> float:
    """How much of a label's probability the match may claim: 1, or less the more clearly it failed its tests."""
    passed = (checks.get("agreement", 1) / _LEAST_AGREEMENT, checks.get("stability", 1) / _LEAST_STABILITY)
    return float(np.clip(min(passed), 0, 1) ** 2)


def judge(checks: dict[str, float], diagnostics: dict[str, Any], *, forced: bool, by_shape: bool) -> dict[str, Any]:
    """The findings. The plan is `forced` if it took the compositions to be the same, though they are not.

    A match `by_shape` alone cannot be tested, and whenever the shares differ it may swap whole cell types.
    """
    faults, gaps = [], []
    advice = "Check that both sides hold the same tissue and that their genes match, or add known pairs or labels."
    if "agreement" in checks:
        if checks["agreement"] < _LEAST_AGREEMENT:
            faults.append(f"matched cells hardly agree in features that were kept out (r = {checks['agreement']:.2f})")
        if checks["stability"] < _LEAST_STABILITY:
            faults.append(f"different features give different matches (r = {checks['stability']:.2f})")
        if checks["mirror_margin"] < _CLEARLY_MIRRORED:
            faults.append("the populations fit better if one side's shared features fall where the other's rise")
    if checks.get("sortedness", 1) > _CLEARLY_SORTED and (checks["resemblance"] * checks["sortedness"] > 0.02):
        faults.append("the source seems to be one sorted part of the target, where composition is hard to estimate")
        advice = f"If the source was sorted, keep only those cell types in the target. {advice}"
    if diagnostics.get("orientation_ambiguous"):
        faults.append("different starts give different matches of the same cost")
    if checks["coverage"] < _LEAST_COVERAGE:
        faults.append(f"only {checks['coverage']:.0%} of the target is reached")
    if forced:
        gaps.append("the sides differ in composition, and were matched as if they did not")
    if checks.get("unmatched", 0) > _MOST_UNMATCHED:
        gaps.append(f"about {checks['unmatched']:.0%} of the source resembles nothing in the target")
    if checks.get("agreement_z", 0) < _LEAST_SCORE or "sortedness" not in checks:
        gaps.append("too few shared features could test it")
    elif checks["sortedness"] > SORTED or checks["resemblance"] < _LEAST_RESEMBLANCE:
        gaps.append("the source may be a sorted part of the target")
    elif checks["mirror_margin"] < CLEAR_MARGIN:
        gaps.append("its populations fit hardly better than their mirror images, so the link may have the other sign")
    passed = (
        f"shared features that were kept out agree (r = {checks.get('agreement', 0):.2f}), it is stable "
        f"(r = {checks.get('stability', 0):.2f}), and it reaches {checks['coverage']:.0%} of the target"
    )
    return (
        checks
        | {"credit": 0.5 if by_shape else credit(checks)}
        | conclude("This translation", faults, advice, gaps, passed)
    )
