"""A potential learnt from all cells, for plans that are sharper than any finite coupling.

Between n cells a side a plan can hold at most log n nats about a cell's partner, and a small epsilon in many
dimensions asks for more. For the squared distance the true law is p(y | x) ∝ exp(2 x·y / epsilon) v(y). With a Gaussian
mixture as v (Korotin et al. 2024, Light Schrödinger Bridge) that law is in closed form, and it is the entropic plan
exactly if it reproduces the target. So it is used only when cells that it never saw confirm that it does.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from scgenot.core.distances import energy_distance, separability

LEAST_CELLS = 10_000
_TESTED = 2000
_SURVEYED = 20_000


@dataclass(frozen=True)
class MixturePotential:
    """Given x, component k has mean ``offsets[k] + slopes[k] @ x`` and covariance ``blur * slopes[k]``."""

    log_weights: np.ndarray
    offsets: np.ndarray
    slopes: np.ndarray
    roots: np.ndarray
    blur: float

    def source_logits(self, x: np.ndarray) -> np.ndarray:
        """Unnormalised log probabilities of the components, given source cells."""
        quadratic = np.stack([np.einsum("ij,ij->i", x @ slope, x) for slope in self.slopes], axis=1)
        return self.log_weights + (quadratic / 2 + x @ self.offsets.T) / self.blur

    def target_logits(self, y: np.ndarray) -> np.ndarray:
        """Unnormalised log probabilities of the components, given target cells."""
        parts = zip(self.offsets, self.roots, strict=True)
        return self.log_weights + np.stack([_log_normal(y, offset, root) for offset, root in parts], axis=1)

    def mean(self, x: np.ndarray) -> np.ndarray:
        """The conditional means."""
        shares = softmax(self.source_logits(x), axis=1).astype(np.float32)
        return shares @ self.offsets + sum(shares[:, [k]] * (x @ slope) for k, slope in enumerate(self.slopes))

    def draw(self, x: np.ndarray, logits: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One partner for each of the cells `x`, whose :meth:`source_logits` are `logits`."""
        chosen = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
        y = rng.standard_normal(x.shape, dtype=np.float32)
        for k in np.unique(chosen):
            rows = chosen == k
            y[rows] = self.offsets[k] + x[rows] @ self.slopes[k] + y[rows] @ self.roots[k].T
        return y


def learn(x: np.ndarray, y: np.ndarray, epsilon: float, rng: np.random.Generator) -> MixturePotential | None:
    """Fit the potential between centred samples, or return `None` if it does not reproduce held-out target cells."""
    x, y = rng.permutation(x), rng.permutation(y)
    (x_test, x), (y_test, y) = np.split(x, [_TESTED]), np.split(y, [_TESTED])
    try:
        gaussians = _cluster(y[:_SURVEYED], y_test, rng)
        # A target that no small mixture describes is turned away before the costly part.
        if not _indistinguishable(_draw_mixture(gaussians, len(y_test), rng), y_test, slack=3.0):
            return None
        whole = _moments(x[:_SURVEYED], np.ones((len(x[:_SURVEYED]), 1)))[0]
        potential = _match([whole] * len(gaussians), gaussians, epsilon / 2, x[:_SURVEYED])
        for size in [_SURVEYED] * 10 + [None] * 2:
            sources = _moments(x[:size], softmax(potential.source_logits(x[:size]), axis=1))
            targets = _moments(y[:size], softmax(potential.target_logits(y[:size]), axis=1))
            potential = _match(sources, targets, epsilon / 2, x[:size])
    except np.linalg.LinAlgError:
        return None
    generated = potential.draw(x_test, potential.source_logits(x_test), rng)
    return potential if np.isfinite(generated).all() and _indistinguishable(generated, y_test, slack=1.0) else None


Gaussian = tuple[float, np.ndarray, np.ndarray]


def _moments(points: np.ndarray, shares: np.ndarray) -> list[Gaussian]:
    """The mass, mean and covariance of each component's share of the points."""
    found = []
    for share in shares.T:
        rows = np.flatnonzero(share > 1e-4)
        if len(rows) <= points.shape[1]:
            raise np.linalg.LinAlgError("a component has too few cells for a covariance")
        weight = (share[rows] / share[rows].sum()).astype(np.float32)
        mean = weight @ points[rows]
        centred = (points[rows] - mean) * np.sqrt(weight)[:, None]
        found.append((float(share.mean()), mean.astype(np.float64), (centred.T @ centred).astype(np.float64)))
    return found


def _log_normal(y: np.ndarray, mean: np.ndarray, root: np.ndarray) -> np.ndarray:
    white = (y - mean.astype(np.float32)) @ np.linalg.inv(root).T.astype(np.float32)
    return -np.einsum("ij,ij->i", white, white) / 2 - np.log(np.diag(root)).sum(dtype=np.float64)


def _cluster(y: np.ndarray, held_out: np.ndarray, rng: np.random.Generator) -> list[Gaussian]:
    """The Gaussians of the k-means partition that explains held-out cells best."""
    from sklearn.cluster import KMeans

    best: list[Gaussian] = []
    best_score, misses = -np.inf, 0
    for k in range(1, 17):
        means = KMeans(k, n_init=3, random_state=int(rng.integers(2**31))).fit(y[:4000])
        try:
            gaussians = _moments(y, np.eye(k)[means.predict(y)])
            logits = [np.log(mass) + _log_normal(held_out, mu, np.linalg.cholesky(cov)) for mass, mu, cov in gaussians]
        except np.linalg.LinAlgError:
            if best:
                break
            raise
        score = logsumexp(logits, axis=0).mean()
        best, best_score, misses = (
            (gaussians, score, 0) if score > best_score + 0.01 else (best, best_score, misses + 1)
        )
        if misses == 2:
            break
    return best


def _draw_mixture(gaussians: list[Gaussian], n: int, rng: np.random.Generator) -> np.ndarray:
    parts = [rng.multivariate_normal(mean, cov, round(n * mass), method="cholesky") for mass, mean, cov in gaussians]
    return np.vstack(parts, dtype=np.float32)


def _match(sources: list[Gaussian], targets: list[Gaussian], blur: float, x: np.ndarray) -> MixturePotential:
    """Solve each component's Gaussian problem in closed form, then weigh the components to carry the target's mass."""
    slopes, offsets = [], []
    for (_, source_mean, a), (_, target_mean, b) in zip(sources, targets, strict=True):
        # The slope S solves S A S + blur S = B.
        root = np.linalg.cholesky(b)
        values, vectors = np.linalg.eigh(root.T @ a @ root)
        basis = root @ vectors
        slopes.append((basis * (2 / (blur + np.sqrt(blur**2 + 4 * np.maximum(values, 0))))) @ basis.T)
        offsets.append(target_mean - slopes[-1] @ source_mean)
    roots = np.linalg.cholesky(blur * np.array(slopes)).astype(np.float32)
    masses, log_weights = np.array([mass for mass, _, _ in targets]), np.zeros(len(targets))
    potential = MixturePotential(log_weights, np.array(offsets, np.float32), np.array(slopes, np.float32), roots, blur)
    logits = potential.source_logits(x)
    log_weights -= logits.mean(axis=0)
    for _ in range(100):
        shares = softmax(logits + log_weights, axis=1)
        carried = shares.mean(axis=0)
        if np.abs(carried - masses).sum() < 1e-4:
            break
        curvature = np.diag(carried + 1e-4) - shares.T @ shares / len(shares)
        step = np.linalg.solve(curvature, masses - carried)
        log_weights += step * min(1.0, max(1.0, logits.std(axis=0).mean() / 2) / np.abs(step).max())
    return potential


def _indistinguishable(generated: np.ndarray, real: np.ndarray, slack: float) -> bool:
    """Whether neither the energy distance nor a nearest-neighbour vote tells two samples apart."""
    size = np.sqrt(2 * real.var(axis=0).sum())
    close = energy_distance(generated, real) < slack * 6 * size / len(real)
    return close and separability(generated, real) < 0.5 + slack * 0.025
