"""Problems whose entropic plan is known in closed form. The tests use small versions of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import sqrtm
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal, ortho_group


@dataclass
class Gaussians:
    """N(0, A) and N(mu, B) under the squared distance."""

    a: np.ndarray
    b: np.ndarray
    mu: np.ndarray
    epsilon: float

    @classmethod
    def random(cls, d: int, share: float = 0.05, seed: int = 0) -> "Gaussians":
        """Random axes with variances between 0.5 and 2, and epsilon at `share` of the mean cost."""
        rng = np.random.default_rng(seed)
        axes_a, axes_b = ortho_group.rvs(d, size=2, random_state=rng)
        a = (axes_a * 2 ** rng.uniform(-1, 1, d)) @ axes_a.T
        b = (axes_b * 2 ** rng.uniform(-1, 1, d)) @ axes_b.T
        mu = rng.normal(size=d) * 0.5
        return cls(a, b, mu, share * (np.trace(a) + np.trace(b) + mu @ mu))

    @property
    def cross(self) -> np.ndarray:
        """The plan's cross-covariance."""
        s = self.epsilon / 2
        root = sqrtm(self.a)
        eye = np.eye(len(self.a))
        inner_root = sqrtm(4 * root @ self.b @ root + s**2 * eye)
        return root @ inner_root @ np.linalg.inv(root) / 2 - s / 2 * eye

    def source(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Source points."""
        return rng.multivariate_normal(np.zeros(len(self.a)), self.a, n)

    def target(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Target points."""
        return rng.multivariate_normal(self.mu, self.b, n)

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The true conditional means and covariances."""
        slope = np.linalg.solve(self.a, self.cross)
        covariance = self.b - self.cross.T @ slope
        return self.mu + x @ slope, np.tile(covariance, (len(x), 1, 1))

    def sample(self, x: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
        """The exact sampler."""
        mean, covariance = self.moments(x)
        noise = rng.multivariate_normal(np.zeros(len(self.a)), covariance[0], (len(x), k))
        return mean[:, None] + noise

    def log_prob(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The true conditional log density."""
        mean, covariance = self.moments(x)
        return multivariate_normal(cov=covariance[0]).logpdf(y - mean)

    def unbalanced(self, tau: float) -> tuple[np.ndarray, np.ndarray, float]:
        """Mean, covariance and mass of the plan whose marginals are both penalised with `tau`.

        The plan of Janati et al. 2020 is Gaussian with quadratic potentials, so its parameters are the fixed point
        of Sinkhorn's updates on quadratic forms. Each potential is exp(-x'Px / 2 + h'x + c).
        """
        d = len(self.a)
        k = 2 / self.epsilon
        eye = np.eye(d)
        priors = []
        for mean, covariance in ((np.zeros(d), self.a), (self.mu, self.b)):
            precision = np.linalg.inv(covariance)
            constant = -(mean @ precision @ mean + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
            priors.append((precision, precision @ mean, constant))
        sides = list(priors)
        for step in range(4000):
            p, h, c = sides[1 - step % 2]
            prior = priors[step % 2]
            inverse = np.linalg.inv(p + k * eye)
            constant = c + _log_gaussian_integral(h, inverse)
            smoothed = (k * eye - k * k * inverse, k * inverse @ h, constant)
            terms = zip(prior, smoothed, strict=True)
            sides[step % 2] = tuple(prior_term - tau * term for prior_term, term in terms)
        (p, h, c), (q, g, e) = sides
        top = [p + k * eye, -k * eye]
        bottom = [-k * eye, q + k * eye]
        covariance = np.linalg.inv(np.block([top, bottom]))
        linear = np.concatenate([h, g])
        log_mass = c + e + _log_gaussian_integral(linear, covariance)
        return covariance @ linear, covariance, float(np.exp(log_mass))


def _log_gaussian_integral(linear: np.ndarray, covariance: np.ndarray) -> float:
    """The logarithm of the integral of exp(-x'Px / 2 + linear'x), where P is the inverse of `covariance`."""
    return (linear @ covariance @ linear + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2


class Mixtures:
    """The benchmark pairs of Gushchin et al. 2023, redrawn from their recipe. `epsilon` is theirs; ours is twice it."""

    def __init__(self, d: int, epsilon: float, seed: int = 0) -> None:
        centres = np.random.default_rng(seed).normal(size=(5, d))
        self.centres = 5 * centres / np.linalg.norm(centres, axis=1, keepdims=True)
        s = 1 / 100 if epsilon == 10 else 1 / 16
        self.d = d
        self.total = s + epsilon
        self.slope = s / self.total
        self.variance = s * epsilon / self.total

    def source(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Source points."""
        return 0.5 * rng.standard_normal((n, self.d), np.float32)

    def target(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Target points, unpaired."""
        return self.sample(self.source(n, rng), 1, rng)[:, 0]

    def weights(self, x: np.ndarray) -> np.ndarray:
        """Each component's probability."""
        return softmax(x @ self.centres.T / self.total, axis=1)

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The true conditional means and covariances."""
        weights = self.weights(x)
        centres = (1 - self.slope) * self.centres
        offsets = centres - (weights @ centres)[:, None]
        between = (offsets * weights[:, :, None]).transpose(0, 2, 1) @ offsets
        return weights @ centres + self.slope * x, between + self.variance * np.eye(self.d)

    def sample(self, x: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
        """The exact sampler."""
        thresholds = self.weights(x).cumsum(axis=1)[:, None, :-1]
        chosen = (rng.random((len(x), k, 1)) > thresholds).sum(axis=2)
        noise = np.sqrt(self.variance) * rng.standard_normal((len(x), k, self.d), np.float32)
        means = (1 - self.slope) * self.centres[chosen] + self.slope * x[:, None]
        return (means + noise).astype(np.float32)

    def log_prob(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The true conditional log density."""
        means = (1 - self.slope) * self.centres + self.slope * x[:, None]
        squared_distances = ((y[:, None] - means) ** 2).sum(axis=2)
        log_densities = -(squared_distances / self.variance + self.d * np.log(2 * np.pi * self.variance)) / 2
        return logsumexp(log_densities, b=self.weights(x), axis=1)


class Planar:
    """From a standard normal in the plane, the law p(y | x) ∝ exp(2 x·y / epsilon) v(y), for any function v.

    Every such law is the entropic plan to the target that it produces. It is computed on a fine grid.
    """

    _SPACING = 0.05

    def __init__(self, log_v: Callable[[np.ndarray], np.ndarray], epsilon: float) -> None:
        axis = np.arange(-4, 4, self._SPACING)
        grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        self.grid = grid[log_v(grid) > log_v(grid).max() - 20]
        self.log_v = log_v
        self.epsilon = epsilon

    def source(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Source points."""
        return rng.standard_normal((n, 2))

    def target(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Target points, unpaired."""
        return self.sample(self.source(n, rng), 1, rng)[:, 0]

    def sample(self, x: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
        """The exact sampler."""
        nodes = np.stack([rng.choice(self.grid, k, p=row) for row in softmax(self._logits(x), axis=1)])
        return nodes + self._SPACING * rng.uniform(-0.5, 0.5, nodes.shape)

    def log_prob(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The true conditional log density."""
        log_normaliser = logsumexp(self._logits(x), axis=1) + 2 * np.log(self._SPACING)
        return 2 * (x * y).sum(axis=1) / self.epsilon + self.log_v(y) - log_normaliser

    def _logits(self, x: np.ndarray) -> np.ndarray:
        return 2 * x @ self.grid.T / self.epsilon + self.log_v(self.grid)


def quadratic_optimum(a: np.ndarray, b: np.ndarray, epsilon: float) -> float:
    """The inner-product cost that the entropic Gromov-Wasserstein plan reaches (Le et al. 2022).

    `a` and `b` are the variances along the principal axes. The axes are matched by rank, each with the squared
    correlation that minimises half the cost plus epsilon times the mutual information.
    """
    descending_a = np.sort(a)[::-1]
    descending_b = np.sort(b)[::-1]
    products = np.array([p * q for p, q in zip(descending_a, descending_b, strict=False)])
    squared_correlations = np.maximum(1 - epsilon / (2 * products), 0)
    return float(a @ a + b @ b - 2 * products @ squared_correlations)


def rolled_sheet(n: int, start: float, stop: float, rng: np.random.Generator) -> np.ndarray:
    """Points of a Swiss roll between two angles, evenly spread over the sheet."""
    angle = np.sqrt(rng.uniform(start**2, stop**2, n))
    return np.column_stack([angle * np.cos(angle), angle * np.sin(angle), rng.uniform(0, 6, n)])
