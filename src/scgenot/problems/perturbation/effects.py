"""Each condition's signature: how it moves the mean of some features of the cells, with the noise taken out.

The networks are conditioned on signatures, not on names. So similar perturbations share what is learnt, no effect is
a signature of zero, and doses, combinations and unseen perturbations are sums of known signatures.
"""

import numpy as np
from scipy.special import logsumexp, softmax

from scgenot._records import record
from scgenot.core.costs import sq_euclidean
from scgenot.core.subsample import cluster, survey
from scgenot.problems.perturbation.design import CONTROL, Design
from scgenot.problems.reference import LEAST_CELLS

#: The logarithm of the Bayes factor above which a condition counts as having an effect.
DETECTED = 5.0
# About one for each cell type; each adds a feature, and so noise.
_CLUSTERS = 16
# Screens have a few dozen independent responses at most, and each widens the networks' input.
_CONTEXT = 24
# Over a thousand cells a cluster.
_SURVEYED = 20_000
# Squared standard scores, from what can just be told from noise to the strongest stimuli.
_SIZES = np.geomspace(3, 3e5, 16)


@record("effects")
class Effects:
    """Signatures, in coordinates where one cell's features have unit covariance.

    `noise` is the variance of each entry of a condition's raw signature, and `evidence` the logarithm of its Bayes
    factor against no effect. Where a group responds differently, `deviations` holds the difference for the pairs of
    condition and group in `pairs`. A signature times `to_shift` is the mean shift, and times `to_context` the context.
    """

    signatures: np.ndarray
    noise: np.ndarray
    evidence: np.ndarray
    n_cells: np.ndarray
    pairs: np.ndarray
    deviations: np.ndarray
    to_shift: np.ndarray
    to_context: np.ndarray

    @property
    def detected(self) -> np.ndarray:
        """Which conditions have an effect."""
        return self.evidence > DETECTED

    def in_group(self, group: int) -> np.ndarray:
        """The signatures of all conditions in one group."""
        signatures, own = self.signatures.copy(), self.pairs[:, 1] == group
        signatures[self.pairs[own, 0]] += self.deviations[own]
        return signatures


def estimate(x: np.ndarray, conditions: np.ndarray, groups: np.ndarray, strata: np.ndarray, design: Design) -> Effects:
    """Compare each condition with the controls of the same `strata`, which are the groups or parts of them."""
    white, to_shift = _features(x, conditions * (strata.max() + 1) + strata)
    controls = {g: white[(conditions == CONTROL) & (strata == g)] for g in np.unique(strata[conditions == CONTROL])}
    means = {g: (cells.mean(axis=0), len(cells)) for g, cells in controls.items() if len(cells) >= LEAST_CELLS}
    pooled = white[conditions == CONTROL].mean(axis=0), int((conditions == CONTROL).sum())
    raw, noise, group_evidence = np.zeros((len(design), white.shape[1])), np.zeros(len(design)), np.zeros(len(design))
    pairs, deviations = [], []
    for k in range(len(design)):
        rows = np.flatnonzero(conditions == k)
        own = [rows[strata[rows] == g] for g in np.unique(strata[rows]) if g in means]
        parts = [(r, *means[strata[r[0]]]) for r in own] or [(rows, *pooled)]
        differences = np.array([white[r].mean(axis=0) - mean for r, mean, _ in parts])
        precisions = np.array([1 / (1 / len(r) + 1 / size) for r, _, size in parts])
        noise[k], raw[k] = 1 / precisions.sum(), precisions @ differences / precisions.sum()
        present, group_of = np.unique([groups[r[0]] for r, _, _ in parts], return_inverse=True)
        by_group = np.eye(len(present))[group_of].T * precisions
        variances = 1 / by_group.sum(axis=1)
        group_evidence[k], shrunk = _between_groups(by_group @ differences * variances[:, None] - raw[k], variances)
        if group_evidence[k] > DETECTED:
            pairs += [(k, g) for g in present]
            deviations += list(shrunk)
    signatures, evidence = _shrink(raw / np.sqrt(noise)[:, None], design.names)
    evidence = np.maximum(evidence, group_evidence)
    signatures = signatures * np.sqrt(noise)[:, None] * (evidence > DETECTED)[:, None]
    effects = np.array(pairs, int).reshape(-1, 2), np.reshape(deviations, (-1, white.shape[1]))
    counts = np.bincount(conditions[conditions >= 0], minlength=len(design))
    return Effects(
        signatures, noise, evidence, counts, *effects, to_shift, _context(np.vstack([signatures, effects[1]]))
    )


def _features(x: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whitened coordinates and soft cluster memberships, and the map from them back to coordinates.

    The memberships see what a mean does not, such as two populations that move in opposite directions.
    """
    rng = np.random.default_rng(0)
    some = x[survey(x, _SURVEYED, rng)]
    centres, labels = cluster(some, int(np.clip(len(x) // 50, 1, _CLUSTERS)), rng)
    # A cluster of a few cells would be a feature that is far from Gaussian, and a source of false effects.
    centres = centres[np.bincount(labels) >= min(0.02 * len(some), np.bincount(labels).max())]
    distances, scale = sq_euclidean(x, centres), np.sqrt(some.var(axis=0).mean()) or 1.0
    width = np.sqrt(distances.min(axis=1).mean() * centres.var(axis=0).sum() / min(x.shape[1], 4)) or 1.0
    features = np.hstack(
        [(x - some.mean(axis=0)) / scale, softmax(-distances / width, axis=1)[:, 1:]], dtype=np.float64
    )
    _, sample, sizes = np.unique(samples, return_inverse=True, return_counts=True)
    means = np.column_stack([np.bincount(sample, feature) for feature in features.T]) / sizes[:, None]
    within = (features.T @ features - (means.T * sizes) @ means) / max(1, len(x) - len(sizes))
    variances, axes = np.linalg.eigh(within)
    # The floor keeps directions in which single cells hardly vary from counting for much.
    spread = np.sqrt(np.maximum(variances, 1e-3 * max(variances.mean(), 1e-9)))
    return (features @ (axes / spread)).astype(np.float32), (axes * spread).T[:, : x.shape[1]] * scale


def _shrink(scores: np.ndarray, names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Posterior means and log Bayes factors of standard scores.

    An effect may have any size, and is expected to point the way that other clear effects do, above all those of the
    same perturbation at other doses.
    """
    p, lengths = scores.shape[1], (scores**2).sum(axis=1)
    clear = lengths > 2 * p + 20
    directions = scores / np.sqrt(np.maximum(lengths, 1e-30))[:, None]
    means, evidence = np.zeros_like(scores), np.zeros(len(scores))
    for k, score in enumerate(scores):
        others = clear & (np.arange(len(scores)) != k)
        shapes = [np.eye(p) / p]
        for similar in (directions[others], directions[others & (names == names[k])]):
            shapes += [0.1 * shapes[0] + 0.9 * similar.T @ similar / len(similar)] if len(similar) else []
        factors, posteriors = [], []
        for shape in shapes:
            values, axes = np.linalg.eigh(shape)
            prior, along = _SIZES[:, None] * values * max(1.0, lengths[k] / _SIZES[-1]), score @ axes
            factors.append((along**2 * prior / (1 + prior) - np.log1p(prior)).sum(axis=1) / 2)
            posteriors.append((along * prior / (1 + prior)) @ axes.T)
        evidence[k] = logsumexp(factors) - np.log(np.size(factors))
        means[k] = softmax(np.concatenate(factors)) @ np.vstack(posteriors)
    return means, evidence


def _between_groups(deviations: np.ndarray, variances: np.ndarray) -> tuple[float, np.ndarray]:
    """The evidence that groups respond differently, and their deviations without the noise."""
    if len(deviations) < 2:
        return -np.inf, deviations
    freedom = (len(deviations) - 1) * deviations.shape[1]
    ratio = max(1.0, (deviations**2 / variances[:, None]).sum() / freedom)
    precision = (1 / variances).sum() - (1 / variances**2).sum() / (1 / variances).sum()
    spread = (ratio - 1) * (len(deviations) - 1) / precision
    return freedom * (ratio - 1 - np.log(ratio)) / 2 - 2, deviations * (spread / (spread + variances))[:, None]


def _context(signatures: np.ndarray) -> np.ndarray:
    """The map to the leading directions of the signatures, at a size that the networks notice."""
    lengths = np.linalg.norm(signatures, axis=1)
    if not lengths.any():
        return np.zeros((signatures.shape[1], 1))
    _, strength, axes = np.linalg.svd(
        signatures[lengths > 0] / np.sqrt(lengths[lengths > 0, None]), full_matrices=False
    )
    axes = axes[strength > 1e-6 * strength[0]][:_CONTEXT]
    return np.asarray(axes.T * 4 / np.sqrt(np.mean(lengths[lengths > 0] ** 2)))
