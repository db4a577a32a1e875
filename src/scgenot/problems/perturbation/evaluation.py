"""Scores of a predicted response against held-out cells, beside the baselines; and the choice of tau."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from scgenot import metrics
from scgenot.core.couplings.coupler import Coupler
from scgenot.core.diagnostics import LEAST_SHARE
from scgenot.core.legs import Leg, Side
from scgenot.core.options import Options
from scgenot.metrics.baselines import barycentric_projection
from scgenot.problems.perturbation.legs import Screen
from scgenot.problems.perturbation.response import Cells, Response

_MOST_SCORED = 4000
_MOST_FOR_SINKHORN = 704
_LEAST_GAIN = 0.1


@dataclass(frozen=True)
class Evaluation:
    """What :meth:`scgenot.PerturbationProblem.evaluate` found.

    Attributes
    ----------
    scores
        A row for each condition and method.
    confusion
        For each condition, the controls' own labels by their predicted labels.
    changes
        For each condition, the predicted and the observed mean change of each gene.
    """

    scores: pd.DataFrame
    confusion: dict[str, pd.DataFrame]
    changes: dict[str, pd.DataFrame]

    def __repr__(self) -> str:
        return self.scores.round(3).to_string()


def score(
    response: Response,
    screen: Screen | None,
    controls: Cells,
    treated: np.ndarray,
    observed: np.ndarray | None,
    n_samples: int,
    rng: np.random.Generator,
) -> tuple[dict[str, dict[str, Any]], pd.DataFrame | None, np.ndarray]:
    """Each method's scores, our confusion matrix, and our mean change. `observed` is the real change of the genes."""
    state, labeller = response.state, response.labeller()
    before = controls.x.mean(axis=0)
    observed = treated.mean(axis=0) - before if observed is None else observed
    controls, treated = (
        controls.take(rng.permutation(len(controls.x))[:_MOST_SCORED]),
        rng.permutation(treated)[:_MOST_SCORED],
    )
    x, k = controls.x, response.recipe.measured
    guesses = {"scgenot": response.sample(controls, n_samples, rng), "no change": x[:, None]}
    if screen is not None and k is not None:
        leg = Leg(screen.side(screen.controls()), screen.side(np.flatnonzero(screen.conditions == k)))
        guesses["mean shift"] = metrics.mean_shift_baseline(leg.source.points, leg.target.points, x)[:, None]
        guesses["discrete plan + regression"] = barycentric_projection(leg, Options(batch_size=1408), x, rng)[:, None]
    rows, confusion, changes = {}, None, {}
    for method, samples in guesses.items():
        mass = response.growth(controls).astype(np.float64) if method == "scgenot" else np.ones(len(x))
        change = mass @ samples.mean(axis=1) / mass.sum() - x.mean(axis=0)
        if state.decoder is not None:
            columns = state.decoder.columns(None)
            change = state.decoder(before + change, columns) - state.decoder(before, columns)
        # Evenly spaced draws by mass, which are the first cells themselves when all masses are equal.
        size, total = min(len(x), _MOST_FOR_SINKHORN), np.cumsum(mass)
        survivors = samples[np.searchsorted(total, (np.arange(size) + 0.5) / size * total[-1]), 0]
        moved = np.abs(samples - x[:, None]).max() > 0 and len(change) > 1
        rows[method] = {
            "energy_distance": np.mean(
                [metrics.energy_distance(s, treated, x_weights=mass) for s in samples.swapaxes(0, 1)[:3]]
            ),
            "energy_distance_unweighted": np.mean(
                [metrics.energy_distance(s, treated) for s in samples.swapaxes(0, 1)[:3]]
            ),
            "sinkhorn_divergence": metrics.sinkhorn_divergence(survivors, treated[:_MOST_FOR_SINKHORN]),
            "change_correlation": np.corrcoef(change, observed)[0, 1] if moved else np.nan,
        }
        changes[method] = change
        if labeller is not None and (controls.labels >= 0).any():
            predicted = labeller.names[labeller(samples).argmax(axis=1)]
            own = pd.Categorical.from_codes(controls.labels, labeller.names.tolist())
            rows[method]["label_accuracy"] = metrics.label_accuracy(predicted, own)
            if method == "scgenot":
                rows[method]["calibration"] = metrics.calibration(
                    metrics.uncertainty(samples, state.variance), predicted, own
                )
                confusion = metrics.confusion_matrix(predicted, own)
    return rows, confusion, changes["scgenot"]


def tau_table(leg: Leg, taus: Sequence[float], seed: int) -> pd.DataFrame:
    """For each tau, how uneven the plan's displacements are and how many control cells carry it.

    Any unbalanced plan gains by dropping noisy cells, so the gain is measured against a pure shift of the controls.
    """
    x, y = np.random.default_rng(seed).permutation(leg.source.points), leg.target.points
    pure = Leg(Side(x[::2]), Side(x[1::2] + y.mean(axis=0) - x.mean(axis=0)))
    rows = {}
    for tau in sorted({1.0, *taus}, reverse=True):
        (variance, share), (chance, _) = _unevenness(leg, tau, seed), _unevenness(pure, tau, seed)
        rows[tau] = {"displacement_variance": variance / chance, "effective_share": share}
    table = pd.DataFrame(rows).T.rename_axis("tau_a")
    table["displacement_variance"] /= table["displacement_variance"].iloc[0]
    good = table[(table["effective_share"] >= LEAST_SHARE) & (table["displacement_variance"] <= 1 - _LEAST_GAIN)]
    return table.assign(recommended=table.index == (good["displacement_variance"].idxmin() if len(good) else 1.0))


def _unevenness(leg: Leg, tau: float, seed: int) -> tuple[float, float]:
    block, plan = Coupler(leg, Options(batch_size=1408, tau_a=tau), np.random.default_rng(seed)).solve(0)
    x, y = leg.source.points[block.rows], leg.target.points[block.columns]
    x, y = x - plan.a @ x, y - plan.b @ y
    variance = plan.a @ (x * (x - 2 * plan.conditional @ y)).sum(axis=1) + plan.b @ (y**2).sum(axis=1)
    return float(variance), float(1 / (plan.a**2 / block.a).sum())
